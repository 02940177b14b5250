"""Searches for which people wait, beside scikit-learn and two specialists.

The peers' results are kept apart: to measure a change, delete waiting.jsonl alone.
scikit-learn-intelex has pins of its own. Install it apart, with the same scikit-learn and pandas,
and pass that environment's interpreter as --other-python.
"""

import pickle
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn import model_selection
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.pipeline import Pipeline

import bilevel_search

from .common import Journal, Search, conditions, measure, parser, print_table, publish
from .long_searches import KERNEL, LINEAR, long_search

THEIRS, TWIN, STORING = "scikit-learn", "twin", "twin with a checkpoint"
REFINING, PATH, INTELEX = "BilevelSearchCV", "LogisticRegressionCV", "scikit-learn-intelex"
IN_FITS = "In fits of the winner"
KINDS = {
    THEIRS: model_selection.GridSearchCV,
    TWIN: bilevel_search.GridSearchCV,
    STORING: bilevel_search.GridSearchCV,
    REFINING: bilevel_search.BilevelSearchCV,
}


def fitted(search: Search, who: str, n_jobs: int) -> dict[str, Any]:
    model = KINDS[who](search.estimator, search.space, n_jobs=n_jobs, **search.options)
    with (
        tempfile.TemporaryDirectory() as folder,
        bilevel_search.config_context(checkpoint=who == STORING and folder),
    ):
        _, seconds, memory = measure(lambda: model.fit(*search.data))
    rows = model.cv_results_["mean_test_score"].tolist()
    return {"seconds": seconds, "MiB": memory, "refit": model.refit_time_, "rows": rows}


def logistic_path(search: Search) -> dict[str, Any]:
    """In a pipeline it fits the steps once, on all the rows, which is less work and leaks."""
    estimator = clone(search.estimator)
    model = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    if not isinstance(model, LogisticRegression):
        return {}
    space = {name.rpartition("__")[2]: values for name, values in search.space.items()}

    def seconds(ratio: float) -> float:  # liblinear takes one ratio at a time
        path = LogisticRegressionCV(
            Cs=space["C"], l1_ratios=[ratio], solver=model.solver, max_iter=1000
        )
        peer = estimator.set_params(model=path) if isinstance(estimator, Pipeline) else path
        return measure(lambda: peer.fit(*search.data))[1]

    return {"seconds": sum(map(seconds, space.get("l1_ratio", [0])))}


def intelex(search: Search, python: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        task = Path(folder, "task")
        task.write_bytes(pickle.dumps(tuple(search), protocol=4))
        script = Path(__file__).with_name("intelex_search.py")
        printed = subprocess.run([python, script, task], check=True, stdout=subprocess.PIPE).stdout
    return {"seconds": float(printed)}


def summarise(title: str, results: pd.DataFrame) -> pd.DataFrame:
    by = {who: group.set_index("search") for who, group in results.groupby("who", sort=False)}
    theirs = by.pop(THEIRS)
    table = pd.DataFrame({"scikit-learn, s": theirs["seconds"]})
    for who, own in by.items():
        table[who] = theirs["seconds"] / own["seconds"]
    for who in (each for each in (TWIN, REFINING) if each in by):
        pairs = zip(by[who]["rows"], theirs["rows"])
        table[f"{who}: rows differ by"] = [
            np.abs(np.subtract(a[: len(b)], b)).max() for a, b in pairs
        ]
    if TWIN in by:
        table["the refit allows"] = theirs["seconds"] / by[TWIN]["refit"]
    if REFINING in by:
        table[IN_FITS] = by[REFINING]["seconds"] / theirs["refit"]
    ratios = table[list(by)]
    table.loc["median"], table.loc["worst"] = ratios.median(), ratios.min()
    print_table(f"{title}: times faster", table.round(4).reset_index())
    return table.filter(["scikit-learn, s", REFINING, TWIN, PATH, INTELEX, IN_FITS])


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--other-python", help="one that has scikit-learn-intelex")
    command.add_argument("--only", nargs="+", default=[""], help="parts of the searches' names")
    command.add_argument("--n-jobs", type=int, default=1, help="for every search")
    everyone = [*KINDS, PATH, INTELEX]
    command.add_argument("--who", nargs="+", choices=everyone[1:], default=everyone[1:])
    arguments = command.parse_args()
    peers, ours = Journal(arguments, "waiting-peers"), Journal(arguments, "waiting")
    names = [name for name in LINEAR | KERNEL if any(part in name for part in arguments.only)]

    def work(name: str, who: str) -> dict[str, Any]:
        search = made(name, arguments.quick)
        if who in KINDS:
            return fitted(search, who, arguments.n_jobs)
        return logistic_path(search) if who == PATH else intelex(search, arguments.other_python)

    with conditions():
        for name in names[3::7] if arguments.quick else names:
            made = cache(long_search)
            for who in [THEIRS, *arguments.who]:
                if who != INTELEX or arguments.other_python:
                    key = {"search": name, "who": who, "n_jobs": arguments.n_jobs}
                    (ours if who in (TWIN, STORING, REFINING) else peers).run(key, work, name, who)
    results = pd.concat([ours.frame(), peers.frame()])
    for title, group in (("linear", LINEAR), ("kernel", KERNEL)):
        chosen = results[results["search"].isin(list(group))]
        if len(chosen):
            table = summarise(title, chosen).dropna(axis=1, how="all").reset_index()
            publish(arguments, title if arguments.n_jobs == 1 else f"{title}-parallel", table, 3)


if __name__ == "__main__":
    main()

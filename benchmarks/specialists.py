"""Our grid alone on wide data, at the optimum and as a twin, against the specialists.

adelie and scikit-learn-intelex have pins of their own. Install them apart, and pass that
environment's interpreter as --other-python.
"""

import pickle
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.svm import SVC

from bilevel_search import BilevelSearchCV, GridSearchCV, IPDwCA, SparseGroupLasso

from . import specialist_peers
from .common import Journal, conditions, geometric_mean, least_seconds, parser, print_table, publish
from .contenders import make_task
from .datasets import CLASSIFICATIONS, WIDE, Data

PEERS = {
    "ridge": ["RidgeCV", "GridSearchCV"],
    "lasso": ["adelie", "LassoCV", "skglm"],
    "group lasso": ["adelie"],
    "logistic": ["LogisticRegressionCV"],
    "SVC": ["scikit-learn-intelex"],
}
APART = ("adelie", "scikit-learn-intelex")


def problem(model: str, data: Data) -> dict[str, Any]:
    X, y = data.X, data.y
    groups, slopes = np.arange(X.shape[1]) // 10, X.T @ (y - y.mean()) / len(y)
    if model == "ridge":
        size = (X.multiply(X) if sparse.issparse(X) else X * X).sum() / len(y)
        estimator, grid = Ridge(), {"alpha": size * np.geomspace(1e-3, 1e2, 30)}
    elif model == "lasso":
        estimator, grid = Lasso(), {"alpha": np.abs(slopes).max() * np.geomspace(1, 0.01, 50)}
    elif model == "group lasso":
        largest = np.sqrt(np.bincount(groups, slopes**2) / np.bincount(groups)).max()
        estimator = SparseGroupLasso(groups, l1_ratio=0.0)
        grid = {"alpha": largest * np.geomspace(1, 0.01, 50)}
    elif model == "logistic":
        estimator, grid, y = (
            LogisticRegression(),
            {"C": np.geomspace(1e-4, 1e2, 20)},
            y > np.median(y),
        )
    else:
        estimator, grid = SVC(), make_task("SVC", data, 6).grid()
    folds = list(KFold(5, shuffle=True, random_state=0).split(X))
    return {"model": model, "X": X, "y": y, "grid": grid, "folds": folds, "estimator": estimator}


def objective(task: dict[str, Any], strength: float, coef: Any, intercept: float) -> float:
    coef = np.asarray(coef)
    fitted, y = task["X"] @ coef + intercept, task["y"]
    if task["model"] == "logistic":
        return strength * np.logaddexp(0, -(2 * y - 1) * fitted).sum() + coef @ coef / 2
    if task["model"] == "ridge":
        return np.sum((y - fitted) ** 2) + strength * coef @ coef
    groups = np.arange(len(coef)) // (10 if task["model"] == "group lasso" else 1)
    norms = np.sqrt(np.bincount(groups, coef**2) * np.bincount(groups))
    return np.mean((y - fitted) ** 2) / 2 + strength * norms.sum()


def excess(task: dict[str, Any], solution: tuple[Any, ...] | None) -> float:
    """How far a solution's objective is above that of a far stricter solve, relatively."""
    if solution is None:
        return np.nan
    (name,), strict = task["grid"], task["estimator"].get_params()
    strict |= {name: solution[0], "tol": 1e-10, "max_iter": 100_000}
    model = type(task["estimator"])(**strict).fit(task["X"], task["y"])
    least = objective(task, solution[0], np.ravel(model.coef_), np.ravel(model.intercept_)[0])
    return max(objective(task, *solution[:3]) / least - 1, 0.0)


def exact_rows(task: dict[str, Any]) -> Any:
    """The mean squared errors of strict fits, which this package's own estimator makes."""
    groups = task["estimator"].get_params().get("groups")
    errors = np.zeros(len(task["grid"]["alpha"]))
    for train, test in task["folds"]:
        model = SparseGroupLasso(groups, l1_ratio=float(groups is None), tol=1e-8, warm_start=True)
        X, y = task["X"][train], task["y"][train]
        for k, alpha in enumerate(task["grid"]["alpha"]):
            fitted = model.set_params(alpha=alpha).fit(X, y).predict(task["X"][test])
            errors[k] += np.mean((fitted - task["y"][test]) ** 2) / len(task["folds"])
    return errors


def rows_against_exact(task: dict[str, Any], ours: Any, theirs: Any) -> dict[str, float]:
    exact, own = exact_rows(task), -ours.cv_results_["mean_test_score"]
    return {
        "our rows' error": np.abs(own / exact - 1).max(),
        "their rows' error": np.abs(theirs / exact[: len(theirs)] - 1).max(),
        "our winner is exact": float(ours.best_index_ == exact.argmin()),
    }


def run_peer(task: dict[str, Any], peer: str, python: str) -> tuple[float, Any]:
    plain = {key: value for key, value in task.items() if key != "estimator"}
    if peer not in APART:
        return specialist_peers.timed(peer, plain)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "task")
        path.write_bytes(specialist_peers.dumps(plain))
        subprocess.run([python, specialist_peers.__file__, peer, path], check=True)
        return pickle.loads(path.read_bytes())


def compare(model: str, data: Data, peer: str, python: str) -> dict[str, float]:
    task = problem(model, data)
    scoring = "accuracy" if model in ("SVC", "logistic") else "neg_mean_squared_error"
    twin, ours = (
        kind(task["estimator"], task["grid"], cv=task["folds"], scoring=scoring)
        for kind in (GridSearchCV, partial(BilevelSearchCV, solver=IPDwCA(max_iter=0)))
    )
    as_twin, seconds = (least_seconds(s.fit, task["X"], task["y"]) for s in (twin, ours))
    theirs, solution = run_peer(task, peer, python)
    own = None if model == "SVC" else specialist_peers.solution_of(ours)
    return {
        "seconds": seconds,
        "times faster": theirs / seconds,
        "the twin": theirs / as_twin,
        "our excess": excess(task, own),
        "their excess": excess(task, solution),
    } | (rows_against_exact(task, ours, np.array(solution[3])) if peer == "adelie" else {})


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--other-python", help="one that has adelie and scikit-learn-intelex")
    command.add_argument("--models", nargs="+", choices=PEERS, default=list(PEERS))
    command.add_argument("--peers", nargs="+", help="by default all")
    arguments = command.parse_args()
    journal, python = Journal(arguments, "specialists"), arguments.other_python
    with conditions():
        for model in arguments.models[: 1 if arguments.quick else None]:
            sets = CLASSIFICATIONS if model == "SVC" else WIDE
            for name, load in list(sets.items())[: 1 if arguments.quick else None]:
                for peer in PEERS[model]:
                    if (python or peer not in APART) and peer in (arguments.peers or [peer]):
                        key = {"model": model, "data": name, "peer": peer}
                        journal.run(key, compare, model, load(), peer, python or sys.executable)
    print_table("On each set", journal.frame())
    matches = journal.frame().groupby(["model", "peer"], sort=False)
    summary = {
        "BilevelSearchCV": matches["times faster"].agg(geometric_mean),
        "Worst": matches["times faster"].min(),
        "twin": matches["the twin"].agg(geometric_mean),
        "The twin's worst": matches["the twin"].min(),
    }
    table = pd.DataFrame(summary).rename_axis(["Model", "Peer"])
    publish(arguments, "specialists", table.reset_index())


if __name__ == "__main__":
    main()

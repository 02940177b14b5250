"""Time, score and memory against every peer, on the same folds and one thread."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.base import clone
from sklearn.metrics import get_scorer
from sklearn.model_selection import train_test_split

from .common import (
    Journal,
    conditions,
    geometric_mean,
    least_seconds,
    measure,
    parser,
    print_table,
    publish,
)
from .contenders import CONTENDERS, OURS_GRID, OURS_RANGES, Task, make_task
from .datasets import CLASSIFICATIONS, REGRESSIONS, Data

MODELS = {"ElasticNet": REGRESSIONS, "SparseGroupLasso": REGRESSIONS, "SVC": CLASSIFICATIONS}
MATCHES = [
    (OURS_GRID, "GridSearchCV"),
    *((OURS_RANGES, peer) for peer in CONTENDERS if peer not in (OURS_GRID, OURS_RANGES)),
]


def run_one(method: str, task: Task, held_out: Data) -> dict[str, Any]:
    _warm_up(method, task)
    (model, cv_score), seconds, memory = measure(lambda: CONTENDERS[method](task))
    if seconds < 2:  # one turn of a short search is at the mercy of the machine's drift
        seconds = min(seconds, least_seconds(CONTENDERS[method], task))
    score = get_scorer(task.scoring)(model, held_out.X, held_out.y)
    return {"seconds": seconds, "MiB": memory, "cv": cv_score, "held out": score}


def _warm_up(method: str, task: Task) -> None:
    """Imports and skglm's compilation are not timed. `benchmarks.startup` times a first run."""
    if method in (OURS_GRID, OURS_RANGES):
        CONTENDERS[OURS_GRID](task._replace(side=2))
    else:
        clone(task.peer_estimator).set_params(**{k: v[-2] for k, v in task.grid().items()}).fit(
            task.X, task.y
        )


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    means = results.groupby(["model", "method", "data"], sort=False).mean(numeric_only=True)
    matches = []
    for model in results["model"].unique():
        for ours, peer in MATCHES:
            if peer not in means.loc[model].index or ours not in means.loc[model].index:
                continue
            mine, theirs = means.loc[model].loc[ours], means.loc[model].loc[peer]
            speed = theirs["seconds"] / mine["seconds"]
            runs = (
                results[results["model"] == model]
                .set_index(["method", "data", "split"])
                .sort_index()
            )
            gains = runs.loc[ours, "held out"] - runs.loc[peer, "held out"]
            cv_gains = mine["cv"] - theirs["cv"]
            matches.append(
                {
                    "Model": model,
                    "Ours": ours.split(", ")[1],
                    "Peer": peer,
                    "Times faster": round(geometric_mean(speed), 1),
                    "On the worst set": round(speed.min(), 1),
                    "CV gain, worst": f"{(cv_gains / theirs['cv'].abs()).min():+.2%}",
                    "Held-out gain": f"{gains.mean():+.4f} ± {gains.sem():.4f}",
                }
            )
        wide = means.loc[model]["seconds"].unstack("method", sort=False).reset_index()
        print_table(f"{model}: seconds", wide.round(3))
        for column in ("cv", "held out", "MiB"):
            wide = means.loc[model][column].unstack("method", sort=False).reset_index()
            print_table(f"{model}: {column}", wide)
    return pd.DataFrame(matches)


def plot(results: pd.DataFrame, path: Path) -> None:
    """Each dot is a data set; the large marker is their mean."""
    models = results["model"].unique()
    figure, axes = plt.subplots(
        1, len(models), figsize=(13, 4.4), layout="constrained", squeeze=False
    )
    for ax, model in zip(axes[0], models):
        means = (
            results[results["model"] == model].groupby(["method", "data"]).mean(numeric_only=True)
        )
        for colour, method in enumerate(CONTENDERS):
            if method in means.index:
                own = means.loc[method]
                gain = own["held out"] - means.loc["GridSearchCV", "held out"]
                ax.scatter(own["seconds"], gain, s=14, alpha=0.5, color=f"C{colour}")
                centre = geometric_mean(own["seconds"]), gain.mean()
                ax.scatter(
                    *centre, s=110, color=f"C{colour}", edgecolor="black", label=method, zorder=3
                )
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.set(xscale="log", title=model, xlabel="seconds")
    axes[0, 0].set_ylabel("held-out score, less GridSearchCV's")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=100)


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--splits", type=int, default=1, help="held-out splits of each data set")
    command.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    command.add_argument("--peers", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    arguments = command.parse_args()
    journal = Journal(arguments, "peers")
    with conditions():
        for split in range(1 if arguments.quick else arguments.splits):
            for model in arguments.models:
                for name, load in list(MODELS[model].items())[: 1 if arguments.quick else None]:
                    X, y, groups = load()
                    X_train, X_test, y_train, y_test = train_test_split(
                        X, y, random_state=split, stratify=y if model == "SVC" else None
                    )
                    task = make_task(
                        model, Data(X_train, y_train, groups), 3 if arguments.quick else 10
                    )
                    for method in dict.fromkeys(
                        [OURS_GRID, OURS_RANGES, "GridSearchCV", *arguments.peers]
                    ):
                        if method != "ElasticNetCV" or model == "ElasticNet":
                            key = {"model": model, "data": name, "split": split, "method": method}
                            journal.run(key, run_one, method, task, Data(X_test, y_test))
    publish(arguments, "peers", summarise(journal.frame()), digits=3)
    plot(journal.frame(), journal.path.with_suffix(".png"))


if __name__ == "__main__":
    main()

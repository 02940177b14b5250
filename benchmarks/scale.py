"""Large inputs, growth, tiny grids, threads and Dask."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import joblib
import numpy as np
from distributed import Client, LocalCluster
from scipy import sparse
from sklearn.datasets import make_classification, make_friedman1
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, ParameterGrid

from bilevel_search import AnisotropicKernelRidge, BilevelSearchCV, IPDwCA

from .common import Journal, apart, conditions, measure, memory_mib, parser, print_table
from .contenders import Task, make_task
from .datasets import Data

LARGE = [("dense", 200, 50_000), ("sparse", 20_000, 100_000), ("dense", 1_000_000, 100)]
LARGE += [("logistic, sparse", 20_000, 100_000), ("bandwidths", 20_000, 20), ("SVC", 25_000, 20)]
LARGE += [("logistic, dense", 100_000, 100), ("logistic, dense", 1_000_000, 100)]
GROWTH = [("dense", 20_000, 50), ("dense", 200_000, 50), ("dense", 20_000, 500)]
GROWTH += [("SVC", 500, 20), ("SVC", 5000, 20), ("SVC", 500, 200)]
GROWTH += [("logistic, dense", 20_000, 50), ("logistic, dense", 200_000, 50)]
TWO_CORES = [("SVC", 500, 20), ("SVC", 2000, 20), ("SVC", 4000, 20), ("dense", 200, 5000)]
TINY_GRID = [("dense", 500, 20), ("dense", 200, 5000), ("sparse", 150, 400)]
TINY_GRID += [("SVC", 500, 20), ("SVC", 5000, 20)]


def task_of(kind: str, n_rows: int, n_features: int, side: int = 10) -> Task:
    rng = np.random.default_rng(0)
    if kind == "SVC":
        X, y = make_classification(n_rows, n_features, n_informative=5, random_state=0)
        return make_task("SVC", Data(X / X.std(axis=0), y), side)
    if kind.startswith("logistic"):
        task = task_of(kind.split()[1], n_rows, n_features, side)
        changes = {"estimator": LogisticRegression(), "bounds": {"C": (1e-3, 1e2)}}
        return task._replace(y=task.y > np.median(task.y), scoring="accuracy", **changes)
    if kind == "bandwidths":
        X, y = make_friedman1(n_rows, n_features, noise=1.0, random_state=0)
        return make_task("", Data(X, y))._replace(estimator=AnisotropicKernelRidge())
    if kind == "dense":
        X = rng.standard_normal((n_rows, n_features))
    else:  # 50 words in a row, with frequencies that fall as in text
        words = (n_features ** rng.random(50 * n_rows)).astype(np.int32)
        entries = np.ones(len(words)), (np.arange(len(words), dtype=np.int32) // 50, words)
        X = sparse.csc_array(entries, shape=(n_rows, n_features))
    signal = X[:, 10:30] @ rng.standard_normal(n_features)[10:30]
    return make_task(
        "ElasticNet", Data(X, signal / signal.std() + rng.normal(0, 0.5, n_rows)), side
    )


def search(task: Task, space: Any, kind: type = BilevelSearchCV, **options: Any) -> Any:
    found = kind(task.estimator, space, scoring=task.scoring, cv=task.cv, **options)
    return found.fit(task.X, task.y)


def _large(kind: str, n_rows: int, n_features: int) -> dict[str, Any]:
    with conditions(announce=False):
        search(task_of(kind, 200, 40), "auto")  # imports are not timed
        task = task_of(kind, n_rows, n_features)
        found, seconds, extra = measure(
            lambda: search(task, "auto" if kind == "bandwidths" else task.ranges())
        )
    size = task.X.data.nbytes * 1.5 if sparse.issparse(task.X) else task.X.nbytes
    return {
        "seconds": seconds,
        "iterations": found.n_iter_,
        "X, MiB": size / 2**20,
        "the search, MiB": extra,
        "the process, MiB": memory_mib("VmHWM"),
    }


def large(*shape: Any) -> dict[str, Any]:
    return apart(_large, *shape)


def against_the_grid(*shape: Any) -> dict[str, Any]:
    """GridSearchCV could take hours, so it gets one fold and every third value on each axis."""
    task = task_of(*shape)
    ours = measure(lambda: search(task, task.grid()))[1]
    sample = {name: values[1::3] for name, values in task.grid().items()}
    one_fold = task._replace(cv=list(task.cv.split(task.X, task.y))[:1])
    theirs = measure(lambda: search(one_fold, sample, GridSearchCV, refit=False))[1]
    theirs *= 5 * len(ParameterGrid(task.grid())) / len(ParameterGrid(sample))
    return {"seconds": ours, "GridSearchCV, estimated": theirs, "times faster": theirs / ours}


def tiny_grid(*shape: Any) -> dict[str, Any]:
    task = task_of(*shape)
    grid = {name: values[[3, 6]] for name, values in task.grid().items()}
    options = {
        "refined": {},
        "max_iter=0": {"solver": IPDwCA(max_iter=0)},
        "GridSearchCV": {"kind": GridSearchCV},
    }
    row = {name: measure(lambda o=o: search(task, grid, **o))[1] for name, o in options.items()}
    return row | {"times faster": row["GridSearchCV"] / row["refined"]}


def moreau_steps(*shape: Any) -> dict[str, Any]:
    """A 4 x 4 grid. Each column is the refinement's seconds, at that step."""
    task = task_of(*shape, side=4)

    def seconds(**settings: Any) -> float:
        return measure(lambda: search(task, task.grid(), refit=False, solver=IPDwCA(**settings)))[1]

    grid = seconds(max_iter=0)
    return {f"{step:g}": seconds(moreau_step=step) - grid for step in (1e6, 1e3, 10, 0.1)}


def two_cores(*shape: Any) -> dict[str, Any]:
    task = task_of(*shape)

    def seconds(**options: Any) -> float:
        return measure(lambda: search(task, task.grid(), **options))[1]

    # In turns, so that a drift in the machine's speed falls on both.
    turns = [(seconds(), seconds(n_jobs=2), _ceiling()) for _ in range(7)]
    serial, threads, ceiling = np.median(turns, axis=0)
    options = {"host": "127.0.0.1", "dashboard_address": None}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        dask = min(seconds(), seconds())  # the first imports the package
    return {
        "seconds": serial,
        "n_jobs=2, times faster": serial / threads,
        "Dask, times faster": serial / dask,
        "the machine's own limit": ceiling,
    }


def _ceiling() -> float:
    """How much faster two threads finish work that shares nothing."""
    matrix = np.ones((300, 300))

    def work(_: int) -> None:
        for _ in range(200):
            matrix @ matrix

    with ThreadPoolExecutor(2) as pool:
        serial, threads = (measure(lambda m=m: list(m(work, [0, 1])))[1] for m in (map, pool.map))
    return serial / threads


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--skip", nargs="*", default=[], help="parts, such as two_cores")
    command.add_argument("--only", default="", help="a part of the data's name, such as logistic")
    arguments = command.parse_args()
    parts = {
        "Ranges on large inputs": (large, LARGE),
        "Ten values on each axis": (against_the_grid, GROWTH + LARGE[:3]),
        "A 2 x 2 grid, in seconds": (tiny_grid, TINY_GRID),
        "The Moreau step": (moreau_steps, [("dense", 200, 5000), ("sparse", 2000, 10_000)]),
        "Two cores": (two_cores, TWO_CORES),
    }
    with conditions():
        for kind in ("dense", "SVC"):
            search(task_of(kind, 200, 40), "auto")
        for title, (work, shapes) in parts.items():
            if work.__name__ in arguments.skip:
                continue
            journal = Journal(arguments, f"scale-{work.__name__}")
            shapes = [shape for shape in shapes if arguments.only in shape[0]]
            for shape in [("SVC", 150, 20), ("sparse", 150, 400)] if arguments.quick else shapes:
                journal.run(dict(zip(("data", "rows", "features"), shape)), work, *shape)
            print_table(title, journal.frame())


if __name__ == "__main__":
    main()

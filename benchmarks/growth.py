"""How time and memory grow: at ten times the rows, at ten times the columns, and on two cores.

The data is generated, so that only its size changes.
"""

from functools import partial
from typing import Any

import numpy as np
from joblib.externals.loky import get_reusable_executor
from sklearn import linear_model, model_selection
from sklearn.base import clone, is_classifier
from sklearn.svm import SVC

from bilevel_search import BilevelSearchCV

from .common import Journal, apart, conditions, least_seconds, measure, parser, piped, publish

COSTS = {"C": np.logspace(-4, 1, 6)}
LOGISTIC = linear_model.LogisticRegression(max_iter=1000)
POISSON = linear_model.PoissonRegressor(max_iter=1000)
# The estimator, the grid, and the rows and columns to start from.
SEARCHES: dict[str, tuple[Any, ...]] = {
    "Scaler + linear SVC": (*piped(SVC(kernel="linear"), COSTS), 60, 5000),
    "Scaler + logistic": (*piped(LOGISTIC, COSTS), 500, 20),
    "Poisson": (POISSON, {"alpha": np.logspace(-5, -1, 5)}, 15_000, 40),
    "Logistic": (LOGISTIC, COSTS, 10_000, 100),
    "rbf SVC": (SVC(), {"C": [0.3, 3], "gamma": [0.003, 0.03]}, 800, 10),
    "Lasso": (linear_model.Lasso(), {"alpha": np.geomspace(0.02, 1, 10)}, 60, 2000),
}
# Times the rows, times the columns, and n_jobs.
SIZES = [(1, 1, 1), (1, 10, 1), (10, 1, 1), (10, 1, 2)]


def generated(estimator: Any, n_rows: int, n_features: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns that share five factors. The first ten carry the signal."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, n_features))
    X += rng.standard_normal((n_rows, 5)) @ rng.normal(0, 0.5, (5, n_features))
    signal = X[:, :10].sum(axis=1)
    signal /= signal.std()
    if estimator is POISSON:
        return X, rng.poisson(np.exp(signal / 2))
    y = signal + rng.normal(0, 0.5, n_rows)
    return X, (y > 0 if is_classifier(estimator) else y)


def compare(name: str, n_rows: int, n_features: int, n_jobs: int) -> dict[str, float]:
    estimator, grid = SEARCHES[name][:2]
    kinds = BilevelSearchCV, model_selection.GridSearchCV
    ours, theirs = (kind(estimator, grid, n_jobs=n_jobs) for kind in kinds)
    with conditions(announce=False):
        for search in (ours, theirs):  # imports and the start of workers are not timed
            search.fit(*generated(estimator, 60, 10))
        X, y = generated(estimator, n_rows, n_features)
        peak = measure(partial(ours.fit, X, y))[2]
        seconds = least_seconds(ours.fit, X, y)
        figures = {
            "Seconds": seconds,
            "Times faster": least_seconds(theirs.fit, X, y) / seconds,
            "In fits of the winner": seconds / least_seconds(clone(ours.best_estimator_).fit, X, y),
            "X, MiB": X.nbytes / 2**20,
            "The search adds, MiB": peak,
        }
    get_reusable_executor().shutdown()  # or else this process waits for its idle workers
    return figures


def main() -> None:
    arguments = parser(__doc__).parse_args()
    journal = Journal(arguments, "growth")
    first = slice(1 if arguments.quick else None)
    for name, (_, _, n_rows, n_features) in list(SEARCHES.items())[first]:
        for times_rows, times_columns, n_jobs in SIZES[first]:
            shape = times_rows * n_rows, times_columns * n_features
            key = {"Search": name, "Shape": "{:,} × {:,}".format(*shape), "n_jobs": n_jobs}
            journal.run(key, apart, compare, name, *shape, n_jobs)
    publish(arguments, "growth", journal.frame())


if __name__ == "__main__":
    main()

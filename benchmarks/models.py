"""Logistic regression, LinearSVC, SVR and KernelRidge against scikit-learn's searches."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import loguniform
from sklearn.base import is_classifier
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV, StratifiedKFold
from sklearn.svm import SVR, LinearSVC

from bilevel_search import BilevelSearchCV, IPDwCA

from .common import Journal, conditions, geometric_mean, least_seconds, parser, print_table
from .datasets import CLASSIFICATIONS, REGRESSIONS, Data

COSTS = {"C": (1e-3, 1e2)}
Bounds = dict[str, tuple[float, float]]
# The estimator, the bounds, the points on each axis, and the data.
MODELS: dict[str, tuple[Any, Bounds, int, dict[str, Callable[[], Data]]]] = {
    "LogisticRegression, l2": (LogisticRegression(), COSTS, 20, CLASSIFICATIONS),
    "LogisticRegression, l1": (
        LogisticRegression(l1_ratio=1, solver="liblinear"), COSTS, 20, CLASSIFICATIONS,
    ),
    "LinearSVC": (LinearSVC(), {"C": (1e-4, 1e1)}, 20, CLASSIFICATIONS),
    "SVR": (SVR(), {"C": (0.1, 100), "gamma": (1e-2, 10)}, 6, REGRESSIONS),
    "KernelRidge": (
        KernelRidge(kernel="rbf"), {"alpha": (1e-4, 10), "gamma": (1e-2, 10)}, 8, REGRESSIONS,
    ),
}  # fmt: skip


def squared_hinge(y: Any, values: Any) -> float:
    signs = 2.0 * (y[:, None] == np.unique(y)) - 1
    return float(
        np.mean(np.maximum(1 - (signs[:, 1] if values.ndim == 1 else signs) * values, 0) ** 2)
    )


def loss_of(estimator: Any) -> Any:
    if isinstance(estimator, LinearSVC):
        return make_scorer(
            squared_hinge, greater_is_better=False, response_method="decision_function"
        )
    return "neg_log_loss" if is_classifier(estimator) else "neg_mean_squared_error"


def problem(model: str, name: str) -> tuple[Any, Any, Any, Any, dict[str, tuple[float, float]]]:
    estimator, bounds, _, sets = MODELS[model]
    X, y, _ = sets[name]()
    if getattr(estimator, "solver", "") == "liblinear" and y.max() > 1:
        y = y % 2  # it takes two classes only
    if "gamma" in bounds and not sparse.issparse(X):
        bounds = bounds | {"gamma": tuple(end / X.shape[1] for end in bounds["gamma"])}
    cv = (StratifiedKFold if is_classifier(estimator) else KFold)(5, shuffle=True, random_state=0)
    return estimator, X, y, cv, bounds


def compare(model: str, name: str) -> dict[str, float]:
    (estimator, X, y, cv, bounds), side = problem(model, name), MODELS[model][2]
    fine, coarse = ({k: np.geomspace(*ends, n) for k, ends in bounds.items()} for n in (side, 3))
    ranges = {k: loguniform(*ends) for k, ends in bounds.items()}
    draws = {"n_iter": side ** len(bounds), "random_state": 0}
    ours, grid, ours_on_ranges, random = (
        least_seconds(search.fit, X, y)
        for search in (
            BilevelSearchCV(estimator, fine, cv=cv),
            GridSearchCV(estimator, fine, cv=cv),
            BilevelSearchCV(estimator, ranges, cv=cv),
            RandomizedSearchCV(estimator, ranges, cv=cv, **draws),
        )
    )
    by_loss = partial(BilevelSearchCV, estimator, scoring=loss_of(estimator), cv=cv, refit=False)
    least = by_loss(fine, solver=IPDwCA(max_iter=0)).fit(X, y).best_score_
    return {
        "seconds": ours,
        "GridSearchCV": grid / ours,
        "RandomizedSearchCV": random / ours_on_ranges,
        "loss from 3 points": by_loss(coarse).fit(X, y).best_score_ / least,
    }


def main() -> None:
    arguments = parser(__doc__).parse_args()
    journal = Journal(arguments, "models")
    with conditions():
        for model, (*_, sets) in MODELS.items():
            real = [name for name in sets if not name.startswith("generated")]
            for name in real[: 1 if arguments.quick else None]:
                journal.run({"model": model, "data": name}, compare, model, name)
    print_table("Times faster, on each set", journal.frame())
    by_model = journal.frame().groupby("model", sort=False)
    summary = {
        "Times faster than GridSearchCV": by_model["GridSearchCV"].agg(geometric_mean),
        "On the worst set": by_model["GridSearchCV"].min(),
        "Than RandomizedSearchCV": by_model["RandomizedSearchCV"].agg(geometric_mean),
        "Loss from 3 points, worst": by_model["loss from 3 points"].max(),
    }
    print_table("Summary", pd.DataFrame(summary).reset_index())


if __name__ == "__main__":
    main()

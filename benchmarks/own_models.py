"""Convex models written in cvxpy: two ranges, against scikit-learn's search of a 10 × 10 grid."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy.stats import loguniform
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import scale

from bilevel_search import BilevelSearchCV
from bilevel_search.program import ConvexRegressor

from .common import Journal, Search, conditions, measure, parser, publish
from .datasets import REGRESSIONS, numeric_table


class FusedLasso(ConvexRegressor):
    def __init__(self, alpha: float = 0.1, fusion: float = 0.1) -> None:
        self.alpha = alpha
        self.fusion = fusion

    def penalties(self, coef: cp.Expression) -> dict[str, cp.Expression]:
        return {"alpha": cp.norm1(coef), "fusion": cp.norm1(cp.diff(coef))}


class BoundedHuber(ConvexRegressor):
    def __init__(self, alpha: float = 0.1, ridge: float = 0.1) -> None:
        self.alpha = alpha
        self.ridge = ridge

    def penalties(self, coef: cp.Expression) -> dict[str, cp.Expression]:
        return {"alpha": cp.norm1(coef), "ridge": cp.sum_squares(coef)}

    def loss(self, y: np.ndarray, prediction: cp.Expression) -> cp.Expression:
        return cp.huber(y - prediction, 1.0)

    def constraints(self, coef: cp.Expression) -> list[cp.Constraint]:
        return [coef >= -0.3, coef <= 0.5]


class OverlappingGroups(ConvexRegressor):
    def __init__(self, alpha: float = 0.1, group: float = 0.1) -> None:
        self.alpha = alpha
        self.group = group

    def penalties(self, coef: cp.Expression) -> dict[str, cp.Expression]:
        norms = [cp.norm(coef[start : start + 8]) for start in range(0, coef.size, 5)]
        return {"alpha": cp.norm1(coef), "group": cp.hstack(norms)}


def searches() -> Iterator[Search]:
    def tables(*names: str) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
        return ((name, REGRESSIONS[name]()[:2]) for name in names)

    for name, data in tables("concrete, splines", "meat spectra (correlated)"):
        yield Search(f"fused lasso: {name}", FusedLasso(), ("alpha", "fusion"), data)
    for source in [("ISLR", "Hitters", "Salary"), ("ISLR", "College", "Outstate")]:
        X, y = map(scale, numeric_table(*source))
        yield Search(f"Huber with bounds: {source[1]}", BoundedHuber(), ("alpha", "ridge"), (X, y))
    for name, data in tables("diabetes, degree 2", "concrete, splines"):
        yield Search(f"overlapping groups: {name}", OverlappingGroups(), ("alpha", "group"), data)


def compare(search: Search, n_levels: int) -> dict[str, float]:
    options = {"scoring": "neg_mean_squared_error", "cv": KFold(5, shuffle=True, random_state=0)}
    grid = dict.fromkeys(search.space, np.geomspace(1e-4, 1, n_levels))
    ranges = dict.fromkeys(search.space, loguniform(1e-4, 1))
    theirs = GridSearchCV(search.estimator, grid, **options)
    ours = BilevelSearchCV(search.estimator, ranges, **options)
    seconds = [measure(lambda each=each: each.fit(*search.data))[1] for each in (theirs, ours)]
    return {
        "Times faster": seconds[0] / seconds[1],
        "Loss over the grid's": ours.best_score_ / theirs.best_score_,
    }


def main() -> None:
    arguments = parser(__doc__).parse_args()
    journal = Journal(arguments, "own-models")
    with conditions():
        for search in list(searches())[: 1 if arguments.quick else None]:
            journal.run({"Search": search.name}, compare, search, 2 if arguments.quick else 10)
    publish(arguments, "own-models", journal.frame(), 3)


if __name__ == "__main__":
    main()

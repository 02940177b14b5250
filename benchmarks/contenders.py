"""The searches that are compared. Each takes a task, and ends with a refitted model."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import optuna
from scipy import sparse
from scipy.stats import loguniform, uniform
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import ElasticNet, ElasticNetCV
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    KFold,
    RandomizedSearchCV,
    StratifiedKFold,
    cross_val_score,
)
from sklearn.svm import SVC

from bilevel_search import BilevelSearchCV, SparseGroupLasso

from .datasets import Data

optuna.logging.set_verbosity(optuna.logging.ERROR)


class SkglmSparseGroupLasso(RegressorMixin, BaseEstimator):
    """skglm's solver on the same objective, for consecutive groups.

    Its 1,000 outer iterations are cut to 10, in its favour: at weak penalties on correlated
    columns it would take hours.
    """

    def __init__(self, groups: Any = None, alpha: float = 1.0, l1_ratio: float = 0.5) -> None:
        self.groups, self.alpha, self.l1_ratio = groups, alpha, l1_ratio

    def fit(self, X: Any, y: Any) -> Self:
        from skglm.datafits import QuadraticGroup
        from skglm.penalties import WeightedL1GroupL2
        from skglm.solvers import GroupBCD

        # It fails on constant columns, and with this penalty so does its intercept. So we drop
        # those, and centre X or, if X is sparse, add an unpenalised column of ones.
        is_sparse = sparse.issparse(X)
        kept = X.getnnz(axis=0) > 0 if is_sparse else np.ptp(X, axis=0) > 0
        labels, sizes = np.unique(self.groups[kept], return_counts=True)
        l1 = np.full(kept.sum(), float(self.l1_ratio))
        group = (1 - self.l1_ratio) * np.sqrt(np.bincount(self.groups)[labels])
        means = np.zeros(X.shape[1]) if is_sparse else X.mean(axis=0)
        if is_sparse:
            columns = sparse.hstack([X[:, kept], np.ones((len(y), 1))], "csc")
            sizes, l1, group = np.r_[sizes, 1], np.r_[l1, 0], np.r_[group, 0]
        else:
            columns = np.asfortranarray((X - means)[:, kept])
        layout = np.cumsum([0, *sizes]).astype(np.int32), np.arange(len(l1), dtype=np.int32)
        group = np.maximum(group, 1e-12)  # it divides by zero otherwise
        penalty = WeightedL1GroupL2(self.alpha, group, l1, *layout)
        solver = GroupBCD(max_iter=10, ws_strategy="fixpoint")
        found = solver.solve(columns, y - y.mean(), QuadraticGroup(*layout), penalty)[0]
        self.coef_ = np.zeros(X.shape[1])
        self.coef_[kept] = found[: kept.sum()]
        self.intercept_ = y.mean() - means @ self.coef_ + found[kept.sum() :].sum()
        return self

    def predict(self, X: Any) -> Any:
        return X @ self.coef_ + self.intercept_


class Task(NamedTuple):
    X: Any
    y: Any
    estimator: Any
    peer_estimator: Any
    bounds: dict[str, tuple[float, float]]
    scoring: str
    cv: Any
    side: int  # of the grid; the random searches get as many candidates

    def grid(self) -> dict[str, Any]:
        return {
            name: (np.linspace if name == "l1_ratio" else np.geomspace)(low, high, self.side)
            for name, (low, high) in self.bounds.items()
        }

    def ranges(self) -> dict[str, Any]:
        return {
            name: uniform(low, high - low) if name == "l1_ratio" else loguniform(low, high)
            for name, (low, high) in self.bounds.items()
        }


def make_task(model: str, data: Data, side: int = 10) -> Task:
    X, y, groups = data
    if model == "SVC":
        unit = 1.0 if sparse.issparse(X) else 1.0 / X.shape[1]  # about gamma="scale"
        bounds = {"C": (1e-2, 1e3), "gamma": (1e-3 * unit, 1e2 * unit)}
        cv = StratifiedKFold(5, shuffle=True, random_state=0)
        return Task(X, y, SVC(), SVC(), bounds, "accuracy", cv, side)
    largest = float(np.abs(X.T @ (y - y.mean())).max()) / len(y)
    bounds = {"alpha": (1e-3 * largest, largest), "l1_ratio": (0.1, 1.0)}
    ours, peer = ElasticNet(), ElasticNet()
    if model == "SparseGroupLasso":
        ours, peer = SparseGroupLasso(groups), SkglmSparseGroupLasso(groups)
    cv = KFold(5, shuffle=True, random_state=0)
    return Task(X, y, ours, peer, bounds, "neg_mean_squared_error", cv, side)


def _search(kind: type, task: Task, space: dict[str, Any], **options: Any) -> tuple[Any, float]:
    estimator = task.estimator if kind is BilevelSearchCV else task.peer_estimator
    search = kind(estimator, space, scoring=task.scoring, cv=task.cv, **options).fit(task.X, task.y)
    return search.best_estimator_, search.best_score_


def _tpe(task: Task) -> tuple[Any, float]:
    def objective(trial: optuna.Trial) -> float:
        params = {
            name: trial.suggest_float(name, *ends, log=name != "l1_ratio")
            for name, ends in task.bounds.items()
        }
        estimator = clone(task.peer_estimator).set_params(**params)
        return cross_val_score(estimator, task.X, task.y, scoring=task.scoring, cv=task.cv).mean()

    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(objective, n_trials=task.side**2 // 2)
    best = clone(task.peer_estimator).set_params(**study.best_params)
    return best.fit(task.X, task.y), study.best_value


def _elastic_net_cv(task: Task) -> tuple[Any, float]:
    alphas = np.geomspace(*task.bounds["alpha"], task.side**2)
    model = ElasticNetCV(alphas=alphas, l1_ratio=task.grid()["l1_ratio"], cv=task.cv)
    return model.fit(task.X, task.y), -model.mse_path_.mean(axis=-1).min()


OURS_GRID, OURS_RANGES = "BilevelSearchCV, grid", "BilevelSearchCV, ranges"
CONTENDERS: dict[str, Callable[[Task], tuple[Any, float]]] = {
    OURS_GRID: lambda task: _search(BilevelSearchCV, task, task.grid()),
    OURS_RANGES: lambda task: _search(BilevelSearchCV, task, task.ranges()),
    "GridSearchCV": lambda task: _search(GridSearchCV, task, task.grid()),
    "RandomizedSearchCV": lambda task: _search(
        RandomizedSearchCV, task, task.ranges(), n_iter=task.side**2, random_state=0
    ),
    "HalvingGridSearchCV": lambda task: _search(
        HalvingGridSearchCV, task, task.grid(), random_state=0
    ),
    "Optuna TPE": _tpe,
    "ElasticNetCV": _elastic_net_cv,
}

"""Fitted linear models on one fold."""

from typing import Any

import numpy as np

from ..._typing import Array, Estimator
from ...engines.linear._least_squares import Solutions
from ...estimators._groups import Partition
from .._family import Fits
from ._least_squares_folds import RegressionFold, target_variance


class LinearFits(Fits):
    default_metric = "r2_score"

    def __init__(
        self,
        index: int,
        fold: RegressionFold,
        solutions: Solutions,
        seconds: float,
        loss_weight: float,
        groups: Partition | None,
        unpenalised: Array | None = None,
    ) -> None:
        self.fold, self._fold, self._solutions, self._groups = index, fold, solutions, groups
        self.warm_starts = self.coefs = solutions.coefs  # type: ignore[assignment]
        self.converged, self._unpenalised = solutions.converged, unpenalised
        # A path is timed whole; its candidates share the time by their counts of operations.
        work = solutions.work + 1e3
        self.seconds = work * (seconds / work.sum())
        self._test_errors = fold.test_errors(solutions.coefs)
        self.losses = self._test_errors * (0.5 * loss_weight)

    def needs_real_fit(self, index: int) -> bool:
        underdetermined = self.coefs.shape[1] >= self._fold.train.n_rows
        return underdetermined and self._unpenalised is not None and self._unpenalised[index]

    def quick_scores(self, metric: str, on_train: bool) -> Array | None:
        fold, rows = self._fold, self._fold.fold.scored(on_train)
        if metric == "mean_absolute_error":
            residuals = fold.predict(self.coefs, rows) - fold.fold.y[rows.positions]
            return np.abs(residuals) @ rows.weights / rows.weights.sum()
        if metric not in ("r2_score", "mean_squared_error", "root_mean_squared_error"):
            return None
        errors = fold.squared_errors(self.coefs, rows) if on_train else self._test_errors
        if metric != "r2_score":
            return errors if metric == "mean_squared_error" else np.sqrt(errors)
        variance = target_variance(fold.fold, rows) if on_train else fold.test_variance
        return 1.0 - errors / variance if variance > 0 else None

    def responses(self, index: int, on_train: bool) -> dict[str, Any]:
        rows = self._fold.fold.scored(on_train)
        return {"predict": self._fold.predict(self.coefs[index : index + 1], rows)[0]}

    def fill(self, index: int, estimator: Estimator) -> None:
        coef = self.coefs[index].copy()
        estimator.coef_ = coef
        estimator.intercept_ = self._fold.target_mean - self._fold.means @ coef
        estimator.n_iter_ = max(int(self._solutions.rounds[index]), 1)
        estimator.dual_gap_ = self._solutions.gaps[index]
        if self._groups is not None:
            estimator._set_solution(coef, estimator.intercept_, self._groups)

"""Fitted linear regressions on one fold."""

from time import perf_counter
from typing import Any

import numpy as np

from ...engines.linear._problem import Solutions
from ...utils._typing import Array, Estimator
from .._fits import Fits, shared_seconds


def single_precision_decides(coefs: Array, means: Array, errors: Array) -> Array:
    """Tell whether float32 predictions, of columns far from zero, would blur these errors."""
    return (1e-7 * (np.abs(coefs) @ np.abs(means))) ** 2 > 2e-3 * errors


class LinearFits(Fits):
    """A path's coefficients, with their validation errors."""

    def __init__(
        self, family: Any, index: int, solutions: Solutions, strengths: Array, began: float
    ) -> None:
        self.fold = index
        self._fold = fold = family.data[index]
        self._solutions = solutions
        self._groups = family.groups[index]
        self.warm_starts = self.coefs = solutions.coefs
        self.converged = solutions.converged
        self.seconds = shared_seconds(perf_counter() - began, solutions.work)
        self._test_errors = fold.test_errors(solutions.coefs)
        self.losses = self._test_errors * (0.5 * family.loss_weights[index])
        self.needs_real_fit = ~np.isfinite(self.losses)
        if self.coefs.shape[1] >= fold.train.n_rows:  # then each solver finds its own interpolant
            self.needs_real_fit |= strengths.sum(axis=1) <= 1e-9 * fold.largest_useful_l1
        if fold.fold.X.dtype == np.float32:
            self.needs_real_fit |= single_precision_decides(
                self.coefs, fold.means, self._test_errors
            )

    def test_errors(self) -> Array:
        return self._test_errors

    def response(self, method: str, on_train: bool) -> Array:
        return self._fold.predict(self.coefs, self._fold.fold.scored(on_train))

    def fill(self, index: int, estimator: Estimator) -> None:
        coef = self.coefs[index].copy()
        estimator.coef_ = coef
        estimator.intercept_ = self._fold.target_mean - self._fold.means @ coef
        estimator.n_iter_ = max(int(self._solutions.rounds[index]), 1)
        estimator.dual_gap_ = self._solutions.gaps[index]
        if self._groups is not None:
            estimator._set_solution(coef, estimator.intercept_, self._groups)

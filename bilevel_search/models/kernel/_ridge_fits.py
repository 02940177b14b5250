"""A fold of a kernel ridge regression, and fitted models on it."""

from collections.abc import Callable

import numpy as np

from ..._typing import Array, Estimator, Params
from ...engines.kernel._ridge import choose_landmarks
from ...engines.linear._quadratic_losses import weighted_mean
from ...estimators._kernel_ridge import KernelRidgeModel
from .._family import Fits
from .._folds import Fold
from ..linear._classifier_fits import near_ties, responses_from
from ._kernel_table import Table


class KernelRidgeFold:
    """Arrays are by the table's rows. `targets` has a row for each target, less its mean."""

    def __init__(
        self,
        fold: Fold,
        table: Table,
        estimator: Estimator,
        loss_weight: float,
        classes: Array | None,
    ) -> None:
        self.fold, self.table, self.loss_weight, self.classes = fold, table, loss_weight, classes
        self.weights = fold.train.spread(len(fold.y))[table.source_rows]
        y = fold.y.reshape(len(fold.y), -1)[table.source_rows]
        self.means = weighted_mean(y, self.weights) * getattr(estimator, "fit_intercept", False)
        self.targets = np.ascontiguousarray((y - self.means).T)
        self.scored = [table.place[r.positions] for r in (fold.test, fold.scored_train) if r]
        self.shares = fold.test.weights / (fold.test.weights.sum() * len(self.targets))
        self.landmarks = None
        if isinstance(estimator, KernelRidgeModel):
            rows = table.place[fold.train.positions[fold.train.weights > 0]]
            if (count := estimator._n_landmarks(len(rows))) is not None:
                self.landmarks = choose_landmarks(rows, count)

    def slopes(self, residuals: Array) -> Array:
        """Of the validation loss, in each row's prediction."""
        weighted, size = self.loss_weight * self.shares * residuals, len(self.weights)
        return np.array([np.bincount(self.scored[0], by_target, size) for by_target in weighted])


class KernelRidgeFits(Fits):
    """`duals` is alphas × targets × rows, or landmarks. `predict` maps them to some rows."""

    def __init__(
        self,
        index: int,
        fold: KernelRidgeFold,
        duals: Array,
        predict: Callable[[Array, Array], Array],
        numbers: Params,
        blurred: Array,
    ) -> None:
        self.fold, self._fold, self._duals, self._numbers = index, fold, duals, numbers
        self.needs_real_fit = blurred | ~np.isfinite(duals).all(axis=(1, 2))
        duals[self.needs_real_fit] = 0.0
        flat = duals.reshape(-1, duals.shape[2])
        with np.errstate(invalid="ignore"):
            self._fitted = [predict(flat, r).reshape(*duals.shape[:2], -1) for r in fold.scored]
        self.residuals = self._fitted[0] - fold.targets[:, fold.scored[0]]
        self._errors = (self.residuals**2 @ fold.shares).sum(axis=1)
        self.losses = 0.5 * fold.loss_weight * self._errors
        self.converged, self.warm_starts = np.ones(len(duals), bool), [None] * len(duals)
        self.seconds, self.classes = np.zeros(len(duals)), fold.classes
        if self.classes is not None:
            self.needs_real_fit |= near_ties(self._fitted[0] + fold.means[:, None], 1e-9)

    def test_errors(self) -> Array | None:
        return self._errors if self._duals.shape[1] == 1 else None

    def response(self, method: str, on_train: bool) -> Array:
        values = self._fitted[on_train] + self._fold.means[:, None]
        return responses_from(values, "values" if self.classes is None else method, False)

    def fill(self, index: int, estimator: Estimator) -> None:
        data, fold, dual = self._fold, self._fold.fold, self._duals[index].T
        if data.landmarks is None:
            positions, places = fold.train.positions, data.table.place[fold.train.positions]
            shares = fold.train.weights / np.maximum(data.weights[places], 1e-300)
            dual = dual[places] * shares[:, None]  # a row may be there twice
        else:
            positions = data.table.source_rows[data.landmarks]
        X, is_single = fold.X[positions], fold.y.ndim == 1
        if getattr(estimator, "kernel", None) == "precomputed":
            X, estimator.n_features_in_ = X[:, positions], len(positions)
        estimator.X_fit_, estimator.dual_coef_ = X, dual[:, 0] if is_single else dual
        if isinstance(estimator, KernelRidgeModel):
            estimator._set_kernel(self._numbers, X.shape[1])
            estimator.intercept_ = data.means[0] if is_single else data.means
        if self.classes is not None:
            estimator.classes_ = self.classes

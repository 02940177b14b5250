"""A fold of a kernel ridge regression, and fitted models on it."""

from collections.abc import Callable

import numpy as np

from ...engines.kernel._ridge import choose_landmarks
from ...engines.linear._quadratic_losses import weighted_mean
from ...estimators._kernel_ridge import KernelRidgeModel
from ...utils._typing import Array, Estimator, Params
from .._fits import Fits
from .._folds import Fold
from ..linear._linear_fits import near_ties, responses_from
from ._kernel_layout import KernelLayout


class KernelRidgeFold:
    """Arrays are by the layout's rows. `targets` has a row for each target, less its mean."""

    def __init__(
        self,
        fold: Fold,
        layout: KernelLayout,
        estimator: Estimator,
        loss_weight: float,
        classes: Array | None,
    ) -> None:
        self.fold = fold
        self.layout = layout
        self.loss_weight = loss_weight
        self.classes = classes
        self.weights = fold.train.spread(len(fold.y))[layout.source_rows]
        y = fold.y.reshape(len(fold.y), -1)[layout.source_rows]
        self.means = weighted_mean(y, self.weights) * getattr(estimator, "fit_intercept", False)
        self.targets = np.ascontiguousarray((y - self.means).T)
        self.scored = [layout.place[r.positions] for r in (fold.test, fold.scored_train) if r]
        self.shares = fold.test.weights / (fold.test.weights.sum() * len(self.targets))
        self.landmarks = None
        if isinstance(estimator, KernelRidgeModel):
            rows = layout.place[fold.train.positions[fold.train.weights > 0]]
            count = estimator._n_landmarks(len(rows))
            if count is not None:
                self.landmarks = choose_landmarks(rows, count)

    def slopes(self, residuals: Array) -> Array:
        """Of the validation loss, in each row's prediction."""
        weighted = self.loss_weight * self.shares * residuals
        size = len(self.weights)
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
        self.fold = index
        self._fold = fold
        self._duals = duals
        self._numbers = numbers
        self.needs_real_fit = blurred | ~np.isfinite(duals).all(axis=(1, 2))
        duals[self.needs_real_fit] = 0.0
        flat = duals.reshape(-1, duals.shape[2])
        with np.errstate(invalid="ignore"):
            self._fitted = [predict(flat, r).reshape(*duals.shape[:2], -1) for r in fold.scored]
        self.residuals = self._fitted[0] - fold.targets[:, fold.scored[0]]
        self._errors = (self.residuals**2 @ fold.shares).sum(axis=1)
        self.losses = 0.5 * fold.loss_weight * self._errors
        self.converged = np.ones(len(duals), bool)
        self.warm_starts = [None] * len(duals)
        self.seconds = np.zeros(len(duals))
        self.classes = fold.classes
        if self.classes is not None:
            self.needs_real_fit |= near_ties(self._fitted[0] + fold.means[:, None], 1e-9)

    def test_errors(self) -> Array | None:
        return self._errors if self._duals.shape[1] == 1 else None

    def response(self, method: str, on_train: bool) -> Array:
        values = self._fitted[on_train] + self._fold.means[:, None]
        return responses_from(values, "values" if self.classes is None else method, False)

    def fill(self, index: int, estimator: Estimator) -> None:
        data = self._fold
        fold = self._fold.fold
        dual = self._duals[index].T
        if data.landmarks is None:
            positions = fold.train.positions
            places = data.layout.place[fold.train.positions]
            shares = fold.train.weights / np.maximum(data.weights[places], 1e-300)
            dual = dual[places] * shares[:, None]  # a row may be there twice
        else:
            positions = data.layout.source_rows[data.landmarks]
        X = fold.X[positions]
        is_single = fold.y.ndim == 1
        if getattr(estimator, "kernel", None) == "precomputed":
            X = X[:, positions]
            estimator.n_features_in_ = len(positions)
        estimator.X_fit_ = X
        estimator.dual_coef_ = dual[:, 0] if is_single else dual
        if isinstance(estimator, KernelRidgeModel):
            estimator._set_kernel(self._numbers, X.shape[1])
            estimator.intercept_ = data.means[0] if is_single else data.means
        if self.classes is not None:
            estimator.classes_ = self.classes

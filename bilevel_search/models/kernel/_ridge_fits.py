"""A fold of a kernel ridge regression, and fitted models on it."""

from collections.abc import Callable

import numpy as np

from ...engines.kernel._ridge import choose_landmarks
from ...engines.linear._quadratic_losses import weighted_mean
from ...estimators._kernel_ridge import KernelRidgeModel
from ...utils._typing import Array, Estimator, Params
from .._fits import SquaredErrorFits
from .._folds import Fold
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
        self.landmarks = None
        if isinstance(estimator, KernelRidgeModel):
            rows = layout.place[fold.train.positions[fold.train.weights > 0]]
            count = estimator._n_landmarks(len(rows))
            if count is not None:
                self.landmarks = choose_landmarks(rows, count)

    def by_row(self, values: Array) -> Array:
        """Spread each target's values for the validation rows over all the layout's rows."""
        return np.array([np.bincount(self.scored[0], line, len(self.weights)) for line in values])


class KernelRidgeFits(SquaredErrorFits):
    """Its solutions are duals, of rows or of landmarks. `predict` maps them to some rows."""

    tie_noise = 1e-9

    def __init__(
        self,
        index: int,
        data: KernelRidgeFold,
        duals: Array,
        predict: Callable[[Array, Array], Array],
        numbers: Params,
    ) -> None:
        self._fold = data
        self._numbers = numbers
        flat = np.nan_to_num(duals.reshape(-1, duals.shape[2]), posinf=0.0, neginf=0.0)
        with np.errstate(invalid="ignore"):  # now, so that the kernel can be dropped
            self._fitted = [predict(flat, r).reshape(*duals.shape[:2], -1) for r in data.scored]
        super().__init__(index, data.fold, duals, data.classes, data.loss_weight)

    def _predict(self, on_train: bool) -> Array:
        return self._fitted[on_train] + self._fold.means[:, None]

    def fill(self, index: int, estimator: Estimator) -> None:
        data = self._fold
        fold = self._fold.fold
        dual = self.solutions[index].T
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

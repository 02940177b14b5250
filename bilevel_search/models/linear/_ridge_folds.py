"""A fold of a ridge regression as shifted linear systems, chosen by the shape of X.

Solutions have the shape alphas × targets × size. They are coefficients, or on wide data duals.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import safe_sparse_dot

from ...engines._shifted_systems import Cholesky, Lanczos, Reduction
from ...engines.kernel._points import submatrix
from ...engines.linear._quadratic_losses import Moments, weighted_mean
from ...utils._memory import require_memory
from ...utils._typing import Array, Matrix
from .._folds import Fold, Rows, sharing
from ._least_squares_folds import training_moments

# A sparse X is factorised if its smaller side is at most this, which takes next to no time,
LARGEST_DENSE_FROM_SPARSE = 400
# or if that matrix has at most this many entries for each nonzero. Such an X is seldom text, and
# iterations crawl on unscaled columns.
ENTRIES_PER_NONZERO = 2
_MOST_STEPS = 2000  # of Lanczos's method; a candidate that needs more gets a real fit


class RidgeFold(ABC):
    """`fold.y` has a column for each target."""

    def __init__(self, fold: Fold, fit_intercept: bool) -> None:
        self.fold = fold
        self.fit_intercept = fit_intercept
        self.weights = fold.train.spread(len(fold.y))
        self.target_means = weighted_mean(fold.y, self.weights) * fit_intercept
        # Below this relative pivot, the estimator's own result is a matter of rounding.
        self.resolution = 3e-5 if fold.X.dtype == np.float32 else 1e-12

    @cached_property
    def means(self) -> Array:
        return self.fold.X.T @ self.weights * (self.fit_intercept / self.weights.sum())

    @abstractmethod
    def solve(self, alphas: Array, power: int = 1) -> Array:
        """Solve, with NaN where rounding decides. `power` 2 gives minus the derivative in alpha."""

    def coefs(self, solutions: Array) -> Array:
        return solutions

    def centred_predictions(self, solutions: Array, rows: Rows) -> Array:
        """Predict less the target's mean, in the shape alphas × targets × rows."""
        coefs = self.coefs(solutions)
        flat = coefs.reshape(-1, coefs.shape[-1])
        predictions = (self._rows_of(rows) @ flat.T - flat @ self.means).T
        return predictions.reshape(*coefs.shape[:-1], -1)

    @cached_property
    def _test_rows(self) -> Matrix:
        return self.fold.X[self.fold.test.positions]

    def _rows_of(self, rows: Rows) -> Matrix:
        if rows is self.fold.test:
            return self._test_rows
        return self.fold.X[rows.positions]


class TallFold(RidgeFold):
    """One equation for each feature."""

    def __init__(self, fold: Fold, fit_intercept: bool, moments: Moments) -> None:
        super().__init__(fold, fit_intercept)
        size = fold.X.shape[1]
        second = moments.scatter
        if not fit_intercept:
            second = second + moments.weight * np.outer(moments.mean, moments.mean)
        self.means = moments.mean[:size] * fit_intercept
        self._gram = second[:size, :size]
        self._sides = second[size:, :size]

    @cached_property
    def _reduction(self) -> Reduction:
        return Reduction(self._gram.copy(), self._sides)

    def solve(self, alphas: Array, power: int = 1) -> Array:
        solutions = self._reduction.solve(alphas, power)
        # A reduction is only as exact as the largest column, which may swamp a small alpha.
        for k in np.flatnonzero(alphas < max(1e-9, self.resolution) * self._gram.trace()):
            if self._is_well_conditioned:
                break
            factor = Cholesky(self._gram.copy(), alphas[k])
            solutions[k] = self._sides
            for _ in range(power):
                solutions[k] = factor.solve(solutions[k])
            if factor.least_pivot < 30 * self.resolution:
                solutions[k] = np.nan
        return solutions

    @cached_property
    def _is_well_conditioned(self) -> bool:
        margin = max(1e-9, self.resolution) * self._gram.trace()
        return Cholesky(self._gram.copy(), -margin).succeeded


class _DualFold(RidgeFold):
    """One equation for each training row, scaled by the root of its weight."""

    def __init__(self, fold: Fold, fit_intercept: bool) -> None:
        super().__init__(fold, fit_intercept)
        self.rows = np.flatnonzero(self.weights)
        self.roots = np.sqrt(self.weights[self.rows])
        self.shares = self.weights[self.rows] * (fit_intercept / self.weights.sum())
        self.sides = np.ascontiguousarray(self.roots * (fold.y[self.rows] - self.target_means).T)

    def unscaled(self, solutions: Array) -> Array:
        """Return the multiples of the uncentred training rows that make up the coefficients."""
        duals = solutions * self.roots
        return duals - duals.sum(axis=-1, keepdims=True) * self.shares

    def coefs(self, solutions: Array) -> Array:
        duals = np.zeros((solutions[..., 0].size, len(self.weights)))
        duals[:, self.rows] = self.unscaled(solutions).reshape(len(duals), -1)
        return (self.fold.X.T @ duals.T).T.reshape(*solutions.shape[:-1], -1)


class WideFold(_DualFold):
    """Folds share the inner products of the rows."""

    def __init__(self, fold: Fold, fit_intercept: bool, products: Array) -> None:
        super().__init__(fold, fit_intercept)
        self._products = products.take(self.rows, 1)
        self._products -= self.shares @ self._products[self.rows]

    @cached_property
    def _reduction(self) -> Reduction:
        block = self._products[self.rows]
        block -= (block @ self.shares)[:, None]
        return Reduction(block * np.outer(self.roots, self.roots), self.sides)

    def solve(self, alphas: Array, power: int = 1) -> Array:
        solutions = self._reduction.solve(alphas, power)
        diagonal = self._reduction.diagonal
        solutions[alphas < 0.1 * self.resolution * diagonal.max()] = np.nan
        return solutions

    def centred_predictions(self, solutions: Array, rows: Rows) -> Array:
        return self.unscaled(solutions) @ submatrix(self._products, rows.positions, slice(None)).T


class KrylovFold(_DualFold):
    """For data too large to factorise. One Krylov space for each target serves every alpha."""

    def __init__(self, fold: Fold, fit_intercept: bool, budget: float) -> None:
        super().__init__(fold, fit_intercept)
        self._is_dual = len(self.rows) <= fold.X.shape[1]
        room = budget / (8 * fold.y.shape[1] * min(fold.X.shape))
        self._most_steps = min(max(room, 32), _MOST_STEPS)
        self._spaces: Lanczos | None = None

    def _started(self) -> Lanczos:
        X = self.fold.X[self.rows].astype(np.float64, copy=False)
        transposed = X.T

        def to_features(duals: Array) -> Array:
            return (transposed @ self.unscaled(duals).T).T

        def to_rows(coefs: Array) -> Array:
            fitted = np.ascontiguousarray((X @ coefs.T).T)
            return self.roots * (fitted - (fitted @ self.shares)[:, None])

        if self._is_dual:
            return Lanczos(lambda duals: to_rows(to_features(duals)), self.sides, False)
        return Lanczos(lambda coefs: to_features(to_rows(coefs)), to_features(self.sides), False)

    def solve(self, alphas: Array, power: int = 1) -> Array:
        spaces = self._spaces or self._started()
        residuals = spaces.extend(alphas + (alphas == 0), 1e-6, lambda _: self._most_steps)
        solutions = spaces.solve(alphas, power)
        solutions[~(residuals <= 1e-5) | (alphas == 0)] = np.nan
        self._spaces = spaces if spaces.n_steps <= self._most_steps / 5 else None
        return solutions

    def coefs(self, solutions: Array) -> Array:
        if self._is_dual:
            return super().coefs(solutions)
        return solutions


def _inner_products(X: Matrix, fit_intercept: bool) -> Array:
    if sparse.issparse(X):
        X = X.astype(np.float64, copy=False)
        return safe_sparse_dot(X, X.T, dense_output=True)
    products = np.zeros((len(X), len(X)))
    width = max(2**18 // len(X), 1024)
    for start in range(0, X.shape[1], width):
        part = X[:, start : start + width]
        part = part - part.mean(axis=0, dtype=np.float64) * fit_intercept
        products += part @ part.T
    return products


def choose_solver(X: Matrix, budget: float) -> type[RidgeFold]:
    """Choose the kind of fold: to factorise the smaller of the two systems, or to iterate."""
    size = min(X.shape)
    if 8 * size**2 > budget:
        return KrylovFold
    is_long = sparse.issparse(X) and size > LARGEST_DENSE_FROM_SPARSE
    if is_long and size**2 > ENTRIES_PER_NONZERO * X.nnz:
        return KrylovFold
    return TallFold if X.shape[1] <= X.shape[0] else WideFold


def ridge_folds(folds: Sequence[Fold], fit_intercept: bool, budget: float) -> list[RidgeFold]:
    """Prepare each fold for its solver."""
    fold_type = choose_solver(folds[0].X, budget)
    if fold_type is KrylovFold:
        return [KrylovFold(fold, fit_intercept, budget) for fold in folds]
    size = min(folds[0].X.shape)
    require_memory(24 * size**2 * len(folds), "Factorising each fold", "Use fewer folds.")
    if fold_type is TallFold:
        return [TallFold(f, fit_intercept, m) for f, m in zip(folds, training_moments(folds))]
    by_fold: dict[int, RidgeFold] = {}
    for group in sharing([id(fold.X) for fold in folds]):
        products = _inner_products(folds[group[0]].X, fit_intercept)
        by_fold |= {k: WideFold(folds[k], fit_intercept, products) for k in group}
    return [by_fold[k] for k in range(len(folds))]

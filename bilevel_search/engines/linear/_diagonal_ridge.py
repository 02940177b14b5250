"""Ridge regression whose penalty differs between blocks of columns, and changes at each step.

Each class solves (XᵀWX + D) u = r for a diagonal D, where X is centred and W holds the rows'
weights. Vectors are rows, with one for each target.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import linalg, sparse
from sklearn.utils.extmath import safe_sparse_dot

from ...utils._threads import stop_if_cancelled
from ...utils._typing import Array, Matrix
from .._columns import column_moments
from .._conjugate_gradients import conjugate_gradients

_MAX_STEPS = 3000


class DiagonalRidge(ABC):
    """The training rows X of one fold, which are centred on `means` without being changed."""

    def __init__(self, X: Matrix, weights: Array, means: Array) -> None:
        self._X = X.astype(np.float64, copy=False)
        self._transposed = self._X.T.tocsr() if sparse.issparse(X) else self._X.T
        self._weights = weights
        self._means = means
        self._penalties = np.empty(0)

    def to_rows(self, coefs: Array) -> Array:
        """Multiply by the centred X."""
        return (self._X @ coefs.T).T - (coefs @ self._means)[:, None]

    def to_features(self, values: Array) -> Array:
        """Multiply by the transpose of the centred X."""
        return (self._transposed @ values.T).T - values.sum(axis=1)[:, None] * self._means

    def solve(self, penalties: Array, sides: Array, start: Array | None, tol: float) -> Array:
        """Solve for each row of `sides`. The result is NaN where that cannot be done."""
        stop_if_cancelled()
        try:
            if not np.array_equal(penalties, self._penalties):
                self._penalties = np.empty(0)
                self._prepare(penalties)
                self._penalties = penalties
            return self._solve(sides, start, tol)
        except linalg.LinAlgError:
            return np.full(sides.shape, np.nan)

    def _prepare(self, penalties: Array) -> None:  # noqa: B027
        """Do the work that all the sides share."""

    @abstractmethod
    def _solve(self, sides: Array, start: Array | None, tol: float) -> Array: ...


class ByFeatures(DiagonalRidge):
    """It factorises a matrix with a row for each feature."""

    def __init__(self, X: Matrix, weights: Array, means: Array) -> None:
        super().__init__(X, weights, means)
        if sparse.issparse(X):
            weighted = sparse.diags_array(weights) @ self._X
            self._gram = safe_sparse_dot(self._transposed, weighted, dense_output=True)
            self._gram -= weights.sum() * np.outer(means, means)
        else:
            centred = (self._X - means) * np.sqrt(weights)[:, None]
            self._gram = centred.T @ centred

    def _prepare(self, penalties: Array) -> None:
        matrix = self._gram.copy()
        matrix[np.diag_indices_from(matrix)] += penalties
        self._factor = linalg.cho_factor(matrix.T, True, overwrite_a=True, check_finite=False)

    def _solve(self, sides: Array, start: Array | None, tol: float) -> Array:
        return linalg.cho_solve(self._factor, sides.T, check_finite=False).T


class ByRows(DiagonalRidge):
    """It factorises a matrix with a row for each row of X, by Woodbury's identity.

    The penalty is constant within each of the `blocks`, so their inner products are kept.
    """

    def __init__(self, X: Matrix, weights: Array, means: Array, blocks: Sequence[slice]) -> None:
        super().__init__(X, weights, means)
        self._roots = np.sqrt(weights)
        self._firsts = [block.start for block in blocks]
        self._products = np.empty((len(blocks), len(weights), len(weights)))
        for products, block in zip(self._products, blocks):
            part = self._X[:, block]
            if sparse.issparse(part):
                overlaps = part @ means[block]
                products[:] = safe_sparse_dot(part, part.T, dense_output=True)
                products += means[block] @ means[block] - overlaps - overlaps[:, None]
            else:
                centred = part - means[block]
                products[:] = centred @ centred.T
            products *= np.outer(self._roots, self._roots)

    def _prepare(self, penalties: Array) -> None:
        matrix = np.tensordot(1 / penalties[self._firsts], self._products, 1)
        matrix[np.diag_indices_from(matrix)] += 1.0
        self._factor = linalg.cho_factor(matrix.T, True, overwrite_a=True, check_finite=False)

    def _inverse(self, sides: Array) -> Array:
        plain = sides / self._penalties
        fitted = self._roots * self.to_rows(plain)
        duals = linalg.cho_solve(self._factor, fitted.T, check_finite=False).T
        return plain - self.to_features(self._roots * duals) / self._penalties

    def _solve(self, sides: Array, start: Array | None, tol: float) -> Array:
        # Under a weak penalty the identity cancels most digits, which one correction restores.
        solution = self._inverse(sides)
        image = self.to_features(self._weights * self.to_rows(solution))
        return solution + self._inverse(sides - image - self._penalties * solution)


class ByIteration(DiagonalRidge):
    """It runs conjugate gradients with a diagonal preconditioner, from the last solution."""

    def __init__(self, X: Matrix, weights: Array, means: Array) -> None:
        super().__init__(X, weights, means)
        own_means, variances = column_moments(self._X, weights)
        self._diagonal = weights.sum() * (variances + (own_means - means) ** 2)

    def _times(self, vectors: Array) -> Array:
        return self.to_features(self._weights * self.to_rows(vectors)) + self._penalties * vectors

    def _solve(self, sides: Array, start: Array | None, tol: float) -> Array:
        precondition = partial(np.multiply, 1 / (self._diagonal + self._penalties))
        solution, converged = conjugate_gradients(
            self._times, precondition, sides, start, tol, _MAX_STEPS
        )
        return solution if converged else np.full(sides.shape, np.nan)

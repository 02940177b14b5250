"""Kernel ridge on all the rows, whose one inverse gives its evidence and every fold's residuals.

With G = (K + alpha / weights)⁻¹ and a = G y, a fit without the rows U has the residuals
(G_UU)⁻¹ a_U on them. Targets have a row for each target, and a column for each kernel row.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ...utils._exceptions import OutOfReach
from ...utils._threads import stop_if_cancelled
from ...utils._typing import Array, Params
from .._compiled import kernel_loops
from .._shifted_systems import Cholesky
from ._kernels import Kernel
from ._points import ALL, chunks
from ._ridge import whole_kernel


class HeldOut(NamedTuple):
    """The rows that a fold does not train on, and the weight of each one's squared error."""

    rows: Array
    shares: Array


class WholeRidge:
    """A radial kernel's fit at one alpha, to rows of positive weight.

    `surprise` is −2 / n times the log evidence of the Gaussian process whose mean this fit is, at
    the process's likeliest amplitude, less a constant.
    """

    def __init__(
        self, kernel: Kernel, weights: Array, targets: Array, alpha: float, n_threads: int = 1
    ) -> None:
        self._kernel = kernel
        self._alpha = alpha
        self._noise = alpha / weights
        self._matrix = whole_kernel(kernel, n_threads)
        system = self._matrix.copy()
        size = len(weights)
        system.flat[:: size + 1] += self._noise
        stop_if_cancelled()
        # Not `Cholesky`: it keeps the other triangle, whose inverse `mirror` cannot complete.
        self._factor, failed = lapack.dpotrf(system.T, clean=False, overwrite_a=True)
        if failed:
            raise OutOfReach
        self._dual = lapack.dpotrs(self._factor, targets.T)[0].T
        self._energy = float(np.vdot(self._dual, targets))
        if not 0 < self._energy < math.inf:
            raise OutOfReach
        self.surprise = math.log(self._energy) + 2 * float(np.log(self._factor.diagonal()).mean())

    def relevance(self) -> Array:
        """Return the fit's squared slope along each column, summed over the rows and targets."""
        X = self._kernel.points.X
        total = np.zeros(self._kernel.points.X.shape[1])
        for dual in self._dual:
            for part in chunks(X.shape[0], max(X.shape)):
                forces = self._kernel.decline(part, ALL, self._matrix[part]) * dual
                dense_rows = X[part].toarray() if sparse.issparse(X) else X[part]
                total += ((forces @ X - forces.sum(axis=1)[:, None] * dense_rows) ** 2).sum(axis=0)
        return total

    def _log_error(self, inverse: Array, folds: Sequence[HeldOut]) -> tuple[float, Array, Array]:
        """Return the log error with `left` and `right`: its derivative is −left.T @ right."""
        error = 0.0
        lefts = []
        rights = []
        for rows, shares in folds:
            strip = inverse[rows]
            block = Cholesky(strip.take(rows, axis=1), 0.0)
            residuals = block.solve(self._dual[:, rows])
            error += np.vdot(shares * residuals, residuals)
            both = np.concatenate([block.solve(2 * shares * residuals), residuals]) @ strip
            lefts.append(both[: len(residuals)])
            rights.append(self._dual - both[len(residuals) :])
        if not 0 < error < math.inf:
            raise OutOfReach
        return math.log(error), np.concatenate(lefts) / error, np.concatenate(rights)

    def criterion(
        self, folds: Sequence[HeldOut], share: float, per_feature: bool
    ) -> tuple[float, Params]:
        """Mix `share` of the folds' log squared error with `surprise`. Call it only once.

        With it comes its gradient in alpha, and as `Kernel.gradient` gives it.
        """
        stop_if_cancelled()
        inverse = lapack.dpotri(self._factor, overwrite_c=True)[0].T
        kernel_loops.mirror(inverse, 0, len(inverse))
        size = len(inverse)
        rest = 1.0 - share
        value = rest * self.surprise
        left = rest / self._energy * self._dual
        right = self._dual
        if share:
            log_error, lefts, rights = self._log_error(inverse, folds)
            value += share * log_error
            left = np.concatenate([left, share * lefts])
            right = np.concatenate([right, rights])
        inverse *= rest / size
        alpha_slope = self._noise @ (inverse.diagonal() - (left * right).sum(axis=0))
        slopes = np.zeros(1)
        for part in chunks(size, size):
            weights = inverse[part]
            weights -= left[:, part].T @ right
            slopes = slopes + self._kernel.sensitivity(
                part, ALL, weights, self._matrix[part], per_feature
            )
        return value, self._kernel.gradient(slopes) | {"alpha": float(alpha_slope) / self._alpha}

"""Kernel ridge regression: exact, or with its function held to the span of some landmark rows.

Both minimise Σ weightsᵢ (targetᵢ − f(xᵢ))² + alpha ‖f‖². Targets, duals and predictions have a row
for each target, and a column for each of the kernel's rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk

from ..._memory import require_memory
from ..._typing import Array
from .._compiled import kernel_loops
from .._shifted_systems import Cholesky, Lanczos, Reduction
from ._kernels import Kernel
from ._points import ALL, chunks

_CHOLESKY_LIMIT = 5  # for more shifts than this, a reduction is cheaper
_SMALLEST_FOR_LANCZOS = 200
_BLOCK_ROWS = 512
_TOL, _LOOSE_TOL = 1e-9, 1e-4  # of the relative residual
_SINGLE_BLUR = 3e-6  # a hundred times single precision's error, which alpha must cover


def whole_kernel(kernel: Kernel, n_threads: int = 1) -> Array:
    """The float64 matrix, if there is room for it and for a factor."""
    remedy = "Use fewer rows, or AnisotropicKernelRidge(n_components=...), which needs far less."
    require_memory(20 * kernel.points.n_rows**2, "The kernel matrix with its factor", remedy)
    return kernel.matrix(np.float64, n_threads)


def _training_block(matrix: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Only the block's upper triangle is filled: LAPACK reads no more."""
    rows = np.flatnonzero(weights).astype(np.int64)
    block, roots = np.empty((len(rows), len(rows))), np.sqrt(weights[rows], dtype=float)
    kernel_loops.scaled_block(matrix, rows, roots, block)
    return block, rows, roots


class ExactRidge:
    """The fit at one alpha. `dual` is NaN if the system is singular."""

    def __init__(self, matrix: Array, weights: Array, targets: Array, alpha: float) -> None:
        block, self._rows, self._roots = _training_block(matrix, weights)
        self._matrix, self._factor, self._weights = matrix, Cholesky(block, alpha), weights
        self.dual = self._solve(targets)

    def _solve(self, targets: Array) -> Array:
        found = np.zeros(targets.shape)
        found[:, self._rows] = self._roots * self._factor.solve(
            self._roots * targets[:, self._rows]
        )
        return found

    def adjoint(self, slopes: Array) -> tuple[float, Array]:
        """For a loss with these slopes in the predictions: its derivative in alpha, and `left`.

        Its derivative in the kernel matrix is left.T @ dual.
        """
        adjoint, rows = self._solve(slopes @ self._matrix), self._rows
        alpha_slope = -np.vdot(adjoint[:, rows] / self._weights[rows], self.dual[:, rows])
        return float(alpha_slope), slopes - adjoint


def _times(vectors: Array, matrix: Array) -> Array:
    if matrix.dtype == np.float32:
        vectors = vectors.astype(np.float32)
        is_done = kernel_loops.times_floats(vectors, matrix, out := np.empty_like(vectors))
        return out if is_done else vectors @ matrix
    if not 1 < len(vectors) <= 10:
        return vectors @ matrix
    kernel_loops.times_symmetric(vectors, matrix, out := np.empty_like(vectors))
    return out


def ridge_paths(
    matrix: Array, weights: Array, targets: Array, alphas: Array, is_rough: bool = False
) -> Array:
    """The duals of several folds on one matrix: alphas × folds × targets × rows.

    Lanczos's method takes the large alphas, for as long as it is cheaper than factorising. If
    it `is_rough`, it stops sooner, and reads the matrix in single precision where alpha allows.
    """
    n_folds, n_targets, size = targets.shape
    duals, left = np.zeros((len(alphas), *targets.shape)), np.arange(len(alphas))
    if size >= _SMALLEST_FOR_LANCZOS and n_targets <= 2:
        roots = np.repeat(np.sqrt(weights), n_targets, axis=0)
        sides = roots * targets.reshape(roots.shape)
        blur = _SINGLE_BLUR * np.abs(matrix.diagonal()).max() * np.linalg.norm(weights[0])
        is_single, tol = is_rough and blur < alphas.min(), _LOOSE_TOL if is_rough else _TOL
        read = matrix.astype(np.float32) if is_single else matrix
        sides = sides.astype(read.dtype, copy=False)
        spaces = Lanczos(lambda vectors: roots * _times(roots * vectors, read), sides, True)
        worth = size / (24 * n_targets)  # the steps that one factorisation of each fold costs
        most = worth * min(len(alphas), _CHOLESKY_LIMIT + 1)
        solved = spaces.extend(alphas, tol, lambda n: min(worth * (n + 1.5), most)) <= tol
        if solved.any():
            duals[solved] = (roots * spaces.solve(alphas[solved])).reshape(-1, *targets.shape)
        left = np.flatnonzero(~solved)
    for fold in range(n_folds if len(left) else 0):
        block, rows, roots = _training_block(matrix, weights[fold])
        sides = roots * targets[fold][:, rows]
        if len(left) > _CHOLESKY_LIMIT:
            found = Reduction(block, sides).solve(alphas[left])
        else:
            found = np.array([Cholesky(block.copy(), alphas[k]).solve(sides) for k in left])
        for k, solution in zip(left, found):
            duals[k, fold][:, rows] = roots * solution
    return duals


def matrix_sensitivity(
    kernel: Kernel, matrix: Array, left: Array, right: Array, per_feature: bool
) -> Array:
    """Σ (left.T @ right) ∘ ∂K/∂log θ, as `Kernel.sensitivity`."""
    parts = chunks(len(matrix), len(matrix))
    return sum(
        (kernel.sensitivity(p, ALL, left[:, p].T @ right, matrix[p], per_feature) for p in parts),
        np.zeros(1),
    )


def choose_landmarks(rows: Array, count: int) -> Array:
    """`count` of the training rows, in a fixed random way."""
    return rows[np.sort(np.random.RandomState(0).permutation(len(rows))[:count])]


class LandmarkFit(NamedTuple):
    alpha: float
    factor: Cholesky
    coefs: Array  # of the landmarks


class LandmarkRidge:
    """Nyström's approximation. Only the landmarks' own kernel is held; the rest streams past."""

    def __init__(self, kernel: Kernel, weights: Array, targets: Array, landmarks: Array) -> None:
        size = len(landmarks)
        require_memory(32 * size**2, "The landmarks' matrices", "Lower n_components.")
        self._kernel, self._weights, self._targets = kernel, weights, targets
        self._landmarks, self._own = landmarks, kernel.block(landmarks, landmarks)
        self._gram, self._sides = np.zeros((size, size)), np.zeros((len(targets), size))
        for rows, block in self._blocks(np.flatnonzero(weights)):
            self._sides += (weights[rows] * targets[:, rows]) @ block
            block *= np.sqrt(weights[rows])[:, None]
            dsyrk(1.0, block.T, beta=1.0, c=self._gram.T, overwrite_c=True)
        kernel_loops.mirror(self._gram, 0, size)
        # Squaring the kernel loses half its digits. This much ridge covers the loss.
        self._gram.flat[:: size + 1] += 1e-14 * weights.sum() * size

    def _blocks(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        for start in range(0, len(rows), _BLOCK_ROWS):
            part = rows[start : start + _BLOCK_ROWS]
            yield part, self._kernel.block(part, self._landmarks)

    def fit(self, alpha: float) -> LandmarkFit:
        factor = Cholesky(self._gram + alpha * self._own, 0.0)
        return LandmarkFit(alpha, factor, factor.solve(self._sides))

    def predict(self, coefs: Array, rows: Array) -> Array:
        return np.concatenate([coefs @ block.T for _, block in self._blocks(rows)], axis=-1)

    def gradient(self, fit: LandmarkFit, slopes: Array, per_feature: bool) -> tuple[float, Array]:
        """For a loss with these slopes in the predictions: its derivatives in alpha and log θ."""
        kernel, landmarks, coefs = self._kernel, self._landmarks, fit.coefs
        scored = np.flatnonzero(slopes.any(axis=0))
        force = sum((slopes[:, r] @ block for r, block in self._blocks(scored)), 0 * coefs)
        adjoint = fit.factor.solve(force)
        own_weights = -fit.alpha * adjoint.T @ coefs
        total = kernel.sensitivity(landmarks, landmarks, own_weights, self._own, per_feature)
        both = np.concatenate([coefs, adjoint])
        for rows, block in self._blocks(np.union1d(scored, np.flatnonzero(self._weights))):
            fitted, moved = np.split(both @ block.T, 2)
            weights = self._weights[rows]
            left = [slopes[:, rows] - weights * moved, weights * (self._targets[:, rows] - fitted)]
            shares = np.concatenate(left).T @ both
            total += kernel.sensitivity(rows, landmarks, shares, block, per_feature)
        return -np.vdot(adjoint @ self._own, coefs), total

"""Kernel ridge regression: exact, or with its function held to the span of some landmark rows.

Both minimise Σ weightsᵢ (targetᵢ − f(xᵢ))² + alpha ‖f‖². Targets, duals and predictions have a row
for each target, and a column for each of the kernel's rows.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk

from ...utils._memory import require_memory
from ...utils._typing import Array
from .._compiled import kernel_loops
from .._shifted_systems import Cholesky, Lanczos, Reduction
from ._kernels import Kernel, aligned_floats
from ._points import ALL, chunks
from ._ridge_choice import CHOLESKY_LIMIT, SCORED_CHANGE, SolverChoice, choose_solver

_BLOCK_ROWS = 512
_MOST_CORRECTIONS = 12  # each gains a digit or more


def whole_kernel(kernel: Kernel, n_threads: int = 1) -> Array:
    """Return the float64 matrix, if there is room for it and for a factor."""
    remedy = "Use fewer rows, or AnisotropicKernelRidge(n_components=...), which needs far less."
    require_memory(20 * kernel.points.n_rows**2, "The kernel matrix with its factor", remedy)
    return kernel.matrix(np.float64, n_threads)


def _training_block(
    matrix: Array, weights: Array, dtype: type = float
) -> tuple[Array, Array, Array]:
    """Gather the training rows' block. Only its upper triangle is filled, for LAPACK."""
    rows = np.flatnonzero(weights).astype(np.int64)
    block: Array = np.empty((len(rows), len(rows)), dtype)
    roots = np.sqrt(weights[rows], dtype=float)
    kernel_loops.scaled_block(matrix, rows, roots, block)
    return block, rows, roots


def _solver_for(matrix: Array, weights: Array, n_targets: int, alpha: float) -> SolverChoice:
    size = np.abs(matrix.diagonal()).max() * np.linalg.norm(weights)
    return choose_solver(len(matrix), n_targets, alpha / (size or 1.0))


class ExactRidge:
    """The fit at one alpha. `dual` is NaN if the system is singular.

    With a `tol`, a large factor may be in single precision. Each solve is then corrected in double,
    until that changes it by less than this share.
    """

    def __init__(
        self, matrix: Array, weights: Array, targets: Array, alpha: float, tol: float = 0.0
    ) -> None:
        self._matrix = matrix
        self._alpha = alpha
        self._tol = tol
        self._is_single = tol > 0 and _solver_for(matrix, weights, 1, alpha).is_single
        dtype = np.float32 if self._is_single else float
        block, self._rows, self._roots = _training_block(matrix, weights, dtype)
        self._factor = Cholesky(block, alpha)
        self._weights = weights
        self.dual = self._solve(targets)

    def _solve(self, targets: Array) -> Array:
        rows = self._rows
        dual = np.zeros(targets.shape)
        dual[:, rows] = self._roots * self._factor.solve(self._roots * targets[:, rows])
        for _ in range(_MOST_CORRECTIONS if self._is_single else 0):
            left = (targets - dual @ self._matrix)[:, rows]
            left -= self._alpha * dual[:, rows] / self._weights[rows]
            change = self._roots * self._factor.solve(self._roots * left)
            dual[:, rows] += change
            if not (np.abs(change).max(axis=1) > self._tol * np.abs(dual).max(axis=1)).any():
                break
        return dual

    def adjoint(self, slopes: Array) -> tuple[float, Array]:
        """Differentiate in alpha a loss with these slopes in the predictions. Also return `left`.

        Its derivative in the kernel matrix is left.T @ dual.
        """
        adjoint = self._solve(slopes @ self._matrix)
        rows = self._rows
        alpha_slope = -np.vdot(adjoint[:, rows] / self._weights[rows], self.dual[:, rows])
        return float(alpha_slope), slopes - adjoint


def _times(matrix: Array, vectors: Array) -> Array:
    if not 1 < len(vectors) <= 10:
        return vectors @ matrix
    out = np.empty_like(vectors)
    kernel_loops.times_symmetric(vectors, matrix, out)
    return out


def in_single_precision(matrix: Array) -> Callable[[Array], Array]:
    """Make the product with a symmetric matrix that reads only a float32 copy of half of it."""
    side = kernel_loops.tile_side
    starts = range(0, len(matrix), side)
    corners = [(top, left) for top in starts for left in starts if left <= top]
    tiles = aligned_floats((len(corners), side, side))
    for tile, (top, left) in zip(tiles, corners):
        part = matrix[top : top + side, left : left + side]
        if len(part) < side:
            part = np.pad(part, [(0, side - length) for length in part.shape])
        tile[...] = part
        if top == left:  # it is applied from both sides
            tile /= 2

    def times(vectors: Array) -> Array:
        out = np.empty(vectors.shape, np.float32)
        kernel_loops.times_tiles(np.ascontiguousarray(vectors, np.float32), tiles, out)
        return out

    return times


def _by_lanczos(
    matrix: Array, weights: Array, targets: Array, alphas: Array, choice: SolverChoice, duals: Array
) -> Array:
    """Fill in `duals` for as long as that is cheaper than factorising. Marks the solved alphas."""
    is_single = choice.is_single and kernel_loops.has_tiles
    dtype = np.float32 if is_single else np.float64
    times = in_single_precision(matrix) if is_single else partial(_times, matrix)
    roots = np.repeat(np.sqrt(weights), targets.shape[1], axis=0).astype(dtype)
    sides = (roots * targets.reshape(roots.shape)).astype(dtype)
    spaces = Lanczos(lambda vectors: roots * times(roots * vectors), sides, True)

    def most_steps(n_solved: int) -> float:
        return choice.steps_per_alpha * min(n_solved + 1.5, len(alphas), CHOLESKY_LIMIT + 1)

    is_solved = spaces.extend(alphas, choice.tol, most_steps) <= choice.tol
    if is_solved.any():
        duals[is_solved] = (roots * spaces.solve(alphas[is_solved])).reshape(-1, *targets.shape)
    return is_solved


def ridge_paths(matrix: Array, weights: Array, targets: Array, alphas: Array) -> Array:
    """Solve several folds on one matrix. The duals are alphas × folds × targets × rows."""
    n_folds, n_targets, _ = targets.shape
    choice = _solver_for(matrix, weights[0], n_targets, alphas.min())
    duals = np.zeros((len(alphas), *targets.shape))
    left = np.arange(len(alphas))
    if choice.steps_per_alpha:
        left = np.flatnonzero(~_by_lanczos(matrix, weights, targets, alphas, choice, duals))
    if not len(left):
        return duals
    for fold in range(n_folds):
        if len(left) <= CHOLESKY_LIMIT:
            for k in left:
                ridge = ExactRidge(matrix, weights[fold], targets[fold], alphas[k], SCORED_CHANGE)
                duals[k, fold] = ridge.dual
            continue
        block, rows, roots = _training_block(matrix, weights[fold])
        solutions = Reduction(block, roots * targets[fold][:, rows]).solve(alphas[left])
        for k, solution in zip(left, solutions):
            duals[k, fold][:, rows] = roots * solution
    return duals


def matrix_sensitivity(
    kernel: Kernel, matrix: Array, left: Array, right: Array, per_feature: bool
) -> Array:
    """Compute Σ (left.T @ right) ∘ ∂K/∂log θ, as `Kernel.sensitivity` does."""
    parts = chunks(len(matrix), len(matrix))
    return sum(
        (kernel.sensitivity(p, ALL, left[:, p].T @ right, matrix[p], per_feature) for p in parts),
        np.zeros(1),
    )


def choose_landmarks(rows: Array, count: int) -> Array:
    """Choose `count` of the training rows, in a fixed random way."""
    return rows[np.sort(np.random.RandomState(0).permutation(len(rows))[:count])]


class LandmarkFit(NamedTuple):
    """The solution at one alpha, with the factor that its gradient reuses."""

    alpha: float
    factor: Cholesky
    coefs: Array  # of the landmarks


class LandmarkRidge:
    """Nyström's approximation. Only the landmarks' own kernel is held; the rest streams past."""

    def __init__(self, kernel: Kernel, weights: Array, targets: Array, landmarks: Array) -> None:
        size = len(landmarks)
        require_memory(32 * size**2, "The landmarks' matrices", "Lower n_components.")
        self._kernel = kernel
        self._weights = weights
        self._targets = targets
        self._landmarks = landmarks
        self._own = kernel.block(landmarks, landmarks)
        self._gram = np.zeros((size, size))
        self._sides = np.zeros((len(targets), size))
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
        """Differentiate in alpha and log θ a loss with these slopes in the predictions."""
        kernel = self._kernel
        landmarks = self._landmarks
        coefs = fit.coefs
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

"""Solving (A + shift · I) x = b for many shifts, where A is symmetric positive semidefinite.

A shift changes only the diagonal of A's tridiagonal form, so one reduction serves them all.
Right-hand sides are rows, and solutions have the shape shifts × right-hand sides × size.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack
from sklearn.utils import gen_batches

from ..utils._threads import stop_if_cancelled
from ..utils._typing import Array
from ._compiled import linear_loops

_STACKED_STEPS = 32  # of a basis, which is never copied whole


def _solve_tridiagonal(diagonal: Array, beside: Array, shifts: Array, sides: Array) -> Array:
    """Solve for one set of right-hand sides, or for one set with each shift."""
    solutions = np.empty((len(shifts), *sides.shape[-2:]))
    solutions[...] = sides
    shifts = np.ascontiguousarray(shifts, float)
    linear_loops.solve_tridiagonal(diagonal, beside, shifts, solutions)
    return solutions


class Reduction:
    """Householder's reduction, which overwrites the matrix. NaN marks a singular shift."""

    def __init__(self, matrix: Array, sides: Array) -> None:
        stop_if_cancelled()
        reflectors, self.diagonal, self.beside, self._factors, _ = lapack.dsytrd(
            matrix.T, lower=True, lwork=32 * len(matrix), overwrite_a=True
        )
        self._reflectors = np.asfortranarray(reflectors[1:, :-1])
        self._sides = self._rotated(sides, "T")

    def _rotated(self, vectors: Array, transpose: str) -> Array:
        rotated = np.array(vectors, np.float64).reshape(-1, vectors.shape[-1])
        if rotated.shape[1] > 1:
            room = len(rotated) * (32 if len(rotated) > 4 else 1) + 4200 * (len(rotated) > 4)
            tails = rotated[:, 1:].T
            tails[...] = lapack.dormqr(
                "L", transpose, self._reflectors, self._factors, tails, room
            )[0]
        return rotated.reshape(vectors.shape)

    def solve(self, shifts: Array, power: int = 1) -> Array:
        """Multiply the right-hand sides by (A + shift · I)^−power."""
        solution = self._sides
        for _ in range(power):
            solution = _solve_tridiagonal(self.diagonal, self.beside, shifts, solution)
        return self._rotated(solution, "N")


class Cholesky:
    """One shift. It is as accurate in any units. The matrix is overwritten."""

    def __init__(self, matrix: Array, shift: float) -> None:
        stop_if_cancelled()
        matrix.flat[:: len(matrix) + 1] += shift
        self._diagonal = matrix.diagonal().copy()
        factorise, self._solve = lapack.get_lapack_funcs(("potrf", "potrs"), dtype=matrix.dtype)
        self._factor, failed = factorise(matrix.T, lower=True, clean=False, overwrite_a=True)
        self.succeeded = not failed

    @property
    def least_pivot(self) -> float:
        """Over the diagonal: the share of a column that the earlier ones leave unexplained."""
        if self.succeeded:
            return float((self._factor.diagonal() ** 2 / self._diagonal).min())
        return 0

    def solve(self, sides: Array) -> Array:
        if not self.succeeded:
            return np.full(sides.shape, np.nan)
        if len(sides) == 1 and sides.ndim == 2:  # LAPACK would repack the factor for this one side
            substitute = blas.get_blas_funcs("trsv", dtype=self._factor.dtype)
            halfway = substitute(self._factor, sides[0], lower=True)
            return substitute(self._factor, halfway, lower=True, trans=1)[None]
        return self._solve(self._factor, sides.T, lower=True)[0].T


class Lanczos:
    """A Krylov space for each right-hand side, grown on demand.

    `multiply` maps a row for each right-hand side to its product with A, and each may have its
    own A. To `reorthogonalise` costs a pass over the basis, and pays if A is ill-conditioned.
    The basis has the precision of `sides`.
    """

    def __init__(
        self, multiply: Callable[[Array], Array], sides: Array, reorthogonalise: bool
    ) -> None:
        self._multiply = multiply
        self._reorthogonalise = reorthogonalise
        self._norms = np.linalg.norm(sides, axis=1)
        first = sides / np.where(self._norms > 0, self._norms, 1.0)[:, None]
        self._basis = [np.ascontiguousarray(first, sides.dtype)]
        self._diagonal: list[Array] = []
        self._beside: list[Array] = []

    @property
    def n_steps(self) -> int:
        return len(self._diagonal)

    def _step(self) -> None:
        stop_if_cancelled()
        latest = self._basis[-1]
        image = np.require(self._multiply(latest), latest.dtype, ["C", "O"])
        length = self._beside[-1].copy() if self._beside else np.zeros(len(image))
        diagonal = np.empty(len(image))
        known = self._basis if self._reorthogonalise else self._basis[-2:]
        linear_loops.orthogonalise(image, known, self._reorthogonalise, length, diagonal)
        self._diagonal.append(diagonal)
        length *= length > 1e-14 * np.abs(self._diagonal[0])  # below it, the space is exhausted
        self._beside.append(length)
        image /= np.where(length > 0, length, np.inf)[:, None]
        self._basis.append(image)

    def extend(self, shifts: Array, tol: float, allowance: Callable[[int], float]) -> Array:
        """Grow until each shift's relative residual is below `tol`, and return the residuals.

        It stops early at `allowance(n)` steps, where n shifts are solved so far.
        """
        residuals = np.ones((len(shifts), len(self._norms)))
        pivots = np.inf
        worst = np.ones(len(shifts))
        step = 0
        with np.errstate(all="ignore"):
            while step < self.n_steps or (
                not (worst <= tol).all() and step < allowance(int((worst <= tol).sum()))
            ):
                if step == self.n_steps:
                    self._step()
                link = self._beside[step - 1] ** 2 / pivots
                pivots = self._diagonal[step] + shifts[:, None] - link
                residuals *= self._beside[step] / np.abs(pivots)
                worst = residuals.max(axis=1)
                step = step + 1
        return worst

    def solve(self, shifts: Array, power: int = 1) -> Array:
        """Multiply the right-hand sides by (A + shift · I)^−power, within the spaces so far."""
        count = self.n_steps
        size = self._basis[0].shape[1]
        diagonal = np.array(self._diagonal).T.copy()
        beside = np.array(self._beside).T.copy()
        solutions = np.empty((len(shifts), len(self._norms), size))
        for k, norm in enumerate(self._norms):
            in_basis = norm * np.eye(1, count)
            for _ in range(power):
                in_basis = _solve_tridiagonal(diagonal[k], beside[k, :-1], shifts, in_basis)
            solutions[:, k] = sum(
                in_basis[:, 0, part] @ np.array([step[k] for step in self._basis[part]], float)
                for part in gen_batches(count, _STACKED_STEPS)
            )
        return solutions

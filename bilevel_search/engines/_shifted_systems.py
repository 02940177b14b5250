"""Solving (A + shift · I) x = b for many shifts, where A is symmetric positive semidefinite.

A shift changes only the diagonal of A's tridiagonal form, so one reduction serves them all.
Right-hand sides are rows, and solutions have the shape shifts × right-hand sides × size.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ..utils._threads import stop_if_cancelled
from ..utils._typing import Array


def _solve_tridiagonal(diagonal: Array, beside: Array, shifts: Array, sides: Array) -> Array:
    """Solve the systems of all the shifts, laid end to end, in one call.

    `sides` is one set of right-hand sides, or one for each shift.
    """
    count = len(shifts)
    size = len(diagonal)
    stacked = np.empty((sides.shape[-2], count, size))
    stacked.transpose(1, 0, 2)[...] = sides
    middle = (diagonal + shifts[:, None]).ravel()
    links = np.tile(np.append(beside, 0.0), count)
    if len(middle) == 1:
        return (stacked / (middle if middle[0] else np.nan)).transpose(1, 0, 2)
    columns = stacked.reshape(len(stacked), -1).T
    *_, solution, failed = lapack.dptsv(middle, links[:-1], columns, overwrite_b=True)
    if not failed:
        return solution.T.reshape(stacked.shape).transpose(1, 0, 2)
    if count == 1:
        return np.full((1, len(stacked), size), np.nan)
    by_shift = np.broadcast_to(sides, (count, len(stacked), size))
    return np.concatenate(
        [_solve_tridiagonal(diagonal, beside, shifts[k : k + 1], by_shift[k]) for k in range(count)]
    )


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
        self._basis = np.empty((len(sides), 32, sides.shape[1]), sides.dtype)
        self._basis[:, 0] = sides / np.where(self._norms > 0, self._norms, 1.0)[:, None]
        self._diagonal: list[Array] = []
        self._beside: list[Array] = []

    @property
    def n_steps(self) -> int:
        return len(self._diagonal)

    def _step(self) -> None:
        stop_if_cancelled()
        count = self.n_steps + 1
        if count == self._basis.shape[1]:
            self._basis = np.pad(self._basis, [(0, 0), (0, count // 2), (0, 0)], "empty")
        latest = self._basis[:, count - 1]
        image = self._multiply(latest)
        if count > 1:
            image -= self._beside[-1][:, None] * self._basis[:, count - 2]
        self._diagonal.append(np.einsum("ij,ij->i", image, latest, dtype=np.float64))
        image -= self._diagonal[-1][:, None] * latest
        if self._reorthogonalise:
            known = self._basis[:, :count]
            overlaps = known @ image[:, :, None]
            image -= (overlaps.transpose(0, 2, 1) @ known)[:, 0]
        length = np.sqrt(np.einsum("ij,ij->i", image, image, dtype=np.float64))
        length *= length > 1e-14 * np.abs(self._diagonal[0])  # below it, the space is exhausted
        self._beside.append(length)
        np.divide(image, np.where(length > 0, length, np.inf)[:, None], out=self._basis[:, count])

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
        size = self._basis.shape[2]
        diagonal = np.array(self._diagonal).T
        beside = np.array(self._beside).T
        solutions = np.empty((len(shifts), len(self._norms), size))
        for k, norm in enumerate(self._norms):
            in_basis = norm * np.eye(1, count)
            for _ in range(power):
                in_basis = _solve_tridiagonal(diagonal[k], beside[k, :-1], shifts, in_basis)
            solutions[:, k] = in_basis[:, 0] @ self._basis[k, :count]
        return solutions

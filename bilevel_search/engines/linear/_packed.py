"""X row by row, as the batched solvers read it. It serves models with a plain ridge penalty."""

from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from ...utils._memory import require_memory
from ...utils._threads import stop_if_cancelled
from ...utils._typing import Array, Matrix
from ._problem import SparseLines

_COPIED_AT_ONCE = 2**18  # entries; more would only add to the peak of memory
_LARGEST_ROTATION = 1200  # columns; the cost is cubic in them
_SAMPLED_ROWS = 5000  # for a preconditioner
_ROWS_FOR_AXES = 20_000  # the axes only precondition, so a sample will do


def _blocks(n_rows: int, width: int) -> Iterator[slice]:
    step = max(_COPIED_AT_ONCE // width, 1)
    for start in range(0, n_rows, step):
        stop_if_cancelled()
        yield slice(start, start + step)


class PackedRows:
    """Some rows of X with a last column of `intercept`, in as few columns as a ridge allows.

    Empty columns go, and those that only one row has become one column for that row. This turns
    the space without stretching it, so a solver's steps stay the same. `gradient_scales` gives
    the largest of a packed column's shares, by which its gradient bounds theirs.
    """

    def __init__(self, X: Matrix, chosen: Array, intercept: float, dtype: type) -> None:
        self._intercept = intercept
        self._unpacking = None
        self.rows: Array | SparseLines
        if sparse.issparse(X):
            self.rows = self._pack_sparse(sparse.csr_array(X[chosen]), dtype)
            return
        shape = len(chosen), X.shape[1] + bool(intercept)
        require_memory(np.prod(shape) * np.dtype(dtype).itemsize, "A copy of X", "Use fewer rows.")
        self.rows = np.empty(shape, dtype)
        self.gradient_scales = np.ones(shape[1])
        self.rows[:, X.shape[1] :] = intercept
        for part in _blocks(*shape):
            self.rows[part, : X.shape[1]] = X[chosen[part]]

    def _pack_sparse(self, X: Matrix, dtype: type) -> SparseLines:
        """Pack sparse rows.

        A repeated entry counts as two, which keeps its column; the loops add them up.
        """
        if not X.data.all():
            X.eliminate_zeros()
        (n_rows, n_features) = X.shape
        counts = np.bincount(X.indices, minlength=X.shape[1])
        # The commonest columns come first, where they share the processor's cache.
        shared = np.flatnonzero(counts > 1)
        shared = shared[np.argsort(-counts[shared], kind="stable")]
        alone = np.flatnonzero(counts[X.indices] == 1)
        values = X.data[alone].astype(np.float64)
        owners, groups = np.unique(
            np.searchsorted(X.indptr, alone, "right") - 1, return_inverse=True
        )
        lengths = np.sqrt(np.bincount(groups, values**2, len(owners))) + 1e-300
        shares = values / lengths[groups]
        width = len(shared) + len(owners)
        packed = np.append(np.arange(len(shared)), len(shared) + groups)
        entries = (
            np.append(np.ones(len(shared)), shares),
            (np.append(shared, X.indices[alone]), packed),
        )
        self._unpacking = sparse.csr_array(entries, shape=(n_features, width))
        self.gradient_scales = np.ones(width + bool(self._intercept) or 1)
        self.gradient_scales[len(shared) : width] = 0.0
        np.maximum.at(self.gradient_scales, len(shared) + groups, np.abs(shares))
        numbers = np.full(n_features, -1, np.int32)
        numbers[shared] = np.arange(len(shared))
        places = numbers[X.indices]
        values = X.data.astype(dtype)
        firsts = alone[np.searchsorted(groups, np.arange(len(owners)))]
        places[firsts] = len(shared) + np.arange(len(owners))
        values[firsts] = lengths
        is_kept = places >= 0
        starts = np.append(0, np.cumsum(is_kept))[X.indptr].astype(np.int64)
        places = places[is_kept]
        values = values[is_kept]
        if self._intercept:
            places = np.insert(places, starts[1:], width)
            values = np.insert(values, starts[1:], self._intercept)
            starts += np.arange(n_rows + 1)
        return SparseLines((n_rows, len(self.gradient_scales)), values, places, starts)

    def packed(self, coefs: Array, intercepts: Array | float) -> Array:
        """Undo `unpacked`, for a row of coefficients for each class."""
        if self._unpacking is None:
            packed_coefs = coefs
        else:
            packed_coefs = (self._unpacking.T @ coefs.T).T
        solution = np.zeros((len(coefs), len(self.gradient_scales)))
        solution[:, : packed_coefs.shape[1]] = packed_coefs
        if self._intercept:
            solution[:, -1] = intercepts / self._intercept
        return solution

    def unpacked(self, solutions: Array) -> tuple[Array, Array]:
        """Return the coefficients of X's own columns along the last axis, and the intercepts."""
        intercepts = self._intercept * solutions[..., -1]
        if self._unpacking is None:
            return solutions[..., : solutions.shape[-1] - bool(self._intercept)], intercepts
        flat = solutions.reshape(intercepts.size, -1)[:, : self._unpacking.shape[1]]
        return (self._unpacking @ flat.T).T.reshape(*intercepts.shape, -1), intercepts


class PackedDesign:
    """What `Design` is, for large data: all the rows, in single precision.

    Dense rows are turned to their principal axes, where a diagonal preconditions well.
    """

    def __init__(self, X: Matrix, intercept: float, free: bool) -> None:
        self.intercept = intercept
        self.has_free = bool(intercept and free)
        n_rows = X.shape[0]
        self._means = np.zeros(X.shape[1])
        self._axes = None
        self.packed_rows = PackedRows(X, np.arange(n_rows), intercept, np.float32)
        self.rows = cast(Matrix, self.packed_rows.rows)
        self.width: int = self.rows.shape[1]
        self.n_penalised = self.width - self.has_free
        self._matrix: Matrix = self.rows
        if sparse.issparse(X):
            self._matrix = sparse.csr_array(self.rows[1:], shape=self.rows.shape)
            return
        if self.has_free:
            self._means = X.mean(axis=0, dtype=np.float64)

        def penalised(part: slice) -> Array:
            last = np.full((len(X[part]), self.n_penalised - X.shape[1]), intercept)
            return np.hstack([X[part] - self._means, last])

        if self.n_penalised <= min(_LARGEST_ROTATION, n_rows):
            sample = penalised(slice(0, None, n_rows // _ROWS_FOR_AXES + 1))
            self._axes = np.linalg.eigh(sample.T @ sample)[1]
        for part in _blocks(n_rows, self.width):
            block = penalised(part)
            self.rows[part, : self.n_penalised] = (
                block if self._axes is None else block @ self._axes
            )

    @cached_property
    def row_squares(self) -> Array:
        """Of sparse rows."""
        return self._matrix.multiply(self._matrix) @ np.ones(self.width)

    @cached_property
    def sample(self) -> tuple[Matrix, slice]:
        """Evenly spaced rows, and which they are. A rare sparse column needs many."""
        most = _SAMPLED_ROWS * (10 if isinstance(self.rows, SparseLines) else 1)
        chosen = slice(0, None, self.rows.shape[0] // most + 1)
        return self._matrix[chosen], chosen

    def column_squares(self, weights: Array) -> Array:
        sample = self.sample[0]
        return np.full(sample.shape[0], weights.sum() / sample.shape[0]) @ (sample * sample)

    def decisions(self, solutions: Array) -> Array:
        """Compute the decision values of all the rows, which take the place of the last axis."""
        flat = solutions.reshape(-1, self.width).astype(self._matrix.dtype)
        values = np.ascontiguousarray((self._matrix @ flat.T).T, np.float64)
        return values.reshape(*solutions.shape[:-1], -1)

    def _turned(self, solution: Array, back: bool) -> Array:
        solution = solution.copy()
        count = self.n_penalised
        if self._axes is not None:
            solution[:, :count] = solution[:, :count] @ (self._axes.T if back else self._axes)
        return solution

    def model(self, solution: Array) -> tuple[Array, Array]:
        """Return the coefficients and intercepts of a solution, which has a row for each class."""
        coefs, intercepts = self.packed_rows.unpacked(self._turned(solution, back=True))
        return coefs, intercepts - coefs @ self._means

    def solution(self, coefs: Array, intercepts: Array | float) -> Array:
        """Undo `model`."""
        return self._turned(self.packed_rows.packed(coefs, intercepts + coefs @ self._means), False)

"""X as the classifiers' engines read it, with the way back to coefficients and intercepts."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ...utils._memory import require_memory
from ...utils._typing import Array, Matrix
from ._problem import Penalty, SparseLines, as_lines

_MOST_FILL = 4  # times its stored entries, that a sparse X may take once it is dense
_LARGEST_ROTATION = 700
_LARGEST_SPAN = 3000
# The leading axis's sum of squares, for single precision. A larger one would swamp any usual ridge.
_LEAST_SPREAD = 1e-10
_MOST_SPREAD = 1e13


def dense_if_cheaper(X: Matrix) -> Matrix:
    """Make a tall sparse X dense, if few of its entries are zero."""
    is_tall = sparse.issparse(X) and X.shape[1] < X.shape[0]
    return X.toarray() if is_tall and np.prod(X.shape) <= _MOST_FILL * X.nnz else X


class Design:
    """The columns of X, then one of `intercept` unless that is 0.

    A `free` intercept has no penalty, so dense columns are centred. If the penalty is a plain
    ridge, X may be turned: to axes on which conjugate gradients are quick, and of which wide
    data has only as many as rows. Unless the penalty `names_columns`, empty ones go.
    """

    def __init__(
        self,
        X: Matrix,
        intercept: float,
        free: bool,
        turn: bool,
        names_columns: bool = True,
        is_softmax: bool = False,
    ) -> None:
        self.intercept = intercept
        self.has_free = bool(intercept and free)
        self.is_on_axes = False  # the principal ones, the largest last, and fit for float32
        self._means = np.zeros(X.shape[1])
        self._last_spread: tuple[Penalty, int, tuple[Penalty, Array]] | None = None
        self._axes: list[Array] = []  # their product maps coefficients back
        if sparse.issparse(X):
            if not names_columns:
                used = np.unique(X.tocsr().indices)
                if 0 < 2 * len(used) < X.shape[1]:
                    self._axes = [sparse.eye_array(X.shape[1], format="csr")[used]]
                    X = X[:, used]
            extra = []
            if intercept:
                extra.append(sparse.csr_array(np.full((1, X.shape[0]), intercept)))
            self._columns = sparse.vstack([sparse.csr_array(X.T), *extra], "csr", np.float64)
            self._columns.sum_duplicates()
        else:
            require_memory(16 * X.size, "A copy of X by columns", "Use fewer features.")
            if self.has_free:
                self._means = X.mean(axis=0, dtype=np.float64)
            columns = np.subtract(X.T, self._means[:, None], order="K" if turn else "C")
            if turn:
                columns = self._turned(columns, is_softmax)
            self._columns = np.full((len(columns) + bool(intercept), len(X)), intercept, float)
            self._columns[: len(columns)] = columns
        self.width: int = self._columns.shape[0]
        self.n_penalised = self.width - self.has_free
        self.columns = as_lines(self._columns)

    def _turned(self, columns: Array, is_softmax: bool) -> Array:
        """Turn to principal axes where that pays. A softmax's preconditioner rests on them."""
        n_features, n_rows = columns.shape
        if n_features > 1.2 * n_rows:
            columns = self._in_span(columns)
            if not is_softmax:
                return columns
        if len(columns) > min(1.2 * n_rows, _LARGEST_SPAN if is_softmax else _LARGEST_ROTATION):
            return columns
        spreads, axes = np.linalg.eigh(columns @ columns.T)
        self.is_on_axes = _LEAST_SPREAD < spreads[-1] < _MOST_SPREAD
        self._axes.insert(0, axes.T)
        return self._axes[0] @ columns

    def _in_span(self, columns: Array) -> Array:
        n_rows = columns.shape[1]
        if n_rows > _LARGEST_SPAN:
            return columns
        gram = columns.T @ columns
        # A Cholesky factor with pivoting has the same inner products, on axes that fall in size.
        upper, order, rank, _ = lapack.dpstrf(gram, 1e-13 * gram.diagonal().max())
        if rank <= n_rows // 2 or upper[n_rows // 2, n_rows // 2] < 3e-5 * upper[0, 0]:
            return columns  # in such units, the lesser axes are lost to rounding
        upper = np.triu(upper[:rank])
        mixtures = np.zeros((rank, n_rows))
        mixtures[:, order[:rank] - 1] = lapack.dtrtri(upper[:, :rank])[0].T
        self._axes = [mixtures, columns.T]
        return upper[:, np.argsort(order)]

    @cached_property
    def rows(self) -> tuple[Array | SparseLines, Array]:
        """The rows, and their squared norms."""
        columns = self._columns
        return as_lines(columns.T), np.asarray((columns * columns).sum(axis=0)).ravel()

    def decisions(self, solutions: Array) -> Array:
        """Compute the decision values of all the rows, which take the place of the last axis."""
        values = solutions.reshape(-1, self.width) @ self._columns
        return values.reshape(*solutions.shape[:-1], -1)

    def model(self, solution: Array) -> tuple[Array, Array]:
        """Return the coefficients and intercepts of a solution, which has a row for each class."""
        coefs = solution[:, : self.width - bool(self.intercept)].copy()
        for factor in self._axes:
            coefs = coefs @ factor
        return coefs, self.intercept * solution[:, -1] - coefs @ self._means

    def solution(self, coefs: Array, intercepts: Array | float) -> Array:
        """Undo `model`. Any part outside the span of the rows is dropped."""
        converted = np.array(coefs, np.float64)
        for factor in reversed(self._axes):
            converted = converted @ factor.T
        if not self.intercept:
            return converted
        return np.c_[converted, (intercepts + coefs @ self._means) / self.intercept]

    def spread(self, shape: Penalty, depth: int) -> tuple[Penalty, Array]:
        """Spread a penalty over `depth` rows of coefficients. Also return a ridge's shape.

        A group takes in its features' coefficients for every class.
        """
        last = self._last_spread
        if last is None or last[0] is not shape or last[1] != depth:
            last = self._last_spread = shape, depth, self._spread(shape, depth)
        return last[2]

    def _spread(self, shape: Penalty, depth: int) -> tuple[Penalty, Array]:
        free = np.zeros(int(self.has_free))
        tables = np.zeros((2, depth, len(shape.l1) + len(free)))
        tables[0, :, : len(shape.l1)] = shape.l1
        tables[1, :, : len(shape.l1)] = 1.0
        l1, ridge = tables.reshape(2, -1)
        if not shape.group.any():
            return Penalty.ungrouped(l1), ridge
        offsets = self.width * np.arange(depth)
        n_free = depth * len(free)
        members = np.append(shape.members, np.arange(self.n_penalised, self.width))
        starts = np.append(depth * shape.starts, depth * shape.starts[-1] + 1 + np.arange(n_free))
        group = np.append(shape.group, np.zeros(n_free))
        zeros = np.zeros(len(l1))
        members = (members[:, None] + offsets).ravel()
        return Penalty(l1, zeros, zeros, group, starts, members, False), ridge

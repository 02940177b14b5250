"""Rows of data, with what a kernel is a function of: their inner products or their distances."""

import threading
from typing import TypeAlias

import numpy as np
from scipy import sparse
from sklearn.metrics.pairwise import additive_chi2_kernel, manhattan_distances
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import row_norms, safe_sparse_dot

from ...utils._exceptions import NotModelled
from ...utils._threads import stop_if_cancelled
from ...utils._typing import Array, Matrix, Params
from .._compiled import kernel_loops
from ._formulas import CHI2, CITYBLOCK, COSINES, GIVEN, KERNELS, PRODUCTS

Selection: TypeAlias = slice | Array
ALL = slice(None)
_CHUNK_ENTRIES = 2**17
_STRIP_ROWS = 128
_FEWEST_FOR_LOOPS = 16  # rows, as `_products.h` has it
_FEWEST_LANES = 8  # of AVX2. Narrower builds also have no fused multiply-add.
_CHEAP_WIDTH = 48  # columns, up to which a product is computed as fast as it is read


def chunks(n_items: int, width: int) -> list[slice]:
    """Split rows into runs whose blocks stay in the processor's cache."""
    size = max(_CHUNK_ENTRIES // width, 32)
    return [slice(start, min(start + size, n_items)) for start in range(0, n_items, size)]


def chunks_of(part: slice) -> list[slice]:
    """Split some rows of a lower triangle in that way."""
    runs = chunks(part.stop - part.start, part.stop)
    return [slice(part.start + run.start, part.start + run.stop) for run in runs]


def strips(n_rows: int) -> list[slice]:
    """Split rows into runs that are long enough for their mirror to be written quickly."""
    return chunks(n_rows, _CHUNK_ENTRIES // _STRIP_ROWS)


def submatrix(matrix: Array, rows: Selection, columns: Selection) -> Array:
    """Return `matrix[rows][:, columns]`, by the quickest route."""
    if isinstance(columns, slice):
        return matrix[rows, columns]
    return matrix[rows].take(columns, 1)


def _dense(X: Matrix) -> Array:
    return np.ascontiguousarray(X.toarray() if sparse.issparse(X) else X)


def _with_short_indices(X: Matrix) -> Matrix:
    return sparse.csr_array(
        (X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape
    )


class Points:
    """Rows of float64 data, dense or CSR. With `keep_whole`, their products are computed once."""

    def __init__(self, X: Matrix, kind: str, keep_whole: bool = False) -> None:
        self.X = X
        self.kind = kind
        self.keep_whole = keep_whole
        self.formula = KERNELS[kind]
        self.n_rows: int = X.shape[0]
        is_given = self.formula.reads == GIVEN
        if is_given:
            self.norms = X.diagonal().copy()
        else:
            self.norms = row_norms(X, squared=True)
        self._transposed = None
        if sparse.issparse(X):
            self._transposed = X.T.tocsr()
        elif X.shape[1] <= _CHEAP_WIDTH:  # or numpy would take a symmetric product, and mirror it
            self._transposed = X.T.copy()
        self._whole: Array | None = X if is_given else None
        self._lock = threading.Lock()

    def __getstate__(self) -> Params:
        """Send the data alone to a worker: the rest is quicker to compute than to ship."""
        return {"X": self.X, "kind": self.kind, "keep_whole": self.keep_whole}

    def __setstate__(self, state: Params) -> None:
        Points.__init__(self, **state)

    @property
    def are_costly(self) -> bool:
        """Whether the products take longer to compute than to read."""
        is_long = sparse.issparse(self.X) or self.X.shape[1] > _CHEAP_WIDTH
        return self.formula.reads_distances or (is_long and "gamma" in self.formula.uses)

    @property
    def narrow_columns(self) -> Array | None:
        """X by column, if the compiled loops multiply it more quickly than BLAS does."""
        if kernel_loops.n_lanes < _FEWEST_LANES or self.n_rows < _FEWEST_FOR_LOOPS:
            return None
        is_plain = self.formula.reads in (PRODUCTS, COSINES) and not sparse.issparse(self.X)
        return self._transposed if is_plain else None

    def weighted(self, weights: Array | None) -> "Points":
        """Return the same rows, under a weight for each feature."""
        if weights is None or (weights == 1).all():
            return self
        return Points(scale_columns(self.X, weights**self.formula.weight_power), self.kind)

    def products(self, rows: Selection, columns: Selection = ALL) -> Array:
        """Return a C-ordered block of the inner products, or distances. Not to be written to."""
        if self.keep_whole:
            with self._lock:
                if self._whole is None:
                    whole = np.empty((self.n_rows, self.n_rows))
                    for part in strips(self.n_rows):
                        whole[part, : part.stop] = self._lower_part(part)[:, : part.stop]
                    kernel_loops.mirror(whole, 0, self.n_rows)
                    self._whole = whole
        if self._whole is None:
            return self._compute(rows, columns)
        return np.ascontiguousarray(submatrix(self._whole, rows, columns), np.float64)

    def lower_products(self, part: slice) -> Array:
        """Return the rows `part`, at least as far as the diagonal."""
        is_held = self.keep_whole or self._whole is not None
        if is_held:
            return self.products(part)
        return self._lower_part(part)

    def _lower_part(self, part: slice) -> Array:
        return self._compute(part, ALL if sparse.issparse(self.X) else slice(part.stop))

    def _compute(self, rows: Selection, columns: Selection) -> Array:
        stop_if_cancelled()
        X = self.X
        reads = self.formula.reads
        if reads == CHI2:
            return -additive_chi2_kernel(X[rows], X[columns])
        if sparse.issparse(X):
            if reads == CITYBLOCK:
                return manhattan_distances(
                    _with_short_indices(X[rows]), _with_short_indices(X[columns])
                )
            right = self._transposed if columns is ALL else X[columns].T
            return np.ascontiguousarray(safe_sparse_dot(X[rows], right, dense_output=True))
        if reads != CITYBLOCK:
            if self._transposed is not None and isinstance(columns, slice):
                return X[rows] @ self._transposed[:, columns]
            return X[rows] @ X[columns].T
        left = _dense(X[rows])
        right = _dense(X[columns].T)
        out = np.empty((len(left), right.shape[1]))
        kernel_loops.cityblock(left, right, out)
        return out

    def shares(self, rows: Selection, columns: Selection, mass: Array) -> Array:
        """Compute, for each feature, Σ mass ∘ its part of the inner product."""
        left = self.X[rows]
        mixed = mass @ self.X[columns]
        if sparse.issparse(left):
            products = left.multiply(mixed)
        else:
            products = left * mixed
        return np.asarray(products.sum(axis=0)).ravel()

    def gaps(self, rows: Selection, columns: Selection, mass: Array) -> Array:
        """Compute, for each feature, Σ mass ∘ its part of the cityblock or squared distance."""
        left = self.X[rows]
        right = self.X[columns]
        if self.formula.reads != CITYBLOCK:
            squares = mass.sum(axis=1) @ (left * left) + mass.sum(axis=0) @ (right * right)
            return squares - 2.0 * self.shares(rows, columns, mass)
        sums = np.empty(left.shape[1])
        for part in chunks(len(sums), max(mass.shape)):  # a sparse X is never dense as a whole
            blocks = _dense(left[:, part]), _dense(right[:, part].T)
            kernel_loops.cityblock_gaps(*blocks, mass, sums[part])
        return sums


def scale_columns(X: Matrix, factors: Array) -> Matrix:
    """Return a copy of a dense or CSR matrix with column j multiplied by factors[j]."""
    if not sparse.issparse(X):
        return X * factors
    scaled = X.copy()
    scaled.data *= factors[scaled.indices]
    return scaled


def points_of(X: Matrix, kind: str) -> Points:
    """Prepare `X` for a kernel. A kernel of distances loses less of centred rows."""
    formula = KERNELS[kind]
    if formula.reads == CHI2 and (sparse.issparse(X) or X.min() < 0):
        raise NotModelled("the chi2 kernel needs a dense X with no negative entry")
    if sparse.issparse(X):
        X = sparse.csr_array(X, dtype=np.float64, copy=True)
        X.sum_duplicates()
    elif formula.is_radial:
        X = np.subtract(X, X.mean(axis=0, dtype=np.float64), order="C")
    else:
        X = np.ascontiguousarray(X, np.float64)
    return Points(normalize(X) if formula.reads == COSINES else X, kind)

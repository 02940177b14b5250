"""Building `Quadratic` losses from rows of X."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ...utils._memory import require_memory
from ...utils._threads import stop_if_cancelled
from ...utils._typing import Array, Matrix
from .._compiled import linear_loops
from ._problem import DENSE, GRAM, SPARSE, Quadratic, Sketch, as_lines

_CHUNK_ENTRIES = 2**18


class Moments(NamedTuple):
    """The weighted mean and scatter of some rows of [X y]."""

    n_rows: int
    weight: float
    mean: Array
    scatter: Array


def pool(parts: Sequence[Moments]) -> Moments:
    """Return the moments of a union of rows. Nothing is subtracted, so nothing cancels."""
    parts = [part for part in parts if part.weight > 0] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    weights = np.array([p.weight for p in parts])
    means = np.array([p.mean for p in parts])
    mean = weighted_mean(means, weights)
    spread = (means - mean) * np.sqrt(weights)[:, None]
    scatter = spread.T @ spread
    for part in parts:
        scatter += part.scatter
    return Moments(sum(part.n_rows for part in parts), weights.sum(), mean, scatter)


def weighted_mean(values: Array, weights: Array) -> Array:
    """Return the mean over axis 0, exact where a column is constant."""
    anchor = values[np.argmax(weights)]
    return anchor + weights @ (values - anchor) / weights.sum()


def moments(X: Matrix, y: Array, rows: Array, weights: Array) -> Moments:
    """Accumulate in float64, a chunk at a time, so that X is never copied whole."""
    rows = rows[weights > 0]
    weights = weights[weights > 0]
    y = y.reshape(len(y), -1)
    width = X.shape[1] + y.shape[1]
    total = Moments(0, 0.0, np.zeros(width), np.zeros((width, width)))
    if sparse.issparse(X) and len(rows):
        return _sparse_moments(X[rows], y[rows], weights)
    chunk = max(_CHUNK_ENTRIES // width, 4 * width)
    for start in range(0, len(rows), chunk):
        stop_if_cancelled()
        chosen = rows[start : start + chunk]
        shares = weights[start : start + chunk]
        block = np.empty((len(chosen), width))
        block[:, : X.shape[1]] = X[chosen]
        block[:, X.shape[1] :] = y[chosen]
        anchor = block[0].copy()
        block -= anchor
        offset = shares @ block / shares.sum()
        block -= offset
        if (shares != 1.0).any():
            block *= np.sqrt(shares)[:, None]
        total = pool([total, Moments(len(chosen), shares.sum(), anchor + offset, block.T @ block)])
    return total


def _sparse_moments(X: Matrix, y: Array, weights: Array) -> Moments:
    table = sparse.hstack([X, sparse.csr_array(y)], format="csc", dtype=np.float64)
    # A full column may lie far from zero, and can be shifted without filling anything in.
    counts = np.diff(table.indptr)
    anchor = np.zeros(table.shape[1])
    full = counts == len(y)
    anchor[full] = table.data[table.indptr[:-1][full]]
    table.data -= np.repeat(anchor, counts)
    offset = table.T @ weights / weights.sum()
    table.data *= np.sqrt(weights)[table.indices]
    scatter = (table.T @ table).toarray(order="C") - weights.sum() * np.outer(offset, offset)
    return Moments(len(y), weights.sum(), anchor + offset, scatter)


def gram_loss(rows: Moments, centre: Array) -> Quadratic:
    """Make half the weighted mean squared residual of rows that are centred on `centre`."""
    shift = rows.mean - centre
    weight = rows.weight or 1.0
    gram = np.divide(rows.scatter[:-1, :-1], weight, order="C")
    if shift.any():
        blas.dger(1.0, shift[:-1], shift[:-1], a=gram.T, overwrite_a=True)
    last = rows.scatter[-1] / weight + shift[-1] * shift
    return _from_gram(gram, last[:-1], last[-1], rows.n_rows)


def _from_gram(gram: Array, linear: Array, energy: float, n_rows: int) -> Quadratic:
    diagonal = np.maximum(gram.diagonal(), 0.0)
    return Quadratic(GRAM, n_rows, float(energy), linear, diagonal, linear, gram)


def add_gram_losses(first: Quadratic, second: Quadratic, weight: float) -> Quadratic:
    """Return first + weight * second."""
    return _from_gram(
        first.matrix + weight * second.matrix,
        first.linear + weight * second.linear,
        first.energy + weight * second.energy,
        first.n_rows + second.n_rows,
    )


def by_feature(X: Matrix) -> Matrix:
    """Lay out X as residual updates read it: the transpose if dense, else CSC. Not for writing."""
    if sparse.issparse(X):
        columns = sparse.csc_array(X, dtype=np.float64, copy=True)
        columns.sum_duplicates()
        return columns
    if X.dtype == np.float64 and X.flags.f_contiguous and X.flags.aligned:
        return X.T
    require_memory(8 * X.size, "A copy of X by columns", "Use fewer features, or a sparse X.")
    return np.array(X.T, dtype=np.float64, order="C")


def sketch_of(columns: Matrix) -> Sketch | None:
    """Make the 16-bit copy of a dense `by_feature(X)`, unless its values are too large."""
    (size, length) = columns.shape
    sketch = Sketch(np.empty((size, -(-length // 16) * 16), np.int16), *np.empty((2, size)))
    return sketch if linear_loops.sketch_columns(columns, *sketch) else None


def column_means(columns: Matrix, weights: Array) -> Array:
    """Compute the weighted means of `by_feature(X)`, exact where a column is constant."""
    anchor_row = int(np.argmax(weights))
    if sparse.issparse(columns):
        means = columns.T @ weights / weights.sum()
        anchor = columns[[anchor_row]].toarray()[0]
    else:
        means = columns @ weights / weights.sum()
        anchor = columns[:, anchor_row]
    return np.where(np.abs(means - anchor) <= 1e-14 * np.abs(anchor), anchor, means)


def residual_loss(columns: Matrix, means: Array, target: Array, weights: Array) -> Quadratic:
    """Make ½ Σ weightsᵢ (targetᵢ − (xᵢ − means)ᵀw)², from `by_feature(X)`."""
    n_rows = int(np.count_nonzero(weights))
    energy = float(weights @ target**2)
    if sparse.issparse(columns):
        return _sparse_loss(columns, means, target, weights, n_rows, energy)
    origin = weights * target
    linear = np.empty(len(means))
    diagonal = np.empty(len(means))
    linear_loops.column_terms(columns, means, weights, origin, linear, diagonal)
    return Quadratic(DENSE, n_rows, energy, linear, diagonal, origin, columns, means, weights)


def _sparse_loss(
    columns: Matrix, means: Array, target: Array, weights: Array, n_rows: int, energy: float
) -> Quadratic:
    kept = np.flatnonzero(weights)
    columns = columns[kept]
    target = target[kept]
    weights = weights[kept]
    feature = np.repeat(np.arange(len(means)), np.diff(columns.indptr))
    entry_weights = weights[columns.indices]
    total = float(weights.sum())

    def per_feature(values: Array) -> Array:
        return np.bincount(feature, values, len(means)).astype(np.float64)

    # Stored entries and implicit zeros are summed apart, so a full column loses no precision.
    zeros = np.where(np.diff(columns.indptr) == n_rows, 0.0, total - per_feature(entry_weights))
    diagonal = per_feature(entry_weights * (columns.data - means[feature]) ** 2)
    diagonal += np.maximum(zeros, 0.0) * means**2
    entries = columns.data * np.sqrt(entry_weights), columns.indices, columns.indptr
    scaled = sparse.csc_array(entries, columns.shape)
    return Quadratic(
        SPARSE,
        n_rows,
        energy,
        linear=columns.T @ (weights * target) - means * (weights @ target),
        diagonal=diagonal,
        origin=np.append(np.sqrt(weights) * target, [0.0, weights @ target]),
        matrix=as_lines(scaled.T),
        means=means,
        column_sums=per_feature(entry_weights * columns.data),
        total_weight=total,
    )

"""Kernel matrices: their rows, their derivatives, and a cache for when they do not fit."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import row_norms, safe_sparse_dot

from ..._memory import MIB, require_memory
from ..._threads import checkpoint, thread_map
from ..._typing import Array, Matrix

_CHUNK_ENTRIES = 2**17
_FEWEST_CACHED_ROWS = 32
_NEGLIGIBLE_EXPONENT = -60.0  # far below it, float32 products turn denormal and slow


def chunks(n_items: int, width: int) -> list[slice]:
    """Runs of rows whose blocks stay in the processor's cache."""
    size = max(_CHUNK_ENTRIES // width, 32)
    return [slice(start, min(start + size, n_items)) for start in range(0, n_items, size)]


class Points:
    """Rows of data, with what a kernel is a function of: squared distances or inner products."""

    def __init__(self, X: Matrix, kind: str, keep_whole: bool) -> None:
        self.X, self.kind, self.keep_whole = X, kind, keep_whole
        self.n_rows: int = X.shape[0]
        self.norms = X.diagonal() if kind == "precomputed" else row_norms(X, squared=True)
        self._transposed = X.T.tocsr() if sparse.issparse(X) else X.T
        self._whole: Array | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        """Send the data alone to a worker: the rest is quicker to compute than to ship."""
        return {"X": self.X, "kind": self.kind, "keep_whole": self.keep_whole}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Points.__init__(self, **state)

    def weighted(self, weights: Array) -> "Points":
        """The same rows, with each feature scaled by the root of its weight."""
        return Points(scale_columns(self.X, np.sqrt(weights)), self.kind, keep_whole=False)

    def block(self, rows: slice | Array) -> Array:
        """Float32 values between `rows` and all the rows. Not to be written to."""
        if not self.keep_whole:
            return self._compute(rows)
        with self._lock:
            if self._whole is None:
                whole = np.empty((self.n_rows, self.n_rows), np.float32)
                for part in chunks(self.n_rows, self.n_rows):
                    whole[part] = self._compute(part)
                self._whole = whole
        return self._whole[rows]

    def _compute(self, rows: slice | Array) -> Array:
        checkpoint()
        if self.kind == "precomputed":
            return self.X[rows].astype(np.float32)
        if self.kind != "rbf":
            return safe_sparse_dot(self.X[rows], self._transposed, dense_output=True).astype("f4")
        values = safe_sparse_dot(self.X[rows] * -2.0, self._transposed, dense_output=True)
        values += self.norms[rows, None]
        values += self.norms
        distances = values.astype(np.float32)
        distances[np.arange(len(distances)), np.arange(self.n_rows)[rows]] = 0.0
        return np.maximum(distances, 0.0, out=distances)


def scale_columns(X: Matrix, factors: Array) -> Matrix:
    """A copy of a dense or CSR matrix with column j multiplied by factors[j]."""
    if not sparse.issparse(X):
        return X * factors
    scaled = X.copy()
    scaled.data *= factors[scaled.indices]
    return scaled


@dataclass(frozen=True)
class Kernel:
    """A kernel on some points. Its values are float32, as in libsvm."""

    points: Points
    gamma: float = 1.0
    degree: int = 3
    coef0: float = 0.0

    def _of(self, values: Array, out: Array | None = None) -> Array:
        if self.points.kind == "rbf":
            with np.errstate(over="ignore"):
                exponent = np.multiply(values, np.float32(-min(self.gamma, 1e30)), out=out)
            np.maximum(exponent, _NEGLIGIBLE_EXPONENT, out=exponent)
            return np.exp(exponent, out=exponent)
        result = np.empty_like(values) if out is None else out
        if self.points.kind == "poly":
            with np.errstate(over="ignore", invalid="ignore"):
                result[...] = _power(self.gamma * values.astype(float) + self.coef0, self.degree)
        else:
            result[...] = values
        return result

    def rows(self, rows: slice | Array, out: Array | None = None) -> Array:
        return self._of(self.points.block(rows), out)

    def diagonal(self) -> Array:
        norms = self.points.norms.astype(np.float32)
        return self._of(np.zeros_like(norms) if self.points.kind == "rbf" else norms)

    def contract(self, rows: Array, weights: Array, values: Array, per_feature: bool) -> Array:
        """Σ weights ∘ ∂K/∂log θ over K[rows] = `values`, for θ = gamma or each feature's weight."""
        if self.points.kind == "poly":
            inner = self.gamma * self.points.block(rows).astype(float)
            slopes = self.degree * inner * _power(inner + self.coef0, max(self.degree - 1, 0))
            return np.array([np.vdot(weights, slopes)])
        mass = weights * values
        if not per_feature:
            return np.array([-self.gamma * float(np.vdot(mass, self.points.block(rows)))])
        X, mass = self.points.X, mass.astype(float)
        squares = X.multiply(X) if sparse.issparse(X) else X * X
        margins = mass.sum(axis=0)
        margins[rows] += mass.sum(axis=1)
        mixed = mass @ X
        crossed = X[rows].multiply(mixed) if sparse.issparse(X) else X[rows] * mixed
        return -self.gamma * (squares.T @ margins - 2.0 * np.asarray(crossed.sum(axis=0)).ravel())


def _power(base: Array, degree: int) -> Array:
    result = np.ones_like(base)
    for bit in f"{degree:b}":  # far quicker than pow
        result *= result
        if bit == "1":
            result *= base
    return result


def fits_whole(n_rows: int, budget: float) -> bool:
    return 4 * n_rows**2 <= budget


class KernelRows:
    """The whole kernel matrix if it fits the budget, else the rows that were used last.

    Row i is store[slots[i]]. A whole matrix may be shared between threads; a cache may not.
    """

    def __init__(self, kernel: Kernel, budget: float, n_threads: int = 1) -> None:
        n_rows = kernel.points.n_rows
        self.kernel, self.diagonal = kernel, kernel.diagonal()
        self.is_whole = fits_whole(n_rows, budget)
        self.capacity = n_rows if self.is_whole else int(budget // (4 * n_rows))
        if self.capacity < min(_FEWEST_CACHED_ROWS, n_rows):
            raise MemoryError(
                f"The kernel cache for {n_rows:,} rows holds too few of them in {budget / MIB:.3g} "
                f"MiB. Raise IPDwCA(memory_budget=...) by a factor of "
                f"{_FEWEST_CACHED_ROWS * 4 * n_rows / budget:.1f} or more, or use fewer rows."
            )
        require_memory(
            4 * n_rows * self.capacity, "The kernel matrix", "Lower IPDwCA(memory_budget=...)."
        )
        self.store = np.empty((self.capacity, n_rows), np.float32)
        self.slots = np.arange(n_rows) if self.is_whole else np.full(n_rows, -1)
        self._owners, self._last_used = np.full(self.capacity, -1), np.zeros(self.capacity)
        self._clock = 0
        if self.is_whole:
            parts = chunks(n_rows, n_rows)
            for _ in thread_map(lambda part: kernel.rows(part, self.store[part]), parts, n_threads):
                checkpoint()

    def fetch(self, rows: Array) -> None:
        """Make `rows` present, in place of those unused for longest."""
        if self.is_whole:
            return
        self._clock += 1
        slots = self.slots[rows]
        self._last_used[slots[slots >= 0]] = self._clock
        missing = rows[slots < 0]
        taken = np.argsort(self._last_used, kind="stable")[: len(missing)]
        evicted = self._owners[taken]
        self.slots[evicted[evicted >= 0]] = -1
        self.slots[missing], self._owners[taken], self._last_used[taken] = (
            taken,
            missing,
            self._clock,
        )
        for part in chunks(len(missing), len(self.slots)):
            self.store[taken[part]] = self.kernel.rows(missing[part])

    def batches(self, rows: Array) -> Iterator[Array]:
        """Yield ascending `rows` in ascending batches, each present when it is yielded."""
        if self.is_whole:
            yield rows
            return
        present = self.slots[rows] >= 0
        yield rows[present]
        missing = rows[~present]
        for start in range(0, len(missing), self.capacity):
            self.fetch(missing[start : start + self.capacity])
            yield missing[start : start + self.capacity]


def gamma_for(gamma: float | str, X: Matrix) -> float:
    """The number that SVC's `gamma` stands for on the training rows X."""
    if not isinstance(gamma, str):
        return float(gamma)
    if gamma == "auto":
        return 1.0 / X.shape[1]
    variance = X.multiply(X).mean() - X.mean() ** 2 if sparse.issparse(X) else X.var()
    return float(1.0 / (X.shape[1] * variance)) if variance else 1.0

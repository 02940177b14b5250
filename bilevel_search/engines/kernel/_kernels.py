"""Kernels on some points: their values and their derivatives."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from ...utils._threads import thread_map
from ...utils._typing import Array, Matrix, Params
from .._compiled import kernel_loops
from ._formulas import LINEAR, POLY, RBF
from ._points import ALL, Points, Selection, chunks_of, strips

# Products of still smaller values would turn denormal, and slow.
_LEAST_EXPONENTS = {4: -60.0, 8: -150.0}
LARGE_ROWS = 2500  # from here on, a score rests on too many rows to show the last digits
_QUICK_SIZE = 100.0  # of gamma times a squared norm, with which single precision's error grows


_PANEL_ROWS = 32  # as `_quick_rbf.h` has it
_LINE_BYTES = 64  # of the processor's cache. A load across two lines takes twice as long.


def aligned_floats(shape: tuple[int, ...]) -> Array:
    """Make an empty float32 array that begins where a line of the cache does."""
    size = math.prod(shape)
    room = np.empty(size + _LINE_BYTES, np.float32)
    start = -room.ctypes.data % _LINE_BYTES // room.itemsize
    return room[start : start + size].reshape(shape)


def in_panels(X: Array) -> Array:
    """Lay out X in single precision, in the shape panels × columns × rows.

    It is scaled so that 2 to the minus a squared distance is e to the minus that of X.
    """
    padded = np.pad(X * math.sqrt(math.log2(math.e)), [(0, -len(X) % _PANEL_ROWS), (0, 0)])
    by_panel = padded.reshape(-1, _PANEL_ROWS, X.shape[1]).transpose(0, 2, 1)
    panels = aligned_floats(by_panel.shape)
    panels[:] = by_panel
    return panels


@dataclass(frozen=True)
class Kernel:
    """A kernel on some points."""

    points: Points
    gamma: float = 1.0
    degree: int = 3
    coef0: float = 0.0

    def _evaluate(
        self,
        products: Array,
        row_norms: Array,
        column_norms: Array,
        out: Array,
        places: Array,
        lower: bool,
        number: int | None = None,
    ) -> None:
        formula = number or self.points.formula.value, self.gamma, self.coef0, self.degree
        least = _LEAST_EXPONENTS[out.itemsize]
        kernel_loops.kernel_values(
            formula, products, row_norms, column_norms, out, places, lower, least
        )

    def _block(self, rows: Selection, columns: Selection, number: int | None = None) -> Array:
        row_norms = self.points.norms[rows]
        column_norms = self.points.norms[columns]
        products = self.points.products(rows, columns)
        out = np.empty(products.shape)
        if out.size:
            self._evaluate(
                products, row_norms, column_norms, out, np.arange(len(out)), False, number
            )
        return out

    @cached_property
    def is_quick(self) -> bool:
        """Whether it is an rbf kernel on many narrow rows, which single precision can compute.

        The values then have a few times the error of libsvm's own rounding.
        """
        points = self.points
        if points.formula.value != RBF or points.are_costly or points.n_rows < LARGE_ROWS:
            return False
        sizes = self.gamma * points.norms
        return bool(sizes.mean() < _QUICK_SIZE and sizes.max() < 1e30)

    @cached_property
    def quick_panels(self) -> Array | None:
        """X in the panels from which the compiled loops compute a kernel that `is_quick`."""
        return in_panels(np.sqrt(self.gamma) * self.points.X) if self.is_quick else None

    def put_rows(self, rows: Array, out: Array, places: Array) -> None:
        """Set out[places] = K[rows], in single precision."""
        if self.quick_panels is not None:
            kernel_loops.quick_rbf(self.quick_panels, rows, out, places)
            return
        norms = self.points.norms
        self._evaluate(self.points.products(rows), norms[rows], norms, out, places, False)
        if self.points.formula.is_radial:
            out[places, rows] = 1.0

    def block(self, rows: Selection, columns: Selection = ALL) -> Array:
        """Compute a block of the kernel in float64."""
        return self._block(rows, columns)

    def decline(self, rows: Selection, columns: Selection, values: Array) -> Array:
        """Compute how fast a block of `values` falls in gamma times its (squared) distances."""
        number = self.points.formula.decline
        if number is None:
            return values
        return self._block(rows, columns, number)

    def _fill_lower(self, out: Array, part: slice) -> None:
        points = self.points
        columns = points.narrow_columns
        if columns is None:
            for rows in chunks_of(part):
                products = points.lower_products(rows)
                places = np.arange(rows.start, rows.stop)
                others = points.norms[: products.shape[1]]
                self._evaluate(products, points.norms[rows], others, out, places, True)
        else:
            formula = points.formula.value, self.gamma, self.coef0, self.degree
            least = _LEAST_EXPONENTS[out.itemsize]
            kernel_loops.lower_kernel_values(
                formula, columns, points.norms, out, part.start, part.stop, least
            )
        if points.formula.is_radial:  # np.fill_diagonal's checks would show on a small kernel
            out.flat[part.start * (len(out) + 1) : part.stop * len(out) : len(out) + 1] = 1.0

    def fill(self, out: Array, part: slice) -> None:
        """Write the rows `part` of the whole matrix as far as its diagonal, and their mirror."""
        if out.dtype == np.float32 and self.quick_panels is not None:  # whole rows are quicker
            rows = np.arange(part.start, part.stop)
            self.put_rows(rows, out, rows)
            return
        self._fill_lower(out, part)
        kernel_loops.mirror(out, part.start, part.stop)

    def matrix(self, dtype: type, n_threads: int = 1) -> Array:
        """Compute all the values."""
        n_rows = self.points.n_rows
        out: Array = np.empty((n_rows, n_rows), dtype)
        thread_map(lambda part: self.fill(out, part), strips(n_rows), n_threads)
        return out

    def diagonal(self) -> Array:
        norms = self.points.norms
        if self.points.formula.has_unit_diagonal:
            return np.ones_like(norms)
        out = np.empty((1, len(norms)))
        self._evaluate(norms[None], norms[:1], norms, out, np.zeros(1, np.int64), False)
        return out[0]

    def sensitivity(
        self, rows: Selection, columns: Selection, weights: Array, values: Array, per_feature: bool
    ) -> Array:
        """Compute Σ weights ∘ ∂K/∂log θ over a block of `values`. `weights` is overwritten.

        θ is gamma, or each feature's weight. `gradient` reads a sum of these.
        """
        points = self.points
        formula = self.points.formula
        if formula.value == POLY:
            lower = Kernel(points, self.gamma, max(self.degree - 1, 0), self.coef0)
            weights *= lower.block(rows, columns)
            if per_feature:
                return self.degree * self.gamma * points.shares(rows, columns, weights)
            total = np.vdot(weights, points.products(rows, columns))
            return np.array([self.degree * self.gamma * total])
        if formula.value == LINEAR:
            shares = points.shares(rows, columns, weights)
            return shares if per_feature else shares.sum()[None]
        mass = np.multiply(weights, self.decline(rows, columns, values), out=weights)
        if not per_feature and (points.keep_whole or formula.reads_distances):
            total = np.vdot(mass, points.products(rows, columns))
            if formula.is_radial:
                total = mass.sum(axis=1) @ points.norms[rows] - 2 * total
                total += mass.sum(axis=0) @ points.norms[columns]
            return np.array([-self.gamma * total])
        slopes = -self.gamma * points.gaps(rows, columns, mass)
        return slopes if per_feature else slopes.sum()[None]

    def gradient(self, slopes: Array) -> Params:
        """Name the slopes: in the value of each number, and in the log of each feature's weight."""
        return {"gamma": slopes.sum() / self.gamma, "feature_weights": slopes}


@dataclass(frozen=True)
class Mixture(Kernel):
    """A kernel plus `mixture` times a `rough` one, on the same scaled columns."""

    rough: Kernel = field(kw_only=True)
    mixture: float = 1.0

    def block(self, rows: Selection, columns: Selection = ALL) -> Array:
        return self._block(rows, columns) + self.mixture * self.rough.block(rows, columns)

    def _fill_lower(self, out: Array, part: slice) -> None:
        for rows in chunks_of(part):
            out[rows, : rows.stop] = self.block(rows, slice(rows.stop))
        np.fill_diagonal(out[part, part], 1.0 + self.mixture)

    def diagonal(self) -> Array:
        return super().diagonal() + self.mixture

    def sensitivity(
        self, rows: Selection, columns: Selection, weights: Array, values: Array, per_feature: bool
    ) -> Array:
        """Join the slopes of the smooth part, the rough part, and the mixture's value."""
        rough = self.rough.block(rows, columns)
        total = np.vdot(weights, rough)
        second = self.rough.sensitivity(rows, columns, self.mixture * weights, rough, per_feature)
        first = super().sensitivity(rows, columns, weights, values, per_feature)
        return np.concatenate([first, second, [total]])

    def gradient(self, slopes: Array) -> Params:
        smooth, rough = np.split(slopes[:-1], 2)
        return {
            "gamma": smooth.sum() / self.gamma,
            "laplacian_gamma": rough.sum() / self.rough.gamma,
            "mixture": slopes[-1],
            "feature_weights": smooth + 0.5 * rough,
        }


def kernel_on(points: Points, weights: Array | None, numbers: Params) -> Kernel:
    """Make a kernel with a weight for each feature, and the `numbers` that its formula uses."""
    gamma = float(numbers.get("gamma", 1.0))
    weighted = points.weighted(weights)
    if "mixture" not in points.formula.uses:
        return Kernel(
            weighted, gamma, int(numbers.get("degree", 3)), float(numbers.get("coef0", 0))
        )
    rough = Kernel(Points(weighted.X, "laplacian"), float(numbers["laplacian_gamma"]))
    return Mixture(weighted, gamma, rough=rough, mixture=float(numbers["mixture"]))


def gamma_for(gamma: float | str | None, X: Matrix) -> float:
    """Return the number that `gamma` stands for on the float64 training rows X."""
    if gamma is None or gamma == "auto":
        return 1.0 / X.shape[1]
    if not isinstance(gamma, str):
        return float(gamma)
    if sparse.issparse(X):
        variance = X.multiply(X).mean() - X.mean() ** 2
    else:
        variance = X.var()
    if variance:
        return float(1.0 / (X.shape[1] * variance))
    return 1.0

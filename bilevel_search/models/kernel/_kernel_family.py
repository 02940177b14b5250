"""What kernel models share: their points, their kernel at some parameters, and its bandwidths."""

from collections.abc import Collection, Container, Hashable, Iterator, Sequence
from typing import ClassVar, Self

import numpy as np

from ...engines._columns import column_moments
from ...engines.kernel._formulas import CHI2, CITYBLOCK, GIVEN, KERNELS, PARAMETERS, PRODUCTS
from ...engines.kernel._kernels import LARGE_ROWS, Kernel, gamma_for, kernel_on
from ...engines.kernel._points import Points
from ...estimators._weights import checked_weights
from ...solver._settings import IPDwCA
from ...utils._exceptions import NotModelled
from ...utils._typing import Array, Estimator, Matrix, Params, UserData
from .._coordinates import Domain
from .._family import COLUMN_SCALES, Family, Options
from .._folds import Fold, sharing
from .._vectors import LearnsBandwidths
from ._kernel_layout import KernelLayout

_SAMPLED_ROWS = 50  # from which typical distances are taken
_NEIGHBOURS = 10  # the fewest rows that the narrowest usual kernel reaches
_STEERING_ROWS = 1500  # that validate. More folds would cost iP-DwCA more than they tell it.


def kernel_name(estimator: Estimator) -> UserData:
    """Return the estimator's `kernel`, which is rbf if it has no such parameter."""
    return getattr(estimator, "kernel", "rbf")


def is_by_feature(moving: Collection[str]) -> bool:
    """Tell whether a gradient needs the kernel's slope in each feature."""
    return "feature_weights" in moving or COLUMN_SCALES in moving


def _unused(estimator: Estimator) -> list[str]:
    formula = KERNELS.get(kernel_name(estimator))
    return [name for name in PARAMETERS if formula is None or name not in formula.uses]


class KernelFamily(Family):
    """A subclass fills `layouts`, with one for each fold. Folds may share theirs."""

    layouts: list[KernelLayout]
    turns_like_its_estimator = True

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        self.kernel_name = kernel_name(estimator)
        self.formula = KERNELS[self.kernel_name]
        self._gammas: dict[Hashable, float] = {}

    def _lay_out(self, keys: Sequence[Hashable], codes: Sequence[Array | None]) -> None:
        """Give folds with equal keys one layout, whose products are kept if that pays."""
        by_fold: dict[int, KernelLayout] = {}
        refitted = self.options.fold_solutions and self.options.fold_solutions.family
        earlier = refitted.layouts[0] if isinstance(refitted, KernelFamily) else None
        for group in self._worth_sharing(sharing(keys)):
            folds = [self.folds[k] for k in group]
            layout = KernelLayout(folds, self.kernel_name, codes[group[0]], earlier)
            by_fold |= dict.fromkeys(group, layout)
        self.layouts = [by_fold[k] for k in range(len(keys))]
        distinct = [layout.points for layout in set(self.layouts)]
        held = sum(8 * points.n_rows**2 for points in distinct)
        self.is_large = distinct[0].n_rows >= LARGE_ROWS
        self._held = 0
        # A gamma of "scale" differs from fold to fold.
        has_own_gammas = getattr(self.estimator, "gamma", None) == "scale"
        is_reused = "gamma" in self.options.moving or (has_own_gammas and len(distinct) < len(keys))
        is_reused &= distinct[0].are_costly
        if is_reused and held <= 0.6 * self.options.room_for(2 * held, n_copies=1):
            self._held = held
            for points in distinct:
                points.keep_whole = True
        is_bent = getattr(self.estimator, "coef0", 0.0) < self.formula.least_coef0
        self.is_convex = not is_bent and all(layout.is_semidefinite for layout in self.layouts)
        if not self.is_convex:
            self.strategy = None
        elif self.strategy and self.is_large and not self.options.settings.keep_relaxed:
            self.strategy = self.strategy._replace(steering_rows=_STEERING_ROWS)

    def _worth_sharing(self, groups: list[list[int]]) -> Iterator[list[int]]:
        """Split any group whose folds have so few rows in common that apart they need less."""
        for group in groups:
            folds = [self.folds[k] for k in group]
            sizes = [len(fold.train.ids) + len(fold.test.ids) for fold in folds]
            n_rows = len(folds[0].y)
            if self.formula.reads == GIVEN or sum(size**2 for size in sizes) >= n_rows**2:
                yield group
            else:
                yield from ([k] for k in group)

    @classmethod
    def tunable(cls, estimator: Estimator) -> dict[str, Domain]:
        unused = _unused(estimator)
        return {name: domain for name, domain in cls.scalars.items() if name not in unused}

    @classmethod
    def reads_only_products(cls, estimator: Estimator, values: Params) -> bool:
        """Tell whether the kernel reads only inner products.

        A gamma of "scale" is then the same, but not one that only counts the columns.
        """
        if hasattr(estimator, "feature_weights") or values.get("gamma", 1.0) in (None, "auto"):
            return False
        return kernel_name(estimator) in ("linear", "rbf", "poly")

    @classmethod
    def equivalence(cls, estimator: Estimator) -> tuple[list[str], Hashable]:
        return super().equivalence(estimator)[0] + _unused(estimator), None

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        super().check_estimator(estimator, settings)
        name = kernel_name(estimator)
        if name not in KERNELS:
            raise NotModelled(f"the kernel is {'a callable' if callable(name) else name}")
        if "degree" in KERNELS[name].uses and not float(estimator.degree).is_integer():
            raise NotModelled("the kernel's degree is not a whole number")
        if KERNELS[name].reads == CHI2 and estimator.gamma is None:
            raise NotModelled("the chi2 kernel is given no gamma")

    def gamma(self, fold: int, values: Params, name: str = "gamma") -> float:
        """Return the number that this parameter stands for on the fold."""
        gamma = values.get(name, 1.0)
        if gamma is not None and not isinstance(gamma, str):
            return float(gamma)
        key = (fold, name, gamma)
        if key not in self._gammas:
            X = self.folds[fold].X[self.folds[fold].train.positions].astype(np.float64, copy=False)
            self._gammas[key] = self._named_gamma(name, gamma, X, fold)
        return self._gammas[key]

    def _named_gamma(self, name: str, gamma: str | None, X: Matrix, fold: int) -> float:
        return gamma_for(gamma, X)

    def numbers(self, fold: int, values: Params) -> Params:
        """Return the numbers that the kernel uses on a fold."""
        given = {
            name: values.get(name, getattr(self.estimator, name)) for name in self.formula.uses
        }
        given |= {name: self.gamma(fold, given, name) for name in given if "gamma" in name}
        return self._times_factors(fold, given)

    def _times_factors(self, fold: int, by_name: Params) -> Params:
        factors = self.folds[fold].factors
        return by_name | {
            name: by_name[name] * factors[name] for name in factors if name in by_name
        }

    def kernel_gradient(
        self, fold: int, values: Params, kernel: Kernel, slopes: Array, moving: Collection[str]
    ) -> Params:
        """Turn slopes in the kernel's log parameters into the gradient in the tuned values."""
        gradient = self._times_factors(fold, kernel.gradient(slopes))
        if COLUMN_SCALES in moving:
            gradient[COLUMN_SCALES] = self._scale_slopes(fold, values, gradient)
        return gradient

    def bandwidths(self, fold: int, values: Params) -> Array | None:
        return None

    def with_column_scales(self, scales: Sequence[Array], edges: Sequence[list[int]]) -> Self:
        if self.formula.reads not in (PRODUCTS, CITYBLOCK) or not self.is_convex:
            raise ValueError(
                f"Elementwise cannot tune transformer_weights before the kernel "
                f"{self.kernel_name!r} at these settings. "
                "Use 'rbf', 'linear', 'laplacian', or 'poly' with coef0 ≥ 0."
            )
        return super().with_column_scales(scales, edges)

    def _scale_slopes(self, fold: int, values: Params, gradient: Params) -> Array:
        """Differentiate in the log of each column's scale, which also moves a gamma of "scale"."""
        slopes = gradient["feature_weights"] / self.formula.weight_power
        for name in self.formula.uses:
            if values.get(name, getattr(self.estimator, name)) == "scale":
                X = self.folds[fold].X[self.folds[fold].train.positions]
                shares, power = self._meaning_of_scale(name, fold)
                means, variances = column_moments(X, shares)
                parts = variances + means * (means - means.mean())  # of all the entries' variance
                gamma = self.gamma(fold, {name: "scale"}, name)
                slopes = slopes - 2 * power * gradient[name] * gamma * parts / parts.sum()
        return slopes

    def _meaning_of_scale(self, name: str, fold: int) -> tuple[Array, float]:
        """Return the shares of the rows in the variance, and the power by which gamma falls."""
        n_rows = len(self.folds[fold].train.ids)
        return np.full(n_rows, 1 / n_rows), 1.0

    def kernel(self, fold: int, values: Params) -> Kernel:
        points = self.layouts[fold].points
        return kernel_on(points, self.bandwidths(fold, values), self.numbers(fold, values))

    def kernel_key(self, fold: int, values: Params) -> Hashable:
        """Make a key that is equal for equal kernels, given equal bandwidths."""
        own_bandwidths = self.folds[fold].vectors.get("feature_weights")
        return id(self.layouts[fold]), id(own_bandwidths), *self.numbers(fold, values).values()

    def sharing_a_kernel(self, values: Params) -> list[list[int]]:
        return sharing([self.kernel_key(fold, values) for fold in range(len(self.layouts))])

    def groups_among(self, values: Params, folds: Container[int]) -> list[list[int]]:
        """Group some of the folds by the kernel that they share."""
        groups = ([k for k in group if k in folds] for group in self.sharing_a_kernel(values))
        return [group for group in groups if group]

    def typical_size(self) -> float:
        """Measure what gamma multiplies; without a gamma, the kernel."""
        return typical_size(self.layouts[0].points.weighted(self.bandwidths(0, {})))

    def usual_gammas(self) -> dict[str, tuple[float, float]]:
        """Bound any gamma. A kernel of distances gets as narrow as a few neighbours."""
        if "gamma" not in self.formula.uses:
            return {}
        points = self.layouts[0].points.weighted(self.bandwidths(0, {}))
        low, high = (end / typical_size(points) for end in self.formula.usual_gammas)
        if self.formula.has_unit_diagonal:
            high = max(high, 1 / _neighbourhood(points))
        return {"gamma": (low, high)}


def _neighbourhood(points: Points) -> float:
    """Measure what gamma multiplies between a row and one of its nearest neighbours."""
    rows = np.arange(0, points.n_rows, points.n_rows // _SAMPLED_ROWS + 1)
    distances = points.products(rows)
    if points.formula.is_radial:
        distances = points.norms[rows, None] + points.norms - 2 * distances
    distances = np.where(distances > 1e-10 * distances.mean(), distances, np.inf)
    place = min(_NEIGHBOURS, points.n_rows - 1)
    return float(np.median(np.partition(distances, place, axis=1)[:, place]))


def typical_size(points: Points) -> float:
    """Measure half a typical distance, or for a kernel of products a typical squared norm."""
    size = float(np.abs(points.norms).mean())
    if points.formula.reads_distances:
        size = 0.5 * float(points.products(np.arange(min(points.n_rows, _SAMPLED_ROWS))).mean())
    elif points.formula.is_radial:
        mean = np.asarray(points.X.mean(axis=0)).ravel()
        size = max(size - float(mean @ mean), 0.0)
    return size or 1.0


class BandwidthFamily(KernelFamily, LearnsBandwidths):
    """A kernel of distances, with a weight for each feature."""

    vectors = ("feature_weights",)
    shrinkages: ClassVar[tuple[float, ...]] = (1e-2, 2e-3)

    @property
    def can_learn(self) -> bool:
        return self.formula.is_radial

    @classmethod
    def own_vector(cls, estimator: Estimator, fold: Fold, name: str) -> Array:
        return checked_weights(estimator.feature_weights, name, fold.X.shape[1], "features")

    def bandwidths(self, fold: int, values: Params) -> Array | None:
        weights = self.folds[fold].vector("feature_weights", values)
        if weights is None and self.estimator.feature_weights is not None:
            return self.own_vector(self.estimator, self.folds[fold], "feature_weights")
        return weights

    def complaint(self) -> str | None:
        weights = self.bandwidths(0, {})
        if weights is None:
            weights = np.ones(self.folds[0].X.shape[1])
        weights = weights ** (2 * self.formula.weight_power)
        weighted = column_moments(self.layouts[0].points.X)[1] * weights
        spreads = np.sqrt(weighted[weighted > 0])
        if len(spreads) and spreads.max() > 50 * spreads.min():
            return (
                f"The columns' standard deviations differ by a factor of "
                f"{spreads.max() / spreads.min():.3g}, which the bandwidths cannot make up for. "
                "Scale the features, for instance with StandardScaler."
            )
        return None

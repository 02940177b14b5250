"""One sampled parameter: the distribution that Optuna sees, and the way back to its value."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from ...utils._randomness import SEED_BOUND
from ...utils._typing import UserData
from .._expansion import has_whole_values, is_continuous, plain_range
from ..folds._structure import identity

_TAIL = 1e-3  # of a distribution, which is left out at each end
_MOST_LISTED = 100_000


class Dimension(NamedTuple):
    """`value` turns a raw number of the `distribution` into the parameter's value."""

    distribution: BaseDistribution
    value: Callable[[Any], object]
    raws: Sequence[float] | None = None  # one for each value, if those are finitely many


def of_choices(values: Sequence[object]) -> Dimension:
    """Sample positions that have no order."""
    positions = range(len(values))
    return Dimension(CategoricalDistribution(positions), values.__getitem__, positions)


def of_list(values: Sequence[object]) -> Dimension:
    """Sample positions in a list. Numbers keep their order, which the sampler can use."""
    unique: list[Any] = list({identity([("", value)]): value for value in values}.values())
    if not all(isinstance(value, Real) and not isinstance(value, bool) for value in unique):
        return of_choices(unique)
    positions = range(len(unique))
    return Dimension(IntDistribution(0, positions[-1]), sorted(unique).__getitem__, positions)


def _of_discrete(distribution: UserData, low: float, high: float) -> Dimension:
    """Sample the cumulative probability, so that each value comes up as often as it should."""
    kind = int if has_whole_values(distribution) else float

    def quantile(share: float) -> object:
        return kind(distribution.ppf(share))

    family: UserData = getattr(distribution, "dist", distribution)
    if hasattr(family, "pk"):
        masses = family.pk
    elif high - low < _MOST_LISTED:
        masses = distribution.pmf(np.arange(low, high + 1))
    else:
        return Dimension(FloatDistribution(_TAIL, 1 - _TAIL), quantile)
    middles = (np.cumsum(masses) - masses / 2)[masses > 1e-12]
    shares = FloatDistribution(min(_TAIL, middles[0]), max(1 - _TAIL, middles[-1]))
    return Dimension(shares, quantile, middles.tolist())


def of_distribution(distribution: UserData) -> Dimension:
    """Sample one of scipy's distributions, or any object with an `rvs` method."""
    if not hasattr(distribution, "ppf"):

        def drawn(seed: int) -> object:
            return distribution.rvs(random_state=np.random.RandomState(seed))

        return Dimension(IntDistribution(0, SEED_BOUND), drawn)

    low, high = -np.inf, np.inf
    if hasattr(distribution, "support"):
        low, high = distribution.support()
    if getattr(getattr(distribution, "dist", None), "name", None) == "randint":
        return Dimension(IntDistribution(int(low), int(high)), int, range(int(low), int(high) + 1))
    kind = plain_range(distribution)
    if kind is not None:
        return Dimension(FloatDistribution(float(low), float(high), log=kind != "uniform"), float)
    if is_continuous(distribution):
        shares = FloatDistribution(_TAIL, 1 - _TAIL)
        return Dimension(shares, lambda share: float(distribution.ppf(share)))
    return _of_discrete(distribution, low, high)

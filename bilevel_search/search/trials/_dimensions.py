"""One sampled parameter, as a range of raw numbers that the sampler sees."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._typing import UserData

_TAIL = 1e-3  # of a distribution, which is left out at each end
_MOST_LISTED = 100_000


class Dimension(NamedTuple):
    """`value` turns a raw number from `low` to `high` into the parameter's value."""

    kind: str  # "float", "log", "int", "choice", or "seed" for one that can only be drawn
    low: float
    high: float
    value: Callable[[Any], object]
    raws: Sequence[float] | None = None  # one for each value, if those are finitely many

    def draw(self, generator: np.random.Generator) -> float:
        """Draw a raw number, with no regard to earlier trials."""
        if self.kind == "log":
            return float(np.exp(generator.uniform(np.log(self.low), np.log(self.high))))
        if self.kind == "float":
            return float(generator.uniform(self.low, self.high))
        return int(generator.integers(int(self.low), int(self.high) + 1))


def _integers(kind: str, low: int, high: int, value: Callable[[Any], object]) -> Dimension:
    return Dimension(kind, low, high, value, range(low, high + 1))


def of_list(values: Sequence[object]) -> Dimension:
    """Sample positions in a list. Numbers keep their order, which the sampler can use."""
    unique = list({id(v) if hasattr(v, "__dict__") else repr(v): v for v in values}.values())
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in unique):
        return _integers("int", 0, len(unique) - 1, sorted(unique).__getitem__)  # type: ignore[type-var]
    return _integers("choice", 0, len(unique) - 1, unique.__getitem__)


def of_distribution(distribution: UserData) -> Dimension:
    """Sample one of scipy's distributions, or any object with an `rvs` method."""
    if not hasattr(distribution, "ppf"):

        def drawn(seed: int) -> object:
            return distribution.rvs(random_state=np.random.RandomState(seed))

        return Dimension("seed", 0, 2**31 - 1, drawn)
    name = getattr(getattr(distribution, "dist", None), "name", None)
    if hasattr(distribution, "support"):
        low, high = distribution.support()
    else:
        low = -np.inf
        high = np.inf
    if name == "randint":
        return _integers("int", int(low), int(high), int)
    if name in ("uniform", "loguniform", "reciprocal"):
        return Dimension("float" if name == "uniform" else "log", float(low), float(high), float)
    if not hasattr(distribution, "pmf"):
        return Dimension("float", _TAIL, 1 - _TAIL, lambda share: float(distribution.ppf(share)))

    def quantile(share: float) -> object:
        value = float(distribution.ppf(share))
        return int(value) if value.is_integer() else value

    support = getattr(getattr(distribution, "dist", distribution), "xk", None)
    if support is None and high - low < _MOST_LISTED:
        support = np.arange(low, high + 1)
    if support is None:
        return Dimension("float", _TAIL, 1 - _TAIL, quantile)
    masses = distribution.pmf(support)
    middles = (distribution.cdf(support) - masses / 2)[masses > 1e-12]
    ends = min(_TAIL, middles[0]), max(1 - _TAIL, middles[-1])
    return Dimension("float", *ends, quantile, middles.tolist())

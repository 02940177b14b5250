"""The box that the hyperparameters move in, and the solver's coordinates for it."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..utils._typing import Array, Params

_RATIO_MARGIN = 0.05
_FINE_RATIO = 1e-3  # a grid that comes nearer to 0 or 1 needs a smaller margin


def number_in(value: Any) -> Any:
    """Take the entry of a list or an array of one, and any other value as it is."""
    is_sequence = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)
    return value[0] if is_sequence and len(value) == 1 else value


class Domain(NamedTuple):
    """The values of a tunable number. A ratio lies in [0, 1]; the rest are on a log scale."""

    is_ratio: bool = False
    allows_zero: bool = False
    points_per_decade: float = 0.8
    is_listed: bool = False  # the estimator takes it in a list of one

    def as_param(self, number: float) -> float | list[float]:
        """Write a number as the estimator takes it."""
        return [number] if self.is_listed else number

    def admits(self, param: Any) -> bool:
        """Tell whether a parameter is such a number, in the form that the estimator takes."""
        number = number_in(param)
        return self.is_listed == (number is not param) and self.contains(number)

    def contains(self, value: Any) -> bool:
        if not isinstance(value, float | int | Real) or isinstance(value, bool):
            return False
        number = float(value)
        if number == 0:
            return self.allows_zero
        if self.is_ratio:
            return 0 < number <= 1
        return 0 < number < math.inf

    def levels(self, low: float, high: float) -> list[float]:
        """List a few values over a range, with both ends."""
        if self.is_ratio:
            return np.linspace(low, high, 3).tolist()
        count = 1 + math.ceil(self.points_per_decade * math.log10(high / low) - 1e-9)
        return np.geomspace(low, high, min(max(count, 4), 12)).tolist()


class Axis(NamedTuple):
    """A number between `low` and `high`, on the scale log(value + shift).

    A ratio is on the scale log((value + shift) / (1 − value + shift)), which stretches both
    ends: near 1 it is the small remainder that matters.
    """

    low: float
    high: float
    shift: float
    is_ratio: bool

    @classmethod
    def spanning(cls, values: Sequence[float], domain: Domain) -> "Axis":
        low = float(min(values))
        high = float(max(values))
        if domain.is_ratio:
            gap = min(gap for value in values for gap in (value, 1 - value) if gap > 0)
            return cls(low, high, _RATIO_MARGIN if gap >= _FINE_RATIO else 0.1 * gap, True)
        if low > 0:
            shift = 0.0
        else:
            shift = 0.01 * min(float(v) for v in values if v > 0)
        return cls(low, high, shift, False)

    def position(self, value: float) -> float:
        position = math.log(value + self.shift)
        if self.is_ratio:
            return position - math.log(1 - value + self.shift)
        return position

    def value(self, position: float) -> float:
        if position <= self.position(self.low):
            return self.low
        if position >= self.position(self.high):
            return self.high
        grown = math.exp(position)
        if self.is_ratio:
            grown = (1 + 2 * self.shift) * grown / (1 + grown)
        return min(max(grown - self.shift, self.low), self.high)

    def speed(self, value: float) -> float:
        """Compute d value / d position."""
        if self.is_ratio:
            return (value + self.shift) * (1 - value + self.shift) / (1 + 2 * self.shift)
        return value + self.shift


class Factors(NamedTuple):
    """A vector that is `base` times factors between `low` and `high`, each on a log scale.

    `shrinkage` / 2 times their squared logarithms joins the loss, or if `relative` its log.
    """

    base: Array
    low: float
    high: float
    shrinkage: float = 0.0
    relative: bool = False


class Box(NamedTuple):
    """The parameters that move. In x, the numbers come first."""

    axes: dict[str, Axis]
    vectors: dict[str, Factors]

    def bounds(self) -> tuple[Array, Array]:
        low = [axis.position(axis.low) for axis in self.axes.values()]
        high = [axis.position(axis.high) for axis in self.axes.values()]
        for factors in self.vectors.values():
            low += [math.log(factors.low)] * len(factors.base)
            high += [math.log(factors.high)] * len(factors.base)
        return np.array(low), np.array(high)

    def position(self, values: Params) -> Array:
        parts = [np.array([axis.position(float(values[name])) for name, axis in self.axes.items()])]
        for name, (base, low, high, *_) in self.vectors.items():
            ratios = np.divide(values.get(name, base), base, out=np.ones_like(base), where=base > 0)
            parts.append(np.log(np.clip(ratios, low, high)))
        return np.concatenate(parts)

    def values(self, x: Array) -> Params:
        values: Params = {
            name: axis.value(x[i]) for i, (name, axis) in enumerate(self.axes.items())
        }
        start = len(self.axes)
        for name, (base, low, high, *_) in self.vectors.items():
            values[name] = base * np.clip(np.exp(x[start : start + len(base)]), low, high)
            start += len(base)
        return values

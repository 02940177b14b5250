"""Reading `param_grid` into candidates."""

import math
from collections.abc import Mapping, Sized
from numbers import Real

import numpy as np
from sklearn.model_selection import ParameterGrid

from ..models._coordinates import Domain
from ..models._registry import domains, families_of
from ..utils._typing import Estimator, Params, UserData
from ._space import Elementwise, Grid
from .folds._structure import structure_of

MAX_CANDIDATES = 1_000_000
_FLOOR_OF_A_RANGE_FROM_ZERO = 1e-4
_QUANTILES = (0.01, 0.1, 0.5, 0.9, 0.99)


def _check_elementwise(name: str, spec: Elementwise) -> None:
    numbers = isinstance(spec.low, Real) and isinstance(spec.high, Real)
    if not (numbers and 0 < spec.low < spec.high < math.inf):
        raise ValueError(
            f"Elementwise for {name!r} needs bounds with 0 < low < high < infinity, "
            f"got low={spec.low!r} and high={spec.high!r}."
        )
    strength = spec.shrinkage
    if isinstance(strength, Real):
        is_valid = float(strength) >= 0
    else:
        is_valid = strength in ("auto", "prior")
    if not is_valid:
        raise ValueError(
            f"Elementwise for {name!r} needs shrinkage='auto', 'prior' or a number ≥ 0, "
            f"got {strength!r}."
        )


def _coarse_grid(name: str, low: float, high: float, logarithmic: bool) -> list[float]:
    """List a few values over a range, with both ends where those are safe."""
    domain = domains().get(name.rpartition("__")[2])
    if domain is not None and domain.is_ratio:
        return domain.levels(low, high)
    if domain is not None and low >= 0:
        return domain.levels(low or _FLOOR_OF_A_RANGE_FROM_ZERO * high, high)
    if logarithmic:
        return Domain().levels(low, high)
    # No draw is ever an end, and many a parameter must lie strictly between 0 and 1.
    margin = _QUANTILES[0] * (high - low)
    return [low or margin, (low + high) / 2, high - margin if high == 1 else high]


def _distinct(values: list[UserData]) -> list[UserData]:
    return list({repr(value): value for value in values}.values())


def plain_range(distribution: UserData) -> str | None:
    """Say whether a distribution is "uniform" or "loguniform" between its ends."""
    kind = getattr(getattr(distribution, "dist", None), "name", None)
    if kind == "uniform":
        return kind
    if kind not in ("loguniform", "reciprocal"):
        return None
    shift = distribution.kwds.get("loc", (*distribution.args, 0, 0, 0)[2])
    return None if shift else "loguniform"


def has_whole_values(distribution: UserData) -> bool:
    """Tell whether a distribution draws integers."""
    if is_continuous(distribution):
        return False
    table = getattr(getattr(distribution, "dist", distribution), "xk", [])
    return all(float(value).is_integer() for value in (*table, distribution.ppf(0.5)))


def is_continuous(distribution: UserData) -> bool:
    """Tell whether it is a continuous distribution with quantiles."""
    return hasattr(distribution, "ppf") and not hasattr(distribution, "pmf")


def _quantiles(name: str, distribution: UserData) -> list[UserData]:
    with np.errstate(all="ignore"):
        values = [float(distribution.ppf(share)) for share in _QUANTILES]
    if not np.isfinite(values).all():
        raise ValueError(f"The distribution for {name!r} has no finite quantiles. Check its shape.")
    if has_whole_values(distribution):
        return _distinct([int(value) for value in values])
    return _distinct(values)


def _values_of_distribution(name: str, distribution: UserData) -> list[UserData]:
    if not hasattr(distribution, "ppf"):
        state = np.random.RandomState(0)
        return _distinct([distribution.rvs(random_state=state) for _ in _QUANTILES])
    kind = plain_range(distribution)
    if kind is None:
        return _quantiles(name, distribution)
    with np.errstate(all="ignore"):
        low, high = map(float, distribution.support())
    if not -math.inf < low < high < math.inf or (kind != "uniform" and low <= 0):
        arguments = ", ".join(map(repr, [*distribution.args, *distribution.kwds.values()]))
        raise ValueError(
            f"The range for {name!r}, {kind}({arguments}), is reversed, empty or not finite. "
            "loguniform(a, b) needs 0 < a < b, and uniform(a, w) needs w > 0."
        )
    return _coarse_grid(name, low, high, kind != "uniform")


def _as_list(name: str, values: UserData) -> UserData:
    if isinstance(values, Elementwise):
        _check_elementwise(name, values)
        return [values]
    if hasattr(values, "rvs"):
        return _values_of_distribution(name, values)
    if isinstance(values, list | tuple) and any(isinstance(v, Elementwise) for v in values):
        raise ValueError(f"Give Elementwise for {name!r} by itself, not inside a list.")
    return values


def as_lists(param_grid: UserData) -> list[Params]:
    """Turn each value of each dict into a list. Raises for a malformed grid."""
    if isinstance(param_grid, Mapping):
        given = [param_grid]
    else:
        given = param_grid
    grids = [
        {name: _as_list(name, values) for name, values in grid.items()}
        if isinstance(grid, Mapping)
        else grid
        for grid in given
    ]
    ParameterGrid(grids)  # raises scikit-learn's own errors
    return grids


def _thinned(given: Mapping, lists: Params, estimator: Estimator) -> Params:
    """Keep fewer values of several ranges, for a model whose solves are costly."""
    ranges = [name for name, values in given.items() if plain_range(values)]
    families = families_of(structure_of(estimator).model)
    if len(ranges) < 2 or not families:
        return lists
    count = families[0].most_levels
    for name in ranges:
        if len(lists[name]) > count:
            lists[name] = np.geomspace(lists[name][0], lists[name][-1], count).tolist()
    return lists


def expand(param_grid: UserData, estimator: Estimator = None) -> list[Grid]:
    """List the candidates of each dict, in GridSearchCV's order."""
    if isinstance(param_grid, Mapping):
        given = [param_grid]
    else:
        given = param_grid
    grids = [_thinned(*pair, estimator) for pair in zip(given, as_lists(param_grid))]
    size = sum(math.prod(len(v) for v in grid.values() if isinstance(v, Sized)) for grid in grids)
    if size > MAX_CANDIDATES:
        raise ValueError(
            f"param_grid has {size:,} candidates, and the limit is {MAX_CANDIDATES:,}. Give a "
            "range such as loguniform(a, b) in place of a long list, or pass n_trials to sample."
        )
    held = [
        frozenset(name for name, v in grid.items() if hasattr(v, "rvs") and not is_continuous(v))
        for grid in given
    ]
    return [Grid(list(ParameterGrid(grid)), names) for grid, names in zip(grids, held)]

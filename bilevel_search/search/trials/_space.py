"""Splitting `param_grid` into what a trial samples and what iP-DwCA moves inside it."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from ..._exceptions import NotModelled, warn
from ..._typing import Estimator, Params
from ...models._registry import domains, family_of
from ...solver._settings import IPDwCA
from .._expansion import as_lists, is_continuous
from .._space import Elementwise, Grid
from ..folds._structure import configured, identity, structure_of
from ._dimensions import Dimension, of_distribution, of_list

Choose = Callable[[str, Dimension], float]  # gives the raw number of a named dimension
_LONG_WAIT = 1000  # candidates that need real fits


def _lowest(grid_number: int, label: str, dimension: Dimension) -> float:
    return grid_number if label == "grid" else dimension.low


class Sample(NamedTuple):
    """One setting of the sampled parameters, with the values or ranges that are left to refine."""

    params: Params
    inner: Params
    is_convex: bool
    raws: dict[str, float]  # by the name of the dimension
    number: int  # of its dict in `param_grid`

    @property
    def key(self) -> Hashable:
        """Equal for samples that are the same setting."""
        return self.number, identity(sorted(self.params.items(), key=lambda item: item[0]))

    @property
    def grid(self) -> Params:
        """The `param_grid` of the search inside the trial."""
        return {name: [value] for name, value in self.params.items()} | self.inner


def _may_move(name: str, values: object) -> bool:
    if isinstance(values, Elementwise):
        return True
    if name.rpartition("__")[2] not in domains():
        return False
    if hasattr(values, "rvs"):
        return is_continuous(values)
    return any(isinstance(value, Real) for value in values)  # type: ignore[attr-defined]


class TrialSpace:
    """Which parameters are sampled depends on the model, which may itself be sampled."""

    def __init__(self, estimator: Estimator, param_grid: object, settings: IPDwCA) -> None:
        self._estimator = estimator
        self._settings = settings
        self.lists = as_lists(param_grid)  # it raises for a malformed grid
        self.grids: list[Params] = [param_grid] if isinstance(param_grid, Mapping) else param_grid  # type: ignore[assignment,list-item]
        self._dimensions: dict[tuple[int, str], Dimension] = {}

    def _dimension(self, number: int, name: str) -> Dimension:
        if (number, name) not in self._dimensions:
            values = self.grids[number][name]
            if hasattr(values, "rvs"):
                made = of_distribution(values)
            else:
                made = of_list(list(values))
            self._dimensions[number, name] = made
        return self._dimensions[number, name]

    def moved_names(self, params: Params) -> set[str] | None:
        """Name the scalars that iP-DwCA moves under these settings. None if it refines nothing."""
        prefix, model = structure_of(configured(self._estimator, params))[:2]
        try:
            family = family_of(model, self._settings)
            family.check_estimator(model, self._settings)
        except (NotModelled, LookupError, TypeError, ValueError):
            return None
        return {prefix + name for name in family.scalars}

    def sample(self, choose: Choose) -> Sample:
        """Build a setting from the raw numbers that `choose` gives."""
        raws = {}

        def value_of(label: str, dimension: Dimension) -> object:
            if dimension.raws is not None and len(dimension.raws) == 1:
                return dimension.value(dimension.raws[0])
            raws[label] = choose(label, dimension)
            return dimension.value(raws[label])

        last = len(self.grids) - 1
        number = value_of("grid", Dimension("choice", 0, last, int, range(last + 1)))
        assert isinstance(number, int)
        grid = self.grids[number]
        names = sorted(grid)
        inner = {name: grid[name] for name in names if _may_move(name, grid[name])}
        params = {
            name: value_of(f"{number}: {name}", self._dimension(number, name))
            for name in names
            if name not in inner
        }
        moved = self.moved_names(params)
        for name in list(inner):
            if name not in (moved or ()) and not isinstance(inner[name], Elementwise):
                params[name] = value_of(f"{number}: {name}", self._dimension(number, name))
                del inner[name]
        is_convex = moved is not None or bool(inner)
        return Sample(dict(sorted(params.items())), inner, is_convex, raws, number)

    def has_something_to_sample(self) -> bool:
        """Tell whether any dict of the grid has a parameter to sample, with more than one value."""
        for number in range(len(self.grids)):
            sample = self.sample(partial(_lowest, number))
            if sample.raws.keys() - {"grid"}:
                return True
        return False

    def examples(self) -> list[Params]:
        """List candidates in which each value of each list occurs, for checks before any fit."""
        return [
            {name: values[k % len(values)] for name, values in lists.items()}
            for lists in self.lists
            for k in range(max(map(len, lists.values()), default=1))
        ]

    def every_setting(self, generator: np.random.Generator) -> Iterator[Sample]:
        """Go through the settings in turn. A dimension that cannot be listed is drawn."""
        positions: list[int] = []
        while True:
            sizes: list[int] = []

            def choose(_: str, dimension: Dimension, sizes: list[int] = sizes) -> float:
                if len(sizes) == len(positions):
                    positions.append(0)
                if dimension.raws is None:
                    sizes.append(1)
                    return dimension.draw(generator)
                sizes.append(len(dimension.raws))
                return dimension.raws[positions[len(sizes) - 1]]

            yield self.sample(choose)
            while positions and positions[-1] + 1 == sizes[len(positions) - 1]:
                positions.pop()
            if not positions:
                return
            positions[-1] += 1


def warn_of_a_long_wait(space: TrialSpace, grids: list[Grid]) -> None:
    """Warn if distributions have become many candidates that each need real fits."""
    if sum(len(grid.candidates) for grid in grids) <= _LONG_WAIT:
        return
    count = 0
    for given, grid in zip(space.grids, grids):
        if not any(hasattr(values, "rvs") for values in given.values()):
            continue
        is_convex: dict[Hashable, bool] = {}
        for params in grid.candidates:
            key = tuple(id(value) for value in params.values() if hasattr(value, "fit"))
            if key not in is_convex:
                is_convex[key] = space.moved_names(params) is not None
            count += not is_convex[key]
    if count > _LONG_WAIT:
        warn(
            UserWarning,
            f"The distributions in param_grid expand to {count:,} candidates that need real fits, "
            "which may take very long. Pass n_trials, or timeout, to sample them instead.",
        )

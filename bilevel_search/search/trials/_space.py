"""Splitting `param_grid` into what a trial samples and what iP-DwCA moves inside it."""

from collections.abc import Callable, Container, Hashable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import NamedTuple

from ...models._registry import families_of
from ...solver._settings import IPDwCA
from ...utils._deadline import NO_DEADLINE
from ...utils._exceptions import warn
from ...utils._typing import Estimator, Params, UserData
from .._expansion import as_lists, is_continuous
from .._space import Elementwise, Grid, without_vectors
from ..folds._structure import configured, identity, structure_of
from ..grid._results import Request
from ..grid.convex._preparation import first_evaluator
from ..grid.convex._subgrids import tunable_names

Pick = Callable[[str, UserData], object]  # one value of a named list or distribution

_LONG_WAIT = 1000  # candidates that need real fits


class Sample(NamedTuple):
    """One setting of the sampled parameters, with the values or ranges that are left to refine."""

    params: Params
    inner: Params
    is_convex: bool
    number: int  # of its dict in `param_grid`

    @property
    def key(self) -> Hashable:
        """Equal for samples that are the same setting."""
        return self.number, identity(sorted(self.params.items(), key=lambda item: item[0]))

    @property
    def grid(self) -> Params:
        """The `param_grid` of the search inside the trial."""
        return {name: [value] for name, value in self.params.items()} | self.inner


def _may_move(name: str, values: UserData, tunable: Container[str]) -> bool:
    if isinstance(values, Elementwise):
        return True
    if name.rpartition("__")[2] not in tunable:
        return False
    if hasattr(values, "rvs"):
        return is_continuous(values)
    return len({value for value in values if isinstance(value, Real)}) > 1


class TrialSpace:
    """Which parameters are sampled depends on the model, which may itself be sampled."""

    def __init__(self, estimator: Estimator, param_grid: UserData, settings: IPDwCA) -> None:
        self._estimator = estimator
        self._settings = settings
        self.lists = as_lists(param_grid)  # it raises for a malformed grid
        self.grids: list[Params] = (
            [dict(param_grid)] if isinstance(param_grid, Mapping) else param_grid
        )
        self._tunable = tunable_names(estimator, [])
        self._request: Request | None = None
        self._moved: dict[Hashable, set[str]] = {}

    def look_at(self, request: Request) -> None:
        """Ask the data too, from now on, whether a model can be refined."""
        self._request = request

    def moved_names(self, params: Params) -> set[str] | None:
        """Name the scalars that iP-DwCA moves under these settings. None if they get real fits."""
        prefix, model = structure_of(configured(self._estimator, params))[:2]
        if not families_of(model):
            return None
        key = identity(item for item in params.items() if f"{item[0]}__".startswith(prefix))
        if key in self._moved:
            return self._moved[key]
        assert self._request is not None
        grids = [Grid([params])]
        evaluator = first_evaluator(replace(self._request, grids=grids, deadline=NO_DEADLINE))
        if evaluator is None:  # the fault may be that of these steps alone, so it is not kept
            return None
        self._moved[key] = set()
        if evaluator.family.strategy and self._settings.max_iter != 0:
            self._moved[key] = {prefix + name for name in evaluator.subgrid.family.tunable(model)}
        return self._moved[key]

    def sample(self, pick: Pick) -> Sample:
        """Build a setting from the values that `pick` gives."""
        number = pick("grid", range(len(self.grids)))
        assert isinstance(number, int)
        grid = self.grids[number]
        names = sorted(grid)
        inner = {name: grid[name] for name in names if _may_move(name, grid[name], self._tunable)}
        params = {
            name: pick(f"{number}: {name}", grid[name]) for name in names if name not in inner
        }
        # Which numbers can move may depend on which are set, as with C and alpha.
        examples = {name: self.lists[number][name][-1] for name in inner}
        moved = self.moved_names(params | without_vectors(examples))
        for name in list(inner):
            if name not in (moved or ()) and not isinstance(inner[name], Elementwise):
                params[name] = pick(f"{number}: {name}", inner.pop(name))
        is_convex = moved is not None or bool(inner)
        return Sample(dict(sorted(params.items())), inner, is_convex, number)

    def has_something_to_sample(self) -> bool:
        """Tell whether the grid has several settings between which iP-DwCA does not move."""
        sizes = []

        def first_value(number: int, label: str, values: UserData) -> object:
            if label == "grid":
                return number
            listed = self.lists[number][label.partition(": ")[2]]
            sizes.append(len(listed))
            return listed[0]

        samples = [self.sample(partial(first_value, number)) for number in range(len(self.grids))]
        is_a_choice = len(samples) > 1 and not all(sample.inner for sample in samples)
        return is_a_choice or max(sizes, default=1) > 1

    def examples(self) -> list[Params]:
        """List candidates in which each value of each list occurs, for checks before any fit."""
        return [
            {name: values[k % len(values)] for name, values in lists.items()}
            for lists in self.lists
            for k in range(max(map(len, lists.values()), default=1))
        ]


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

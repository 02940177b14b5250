"""`param_grid="auto"`: a coarse grid in the family's usual ranges, which it takes from the data."""

from dataclasses import replace

from ....models._registry import families_of
from ....utils._typing import Estimator, Params
from ..._expansion import expand
from ..._space import Elementwise, Grid
from ...folds._structure import structure_of
from .._results import Request
from ._evaluator import Evaluator
from ._preparation import first_evaluator


def _as_given(
    evaluator: Evaluator, model: Estimator, numbers: list[str], vectors: Params
) -> list[Grid]:
    """Make the grid of the estimator as it is, so that no search scores below it."""
    subgrid = evaluator.subgrid
    if not evaluator.family.is_within_reach(evaluator.points[0]):
        return []
    own_values = {name: getattr(model, name) for name in numbers}
    params = subgrid.full_names(own_values | vectors)
    return [Grid([dict(sorted(params.items()))], held=frozenset(params))]


def with_usual_grid(request: Request) -> Request:
    """Make the automatic grid. If no family knows the estimator, that is the estimator as it is."""
    prefix, model = structure_of(request.estimator)[:2]
    stand_ins = {
        prefix + name: value
        for family in families_of(model)
        for name, value in family.stand_ins(model).items()
    }
    evaluator = first_evaluator(replace(request, grids=[Grid([stand_ins])]))
    if evaluator is None:
        return replace(request, grids=[Grid([{}])])
    subgrid = evaluator.subgrid
    names = getattr(subgrid.family, "usual_vectors", ())
    vectors: Params = {name: Elementwise(shrinkage="prior") for name in names}
    family = evaluator.family
    if vectors:  # their start sets the units of the numbers
        start = Grid([subgrid.full_names(vectors)], is_automatic=True)
        family = (first_evaluator(replace(request, grids=[start])) or evaluator).family
    space = {
        name: [subgrid.family.scalars[name].as_param(level) for level in levels]
        for name, levels in family.usual_grid().items()
    }
    if not space:
        return replace(request, grids=[Grid([{}])])

    ties = [name for name in getattr(subgrid.family, "usual_ties", ()) if name in space]
    lines = [
        subgrid.full_names(dict(zip(ties, level))) for level in zip(*(space[name] for name in ties))
    ]
    free = {name: levels for name, levels in space.items() if name not in ties}
    (grid,) = expand(subgrid.full_names(free | vectors))
    candidates = [
        dict(sorted((params | line).items()))
        for params in grid.candidates
        for line in lines or [{}]
    ]
    grid = Grid(candidates, n_starts=1 if vectors else None, is_automatic=True)
    return replace(request, grids=[grid, *_as_given(evaluator, model, list(space), vectors)])

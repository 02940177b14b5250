"""`param_grid="auto"`: a coarse grid in the family's usual ranges, which it takes from the data."""

from dataclasses import replace

import numpy as np

from ...._typing import Params
from ..._expansion import coarse_grid, expand
from ..._space import Elementwise, Grid
from ...folds._structure import configured
from .._results import Request
from ._evaluator import Evaluator
from ._preparation import evaluators

_POINTS_BEFORE_VECTORS = 4  # on each axis, where the grid's optimum is only a place to start from


def with_usual_grid(request: Request) -> Request:
    """If no family knows the estimator, its one candidate is the estimator as it is."""
    request = replace(request, grids=[Grid([{}])])
    evaluator = next(
        (answer for answer in evaluators(request, {}, 1) if isinstance(answer, Evaluator)), None
    )
    if evaluator is None:
        return request
    subgrid = evaluator.subgrid
    family = evaluator.family
    settings = subgrid.full_names(family.usual_settings())
    if settings:
        return with_usual_grid(replace(request, estimator=configured(request.estimator, settings)))
    ranges = family.usual_ranges()
    vectors = getattr(subgrid.family, "usual_vectors", ())
    space: Params = {name: coarse_grid(name, a, b, False) for name, (a, b) in ranges.items()}
    if vectors:
        space = {
            n: np.geomspace(a, b, _POINTS_BEFORE_VECTORS).tolist() for n, (a, b) in ranges.items()
        }
        space |= {name: Elementwise(shrinkage="prior") for name in vectors}
    (grid,) = expand(subgrid.full_names(space))
    lines = subgrid.full_names(
        {n: space[n] for n in getattr(subgrid.family, "usual_ties", ()) if n in space}
    )
    kept = [c for c in grid.candidates if len({line.index(c[n]) for n, line in lines.items()}) < 2]
    return replace(request, grids=[grid._replace(candidates=kept, n_starts=1 if vectors else None)])

"""Widening the ranges of `param_grid="auto"` for as long as an edge wins."""

import math
from contextlib import suppress

from ...utils._deadline import OutOfTime
from ...utils._typing import Params
from ..grid.convex._evaluator import mean_score, ranking_of
from ..grid.convex._summary import SolvedGrid, box_of
from ._runs import NUMERICAL_FAILURES

_MOST_ROUNDS = 8
_STEPS = (10**1.25, 10**2.5)  # the factors by which one round goes past an edge
# An edge must lead by this share of the standard error between the splits. Less would go on
# along plateaus, where fits are slow and gain nothing.
_SHARE_OF_NOISE = 0.01


def _beyond_the_winning_edges(solved_grid: SolvedGrid) -> list[Params]:
    points = solved_grid.evaluator.points
    best = points[solved_grid.ranking[0]]
    least_lead = max(_SHARE_OF_NOISE * solved_grid.standard_error, 1e-7 * abs(solved_grid.score))
    beyond = []
    for name, axis in solved_grid.box.axes.items():
        if axis.is_ratio or not best[name] or best[name] not in (axis.low, axis.high):
            continue
        inside = next(k for k in solved_grid.ranking if points[k][name] != best[name])
        if not solved_grid.score - mean_score(solved_grid.solved[inside]) > least_lead:
            continue
        power = 1 if best[name] == axis.high else -1
        for point in (point for point in points if point[name] == best[name]):
            beyond += [point | {name: best[name] * step**power} for step in _STEPS]
    return [point for point in beyond if solved_grid.evaluator.family.is_within_reach(point)]


def widen(solved_grid: SolvedGrid) -> range:
    """Add solved points to the subgrid, and stretch its box over them. Returns their indices."""
    n_given = len(solved_grid.solved)
    with suppress(OutOfTime, *NUMERICAL_FAILURES):
        for _ in range(_MOST_ROUNDS):
            evaluator = solved_grid.evaluator
            points = _beyond_the_winning_edges(solved_grid)
            if not points:
                break
            # Where rounding decides a model, the range has gone far enough.
            sound = [
                (point, row)
                for point, row in zip(points, evaluator.solve(points))
                if all(s.outcome and s.converged and math.isfinite(s.score) for s in row)
            ]
            if not sound:
                break
            kept = range(len(evaluator.points))
            solved_grid.evaluator = evaluator.with_points(kept, [point for point, _ in sound])
            solved_grid.solved += [row for _, row in sound]
            solved_grid.box = box_of(solved_grid.evaluator)
            solved_grid.ranking = ranking_of(solved_grid.solved)
    axes = solved_grid.evaluator.subgrid.full_names(solved_grid.box.axes)
    solved_grid.row_info = solved_grid.row_info._replace(axes=axes)
    return range(n_given, len(solved_grid.solved))

"""Widening the ranges of `param_grid="auto"` for as long as an edge wins."""

import math
from contextlib import suppress

import numpy as np

from ...utils._deadline import OutOfTime
from ...utils._typing import Params
from ..grid.convex._summary import LeadingSubgrid, box_of
from ._runs import NUMERICAL_FAILURES

_MOST_ROUNDS = 8
_STEPS = (10**1.25, 10**2.5)  # the factors by which one round goes past an edge
# An edge must lead by this share of the standard error between the splits. Less would go on
# along plateaus, where fits are slow and gain nothing.
_SHARE_OF_NOISE = 0.01


def _beyond_the_winning_edges(leader: LeadingSubgrid) -> list[Params]:
    points = leader.evaluator.points
    best = points[leader.ranking[0]]
    least_lead = max(_SHARE_OF_NOISE * leader.standard_error, 1e-7 * abs(leader.score))
    beyond = []
    for name, axis in leader.box.axes.items():
        if axis.is_ratio or best[name] not in (axis.low, axis.high):
            continue
        is_on_edge = np.array([point[name] == best[name] for point in points])
        if not leader.score - leader.scores[~is_on_edge].max() > least_lead:
            continue
        power = 1 if best[name] == axis.high else -1
        for point in (point for point, wanted in zip(points, is_on_edge) if wanted):
            beyond += [point | {name: best[name] * step**power} for step in _STEPS]
    return [point for point in beyond if leader.evaluator.family.is_within_reach(point)]


def widen(leader: LeadingSubgrid) -> range:
    """Add solved points to the subgrid, and stretch its box over them. Returns their indices."""
    n_given = len(leader.solved)
    with suppress(OutOfTime, *NUMERICAL_FAILURES):
        for _ in range(_MOST_ROUNDS):
            evaluator = leader.evaluator
            points = _beyond_the_winning_edges(leader)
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
            leader.evaluator = evaluator.with_points(kept, [point for point, _ in sound])
            leader.solved += [row for _, row in sound]
            leader.box = box_of(leader.evaluator)
            leader.rank()
    axes = leader.evaluator.subgrid.full_names(leader.box.axes)
    leader.provenance = leader.provenance._replace(axes=axes)
    return range(n_given, len(leader.solved))

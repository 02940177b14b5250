"""Learning a vector on a smoother model of the same folds, to hold it while the numbers move."""

import itertools

import numpy as np

from .._exceptions import OutOfReach
from .._typing import Params
from ..models._coordinates import Axis, Box
from ..models._family import WithVectors
from ..solver._loop import iterate
from ._evaluator import Evaluator
from ._grid import prior_pull
from ._progress import Progress
from ._runs import DEFAULT_MAX_ITER, accelerated
from ._space import seeds
from ._starts import Start, losses_at


def _tuned(pilot: WithVectors, box: Box, progress: Progress) -> Params:
    ranges = pilot.usual_ranges()
    lines = [[(name, v) for v in seeds(name, *ends, False)] for name, ends in ranges.items()]
    points = [dict(point) for point in itertools.product(*lines)]
    axes = {name: Axis.spanning(ends, pilot.scalars[name]) for name, ends in ranges.items()}
    vectors = {name: f._replace(shrinkage=prior_pull(pilot)) for name, f in box.vectors.items()}
    values = points[int(np.nanargmin(losses_at(pilot, points)))]
    for each in (Box(axes, {}), Box(axes, vectors)):
        method, problem = accelerated(pilot, each, Start(values, [None] * len(pilot.folds)))
        iterate(method, DEFAULT_MAX_ITER, lambda _: progress.status("learning the weights"))
        values = problem.values(method.x)
    return values


def piloted(
    evaluator: Evaluator, job: tuple[Box, Params], progress: Progress
) -> list[Start] | None:
    """Starts with the pilot's vectors: at the given numbers, and at the pilot's own gamma."""
    family, (box, values) = evaluator.family, job
    if not box.axes or not isinstance(family, WithVectors) or (pilot := family.pilot()) is None:
        return None
    try:
        learnt = _tuned(pilot, box, progress)
    except (OutOfReach, MemoryError):
        return None
    points = [values | {name: learnt[name] for name in box.vectors}]
    if (axis := box.axes.get("gamma")) is not None:
        gamma = {"gamma": min(max(learnt["gamma"], axis.low), axis.high)}
        costs = {candidate["C"] for candidate in evaluator.candidates}
        points += [points[0] | gamma | {"C": cost} for cost in sorted(costs)]
    return [Start(points[int(np.nanargmin(losses_at(family, points)))], [None] * len(family.folds))]

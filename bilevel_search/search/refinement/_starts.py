"""Where runs start: at the grid's best points, and at local minima between them."""

import math
from collections.abc import Sequence
from itertools import pairwise, product
from statistics import median
from typing import NamedTuple

import numpy as np

from ...models._coordinates import Axis, Box
from ...models._family import Family
from ...models._vectors import WithVectors
from ...solver._accelerated import Accelerated
from ...utils._typing import Array, Params, WarmStart
from ..grid.convex._evaluator import Solution, mean_loss, mean_score
from ..grid.convex._summary import SolvedGrid
from ..grid.convex._wrappers import members_of

_NEIGHBOURHOOD = 1.2  # points closer than this, on the log scale, lead to the same minimum
_SAME_SCORE = 1e-6  # relatively
_FINE = 1.0  # the spacing of a fine grid
_AS_GOOD = 1.02  # a ratio of losses
_MOST_PROBES = 40  # along one axis
_WIDE_GAP = 3.0  # between a grid's values, in which a valley could hide
_MOST_LEVELS = 8  # of each axis that is filled in
_RATIO_LEVELS = 4  # beside an axis that is filled in finely
_LARGE_LEVELS = 6, 3  # on large data: of a single axis, and of each of several


class Start(NamedTuple):
    """A point from which a run of iP-DwCA starts."""

    values: Params
    states: Sequence[WarmStart]  # a warm start, or None, for each fold
    curvatures: Sequence[float] = ()  # of the loss along each axis, or 0 where none is known
    n_steering: int = 0  # how many of the first folds steer the run; 0 for all
    loss: float = -math.inf  # where it is known
    least_score: float = -math.inf  # below which the run ends, if it is made for its score alone

    def is_covered_by(self, run: Accelerated, box: Box) -> bool:
        """Tell whether an earlier run came by, or ended nearby, and found a loss no higher."""
        x = box.position(self.values)
        is_near = run.passed(x) or np.abs(run.x - x).max() < _NEIGHBOURHOOD
        return bool(is_near and run.true_objective <= self.loss)


def _lines(box: Box, points: Sequence[Params]) -> dict[str, list[float]]:
    """List the points' distinct positions along each axis."""
    return {
        name: sorted(map(axis.position, {point[name] for point in points}))
        for name, axis in box.axes.items()
    }


def is_fine(solved_grid: SolvedGrid) -> bool:
    """Tell whether the grid has seen every local minimum, so that one run is enough."""
    for line in _lines(solved_grid.box, solved_grid.evaluator.points).values():
        if len(line) <= 4 or median(b - a for a, b in pairwise(line)) >= _FINE:
            return False
    return True


def best_starts(solved_grid: SolvedGrid, count: int, by_loss: bool = False) -> list[Start]:
    """Start from those of the `count` best points that are not next to a better one.

    Second place goes to the lowest loss, since a score such as accuracy is noisy. That run
    seeks the least loss, so the others need go on only while their score holds.
    """
    numbers = Box(solved_grid.box.axes, {})
    starts = {}
    taken: list[Array] = []
    lowest = int(np.argmin(list(map(mean_loss, solved_grid.solved))))
    indices = [lowest]
    if not by_loss:
        indices = [solved_grid.ranking[0], lowest, *solved_grid.ranking[1:]][:count]
    for index in indices:
        values = solved_grid.evaluator.points[index]
        x = numbers.position(values)
        if all(np.abs(x - other).max(initial=0.0) > _NEIGHBOURHOOD for other in taken):
            row = solved_grid.solved[index]
            states = [solution.warm_start for solution in row]
            starts[index] = Start(values | solved_grid.bases, states, loss=mean_loss(row))
        taken.append(x)
    if lowest in starts:
        for index in starts.keys() - {lowest}:
            score = mean_score(solved_grid.solved[index])
            starts[index] = starts[index]._replace(least_score=score - _SAME_SCORE * abs(score))
    return list(starts.values())


def _n_steering(family: Family, solved: Sequence[Sequence[Solution]]) -> int:
    """Let a few folds steer, if they are enough and favour the same part of the grid as all do."""
    assert family.strategy is not None
    n_validated = np.cumsum([len(fold.test.ids) for fold in family.folds])
    count = int(np.searchsorted(n_validated, family.strategy.steering_rows)) + 1
    if count >= len(family.folds):
        return 0
    lowest = min(solved, key=mean_loss)
    least = min(mean_loss(row[:count]) for row in solved)
    return count if mean_loss(lowest[:count]) <= _AS_GOOD * least else 0


def interpolated_start(
    family: Family,
    axes: dict[str, Axis],
    points: Sequence[Params],
    solved: Sequence[Sequence[Solution]],
) -> Start:
    """Start from the lowest loss, moved on each axis to the foot of its neighbours' parabola."""
    losses = np.array(list(map(mean_loss, solved)))
    lowest = int(losses.argmin())
    shifts = np.array(
        [[a.position(float(point[name])) for name, a in axes.items()] for point in points]
    )
    shifts -= shifts[lowest]
    values = dict(points[lowest])
    curvatures = [0.0] * len(axes)
    for k, (name, axis) in enumerate(axes.items()):
        line = np.flatnonzero(~np.delete(shifts, k, axis=1).any(axis=1) & np.isfinite(losses))
        line = line[np.unique(shifts[line, k], return_index=True)[1]].tolist()
        if lowest in line[1:-1]:
            middle = line.index(lowest)
            three = line[middle - 1 : middle + 2]
            left, _, right = shifts[three, k]
            falling, rising = (losses[three[::2]] - losses[lowest]) / (left, right)
            square = (rising - falling) / (right - left)
            slope = rising - square * right
            if square > 0:
                values[name] = axis.value(axis.position(values[name]) - 0.5 * slope / square)
                curvatures[k] = float(2 * square)
    return Start(
        values,
        [solution.warm_start for solution in solved[lowest]],
        curvatures,
        _n_steering(family, solved),
    )


def _has_a_wide_gap(axis: Axis, line: list[float]) -> bool:
    """Tell whether a valley could hide between two values.

    The ends of a ratio, and zero, lie far out on their scales. Only between those it counts.
    """
    if len(line) > 2 and axis.low == 0:
        line = line[1:]
    return not axis.is_ratio and np.diff(line).max() > _WIDE_GAP


def is_coarse(solved_grid: SolvedGrid) -> bool:
    """Tell whether the grid's best score says little of what lies between its points."""
    lines = _lines(solved_grid.box, solved_grid.evaluator.points)
    return any(map(_has_a_wide_gap, solved_grid.box.axes.values(), lines.values()))


def filling(family: Family, box: Box, points: Sequence[Params]) -> list[Params]:
    """Return a finer grid over the box, if the loss could hide a valley between the `points`."""
    lines = _lines(box, points)
    assert family.strategy is not None
    if not (family.strategy.has_plateaus or family.is_large):
        return []
    has_only_ends = family.strategy.most_filled and all(len(line) == 2 for line in lines.values())
    if not (has_only_ends or any(map(_has_a_wide_gap, box.axes.values(), lines.values()))):
        return []
    levels = []
    if family.is_large:
        most = _LARGE_LEVELS[len(lines) > 1]
    else:
        most = max(family.strategy.most_filled // len(lines) ** 2, _MOST_LEVELS)
    for name, line in lines.items():
        count = min(math.ceil((line[-1] - line[0]) / family.strategy.filled_gap) + 1, most)
        if box.axes[name].is_ratio and family.strategy.most_filled:
            count = min(count, _RATIO_LEVELS)
        places = np.linspace(line[0], line[-1], count)
        levels.append([(name, box.axes[name].value(place)) for place in places])
    return [points[0] | dict(levels_of_point) for levels_of_point in product(*levels)]


def with_restarts(family: Family, box: Box, start: Start) -> list[Start]:
    """List `start`, and any other point from which the family wants its vectors tuned."""
    first = members_of(family)[0]
    if box.vectors and isinstance(first, WithVectors):
        others = first.restarts(box, start.values)
    else:
        others = []
    return [start, *(Start(values, [None] * len(family.folds)) for values in others)]


def _ends_and_middle(axis: Axis) -> list[float]:
    middle = (axis.position(axis.low) + axis.position(axis.high)) / 2
    return [axis.low, axis.value(middle), axis.high]


def losses_at(family: Family, points: Sequence[Params]) -> Array:
    """Compute the mean validation loss at each point, with infinity for NaN."""
    losses = np.zeros(len(points))
    for indices, fits in family.walk_all(points):
        losses[indices] += fits.losses / len(family.folds)
    return np.where(np.isnan(losses), np.inf, losses)


def lowest_start(family: Family, points: Sequence[Params]) -> Start:
    """Start cold, at the point with the lowest loss."""
    lowest = int(losses_at(family, points).argmin()) if len(points) > 1 else 0
    return Start(points[lowest], [None] * len(family.folds))


def local_minima(family: Family, box: Box, points: Sequence[Params]) -> list[tuple[float, Start]]:
    """Find the loss's local minima along lines of probes, lowest first, if the grid is coarse.

    A cross-validation curve can have one that no run from a point of the grid would reach.
    """
    assert family.strategy is not None
    name, spacing = family.strategy.probe_spacing or (None, math.inf)
    if name is None or name not in box.axes:
        return []
    axis = box.axes[name]
    places = sorted({axis.position(point[name]) for point in points})
    if np.diff(places).max() < 1.5 * spacing:
        return []
    count = min(math.ceil((places[-1] - places[0]) / spacing) + 1, _MOST_PROBES)
    line = [axis.value(place) for place in np.linspace(places[0], places[-1], count)]
    levels = [[(n, v) for v in _ends_and_middle(a)] for n, a in box.axes.items() if n != name]
    probes = [points[0] | dict(held) | {name: value} for held in product(*levels) for value in line]
    losses = losses_at(family, probes)
    padded = np.pad(losses.reshape(-1, count), [(0, 0), (1, 1)], constant_values=np.inf)
    lowest = (padded[:, 1:-1] < padded[:, :-2]) & (padded[:, 1:-1] <= padded[:, 2:])
    minima = sorted(np.flatnonzero(lowest), key=losses.__getitem__)
    return [(losses[i], Start(probes[i], [None] * len(family.folds))) for i in minima]

"""What the grid leaves for the refinement and the refit, besides its scores."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ....models._blocks import block_prior
from ....models._coordinates import Axis, Box, Factors, number_in
from ....models._family import Family, FoldSolutions
from ....models._folds import n_validated
from ....utils._typing import Params
from ..._space import Elementwise
from ...folds._blocks import is_of_blocks
from .._results import Declined
from ._block_weights import base_weights, name_the_blocks
from ._evaluator import Evaluator, Solution, mean_loss, mean_score, ranking_of
from ._solving import Solved
from ._workers import Workers
from ._wrappers import members_of

REFINED_SUBGRIDS = 3  # more are seldom won from, and each holds its data


class RowInfo(NamedTuple):
    """What the refit needs to know of a candidate that a family has solved."""

    family: type[Family]
    axes: dict[str, Axis]  # by full name
    is_direct: bool  # the estimator's own solver ends at the optimum
    is_real: bool = False  # real fits gave most of its scores, so its refit is a plain one too
    has_fold_vectors: bool = False  # so its parameters alone would not give its scores

    def at(self, solutions: list[Solution]) -> "RowInfo":
        """Complete it for the candidate with these solutions."""
        n_real = sum(solution.outcome is None for solution in solutions)
        return self._replace(is_real=2 * n_real > len(solutions))

    def edges(self, params: Params) -> dict[str, str]:
        """Name the parameters that are at an end of their range, where a wider one is possible."""
        edges = {}
        for name, axis in self.axes.items():
            value = number_in(params[name])
            if value == axis.low and axis.low > 0:
                edges[name] = "low"
            elif value == axis.high and not (axis.is_ratio and axis.high == 1):
                edges[name] = "high"
        return edges


@dataclass
class SolvedGrid:
    """A subgrid that is kept, with its data. `ranking` lists its points, best first."""

    evaluator: Evaluator
    box: Box
    solved: list[list[Solution]]
    row_info: RowInfo
    ranking: list[int] = field(init=False)

    def __post_init__(self) -> None:
        self.ranking = ranking_of(self.solved)

    @property
    def score(self) -> float:
        return mean_score(self.solved[self.ranking[0]])

    @property
    def bases(self) -> Params:
        """The value from which each vector starts."""
        return {name: factors.base for name, factors in self.box.vectors.items()}

    @property
    def standard_error(self) -> float:
        """That of the best point's score, between the splits."""
        scores = [solution.score for solution in self.solved[self.ranking[0]]]
        with np.errstate(invalid="ignore"):  # a score may be infinite
            return float(np.std(scores) / math.sqrt(len(scores)))


def fold_solutions_of(family: Family, solutions: list[Solution]) -> FoldSolutions | None:
    """Return what a refit can start from, if every fold has kept its solution."""
    starts = [solution.warm_start for solution in solutions]
    if len(starts) != len(family.folds) or any(start is None for start in starts):
        return None
    if family.folds[0].blocks:  # they are of other columns than the refit's
        return None
    return FoldSolutions(family, starts)


def _factors(name: str, spec: Elementwise, evaluator: Evaluator, least_loss: float) -> Factors:
    first = members_of(evaluator.family)[0]
    if is_of_blocks(name):
        base = base_weights(evaluator.subgrid, name)
        prior = block_prior(first, least_loss)
    else:
        base = evaluator.subgrid.tuned_vectors[name].base
        prior = first.prior
    factors = Factors(base, float(spec.low), float(spec.high))
    if spec.shrinkage == "prior" or (spec.shrinkage == "auto" and is_of_blocks(name)):
        # The more rows validate, the less a prior counts.
        return factors._replace(shrinkage=prior / n_validated(first.folds), relative=True)
    return factors._replace(shrinkage=0.0 if spec.shrinkage == "auto" else float(spec.shrinkage))


def box_of(evaluator: Evaluator, least_loss: float = math.inf) -> Box:
    """Span the points of a subgrid, and add its vectors."""
    subgrid = evaluator.subgrid
    axes = {}
    for name in subgrid.variants[0].points[0]:
        values = [point[name] for point in evaluator.points]
        if min(values) < max(values) and subgrid.prefix + name not in subgrid.grid.held:
            axes[name] = Axis.spanning(values, subgrid.family.scalars[name])
    name_the_blocks(evaluator)
    vectors = {
        name: _factors(name, spec, evaluator, least_loss)
        for name, spec in subgrid.vectors.items()
        if subgrid.prefix + name not in subgrid.grid.held
    }
    return Box(axes, vectors)


class GridSummary:
    """Its dicts are by the number of the candidate."""

    def __init__(self, workers: Workers) -> None:
        self.workers = workers
        self.solved_grids: list[SolvedGrid] = []  # those that are worth refining
        self.best: SolvedGrid | None = None  # whether or not it can be refined
        self.automatic: SolvedGrid | None = None  # whose ranges may be widened
        self.declined: list[Declined] = []
        self.row_infos: dict[int, RowInfo] = {}
        self.vectors: dict[int, Params] = {}  # what each `Elementwise` starts from

    def add(self, evaluator: Evaluator, solved: Solved, is_direct: bool) -> None:
        """Take note of a solved subgrid. Its data is kept only if it leads."""
        subgrid = evaluator.subgrid
        family = evaluator.family
        box = box_of(evaluator, min(map(mean_loss, solved.values())))
        axes = subgrid.full_names(box.axes)
        row_info = RowInfo(
            subgrid.family, axes, is_direct, has_fold_vectors=bool(family.folds[0].vectors)
        )
        for index, numbers in enumerate(evaluator.candidates):
            self.row_infos |= dict.fromkeys(numbers, row_info.at(solved[index]))
        if subgrid.vectors:
            bases = {name: vector.base for name, vector in subgrid.tuned_vectors.items()}
            bases |= {name: factors.base for name, factors in box.vectors.items()}
            for number in subgrid.candidates:
                self.vectors[number] = subgrid.as_params(bases)
        self._offer(evaluator, box, [solved[index] for index in range(len(solved))], row_info)

    def fold_solutions(self, candidate: int) -> FoldSolutions | None:
        """Return the solutions of a candidate, if its subgrid is still kept."""
        for kept in filter(None, [self.best, *self.solved_grids]):
            for index, numbers in enumerate(kept.evaluator.candidates):
                if candidate in numbers:
                    return fold_solutions_of(kept.evaluator.family, kept.solved[index])
        return None

    def _offer(
        self, evaluator: Evaluator, box: Box, solved: list[list[Solution]], row_info: RowInfo
    ) -> None:
        offered = SolvedGrid(evaluator, box, solved, row_info)
        if evaluator.subgrid.grid.is_automatic:
            self.automatic = offered
        if self.best is None or offered.score > self.best.score:
            self.best = offered
        if not ((box.axes or box.vectors) and evaluator.family.strategy):
            return
        self.solved_grids.append(offered)
        self.solved_grids.sort(key=lambda solved_grid: -solved_grid.score)
        # The grid says little of what tuning a vector will gain, so the best such subgrid stays.
        with_vectors = next(
            (solved_grid for solved_grid in self.solved_grids if solved_grid.box.vectors), None
        )
        self.solved_grids = [
            solved_grid
            for place, solved_grid in enumerate(self.solved_grids)
            if place < REFINED_SUBGRIDS or solved_grid is with_vectors
        ]

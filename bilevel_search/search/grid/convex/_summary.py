"""What the grid leaves for the refinement and the refit, besides its scores."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._typing import Params
from ....models._coordinates import Axis, Box, Factors
from ....models._family import Family, MayStopShort
from ..._space import Elementwise
from .._results import Declined
from ._evaluator import Evaluator, Solution
from ._solving import Solved
from ._workers import Workers
from ._wrappers import members_of

LEADING_SUBGRIDS = 3  # more are seldom won from, and each holds its data


class Provenance(NamedTuple):
    """What the refit needs to know of a candidate that a family has solved."""

    family: type[Family]
    axes: dict[str, Axis]  # by full name
    allowances: list[float]  # for each model inside the estimator, per unit of `loss`
    loss: float = 0.0

    def at(self, solutions: list[Solution]) -> "Provenance":
        """If real fits gave most of a candidate's scores, its refit is a plain one too."""
        is_real = 2 * sum(each.outcome is None for each in solutions) > len(solutions)
        loss = sum(each.loss for each in solutions) / len(solutions)
        return Provenance(self.family, self.axes, [] if is_real else self.allowances, loss)


@dataclass
class LeadingSubgrid:
    """A subgrid that is worth refining. `ranking` lists its points, best first."""

    evaluator: Evaluator
    box: Box
    solved: list[list[Solution]]
    ranking: list[int]
    score: float
    provenance: Provenance


def _factors(name: str, spec: Elementwise, family: Any, prefix: str) -> Factors:
    bases = family.own_vectors(name)
    if len(lengths := sorted({len(base) for base in bases})) > 1:
        raise ValueError(
            f"Elementwise needs {prefix + name} to have one length, but it differs "
            f"between folds: {lengths}. Fix the number of columns, for instance by giving "
            "OneHotEncoder its categories."
        )
    factors = Factors(bases[0].copy(), float(spec.low), float(spec.high))
    if spec.shrinkage == "prior":  # the more rows validate, the less a prior counts
        first = members_of(family)[0]
        return factors._replace(shrinkage=first.prior / first.n_validated(), relative=True)
    return factors._replace(shrinkage=0.0 if spec.shrinkage == "auto" else float(spec.shrinkage))


def _box_of(evaluator: Evaluator) -> Box:
    subgrid, axes = evaluator.subgrid, {}
    for name in subgrid.variants[0].points[0]:
        values = [point[name] for point in evaluator.points]
        if min(values) < max(values) and subgrid.prefix + name not in subgrid.grid.held:
            axes[name] = Axis.spanning(values, subgrid.family.scalars[name])
    specs = subgrid.vectors.items()
    return Box(axes, {n: _factors(n, spec, evaluator.family, subgrid.prefix) for n, spec in specs})


class GridSummary:
    """By candidate, unless it says otherwise."""

    def __init__(self, workers: Workers) -> None:
        self.workers = workers
        self.leaders: list[LeadingSubgrid] = []
        self.declined: list[Declined] = []
        self.provenances: dict[int, Provenance] = {}
        self.vectors: dict[int, Params] = {}  # what each `Elementwise` starts from
        self.scored_otherwise: dict[int, str] = {}  # by scikit-learn, with the remedy
        self.unconverged: list[str] = []  # the remedy, once for each such fit

    def add(self, evaluator: Evaluator, solved: Solved, scored_otherwise: list[int]) -> None:
        subgrid, family, box = evaluator.subgrid, evaluator.family, _box_of(evaluator)
        members = [each for each in members_of(family) if isinstance(each, MayStopShort)]
        allowances = [member.allowance(1.0) for member in members]
        provenance = Provenance(subgrid.family, subgrid.full_names(box.axes), allowances)
        for index, numbers in enumerate(evaluator.candidates):
            self.provenances |= dict.fromkeys(numbers, provenance.at(solved[index]))
            self.unconverged += [family.remedy for each in solved[index] if not each.converged]
        for number in subgrid.candidates if box.vectors else ():
            bases = {name: factors.base.copy() for name, factors in box.vectors.items()}
            self.vectors[number] = subgrid.full_names(bases)
        self.scored_otherwise |= dict.fromkeys(scored_otherwise, family.remedy)
        if (box.axes or box.vectors) and family.can_refine:
            self._offer(evaluator, box, [solved[index] for index in range(len(solved))], provenance)

    def _offer(
        self, evaluator: Evaluator, box: Box, solved: list[list[Solution]], provenance: Provenance
    ) -> None:
        """Keep the subgrid, and so its data, only while it is among the leaders."""
        with np.errstate(invalid="ignore"):
            scores, losses = np.mean([[(s.score, s.loss) for s in own] for own in solved], axis=1).T
        scores = np.where(np.isnan(scores), -math.inf, scores)
        ranking = np.lexsort((losses, -scores.round(12))).tolist()
        self.leaders.append(
            LeadingSubgrid(evaluator, box, solved, ranking, scores[ranking[0]], provenance)
        )
        self.leaders.sort(key=lambda leader: -leader.score)
        # The grid says little of what tuning a vector will gain, so the best such subgrid stays.
        with_vectors = next((leader for leader in self.leaders if leader.box.vectors), None)
        self.leaders = [
            leader
            for place, leader in enumerate(self.leaders)
            if place < LEADING_SUBGRIDS or leader is with_vectors
        ]

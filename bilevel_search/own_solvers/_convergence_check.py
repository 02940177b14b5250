"""For BilevelSearchCV: whether scikit-learn's own solver would give other scores.

One difference is enough to warn, so only the hardest candidate is tried, and on one split unless
that leaves it open. Where iterations are expensive, the solver first gets a part of its limit: if
it is near the optimum by then, it will end there too.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

from ..models._family import Path
from ..search._progress import Progress
from ..search.grid._results import Request
from ..search.grid.convex._evaluator import Evaluator, Solution, mean_loss
from ..search.grid.convex._solving import Solved
from ..search.grid.convex._subgrids import Variant
from ..utils._silence import silenced
from ._probes import (
    SAME_MODEL,
    are_near,
    real_solution,
    response_distance,
    retracing,
    scores_differ,
    solvers_of,
    stops_near_optimum,
)

# Below the promised 0.01, since another candidate may differ a little more than the hardest.
_OTHER_SCORE = 0.007
_FIRST_ITERATIONS = 30  # fewer would seldom be enough, and each try starts from zero
_GROWTH = 4
_MOST_SPLITS = 10


def would_score_otherwise(request: Request, evaluator: Evaluator, solved: Solved) -> bool:
    """Tell whether any of the subgrid's solvers may stop short, by enough to change a score."""
    with silenced(ConvergenceWarning):
        for variant in evaluator.subgrid.variants:
            if stops_near_optimum(evaluator.family, variant.model):
                continue
            for index in _suspects(evaluator, variant, solved):
                if _Comparison(request, evaluator, variant, index).differs_from(solved[index]):
                    return True
    return False


def _suspects(evaluator: Evaluator, variant: Variant, solved: Solved) -> list[int]:
    """Pick the hardest point that has scores, and the easiest if the solver can fail there too."""
    solvers = solvers_of(evaluator.family, variant.model)
    candidates = set(variant.candidates)
    indices = [
        index
        for index, numbers in enumerate(evaluator.candidates)
        if not candidates.isdisjoint(numbers)
        and all(s.outcome is not None and math.isfinite(s.score) for s in solved[index])
    ]
    if not indices:
        return []

    def difficulty(index: int) -> tuple[float, float]:
        point = evaluator.points[index]
        return evaluator.family.difficulty(point), point.get("l1_ratio", 0.0)

    suspects = [max(indices, key=difficulty)]
    if len(indices) > 1 and solvers[0].may_stop_at_once():
        suspects.append(min(indices, key=difficulty))

    return [k for k in suspects if not all(s.vouches_for(mean_loss(solved[k])) for s in solvers)]


class _Comparison:
    """The estimator's solver at one point: retraced if possible, or else in real fits."""

    def __init__(
        self, request: Request, evaluator: Evaluator, variant: Variant, index: int
    ) -> None:
        self._request = request
        self._evaluator = evaluator
        self._model = variant.model
        self._candidate = min(set(variant.candidates).intersection(evaluator.candidates[index]))
        point = variant.points[variant.candidates.index(self._candidate)]
        self._alone = replace(variant, candidates=[self._candidate], points=[point])

    def _solve(self, fold: int, max_iter: int | None = None) -> Solution | None:
        steps = retracing(self._evaluator, self._alone, max_iter)
        if steps is not None:
            steps.takes_samples = True
            ((_, solution),) = steps.walk(Path([0], [fold]), Progress())
            if solution.outcome is not None:
                return solution
        changes = {} if max_iter is None else {"max_iter": max_iter}
        return real_solution(self._request, self._candidate, self._evaluator.splits[fold], changes)

    def _lower_limits(self) -> Iterator[int]:
        if not self._evaluator.family.is_large or getattr(self._model, "max_iter", None) is None:
            return
        if not solvers_of(self._evaluator.family, self._model)[0].nears_its_end_early():
            return
        limit = _FIRST_ITERATIONS
        while 2 * limit <= self._model.max_iter:
            yield limit
            limit *= _GROWTH

    def differs_from(self, optima: list[Solution]) -> bool:
        """Tell whether it ends with another score than the optimum has."""
        evaluator = self._evaluator
        ours = optima[0]
        for max_iter in (*self._lower_limits(), None):
            theirs = self._solve(0, max_iter)
            if theirs is None:
                return False
            if evaluator.family.is_large and are_near(evaluator, theirs, ours):
                return False
            if theirs.converged:
                break
        assert theirs is not None
        distance = response_distance(theirs.sample, ours.sample)
        is_same_model = distance <= SAME_MODEL
        if not (theirs.converged or is_same_model):
            return True
        if evaluator.family.is_large:
            return scores_differ(evaluator, theirs.score, ours.score, _OTHER_SCORE)
        solvers = solvers_of(evaluator.family, self._model)
        # A regression's score moves smoothly, so a converged fit that is nearly the same will do.
        if theirs.converged and not is_classifier(self._model) and distance <= 3 * SAME_MODEL:
            is_same_model |= not scores_differ(evaluator, theirs.score, ours.score)
        if is_same_model and all(solver.is_worth_probing() for solver in solvers):
            return False
        scores = [(theirs.score, ours.score)]
        for fold, ours in enumerate(optima[1:_MOST_SPLITS], 1):
            theirs = self._solve(fold)
            scores.append((ours.score if theirs is None else theirs.score, ours.score))
        their_mean, our_mean = np.mean(scores, axis=0)
        return scores_differ(evaluator, their_mean, our_mean, _OTHER_SCORE)

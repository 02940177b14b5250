"""For BilevelSearchCV: whether scikit-learn's own solver would give other scores.

One difference is enough to warn, so only the hardest candidate is tried, and on one split unless
that leaves it open. Where iterations are expensive, the solver first gets a part of its limit: if
it is near the optimum by then, it will end there too.
"""

import math
from collections.abc import Iterator

from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

from ..models._family import Family
from ..search.grid._results import Request
from ..search.grid.convex._evaluator import Evaluator, Solution, mean_loss, mean_score
from ..search.grid.convex._solving import Solved
from ..search.grid.convex._subgrids import Variant
from ..utils._silence import silenced
from ..utils._typing import Estimator
from ._probes import (
    SAME_MODEL,
    are_near,
    own_solution,
    response_distance,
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
                if _ends_elsewhere(request, evaluator, variant, index, solved[index]):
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


def _lower_limits(family: Family, model: Estimator) -> Iterator[int]:
    if not family.is_large or getattr(model, "max_iter", None) is None:
        return
    if not solvers_of(family, model)[0].nears_its_end_early():
        return
    limit = _FIRST_ITERATIONS
    while 2 * limit <= model.max_iter:
        yield limit
        limit *= _GROWTH


def _ends_elsewhere(
    request: Request, evaluator: Evaluator, variant: Variant, index: int, optima: list[Solution]
) -> bool:
    """Tell whether the estimator's solver ends with another score at one point."""
    family = evaluator.family
    ours = optima[0]
    for max_iter in (*_lower_limits(family, variant.model), None):
        theirs = own_solution(request, evaluator, variant, index, 0, max_iter)
        if theirs is None or (family.is_large and are_near(evaluator, theirs, ours)):
            return False
        if theirs.converged:
            break
    assert theirs is not None
    distance = response_distance(theirs.sample, ours.sample)
    is_same_model = distance <= SAME_MODEL
    if not (theirs.converged or is_same_model):
        return True
    if family.is_large:
        return scores_differ(evaluator, theirs.score, ours.score, _OTHER_SCORE)
    # A regression's score moves smoothly, so a converged fit that is nearly the same will do.
    if theirs.converged and not is_classifier(variant.model) and distance <= 3 * SAME_MODEL:
        is_same_model |= not scores_differ(evaluator, theirs.score, ours.score)
    if is_same_model and all(s.is_worth_probing() for s in solvers_of(family, variant.model)):
        return False
    optima = optima[:_MOST_SPLITS]
    ends = [theirs]
    for fold, optimum in enumerate(optima[1:], 1):
        ends.append(own_solution(request, evaluator, variant, index, fold) or optimum)
    return scores_differ(evaluator, mean_score(ends), mean_score(optima), _OTHER_SCORE)

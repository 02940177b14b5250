"""For a twin: finding the fits that the estimator's own solver ends away from the optimum."""

import copy
from collections import ChainMap, defaultdict
from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import is_classifier

from ..models._family import Family, Path
from ..search.folds._structure import fitted_models
from ..search.grid._final_fits import real_fit
from ..search.grid._results import Outcome, Request
from ..search.grid.convex._evaluator import Evaluator, Solution, mean_loss, sample_of
from ..search.grid.convex._solving import Solved
from ..search.grid.convex._subgrids import Variant
from ..search.grid.convex._workers import Workers
from ..search.grid.convex._wrappers import WrappedFamily, members_of
from ..utils._typing import Array, Estimator, Params
from ._solvers import OwnSolver, own_solver, share_of_iterations

# Each trades real fits, or false alarms, against a difference that goes unnoticed.
SAME_MODEL = 0.01  # the most by which responses may differ, over their spread
_OTHER_MODEL = 0.1  # the least by which they must, to be reported with no score to show for it
_SAME_SCORE = 0.005
_SPARE_ITERATIONS = 0.6  # a fit that needs more of max_iter could run out on another split


class Probe(NamedTuple):
    """The estimator's own solver at one point on the first split, beside the optimum."""

    point: int  # its index
    outcome: Outcome | None  # None if it failed
    agrees: bool


def solvers_of(family: Family, model: Estimator) -> list[OwnSolver]:
    """Describe the solver of each model inside the estimator."""
    return [own_solver(getattr(member, "plain", member), model) for member in members_of(family)]


def stops_near_optimum(family: Family, model: Estimator) -> bool:
    """Tell whether that is sure for this model's solver, with no need to try."""
    return all(solver.is_direct() for solver in solvers_of(family, model))


def remedy_for(family: Family) -> str:
    """Advise on fits of this family that do not converge."""
    return solvers_of(family, family.estimator)[0].remedy()


def of_variant(
    evaluator: Evaluator, variants: list[Variant], family: Family | None = None
) -> Evaluator:
    """Return an evaluator for some of the variants, perhaps with another solver."""
    subgrid = replace(evaluator.subgrid, variants=variants)
    return evaluator.with_family(family or evaluator.family, subgrid)


def retracing(
    evaluator: Evaluator, variant: Variant, max_iter: int | None = None
) -> Evaluator | None:
    """Make an evaluator that takes the very steps of this variant's own solver, if we can."""
    model = variant.model
    if max_iter is not None:
        model = copy.copy(model)
        model.max_iter = max_iter
    members: list[Any] = [solver.retracing() for solver in solvers_of(evaluator.family, model)]
    if any(member is None for member in members):
        return None
    is_wrapped = isinstance(evaluator.family, WrappedFamily)
    return of_variant(evaluator, [variant], WrappedFamily(members) if is_wrapped else members[0])


def response_distance(theirs: Array | None, ours: Array | None) -> float:
    """Measure how far apart two models' responses are, over the spread of ours."""
    if theirs is None or ours is None or theirs.size != ours.size:
        return np.inf
    change = np.sqrt(np.mean((theirs.reshape(ours.shape) - ours) ** 2))
    return float(change / (ours.std(axis=0).mean() + 1e-9 * np.abs(ours).mean() + 1e-300))


def scores_differ(
    evaluator: Evaluator, theirs: float, ours: float, tol: float = _SAME_SCORE
) -> bool:
    """Compare two scores. One in the units of the target is compared relatively."""
    if np.isnan(theirs) and np.isnan(ours):
        return False
    has_units = not (
        is_classifier(evaluator.subgrid.model) or evaluator.fold_scorer.scoring.ranks_by_r2
    )
    return not abs(theirs - ours) <= tol * max(abs(theirs), 0.0 if has_units else 1.0)


def on_first_split(
    evaluator: Evaluator, workers: Workers, indices: Container[int]
) -> Iterator[dict[int, Solution]]:
    """Yield the first split's solutions at these points, with samples, a path at a time."""
    evaluator.takes_samples = True
    for path in evaluator.family.paths(evaluator.points):
        wanted = [index for index in path.candidates if index in indices]
        if wanted and path.folds[0] == 0:
            (walked,) = workers.map(Evaluator.walk, evaluator, [Path(wanted, [0])])
            yield dict(walked)


def are_near(evaluator: Evaluator, theirs: Solution, ours: Solution) -> bool:
    """Compare two models on large data, where one split's score is evidence enough."""
    if theirs.sample is None or ours.sample is None:
        return False
    if not is_classifier(evaluator.subgrid.model):
        is_same = response_distance(theirs.sample, ours.sample) <= _OTHER_MODEL
        return is_same and not scores_differ(evaluator, theirs.score, ours.score)
    # How far a class is behind does not matter, once it is far behind.
    chances = (
        expit(v) if v.ndim == 1 else softmax(v, axis=1) for v in (theirs.sample, ours.sample)
    )
    return response_distance(*chances) <= _OTHER_MODEL and not scores_differ(
        evaluator, theirs.score, ours.score
    )


def slow_ways_to_optimum(
    optimum: Evaluator, steps: Evaluator, workers: Workers, may_run_out: Callable[[], bool]
) -> tuple[list[int], dict[int, Solution], dict[int, Solution]]:
    """Find the points at which the estimator's solver takes long, but ends near the optimum.

    Its steps are retraced on the first split, from the hardest point on, until one does so with
    iterations to spare, or with a warning that stands for all the splits. With the points come the
    solutions on that split: the retraced ones, and ours.
    """
    every = range(len(steps.points))
    spare = _SPARE_ITERATIONS * optimum.subgrid.model.max_iter
    theirs: dict[int, Solution] = {}
    ours: dict[int, Solution] = {}
    for batch in on_first_split(steps, workers, every):
        theirs |= batch
        if all(solution.is_quick for solution in batch.values()):
            break
        near = [
            index
            for index, solution in batch.items()
            if solution.iterations <= spare or (not solution.converged and may_run_out())
        ]
        if near and not ours:
            ours = dict(ChainMap(*on_first_split(optimum, workers, every)))
        near = [i for i in near if ours[i].converged and are_near(optimum, batch[i], ours[i])]
        if near:
            return near + [index for index in every if index not in theirs], theirs, ours
    return [], theirs, ours


def _real_solution(
    request: Request, candidate: int, split: int, changes: Params
) -> Solution | None:
    """Make one real fit. Its `iterations` are the share of the limit that it used."""
    real = real_fit(request, candidate, split, changes=changes)
    if real is None:
        return None
    outcome, fitted, fold = real
    method = "decision_function" if is_classifier(fitted) else "predict"
    try:
        sample = sample_of(getattr(fitted, method)(fold.scored[0].X))
    except Exception:  # the scorer has met it too
        sample = None
    share = max(map(share_of_iterations, fitted_models(fitted)))
    score = request.scoring.primary(outcome["test_scores"])
    return Solution(split, outcome, score, 0.0, share < 1, sample=sample, iterations=share)


def own_solution(
    request: Request,
    evaluator: Evaluator,
    variant: Variant,
    index: int,
    fold: int = 0,
    max_iter: int | None = None,
) -> Solution | None:
    """Run a variant's own solver at one point: retraced if possible, or else in a real fit.

    Its `iterations` are a share of the limit. Only a real fit has an outcome, since the solver's
    warning may be due. None stands for a fit that failed.
    """
    candidate = min(set(variant.candidates).intersection(evaluator.candidates[index]))
    point = variant.points[variant.candidates.index(candidate)]
    steps = retracing(evaluator, replace(variant, candidates=[candidate], points=[point]), max_iter)
    if steps is not None:
        steps.takes_samples = True
        ((_, solution),) = steps.walk(Path([0], [fold]))
        if solution.outcome is not None:
            share = solution.iterations / (max_iter or variant.model.max_iter)
            return solution._replace(outcome=None, iterations=share)
    changes = {} if max_iter is None else {"max_iter": max_iter}
    return _real_solution(request, candidate, evaluator.splits[fold], changes)


def _agrees(evaluator: Evaluator, theirs: Solution, ours: Solution) -> bool:
    """Tell whether a solver ends at the optimum, with iterations to spare for the other splits."""
    has_spare = theirs.iterations <= _SPARE_ITERATIONS
    if evaluator.family.is_large:  # a fit that has run out has given the warning for them all
        return (has_spare or not theirs.converged) and are_near(evaluator, theirs, ours)
    is_same = response_distance(theirs.sample, ours.sample) <= SAME_MODEL
    return has_spare and is_same and not scores_differ(evaluator, theirs.score, ours.score)


def probes(
    request: Request,
    evaluator: Evaluator,
    variant: Variant,
    solved: Solved,
    known: dict[int, Solution],
) -> Iterator[Probe]:
    """Try the solver from the hardest point of each line on, until it agrees with the optimum.

    The easier points are then taken to agree too. Some solvers are also tried from the easy end.
    `known` holds any real fits on the first split that were made already, by point.
    """
    solvers = solvers_of(evaluator.family, variant.model)
    lines = defaultdict(list)
    ratios = {point.get("l1_ratio") for point in evaluator.points}
    for index, point in enumerate(evaluator.points):
        if all(solution.outcome is not None for solution in solved[index]):
            lines[point.get("l1_ratio") if 2 * len(ratios) <= len(solved) else None].append(index)
    for line in lines.values():
        line.sort(key=lambda index: evaluator.family.difficulty(evaluator.points[index]))
        for end in (-1, 0) if solvers[0].may_stop_at_once() else (-1,):
            while line:
                index = line.pop(end)
                if all(solver.vouches_for(mean_loss(solved[index])) for solver in solvers):
                    break
                theirs = known.get(index) or own_solution(request, evaluator, variant, index)
                agrees = theirs is not None and _agrees(evaluator, theirs, solved[index][0])
                yield Probe(index, theirs and theirs.outcome, agrees)
                if agrees:
                    break

"""Finding out where the estimator's own solver ends somewhere else than at the optimum."""

import warnings
from collections import ChainMap, defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

from ...._typing import Array, Estimator
from ....models._family import MayStopShort, Path, has_run_out
from ...folds._structure import fitted_models
from .._final_fits import real_fit
from .._results import Outcome, Request
from ._evaluator import Evaluator, Solution, sample_of
from ._solving import Solved
from ._subgrids import Variant
from ._workers import Workers
from ._wrappers import WrappedFamily, members_of

# Each trades real fits, or false alarms, against a difference that goes unnoticed.
_SAME_MODEL = 0.01  # the most by which responses may differ, over their spread
_OTHER_MODEL = 0.1  # the least by which they must, to be reported with no score to show for it
_SAME_SCORE = 0.005
_SPARE_ITERATIONS = 0.6  # a fit that needs more of max_iter could run out on another split


class Probe(NamedTuple):
    """The estimator's own solver at one point on the first split, beside the optimum."""

    point: int  # its index
    outcome: Outcome | None  # None if it failed
    agrees: bool
    scores_otherwise: bool


def stops_near_optimum(family: Any, model: Estimator) -> bool:
    """Whether that is sure for this model's solver, on any data."""
    first = members_of(family)[0]
    return not isinstance(first, MayStopShort) or first.is_direct(model)


def of_variant(evaluator: Evaluator, variants: list[Variant], family: Any = None) -> Evaluator:
    """An evaluator for some of the variants, perhaps with another solver."""
    subgrid = replace(evaluator.subgrid, variants=variants)
    return evaluator.with_family(family or evaluator.family, subgrid)


def retracing(evaluator: Evaluator, variant: Variant) -> Evaluator | None:
    """An evaluator that takes the very steps of this variant's own solver, if there is one."""
    members = [member.retracing(variant.model) for member in members_of(evaluator.family)]
    if any(member is None for member in members):
        return None
    is_wrapped = isinstance(evaluator.family, WrappedFamily)
    return of_variant(evaluator, [variant], WrappedFamily(members) if is_wrapped else members[0])


def _distance(theirs: Array | None, ours: Array | None) -> float:
    if theirs is None or ours is None or theirs.size != ours.size:
        return np.inf
    change = np.sqrt(np.mean((theirs.reshape(ours.shape) - ours) ** 2))
    return float(change / (ours.std(axis=0).mean() + 1e-9 * np.abs(ours).mean() + 1e-300))


def _differ(evaluator: Evaluator, theirs: float, ours: float) -> bool:
    """A score in the units of the target is compared relatively."""
    has_units = not (
        is_classifier(evaluator.subgrid.model) or evaluator.fold_scorer.scoring.ranks_by_r2
    )
    return not abs(theirs - ours) <= _SAME_SCORE * max(abs(theirs), 0.0 if has_units else 1.0)


def on_first_split(
    evaluator: Evaluator, workers: Workers, indices: Container[int]
) -> Iterator[dict[int, Solution]]:
    """The solutions at these points, with their samples, a path at a time and only on demand."""
    evaluator.takes_samples = True
    for path in evaluator.family.paths(evaluator.points):
        if path.folds[0] == 0 and (wanted := [i for i in path.candidates if i in indices]):
            (found,) = workers.map(Evaluator.walk, evaluator, [Path(wanted, [0])])
            yield dict(found)


def _are_near(evaluator: Evaluator, theirs: Solution, ours: Solution) -> bool:
    """Of two classifiers on large data, where one split's score is evidence enough."""
    if theirs.sample is None or ours.sample is None:
        return False
    # How far a class is behind does not matter, once it is far behind.
    chances = (
        expit(v) if v.ndim == 1 else softmax(v, axis=1) for v in (theirs.sample, ours.sample)
    )
    return _distance(*chances) <= _OTHER_MODEL and not _differ(evaluator, theirs.score, ours.score)


def slow_ways_to_optimum(
    optimum: Evaluator, steps: Evaluator, workers: Workers, may_run_out: Callable[[], bool]
) -> tuple[list[int], dict[int, Solution], dict[int, Solution]]:
    """The points at which the estimator's solver ends near the optimum, if that takes it long.

    Its steps are retraced on the first split, from the hardest point on, until one does so with
    iterations to spare, or with a warning that stands for all the splits. With the points come the
    solutions on that split: the retraced ones, and ours.
    """
    every, spare = range(len(steps.points)), _SPARE_ITERATIONS * optimum.subgrid.model.max_iter
    theirs: dict[int, Solution] = {}
    ours: dict[int, Solution] = {}
    for found in on_first_split(steps, workers, every):
        theirs |= found
        if all(each.is_quick for each in found.values()):
            break
        near = [
            index
            for index, each in found.items()
            if each.iterations <= spare or (not each.converged and may_run_out())
        ]
        if near and not ours:
            ours = dict(ChainMap(*on_first_split(optimum, workers, every)))
        near = [i for i in near if ours[i].converged and _are_near(optimum, found[i], ours[i])]
        if near:
            return near + [index for index in every if index not in theirs], theirs, ours
    return [], theirs, ours


def _retraced_probe(steps: Evaluator, workers: Workers, candidate: int, ours: Solution) -> Probe:
    """It has no outcome, since the solver's warning may be due. Only a twin gives that one."""
    index = next(k for k, numbers in enumerate(steps.candidates) if candidate in numbers)
    theirs = next(on_first_split(steps, workers, [index]))[index]
    distance, differs = (
        _distance(theirs.sample, ours.sample),
        _differ(steps, theirs.score, ours.score),
    )
    is_late = theirs.iterations > _SPARE_ITERATIONS * steps.subgrid.model.max_iter
    is_late &= steps.family.options.as_estimator
    agrees = distance <= _SAME_MODEL and not (is_late or differs)
    return Probe(
        index, None, agrees, theirs.outcome is not None and (differs or distance > _OTHER_MODEL)
    )


def _probe(
    request: Request, evaluator: Evaluator, candidate: int, index: int, ours: Solution
) -> Probe:
    found = real_fit(request, candidate, evaluator.splits[0])
    if found is None:
        return Probe(index, None, False, False)
    outcome, fitted, fold = found
    method = "decision_function" if is_classifier(fitted) else "predict"
    try:
        sample = sample_of(getattr(fitted, method)(fold.scored[0].X))
    except Exception:  # the scorer has met it too
        return Probe(index, outcome, False, False)
    theirs = ours._replace(score=request.scoring.primary(outcome["test_scores"]), sample=sample)
    models = fitted_models(fitted)
    is_late = any(has_run_out(model, _SPARE_ITERATIONS) for model in models)
    if evaluator.family.is_large:  # a fit that has run out has given the warning for them all
        is_near = _are_near(evaluator, theirs, ours)
        return Probe(
            index, outcome, is_near and (not is_late or any(map(has_run_out, models))), not is_near
        )
    distance, differs = _distance(sample, ours.sample), _differ(evaluator, theirs.score, ours.score)
    agrees = distance <= _SAME_MODEL and not (is_late or differs)
    return Probe(index, outcome, agrees, differs or distance > _OTHER_MODEL)


def probes(
    request: Request, evaluator: Evaluator, variant: Variant, solved: Solved, workers: Workers
) -> Iterator[Probe]:
    """Fits from the hardest point of each line on, until one agrees with the optimum.

    The easier points are then taken to agree too. Some solvers are also tried from the easy end.
    """
    members, own, lines = members_of(evaluator.family), set(variant.candidates), defaultdict(list)
    steps = retracing(evaluator, variant)
    ratios = {point.get("l1_ratio") for point in evaluator.points}
    for index, point in enumerate(evaluator.points):
        if all(each.outcome is not None for each in solved[index]):
            lines[point.get("l1_ratio") if 2 * len(ratios) <= len(solved) else None].append(index)
    for line in lines.values():
        line.sort(key=lambda index: evaluator.family.difficulty(evaluator.points[index]))
        for end in (-1, 0) if members[0].may_stop_at_once(variant.model) else (-1,):
            for count in range(len(line)):
                if not line:
                    break
                index = line.pop(end)
                loss = float(np.mean([each.loss for each in solved[index]]))
                if all(member.vouches_for(variant.model, loss) for member in members):
                    break
                candidate = min(own.intersection(evaluator.candidates[index]))
                if steps is None:
                    probe = _probe(request, evaluator, candidate, index, solved[index][0])
                else:
                    probe = _retraced_probe(steps, workers, candidate, solved[index][0])
                yield probe._replace(point=index)
                if probe.agrees:
                    break
                if request.settings is not None:  # a warning needs only samples of a long line
                    for _ in range(min(count**2 + len(line) // 6, len(line) // 2)):
                        line.pop(end)


Check = Callable[[Solved], Iterable[int]]


def checks_of(request: Request, evaluator: Evaluator, workers: Workers) -> Iterator[Check]:
    """Given the optima, each finds candidates to which a solver would give another score."""
    for variant in evaluator.subgrid.variants:
        if stops_near_optimum(evaluator.family, variant.model):
            continue
        steps = retracing(evaluator, variant)
        if steps is None or steps.family.is_expensive:
            yield partial(_probed_otherwise, request, evaluator, variant, steps is None, workers)
            continue
        found = on_first_split(steps, workers, range(len(steps.points)))
        # The hardest go now, before the optimum's own copy of X is made.
        found = chain([next(found)], found)
        yield partial(_retraced_otherwise, evaluator, steps, found, workers)


def _probed_otherwise(
    request: Request, evaluator: Evaluator, variant: Variant, are_real: bool, workers: Workers,
    solved: Solved,
) -> set[int]:  # fmt: skip
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        made = list(probes(request, evaluator, variant, solved, workers))
        found = [probe.point for probe in made if probe.scores_otherwise]
        if made and are_real and not found:
            found = _otherwise_later(request, evaluator, variant, made[0].point, solved)
    return {k for index in found for k in evaluator.candidates[index]} & set(variant.candidates)


def _otherwise_later(
    request: Request, evaluator: Evaluator, variant: Variant, index: int, solved: Solved
) -> list[int]:
    """This point, if the first split cannot speak for the others, and they score it otherwise."""
    members = members_of(evaluator.family)
    if evaluator.family.is_large or all(each.is_worth_probing(variant.model) for each in members):
        return []
    candidate, scores = min(set(variant.candidates) & set(evaluator.candidates[index])), []
    for ours in solved[index]:
        found = ours.split != evaluator.splits[0] and real_fit(request, candidate, ours.split)
        theirs = request.scoring.primary(found[0]["test_scores"]) if found else ours.score
        scores.append((theirs, ours.score))
    return [index] if _differ(evaluator, *np.mean(scores, axis=0)) else []


def _retraced_otherwise(
    evaluator: Evaluator, steps: Evaluator, firsts: Iterable[dict[int, Solution]],
    workers: Workers, solved: Solved,
) -> Iterator[int]:  # fmt: skip
    """The first split shows which points are in doubt, and the others what those would score."""
    by_candidate = {k: solved[i] for i, numbers in enumerate(evaluator.candidates) for k in numbers}
    ours = [by_candidate[numbers[0]] for numbers in steps.candidates]
    wanted = {index for index, own in enumerate(ours) if all(each.outcome for each in own)}
    scores = {}
    for every in firsts:
        if not (first := {index: each for index, each in every.items() if index in wanted}):
            continue
        if evaluator.family.is_large:
            far = [i for i, each in first.items() if not _are_near(evaluator, each, ours[i][0])]
            yield from (number for index in far for number in steps.candidates[index])
            if not far:  # nor are the easier points
                return
            continue
        for index, theirs in first.items():
            is_same = _distance(theirs.sample, ours[index][0].sample) <= _SAME_MODEL
            if theirs.outcome is not None and not (theirs.converged and is_same):
                scores[index] = [theirs.score]
    for found in workers.walks(steps, lambda i, split: i in scores and split != steps.splits[0]):
        for index, theirs in found:
            scores[index].append(theirs.score)
    for index, own in scores.items():
        if _differ(evaluator, float(np.mean(own)), float(np.mean([s.score for s in ours[index]]))):
            yield from steps.candidates[index]

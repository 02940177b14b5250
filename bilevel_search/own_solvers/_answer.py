"""A twin's answer: what the estimator's own solver would give, from our solvers where they may."""

import warnings
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import chain

from sklearn.exceptions import ConvergenceWarning

from ..search.grid._own_fits import OWN_FITS
from ..search.grid._results import (
    N_SEEDS,
    Declined,
    Evaluation,
    Fit,
    Outcome,
    Request,
    Scored,
)
from ..search.grid.convex._evaluator import Evaluator, Solution
from ..search.grid.convex._preparation import evaluators, may_be_modelled
from ..search.grid.convex._solving import PATHS, answers_of, flattened, solve_all
from ..search.grid.convex._workers import Workers
from ..search.grid.convex._wrappers import members_of
from ..solver._settings import IPDwCA
from ..utils._threads import single_threaded_blas
from ._probes import (
    Probe,
    of_variant,
    on_first_split,
    own_solution,
    probes,
    remedy_for,
    retracing,
    slow_ways_to_optimum,
    solvers_of,
    stops_near_optimum,
)

Walks = Iterator[list[tuple[int, Solution]]]
Answers = Iterator[Scored | Declined]
_RETRACED = "the solver's own steps, retraced"
_PROBE = "they check that the estimator's own solver reaches the optimum"
_IS_QUICK = "the estimator's own solver needs so few steps that it is as quick"
_STOPS_SHORT = "the estimator's own solver stops short of the optimum, or may"


class EstimatorAnswer:
    """Each fit ends where the estimator's own solver would, after the same random draws."""

    settings = IPDwCA()
    is_estimators_own = True

    def evaluate(self, request: Request, so_far: Evaluation) -> Answers:
        """Serve what a family can solve."""
        if not may_be_modelled(request):
            return
        workers = Workers(request.n_jobs, request.progress)
        with suppress(MemoryError):  # scikit-learn would go on
            for evaluator in evaluators(request, so_far.outcomes, workers.n_threads):
                if isinstance(evaluator, Declined):
                    yield evaluator
                    continue
                with single_threaded_blas():
                    yield from _as_estimator(request, evaluator, workers, so_far.outcomes)

    def fail(self, error: Exception) -> None:
        """Leave the error to real fits, which report it as scikit-learn's search does."""


def _every(index: int, split: int) -> bool:
    return True


def _if_converged(solutions: list[tuple[int, Solution]]) -> list[tuple[int, Solution]]:
    return [(i, s if s.converged else s._replace(outcome=None)) for i, s in solutions]


def _as_estimator(
    request: Request, evaluator: Evaluator, workers: Workers, done: Mapping[Fit, Outcome]
) -> Answers:
    """Serve a subgrid as the estimator would.

    Each solver is judged alone, so that adding one never changes another's rows.
    """

    def walks(chosen: Evaluator, is_wanted: Callable[[int, int], bool] = _every) -> Walks:
        def is_waiting(index: int, split: int) -> bool:
            return any((k, split) not in done for k in chosen.candidates[index])

        return workers.walks(chosen, lambda *fit: is_wanted(*fit) and is_waiting(*fit))

    family = evaluator.family
    variants = evaluator.subgrid.variants
    sure = [variant for variant in variants if stops_near_optimum(family, variant.model)]
    if sure:
        chosen = of_variant(evaluator, sure)
        if chosen.loose_tol:
            solved = yield from solve_all(request, chosen, workers)
            batches: Walks = iter([flattened(solved)])
        else:
            batches = walks(chosen)
        for batch in batches:
            yield from answers_of(chosen, _if_converged(batch), PATHS)
    for variant in variants:
        if any(variant is other for other in sure):
            continue
        steps = retracing(evaluator, variant)
        if steps is not None and family.is_large:
            yield from _retraced_at_first(
                request, of_variant(evaluator, [variant]), steps, workers, walks
            )
        elif steps is not None and not members_of(steps.family)[0].is_expensive:
            yield from _retraced(steps, walks(steps))
        elif all(solver.is_worth_probing() for solver in solvers_of(family, variant.model)):
            chosen = of_variant(evaluator, [variant])
            if family.is_large:
                yield from _probed_at_first(request, chosen, workers, walks)
            else:
                yield from _probed(request, chosen, steps, workers, walks)
        else:
            yield Declined(
                request.fits_of(variant.candidates), _STOPS_SHORT, remedy_for(family), True
            )


def _retraced_at_first(
    request: Request,
    optimum: Evaluator,
    steps: Evaluator,
    workers: Workers,
    walks: Callable[..., Walks],
) -> Answers:
    """Retrace the first split. Where it ends at the optimum, that serves the other splits."""
    first = steps.splits[0]

    def work() -> tuple[list, list[Solution]]:
        near, *both = slow_ways_to_optimum(
            optimum, steps, workers, lambda: not _warning_is_error(steps)
        )
        return [near, *([*side.items()] for side in both)], [s for b in both for s in b.values()]

    name = {"grid": [request.candidates[numbers[0]] for numbers in steps.candidates]}
    near, *both = request.remembered(name, steps.splits, "near", work)
    theirs, ours = ({index: Solution(*fields) for index, fields in side} for side in both)
    rest = walks(steps, lambda i, split: i not in near and (split != first or i not in theirs))
    yield from _retraced(steps, chain([[*theirs.items()]], rest))
    rest = walks(optimum, lambda i, split: i in near and split != first)
    for batch in chain([[(i, ours[i]) for i in near if i not in theirs]], rest):
        yield from answers_of(optimum, _if_converged(batch), PATHS)


def _retraced(steps: Evaluator, walks: Walks) -> Answers:
    """Serve retraced fits. Where the solver's warning is an error, real fits must meet it."""
    is_error = None
    for batch in walks:
        if is_error is None and not all(solution.converged for _, solution in batch):
            is_error = _warning_is_error(steps)
        yield from answers_of(steps, _if_converged(batch) if is_error else batch, _RETRACED)
    if is_error is not None:
        remedy = remedy_for(members_of(steps.family)[0].family)
        yield Declined([], "the estimator's own solver ran out of iterations", remedy)


def _warning_is_error(steps: Evaluator) -> bool:
    """Give the solver's own warning, from the estimator's module, where filters expect it."""
    module = steps.subgrid.family.estimator_type.__module__
    text = members_of(steps.family)[0].warning
    try:
        warnings.warn_explicit(text, ConvergenceWarning, module, 0, module)
    except ConvergenceWarning:
        return True
    return False


def _own_fit(evaluator: Evaluator, probe: Probe) -> Answers:
    """Serve a probe's real fit. It draws out of turn, so one that stops short may not serve."""
    n_seeds = evaluator.subgrid.variants[0].n_seeds
    if probe.outcome is not None and (probe.agrees or not n_seeds):
        fits = [(number, evaluator.splits[0]) for number in evaluator.candidates[probe.point]]
        yield Declined(fits, _PROBE, is_modelled=True)
        yield Scored(
            OWN_FITS, dict.fromkeys(fits, probe.outcome | {N_SEEDS: n_seeds}), are_own=True
        )


def _probed_at_first(
    request: Request, evaluator: Evaluator, workers: Workers, walks: Callable[..., Walks]
) -> Answers:
    """Probe the first split of large data, and solve only the paths that will be used."""
    family = evaluator.family
    variant = evaluator.subgrid.variants[0]
    every = range(len(evaluator.points))
    hardest = max(every, key=lambda index: family.difficulty(evaluator.points[index]))
    theirs = own_solution(request, evaluator, variant, hardest)
    if theirs is None or solvers_of(family, variant.model)[0].is_quick(theirs.iterations):
        yield from _own_fit(evaluator, Probe(hardest, theirs and theirs.outcome, False))
        yield Declined(request.fits_of(variant.candidates), _IS_QUICK, is_modelled=True)
        return
    first = dict(ChainMap(*on_first_split(evaluator, workers, every)))
    solved = {index: [solution] for index, solution in _if_converged([*first.items()])}
    for probe in list(probes(request, evaluator, variant, solved, {hardest: theirs})):
        yield from _own_fit(evaluator, probe)
        if not probe.agrees:
            del solved[probe.point]
    trusted = {index: row[0] for index, row in solved.items() if row[0].outcome is not None}
    left = [number for k in every if k not in trusted for number in evaluator.candidates[k]]
    if left:
        yield Declined(request.fits_of(left), _STOPS_SHORT, remedy_for(family), True)
    rest = walks(evaluator, lambda index, split: index in trusted and split != evaluator.splits[0])
    for batch in chain([[*trusted.items()]], rest):
        yield from answers_of(evaluator, _if_converged(batch), PATHS)


def _probed(
    request: Request,
    evaluator: Evaluator,
    steps: Evaluator | None,
    workers: Workers,
    walks: Callable[..., Walks],
) -> Answers:
    """Serve the optimum where probes allow it, and elsewhere any `steps`, or else real fits."""
    evaluator.takes_samples = True
    solved = yield from solve_all(request, evaluator, workers)
    for solutions in solved.values():  # what is not probed must not be half the optimum's
        if not all(solution.converged and solution.outcome for solution in solutions):
            solutions[:] = [solution._replace(outcome=None) for solution in solutions]
    for probe in list(probes(request, evaluator, evaluator.subgrid.variants[0], solved, {})):
        numbers = evaluator.candidates[probe.point]
        yield from _own_fit(evaluator, probe)
        if not probe.agrees:
            del solved[probe.point]
        if not probe.agrees and steps is None:
            yield Declined(
                request.fits_of(numbers), _STOPS_SHORT, remedy_for(evaluator.family), True
            )
    yield from answers_of(evaluator, flattened(solved), PATHS)
    if steps is not None:
        yield from _retraced(steps, walks(steps, lambda index, _: index not in solved))

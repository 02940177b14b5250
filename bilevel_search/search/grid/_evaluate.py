"""The one function between choosing candidates and scoring them."""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from time import perf_counter

from joblib import effective_n_jobs

from ...utils import _randomness
from ...utils._deadline import OutOfTime
from ...utils._memory import require_memory
from ...utils._user_code import shared_generator
from ._batches import in_batches
from ._own_fits import DRAWN_FROM, own_fits
from ._results import STORED, Declined, Evaluation, Request, Scored, Way, is_sound
from ._shared_fits import shared_fits
from ._thresholds import threshold_fits
from ._verification import verify_checkpoint

_BYTES_PER_FIT = 700


def stored_fits(request: Request, so_far: Evaluation) -> Iterator[Scored]:
    """Serve the fits that an earlier run has left in the checkpoint."""
    if request.checkpoint is None:
        return
    outcomes = {}
    for candidate, split in request.waiting(so_far.outcomes):
        outcome = request.checkpoint.get(request.candidates[candidate], split)
        if outcome and DRAWN_FROM not in outcome:  # such a fit must wait for its turn
            outcomes[candidate, split] = outcome
    yield Scored(STORED, outcomes)


def thresholds(request: Request, so_far: Evaluation) -> Iterator[Scored | Declined]:
    """Serve decision thresholds. Their inner model goes through the ways in its turn."""
    return threshold_fits(request, so_far, evaluate_aside)


def convex_paths(request: Request, so_far: Evaluation) -> Iterator[Scored | Declined]:
    """Serve the linear and kernel models, with the search's own answer."""
    return request.answer.evaluate(request, so_far)


# Each is offered what those before it have left. Real fits serve all the rest.
WAYS: list[Way] = [stored_fits, thresholds, convex_paths, shared_fits]


def evaluate_candidates(
    request: Request, ways: Sequence[Way] = WAYS, so_far: Evaluation | None = None
) -> Evaluation:
    """Score every candidate on the request's splits, less any fits that are done `so_far`."""
    n_fits = len(request.candidates) * len(request.splits)
    remedy = "Use fewer splits, or ranges in place of long lists."
    require_memory(n_fits * _BYTES_PER_FIT, f"Recording {n_fits:,} fits", remedy)
    result = so_far or Evaluation()
    is_seeded = _randomness.is_seeded()
    follows_seed = is_seeded and effective_n_jobs(request.n_jobs) == 1
    request = replace(request, follows_global_seed=follows_seed)
    reason = shared_generator(request.estimator_and_values, request.scoring.scorer)
    if reason is not None:
        request = _without_checkpoint(request, reason)
        # The optimum need not have scikit-learn's random numbers, and is still to be refined.
        ways = [way for way in ways if way is convex_paths and not request.answer.is_estimators_own]
    with _randomness.draws_undone(is_seeded):
        if ways:
            _share(request, ways, result)
    if reason is not None:
        remedy = "Give each estimator an integer as its random_state"
        result.declined.append(Declined(request.waiting(result.outcomes), reason, remedy))
    # In several processes, scikit-learn's fits would draw from the workers' own generators.
    with _randomness.draws_undone(is_seeded and not follows_seed):
        _follow(own_fits, request, result)
    return result


def evaluate_aside(request: Request) -> Evaluation:
    """Score some candidates by the ways alone, inside another evaluation."""
    result = Evaluation()
    for way in WAYS:
        _follow(way, request, result)
    return result


def _without_checkpoint(request: Request, reason: str) -> Request:
    if request.checkpoint is not None:
        request.checkpoint.refuse(reason)
    return replace(request, checkpoint=None)


def _share(request: Request, ways: Sequence[Way], result: Evaluation) -> None:
    """Offer the fits to each way, a batch of splits at a time."""
    scoring = request.scoring
    if stored_fits in ways:
        verify_checkpoint(request, evaluate_candidates)
    earlier = set(result.outcomes)
    # Only a twin promises scikit-learn's draws, and a refinement needs its steps to stay fixed.
    request.folds.may_draw = not request.repeats_draws
    scoring.may_draw = not request.repeats_draws
    try:
        for batch in in_batches(request):
            for way in ways:
                _follow(way, batch, result)
    finally:
        scoring.may_draw = True
    if scoring.has_drawn:
        result.outcomes = {fit: result.outcomes[fit] for fit in earlier}
        result.served.clear()
        reason = "the scorer draws from numpy's global generator, which is seeded"
        result.declined = [Declined(request.waiting(earlier), reason)]


def _follow(way: Way, request: Request, result: Evaluation) -> None:
    """Record all that a way answers. The time in a pipeline's steps is counted apart."""
    folds = request.folds

    def clock() -> float:
        return perf_counter() - folds.seconds

    began = clock()
    steps_began = folds.seconds
    with suppress(OutOfTime), closing(way(request, result)) as answers:  # type: ignore[type-var]
        for answer in answers:
            if isinstance(answer, Declined):
                result.declined.append(answer)
            elif answer.outcomes:
                _record(request, result, answer, clock() - began)
                began = clock()
            if request.scoring.has_drawn and way is not own_fits:
                break
    result.step_seconds += folds.seconds - steps_began


def _record(request: Request, result: Evaluation, scored: Scored, seconds: float) -> None:
    new = {fit: outcome for fit, outcome in scored.outcomes.items() if fit not in result.outcomes}
    uncounted = {fit: outcome for fit, outcome in new.items() if fit not in result.counted}
    result.counted.update(uncounted)
    request.progress.fits_done(uncounted, scored.are_announced, is_work=scored.how != STORED)
    if not scored.are_final:
        new = {}
    result.outcomes.update(new)
    if request.deadline.is_set:
        splits = range(len(request.data.splits))
        if any(all((k, split) in result.outcomes for split in splits) for k, _ in new):
            request.deadline.note_a_row()
    if scored.are_own:
        result.real_fits.update(new)
    count, earlier = result.served.get(scored.how, (0, 0.0))
    result.served[scored.how] = count + len(new), earlier + seconds
    is_void = request.scoring.has_drawn and not scored.are_announced
    if request.checkpoint is not None and scored.how != STORED and not is_void:
        request.checkpoint.put(
            (request.candidates[candidate], split, outcome)
            for (candidate, split), outcome in new.items()
            if is_sound(outcome, request.scoring)
        )

"""The one function between choosing candidates and scoring them."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from time import perf_counter
from typing import Any

from ..._memory import require_memory
from ._own_fits import own_fits
from ._results import STORED, Declined, Evaluation, Found, Request, Scored, Way
from ._shared_fits import shared_fits
from .convex._way import convex_paths

_BYTES_PER_FIT = 700


def stored_fits(request: Request, so_far: Evaluation) -> Iterator[Scored]:
    """The fits that an earlier run has left in the checkpoint."""
    if (checkpoint := request.checkpoint) is not None:
        fits = request.waiting(so_far.outcomes)
        found = {fit: checkpoint.get(request.candidates[fit[0]], fit[1]) for fit in fits}
        yield Scored(STORED, {fit: outcome for fit, outcome in found.items() if outcome})


# Each is offered what those before it have left. The last serves everything.
WAYS: list[Way] = [stored_fits, convex_paths, shared_fits, own_fits]


def evaluate_candidates(
    request: Request, ways: Sequence[Way] = WAYS, so_far: Evaluation | None = None
) -> Evaluation:
    """Score every candidate on every split, less any fits that are done `so_far`."""
    n_fits, result = len(request.candidates) * len(request.data.splits), so_far or Evaluation()
    remedy = "Use fewer splits, or ranges in place of long lists."
    require_memory(n_fits * _BYTES_PER_FIT, f"Recording {n_fits:,} fits", remedy)
    began = perf_counter()
    for way in ways:
        answers: Any = way(request, result)
        with closing(answers):
            for answer in answers:
                if isinstance(answer, Declined):
                    result.declined.append(answer)
                elif isinstance(answer, Found):
                    result.found.append(answer.value)
                elif answer.outcomes:
                    _record(request, result, answer, perf_counter() - began)
                    began = perf_counter()
    return result


def _record(request: Request, result: Evaluation, scored: Scored, seconds: float) -> None:
    new = {fit: each for fit, each in scored.outcomes.items() if fit not in result.outcomes}
    uncounted = {fit: each for fit, each in new.items() if fit not in result.counted}
    result.counted.update(uncounted)
    request.progress.fits_done(uncounted, scored.are_announced, is_work=scored.how != STORED)
    new = new if scored.are_final else {}
    result.outcomes.update(new)
    result.own.update(new if scored.are_own else ())
    count, earlier = result.served.get(scored.how, (0, 0.0))
    result.served[scored.how] = count + len(new), earlier + seconds
    if request.checkpoint is not None and scored.how != STORED:
        # A failure may have been the machine's, so it is tried again.
        finished = (each for each in new.items() if each[1]["fit_error"] is None)
        request.checkpoint.put(
            (request.candidates[k], split, each) for (k, split), each in finished
        )

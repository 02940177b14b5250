"""The last way: the estimator's own fits, exactly as scikit-learn's searches make them."""

import random
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from typing import Any

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed

from ...utils import _randomness
from ...utils._exceptions import warn
from ...utils._silence import silenced
from ...utils._sklearn import fit_and_score, take_rows
from ...utils._typing import Estimator, Params, UserData
from .._space import without_vectors
from ..folds._steps import WORTH_PROCESSES
from ..scoring._predictions import SIDES, PredictionKeeper
from ._results import N_SEEDS, STORED, Evaluation, Fit, Outcome, Request, Scored

OWN_FITS = "the estimator's own fits"
# In an outcome: the states of the seeded global generator before and after its real fit.
DRAWN_FROM = "drawn_from"
DRAWN_TO = "drawn_to"
Job = tuple[Callable[..., Any], tuple[Any, ...], Params]  # as `delayed` makes it
_FEW_FITS = 20  # that another way has left. If they are quick, processes are not worth starting.
_CAPPED = (
    "{} fits reached a limit of iterations, set because libsvm might never end there, so their "
    "scores are approximate. Scale the features, or lower the largest C."
)


def _numbered(
    number: int, function: Callable[..., Any], *arguments: object, **named: object
) -> Any:
    return number, function(*arguments, **named)


def run_jobs(request: Request, jobs: Iterable[Job]) -> Iterator[tuple[int, Any]]:
    """Yield each job's number and result; as soon as it is done, if anything waits for it."""
    options = {"n_jobs": request.n_jobs, "pre_dispatch": request.pre_dispatch}
    backend = get_active_backend()[0]
    is_awaited = request.checkpoint is not None or request.progress.shows_time_left
    is_awaited |= request.deadline.is_set
    jobs = takewhile(lambda _: not request.deadline.has_passed, jobs)
    is_awaited |= _randomness.is_seeded() and effective_n_jobs(request.n_jobs) == 1
    if not (is_awaited and backend.supports_return_generator):
        return enumerate(Parallel(**options)(jobs))
    return Parallel(**options, return_as="generator_unordered")(
        delayed(_numbered)(number, function.__wrapped__, *arguments, **named)  # type: ignore[attr-defined]
        for number, (function, arguments, named) in enumerate(jobs)
    )


def _fit_score_and_predict(
    estimator: Estimator, X: UserData, y: UserData, keeper: PredictionKeeper, **options: object
) -> Outcome:
    outcome = fit_and_score(estimator, X, y, return_estimator=True, **options)
    fitted = outcome.pop("estimator")
    if outcome["fit_error"] is not None:
        return outcome
    train = options["train"]
    if keeper.on_train:
        sides = [options["test"], train]
    else:
        sides = [options["test"]]
    with _randomness.draws_undone(_randomness.is_seeded()):
        for key, rows in zip(SIDES, sides):
            outcome[key] = keeper.collect(fitted, take_rows(fitted, X, None, rows, train)[0])
    return outcome


def _job(request: Request, fit: Fit, limits: Params) -> Job:
    data = request.data
    scoring = request.scoring
    (candidate, split) = fit
    function = fit_and_score
    kept = {}
    if scoring.keeper is not None:
        function = _fit_score_and_predict
        kept = {"keeper": scoring.keeper}
    return delayed(function)(
        clone(request.estimator),
        data.X,
        data.y,
        parameters=without_vectors(request.candidates[candidate]) | limits,
        train=data.splits[split][0],
        test=data.splits[split][1],
        scorer=scoring.scorer,
        fit_params=data.fit_params,
        score_params=data.score_params,
        return_train_score=scoring.with_train,
        return_times=True,
        error_score=scoring.error_score,
        verbose=request.progress.verbose,
        split_progress=(split, len(data.splits)),
        candidate_progress=(candidate, len(request.candidates)),
        **request.progress.callback_arguments(fit),
        **kept,
    )


def _here(request: Request, fit: Fit, limits: Params) -> Outcome:
    return Parallel(1)([_job(request, fit, limits)])[0]


class _InThisProcess:
    """Makes real fits one by one. It counts those that reach a limit which we have set."""

    def __init__(self, request: Request, limits: dict[Fit, Params]) -> None:
        self._request = request
        self._limits = limits
        self.n_capped = 0

    def fit(self, fit: Fit) -> Scored:
        self._request.deadline.check()
        limits = self._limits.get(fit)
        if limits is None:
            return Scored(OWN_FITS, {fit: _here(self._request, fit, {})}, True, True)
        # libsvm's own warning would name a max_iter that the user never set.
        with silenced(ConvergenceWarning) as dropped:
            outcome = _here(self._request, fit, limits)
        self.n_capped += dropped.count > 0 and "max_iter" in limits
        return Scored(OWN_FITS, {fit: outcome}, True, True)


def own_fits(request: Request, so_far: Evaluation) -> Iterator[Scored]:
    """Serve all that is left. liblinear has one generator, so never in threads of our choosing."""
    limits = so_far.limits()
    here = _InThisProcess(request, limits)
    if request.follows_global_seed:
        yield from _in_scikit_learns_order(request, so_far, here)
    else:
        waiting = request.waiting(so_far.outcomes)
        yield from (here.fit(fit) for fit in waiting if fit in limits)
        yield from _in_parallel(request, so_far, [f for f in waiting if f not in limits], here)
    if here.n_capped:
        warn(ConvergenceWarning, _CAPPED.format(here.n_capped))


def _in_parallel(
    request: Request, so_far: Evaluation, fits: list[Fit], here: _InThisProcess
) -> Iterator[Scored]:
    if so_far.outcomes and effective_n_jobs(request.n_jobs) > 1:
        while 0 < len(fits) < _FEW_FITS:
            fit = fits.pop()
            scored = here.fit(fit)
            yield scored
            if len(fits) * scored.outcomes[fit]["fit_time"] > WORTH_PROCESSES:
                break
    if fits:
        for number, outcome in run_jobs(request, (_job(request, fit, {}) for fit in fits)):
            yield Scored(OWN_FITS, {fits[number]: outcome}, True, True)


def _in_scikit_learns_order(
    request: Request, so_far: Evaluation, here: _InThisProcess
) -> Iterator[Scored]:
    """Go through every fit, so that each real one meets the generator as it would there."""
    checkpoint = request.checkpoint
    for fit in request.waiting():
        if fit in so_far.outcomes:
            outcome = so_far.outcomes[fit]
            if N_SEEDS in outcome:
                _randomness.draw_seeds(outcome[N_SEEDS])
                so_far.outcomes[fit] = outcome | {N_SEEDS: 0}
            continue
        if checkpoint is None:
            yield here.fit(fit)
            continue
        before = _randomness.get_state()
        stored = checkpoint.get(request.candidates[fit[0]], fit[1])
        if stored and _randomness.is_same_state(before, stored.get(DRAWN_FROM)):
            _randomness.set_state(stored[DRAWN_TO])
            yield Scored(STORED, {fit: stored})
            continue
        python_state = random.getstate()
        scored = here.fit(fit)
        after = _randomness.get_state()
        if random.getstate() != python_state:
            checkpoint.refuse("a fit draws from Python's own global generator")
        if not _randomness.is_same_state(before, after):
            scored.outcomes[fit] |= {DRAWN_FROM: before, DRAWN_TO: after}
        yield scored

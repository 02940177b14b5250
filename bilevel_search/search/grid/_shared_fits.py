"""The way for any estimator: its own `fit`, called less often.

A pipeline's steps are fitted once for each split and setting. After them, a sharer may serve
several candidates from one fit.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from sklearn.base import BaseEstimator
from sklearn.utils.parallel import delayed

from ...sharing._registry import sharer_of
from ...sharing._sharer import Sharer
from ...utils import _sklearn
from ...utils._exceptions import NotModelled
from ...utils._meta_estimators import is_pipeline
from ...utils._randomness import SET_A_SEED, draws_undone
from ...utils._typing import Estimator
from ..folds._steps import Setting
from ..folds._structure import identity, structure_of
from ._final_fits import FinalFold, final_setting
from ._own_fits import OWN_FITS, run_jobs
from ._results import Declined, Evaluation, Fit, Outcome, Request, Scored

_AFTER_STEPS = "own fits after shared steps"
_DRAWS = "the model draws from numpy's global generator, which is seeded"


class _Group(NamedTuple):
    """Candidates that one fit serves. Without a `sharer` there is only one."""

    sharer: Sharer | None
    models: dict[int, Estimator]


class _Task(NamedTuple):
    fold: FinalFold
    group: _Group
    split: int


class _Served(NamedTuple):
    how: str = ""
    outcomes: list[Outcome | None] = []  # noqa: RUF012
    refusal: NotModelled | None = None


def _shared_names(request: Request, setting: Setting) -> tuple[Sharer | None, set[str]]:
    """Find the sharer, and the full names of the parameters that may differ."""
    prefix, model = structure_of(setting.estimator, False)[:2]
    sharer = sharer_of(model)
    if sharer is None:
        return None, set()
    if None in request.scoring.read(setting.estimator):
        raise NotModelled("the scorer needs each fitted estimator itself")
    try:
        _sklearn.validate_parameters(model)
    except ValueError as error:
        raise NotModelled(str(error)) from None
    return sharer, {prefix + name for name in sharer.shared(model)}


def _first_step(setting: Setting) -> Hashable:
    if setting.step_keys:
        return setting.step_keys[0]
    return setting.key


def _plan(
    request: Request, candidates: list[int]
) -> tuple[list[tuple[Setting, list[_Group]]], list[Declined]]:
    """Group the candidates by their steps, and then by the fit that they can share."""
    plan: dict[Hashable, tuple[Setting, dict[Hashable, _Group]]] = {}
    declined = []
    for number in candidates:
        with draws_undone(request.follows_global_seed) as watch:
            setting = final_setting(request, number)
        model = structure_of(setting.estimator, False).model
        if not isinstance(model, BaseEstimator) or _sklearn.has_callbacks(model):
            continue
        if watch.has_drawn:
            declined.append(Declined(request.fits_of([number]), _DRAWS, SET_A_SEED))
            continue
        sharer = None
        key: Hashable = number
        try:
            sharer, names = _shared_names(request, setting)
        except NotModelled as reason:
            declined.append(Declined.because(request.fits_of([number]), reason))
        if sharer is not None:
            if request.follows_global_seed and sharer.draws(model):
                remedy = f"Give {type(model).__name__} a random_state, such as random_state=0"
                declined.append(Declined(request.fits_of([number]), _DRAWS, remedy))
                continue
            key = identity(item for item in setting.params.items() if item[0] not in names)
        groups = plan.setdefault(setting.key, (setting, {}))[1]
        groups.setdefault(key, _Group(sharer, {})).models[number] = model
    n_users: Counter[Hashable] = Counter()
    for setting, groups in plan.values():
        if structure_of(setting.estimator, False).transforms:
            n_users[_first_step(setting)] += len(groups)
    worthwhile = []
    for setting, groups in plan.values():
        shares_steps = n_users[_first_step(setting)] > 1
        shares_steps |= request.folds.keeps_every_step and bool(setting.step_keys)
        kept = [group for group in groups.values() if shares_steps or len(group.models) > 1]
        if kept:
            worthwhile.append((setting, kept))
    # Settings that begin with the same steps follow each other, while those are in the cache.
    return sorted(worthwhile, key=lambda entry: repr(entry[0].step_keys)), declined


def _serve(fold: FinalFold, group: _Group, follows_global_seed: bool) -> _Served:
    models = list(group.models.values())
    with draws_undone(follows_global_seed) as watch:
        if group.sharer is None or len(models) == 1:
            alone = fold.fit_alone(models[0])
            how = _AFTER_STEPS if fold.has_steps else OWN_FITS
            served = _Served(how, [alone[0] if alone else None])
        else:
            outcomes = fold.fit_together(group.sharer, models)
            if isinstance(outcomes, NotModelled):
                return _Served(refusal=outcomes)
            served = _Served(group.sharer.how, list(outcomes))
    if watch.has_drawn:
        return _Served(refusal=NotModelled(_DRAWS, SET_A_SEED))
    return served


def shared_fits(request: Request, so_far: Evaluation) -> Iterator[Scored | Declined]:
    """Serve what can be shared. Anything that fails is left to a real fit, which reports it."""
    estimator = request.estimator
    if not (is_pipeline(estimator) or sharer_of(estimator)) or _sklearn.has_callbacks(estimator):
        return
    if _sklearn.is_on_a_device(request.data.X, request.data.y):
        return
    request.deadline.check()
    limited = so_far.limits()
    waiting = {fit for fit in request.waiting(so_far.outcomes) if fit not in limited}
    plan, declined = _plan(request, sorted({candidate for candidate, _ in waiting}))
    yield from declined
    settings = [setting for setting, _ in plan]
    wanted = [
        (number, split)
        for number, (_, groups) in enumerate(plan)
        for split in request.splits
        if any((candidate, split) in waiting for group in groups for candidate in group.models)
    ]
    runner = _Runner(request)
    for wave in request.folds.in_waves(settings, wanted, request.n_jobs):
        request.deadline.check()
        tasks = []
        for number, split, inputs in wave:
            groups = plan[number][1]
            if isinstance(inputs, Exception):
                fits = [(candidate, split) for group in groups for candidate in group.models]
                yield Declined.because(fits, inputs)
                continue
            fold = FinalFold.of(request, inputs, split, _needs_estimator(request, groups))
            for sharer, models in groups:
                left = {k: model for k, model in models.items() if (k, split) in waiting}
                if left:
                    tasks.append(_Task(fold, _Group(sharer, left), split))
        yield from runner.run(tasks)
        if runner.drawing_types >= {
            type(m) for _, gs in plan for g in gs for m in g.models.values()
        }:
            yield Declined(sorted(waiting), _DRAWS, SET_A_SEED)
            return


def _needs_estimator(request: Request, groups: list[_Group]) -> bool:
    models = (next(iter(group.models.values())) for group in groups)
    return any(None in request.scoring.read(model) for model in models)


class _Runner:
    """Runs tasks. What has been refused once is not tried again, since each try costs a fit."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._refusals: dict[int, NotModelled] = {}  # of its sharer, by candidate
        self.drawing_types: set[type] = set()

    def run(self, tasks: list[_Task]) -> Iterator[Scored | Declined]:
        """Run the tasks. A group that its sharer declines runs again, a candidate at a time."""
        if self._request.follows_global_seed and len(tasks) > 1:
            for task in tasks:
                yield from self.run([task])
            return
        fresh = []
        refused = []
        for task in tasks:
            number, model = next(iter(task.group.models.items()))
            if type(model) in self.drawing_types:
                yield Declined(_fits_of(task), _DRAWS, SET_A_SEED)
            elif task.group.sharer is not None and number in self._refusals:
                refused.append(task)
            else:
                fresh.append(task)
        follows_seed = self._request.follows_global_seed
        jobs = (delayed(_serve)(task.fold, task.group, follows_seed) for task in fresh)
        for index, served in run_jobs(self._request, jobs) if fresh else ():
            task = fresh[index]
            fits = _fits_of(task)
            if served.refusal is None:
                outcomes = {fit: outcome for fit, outcome in zip(fits, served.outcomes) if outcome}
                yield Scored(served.how, outcomes, are_own=len(fits) == 1)
            elif str(served.refusal) == _DRAWS:
                self.drawing_types.update(map(type, task.group.models.values()))
                yield Declined.because(fits, served.refusal)
            else:
                self._refusals.update(dict.fromkeys(task.group.models, served.refusal))
                refused.append(task)
        singles = []
        for task in refused:
            yield Declined.because(_fits_of(task), self._refusals[next(iter(task.group.models))])
            for number, model in task.group.models.items():
                singles.append(task._replace(group=_Group(None, {number: model})))
        if singles:
            yield from self.run(singles)


def _fits_of(task: _Task) -> list[Fit]:
    return [(candidate, task.split) for candidate in task.group.models]

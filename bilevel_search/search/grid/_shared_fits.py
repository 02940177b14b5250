"""The way for any estimator: its own `fit`, called less often.

A pipeline's steps are fitted once for each split and setting. After them, a sharer may serve
several candidates from one fit.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from sklearn.base import BaseEstimator
from sklearn.utils.parallel import delayed

from ... import _sklearn
from ..._exceptions import NotModelled
from ..._typing import Estimator
from ...sharing._registry import sharer_of
from ...sharing._sharer import Sharer
from ..folds._steps import Setting
from ..folds._structure import identity, is_pipeline, structure_of
from ._final_fits import FinalFold, final_setting
from ._own_fits import OWN_FITS, run_jobs
from ._results import Declined, Evaluation, Fit, Outcome, Request, Scored

_AFTER_STEPS = "own fits after shared steps"


class _Group(NamedTuple):
    """Candidates that one fit serves. Without a `sharer` there is only one."""

    sharer: Sharer | None
    models: dict[int, Estimator]


def _shared_names(request: Request, setting: Setting) -> tuple[Sharer | None, set[str]]:
    """The sharer, and the full names of the parameters that may differ. Raises NotModelled."""
    prefix, model = structure_of(setting.estimator, False)[:2]
    if (sharer := sharer_of(model)) is None:
        return None, set()
    if None in request.scoring.read(setting.estimator):
        raise NotModelled("the scorer needs each fitted estimator itself")
    try:
        _sklearn.validate_parameters(model)
    except ValueError as error:
        raise NotModelled(str(error)) from None
    return sharer, {prefix + name for name in sharer.shared(model)}


def _plan(
    request: Request, candidates: list[int]
) -> tuple[list[tuple[Setting, list[_Group]]], list[Declined]]:
    plan: dict[Hashable, tuple[Setting, dict[Hashable, _Group]]] = {}
    declined = []
    for k in candidates:
        setting, sharer, key = final_setting(request, k), None, k
        model = structure_of(setting.estimator, False).model
        if not isinstance(model, BaseEstimator) or _sklearn.has_callbacks(model):
            continue
        try:
            sharer, names = _shared_names(request, setting)
            if sharer is not None:
                key = identity(p for p in request.candidates[k].items() if p[0] not in names)  # type: ignore[assignment]
        except NotModelled as reason:
            declined.append(Declined(request.fits_of([k]), str(reason)))
        groups = plan.setdefault(setting.key, (setting, {}))[1]
        groups.setdefault(key, _Group(sharer, {})).models[k] = model
    first_steps: dict[Hashable, list[Hashable]] = defaultdict(list)
    for setting, groups in plan.values():
        if setting.step_keys or structure_of(setting.estimator, False).transforms:
            first_steps[(*setting.step_keys, setting.key)[0]] += groups
    worthwhile = []
    for setting, groups in plan.values():
        shares_steps = len(first_steps[(*setting.step_keys, setting.key)[0]]) > 1
        kept = [group for group in groups.values() if shares_steps or len(group.models) > 1]
        worthwhile += [(setting, kept)] * bool(kept)
    return worthwhile, declined


def _serve(fold: FinalFold, group: _Group) -> tuple[str, list[Outcome | None], str]:
    """How the group was served, its outcomes, and why its sharer declined if it did."""
    models = list(group.models.values())
    if group.sharer is None or len(models) == 1:
        alone = fold.fit_alone(models[0])
        return _AFTER_STEPS if fold.has_steps else OWN_FITS, [alone[0] if alone else None], ""
    found = fold.fit_together(group.sharer, models)
    return ("", [], found) if isinstance(found, str) else (group.sharer.how, list(found), "")


def shared_fits(request: Request, so_far: Evaluation) -> Iterator[Scored | Declined]:
    """Anything that fails here is left to the estimator's own fit, which reports it."""
    estimator, data = request.estimator, request.data
    if not (is_pipeline(estimator) or sharer_of(estimator)) or _sklearn.has_callbacks(estimator):
        return
    if _sklearn.is_on_a_device(data.X, data.y):
        return
    limited = so_far.limits()
    waiting = {fit for fit in request.waiting(so_far.outcomes) if fit[0] not in limited}
    plan, declined = _plan(request, sorted({candidate for candidate, _ in waiting}))
    yield from declined
    settings = [setting for setting, _ in plan]
    wanted = [
        (number, split)
        for number, (_, groups) in enumerate(plan)
        for split in range(len(data.splits))
        if any((k, split) in waiting for group in groups for k in group.models)
    ]
    for wave in request.folds.in_waves(settings, wanted, request.n_jobs):
        tasks = []
        for number, split, inputs in wave:
            groups = plan[number][1]
            if isinstance(inputs, Exception):
                fits = [(k, split) for group in groups for k in group.models]
                yield Declined(fits, str(inputs))
                continue
            fold = FinalFold.of(request, inputs, split, None in _methods(request, groups))
            for sharer, models in groups:
                if left := {k: model for k, model in models.items() if (k, split) in waiting}:
                    tasks.append((fold, _Group(sharer, left), split))
        yield from _run(request, tasks)


def _methods(request: Request, groups: list[_Group]) -> list[str | None]:
    models = (next(iter(group.models.values())) for group in groups)
    return [method for model in models for method in request.scoring.read(model)]


def _run(
    request: Request, tasks: list[tuple[FinalFold, _Group, int]]
) -> Iterator[Scored | Declined]:
    """A group that its sharer declines runs again, a candidate at a time."""
    again = []
    for number, (how, outcomes, reason) in run_jobs(
        request, (delayed(_serve)(fold, group) for fold, group, _ in tasks)
    ):
        fold, group, split = tasks[number]
        fits: list[Fit] = [(k, split) for k in group.models]
        if reason:
            yield Declined(fits, reason)
            again += [(fold, _Group(None, {k: m}), split) for k, m in group.models.items()]
        served = {fit: outcome for fit, outcome in zip(fits, outcomes) if outcome}
        yield Scored(how, served, are_own=len(fits) == 1)
    if again:
        yield from _run(request, again)

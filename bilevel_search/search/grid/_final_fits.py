"""Fitting and scoring only the last step of a pipeline, on what its fitted steps give."""

import copy
from collections.abc import Iterator
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

from sklearn import get_config
from sklearn.base import clone

from ..._exceptions import NotModelled
from ..._input_checks import is_unchanged
from ..._sklearn import take_entries, take_params
from ..._typing import Estimator
from ...sharing._sharer import Responses, Sharer
from .._space import without_vectors
from ..folds._catching import fit_on
from ..folds._splits import Part
from ..folds._steps import Inputs, Setting, setting_of
from ..folds._structure import assembled, configured, structure_of
from ..scoring._scorers import Scoring, stand_in
from ._results import Outcome, Request, outcome_of


def final_setting(request: Request, candidate: int) -> Setting:
    """A candidate's estimator, in which any meta-estimator is a part of the last step."""
    params = without_vectors(request.candidates[candidate])
    estimator = configured(request.estimator, params)
    return setting_of(estimator, params, False, get_config()["enable_metadata_routing"])


class FinalFold(NamedTuple):
    """All that a worker needs for one split. It holds no more than that, since it may be sent."""

    scoring: Scoring
    train: Part
    scored: list[Part]  # the test rows, then perhaps the training rows, as the steps give them
    steps: Estimator | None  # these two only for a scorer that needs the estimator itself
    raw: list[Part]
    has_steps: bool

    @classmethod
    def of(cls, request: Request, inputs: Inputs, split: int, is_whole: bool) -> "FinalFold":
        data, scored, raw = request.data, [], []
        for on_train, (X,) in enumerate(inputs.predicted_on):
            rows = data.splits[split][not on_train]
            y = None if data.y is None else take_entries(data.y, rows)
            scored.append(Part(X, y, take_params(data.X, data.score_params, rows)))
            if is_whole:
                raw.append(data.part(inputs.steps, split, bool(on_train), data.score_params))
        steps = inputs.steps if is_whole else None
        has_steps = structure_of(inputs.steps, False).transforms
        return cls(request.scoring, inputs.fitted_on[0], scored, steps, raw, has_steps)

    def fit_alone(
        self, model: Estimator, is_scored: bool = True
    ) -> tuple[Outcome, Estimator] | None:
        """The model's own fit. None if it fails: the whole estimator's will then report that."""
        began, model = perf_counter(), clone(model)
        try:
            fit_on(model, given := copy.deepcopy(self.train))
        except Exception:
            return None
        if self.scoring.with_train and not is_unchanged(given.X, self.train.X):
            return None  # it works in place, which a scorer of the training rows may see
        if not is_scored:
            return {}, model
        fit_time, scores, seconds = perf_counter() - began, [], []
        whole = model if self.steps is None else assembled(self.steps, iter([model]), False)
        for rows in self.raw or self.scored:
            scores.append(self.scoring(whole, copy.deepcopy(rows)))
            seconds.append(perf_counter() - began - fit_time)
        return outcome_of(scores, fit_time, seconds[0]), model

    def fit_together(self, sharer: Sharer, models: list[Estimator]) -> list[Outcome] | str:
        """An outcome for each model, or the reason why there is none."""
        methods = [str(method) for method in dict.fromkeys(self.scoring.read(models[0]))]
        began, tables = perf_counter(), [rows.X for rows in self.scored]
        try:
            found = sharer.respond(models, copy.deepcopy(self.train), tables, methods)
        except NotModelled as reason:
            return str(reason)
        except Exception as error:
            return f"the shared fit failed: {error}"
        seconds = (perf_counter() - began) / len(models)
        return list(self._outcomes(models, found, seconds))

    def _outcomes(
        self, models: list[Estimator], found: list[Responses], seconds: float
    ) -> Iterator[Outcome]:
        for model, (classes, answers) in zip(models, found):
            began, scores = perf_counter(), []
            for rows, answer in zip(self.scored, answers):
                respond: Any = partial(lambda known, method: known[method].copy(), answer)
                scores.append(self.scoring(stand_in(model, classes, respond), rows))
            yield outcome_of(scores, seconds, (perf_counter() - began) / len(scores))


def real_fit(
    request: Request, candidate: int, split: int, is_scored: bool = True
) -> tuple[Outcome, Estimator, FinalFold] | None:
    """One fit of the last step, in this thread, with the fitted step. None if anything fails."""
    setting = final_setting(request, candidate)
    if isinstance(inputs := request.folds.inputs(setting, split), Exception):
        return None
    fold = FinalFold.of(request, inputs, split, None in request.scoring.read(setting.estimator))
    found = fold.fit_alone(structure_of(setting.estimator, False).model, is_scored)
    return None if found is None else (*found, fold)

"""Fitting and scoring only the last step of a pipeline, on what its fitted steps give."""

import copy
from time import perf_counter
from typing import NamedTuple

from ...estimators._blocks import block_labels
from ...sharing._sharer import Responses, Sharer
from ...utils._exceptions import NotModelled
from ...utils._input_checks import is_unchanged
from ...utils._sklearn import take_entries, take_params
from ...utils._typing import Estimator, Params
from .._space import without_vectors
from ..folds._catching import fit_on
from ..folds._splits import Part
from ..folds._steps import Inputs, Setting, setting_of
from ..folds._structure import assembled, configured, structure_of
from ..scoring._predictions import SIDES
from ..scoring._scorers import Scoring, stand_in
from ._results import N_SEEDS, Outcome, Request, outcome_of


def final_setting(request: Request, candidate: int) -> Setting:
    """Make a candidate's estimator, in which any meta-estimator is a part of the last step."""
    params = without_vectors(request.candidates[candidate])
    estimator = configured(request.estimator, params)
    return setting_of(request.estimator, params, estimator, unwraps=False)


class FinalFold(NamedTuple):
    """All that a worker needs for one split. It holds no more than that, since it may be sent."""

    scoring: Scoring
    train: Part
    scored: list[Part]  # the test rows, then perhaps the training rows, as the steps give them
    steps: Estimator | None  # these two only for a scorer that needs the estimator itself
    raw: list[Part]
    has_steps: bool
    step_seconds: tuple[float, float]

    @classmethod
    def of(cls, request: Request, inputs: Inputs, split: int, is_whole: bool) -> "FinalFold":
        """Gather a split. If it `is_whole`, the scorer is given the steps and the raw rows."""
        data = request.data
        scored = []
        raw = []
        for on_train, (X,) in enumerate(inputs.predicted_on):
            rows = data.splits[split][not on_train]
            y = None if data.y is None else take_entries(data.y, rows)
            scored.append(Part(X, y, take_params(data.X, data.score_params, rows)))
            if is_whole:
                raw.append(data.part(inputs.steps, split, bool(on_train), data.score_params))
        steps = inputs.steps if is_whole else None
        has_steps = structure_of(inputs.steps, False).transforms
        train = inputs.fitted_on[0]
        return cls(request.scoring, train, scored, steps, raw, has_steps, inputs.seconds)

    def fit_alone(
        self, model: Estimator, is_scored: bool = True
    ) -> tuple[Outcome, Estimator] | None:
        """Fit a copy of the model. None if that fails: a fit of the whole will then report it."""
        began = perf_counter()
        try:
            model = copy.deepcopy(model)
            given = copy.deepcopy(self.train)
            fit_on(model, given)
        except Exception:
            return None
        if self.scoring.with_train and not is_unchanged(given[:2], self.train[:2]):
            return None  # it works in place, which a scorer of the training rows may see
        if not is_scored:
            return {}, model
        fit_time = perf_counter() - began
        if self.steps is None:
            whole = model
        else:
            whole = assembled(self.steps, iter([model]), False)
        sides = self.raw or self.scored
        scores = []
        score_times = []
        for rows in sides:
            began = perf_counter()
            given = copy.deepcopy(rows)
            scores.append(self.scoring(whole, given))
            score_times.append(perf_counter() - began)
            if self.scoring.named and not is_unchanged(given.X, rows.X):
                return None  # it predicts in place, where the steps would give each scorer a copy
        outcome = self._outcome(scores, fit_time, score_times[0])
        if self.scoring.keeper is not None:
            for key, rows in zip(SIDES[: 1 + self.scoring.keeper.on_train], sides):
                outcome[key] = self.scoring.keeper.collect(whole, copy.deepcopy(rows.X))
        return outcome, model

    def fit_together(self, sharer: Sharer, models: list[Estimator]) -> list[Outcome] | NotModelled:
        """Return an outcome for each model, or the reason why there is none."""
        methods = [str(method) for method in dict.fromkeys(self.scoring.read(models[0]))]
        Xs = [rows.X for rows in self.scored]
        responses = sharer.respond(models, copy.deepcopy(self.train), Xs, methods)
        outcomes: dict[int, Outcome] = {}
        while True:  # each is scored as it comes, so that the predictions do not pile up
            try:
                response = next(responses, None)
            except NotModelled as reason:
                return reason.with_traceback(None)
            except Exception as error:
                return NotModelled(f"the shared fit failed: {error}")
            if response is None:
                return [outcomes[index] for index in range(len(models))]
            outcomes[response.model] = self._scored(models[response.model], response)

    def _scored(self, model: Estimator, response: Responses) -> Outcome:
        began = perf_counter()
        scores = []
        for rows, answer in zip(self.scored, response.answers):
            known = stand_in(model, response.classes, lambda m, answer=answer: answer[m].copy())  # type: ignore[misc]
            scores.append(self.scoring(known, rows))
        score_time = response.predict_seconds + (perf_counter() - began) / len(scores)
        outcome = self._outcome(scores, response.fit_seconds, score_time)
        if response.n_seeds:
            outcome[N_SEEDS] = response.n_seeds
        keeper = self.scoring.keeper
        if keeper is not None:
            for key, answer in zip(SIDES[: 1 + keeper.on_train], response.answers):
                outcome[key] = {
                    method: keeper.aligned(method, answer[method], response.classes, model)
                    for method in keeper.methods_of(model)
                }
        return outcome

    def _outcome(self, scores: list, fit_time: float, score_time: float) -> Outcome:
        """Record a fit, with the times that the candidate would take alone, with its steps."""
        if self.steps is None:
            score_time += self.step_seconds[1]
        return outcome_of(scores, fit_time + self.step_seconds[0], score_time)


def real_fit(
    request: Request,
    candidate: int,
    split: int,
    is_scored: bool = True,
    changes: Params | None = None,
) -> tuple[Outcome, Estimator, FinalFold] | None:
    """Fit the last step once, in this thread, with any `changes` to the model's parameters.

    Returns the outcome, the fitted step and its fold; or None if anything fails.
    """
    setting = final_setting(request, candidate)
    inputs = request.folds.inputs(setting, split)
    if isinstance(inputs, Exception):
        return None
    fold = FinalFold.of(request, inputs, split, None in request.scoring.read(setting.estimator))
    model = structure_of(setting.estimator).model
    model.__dict__.update(changes or {})
    if isinstance(getattr(model, "groups", None), str):  # it is fitted apart from its pipeline
        model.groups = block_labels(inputs.steps, inputs.fitted_on[0].X.shape[1])
    fitted = fold.fit_alone(structure_of(setting.estimator, False).model, is_scored)
    return None if fitted is None else (*fitted, fold)

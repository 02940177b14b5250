"""The way for FixedThresholdClassifier: its inner model is fitted once for all the thresholds.

The candidates are evaluated without the wrapper, by the other ways, and their responses are kept.
Each threshold then turns those into labels.
"""

import copy
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.metrics import make_scorer
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.utils.multiclass import type_of_target

from ...own_solvers._answer import EstimatorAnswer
from ...utils import _randomness, _sklearn
from ...utils._deadline import NO_DEADLINE
from ...utils._exceptions import NotModelled
from ...utils._meta_estimators import is_pipeline
from ...utils._typing import Array, Estimator, Params, Score
from ...utils._user_code import has_own_code
from ..folds._splits import Part
from ..folds._steps import Folds
from ..folds._structure import configured, identity, structure_of
from ..scoring._metrics import no_score
from ..scoring._predictions import SIDES, PredictionKeeper, Predictions
from ..scoring._scorers import Scoring, stand_in
from ..scoring._truth import Truth
from ._own_fits import own_fits
from ._results import N_SEEDS, Declined, Evaluation, Outcome, Request, Scored, outcome_of

THRESHOLDS = "one inner fit for all thresholds"
_OWN_PARAMETERS = ("threshold", "pos_label", "response_method")


class _Rule(NamedTuple):
    """How one candidate turns the inner model's response into labels."""

    candidate: int
    method: str
    threshold: float
    positive: int  # the position of its class


def _without_wrapper(estimator: Estimator) -> Estimator:
    if not is_pipeline(estimator):
        return estimator.estimator
    pipeline = copy.copy(estimator)
    name, last = estimator.steps[-1]
    pipeline.steps = [*estimator.steps[:-1], (name, _without_wrapper(last))]
    return pipeline


def _inner_params(params: Params, prefix: str) -> Params:
    """Name a candidate's parameters as the estimator without its wrapper takes them."""
    inner = {}
    for name, value in params.items():
        if name.startswith(f"{prefix}estimator__"):
            inner[prefix + name.removeprefix(f"{prefix}estimator__")] = value
        elif name == f"{prefix}estimator" or prefix.startswith(f"{name}__"):
            raise NotModelled(f"the grid replaces {name}")
        elif name.removeprefix(prefix) not in _OWN_PARAMETERS:
            inner[name] = value
    return inner


def _rule(number: int, wrapper: Estimator, labels: Array) -> _Rule:
    method = wrapper.response_method
    if method == "auto":
        if hasattr(wrapper, "predict_proba"):
            method = "predict_proba"
        else:
            method = "decision_function"
    if wrapper.pos_label is None:
        pos_label = labels[1]
    else:
        pos_label = wrapper.pos_label
    if pos_label not in labels.tolist() or not hasattr(wrapper, method):
        raise NotModelled("the wrapper refuses its pos_label or response_method")
    threshold = wrapper.threshold
    if threshold == "auto":
        threshold = 0.5 if method == "predict_proba" else 0.0
    return _Rule(number, method, threshold, labels.tolist().index(pos_label))


def _require_plain(request: Request, wrapper: Estimator) -> Array:
    """Raise NotModelled unless the wrapper does nothing but apply its threshold. Returns labels."""
    data = request.data
    if None in request.scoring.read(request.estimator):
        raise NotModelled("the scorer needs each fitted estimator itself")
    if data.fit_params or (get_config()["enable_metadata_routing"] and data.score_params):
        raise NotModelled("fit is given metadata, which the wrapper routes")
    if has_own_code(wrapper.estimator):  # the wrapper clones it once more
        raise NotModelled("the inner model holds code of your own")
    if np.ndim(data.y) != 1 or type_of_target(data.y) != "binary":
        raise NotModelled("y is not a vector of two classes")
    y = np.asarray(data.y)
    if any(len(np.unique(y[data.splits[split][0]])) != 2 for split in request.splits):
        raise NotModelled("a split lacks a class")
    return np.unique(y)


def _groups(
    request: Request, candidates: list[int], labels: Array
) -> list[tuple[Params, list[_Rule]]]:
    """Group the candidates by the parameters of their inner model."""
    prefix = structure_of(request.estimator, False).prefix
    groups: dict[Hashable, tuple[Params, list[_Rule], Estimator]] = {}
    for number in candidates:
        params = request.candidates[number]
        inner = _inner_params(params, prefix)
        key = identity(inner.items())
        if key not in groups:
            wrapper = structure_of(configured(request.estimator, params), False).model
            groups[key] = inner, [], wrapper
        wrapper = copy.copy(groups[key][2])
        classifier = structure_of(request.estimator, False).model
        for name in _OWN_PARAMETERS:
            setattr(wrapper, name, params.get(prefix + name, getattr(classifier, name)))
        try:
            _sklearn.validate_parameters(wrapper)
        except ValueError:
            continue  # a real fit reports it
        groups[key][1].append(_rule(number, wrapper, labels))
    return [(inner, rules) for inner, rules, _ in groups.values() if rules]


def threshold_fits(
    request: Request, so_far: Evaluation, evaluate: Callable[[Request], Evaluation]
) -> Iterator[Scored | Declined]:
    """Serve the candidates of a FixedThresholdClassifier. `evaluate` runs the other ways."""
    wrapper = structure_of(request.estimator, False).model
    if type(wrapper) is not FixedThresholdClassifier or _sklearn.has_callbacks(wrapper):
        return
    waiting = request.waiting(so_far.outcomes)
    try:
        labels = _require_plain(request, wrapper)
        groups = _groups(request, sorted({candidate for candidate, _ in waiting}), labels)
    except NotModelled as reason:
        yield Declined.because(waiting, reason)
        return
    if not groups:
        return
    methods = {rule.method for _, rules in groups for rule in rules}
    methods |= {str(method) for method in request.scoring.read(request.estimator)} - {"predict"}
    inner = _inner_request(request, [params for params, _ in groups], sorted(methods), labels)
    evaluation = evaluate(inner)
    request.folds.seconds += inner.folds.seconds
    # Under a global seed, a model that draws gives each threshold another fit.
    state = _randomness.get_state()
    for scored in own_fits(replace(inner, follows_global_seed=False), evaluation):
        if request.follows_global_seed and not _randomness.is_same_state(
            state, _randomness.get_state()
        ):
            cause = "the inner model draws from numpy's global generator, which is seeded"
            yield Declined(waiting, cause, _randomness.SET_A_SEED)
            break
        evaluation.outcomes.update(scored.outcomes)
    for (number, split), outcome in evaluation.outcomes.items():
        if outcome["fit_error"] is None and outcome["predictions"].keys() == methods:
            yield Scored(THRESHOLDS, _outcomes(request, groups[number][1], split, outcome, labels))


def _inner_request(
    request: Request, candidates: list[Params], methods: list[str], labels: Array
) -> Request:
    with_train = request.scoring.with_train
    keeper = PredictionKeeper(methods, labels, on_train=with_train)
    scorer = make_scorer(no_score, response_method=methods[0])
    data = request.data._replace(score_params={})
    folds = Folds(data, with_train, True, request.folds.cache.find_budget)
    folds.may_draw = not request.follows_global_seed
    folds.cache.n_splits = len(request.splits)
    return replace(
        request.aside(candidates),
        estimator=clone(_without_wrapper(request.estimator)),
        folds=folds,
        scoring=Scoring(scorer, {}, np.nan, with_train, keeper=keeper),
        answer=EstimatorAnswer(),
        checkpoint=None,
        deadline=NO_DEADLINE,
    )


def _labelled(rules: list[_Rule], responses: Predictions) -> Array:
    """Apply each rule. Returns the positions of the predicted classes: rules × rows."""
    predicted = []
    for rule in rules:
        values = responses[rule.method]
        if values.ndim == 2:
            values = values[:, rule.positive]
        elif rule.positive == 0:
            values = -values
        predicted.append(np.where(values >= rule.threshold, rule.positive, 1 - rule.positive))
    return np.array(predicted)


def _scores(
    request: Request, rows: Array, responses: Predictions, predicted: Array, labels: Array
) -> list[Score]:
    """Score each rule on some rows, by formulas if those are exact and have nothing to warn of."""
    data = request.data
    scoring = request.scoring
    y = _sklearn.take_entries(data.y, rows)
    if data.score_params:
        recipes = None
    else:
        recipes = scoring.recipes(request.estimator)
    is_rounded = any(values.dtype != np.float64 for values in responses.values())
    if recipes is not None and not is_rounded:
        truth = Truth(np.asarray(y), np.ones(len(rows)), labels, False)
        given = {m: np.broadcast_to(v, (len(predicted), *v.shape)) for m, v in responses.items()}
        given["predict"] = predicted
        columns = {
            name: recipe.apply(truth, given[recipe.method]) for name, recipe in recipes.items()
        }
    else:
        columns = {"score": None}
    part = Part(rows, y, _sklearn.take_params(data.X, data.score_params, rows))
    scores = []
    for k, positions in enumerate(predicted):
        if all(column is not None and column.is_quiet(k) for column in columns.values()):
            known = {name: float(column.values[0, k]) for name, column in columns.items()}  # type: ignore[union-attr]
            scores.append(known if scoring.named else known["score"])
        else:
            answers = responses | {"predict": labels[positions]}
            scores.append(scoring(stand_in(request.estimator, labels, answers.__getitem__), part))
    return scores


def _outcomes(
    request: Request, rules: list[_Rule], split: int, inner: Outcome, labels: Array
) -> dict[tuple[int, int], Outcome]:
    began = perf_counter()
    train, test = request.data.splits[split]
    predicted = _labelled(rules, inner["predictions"])
    scores = [_scores(request, test, inner["predictions"], predicted, labels)]
    score_time = inner["score_time"] + (perf_counter() - began) / len(rules)
    if request.scoring.with_train:
        responses = inner[SIDES[1]]
        scores.append(_scores(request, train, responses, _labelled(rules, responses), labels))
    keeper = request.scoring.keeper
    outcomes = {}
    for rule, both, positions in zip(rules, zip(*scores), predicted):
        outcome = outcome_of(both, inner["fit_time"], score_time)
        outcome[N_SEEDS] = inner.get(N_SEEDS, 0)
        if keeper is not None:
            responses = inner["predictions"] | {"predict": positions}
            kept = keeper.methods_of(request.estimator)
            outcome["predictions"] = {method: responses[method] for method in kept}
        outcomes[rule.candidate, split] = outcome
    return outcomes

"""Scoring the fast path's models under the user's scorer, by the cheapest route that is exact."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config, metrics
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier

from .. import _sklearn
from .._exceptions import NotModelled
from .._typing import Array, Estimator, Params
from ..models._family import Family, Fits
from ..models._folds import Fold, Rows
from ._folds import Dataset
from ._metrics import FORMULAS, Formula, Scores, Truth, mean_squares

_METHODS = ("predict", "decision_function", "predict_proba")
_BLIND_TO_CLASSES = (metrics.accuracy_score, metrics.log_loss, metrics.brier_score_loss)


class _Regressor(RegressorMixin, BaseEstimator):
    """Stands in for a model whose responses are known, before a scorer that wants only those."""


class _Classifier(ClassifierMixin, BaseEstimator):
    """Likewise."""


class Recipe(NamedTuple):
    """One scorer, as a formula."""

    formula: Formula
    method: str
    sign: int
    options: Params
    pos_label: Any


class Scoring:
    """The user's scorers, and what they ask of a model."""

    def __init__(self, search: Estimator, scorer: Any, data: Dataset) -> None:
        self.scorer, self.data, self.error_score = scorer, data, search.error_score
        self.with_train, self._refit = bool(search.return_train_score), search.refit
        self.named = _sklearn.named_scorers(scorer)
        self._scorers = self.named or {"score": scorer}
        self._methods = [_sklearn.response_methods(each) for each in self._scorers.values()]
        self._defaults = list(map(_sklearn.uses_score_method, self._scorers.values()))
        # With routing, each consumer gets its own share of the metadata.
        routed = get_config()["enable_metadata_routing"] and bool(data.score_params)
        self.needs_estimator = any(
            methods is None and (routed or not default)
            for methods, default in zip(self._methods, self._defaults)
        )
        plain_params = data.score_params.keys() <= {"sample_weight"} and not (routed and self.named)
        self._may_use_formulas = plain_params and not self.needs_estimator
        self.has_warned: set[str] = set()

    def _read(self, estimator: Estimator) -> list[str | None]:
        """The method that each scorer calls. None: it could be any."""
        return [
            next((name for name in methods if hasattr(estimator, name)), "")
            if methods is not None and methods != ("predict",)
            else ("predict" if default or methods else None)
            for methods, default in zip(self._methods, self._defaults)
        ]

    def check_estimator(self, estimator: Estimator, family: type[Family]) -> None:
        """Raise NotModelled if the scorer wants what the fast path's models cannot give."""
        for method in self._read(estimator):
            if method and method not in _METHODS:
                raise NotModelled(f"the scorer uses {method}")
            wants_them = (
                hasattr(estimator, "predict_proba") if method is None else "proba" in method
            )
            if wants_them and not family.gives_probabilities:
                raise NotModelled("the scorer may use probabilities, which only a real fit gives")

    def reads_values(self, estimator: Estimator) -> bool:
        return any(method != "predict" for method in self._read(estimator))

    @property
    def ranks_by_r2(self) -> bool:
        return self._ranks_by((metrics.r2_score,))

    @property
    def weighs_rows_alike(self) -> bool:
        return self._ranks_by(_BLIND_TO_CLASSES)

    def _ranks_by(self, functions: tuple[Any, ...]) -> bool:
        scorer = self.primary(self._scorers)
        metric = _sklearn.metric_of(scorer)
        is_named = metric is not None and any(metric.function is each for each in functions)
        return is_named or _sklearn.uses_score_method(scorer)

    def primary(self, scores: Any) -> Any:
        """Of several metrics, the one that `refit` names, or else the first."""
        if not isinstance(scores, dict):
            return scores
        named = isinstance(self._refit, str) and self._refit in scores
        return scores[self._refit] if named else next(iter(scores.values()))

    def failed(self) -> Any:
        """The scores of a fit that failed."""
        return dict.fromkeys(self.named, self.error_score) if self.named else self.error_score

    def recipes(self, estimator: Estimator, classifies: bool) -> dict[str, Recipe] | None:
        """A formula for every scorer, if each has one."""
        found = {}
        default = _sklearn.Metric(metrics.accuracy_score if classifies else metrics.r2_score)
        for (name, scorer), method in zip(self._scorers.items(), self._read(estimator)):
            metric = default if _sklearn.uses_score_method(scorer) else _sklearn.metric_of(scorer)
            if metric is None or method is None or not self._may_use_formulas:
                return None
            formula = next((f for known, f in FORMULAS.items() if known is metric.function), None)
            if formula is None or formula.classifies != classifies:
                return None
            method = "squares" if method == "predict" and "squares" in formula.reads else method
            if method not in formula.reads or not metric.options.keys() <= set(formula.options):
                return None
            found[name] = Recipe(formula, method, metric.sign, metric.options, metric.pos_label)
        return found


class Judge:
    """Scores one estimator's models: by formula, through a stand-in, or as fitted estimators."""

    def __init__(self, scoring: Scoring, estimator: Estimator, model: Estimator) -> None:
        self.scoring, self._classifies = scoring, is_classifier(model)
        self._recipes = scoring.recipes(estimator, self._classifies)
        self._estimator = estimator
        y = np.asarray(scoring.data.y)
        self._y = y[:, 0] if y.shape[1:] == (1,) else y
        if self._classifies and self._y.ndim > 1:
            self._recipes = None
        self._truths: dict[tuple[int, bool], Truth | None] = {}

    def scores(
        self, fits: Fits, fold: Fold, on_train: bool, estimator_at: Callable[[int], Estimator]
    ) -> list[Any]:
        """The score, or dict of scores, of each model. For one handed back it may be NaN."""
        response = cache(lambda method: fits.response(method, on_train))
        rows, data = fold.scored(on_train), self.scoring.data

        def call(scorer: Any, index: int) -> Any:
            if self.scoring.needs_estimator:
                estimator = estimator_at(index)
                X = _sklearn.take_rows(estimator, data.X, None, rows.ids, _training_ids(fold))[0]
            else:
                estimator, X = self._stand_in(fits, response, index), rows.ids
            params = _sklearn.take_params(data.X, data.score_params, rows.ids)
            y = _sklearn.take_entries(data.y, rows.ids)
            return _sklearn.call_scorer(estimator, X, y, scorer, params, self.scoring.error_score)

        if self._recipes is not None and (truth := self._truth(fits, rows, on_train)) is not None:
            columns = {}
            for name, recipe in self._recipes.items():
                known = None if on_train or recipe.method != "squares" else fits.test_errors()
                found = _by_formula(recipe, truth, response, known, fits.handed_back)
                if found is None or not self._warned_alike(name, found, fits, call):
                    break
                columns[name] = found.values.tolist()
            else:
                if self.scoring.named is None:
                    return columns["score"]
                return [dict(zip(columns, row)) for row in zip(*columns.values())]
        skipped = enumerate(fits.handed_back)
        return [math.nan if skip else call(self.scoring.scorer, index) for index, skip in skipped]

    def _truth(self, fits: Fits, rows: Rows, on_train: bool) -> Truth | None:
        if (key := (fits.fold, on_train)) not in self._truths:
            weighted = self.scoring.data.score_params.get("sample_weight") is not None
            truth = None
            if rows.weights.all():  # what a row of no weight does has changed between releases
                truth = Truth(self._y[rows.ids], rows.weights, fits.classes, weighted)
            self._truths[key] = truth
        return self._truths[key]

    def _warned_alike(
        self, name: str, found: Scores, fits: Fits, call: Callable[[Any, int], Any]
    ) -> bool:
        """Let the metric itself give its warning, once. False if a filter makes that an error."""
        if found.warns is None or name in self.scoring.has_warned:
            return True
        for index in np.flatnonzero(found.warns & ~fits.handed_back)[:1]:
            real = call(self.scoring.scorer, index)
            if not math.isclose(
                real[name] if isinstance(real, dict) else real, found.values[index]
            ):
                return False
            self.scoring.has_warned.add(name)
        return True

    def _stand_in(self, fits: Fits, response: Callable[[str], Array], index: int) -> Estimator:
        stand_in = _Classifier() if self._classifies else _Regressor()

        def answer(method: str, X: Any) -> Array:
            values = response(method)[index]
            return (
                fits.classes[values] if fits.classes is not None and method == "predict" else values
            )

        if self._classifies:
            stand_in.classes_ = fits.classes
        for method in _METHODS:
            if hasattr(self._estimator, method):
                bound: Any = partial(answer, method)
                bound.__name__ = method
                setattr(stand_in, method, bound)
        return stand_in


def _training_ids(fold: Fold) -> Array:
    return np.maximum(fold.train.ids, 0)


def _by_formula(
    recipe: Recipe,
    truth: Truth,
    response: Callable[[str], Array],
    errors: Array | None,
    skip: Array,
) -> Scores | None:
    classes = [] if truth.classes is None else truth.classes.tolist()
    if len(classes) == 2 and recipe.pos_label is not None and recipe.pos_label not in classes:
        return None
    with np.errstate(all="ignore"):
        if recipe.method != "squares":
            given = response(recipe.method)
        else:
            given = mean_squares(truth, response("predict")) if errors is None else errors[:, None]
        found = recipe.formula.compute(truth, given, **recipe.options)
    if found is None or not (np.isfinite(found.values) | skip).all():
        return None
    return found if recipe.sign == 1 else found._replace(values=-found.values)

"""The user's scorers: what they ask of a model, and how to call them without one."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn import get_config, metrics
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.linear_model import GammaRegressor, PoissonRegressor, TweedieRegressor
from sklearn.multioutput import MultiOutputClassifier

from ...utils import _sklearn
from ...utils._meta_estimators import is_pipeline
from ...utils._randomness import draws_undone
from ...utils._typing import Array, Estimator, Params, Score, Scorer
from ..folds._splits import Part
from ..folds._structure import structure_of
from ._metrics import Recipe, recipe_for
from ._predictions import PredictionKeeper
from ._survival_metrics import concordance_index

METHODS = ("predict", "decision_function", "predict_proba")
_POWERS = {PoissonRegressor: 1, GammaRegressor: 2, TweedieRegressor: None}
_BLIND_TO_CLASSES = (metrics.accuracy_score, metrics.log_loss, metrics.brier_score_loss)


class _Regressor(RegressorMixin, BaseEstimator):
    """Stands in for a model whose responses are known, before a scorer that wants only those."""


class _Classifier(ClassifierMixin, BaseEstimator):
    """Likewise."""


def stand_in(estimator: Estimator, classes: Array | None, respond: Callable[[str], Any]) -> Any:
    """Make a stand-in with the `estimator`'s methods, which return `respond(method)`."""
    substitute = _Regressor() if classes is None else _Classifier()
    if classes is not None:
        substitute.classes_ = classes
    for method in METHODS:
        if hasattr(estimator, method):
            bound: Any = partial(lambda name, X: respond(name), method)
            bound.__name__ = method
            setattr(substitute, method, bound)
    if type(estimator) is MultiOutputClassifier:
        substitute.score = lambda X, y: np.mean(np.all(y == respond("predict"), axis=1))
    if default_metric(estimator) == _sklearn.Metric(concordance_index):
        substitute.score = lambda X, y: concordance_index(y, respond("predict"))
    return substitute


def default_metric(estimator: Estimator) -> _sklearn.Metric | None:
    """Return what `score` computes, if the estimator inherits that from its library."""
    model = structure_of(estimator, unwraps=False).model
    method = getattr(type(model), "score", None)
    if "score" in getattr(model, "__dict__", {}):
        return None
    if getattr(method, "__module__", "") == "sksurv.base":
        predicts_risks = getattr(model, "_predict_risk_score", True)
        return _sklearn.Metric(concordance_index) if predicts_risks else None
    if not getattr(method, "__module__", "").startswith("sklearn."):
        return None
    owner = getattr(method, "__qualname__", "").removesuffix(".score")
    if owner in ("ClassifierMixin", "KNeighborsClassifier", "MultiOutputClassifier"):
        return _sklearn.Metric(metrics.accuracy_score)
    if owner == "RegressorMixin":
        return _sklearn.Metric(metrics.r2_score)
    if type(model) in _POWERS:
        power = getattr(model, "power", _POWERS[type(model)])
        return _sklearn.Metric(metrics.d2_tweedie_score, options={"power": power})
    return None


class Scoring:
    """The one callable that gives all of a search's metrics, and how it is to be called."""

    def __init__(
        self,
        scorer: Scorer,
        params: Params,
        error_score: float | str,
        with_train: bool,
        refit: object = None,
        keeper: PredictionKeeper | None = None,
    ) -> None:
        self.keeper = keeper
        self.may_draw = True  # from the global generator
        self.has_drawn = False  # although it may not
        self.scorer = scorer
        self.error_score = error_score
        self.with_train = bool(with_train)
        self._ranked_by = getattr(refit, "metric", None)
        if isinstance(refit, str):
            self._ranked_by = refit
        self.named = _sklearn.named_scorers(scorer)
        self._scorers = self.named or {"score": scorer}
        self._methods = [_sklearn.response_methods(one) for one in self._scorers.values()]
        self._defaults = list(map(_sklearn.uses_score_method, self._scorers.values()))
        # With routing, each consumer gets its own share of the metadata.
        self._has_routing = get_config()["enable_metadata_routing"]
        self._is_routed = self._has_routing and bool(params)
        self._has_plain_params = params.keys() <= {"sample_weight"} and not (
            self._is_routed and self.named
        )
        self.has_warned: set[str] = set()

    def of_test_rows(self) -> "Scoring":
        """Make a copy that keeps nothing, scores no training rows, and gives NaN for a failure."""
        scoring = copy.copy(self)
        scoring.keeper = None
        scoring.with_train = False
        scoring.error_score = np.nan
        return scoring

    @property
    def identity(self) -> tuple[Any, ...]:
        """All that the outcomes depend on. The metric that ranks also steers the refinement."""
        kept = self.keeper and self.keeper.methods
        return self.scorer, self.error_score, self.with_train, self._ranked_by, kept

    @property
    def reads_twice(self) -> bool:
        """Whether an estimator may be handed the same rows more than once."""
        is_callable = self._methods == [None] and not self._defaults[0]
        return self.with_train or self.named is not None or is_callable

    def read(self, estimator: Estimator) -> list[str | None]:
        """List the method that each scorer calls, then any that are kept.

        None stands for one that needs the estimator itself.
        """
        read_methods: list[str | None] = []
        for methods, is_default in zip(self._methods, self._defaults):
            if methods is not None:
                method = next((name for name in methods if hasattr(estimator, name)), None)
                read_methods.append(method if method in METHODS else None)
            else:
                # A pipeline's own `score` routes, and may refuse, even when it is given nothing.
                may_route = self._is_routed or (self._has_routing and is_pipeline(estimator))
                is_usual = is_default and not may_route and default_metric(estimator)
                read_methods.append("predict" if is_usual else None)
        if self.keeper is not None:
            kept = self.keeper.methods_of(estimator)
            read_methods += [method if method in METHODS else None for method in kept]
        return read_methods

    def __call__(self, estimator: Estimator, rows: Part) -> Score:
        """Return the score, or dict of scores.

        A scorer's error is treated as scikit-learn treats it.
        """
        X, y, params = rows
        with draws_undone(not self.may_draw) as watch:
            score = _sklearn.call_scorer(estimator, X, y, self.scorer, params, self.error_score)
        self.has_drawn |= watch.has_drawn
        return score

    def is_failure(self, score: Score) -> bool:
        """Tell whether a score, or one in a dict of them, may stand for an error."""
        values = score.values() if isinstance(score, dict) else [score]
        return any(value != value or value == self.error_score for value in values)

    def metric(self, estimator: Estimator) -> _sklearn.Metric | None:
        """Return the metric that ranks the candidates, if it is a function of predictions."""
        scorer = self.primary(self._scorers)
        if _sklearn.uses_score_method(scorer):
            return default_metric(estimator)
        return _sklearn.metric_of(scorer)

    def ranking_metadata(self, params: Params) -> Params:
        """Pick those of the scorers' arguments that reach the metric which ranks."""
        if not (self.named and params):
            return params
        return _sklearn.metadata_for(self.primary(self._scorers), params)

    def calls_score_of_a_glm(self, estimator: Estimator) -> bool:
        """Tell whether some scorer is the `score` method of a generalised linear model."""
        return any(self._defaults) and type(structure_of(estimator, False).model) in _POWERS

    def scorer_methods(self, estimator: Estimator) -> dict[str, str | None]:
        """Name the method that each scorer calls on the estimator, where that is known."""
        methods = {}
        for name, known in zip(self._scorers, self._methods):
            if known is not None:
                methods[name] = next((m for m in known if hasattr(estimator, m)), None)
            else:
                methods[name] = "predict" if hasattr(estimator, "predict") else None
        return methods

    @property
    def ranks_by_r2(self) -> bool:
        return self._ranks_by((metrics.r2_score,))

    @property
    def weighs_rows_alike(self) -> bool:
        return self._ranks_by(_BLIND_TO_CLASSES)

    def _ranks_by(self, functions: tuple[Any, ...]) -> bool:
        scorer = self.primary(self._scorers)
        metric = _sklearn.metric_of(scorer)
        is_named = metric is not None and any(metric.function is function for function in functions)
        return is_named or _sklearn.uses_score_method(scorer)

    def primary(self, scores: Score) -> Any:
        """Pick the metric that `refit` names, or else the first."""
        if not isinstance(scores, dict):
            return scores
        return scores[self._ranked_by if self._ranked_by in scores else next(iter(scores))]

    def failed(self) -> Score:
        """Return the scores of a fit that failed."""
        if self.named:
            return dict.fromkeys(self.named, self.error_score)
        return self.error_score

    def recipes(self, estimator: Estimator) -> dict[str, Recipe] | None:
        """Return a formula for every scorer, if each has one."""
        recipes = {}
        classifies = is_classifier(estimator)
        default = default_metric(estimator)
        for (name, scorer), method in zip(self._scorers.items(), self.read(estimator)):
            if _sklearn.uses_score_method(scorer):
                metric = default
            else:
                metric = _sklearn.metric_of(scorer)
            if metric is None or method is None or not self._has_plain_params:
                return None
            recipe = recipe_for(metric, method, classifies)
            if recipe is None or not recipe.formula.repeats_errors:
                return None
            recipes[name] = recipe
        return recipes

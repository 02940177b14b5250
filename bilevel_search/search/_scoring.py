"""Scoring the fast path's models under the user's scorer, by the cheapest route that is exact."""

from collections.abc import Callable
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from .. import _sklearn
from .._exceptions import NotModelled
from .._typing import Array, Estimator, Params
from ..models._family import Fits, Fold
from ._folds import Dataset


class _Answers(BaseEstimator):
    """Stands in for a model whose responses are known, before a scorer that wants only those."""

    def __init__(self, responses: Params) -> None:
        self.responses = responses

    def predict(self, X: Any) -> Array:
        return self.responses["predict"]


class _RegressorAnswers(RegressorMixin, _Answers):
    pass


class _ClassifierAnswers(ClassifierMixin, _Answers):
    @property
    def classes_(self) -> Array:
        return self.responses["classes_"]

    def decision_function(self, X: Any) -> Array:
        return self.responses["decision_function"]


class Scoring:
    """Three routes: a formula for all candidates at once; a stand-in; a real fitted estimator."""

    def __init__(self, search: Estimator, scorer: Any, data: Dataset) -> None:
        self.scorer, self.data, self.error_score = scorer, data, search.error_score
        self.with_train = bool(search.return_train_score)
        self._named = _sklearn.named_scorers(scorer)
        self._scorers = self._named or {"score": scorer}
        self._refit = search.refit
        scorers = self._scorers.values()
        self._methods = [_sklearn.response_methods(each) for each in scorers]
        # With routing, each consumer gets its own share of the metadata.
        routed = get_config()["enable_metadata_routing"] and bool(data.score_params)
        by_score_method = _sklearn.uses_score_method(scorer) and not routed
        self._needs_estimator = None in self._methods and not by_score_method
        plain_params = data.score_params.keys() <= {"sample_weight"}
        self._may_use_formulas = plain_params and not self._needs_estimator
        if routed and self._named:
            self._may_use_formulas = False

    def check_estimator(self, estimator: Estimator) -> None:
        """Raise NotModelled if the scorer wants what the fast path's models cannot give."""
        has_probabilities = hasattr(estimator, "predict_proba")
        for scorer, methods in zip(self._scorers.values(), self._methods):
            if methods is None:
                wants_them = has_probabilities and not _sklearn.uses_score_method(scorer)
            else:
                first = next((name for name in methods if hasattr(estimator, name)), methods[0])
                wants_them = first.endswith("proba")
            if wants_them:
                raise NotModelled("the scorer may use probabilities, which only a real fit gives")

    @property
    def ranks_by_r2(self) -> bool:
        scorer = self.primary(self._scorers)
        return _sklearn.uses_score_method(scorer) or _sklearn.plain_metric(scorer) == (
            "r2_score",
            1,
        )

    def primary(self, scores: Any) -> Any:
        """Of several metrics, the one that `refit` names, or else the first."""
        if not isinstance(scores, dict):
            return scores
        named = isinstance(self._refit, str) and self._refit in scores
        return scores[self._refit] if named else next(iter(scores.values()))

    def scores(
        self, fits: Fits, fold: Fold, on_train: bool, estimator_at: Callable[[int], Estimator]
    ) -> list[Any]:
        """The score, or dict of scores, of each model in `fits`."""
        if self._may_use_formulas and (found := self._by_formula(fits, on_train)) is not None:
            return found
        data, ids = self.data, fold.scored(on_train).ids
        params = _sklearn.take_params(data.X, data.score_params, ids)
        y, results = _sklearn.take_entries(data.y, ids), []
        for index in range(len(fits.losses)):
            if self._needs_estimator:
                estimator = estimator_at(index)
                X = _sklearn.take_rows(estimator, data.X, None, ids, fold.train.ids)[0]
            else:
                responses, X = fits.responses(index, on_train), ids
                kind = _ClassifierAnswers if "classes_" in responses else _RegressorAnswers
                estimator = kind(responses)
            results.append(
                _sklearn.call_scorer(estimator, X, y, self.scorer, params, self.error_score)
            )
        return results

    def _by_formula(self, fits: Fits, on_train: bool) -> list[Any] | None:
        columns = {}
        for name, scorer in self._scorers.items():
            default = _sklearn.uses_score_method(scorer)
            metric = (fits.default_metric, 1) if default else _sklearn.plain_metric(scorer)
            values = None if metric is None else fits.quick_scores(metric[0], on_train)
            if metric is None or values is None:
                return None
            columns[name] = (metric[1] * values).tolist()
        if self._named is None:
            return columns["score"]
        return [dict(zip(columns, row)) for row in zip(*columns.values())]

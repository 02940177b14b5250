"""Correcting the best score for its having been chosen.

This is the bootstrap bias correction of Tsamardinos, Greasidou and Borboudakis (2018). Each
resample of the rows chooses a candidate, which is then scored on the rows that it left out.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier

from ...utils._exceptions import NotModelled
from ...utils._sklearn import Metric, count_rows
from ...utils._typing import Array, Params, UserData
from .._space import TRIAL
from ..folds._structure import configured
from ..scoring._scorers import METHODS, Scoring
from ._kept_predictions import KeptPredictions, kind_of
from ._one_standard_error import OneStandardError, choose
from ._resampled_fold import ResampledFold

# More resamples steady the interval's ends. Fewer do where the rows are many or the metric slow.
_RESAMPLES = 500
_FEWER_RESAMPLES = 200
_MANY_ROWS = 1000
_PILOT_RESAMPLES = 25  # on which every candidate is scored, to find those that could be chosen
_CONTENDING_DEVIATIONS = 3.5
_BLOCK_ENTRIES = 2**21  # of the counts that are held at once
_FEWEST_UNITS = 10  # rows or groups
_LEAST_DEFINED = 0.9  # share of the resamples that must give a score


class Correction(NamedTuple):
    """The corrected score and its 95 % interval, or the reason why there is none."""

    score: float | None = None
    interval: tuple[float, float] | None = None
    reason: str = ""


def correct_best_score(
    kept: KeptPredictions,
    scoring: Scoring,
    refit: object,
    results: Params,
    groups: UserData,
    has_vectors: bool,
) -> Correction:
    """Estimate the score of the candidate that `refit` picks."""
    try:
        _require_valid(kept, scoring, refit, results, has_vectors)
        bootstrap = _Bootstrap(kept, scoring, results, groups)
        complexities = None
        if isinstance(refit, OneStandardError):
            complexities = refit._complexities(results["params"])
        return bootstrap.correction(complexities)
    except NotModelled as reason:
        return Correction(reason=str(reason))


def _require_valid(
    kept: KeptPredictions, scoring: Scoring, refit: object, results: Params, has_vectors: bool
) -> None:
    splits = kept.data.splits
    if has_vectors:
        raise NotModelled(
            "Elementwise has fitted many values to these predictions; see nested_score_"
        )
    if TRIAL in results["stage"]:
        raise NotModelled("the trials were steered by these predictions")
    if callable(refit) and not isinstance(refit, OneStandardError):
        raise NotModelled("refit is a callable of your own, which the resamples cannot repeat")
    if scoring.named and not refit:
        raise NotModelled("refit names none of the metrics, so no candidate is chosen")
    if kept.data.y is None:
        raise NotModelled("there is no y to compare the predictions with")
    if scoring.ranking_metadata(kept.data.score_params).keys() - {"sample_weight"}:
        raise NotModelled("the scorer is given metadata other than sample_weight")
    if _are_in_time_order(splits, count_rows(kept.data.X)):
        raise NotModelled("the splits are in time order, so their rows cannot be resampled freely")
    if any(np.isin(test, train, kind="table").any() for train, test in splits):
        raise NotModelled("a split tests on rows that it trains on")


def _are_in_time_order(splits: list[tuple[Array, Array]], n_rows: int) -> bool:
    """Tell whether the splits lead from a past to a future, however the rows are sorted."""
    if all(train.max(initial=-1) < test.min(initial=n_rows) for train, test in splits):
        return True
    if all(train.min(initial=n_rows) > test.max(initial=-1) for train, test in splits):
        return True
    tested = np.concatenate([test for _, test in splits])
    owners = np.repeat(np.arange(len(splits)), [len(test) for _, test in splits])
    trains_on = np.zeros((len(splits), len(splits)), bool)  # some of another split's test rows
    for number, (train, _) in enumerate(splits):
        is_trained = np.zeros(n_rows, bool)
        is_trained[train] = True
        trains_on[number, owners[is_trained[tested]]] = True
    return not np.array_equal(trains_on, trains_on.T)


def _metric_and_methods(
    kept: KeptPredictions, scoring: Scoring, candidates: Sequence[Params]
) -> tuple[Metric, list[str]]:
    """Find the metric that ranks, and the method that it calls on each candidate."""
    by_kind: dict[Hashable, tuple[Metric | None, str | None]] = {}
    methods = []
    for params in candidates:
        key = kind_of(params)
        if key not in by_kind:
            estimator = configured(kept.estimator, params)
            method = scoring.primary(scoring.scorer_methods(estimator))
            by_kind[key] = scoring.metric(estimator), method
        methods.append(str(by_kind[key][1]))
    metric = next(iter(by_kind.values()))[0]
    if metric is None or any(other != metric for other, _ in by_kind.values()):
        raise NotModelled("the score is not one function of the predictions")
    for method in set(methods):
        if method not in METHODS:
            raise NotModelled(f"the scorer calls {method}")
        if method not in kept.keeper.methods:
            raise NotModelled(f"the scorer calls {method}, which keep_predictions does not name")
    return metric, methods


class _Bootstrap:
    """Scores are taken within each fold and then averaged, as the search's own are."""

    def __init__(
        self, kept: KeptPredictions, scoring: Scoring, results: Params, groups: UserData
    ) -> None:
        data = kept.data
        metric, methods = _metric_and_methods(kept, scoring, results["params"])
        self._methods = np.array(methods)
        name = scoring.primary({name: name for name in scoring.named or ["score"]})
        self._means = results[f"mean_test_{name}"]
        is_usable = np.isfinite(self._means)
        labels = kept.keeper.labels
        y = data.y.toarray() if sparse.issparse(data.y) else np.asarray(data.y)
        if y.shape[1:] == (1,):
            y = y[:, 0]
        weights = scoring.ranking_metadata(data.score_params).get("sample_weight")
        classifies = is_classifier(configured(kept.estimator, results["params"][0]))
        self._tests = kept.test_indices
        ends = np.cumsum([0, *map(len, self._tests)])

        self._folds = {}
        for method in set(methods):
            values, is_known = kept.joined(method)
            is_usable &= is_known.all(axis=1) | (self._methods != method)
            if values.shape[2:] == (1,) and y.ndim == 1:
                values = values[:, :, 0]
            for split, (train, rows) in enumerate(data.splits):
                responses = values[:, ends[split] : ends[split + 1]]
                classes = labels
                if labels is not None and responses.ndim == 3:  # of the classes that it trained on
                    classes = np.unique(y[train])
                    if len(classes) < len(labels):
                        responses = responses[:, :, np.searchsorted(labels, classes)]
                fold_weights = None if weights is None else np.asarray(weights, float)[rows]
                self._folds[method, split] = ResampledFold(
                    metric, method, responses, y[rows], fold_weights, classes, classifies
                )
        self._is_vectorised = all(fold.has_formula for fold in self._folds.values())
        self._usable = np.flatnonzero(is_usable)
        # All of a row's predictions go together, and so do all of a group's rows.
        if groups is None:
            units = np.arange(count_rows(data.y))
        else:
            units = np.asarray(groups)
        tested = np.concatenate(self._tests)
        names, codes = np.unique(units[tested], return_inverse=True)
        self._n_units = len(names)
        self._units = np.split(codes, ends[1:-1])
        # A ranking of two classes is only as sure as the smaller of them allows.
        is_ranking = labels is not None and len(labels) == 2 and "predict" not in methods
        self._strata = []
        for rows in self._tests:
            classes = y[rows] if is_ranking else np.zeros(len(rows))
            self._strata.append(1.0 * (classes[:, None] == np.unique(classes)))
        if self._n_units < _FEWEST_UNITS:
            raise NotModelled(f"there are only {self._n_units} rows or groups to resample")
        if not len(self._usable):
            raise NotModelled("no candidate has a score and predictions on every split")

    def _scores(self, counts: Array, candidates: Array) -> Array:
        """Score candidates under counts of the units. Returns resamples × candidates × splits."""
        scores = np.empty((len(counts), len(candidates), len(self._tests)))
        with np.errstate(all="ignore"):
            for (method, split), fold in self._folds.items():
                columns = np.flatnonzero(self._methods[candidates] == method)
                if len(columns):
                    fold_counts = counts[:, self._units[split]]
                    scores[:, columns, split] = fold.scores(fold_counts, candidates[columns])
        return np.where(np.isfinite(scores), scores, np.nan)

    def _split_weights(self, is_left_out: Array) -> Array:
        """Weigh each split by how much of it was left out, since a few rows give a noisy score."""
        shares = np.empty((len(is_left_out), len(self._tests)))
        for split, (units, strata) in enumerate(zip(self._units, self._strata)):
            sizes = np.maximum(is_left_out[:, units] @ strata, 1e-9)
            whole = strata.sum(axis=0)
            shares[:, split] = (1 / whole).sum() / (1 / sizes).sum(axis=1)
        return shares / shares.sum(axis=1, keepdims=True)

    def _draw(self, generator: np.random.Generator, n_resamples: int) -> Array:
        size = self._n_units
        draws = generator.integers(size, size=(n_resamples, size))
        draws += size * np.arange(n_resamples)[:, None]
        return np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape).astype(float)

    def _contenders(self, generator: np.random.Generator, complexities: Array | None) -> Array:
        """Drop the candidates that trail so far that no resample would choose them."""
        usable = self._usable
        if len(usable) * self._n_units < _BLOCK_ENTRIES / 100 and self._is_vectorised:
            return usable
        n_pilots = min(_PILOT_RESAMPLES, max(8 * _BLOCK_ENTRIES // self._n_units, 5))
        scores = _filled(self._scores(self._draw(generator, n_pilots), usable))
        best = self._means[usable].argmax()
        gaps = scores[:, [best]].mean(axis=2) - scores.mean(axis=2)
        if complexities is not None:  # the rule reaches a standard error further
            gaps -= scores[:, [best]].std(axis=2, ddof=1) / np.sqrt(scores.shape[2])
        trails = gaps.mean(axis=0) > _CONTENDING_DEVIATIONS * gaps.std(axis=0)
        return usable[~trails]

    def correction(self, complexities: Array | None) -> Correction:
        """Choose by the best mean, or given the candidates' `complexities` by the rule."""
        whole = _filled(self._scores(np.ones((1, self._n_units)), self._usable))[0].mean(axis=1)
        if not np.allclose(whole, self._means[self._usable], 1e-3, 1e-4):
            raise NotModelled("the kept predictions do not give the scores in cv_results_")
        generator = np.random.default_rng(0)
        contenders = self._contenders(generator, complexities)
        is_cheap = self._is_vectorised and self._n_units <= _MANY_ROWS
        n_resamples = _RESAMPLES if is_cheap else _FEWER_RESAMPLES
        block = max(_BLOCK_ENTRIES // max(self._n_units, len(contenders) * len(self._tests)), 1)
        choices = []
        left_out = []
        for start in range(0, n_resamples, block):
            counts = self._draw(generator, min(block, n_resamples - start))
            scores = _filled(self._scores(counts, contenders))
            if complexities is None:
                choices.append(np.nan_to_num(scores.mean(axis=2), nan=-np.inf).argmax(axis=1))
            else:
                choices.append(choose(scores, complexities[contenders]))
            is_left_out = 1.0 * (counts == 0)
            scores = _filled(self._scores(is_left_out, contenders))
            left_out.append(np.einsum("rcs,rs->rc", scores, self._split_weights(is_left_out)))
        return _summarised(
            np.concatenate(left_out), np.concatenate(choices), self._means[contenders]
        )


def _filled(scores: Array) -> Array:
    """Put the mean of the other splits in the place of a score that is not defined."""
    is_known = ~np.isnan(scores)
    with np.errstate(invalid="ignore"):
        means = np.nansum(scores, axis=2, keepdims=True) / is_known.sum(axis=2, keepdims=True)
    return np.where(is_known, scores, means)


def _summarised(left_out: Array, choices: Array, means: Array) -> Correction:
    """Summarise the resamples.

    `left_out` has the shape resamples × candidates, and `means` are the scores on all rows.
    """
    is_defined = ~np.isnan(left_out[:, np.unique(choices)]).any(axis=1)
    if is_defined.mean() < _LEAST_DEFINED:
        raise NotModelled("the test folds are too small for the metric to be defined on resamples")
    left_out = left_out[is_defined]
    choices = choices[is_defined]
    scores = left_out[np.arange(len(choices)), choices]
    # A metric such as F1 is biased on so few rows, whichever candidate is chosen.
    shift = (means - left_out.mean(axis=0))[choices].mean()
    shifted = np.clip(scores + shift, scores.min(), max(scores.max(), means.max()))
    low, high = np.quantile(shifted, [0.025, 0.975])
    score = float(scores.mean() + shift)
    return Correction(score, (min(float(low), score), max(float(high), score)))

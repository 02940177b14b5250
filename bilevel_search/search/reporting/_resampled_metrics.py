"""A metric on one fold, under many resamples of its rows and for many candidates.

A resample is a weight for each row. The common metrics are matrix products with those weights, and
any other is called on the repeated rows.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn import metrics

from ..._silence import silenced
from ..._sklearn import Metric
from ..._typing import Array, Params
from ..scoring._metrics import unit_deviances

# From counts (resamples × rows) and the numbers of some candidates, to resamples × candidates.
# A score that a resample does not define is NaN.
Resampler = Callable[[Array, Array], Array]


class FoldPredictions(NamedTuple):
    """One fold's test rows. A classifier's `y` and predicted labels are positions in `labels`."""

    y: Array
    responses: Array  # candidates × rows, and perhaps × classes or targets
    method: str
    weights: Array | None
    labels: Array | None

    def weighted(self, counts: Array) -> Array:
        """Multiply the counts by any weights of the rows."""
        if self.weights is None:
            return counts
        return counts * self.weights

    def toward(self, label: object) -> tuple[Array, Array]:
        """Of two classes: which rows have `label`, and the response that a scorer takes for it."""
        assert self.labels is not None
        if label is None:
            code = 1
        else:
            code = self.labels.tolist().index(label)
        if self.responses.ndim == 3:
            return self.y == code, self.responses[:, :, code]
        return self.y == code, self.responses if code else -self.responses


def _row_terms(fold: FoldPredictions, metric: Metric) -> Array | None:
    """Compute the terms whose mean the metric is, in the shape candidates × rows."""
    function = metric.function
    y = fold.y
    predicted = fold.responses
    if fold.labels is not None:
        if function is metrics.accuracy_score and fold.method == "predict":
            return 1.0 * (predicted == y)
        if function is metrics.log_loss and fold.method == "predict_proba":
            eps = np.finfo(predicted.dtype).eps
            return -np.log(np.clip(predicted[:, np.arange(len(y)), y], eps, 1 - eps))
        is_binary = fold.method == "predict_proba" and len(fold.labels) == 2
        if function is metrics.brier_score_loss and is_binary:
            return (predicted[:, :, 1] - y) ** 2
        return None
    if y.ndim != 1 or predicted.ndim != 2 or y.dtype.kind not in "iuf":
        return None
    if function is metrics.mean_absolute_error:
        return np.abs(predicted - y)
    if function is metrics.mean_absolute_percentage_error:
        return np.abs(predicted - y) / np.maximum(np.abs(y), np.finfo(float).eps)
    if function not in _POWERS:
        return None
    power = metric.options.get("power", _POWERS[function])
    deviances = unit_deviances(y, predicted, power)
    if deviances is None or function not in (metrics.r2_score, metrics.d2_tweedie_score):
        return deviances
    # The whole fold's total is kept, since that of a few left-out rows can be near zero.
    total = unit_deviances(y, np.full(len(y), np.average(y, weights=fold.weights)), power)
    if total is None:
        return None
    return 1 - deviances / np.average(total, weights=fold.weights)


_POWERS = {
    metrics.mean_squared_error: 0,
    metrics.root_mean_squared_error: 0,
    metrics.r2_score: 0,
    metrics.mean_poisson_deviance: 1,
    metrics.mean_gamma_deviance: 2,
    metrics.mean_tweedie_deviance: 0,
    metrics.d2_tweedie_score: 0,
}


def _means(
    fold: FoldPredictions, terms: Array, power: float, counts: Array, chosen: Array
) -> Array:
    weights = fold.weighted(counts)
    return (weights @ terms[chosen].T / weights.sum(axis=1, keepdims=True)) ** power


def _tallies(fold: FoldPredictions, counts: Array, chosen: Array) -> tuple[Array, Array, Array]:
    """Weigh right answers, all answers and true rows, as labels × resamples × candidates."""
    assert fold.labels is not None
    weights = fold.weighted(counts)
    predicted = fold.responses[chosen].T
    right = []
    called = []
    actual = []
    for code in range(len(fold.labels)):
        rows = fold.y == code
        is_called = 1.0 * (predicted == code)
        right.append(weights[:, rows] @ is_called[rows])
        called.append(weights @ is_called)
        actual.append(weights[:, rows].sum(axis=1, keepdims=True))
    return np.array(right), np.array(called), np.array(actual)


def _balanced_accuracy(fold: FoldPredictions, counts: Array, chosen: Array) -> Array:
    right, _, actual = _tallies(fold, counts, chosen)
    return np.nan_to_num(right / actual).sum(axis=0) / (actual > 0).sum(axis=0)


def _matthews(fold: FoldPredictions, counts: Array, chosen: Array) -> Array:
    right, called, actual = _tallies(fold, counts, chosen)
    total = actual.sum(axis=0)
    covariance = right.sum(axis=0) * total - (called * actual).sum(axis=0)
    true_spread = total**2 - (actual**2).sum(axis=0)
    spread = (total**2 - (called**2).sum(axis=0)) * true_spread
    scores = np.where(spread > 1e-9 * total**4, covariance / np.sqrt(spread), 0.0)
    return np.where(true_spread > 1e-9 * total**2, scores, np.nan)


def _f_measure(
    fold: FoldPredictions, recall_share: float, options: Params, counts: Array, chosen: Array
) -> Array:
    assert fold.labels is not None
    right, called, actual = _tallies(fold, counts, chosen)
    average = options.get("average", "binary")
    if average == "micro":
        return right.sum(axis=0) / actual.sum(axis=0)
    wanted = (1 - recall_share) * called + recall_share * actual
    values = np.where(wanted > 0, right / wanted, float(options.get("zero_division") == 1))
    if average == "binary":
        code = fold.labels.tolist().index(options.get("pos_label", 1))
        return np.where(actual[code] > 0, values[code], np.nan)
    if average == "weighted":
        shares = actual
    else:
        shares = called + actual > 0
    return (values * shares).sum(axis=0) / shares.sum(axis=0)


def _ranked_sums(weights: Array, values: Array, limits: Array, halves_ties: bool) -> Array:
    """Sum the weights (rows × resamples) of the rows whose values are at most each limit."""
    order = np.argsort(values)
    sums = np.zeros((len(values) + 1, weights.shape[1]), weights.dtype)
    np.cumsum(weights[order], axis=0, out=sums[1:])
    ranked = values[order]
    after = np.searchsorted(ranked, limits, "right")
    if not halves_ties:
        return sums[after]
    before = np.searchsorted(ranked, limits, "left")
    if np.array_equal(before, after):
        return sums[before]
    return (sums[before] + sums[after]) / 2


def _ranking(
    fold: FoldPredictions, label: object, is_area: bool, counts: Array, chosen: Array
) -> Array:
    """Compute the area under the ROC curve, or else the average precision."""
    is_positive, values = fold.toward(label)
    weights = np.ascontiguousarray(fold.weighted(counts).T, np.float32)
    positives = weights[is_positive]
    negatives = weights[~is_positive]
    scores = np.empty((len(counts), len(chosen)))
    for column, row in enumerate(values[chosen]):
        limits = row[is_positive]
        if is_area:
            shares = _ranked_sums(negatives, row[~is_positive], limits, True)
        else:
            hits = _ranked_sums(positives, -limits, -limits, False)
            shares = hits / np.maximum(_ranked_sums(weights, -row, -limits, False), 1e-30)
        scores[:, column] = np.einsum("ij,ij->j", positives, shares)
    totals = positives.sum(axis=0) * (negatives.sum(axis=0) if is_area else 1.0)
    return scores / totals[:, None]


def _by_calling(fold: FoldPredictions, metric: Metric, counts: Array, chosen: Array) -> Array:
    y = fold.y
    responses = fold.responses[chosen]
    if fold.labels is not None:
        y = fold.labels[y]
        if fold.method == "predict":
            responses = fold.labels[responses.astype(int)]
        elif len(fold.labels) == 2:
            responses = fold.toward(metric.pos_label)[1][chosen]
    scores = np.full((len(counts), len(chosen)), np.nan)
    with silenced(Warning):  # of resamples that lack a class
        for row, resample in enumerate(counts):
            rows = np.repeat(np.arange(len(y)), resample.astype(int))
            options = dict(metric.options)
            if fold.weights is not None:
                options["sample_weight"] = fold.weights[rows]
            known: dict[bytes, float] = {}
            for column, response in enumerate(responses[:, rows] if len(rows) else ()):
                key = response.tobytes()
                if key not in known:
                    known[key] = np.nan
                    with suppress(Exception):
                        known[key] = metric.function(y[rows], response, **options)
                scores[row, column] = known[key]
    return scores


def _recall_share(metric: Metric) -> float | None:
    if metric.function is metrics.fbeta_score:
        return metric.options["beta"] ** 2 / (1 + metric.options["beta"] ** 2)
    shares = {metrics.precision_score: 0.0, metrics.f1_score: 0.5, metrics.recall_score: 1.0}
    return shares.get(metric.function)


def _vectorised(fold: FoldPredictions, metric: Metric) -> Resampler | None:
    function = metric.function
    options = metric.options.keys()
    if not getattr(function, "__module__", "").startswith("sklearn."):
        return None
    if options <= {"power"}:
        terms = _row_terms(fold, metric)
    else:
        terms = None
    if terms is not None:
        power = 0.5 if function is metrics.root_mean_squared_error else 1.0
        return partial(_means, fold, terms, power)
    if fold.labels is None:
        return None
    if fold.method != "predict":
        is_area = function is metrics.roc_auc_score and not options
        is_precision = function is metrics.average_precision_score and options <= {"pos_label"}
        if len(fold.labels) == 2 and (is_area or is_precision):
            return partial(_ranking, fold, metric.pos_label, is_area)
        return None
    if function is metrics.balanced_accuracy_score and not options:
        return partial(_balanced_accuracy, fold)
    if function is metrics.matthews_corrcoef:
        return partial(_matthews, fold)
    share = _recall_share(metric)
    is_usual = metric.options.get("zero_division", 0) in ("warn", 0, 1)
    if (
        share is not None
        and is_usual
        and options <= {"average", "pos_label", "beta", "zero_division"}
    ):
        return partial(_f_measure, fold, share, metric.options)
    return None


def resampler(fold: FoldPredictions, metric: Metric) -> tuple[Resampler, bool]:
    """Return what computes the metric, without the scorer's sign, and whether it is vectorised."""
    vectorised = _vectorised(fold, metric)
    if vectorised is None:
        return partial(_by_calling, fold, metric), False
    return vectorised, True

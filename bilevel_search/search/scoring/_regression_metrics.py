"""Formulas of the regression metrics. Predictions have the shape (n_candidates, n_rows, ...)."""

import numpy as np
from scipy.special import xlogy

from ...utils._sklearn import VERSION
from ...utils._typing import Array
from ._truth import Scores, Truth


def _residuals(truth: Truth, predicted: Array) -> Array:
    return predicted.reshape(len(predicted), *truth.values.shape) - truth.values


def mean_squares(truth: Truth, predicted: Array) -> Array:
    """Compute the mean squared errors, in the shape (n_resamples, n_candidates, n_targets)."""
    return truth.mean(_residuals(truth, predicted) ** 2)


def squared_error(truth: Truth, squares: Array, power: float) -> Scores:
    return Scores((squares**power).mean(axis=2))


def r2(truth: Truth, squares: Array) -> Scores | None:
    variances = truth.whole.variances
    if variances.all():
        return Scores(1 - (squares / variances).mean(axis=2))
    if not truth.is_resampled:  # rounding decides whether a constant target is met exactly
        return None
    return Scores(np.where(variances > 0, 1 - squares / variances, squares == 0).mean(axis=2))


def explained_variance(truth: Truth, predicted: Array) -> Scores | None:
    residuals = _residuals(truth, predicted)
    residuals -= truth.whole.mean(residuals)[0, :, None]
    return r2(truth, truth.mean(residuals**2) - truth.mean(residuals) ** 2)


def absolute_error(truth: Truth, predicted: Array, is_relative: bool = False) -> Scores:
    errors = np.abs(_residuals(truth, predicted))
    if is_relative:
        errors /= np.maximum(np.abs(truth.values), np.finfo(float).eps)
    return Scores(truth.mean(errors.mean(axis=2)))


def _medians(truth: Truth, values: Array) -> Array:
    """Reduce (n_candidates, n_rows, n_targets) to (n_resamples, n_candidates, n_targets)."""
    if not (truth.is_resampled or truth.is_weighted):
        return np.median(values, axis=1)[None]
    order = np.argsort(values, axis=1)
    ranked = np.take_along_axis(values, order, axis=1)[None]
    cumulative = truth.weights[:, order].cumsum(axis=2)
    half = 0.5 * truth.totals[:, None, None, None]
    below = (cumulative >= half).argmax(axis=2, keepdims=True)
    above = (cumulative > half).argmax(axis=2, keepdims=True)
    if truth.is_weighted and VERSION < (1, 8):  # it did not average the middle two
        above = below
    middle = np.take_along_axis(ranked, below, axis=2) + np.take_along_axis(ranked, above, axis=2)
    return np.where(half > 0, middle / 2, np.nan)[:, :, 0]


def median_absolute_error(truth: Truth, predicted: Array) -> Scores | None:
    if truth.is_weighted and not truth.is_resampled:  # rounding can decide a weighted median
        return None
    return Scores(_medians(truth, np.abs(_residuals(truth, predicted))).mean(axis=2))


def max_error(truth: Truth, predicted: Array) -> Scores | None:
    if truth.is_weighted or truth.values.shape[1] > 1:
        return None
    errors = np.abs(_residuals(truth, predicted))[:, :, 0]
    return Scores(np.where(truth.weights[:, None] > 0, errors, -np.inf).max(axis=2))


def squared_log_error(truth: Truth, predicted: Array, power: float) -> Scores | None:
    if min(predicted.min(), truth.values.min()) < 0 and not truth.is_resampled:
        return None
    logs = np.log1p(predicted).reshape(-1, *truth.values.shape) - np.log1p(truth.values)
    return squared_error(truth, truth.mean(logs**2), power)


def pinball_loss(truth: Truth, predicted: Array, alpha: float = 0.5) -> Scores | None:
    if not 0 <= alpha <= 1:
        return None
    residuals = _residuals(truth, predicted)
    losses = np.maximum((1 - alpha) * residuals, -alpha * residuals)
    return Scores(truth.mean(losses.mean(axis=2)))


def explained_absolute_error(truth: Truth, predicted: Array) -> Scores:
    medians = _medians(truth.whole, truth.values[None])
    baseline = truth.whole.mean(np.abs(truth.values - medians))
    errors = truth.mean(np.abs(_residuals(truth, predicted)))
    return Scores(np.where(baseline > 0, 1 - errors / baseline, errors == 0).mean(axis=2))


def _unit_deviances(y: Array, predicted: Array, power: float) -> Array | None:
    """Compute Tweedie's deviance of each entry. None where the metric itself would raise."""
    if power == 0:
        return (y - predicted) ** 2
    if not (1 <= power <= 2 and predicted.min() > 0 and y.min() >= 0):
        return None
    if power == 1:
        return 2 * (xlogy(y, y) - y * np.log(predicted) - y + predicted)
    if power == 2:
        return 2 * (np.log(predicted / y) + y / predicted - 1)
    falling = predicted ** (1 - power)
    constant = y ** (2 - power) / ((1 - power) * (2 - power))
    return 2 * (constant - y * falling / (1 - power) + predicted * falling / (2 - power))


def deviance(truth: Truth, predicted: Array, power: float = 0) -> Scores | None:
    if truth.values.shape[1] > 1:
        return None
    deviances = _unit_deviances(truth.values[:, 0], predicted, power)
    if deviances is None:
        return None
    return Scores(truth.mean(deviances))


def explained_deviance(truth: Truth, predicted: Array, power: float = 0) -> Scores | None:
    whole = truth.whole
    if not whole.variances.all():
        return None
    means = np.broadcast_to(whole.mean(whole.values[:, :1].T), (1, len(whole.values)))
    left = deviance(truth, predicted, power)
    total = deviance(whole, means, power)
    if left is None or total is None:
        return None
    return Scores(1 - left.values / total.values)

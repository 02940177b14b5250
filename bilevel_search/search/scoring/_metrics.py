"""scikit-learn's common metrics, for many candidates at once and without its checks.

A formula takes the truth and the candidates' responses, along axis 0. It returns None for a case
that it does not cover, and the metric itself is then called.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy
from sklearn import metrics

from ..._typing import Array, UserData


class Truth:
    """The scored rows. For a classifier, `values` are positions in `classes`, or beyond them."""

    def __init__(self, y: Array, weights: Array, classes: Array | None, weighted: bool) -> None:
        self.classes = classes
        self.weighted = weighted
        self.shares = weights / weights.sum()
        if classes is None:
            self.values: Array = y.astype(np.float64).reshape(len(y), -1)
            return
        self.values = np.minimum(np.searchsorted(classes, y), len(classes) - 1)
        self.n_labels = len(classes)
        unseen = classes[self.values] != y
        if unseen.any():
            others, codes = np.unique(y[unseen], return_inverse=True)
            self.values[unseen] = len(classes) + codes
            self.n_labels = len(classes) + len(others)

    @cached_property
    def variances(self) -> Array:
        shifted = self.values - self.values[0]
        return self.shares @ (shifted - self.shares @ shifted) ** 2

    @cached_property
    def supports(self) -> Array:
        return np.bincount(self.values, self.shares, self.n_labels)

    def has_just_the_classes(self) -> bool:
        return (
            self.classes is not None and self.n_labels == len(self.classes) and all(self.supports)
        )

    def code(self, label: UserData) -> int:
        if self.classes is None:
            return -1
        return self.classes.tolist().index(label)


class Scores(NamedTuple):
    """Many candidates' scores by one metric."""

    values: Array
    warns: Array | None = None  # for these candidates, the metric itself would warn

    def is_quiet(self, index: int) -> bool:
        """Tell whether the metric would give this candidate a number, and no warning."""
        return bool(np.isfinite(self.values[index])) and not (
            self.warns is not None and self.warns[index]
        )


def no_score(y: object, response: object) -> float:
    """Stand in for a metric, where only a model's responses are wanted."""
    return 0.0


def _residuals(truth: Truth, predicted: Array) -> Array:
    return predicted.reshape(len(predicted), *truth.values.shape) - truth.values


def mean_squares(truth: Truth, predicted: Array) -> Array:
    """For each candidate and target."""
    return truth.shares @ _residuals(truth, predicted) ** 2


def _r2(truth: Truth, squares: Array) -> Scores | None:
    if truth.variances.all():
        return Scores(1 - (squares / truth.variances).mean(axis=1))
    return None


def _explained_variance(truth: Truth, predicted: Array) -> Scores | None:
    residuals = _residuals(truth, predicted)
    return _r2(truth, truth.shares @ (residuals - (truth.shares @ residuals)[:, None]) ** 2)


def _absolute(truth: Truth, predicted: Array, relative: bool = False) -> Scores:
    errors = np.abs(_residuals(truth, predicted))
    if relative:
        errors /= np.maximum(np.abs(truth.values), np.finfo(float).eps)
    return Scores((truth.shares @ errors).mean(axis=1))


def _median_absolute(truth: Truth, predicted: Array) -> Scores | None:
    errors = np.abs(_residuals(truth, predicted))
    if truth.weighted:
        return None
    return Scores(np.median(errors, axis=1).mean(axis=1))


def _largest_error(truth: Truth, predicted: Array) -> Scores | None:
    if truth.weighted or truth.values.shape[1] > 1:
        return None
    return Scores(np.abs(_residuals(truth, predicted)).max(axis=(1, 2)))


def _log_squares(truth: Truth, predicted: Array, power: float) -> Scores | None:
    if min(predicted.min(), truth.values.min()) < 0:
        return None
    logs = np.log1p(predicted).reshape(-1, *truth.values.shape) - np.log1p(truth.values)
    return Scores(((truth.shares @ logs**2) ** power).mean(axis=1))


def unit_deviances(y: Array, predicted: Array, power: float) -> Array | None:
    """Compute Tweedie's deviance of each entry. None where the metric itself would raise."""
    if power == 0:
        return (y - predicted) ** 2
    if not (1 <= power <= 2 and predicted.min() > 0 and y.min() >= 0):
        return None
    if power == 1:
        return 2 * (xlogy(y, y) - y * np.log(predicted) - y + predicted)
    if power == 2:
        if y.min() > 0:
            return 2 * (np.log(predicted / y) + y / predicted - 1)
        return None
    falling = predicted ** (1 - power)
    constant = y ** (2 - power) / ((1 - power) * (2 - power))
    return 2 * (constant - y * falling / (1 - power) + predicted * falling / (2 - power))


def _deviance(truth: Truth, predicted: Array, power: float = 0) -> Scores | None:
    if truth.values.shape[1] > 1:
        return None
    deviances = unit_deviances(truth.values[:, 0], predicted, power)
    if deviances is None:
        return None
    return Scores(deviances @ truth.shares)


def _explained_deviance(truth: Truth, predicted: Array, power: float = 0) -> Scores | None:
    means = np.full((1, len(truth.shares)), truth.shares @ truth.values[:, 0])
    left = _deviance(truth, predicted, power)
    total = _deviance(truth, means, power)
    if left is None or total is None or len(truth.shares) < 2:
        return None
    return Scores(1 - left.values / total.values)


def _accuracy(truth: Truth, predicted: Array) -> Scores:
    right = predicted == truth.values
    # Counts, so that equally many right answers tie exactly.
    return Scores(right @ truth.shares if truth.weighted else right.sum(axis=1) / right.shape[1])


def _tallies(truth: Truth, predicted: Array) -> tuple[Array, Array, Array]:
    """For each label: each candidate's right answers, all its answers, and the true rows."""
    count = len(predicted)
    size = truth.n_labels
    if truth.weighted:
        weights = truth.shares
    else:
        weights = np.ones(len(truth.shares))
    bins = (predicted + size * np.arange(count)[:, None]).ravel()
    right, called = (
        np.bincount(bins, counted.ravel(), count * size).reshape(count, size)
        for counted in ((predicted == truth.values) * weights, np.tile(weights, count))
    )
    return right, called, np.bincount(truth.values, weights, size)


def _balanced_accuracy(truth: Truth, predicted: Array) -> Scores:
    right, called, actual = _tallies(truth, predicted)
    present = actual > 0
    warns = called[:, ~present].any(axis=1) | (present.sum() == 1)
    return Scores((right[:, present] / actual[present]).mean(axis=1), warns)


def _matthews(truth: Truth, predicted: Array) -> Scores | None:
    right, called, actual = _tallies(truth, predicted)
    if np.count_nonzero(actual) < 2:
        return None
    total = actual.sum()
    spread = (total**2 - (called**2).sum(axis=1)) * (total**2 - actual @ actual)
    varies = np.count_nonzero(called, axis=1) > 1
    covariance = right.sum(axis=1) * total - called @ actual
    return Scores(varies * covariance / np.sqrt(np.where(varies, spread, 1.0)))


def _f_measure(
    truth: Truth,
    predicted: Array,
    recall_share: float,
    average: str = "binary",
    pos_label: UserData = 1,
    zero_division: Any = "warn",
) -> Scores | None:
    """The harmonic mean that gives recall this share: precision at 0, F1 at ½, recall at 1."""
    right, called, actual = _tallies(truth, predicted)
    wanted = (1 - recall_share) * called + recall_share * actual
    if zero_division not in ("warn", 0, 1):
        return None
    if average == "binary" and truth.n_labels == 2 and pos_label is not None:
        weights = np.arange(2) == truth.code(pos_label)
    elif average not in ("micro", "macro", "weighted") or pos_label not in (None, 1):
        return None
    elif average == "micro":
        return _accuracy(truth, predicted)
    else:
        weights = (called + actual) > 0
    undefined = wanted == 0
    values = np.where(undefined, float(zero_division == 1), right / (wanted + undefined))
    warns = (undefined & weights).any(axis=1) & (zero_division == "warn")
    weights = actual if average == "weighted" else weights
    return Scores((values * weights).sum(axis=1) / weights.sum(axis=-1), warns)


def _f_beta(truth: Truth, predicted: Array, beta: Any = None, **options: UserData) -> Scores | None:
    if not (isinstance(beta, int | float) and 0 < beta < np.inf):
        return None
    return _f_measure(truth, predicted, beta**2 / (1 + beta**2), **options)


def _ranked(truth: Truth, values: Array, label: int) -> tuple[Array, Array, Array, Array]:
    """From the highest value down: the weights of positive and of all rows; each tie's two ends."""
    order = np.argsort(-values, axis=1)
    ranked = np.take_along_axis(values, order, 1)
    places = np.arange(values.shape[1])
    starts = np.ones(values.shape, bool)
    starts[:, 1:] = ranked[:, 1:] != ranked[:, :-1]
    first = np.maximum.accumulate(places * starts, axis=1)
    ends = np.where(np.roll(starts, -1, axis=1), places, len(places))
    last = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    if truth.weighted:
        weights = truth.shares
    else:
        weights = np.ones(len(places))
    return (weights * (truth.values == label))[order], weights[order], first, last


def _area(truth: Truth, values: Array, label: int) -> Array:
    positive, every, first, last = _ranked(truth, values, label)
    negative = every - positive
    above = negative.cumsum(axis=1)
    outranked = np.take_along_axis(above - negative, first, 1) + np.take_along_axis(above, last, 1)
    return 1 - (positive * outranked).sum(axis=1) / (2 * positive.sum(axis=1) * above[:, -1])


def _toward(label: int, values: Array) -> Array:
    """Of two classes: the response that a scorer takes for `label`."""
    if values.ndim == 3:
        return values[:, :, label]
    return values if label else -values


def _roc_auc(
    truth: Truth, values: Array, average: str = "macro", multi_class: str = "raise"
) -> Scores | None:
    if not truth.has_just_the_classes() or average not in ("macro", "weighted"):
        return None
    if truth.n_labels == 2:
        return Scores(_area(truth, _toward(1, values), 1))
    if multi_class != "ovr" or not np.allclose(values.sum(axis=2), 1):
        return None
    areas = [_area(truth, values[:, :, label], label) for label in range(truth.n_labels)]
    return Scores(np.average(areas, 0, truth.supports if average == "weighted" else None))


def _average_precision(truth: Truth, values: Array, pos_label: UserData = 1) -> Scores | None:
    if not truth.has_just_the_classes() or truth.n_labels != 2 or pos_label is None:
        return None
    label = truth.code(pos_label)
    positive, every, _, last = _ranked(truth, _toward(label, values), label)
    precisions = np.take_along_axis(positive.cumsum(axis=1) / every.cumsum(axis=1), last, 1)
    return Scores((positive * precisions).sum(axis=1) / positive.sum(axis=1))


def _log_loss(truth: Truth, chances: Array) -> Scores | None:
    if not truth.has_just_the_classes():
        return None
    eps = np.finfo(float).eps
    of_true_class = chances[:, np.arange(len(truth.values)), truth.values]
    return Scores(-np.log(np.clip(of_true_class, eps, 1 - eps)) @ truth.shares)


def _brier(truth: Truth, chances: Array) -> Scores | None:
    if not truth.has_just_the_classes() or truth.classes is None:
        return None
    if truth.classes.tolist() not in ([0, 1], [-1, 1]):
        return None
    return Scores((chances[:, :, 1] - truth.values) ** 2 @ truth.shares)


class Formula(NamedTuple):
    """A metric that is computed for many candidates at once, and what it can be given."""

    compute: Callable[..., Scores | None]
    reads: tuple[str, ...] = ("predict",)  # "squares": the `mean_squares` of the predictions
    options: tuple[str, ...] = ()
    classifies: bool = True


_SQUARES = ("squares",)
_VALUES = ("decision_function", "predict_proba")
_CHANCES = ("predict_proba",)
_AVERAGING = ("average", "pos_label", "zero_division")
_regression = partial(Formula, classifies=False)
FORMULAS: dict[Callable[..., Any], Formula] = {
    metrics.r2_score: _regression(_r2, _SQUARES),
    metrics.mean_squared_error: _regression(lambda _, s: Scores(s.mean(axis=1)), _SQUARES),
    metrics.root_mean_squared_error: _regression(lambda _, s: Scores((s**0.5).mean(1)), _SQUARES),
    metrics.explained_variance_score: _regression(_explained_variance),
    metrics.mean_absolute_error: _regression(_absolute),
    metrics.mean_absolute_percentage_error: _regression(partial(_absolute, relative=True)),
    metrics.median_absolute_error: _regression(_median_absolute),
    metrics.max_error: _regression(_largest_error),
    metrics.mean_squared_log_error: _regression(partial(_log_squares, power=1.0)),
    metrics.root_mean_squared_log_error: _regression(partial(_log_squares, power=0.5)),
    metrics.mean_poisson_deviance: _regression(partial(_deviance, power=1)),
    metrics.mean_gamma_deviance: _regression(partial(_deviance, power=2)),
    metrics.mean_tweedie_deviance: _regression(_deviance, options=("power",)),
    metrics.d2_tweedie_score: _regression(_explained_deviance, options=("power",)),
    metrics.accuracy_score: Formula(_accuracy),
    metrics.balanced_accuracy_score: Formula(_balanced_accuracy),
    metrics.matthews_corrcoef: Formula(_matthews),
    metrics.precision_score: Formula(partial(_f_measure, recall_share=0.0), options=_AVERAGING),
    metrics.f1_score: Formula(partial(_f_measure, recall_share=0.5), options=_AVERAGING),
    metrics.recall_score: Formula(partial(_f_measure, recall_share=1.0), options=_AVERAGING),
    metrics.fbeta_score: Formula(_f_beta, options=("beta", *_AVERAGING)),
    metrics.roc_auc_score: Formula(_roc_auc, _VALUES, ("average", "multi_class")),
    metrics.average_precision_score: Formula(_average_precision, _VALUES, ("pos_label",)),
    no_score: Formula(lambda _, responses: Scores(np.zeros(len(responses))), _VALUES),
    metrics.log_loss: Formula(_log_loss, _CHANCES),
    metrics.brier_score_loss: Formula(_brier, _CHANCES),
}

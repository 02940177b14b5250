"""Formulas of the metrics of predicted labels.

Predictions are positions in the classes, of the shape (n_candidates, n_rows). With several labels
for each row they are indicators, with a last axis for those labels.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.special import entr

from ...utils._typing import Array, UserData
from ._truth import Scores, Truth


def accuracy(truth: Truth, predicted: Array) -> Scores:
    is_right = predicted == truth.values
    if truth.classes is None:
        is_right = is_right.all(axis=2)
    return Scores(truth.mean(is_right))


def weights_by_bin(truth: Truth, bins: Array, n_bins: int) -> Array:
    """Add up the rows' weights by `bins`, to the shape (n_resamples, n_candidates, n_bins)."""
    n_candidates, n_rows = bins.shape
    places = (bins + n_bins * np.arange(n_candidates)[:, None]).ravel()
    size = n_candidates * n_bins
    if truth.is_resampled:
        rows = np.tile(np.arange(n_rows), n_candidates)
        indicators = sparse.csr_array((np.ones(len(places)), (places, rows)), (size, n_rows))
        sums = (indicators @ truth.weights.T).T
    else:
        sums = np.bincount(places, np.tile(truth.weights[0], n_candidates), size)
    return sums.reshape(-1, n_candidates, n_bins)


def _tallies(truth: Truth, predicted: Array) -> tuple[Array, Array, Array]:
    """Weigh, for each label, the right answers, all the answers, and the rows that have it."""
    if truth.classes is None:
        right = truth.mean(predicted * truth.values)
        return right, truth.mean(predicted), truth.mean(truth.values[None])
    size = truth.n_labels
    answers = weights_by_bin(truth, predicted + size * (predicted == truth.values), 2 * size)
    right = answers[:, :, size:]
    return right, right + answers[:, :, :size], weights_by_bin(truth, truth.values[None], size)


def balanced_accuracy(truth: Truth, predicted: Array) -> Scores:
    right, called, actual = _tallies(truth, predicted)
    is_present = actual > 0
    n_present = is_present.sum(axis=2)
    warns = (called * ~is_present).any(axis=2) | (n_present == 1)
    return Scores((right / (actual + ~is_present)).sum(axis=2) / n_present, warns)


def matthews(truth: Truth, predicted: Array) -> Scores:
    right, called, actual = _tallies(truth, predicted)
    total = actual.sum(axis=2)
    covariance = right.sum(axis=2) * total - (called * actual).sum(axis=2)
    spread = (total**2 - (called**2).sum(axis=2)) * (total**2 - (actual**2).sum(axis=2))
    values = np.where(np.count_nonzero(called, axis=2) > 1, covariance / np.sqrt(spread), 0.0)
    return Scores(np.where(np.count_nonzero(actual, axis=2) > 1, values, np.nan))


def overlap(
    truth: Truth,
    predicted: Array,
    recall_share: float | None,
    average: str = "binary",
    pos_label: UserData = 1,
    zero_division: UserData = "warn",
) -> Scores | None:
    """Compute precision at a `recall_share` of 0, F1 at ½, recall at 1, and Jaccard's at None."""
    if zero_division not in ("warn", 0, 1):
        return None

    def ratios(right: Array, called: Array, actual: Array) -> tuple[Array, Array]:
        if recall_share is None:
            wanted = called + actual - right
        else:
            wanted = (1 - recall_share) * called + recall_share * actual
        is_undefined = wanted == 0
        values = np.where(is_undefined, float(zero_division == 1), right / wanted)
        return values, is_undefined & (zero_division == "warn")

    if average == "samples" and truth.classes is None:
        both = predicted * truth.values
        by_row, _ = ratios(both.sum(axis=2), predicted.sum(axis=2), truth.values.sum(axis=1))
        return Scores(truth.mean(by_row))

    right, called, actual = _tallies(truth, predicted)
    if average == "binary":
        if truth.classes is None or truth.n_labels != 2 or pos_label is None:
            return None
        code = truth.code(pos_label)
        values, warns = ratios(right[:, :, code], called[:, :, code], actual[:, :, code])
        if truth.is_resampled:
            values = np.where(actual[:, :, code] > 0, values, np.nan)
        return Scores(values, warns)
    if average not in ("micro", "macro", "weighted") or pos_label not in (None, 1):
        return None
    if average == "micro":
        return Scores(*ratios(right.sum(axis=2), called.sum(axis=2), actual.sum(axis=2)))

    values, warns = ratios(right, called, actual)
    is_counted = (called + actual > 0) | (truth.classes is None)
    weights = actual if average == "weighted" else is_counted
    means = (values * weights).sum(axis=2) / weights.sum(axis=2)
    return Scores(means, np.any(warns & is_counted, axis=2))


def f_beta(
    truth: Truth, predicted: Array, beta: UserData = None, **options: UserData
) -> Scores | None:
    if not (isinstance(beta, int | float) and 0 < beta < np.inf):
        return None
    return overlap(truth, predicted, beta**2 / (1 + beta**2), **options)


def likelihood_ratio(truth: Truth, predicted: Array, called: int) -> Scores:
    """Compare how often the second class and the first get the answer `called`."""
    right, _, actual = _tallies(truth, predicted)
    recalls = right / actual
    if called:
        above, below = recalls[:, :, 1], 1 - recalls[:, :, 0]
    else:
        above, below = 1 - recalls[:, :, 1], recalls[:, :, 0]
    return Scores(np.where(below == 0, 1.0, above / below))  # as the scorer fills it in


def _contingency(truth: Truth, predicted: Array) -> Array:
    """Count by true and predicted label, in the last two axes."""
    size = truth.n_labels
    counts = weights_by_bin(truth, truth.values * size + predicted, size**2)
    return counts.reshape(*counts.shape[:2], size, size)


def _ratio(above: Array, below: Array, otherwise: float = 1.0) -> Array:
    return np.where(np.abs(below) > 1e-14, above / below, otherwise)


def information(truth: Truth, predicted: Array, score: Callable[..., Array]) -> Scores:
    """Apply `score` to the mutual information, and the entropies of the truth and the answers."""
    shares = _contingency(truth, predicted) / truth.totals[:, None, None, None]
    of_truth = entr(shares.sum(axis=3)).sum(axis=2)
    of_answers = entr(shares.sum(axis=2)).sum(axis=2)
    mutual = of_truth + of_answers - entr(shares).sum(axis=(2, 3))
    return Scores(score(mutual, of_truth, of_answers))


def mutual_information(mutual: Array, of_truth: Array, of_answers: Array) -> Array:
    return mutual


def homogeneity(mutual: Array, of_truth: Array, of_answers: Array) -> Array:
    return _ratio(mutual, of_truth)


def completeness(mutual: Array, of_truth: Array, of_answers: Array) -> Array:
    return _ratio(mutual, of_answers)


def v_measure(mutual: Array, of_truth: Array, of_answers: Array) -> Array:
    return _ratio(2 * mutual, of_truth + of_answers)


def adjusted_information(truth: Truth, predicted: Array, exact: Callable[..., float]) -> Scores:
    """Keep the whole fold's adjustment for chance, which is too costly to compute for each."""
    adjusted = np.array([exact(truth.values, labels) for labels in predicted])
    plain = information(truth.whole, predicted, v_measure).values
    stretch = _ratio(1 - adjusted, 1 - plain)
    return Scores(1 - stretch * (1 - information(truth, predicted, v_measure).values))


def pairs(truth: Truth, predicted: Array, score: Callable[..., Array]) -> Scores:
    """Apply `score` to the shares of pairs of rows that are alike: in both, truth, and answers."""
    counts = _contingency(truth, predicted)
    n_rows = truth.totals[:, None]
    squares = [
        (counts**2).sum(axis=(2, 3)),
        (counts.sum(axis=3) ** 2).sum(axis=2),
        (counts.sum(axis=2) ** 2).sum(axis=2),
    ]
    return Scores(score(*((total - n_rows) / (n_rows**2 - n_rows) for total in squares)))


def rand_index(both: Array, of_truth: Array, of_answers: Array) -> Array:
    return 1 + 2 * both - of_truth - of_answers


def adjusted_rand_index(both: Array, of_truth: Array, of_answers: Array) -> Array:
    chance = of_truth * of_answers
    return _ratio(both - chance, (of_truth + of_answers) / 2 - chance)


def fowlkes_mallows(both: Array, of_truth: Array, of_answers: Array) -> Array:
    return _ratio(both, np.sqrt(of_truth * of_answers), otherwise=0.0)

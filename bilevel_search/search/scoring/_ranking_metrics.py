"""Formulas of the metrics of decision values and probabilities.

Those have the shape (n_candidates, n_rows), and perhaps a last axis for the classes.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from ...utils._typing import Array, UserData
from ._truth import Scores, Truth


def _weights_below(values: Array, weights: Array, limits: Array) -> tuple[Array, Array]:
    """Add up the `weights` (n_rows, n_resamples) of the values below each limit, and up to it."""
    order = np.argsort(values, axis=1)
    ranked = np.take_along_axis(values, order, axis=1)
    sums = np.zeros((len(values), values.shape[1] + 1, weights.shape[1]))
    np.cumsum(weights[order], axis=1, out=sums[:, 1:])
    below = np.empty(limits.shape, np.intp)
    up_to = np.empty(limits.shape, np.intp)
    for candidate, line in enumerate(ranked):
        below[candidate] = line.searchsorted(limits[candidate], "left")
        up_to[candidate] = line.searchsorted(limits[candidate], "right")
    candidates = np.arange(len(values))[:, None]
    return sums[candidates, below], sums[candidates, up_to]


def _area(truth: Truth, values: Array, is_positive: Array, is_negative: Array) -> Array:
    """Compute the share of pairs in which the positive row is ranked higher. A tie counts half."""
    positives = truth.weights.T[is_positive]
    negatives = truth.weights.T[is_negative]
    below, up_to = _weights_below(values[:, is_negative], negatives, values[:, is_positive])
    n_pairs = positives.sum(axis=0) * negatives.sum(axis=0)
    return np.einsum("pr,cpr->rc", positives, below + up_to) / (2 * n_pairs[:, None])


def _precision(truth: Truth, values: Array, is_positive: Array, is_negative: Array) -> Array:
    """Average the precision at each positive row's own threshold."""
    positives = truth.weights.T[is_positive]
    limits = -values[:, is_positive]
    hits = _weights_below(limits, positives, limits)[1]
    misses = _weights_below(-values[:, is_negative], truth.weights.T[is_negative], limits)[1]
    precisions = hits / np.maximum(hits + misses, np.finfo(float).tiny)
    return np.einsum("pr,cpr->rc", positives, precisions) / positives.sum(axis=0)[:, None]


def toward(label: int, values: Array) -> Array:
    """Return the response that a scorer takes for the class at `label`, of two classes."""
    if values.ndim == 3:
        return values[:, :, label]
    return values if label else -values


def _average(truth: Truth, parts: list[Array], rows: list[Array], average: str) -> Scores:
    """Average the scores of several problems, which concern some `rows` each."""
    if average == "macro":
        return Scores(np.mean(parts, axis=0))
    supports = (np.array(rows) @ truth.weights.T)[:, :, None]
    return Scores((supports * parts).sum(axis=0) / supports.sum(axis=0))


def _against_the_rest(
    truth: Truth, values: Array, score: Callable[..., Array], average: str
) -> Scores:
    if truth.classes is None:
        rows = list(truth.values.T == 1)
    else:
        rows = [truth.values == label for label in range(truth.n_labels)]
    if values.ndim == 4:  # each label has the probabilities of 0 and 1
        values = values[:, :, 1]
    parts = [score(truth, values[:, :, k], has, ~has) for k, has in enumerate(rows)]
    return _average(truth, parts, rows, average)


def _one_against_one(truth: Truth, values: Array, average: str) -> Scores:
    parts = []
    rows = []
    for first, second in combinations(range(truth.n_labels), 2):
        is_first = truth.values == first
        is_second = truth.values == second
        forward = _area(truth, values[:, :, first], is_first, is_second)
        backward = _area(truth, values[:, :, second], is_second, is_first)
        parts.append((forward + backward) / 2)
        rows.append(is_first | is_second)
    return _average(truth, parts, rows, average)


def roc_auc(
    truth: Truth, values: Array, average: str = "macro", multi_class: str = "raise"
) -> Scores | None:
    if average not in ("macro", "weighted"):
        return None
    if truth.classes is None:
        return _against_the_rest(truth, values, _area, average)
    if not truth.has_just_the_classes():
        return None
    if truth.n_labels == 2:
        return Scores(_area(truth, toward(1, values), truth.values == 1, truth.values == 0))
    if not np.allclose(values.sum(axis=2), 1):
        return None
    if multi_class == "ovr":
        return _against_the_rest(truth, values, _area, average)
    if multi_class == "ovo" and not truth.is_weighted:
        return _one_against_one(truth, values, average)
    return None


def average_precision(truth: Truth, values: Array, pos_label: UserData = 1) -> Scores | None:
    if truth.classes is None or (truth.is_resampled and truth.n_labels > 2):
        return _against_the_rest(truth, values, _precision, "macro")
    if not truth.has_just_the_classes() or truth.n_labels != 2 or pos_label is None:
        return None
    label = truth.code(pos_label)
    is_positive = truth.values == label
    return Scores(_precision(truth, toward(label, values), is_positive, ~is_positive))


def top_k_accuracy(truth: Truth, values: Array, k: int = 2) -> Scores | None:
    if not truth.has_just_the_classes():
        return None
    if k >= truth.n_labels:
        return Scores(truth.mean(np.ones(values.shape[:2])))
    if truth.n_labels == 2:
        return None
    leading = np.argsort(values, axis=2, kind="stable")[:, :, -k:]
    return Scores(truth.mean((leading == truth.values[:, None]).any(axis=2)))


def _indicators(truth: Truth, chances: Array) -> Array | None:
    """Mark the classes of each row, if the probabilities have a column for each of those."""
    if truth.classes is None:
        return truth.values if chances.ndim == 3 else None
    return np.eye(truth.n_labels)[truth.values] if truth.has_just_the_classes() else None


def log_loss(truth: Truth, chances: Array) -> Scores | None:
    eps = np.finfo(chances.dtype).eps
    if truth.classes is None and chances.ndim == 3:
        return Scores(truth.mean(-(truth.values * np.log(chances.clip(eps, 1 - eps))).sum(axis=2)))
    if not truth.has_just_the_classes():
        return None
    of_true_class = chances[:, np.arange(len(truth.values)), truth.values]
    return Scores(truth.mean(-np.log(of_true_class.clip(eps, 1 - eps))))


def brier_loss(truth: Truth, chances: Array) -> Scores | None:
    indicators = _indicators(truth, chances)
    if indicators is None:
        return None
    # Which other labels the metric takes depends on its release.
    if not (truth.is_resampled or np.asarray(truth.classes).tolist() in ([0, 1], [-1, 1])):
        return None
    squares = ((chances - indicators) ** 2).sum(axis=2)
    if indicators.shape[1] == 2:
        squares /= 2
    return Scores(truth.mean(squares))


def explained(truth: Truth, chances: Array, loss: Callable[..., Scores | None]) -> Scores | None:
    """Compute the share of a `loss` that is saved, against the classes' own frequencies."""
    indicators = _indicators(truth, chances)
    if indicators is None:
        return None
    whole = truth.whole.resampled(np.ones((1, len(indicators))))
    frequencies = np.broadcast_to(whole.mean(indicators[None]), (1, *indicators.shape))
    left = loss(truth, chances)
    total = loss(whole, frequencies)
    assert left is not None and total is not None
    return Scores(1 - left.values / total.values)

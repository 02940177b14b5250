"""From raw predictions, of the shape candidates × outputs × rows, to what a method returns."""

import numpy as np
from scipy.special import expit, softmax

from ..utils._typing import Array


def labels_from(decisions: Array) -> Array:
    """Return the winning classes, from values of the shape candidates × classes × rows."""
    if decisions.shape[1] == 1:
        return (decisions[:, 0] > 0).astype(int)
    return decisions.argmax(axis=1)


def near_ties(decisions: Array, noise: float, least_rows: int = 1) -> Array:
    """Tell for each candidate whether `noise` would decide the class of over 1 % of the rows."""
    if decisions.shape[1] == 1:
        tied = np.abs(decisions[:, 0]) < noise
    else:
        tied = (decisions > decisions.max(axis=1, keepdims=True) - noise).sum(axis=1) > 1
    return tied.sum(axis=1) > max(0.01 * decisions.shape[2], least_rows - 1)


def probabilities(decisions: Array, is_softmax: bool) -> Array:
    """Compute probabilities, in the shape candidates × rows × classes."""
    values = decisions.transpose(0, 2, 1)
    if is_softmax:
        return softmax(values, axis=2)
    chances = expit(values)
    if values.shape[2] == 1:
        return np.concatenate([1 - chances, chances], axis=2)
    return chances / np.maximum(chances.sum(axis=2, keepdims=True), 1e-300)


def responses_from(decisions: Array, method: str, is_softmax: bool) -> Array:
    """Turn raw predictions into what `Fits.response` gives."""
    if method == "predict":
        return labels_from(decisions)
    if method == "predict_proba":
        return probabilities(decisions, is_softmax)
    if decisions.shape[1] == 1:
        return decisions[:, 0]
    return decisions.transpose(0, 2, 1)

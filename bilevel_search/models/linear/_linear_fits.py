"""Fitted linear classifiers on one fold."""

import numpy as np
from scipy.special import expit, softmax

from ...engines.linear._losses import HINGE, LOGISTIC
from ...estimators._groups import Partition
from ...utils._typing import Array, Estimator
from .._fits import Fits, shared_seconds
from ._linear_folds import LinearFold, Solved


def labels_from(decisions: Array) -> Array:
    """The winning classes, from values of the shape candidates × classes × rows."""
    if decisions.shape[1] == 1:
        return (decisions[:, 0] > 0).astype(int)
    return decisions.argmax(axis=1)


def near_ties(decisions: Array, noise: float, least_rows: int = 1) -> Array:
    """For each candidate, whether `noise` would decide the class of over 1 % of the rows."""
    if decisions.shape[1] == 1:
        tied = np.abs(decisions[:, 0]) < noise
    else:
        tied = (decisions > decisions.max(axis=1, keepdims=True) - noise).sum(axis=1) > 1
    return tied.sum(axis=1) > max(0.01 * decisions.shape[2], least_rows - 1)


def probabilities(decisions: Array, is_softmax: bool) -> Array:
    """Of the shape candidates × rows × classes."""
    values = decisions.transpose(0, 2, 1)
    if is_softmax:
        return softmax(values, axis=2)
    chances = expit(values)
    if values.shape[2] == 1:
        return np.concatenate([1 - chances, chances], axis=2)
    return chances / np.maximum(chances.sum(axis=2, keepdims=True), 1e-300)


def responses_from(decisions: Array, method: str, is_softmax: bool) -> Array:
    """What `Fits.response` gives, from values of the shape candidates × classes × rows."""
    if method == "predict":
        return labels_from(decisions)
    if method == "predict_proba":
        return probabilities(decisions, is_softmax)
    if decisions.shape[1] == 1:
        return decisions[:, 0]
    return decisions.transpose(0, 2, 1)


class LinearFits(Fits):
    """A path's solutions, with those marked whose score only a real fit can tell."""

    def __init__(
        self,
        index: int,
        fold: LinearFold,
        solved: Solved,
        strengths: Array,
        seconds: float,
        groups: Partition | None,
    ) -> None:
        self.fold = index
        self._fold = fold
        self.solved = solved
        self._groups = groups
        self.classes = fold.classes
        self.warm_starts = solved.starts
        self.converged = solved.converged
        self.seconds = shared_seconds(seconds, solved.work)
        # Decisions move step by step, and the rounding of a step that is undone would break ties.
        if strengths[:, ::2].any() or not solved.coefs.any(axis=2).all():
            solved.decisions[:] = fold.design.decisions(solved.coefs)
        self.train_losses, test_losses = fold.mean_losses(solved.decisions)
        self.losses = test_losses / len(fold.problems)
        self._test_decisions = solved.decisions.take(fold.fold.test.positions, 2)
        self.needs_real_fit = ~np.isfinite(self.losses)
        if fold.design.has_free and self.classes is not None:
            self.needs_real_fit |= near_ties(self._test_decisions, 1e-7)
        if fold.loss == HINGE:  # its optimum can be a constant, and the tolerance then breaks ties
            self.needs_real_fit |= near_ties(self._test_decisions, 1e-3, least_rows=2)
        if self.classes is None:  # without a penalty, wide data has many interpolants
            is_wide = fold.fold.X.shape[1] >= len(fold.fold.train.positions)
            self.needs_real_fit |= is_wide & ~strengths.any(axis=1)
        if fold.loss == LOGISTIC:
            # Separable classes with next to no penalty have no optimum within reach.
            is_free = ~strengths.any(axis=1) | ~self.converged
            self.needs_real_fit |= is_free & (self.train_losses < 1e-6 * len(fold.problems))
            if not strengths.any(axis=1).all():
                runaway = np.abs(solved.decisions).max(axis=(1, 2)) > 30
                runaway |= fold.fold.X.shape[1] >= len(fold.fold.train.positions)
                self.needs_real_fit |= runaway & ~strengths.any(axis=1)

    def flag_faint_rankings(self) -> None:
        """Where a kink leaves next to nothing, the tolerance decides if it leaves anything."""
        spreads = np.ptp(self._test_decisions, axis=2)
        self.needs_real_fit |= (
            ((spreads > 0) | (self._fold.loss == HINGE)) & (spreads < 0.02)
        ).any(axis=1)

    def response(self, method: str, on_train: bool) -> Array:
        fold = self._fold
        values = self._test_decisions
        if on_train:
            values = self.solved.decisions.take(fold.fold.scored(True).positions, 2)
        if method == "decision_function" and fold.depth > 1:  # as `fill` sets their level
            levels = [fold.design.model(coefs)[1].mean() for coefs in self.solved.coefs]
            values = values - np.array(levels)[:, None, None]
        return responses_from(values, method, fold.depth > 1)

    def fill(self, index: int, estimator: Estimator) -> None:
        coefs, intercepts = self._fold.design.model(self.solved.coefs[index])
        if self._fold.depth > 1:
            intercepts -= intercepts.mean()  # a softmax does not see their level
        estimator.classes_ = self.classes
        estimator.n_iter_ = np.ones(1, np.int32)
        estimator.coef_ = coefs
        estimator.intercept_ = intercepts
        if self._groups is not None:
            estimator._set_solution(coefs, intercepts, self._groups)

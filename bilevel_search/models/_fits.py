"""Some candidates' models on one fold, as the search scores them."""

from abc import ABC, abstractmethod

import numpy as np

from ..utils._typing import Array, Estimator, WarmStart
from ._folds import Fold
from ._responses import near_ties, responses_from


class Fits(ABC):
    """Some candidates' models on one fold. Arrays have an entry for each candidate."""

    fold: int
    seconds: Array
    converged: Array
    needs_real_fit: Array  # only a real fit can tell the score
    losses: Array  # the upper objective on this fold
    warm_starts: WarmStart
    classes: Array | None = None
    # Of the estimator's own method, if that is what ran.
    iterations: Array | None = None
    is_quick: Array | None = None  # solving for the optimum would take no less time

    @abstractmethod
    def response(self, method: str, on_train: bool) -> Array:
        """Return what a method of each model gives. For `predict`, positions in any `classes`."""

    @abstractmethod
    def fill(self, index: int, estimator: Estimator) -> None:
        """Give an unfitted estimator the state that fitting it would have."""

    def test_errors(self) -> Array | None:
        """Return the mean squared validation errors of one target, if they are known already."""
        return None


def shared_seconds(seconds: float, work: Array) -> Array:
    """Share a path's time between its candidates, by their counts of operations."""
    if len(work) == 1:
        return np.array([seconds])
    work = work + 1e3
    return work * (seconds / work.sum())


class SquaredErrorFits(Fits):
    """Direct solutions of a regression, whose targets may stand for `classes`.

    `solutions` has the shape candidates × targets × size. NaN marks one that rounding decides.
    """

    tie_noise = 1e-11  # in a prediction

    def __init__(
        self, index: int, fold: Fold, solutions: Array, classes: Array | None, loss_weight: float
    ) -> None:
        self.fold = index
        self.solutions = solutions
        self.classes = classes
        self.converged = np.ones(len(solutions), bool)
        self.warm_starts = [None] * len(solutions)
        self.seconds = np.zeros(len(solutions))
        self.needs_real_fit = ~np.all(np.isfinite(solutions), axis=(1, 2))
        solutions[self.needs_real_fit] = 0.0
        self._predictions = self._predict(on_train=False)
        residuals = self._predictions - fold.y[fold.test.positions].T
        shares = fold.test.weights / (fold.test.weights.sum() * solutions.shape[1])
        self._errors = (residuals**2 @ shares).sum(axis=1)
        self.losses = 0.5 * loss_weight * self._errors
        self.loss_slopes = loss_weight * shares * residuals[0]  # in the first one's predictions
        if classes is not None:
            self.needs_real_fit |= near_ties(self._predictions, self.tie_noise)

    @abstractmethod
    def _predict(self, on_train: bool) -> Array:
        """Predict in the shape candidates × targets × rows."""

    def test_errors(self) -> Array | None:
        return self._errors if self.solutions.shape[1] == 1 else None

    def response(self, method: str, on_train: bool) -> Array:
        values = self._predict(on_train) if on_train else self._predictions
        return responses_from(values, "values" if self.classes is None else method, False)

"""Some candidates' models on one fold, as the search scores them."""

from abc import ABC, abstractmethod

from ..utils._typing import Array, Estimator, WarmStart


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
        """What that method of each model gives. For `predict`, positions in any `classes`."""

    @abstractmethod
    def fill(self, index: int, estimator: Estimator) -> None:
        """Give an unfitted estimator the state that fitting it would have."""

    def test_errors(self) -> Array | None:
        """The mean squared validation errors of one target, if they are known already."""
        return None


def shared_seconds(seconds: float, work: Array) -> Array:
    """A path is timed whole. Its candidates share the time by their counts of operations."""
    work = work + 1e3
    return work * (seconds / work.sum())

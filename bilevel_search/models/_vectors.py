"""Families with vector parameters, for `Elementwise`."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

from ..utils._typing import Array, Estimator, Params
from ._coordinates import Box
from ._family import Family
from ._folds import Fold


class WithVectors(Family):
    """A family with vector parameters, for `Elementwise`."""

    vectors: ClassVar[tuple[str, ...]]
    shrinkages: ClassVar[tuple[float, ...]]  # on offer to "auto", strongest first
    prior: ClassVar[float]  # the shrinkage of "prior", times the number of rows
    usual_vectors: ClassVar[tuple[str, ...]] = ()  # those that `param_grid="auto"` tunes
    usual_ties: ClassVar[tuple[str, ...]] = ()  # numbers that rise together in its grid

    @classmethod
    def own_vector(cls, estimator: Estimator, fold: Fold, name: str) -> Array:
        """Return the estimator's value of a vector parameter on a fold, with its defaults."""
        raise NotImplementedError

    @classmethod
    def usual_vector(cls, estimator: Estimator, folds: Sequence[Fold], name: str) -> list[Array]:
        """Return the value from which `param_grid="auto"` starts, on each fold."""
        return [cls.own_vector(estimator, fold, name) for fold in folds]

    @classmethod
    def group_names(cls, estimator: Estimator, fold: Fold, name: str) -> list[str] | None:
        """Name a vector's entries, unless they are the columns."""
        return None

    def restarts(self, box: Box, values: Params) -> list[Params]:
        """List further points from which to tune the vectors, besides `values`."""
        return []

    def complaint(self) -> str | None:
        """Say why tuning the vectors cannot do well on this data."""
        return None


class LearnsBandwidths(WithVectors):
    """Under "prior", it learns its `feature_weights` from training rows, as a part of its fit."""

    @property
    @abstractmethod
    def can_learn(self) -> bool:
        """Whether it can do that for the estimator's settings."""

    @abstractmethod
    def learn(
        self, members: Sequence[Fold], box: Box, values: Params, report: Callable[[], None]
    ) -> tuple[Params, float]:
        """Learn values in the box from a fold's training rows. Returns them with the shrinkage.

        `members` is that fold for each of the models inside a meta-estimator.
        """

    def learns_its_numbers(self) -> bool:
        """Tell whether `learn` fits this very model, so that the numbers need no more tuning."""
        return False

    def starts_with(self, box: Box, values: Params, learnt: Params) -> list[Params]:
        """List the points from which the numbers may be tuned, once values have been learnt."""
        return [values | {name: learnt[name] for name in box.axes}]

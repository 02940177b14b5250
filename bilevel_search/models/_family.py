"""What the search asks of a model family, and what it hands over."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from .._typing import Array, Estimator, Matrix, Params
from ..solver._accelerated import Tuning
from ..solver._settings import IPDwCA

if TYPE_CHECKING:
    from ..conic._literal_model import LiteralModel
    from ._coordinates import Box


class Domain(NamedTuple):
    """The values of a tunable number. A ratio lies in [0, 1]; the rest are on a log scale."""

    is_ratio: bool = False
    allows_zero: bool = False
    seeds_per_decade: float = 0.8

    def contains(self, value: Any) -> bool:
        if not isinstance(value, float | int | Real) or isinstance(value, bool):
            return False
        number = float(value)
        if number == 0:
            return self.allows_zero
        return 0 < number <= 1 if self.is_ratio else 0 < number < math.inf


class Rows(NamedTuple):
    """Some rows of a fold."""

    positions: Array  # in the fold's X
    ids: Array  # in the user's X
    weights: Array

    def where(self, mask: Array) -> "Rows":
        return Rows(self.positions[mask], self.ids[mask], self.weights[mask])


@dataclass(frozen=True)
class Fold:
    """One split, as the final estimator sees it. Folds share X if nothing transforms it."""

    X: Matrix
    y: Array
    train: Rows  # with the weights of the fit
    test: Rows  # with the weights of the scorer
    scored_train: Rows | None  # the training rows as a scorer sees them, if it is to
    feature_names: Array | None
    pipeline: Estimator | None  # holds the fitted transformers

    def scored(self, on_train: bool) -> Rows:
        rows = self.scored_train if on_train else self.test
        assert rows is not None
        return rows

    def without(self, ids: Array) -> "Fold":
        """The fold with the user's rows `ids` dropped."""
        train, test = (rows.where(~np.isin(rows.ids, ids)) for rows in (self.train, self.test))
        return replace(self, train=train, test=test, scored_train=None)


class Options(NamedTuple):
    """What a family needs to know of the search."""

    settings: IPDwCA
    n_threads: int = 1
    relative_loss: bool = False  # weight each fold's loss as R² does


class Fits(ABC):
    """Some candidates' models on one fold. Arrays have an entry for each candidate."""

    default_metric: ClassVar[str]  # what the estimator's own `score` computes
    fold: int
    seconds: Array
    converged: Array
    losses: Array  # the upper objective on this fold
    warm_starts: Sequence[Any]

    @abstractmethod
    def quick_scores(self, metric: str, on_train: bool) -> Array | None:
        """The scores under scikit-learn's metric function of that name, if cheap to find."""

    @abstractmethod
    def responses(self, index: int, on_train: bool) -> dict[str, Any]:
        """What a model's `predict`, `decision_function` and `classes_` give on those rows."""

    @abstractmethod
    def fill(self, index: int, estimator: Estimator) -> None:
        """Give an unfitted estimator the state that fitting it would have."""

    def needs_real_fit(self, index: int) -> bool:
        """Whether the score depends on which of several solutions a solver happens to find."""
        return False


class Path(NamedTuple):
    """Candidates to be solved in this order, each warm from the last, on these folds."""

    candidates: list[int]
    folds: list[int]


class FoldRelaxation(NamedTuple):
    """Steps 1 and 2 on one fold."""

    upper_objective: float
    violation: float
    gradient: Params  # of the merit: by the value of a number, by the log of a vector
    state: Any


class Family(ABC):
    """The lower-level programs of one kind of estimator, on a list of folds.

    `values` always holds every tunable number, and any vector that is being tuned.
    """

    estimator_type: ClassVar[type]
    scalars: ClassVar[dict[str, Domain]]
    vectors: ClassVar[tuple[str, ...]] = ()
    tuning: ClassVar[Tuning]
    n_starts: ClassVar[int]
    # A parameter whose path is cheap, and how finely to scan it for dips, on the log scale.
    probe_spacing: ClassVar[tuple[str, float] | None] = None
    shrinkages: ClassVar[tuple[float, ...]] = ()  # on offer to "auto", strongest first
    advice: ClassVar[str]  # for a fit that does not converge

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        self.estimator, self.folds, self.options = estimator, folds, options

    @classmethod
    def tunable(cls, estimator: Estimator) -> dict[str, Domain]:
        """The numbers that matter to this estimator."""
        return cls.scalars

    @classmethod
    @abstractmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        """Raise NotModelled if a setting is beyond the family."""

    @classmethod
    @abstractmethod
    def read_target(cls, y: Any) -> Array:
        """y as a vector. Raises NotModelled or ValueError."""

    @classmethod
    def can_fit(cls, fold: Fold) -> bool:
        """False leaves this fold to real fits, which may fail."""
        return bool(fold.train.weights.any() and fold.test.weights.any())

    @classmethod
    def bounded(cls, estimator: Estimator) -> AbstractContextManager[None]:
        """A context in which a real fit of the estimator is sure to end."""
        return nullcontext()

    def own_values(self) -> Params:
        return {name: getattr(self.estimator, name) for name in self.tunable(self.estimator)}

    def own_vectors(self, name: str) -> list[Array]:
        """The estimator's value of a vector parameter, with defaults filled in, on each fold."""
        raise KeyError(name)

    def restarts(self, box: "Box", values: Params) -> list[Params]:
        """Further points from which to tune the vectors, besides `values`."""
        return []

    def entry_names(self, name: str) -> list[str]:
        """What each entry of a vector parameter stands for."""
        names = self.folds[0].feature_names
        return [f"x{j}" for j in range(self.folds[0].X.shape[1])] if names is None else list(names)

    @abstractmethod
    def usual_ranges(self) -> dict[str, tuple[float, float]]:
        """The bounds of `param_grid="auto"`."""

    @abstractmethod
    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        """Split the grid into independent tasks. The split does not depend on `n_jobs`."""

    @abstractmethod
    def walk(self, path: Path, candidates: Sequence[Params]) -> Iterator[tuple[list[int], Fits]]:
        """Solve a path. Yields candidates' indices with their models on one fold."""

    @abstractmethod
    def relax(
        self, values: Params, states: Sequence[Any], penalty: float, moving: Sequence[str]
    ) -> list[FoldRelaxation]:
        """Steps 1 and 2 on each fold. A state is an earlier one, a warm start, or None."""

    @abstractmethod
    def settle(self, values: Params, states: Sequence[Any]) -> list[Fits]:
        """The true models at the `values` that `relax` returned these states for."""

    @abstractmethod
    def relaxed_fits(self, values: Params, states: Sequence[Any]) -> list[Fits]:
        """The relaxed iterate y⁺ of each fold, as models."""

    @abstractmethod
    def literal(self, box: "Box", values: Params) -> "LiteralModel":
        """The paper's program for this family, to be started at `values`."""

    def fit_all(self, values: Params, folds: Sequence[int] | None = None) -> list[Fits]:
        """The true models at one point, from a cold start."""
        chosen = range(len(self.folds)) if folds is None else folds
        return [fits for k in chosen for _, fits in self.walk(Path([0], [k]), [values])]

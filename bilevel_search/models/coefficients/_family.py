"""The grid, the lower level and the refit of any model that predicts from X @ coef + intercept."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from time import perf_counter
from typing import ClassVar, NamedTuple

import numpy as np

from ...utils._exceptions import OutOfReach
from ...utils._typing import Array, Estimator, Params, WarmStart
from .._family import Family, Level, Options
from .._fits import Fits
from .._folds import Fold


class Minimum(NamedTuple):
    """Where a solver has ended."""

    coef: Array  # in the user's units, with a column for each target if there are several
    intercept: Array | float
    state: Array  # in the solver's own terms; a later solve may start from it
    has_converged: bool = True
    is_the_estimators: bool = True  # its own solver is sure to find this optimum, and no other


class FoldProblem(ABC):
    """One fold's training objective f, and its validation loss. Both are free of units."""

    classes: Array | None = None

    @abstractmethod
    def minimise(self, values: Params, validation_weight: float, start: WarmStart) -> Minimum:
        """Minimise f + `validation_weight` · the validation loss. `start` may be None."""

    @abstractmethod
    def objective(self, values: Params, minimum: Minimum) -> tuple[float, Params]:
        """Return f, and its derivative in each hyperparameter with the model held."""

    @abstractmethod
    def validation_loss(self, predictions: Array) -> float:
        """Compute the loss of these predictions for the validation rows."""

    @abstractmethod
    def fill(self, values: Params, minimum: Minimum, estimator: Estimator) -> None:
        """Give an unfitted estimator the state that fitting it would have."""

    def response(self, method: str, raw: Array) -> Array:
        """Turn raw predictions into what that method of the estimator gives."""
        return raw


class CoefficientFits(Fits):
    """Some candidates' minima on one fold."""

    def __init__(
        self,
        family: "CoefficientFamily",
        fold: int,
        values: Sequence[Params],
        minima: Sequence[Minimum],
        seconds: float,
    ) -> None:
        self.fold = fold
        self.minima = minima
        self._values = values
        self._data = family.folds[fold]
        self._problem = family.problem(fold)
        self.classes = self._problem.classes
        self.seconds = np.full(len(minima), seconds / len(minima))
        self.converged = np.ones(len(minima), bool)  # or else it gets a real fit
        self.needs_real_fit = np.array(
            [not (m.has_converged and m.is_the_estimators) for m in minima]
        )
        self.warm_starts = [minimum.state for minimum in minima]
        self._raw = self._predictions(on_train=False)
        self.losses = np.array(list(map(self._problem.validation_loss, self._raw)))
        self.losses[[not minimum.has_converged for minimum in minima]] = np.inf

    def _predictions(self, on_train: bool) -> Array:
        X = self._data.X[self._data.scored(on_train).positions]
        return np.array([X @ minimum.coef + minimum.intercept for minimum in self.minima])

    def response(self, method: str, on_train: bool) -> Array:
        raw = self._predictions(on_train) if on_train else self._raw
        return self._problem.response(method, raw)

    def fill(self, index: int, estimator: Estimator) -> None:
        self._problem.fill(self._values[index], self.minima[index], estimator)


class _Level(Level):
    def solve(self, validation_weight: float, start: WarmStart, penalty: float | None) -> Fits:
        fits = super().solve(validation_weight, start, penalty)
        if not np.isfinite(fits.losses[0]):
            raise OutOfReach
        return fits

    def increase(self, lower: CoefficientFits, relaxed: CoefficientFits) -> tuple[float, Params]:
        problem = self.family.problem(self.fold)
        low, low_slopes = problem.objective(self.values, lower.minima[0])
        high, high_slopes = problem.objective(self.values, relaxed.minima[0])
        return high - low, {name: high_slopes[name] - low_slopes[name] for name in low_slopes}


class CoefficientFamily(Family):
    """A subclass names its `problem_type`, which is called with the family and a fold's number."""

    level_type = _Level
    problem_type: ClassVar[type]
    is_solved_exactly: ClassVar[bool] = False  # by the estimator's own solver too

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        self.n_outputs = folds[0].y[0].size
        self._problems: dict[int, FoldProblem] = {}

    def __getstate__(self) -> Params:
        return vars(self) | {"_problems": {}}  # a worker states them anew

    def problem(self, fold: int) -> FoldProblem:
        """Return a fold's problem, which is stated when it is first needed."""
        if fold not in self._problems:
            self._problems[fold] = self.problem_type(self, fold)
        return self._problems[fold]

    def state_size(self) -> int:
        return self.n_outputs * sum(fold.X.shape[1] for fold in self.folds)

    def solve_path(
        self,
        fold: int,
        points: Sequence[Params],
        start: WarmStart,
        validation_weight: float = 0.0,
        penalty: float | None = None,
    ) -> Fits:
        began = perf_counter()
        minima = []
        for values in points:
            minimum = self.problem(fold).minimise(values, validation_weight, start)
            minima.append(minimum)
            start = minimum.state
        return CoefficientFits(self, fold, points, minima, perf_counter() - began)

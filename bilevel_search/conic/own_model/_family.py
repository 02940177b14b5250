"""The family of a user's convex model. Its hyperparameters are read from the instance."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import lru_cache
from typing import ClassVar

import cvxpy as cp
import numpy as np
from scipy.special import expit
from sklearn.base import is_classifier

from ...models._coordinates import Domain
from ...models._family import Family, Strategy
from ...models._folds import Fold, Rows, read_labels, read_numbers
from ...models._parameters import ParameterRule
from ...models._vectors import WithVectors
from ...models.coefficients._family import CoefficientFamily, FoldProblem, Minimum
from ...solver._accelerated import Tuning
from ...solver._settings import IPDwCA
from ...utils._classes import require_unaltered
from ...utils._exceptions import SolverError
from ...utils._typing import Array, Estimator, Matrix, Params, WarmStart
from ._estimators import ConvexClassifier, ConvexRegressor
from ._program import ModelProgram, entry_weights, losses_of, penalties_of, require_feasible

_FACTOR = Domain(allows_zero=True, points_per_decade=0.5)
_USERS_OWN = {"penalties", "loss", "constraints", "__sklearn_tags__"}
_AUTOMATIC_RANGE = np.array([1e-4, 3e-3, 1e-1, 3.0])  # of a penalty, over the null model's loss


class _Problem(FoldProblem):
    def __init__(self, family: "_ConvexFamily", fold: int) -> None:
        self._fold = data = family.folds[fold]
        self._y = data.y
        if is_classifier(family.estimator):
            self.classes = data.classes
            self._y = np.where(data.y == self.classes[1], 1.0, -1.0)
        self._names = list(family.scalars)
        self.program = ModelProgram(family.estimator, *self._rows(data.train))
        self.program.add_validation_rows(*self._rows(data.test))

    def _rows(self, rows: Rows) -> tuple[Matrix, Array, Array]:
        X = self._fold.X[rows.positions].astype(np.float64, copy=False)
        return X, self._y[rows.positions], rows.weights / rows.weights.sum()

    def _on_this_fold(self, values: Params) -> Params:
        return values | {name: self._fold.vector(name, values) for name in self._fold.vectors}

    def minimise(self, values: Params, validation_weight: float, start: WarmStart) -> Minimum:
        state = self.program.solve(self._on_this_fold(values), validation_weight)
        return Minimum(*self.program.model(state), state)

    def objective(self, values: Params, minimum: Minimum) -> tuple[float, Params]:
        program = self.program
        X, y, shares = self._rows(self._fold.train)
        total = program.loss_of(y, X @ minimum.coef + minimum.intercept, shares) / program.unit
        slopes = {}
        for name, terms in program.penalty_entries(
            self._on_this_fold(values), minimum.state
        ).items():
            slopes[name] = terms.sum()
            slopes[f"{name}_weights"] = values[name] * terms
            total += values[name] * terms.sum()
        return total, slopes

    def validation_loss(self, predictions: Array) -> float:
        rows = self._fold.test
        shares = rows.weights / rows.weights.sum()
        return (
            self.program.loss_of(self._y[rows.positions], predictions, shares) / self.program.unit
        )

    def response(self, method: str, raw: Array) -> Array:
        if method == "predict_proba":
            return np.stack([expit(-raw), expit(raw)], axis=-1)
        if method == "predict" and self.classes is not None:
            return (raw > 0).astype(int)
        return raw

    def fill(self, values: Params, minimum: Minimum, estimator: Estimator) -> None:
        estimator.coef_ = minimum.coef
        estimator.intercept_ = minimum.intercept
        if self.classes is not None:
            estimator.classes_ = self.classes
            estimator.coef_ = minimum.coef[None]
            estimator.intercept_ = np.array([minimum.intercept])


class _ConvexFamily(CoefficientFamily, WithVectors):
    """`for_estimator` makes a subclass that names the penalties' parameters."""

    problem_type = _Problem
    parameters = ParameterRule("", "", "")
    scalars: ClassVar[dict[str, Domain]] = {}
    vectors = ()
    shrinkages = (1e-2, 2e-3)
    prior = 4.0
    gives_probabilities = True
    most_levels = 3
    is_solved_exactly = True
    # A conic solver's last digits would swamp the gradient at a larger penalty.
    strategy = Strategy(
        Tuning(tol=3e-3, initial_penalty=10.0, max_penalty=1e3, merit_gap=0.15),
        n_starts=1,
        has_expensive_steps=True,
    )

    @classmethod
    def possible_scalars(cls, estimator: Estimator) -> Collection[str]:
        return list(estimator.get_params(deep=False))

    @classmethod
    def for_estimator(cls, estimator: Estimator, n_features: Callable[[], int]) -> type[Family]:
        require_unaltered(
            estimator,
            cls.estimator_type,
            lambda name: name not in _USERS_OWN and hasattr(cls.estimator_type, name),
        )
        width = n_features()
        names = tuple(penalties_of(estimator, cp.Variable(width)))
        losses_of(estimator, np.ones(2), cp.Variable(2))
        require_feasible(estimator, width)
        parameters = estimator.get_params(deep=False)
        vectors = tuple(f"{name}_weights" for name in names if f"{name}_weights" in parameters)
        return _with_penalties(cls, type(estimator), names, vectors)  # type: ignore[arg-type]

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        """Accept any setting, since the program is the estimator's own."""

    @staticmethod
    def toy_target(y: Array) -> None:
        """Ask for no toy fit: a toy lacks the columns that the penalties refer to."""

    @classmethod
    def own_vector(cls, estimator: Estimator, fold: Fold, name: str) -> Array:
        penalty = name.removesuffix("_weights")
        size = penalties_of(estimator, cp.Variable(fold.X.shape[1]))[penalty].size
        return entry_weights(estimator, penalty, size)

    @classmethod
    def group_names(cls, estimator: Estimator, fold: Fold, name: str) -> list[str] | None:
        size = len(cls.own_vector(estimator, fold, name))
        if size == fold.X.shape[1]:
            return None
        return [str(entry) for entry in range(size)]

    def usual_grid(self) -> dict[str, list[float]]:
        """Scale each factor by its penalty's size, at a model that is hardly penalised."""
        problem = self.problem(0)
        assert isinstance(problem, _Problem)
        state = np.resize([0.3, -0.3, 0.15], self.folds[0].X.shape[1] + 1)
        sizes = self._penalty_sizes(problem.program, state)
        with suppress(SolverError):
            state = problem.program.solve({name: 1e-3 / size for name, size in sizes.items()})
        found = self._penalty_sizes(problem.program, state)
        # A penalty that is zero there keeps the size that it has at typical coefficients.
        return {
            name: (_AUTOMATIC_RANGE / max(found[name], 1e-3 * size)).tolist()
            for name, size in sizes.items()
        }

    @staticmethod
    def _penalty_sizes(program: ModelProgram, state: Array) -> dict[str, float]:
        with np.errstate(all="ignore"):
            entries = program.penalty_entries({}, state)
        sizes = {name: float(np.abs(terms).sum()) for name, terms in entries.items()}
        return {name: size if 0 < size < np.inf else 1.0 for name, size in sizes.items()}


@lru_cache
def _with_penalties(
    base: type, kind: type, names: tuple[str, ...], vectors: tuple[str, ...]
) -> type[Family]:
    members = {"estimator_type": kind, "scalars": dict.fromkeys(names, _FACTOR), "vectors": vectors}
    # A full grid of more than two would be too large.
    return type(base.__name__, (base,), members | {"usual_ties": names if len(names) > 2 else ()})


class ConvexRegressorFamily(_ConvexFamily):
    """Subclasses of ConvexRegressor."""

    estimator_type = ConvexRegressor
    read_target = staticmethod(read_numbers)


class ConvexClassifierFamily(_ConvexFamily):
    """Subclasses of ConvexClassifier."""

    estimator_type = ConvexClassifier
    read_target = staticmethod(read_labels)

    @classmethod
    def can_fit(cls, fold: Fold) -> bool:
        return super().can_fit(fold) and len(np.unique(fold.y)) == 2


FAMILIES = [ConvexRegressorFamily, ConvexClassifierFamily]

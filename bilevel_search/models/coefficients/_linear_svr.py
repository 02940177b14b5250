"""LinearSVR, with the ε-insensitive loss or its square. liblinear penalises the intercept too."""

from functools import cached_property
from typing import ClassVar

import numpy as np
from sklearn.svm import LinearSVR

from ...engines._compiled import linear_loops
from ...engines.linear._newton import Expansion, minimise
from ...solver._accelerated import Tuning
from ...utils._typing import Array, Estimator, Params, WarmStart
from .._coordinates import Domain
from .._family import Strategy
from .._folds import read_numbers
from .._parameters import ParameterRule
from .._ranges import Columns
from ._family import Minimum
from ._standardised import RegressionProblem, StandardisedFamily, quadratic_at

_GAP = 1e-6
_TOL = 1e-9
_KINK_WIDTH = 1e-3  # of y's spread, over which a row passes from inside the tube to outside


class _Problem(RegressionProblem):
    def __init__(self, family: StandardisedFamily, fold: int) -> None:
        super().__init__(family, fold)
        self._is_squared = self.estimator.loss == "squared_epsilon_insensitive"

    @cached_property
    def _norm(self) -> Array:
        """The matrix of ‖coef‖² + (intercept / intercept_scaling)², in the solver's terms."""
        coef, intercept = self.design.model(np.eye(len(self.design.columns)))
        return coef.T @ coef + np.outer(intercept, intercept) / self.estimator.intercept_scaling**2

    def _strength(self, values: Params) -> float:
        return (1.0 if self._is_squared else self.unit) / (values["C"] * self.total_weight)

    def _squared_loss(self, epsilon: float, coefs: Array) -> Expansion:
        columns = self.design.columns
        residuals = self.y - coefs[:, 0] @ columns
        excess = residuals - np.clip(residuals, -epsilon, epsilon)
        pulls = self.shares * excess

        def hessian(_: Array) -> Array:
            outside = columns * np.sqrt(2 * self.shares * (excess != 0))
            return outside @ outside.T

        return Expansion(pulls @ excess, -2 * (columns @ pulls)[:, None], hessian)

    def minimise(self, values: Params, validation_weight: float, start: WarmStart) -> Minimum:
        epsilon = values["epsilon"] / self.unit
        quadratic = self._strength(values) * self._norm
        linear = np.zeros(len(quadratic))
        if validation_weight:
            quadratic = quadratic + validation_weight * self.validation_quadratic[0]
            linear = validation_weight * self.validation_quadratic[1]
        coefs = self.constant(self.mean) if start is None else start.copy()
        if self._is_squared:

            def expand(w: Array) -> Expansion:
                return self._squared_loss(epsilon, w).plus(quadratic_at(quadratic, linear, w), 1.0)

            zeros = np.zeros(len(coefs))
            found, converged = minimise(expand, coefs[:, None], zeros, zeros, _TOL)
            coefs = found[:, 0]
        else:
            converged = self._minimise_kinked(epsilon, quadratic, linear, coefs)
        if not converged:
            coefs = self.constant(self.mean)
        return Minimum(*self.model(coefs), coefs, converged)

    def _minimise_kinked(
        self, epsilon: float, quadratic: Array, linear: Array, coefs: Array
    ) -> bool:
        """Minimise the ε-insensitive loss.

        Each row enters once for each side of the tube, unless that has no width.
        """
        rows = np.flatnonzero(self.shares)
        y = self.y[rows]
        high = self.shares[rows]
        low = -high
        if epsilon:
            rows = np.tile(rows, 2)
            y = np.append(y - epsilon, y + epsilon)
            low, high = np.append(0 * low, low), np.append(high, 0 * high)
        columns = self.design.columns.take(rows, axis=1)
        return linear_loops.minimise_kinked(
            columns, y, low, high, quadratic, linear, coefs, np.empty(len(y)), _GAP
        )

    def objective(self, values: Params, minimum: Minimum) -> tuple[float, Params]:
        coefs = minimum.state
        beyond = np.abs(self.y - coefs @ self.design.columns) - values["epsilon"] / self.unit
        excess = np.maximum(beyond, 0.0)
        if self._is_squared:
            loss = self.shares @ excess**2
            tube_slope = -2 * self.shares @ excess
        else:
            loss = self.shares @ excess
            tube_slope = -self.shares @ np.clip(0.5 + beyond / _KINK_WIDTH, 0.0, 1.0)
        penalty = 0.5 * self._strength(values) * coefs @ self._norm @ coefs
        return loss + penalty, {"C": -penalty / values["C"], "epsilon": tube_slope / self.unit}

    def fill(self, values: Params, minimum: Minimum, estimator: Estimator) -> None:
        estimator.coef_ = minimum.coef
        estimator.intercept_ = np.array([minimum.intercept]) if estimator.fit_intercept else 0.0
        estimator.n_iter_ = 1


class LinearSvrFamily(StandardisedFamily):
    """LinearSVR."""

    estimator_type = LinearSVR
    problem_type = _Problem
    parameters = ParameterRule(
        "C epsilon loss fit_intercept intercept_scaling",
        "dual tol max_iter random_state",
        "verbose",
    )
    scalars: ClassVar = {"C": Domain(), "epsilon": Domain(allows_zero=True)}
    strategy = Strategy(
        Tuning(tol=1e-3, initial_penalty=10.0, max_penalty=1e3, merit_gap=0.1), has_plateaus=True
    )
    most_columns = 150
    rows_per_column = 3.0
    read_target = staticmethod(read_numbers)

    def usual_grid(self) -> dict[str, list[float]]:
        fold = self.folds[0]
        y = fold.y[fold.train.positions]
        spread = float(y.std()) or 1.0
        curvature = 2.0 if self.estimator.loss.startswith("squared") else 1 / spread
        low, high = Columns(fold).ridge_range(curvature)
        # The intercept has a penalty too, which must be able to let go of it.
        low = min(low, 1e-3 * curvature * spread / (spread + abs(y.mean())))
        total = fold.train.weights.sum()
        grid = self._levels({"C": (1 / (total * high), 1 / (total * low))})
        return grid | {"epsilon": [0.0, 0.1 * spread, 0.5 * spread]}

"""HuberRegressor: Huber's loss with its scale σ, which is jointly convex, and a ridge."""

from typing import ClassVar

import numpy as np
from sklearn.linear_model import HuberRegressor

from ...engines.linear._newton import Expansion, minimise
from ...solver._accelerated import Tuning
from ...utils._typing import Array, Estimator, Params, WarmStart
from .._family import Strategy
from .._folds import read_numbers
from .._parameters import ParameterRule
from .._ranges import Columns
from ..linear._penalties import ALPHA
from ._family import Minimum
from ._standardised import RegressionProblem, StandardisedFamily, quadratic_at

_TOL = 1e-7  # of the objective, which is about σ over the spread of y
_LEAST_SCALE = 1e-4  # of that spread. Below it σ tends to 0, where the loss has kinks.


class _Problem(RegressionProblem):
    """The solver's last coefficient is σ."""

    def _loss(self, state: Array) -> Expansion:
        """Expand the mean of σ + σ H(r/σ), where H is z² up to epsilon, and then linear."""
        columns = self.design.columns
        sigma = state[-1, 0]
        if not sigma > 0:
            return Expansion(np.inf, state, np.diag)
        ratios = (self.y - state[:-1, 0] @ columns) / sigma
        clipped = np.clip(ratios, -self.estimator.epsilon, self.estimator.epsilon)
        pulls = self.shares * clipped
        scale_slope = 1 - pulls @ clipped
        gradient = np.append(-2 * (columns @ pulls), scale_slope)

        def hessian(_: Array) -> Array:
            if sigma < _LEAST_SCALE:  # which ends the solve
                return np.full((len(state), len(state)), np.nan)
            # A trace of the outliers keeps it positive where too few rows are inside.
            roots = np.sqrt(self.shares * np.where(ratios == clipped, 2 / sigma, 1e-9))
            rows = np.empty((len(state), len(roots)))
            np.multiply(columns, roots, out=rows[:-1])
            np.multiply(ratios, roots, out=rows[-1])
            return rows @ rows.T

        return Expansion(sigma * (scale_slope + 2 * pulls @ ratios), gradient[:, None], hessian)

    def _cold_start(self, ridge: Array) -> Array:
        """Take the ridge regression that the problem is when every row is an inlier."""
        weighted = self.design.columns * self.shares
        matrix = weighted @ self.design.columns.T + np.diag(ridge / 2 + 1e-9)
        coefs = np.linalg.solve(matrix, weighted @ self.y)
        spread = self.shares @ np.abs(self.y - coefs @ self.design.columns)
        return np.append(coefs, spread + _LEAST_SCALE)[:, None]

    def minimise(self, values: Params, validation_weight: float, start: WarmStart) -> Minimum:
        strength = 2 * values["alpha"] * self.unit / self.total_weight
        ridge = self.design.padded(strength / self.design.scales**2)
        if start is None:
            start = self._cold_start(ridge)

        def relaxed(state: Array) -> Expansion:
            quadratic, linear = (np.pad(part, (0, 1)) for part in self.validation_quadratic)
            return self._loss(state).plus(quadratic_at(quadratic, linear, state), validation_weight)

        function = relaxed if validation_weight else self._loss
        state, converged = minimise(
            function, start, np.zeros(len(start)), np.append(ridge, 0.0), _TOL * start[-1, 0]
        )
        return Minimum(*self.model(state[:-1, 0]), state, converged)

    def objective(self, values: Params, minimum: Minimum) -> tuple[float, Params]:
        slope = minimum.coef @ minimum.coef / (self.unit * self.total_weight)
        return self._loss(minimum.state).value + values["alpha"] * slope, {"alpha": slope}

    def fill(self, values: Params, minimum: Minimum, estimator: Estimator) -> None:
        rows = self.fold.train.positions
        residuals = (self.y - minimum.state[:-1, 0] @ self.design.columns)[rows]
        estimator.coef_ = minimum.coef
        estimator.intercept_ = minimum.intercept
        estimator.scale_ = minimum.state[-1, 0] * self.unit
        estimator.outliers_ = np.abs(residuals) > minimum.state[-1, 0] * estimator.epsilon
        estimator.n_iter_ = 1


class HuberFamily(StandardisedFamily):
    """Its `epsilon` is held: the objective is not jointly convex in that."""

    estimator_type = HuberRegressor
    problem_type = _Problem
    parameters = ParameterRule("alpha epsilon fit_intercept", "tol max_iter", "warm_start")
    scalars: ClassVar = {"alpha": ALPHA}
    strategy = Strategy(
        Tuning(tol=5e-4, initial_penalty=1e3, max_penalty=1e5, merit_gap=0.05), has_plateaus=True
    )
    most_columns = 600
    rows_per_column = 2.5  # with fewer, σ tends to 0
    read_target = staticmethod(read_numbers)

    def usual_grid(self) -> dict[str, list[float]]:
        fold = self.folds[0]
        spread = fold.y[fold.train.positions].std() or 1.0
        ends = Columns(fold).ridge_range(fold.train.weights.sum() / spread)
        return self._levels({"alpha": ends})

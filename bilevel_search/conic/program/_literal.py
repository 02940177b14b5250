"""A bilevel program given as cvxpy expressions, for Algorithm 1."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..._exceptions import AssumptionError
from ..._typing import Array
from ...solver._literal import Constants, Envelope, Subproblem
from .._solvers import Penalised, solve


class Expressions(NamedTuple):
    """`upper` and `lower` are F₁ and f, each plus half its modulus times ‖(x, y)‖²."""

    x: cp.Variable
    y: cp.Variable
    upper: cp.Expression
    upper_modulus: float
    lower: cp.Expression
    lower_modulus: float
    subtracted: cp.Expression
    constraints: list[cp.Constraint]
    x_bounds: tuple[Array, Array]
    y_bounds: tuple[Array, Array]


def _within(flat: cp.Expression, bounds: tuple[Array, Array]) -> list[cp.Constraint]:
    sides = zip((-1, 1), bounds, (np.flatnonzero(np.isfinite(end)) for end in bounds))
    return [sign * flat[rows] <= sign * end[rows] for sign, end, rows in sides if len(rows)]


def _squares(weight: float, vector: cp.Expression) -> cp.Expression:
    return weight / 2 * cp.sum_squares(vector) if weight else cp.Constant(0.0)


class ExpressionProgram:
    def __init__(self, parts: Expressions, constants: Constants) -> None:
        self.parts, self.constants, self.n_upper = parts, constants, parts.x.size
        self._x, self._y = x, y = parts.x.flatten(order="C"), parts.y.flatten(order="C")
        self._held, self._tilt = cp.Parameter(x.size), cp.Parameter(y.size)
        # With x pinned by a constraint, its multiplier is ξ₁: ∂ₓf + Σ ηᵢ ∂ₓgᵢ, at the right ηᵢ.
        self._pin = x == self._held
        lower_set = [*parts.constraints, *_within(y, parts.y_bounds)]
        curvature = 1 / constants.moreau_step - parts.lower_modulus
        proximal = _squares(curvature, y) - self._tilt @ y
        self._proximal = cp.Problem(cp.Minimize(parts.lower + proximal), [*lower_set, self._pin])
        self._majorant = cp.Problem(
            cp.Minimize(parts.lower - self._tilt @ y), [*lower_set, self._pin]
        )

        z = cp.hstack([x, y])
        self._centre, self._upper_slope, self._slope = (cp.Parameter(z.size) for _ in range(3))
        self._level, self._softness = cp.Parameter(), cp.Parameter(nonneg=True)  # 1 / β
        self._weight = constants.upper_modulus - parts.upper_modulus + constants.proximal_weight
        upper = self._softness * (parts.upper + _squares(self._weight, z)) - self._upper_slope @ z
        extra = _squares(constants.envelope_modulus - parts.lower_modulus, z - self._centre)
        excess = parts.lower + extra - self._slope @ z - self._level
        self._subproblem = Penalised(upper, excess, [*lower_set, *_within(x, parts.x_bounds)])

    def _at(self, expression: cp.Expression, modulus: float, z: Array) -> float:
        for variable, value in zip(self.parts[:2], np.split(z, [self.n_upper])):
            variable.value = variable.project(value.reshape(variable.shape))
        return float(expression.value - modulus / 2 * z @ z)

    def upper_objective(self, z: Array) -> float:
        first = self._at(self.parts.upper, self.parts.upper_modulus, z)
        return first - float(self.parts.subtracted.value)

    def lower_objective(self, z: Array) -> float:
        return self._at(self.parts.lower, self.parts.lower_modulus, z)

    def subtracted(self, z: Array) -> tuple[float, Array]:
        value, slopes = self._at(self.parts.subtracted, 0.0, z), []
        gradients = self.parts.subtracted.grad
        for variable in self.parts[:2]:
            gradient = gradients.get(variable, np.zeros(variable.size))
            if gradient is None:
                raise AssumptionError("upper_subtracted has no subgradient at an iterate.")
            dense = gradient.toarray() if hasattr(gradient, "toarray") else np.asarray(gradient)
            slopes.append(dense.reshape(variable.shape, order="F").ravel())
        return value, np.concatenate(slopes)

    def _solve_lower(self, problem: cp.Problem, x: Array, tilt: Array) -> Array:
        self._held.value, self._tilt.value = x, tilt
        name = f"the lower level at x = {np.array2string(x, precision=4, threshold=8)}"
        solve(problem, name, quadratic=problem.is_qp())
        return np.array(self._y.value)

    def lower_solution(self, x: Array) -> Array:
        """Minimise f in y. The convexifying term is undone by proximal steps, if there is one."""
        modulus, y = self.parts.lower_modulus, np.zeros(self._y.size)
        ahead, age = y, 0
        for _ in range(2000):
            previous, y = y, self._solve_lower(self._majorant, x, modulus * ahead)
            if not modulus or np.linalg.norm(y - ahead) <= 1e-7 * (1 + np.linalg.norm(y)):
                return y
            age = age + 1 if (y - ahead) @ (y - previous) > 0 else 0  # momentum, with restarts
            ahead = y + age / (age + 3) * (y - previous)
        raise AssumptionError(
            "the lower level did not settle: it may be unbounded, not convex in y (Assumption 1), "
            "or have a modulus far larger than it needs."
        )

    def envelope(self, z: Array) -> Envelope:
        x, centre = np.split(z, [self.n_upper])
        y = self._solve_lower(self._proximal, x, centre / self.constants.moreau_step)
        slope = -np.ravel(self._pin.dual_value) - self.parts.lower_modulus * x
        proximal = np.sum((y - centre) ** 2) * 0.5 / self.constants.moreau_step
        return Envelope(self.lower_objective(np.concatenate([x, y])) + proximal, y, slope)

    def solve_subproblem(self, subproblem: Subproblem) -> tuple[Array, float]:
        centre, modulus = subproblem.centre, self.parts.lower_modulus
        self._centre.value, self._softness.value = centre, 1 / subproblem.penalty
        pull = subproblem.upper_slope + (self.parts.upper_modulus + self._weight) * centre
        self._upper_slope.value = pull / subproblem.penalty
        self._slope.value = subproblem.slope + modulus * centre
        self._level.value = subproblem.level - (subproblem.slope + modulus / 2 * centre) @ centre
        self._subproblem.solve("the subproblem")
        x = np.clip(self._x.value, *self.parts.x_bounds)
        return np.concatenate([x, self._y.value]), 0.0

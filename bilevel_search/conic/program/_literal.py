"""A bilevel program given as cvxpy expressions, for Algorithm 1."""

import cvxpy as cp
import numpy as np

from ...solver._literal import Constants, Envelope, Subproblem, resolve
from ...solver._settings import IPDwCA
from ...utils._exceptions import AssumptionError
from ...utils._typing import Array, Params
from .._solvers import Penalised, solve
from ._convexified import convexified
from ._statement import Statement
from ._variables import flat, jacobian, within


def _squares(weight: float, vector: cp.Expression) -> cp.Expression:
    if weight > 0:
        return weight / 2 * cp.sum_squares(vector)
    return cp.Constant(0.0)


class ExpressionProgram:
    """`upper` and `lower` are F₁ and f, each plus half its modulus times ‖(x, y)‖²."""

    def __init__(self, statement: Statement, settings: IPDwCA) -> None:
        self.statement = statement
        self.n_upper = statement.variables.x.size
        first = statement.upper(with_subtracted=False)
        self.upper, self.upper_modulus = convexified(first)
        self.lower, self.lower_modulus = convexified(statement.lower())
        concave = [] if first.given.is_convex() else first.subtracted
        self._subtracted = sum(concave, statement.subtracted)
        self.constants = constants = self._resolve(settings)
        self._x, self._y = x, y = tuple(map(flat, statement.variables))
        self._held = cp.Parameter(x.size)
        self._tilt = cp.Parameter(y.size)
        # With x pinned by a constraint, its multiplier is ξ₁: ∂ₓf + Σ ηᵢ ∂ₓgᵢ, at the right ηᵢ.
        self._pin = x == self._held
        lower_set = statement.lower_set
        curvature = 1 / constants.moreau_step - self.lower_modulus
        proximal = _squares(curvature, y) - self._tilt @ y
        self._proximal = cp.Problem(cp.Minimize(self.lower + proximal), [*lower_set, self._pin])
        self._majorant = cp.Problem(
            cp.Minimize(self.lower - self._tilt @ y), [*lower_set, self._pin]
        )

        z = cp.hstack([x, y])
        self._centre, self._upper_slope, self._slope = (cp.Parameter(z.size) for _ in range(3))
        self._level = cp.Parameter()
        self._softness = cp.Parameter(nonneg=True)  # 1 / β
        self._weight = constants.upper_modulus - self.upper_modulus + constants.proximal_weight
        upper = self._softness * (self.upper + _squares(self._weight, z)) - self._upper_slope @ z
        extra = _squares(constants.envelope_modulus - self.lower_modulus, z - self._centre)
        excess = self.lower + extra - self._slope @ z - self._level
        self._subproblem = Penalised(
            upper,
            excess,
            [*lower_set, *statement.upper_constraints, *within(x, statement.x_bounds)],
        )

    def _resolve(self, settings: IPDwCA) -> Constants:
        moduli: Params = {"upper_modulus": self.upper_modulus, "lower_modulus": self.lower_modulus}
        defaults = Constants(max_iter=500, tol=1e-4, relative_violation=False)._replace(**moduli)
        constants = resolve(settings, defaults)
        for name, modulus in moduli.items():
            if getattr(constants, name) < modulus * (1 - 1e-9):
                raise AssumptionError(f"The solver's {name} is below the program's.")
        return constants

    def _at(self, expression: cp.Expression, modulus: float, z: Array) -> float:
        self.statement.variables.put(z)
        return float(expression.value - modulus / 2 * z @ z)

    def upper_objective(self, z: Array) -> float:
        return self._at(self.upper, self.upper_modulus, z) - float(self._subtracted.value)

    def lower_objective(self, z: Array) -> float:
        return self._at(self.lower, self.lower_modulus, z)

    def subtracted(self, z: Array) -> tuple[float, Array]:
        value = self._at(self._subtracted, 0.0, z)
        return value, jacobian(self._subtracted, self.statement.variables)[0]

    def _solve_lower(self, problem: cp.Problem, x: Array, tilt: Array) -> Array:
        self._held.value = x
        self._tilt.value = tilt
        name = f"the lower level at x = {np.array2string(x, precision=4, threshold=8)}"
        solve(problem, name, quadratic=problem.is_qp())
        return np.array(self._y.value)

    def lower_solution(self, x: Array) -> Array:
        """Minimise f in y. The convexifying term is undone by proximal steps, if there is one."""
        modulus = self.lower_modulus
        y = np.zeros(self._y.size)
        ahead = y
        age = 0
        for _ in range(2000):
            previous = y
            y = self._solve_lower(self._majorant, x, modulus * ahead)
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
        slope = -np.ravel(self._pin.dual_value) - self.lower_modulus * x
        proximal = np.sum((y - centre) ** 2) * 0.5 / self.constants.moreau_step
        return Envelope(self.lower_objective(np.concatenate([x, y])) + proximal, y, slope)

    def solve_subproblem(self, subproblem: Subproblem) -> tuple[Array, float]:
        centre = subproblem.centre
        modulus = self.lower_modulus
        self._centre.value = centre
        self._softness.value = 1 / subproblem.penalty
        force = subproblem.upper_slope + (self.upper_modulus + self._weight) * centre
        self._upper_slope.value = force / subproblem.penalty
        self._slope.value = subproblem.slope + modulus * centre
        self._level.value = subproblem.level - (subproblem.slope + modulus / 2 * centre) @ centre
        residual = subproblem.penalty * self._subproblem.solve("the subproblem")
        x = np.clip(self._x.value, *self.statement.x_bounds)
        return np.concatenate([x, self._y.value]), residual

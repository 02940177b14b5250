"""A program at a fixed x: its lower level, and its subproblem in y. Each is compiled once.

γ is infinite, since f is convex in y. x stays a variable, pinned by a constraint, whose multiplier
is the gradient in x of all that is jointly convex, the constraints included.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...utils._typing import Array
from .._solvers import solve
from ._objective import Objective
from ._statement import Statement
from ._variables import flat, jacobian, uses

_FEASIBLE = 1e-7
SMALL = 24  # variables


class _AtFixedX:
    """An objective times a weight, with parameters for all that is not jointly convex."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        y = flat(objective.variables.y)
        self._weight = cp.Parameter(nonneg=True)
        self._tilt = cp.Parameter(y.size)
        values, axes = objective.curvatures_in_y()
        root = (axes * np.sqrt(np.maximum(values, 0))).T[values > 0]
        self._kept = root.T @ root if len(root) else None
        convex = sum(
            objective.convex, cp.sum_squares(root @ y) / 2 if len(root) else cp.Constant(0)
        )
        self._factors = [
            cp.Parameter(terms.size, nonneg=not terms.is_affine())
            for _, terms in objective.products
        ]
        products = (f @ terms for f, (_, terms) in zip(self._factors, objective.products))
        self.expression = sum(products, self._weight * convex + self._tilt @ y)

    def _outside_slope(self, z: Array) -> Array:
        """Differentiate the form and the subtracted terms in z."""
        objective = self._objective
        slope = np.zeros(len(z))
        objective.variables.put(z)
        if objective.form is not None:
            slope += objective.form[:-1] @ np.append(z, 1.0)
        for term in objective.subtracted:
            slope -= jacobian(term, objective.variables)[0]
        return slope

    def set(self, x: Array, anchor: Array, weight: float) -> None:
        """Set the parameters. What is concave in y is linearised at `anchor`."""
        tilt = self._outside_slope(np.append(x, anchor))[len(x) :]
        self._tilt.value = weight * (tilt if self._kept is None else tilt - self._kept @ anchor)
        self._weight.value = weight
        for parameter, (factors, _) in zip(self._factors, self._objective.products):
            parameter.value = parameter.project(weight * np.ravel(factors.value))

    def x_slope(self, x: Array, y: Array) -> Array:
        """Return the part of the gradient that the pin's multiplier lacks."""
        slope = self._outside_slope(np.append(x, y))[: len(x)]
        for factors, terms in self._objective.products:
            slope += terms.value @ jacobian(factors, self._objective.variables[:1])
        return slope


class Point(NamedTuple):
    """The lower level at some x. Objectives are divided by their scales."""

    x: Array
    y: Array
    value: float  # f, which is v
    slope: Array  # of v
    upper: float  # F, or infinity if this y breaks an upper constraint


class Relaxed(NamedTuple):
    """The subproblem at some x."""

    lower: Point
    y: Array
    upper: float
    violation: float
    gradient: Array


class SplitProgram:
    """A user's program at a fixed x, as parametrised cvxpy problems in y."""

    def __init__(self, statement: Statement, upper: Objective, lower: Objective) -> None:
        self.statement = statement
        self.upper = upper
        self.lower = lower
        x, y = statement.variables
        self.upper_scale = self.lower_scale = 1.0
        self._f = _AtFixedX(lower)
        self._blended_f = _AtFixedX(lower)
        self._F = _AtFixedX(upper)
        self._held = cp.Parameter(x.size)
        self._pin = flat(x) == self._held
        # One on x alone is met already, and would only blur the multiplier.
        self._coupled = [
            constraint for constraint in statement.upper_constraints if uses(constraint, y)
        ]
        lower_constraints = [self._pin, *statement.lower_set]
        self._lower = cp.Problem(cp.Minimize(self._f.expression), lower_constraints)
        blend = cp.Minimize(self._blended_f.expression + self._F.expression)
        self._subproblem = cp.Problem(blend, lower_constraints + self._coupled)
        is_large = statement.variables.size > SMALL
        self._quadratic = is_large and self._lower.is_qp()

    def set_scales(self, x: Array, y: Array, x_reach: Array) -> None:
        """Measure how much each objective varies around (x, y), so that units cancel."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, len(x) + len(y)))
        size = float(np.sqrt(np.mean(y**2)))
        moves = np.r_[signs, -signs] * np.append(
            x_reach, np.full(len(y), size if size > 1e-5 else 1)
        )
        z = np.append(x, y)
        in_y = np.arange(moves.shape[1]) >= len(x)

        def variation(objective: Objective, steps: Array) -> float:
            values = np.array([objective.value(z + step) for step in (0 * z, *steps)])
            values = values[np.isfinite(values)]
            return float(np.ptp(values)) if len(values) else 0.0

        self.upper_scale = variation(self.upper, moves) or 1.0
        self.lower_scale = (
            variation(self.lower, moves * in_y) or variation(self.lower, moves) or 1.0
        )

    def _solve(self, problem: cp.Problem, name: str, x: Array) -> tuple[Array, Array]:
        self._held.value = x
        name = f"{name} at x = {np.array2string(x, precision=4, threshold=8)}"
        # OSQP is quick on the lower level, but slow to resolve the subproblem's faint upper term.
        solve(problem, name, self._quadratic and problem is self._lower, fine=True)
        y = np.clip(np.ravel(self.statement.variables.y.value), *self.statement.y_bounds)
        return y, -np.ravel(self._pin.dual_value)

    def lower_level(self, x: Array) -> Point:
        self._f.set(x, np.zeros(self.statement.variables.y.size), 1 / self.lower_scale)
        y, slope = self._solve(self._lower, "the lower level", x)
        slope = slope + self._f.x_slope(x, y) / self.lower_scale
        z = np.append(x, y)
        upper = self.upper.value(z) / self.upper_scale
        allowed = _FEASIBLE * (1 + np.abs(z).max())
        if not all(np.max(constraint.violation()) <= allowed for constraint in self._coupled):
            upper = np.inf
        return Point(x, y, self.lower.value(z) / self.lower_scale, slope, upper)

    def relax(self, lower: Point, penalty: float) -> Relaxed:
        """Minimise F + β (f − v) in y, within all the constraints."""
        x = lower.x
        share = penalty**-0.5  # F alone, times 1/β, would drown in the tolerance
        weights = 1 / (share * self.lower_scale), share / self.upper_scale
        self._blended_f.set(x, np.zeros(len(lower.y)), weights[0])
        self._F.set(x, lower.y, weights[1])
        y, slope = self._solve(self._subproblem, "the subproblem", x)
        slope += weights[0] * self._blended_f.x_slope(x, y) + weights[1] * self._F.x_slope(x, y)
        z = np.append(x, y)
        violation = max(self.lower.value(z) / self.lower_scale - lower.value, 0.0)
        gradient = slope / share - penalty * lower.slope
        return Relaxed(lower, y, self.upper.value(z) / self.upper_scale, violation, gradient)

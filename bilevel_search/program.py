"""Bilevel programs of your own, written in cvxpy and solved by Algorithm 1."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ._exceptions import AssumptionError
from ._typing import Array
from .conic.program._literal import ExpressionProgram, Expressions
from .solver._literal import Constants, Literal, resolve
from .solver._loop import MAX_ITER, Step, iterate
from .solver._settings import IPDwCA, check_settings

__all__ = ["BilevelProgram", "BilevelResult", "WeaklyConvex"]


@dataclass(frozen=True)
class WeaklyConvex:
    """The function ``convexified - modulus / 2 * (||x||^2 + ||y||^2)``.

    Parameters
    ----------
    convexified : cvxpy expression
        The function with that quadratic added, convex by cvxpy's rules.
    modulus : float
    """

    convexified: Any
    modulus: float


@dataclass(frozen=True)
class BilevelResult:
    """Where `BilevelProgram.solve` ended.

    Attributes
    ----------
    x, y : ndarray
        The last iterate. y is the relaxed one: it solves the lower level up to `violation`.
    lower_solution : ndarray
        A true solution of the lower level at x.
    upper_objective : float
        F(x, y).
    violation : float
        f(x, y) - v_γ(x, y), which is 0 exactly when y solves the lower level.
    history : list of dict
        For each iteration: ``x``, ``upper_objective``, ``violation`` (the paper's t),
        ``penalty``, ``step_length`` and ``merit``.
    stop_reason : {"converged", "max_iter"}
    """

    x: Array
    y: Array
    lower_solution: Array
    upper_objective: float
    violation: float
    history: list[dict[str, Any]]
    stop_reason: str


class BilevelProgram:
    """Minimise F₁ - F₂ over x and y, where y minimises f subject to the lower constraints.

    Parameters
    ----------
    x, y : cvxpy.Variable
        The upper and the lower variable, of any shape. No other may appear.
    upper_objective : cvxpy expression or WeaklyConvex
        F₁, convex or weakly convex in (x, y).
    lower_objective : cvxpy expression or WeaklyConvex
        f, convex in y, and convex or weakly convex in (x, y).
    upper_subtracted : cvxpy expression, optional
        F₂, convex in (x, y).
    lower_constraints : list of cvxpy constraints
        g, convex in (x, y).
    x_bounds, y_bounds : (low, high), optional
        Numbers or arrays. None or infinity leaves a side open.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from bilevel_search.program import BilevelProgram
    >>> x, y = cp.Variable(), cp.Variable()
    >>> program = BilevelProgram(
    ...     x, y,
    ...     upper_objective=cp.square(x) + cp.square(y - 2),
    ...     lower_objective=cp.square(y - 3),
    ...     lower_constraints=[y <= x],
    ... )
    >>> result = program.solve(x0=0.0)
    >>> print(f"{result.x:.2f} {result.y:.2f} {result.stop_reason}")
    1.00 1.00 converged
    """

    def __init__(
        self,
        x: cp.Variable,
        y: cp.Variable,
        *,
        upper_objective: Any,
        lower_objective: Any,
        upper_subtracted: Any = None,
        lower_constraints: Sequence[Any] = (),
        x_bounds: tuple[Any, Any] = (None, None),
        y_bounds: tuple[Any, Any] = (None, None),
    ) -> None:
        if not (isinstance(x, cp.Variable) and isinstance(y, cp.Variable)) or x is y:
            raise TypeError("x and y must be two different cvxpy.Variable objects.")
        if any(v.attributes["integer"] or v.attributes["boolean"] for v in (x, y)):
            raise AssumptionError("x and y must be continuous: their sets must be convex.")
        self._parts = Expressions(
            x,
            y,
            *_objective("upper_objective", upper_objective, x, y),
            *_objective("lower_objective", lower_objective, x, y),
            _convex(
                "upper_subtracted", 0.0 if upper_subtracted is None else upper_subtracted, x, y
            ),
            [_constraint(i, constraint, x, y) for i, constraint in enumerate(lower_constraints)],
            _bounds("x_bounds", x_bounds, x),
            _bounds("y_bounds", y_bounds, y),
        )

    def solve(self, x0: Any, y0: Any = None, *, solver: IPDwCA | None = None) -> BilevelResult:
        """Run Algorithm 1 from (x0, y0); y0 defaults to the lower level's solution at x0.

        `solver` sets the constants. Its `accelerate` and `backend` play no part here.
        """
        settings, parts = IPDwCA() if solver is None else solver, self._parts
        check_settings(settings, literal=True)
        defaults = Constants(
            max_iter=500,
            tol=1e-4,
            relative_violation=False,
            upper_modulus=parts.upper_modulus,
            lower_modulus=parts.lower_modulus,
        )
        constants = resolve(settings, defaults)
        for name in ("upper_modulus", "lower_modulus"):
            if getattr(constants, name) < getattr(parts, name):
                raise AssumptionError(f"The solver's {name} is below the program's.")
        x = _start("x0", x0, parts.x, parts.x_bounds)
        values = parts.x.value, parts.y.value
        try:
            program = ExpressionProgram(parts, constants)
            y = (
                program.lower_solution(x)
                if y0 is None
                else _start("y0", y0, parts.y, parts.y_bounds)
            )
            return self._run(program, np.concatenate([x, y]))
        finally:
            parts.x.value, parts.y.value = values

    def _run(self, program: ExpressionProgram, z: Array) -> BilevelResult:
        method, history, x_shape = Literal(program, z), [], self._parts.x.shape

        def observe(step: Step) -> None:
            history.append({"x": step.x.reshape(x_shape)} | step.record())

        reason = iterate(method, program.constants.max_iter, observe)
        if reason == MAX_ITER and history:
            warnings.warn(
                f"iP-DwCA stopped at max_iter={len(history)}, short of tol: the last step has "
                f"length {history[-1]['step_length']:.3g} and violation "
                f"{history[-1]['violation']:.3g}.",
                ConvergenceWarning,
                stacklevel=3,
            )
        z, y_shape = method.z, self._parts.y.shape
        x, y = np.split(z, [program.n_upper])
        return BilevelResult(
            x=x.reshape(x_shape),
            y=y.reshape(y_shape),
            lower_solution=program.lower_solution(x).reshape(y_shape),
            upper_objective=program.upper_objective(z),
            violation=max(program.lower_objective(z) - program.envelope(z).value, 0.0),
            history=history,
            stop_reason=reason,
        )


def _check_variables(name: str, item: Any, x: cp.Variable, y: cp.Variable) -> None:
    if others := [v.name() for v in item.variables() if v is not x and v is not y]:
        raise AssumptionError(f"{name} uses variables other than x and y: {', '.join(others)}.")


def _convex(name: str, given: Any, x: cp.Variable, y: cp.Variable) -> cp.Expression:
    expression = given if isinstance(given, cp.Expression) else cp.Constant(given)
    _check_variables(name, expression, x, y)
    if expression.size != 1:
        raise AssumptionError(f"{name} must be a scalar, but has shape {expression.shape}.")
    if expression.is_convex():
        return cp.sum(expression)
    if name == "upper_subtracted":
        raise AssumptionError("upper_subtracted is not convex in (x, y) by cvxpy's rules.")
    with_x_held = expression.tree_copy({id(x): cp.Constant(np.ones(x.shape))})
    if name == "lower_objective" and not with_x_held.is_convex():
        raise AssumptionError("lower_objective is not convex in y by cvxpy's rules (Assumption 1).")
    raise AssumptionError(
        f"{name} is not convex in (x, y) jointly by cvxpy's rules (Assumption "
        f"{2 if name == 'lower_objective' else 4}). If it is weakly convex, give it as "
        "WeaklyConvex(convexified, modulus)."
    )


def _objective(
    name: str, given: Any, x: cp.Variable, y: cp.Variable
) -> tuple[cp.Expression, float]:
    if not isinstance(given, WeaklyConvex):
        return _convex(name, given, x, y), 0.0
    if not 0 <= given.modulus < math.inf:
        raise AssumptionError(f"The modulus of {name} must be finite and ≥ 0, got {given.modulus}.")
    return _convex(name, given.convexified, x, y), float(given.modulus)


def _constraint(index: int, constraint: Any, x: cp.Variable, y: cp.Variable) -> cp.Constraint:
    name = f"lower_constraints[{index}]"
    if not isinstance(constraint, cp.Constraint):
        raise TypeError(f"{name} must be a cvxpy constraint, such as g <= 0; got {constraint!r}.")
    _check_variables(name, constraint, x, y)
    if not constraint.is_dcp():
        raise AssumptionError(f"{name} is not convex in (x, y) by cvxpy's rules (Assumption 3).")
    return constraint


def _flat(name: str, value: Any, variable: cp.Variable) -> Array:
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), variable.shape).flatten()
    except ValueError:
        raise ValueError(f"{name} does not fit its variable's shape, {variable.shape}.") from None


def _bounds(name: str, bounds: tuple[Any, Any], variable: cp.Variable) -> tuple[Array, Array]:
    ends = zip(bounds, (-np.inf, np.inf), strict=True)
    low, high = (_flat(name, default if end is None else end, variable) for end, default in ends)
    if not (low <= high).all():
        raise ValueError(f"{name} is reversed or NaN: it needs low ≤ high.")
    return low, high


def _start(name: str, value: Any, variable: cp.Variable, bounds: tuple[Array, Array]) -> Array:
    start = _flat(name, value, variable)
    if not (np.isfinite(start) & (bounds[0] <= start) & (start <= bounds[1])).all():
        raise ValueError(f"{name} must be finite and within its bounds.")
    return start

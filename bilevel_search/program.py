"""Convex models and bilevel programs of your own, written in cvxpy and solved by iP-DwCA."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import cvxpy as cp
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .conic.own_model._estimators import ConvexClassifier, ConvexRegressor
from .conic.program._accelerated import AcceleratedProgram, Run, require_constraints
from .conic.program._literal import ExpressionProgram
from .conic.program._statement import Statement, check_signs, is_convex_in_y
from .conic.program._variables import Bounds, Variables, plain_copy
from .solver._literal import Literal
from .solver._loop import MAX_ITER, Step, iterate
from .solver._settings import IPDwCA, check_settings
from .utils._exceptions import AssumptionError
from .utils._typing import Array, Params, UserData

__all__ = ["BilevelProgram", "BilevelResult", "ConvexClassifier", "ConvexRegressor", "WeaklyConvex"]

Copies = dict[int, cp.Variable]  # by the id of the user's variable
Item = TypeVar("Item", cp.Expression, cp.Constraint)


@dataclass(frozen=True)
class WeaklyConvex:
    """The function ``convexified - modulus / 2 * (||x||^2 + ||y||^2)``.

    Parameters
    ----------
    convexified : cvxpy expression
        The function with that quadratic added, convex by cvxpy's rules.
    modulus : float
    """

    convexified: UserData
    modulus: float


@dataclass(frozen=True)
class BilevelResult:
    """Where `BilevelProgram.solve` ended.

    Attributes
    ----------
    x, y : ndarray
        The last iterate. y is the relaxed one: it solves the lower level up to `violation`.
    lower_solution : ndarray
        A true solution of the lower level at x. Of several, the best for the upper level.
    upper_objective : float
        F(x, y), which may lie below the optimum.
    violation : float
        f(x, y) - v_γ(x, y), which is 0 exactly when y solves the lower level.
    history : list of dict
        For each iteration: ``x``, ``upper_objective``, ``violation`` (the paper's t),
        ``penalty``, ``step_length`` and ``merit``.
    stop_reason : {"converged", "max_iter"}
    true_objective : float
        F(x, lower_solution).
    """

    x: Array
    y: Array
    lower_solution: Array
    upper_objective: float
    violation: float
    history: list[Params]
    stop_reason: str
    true_objective: float = math.nan


class BilevelProgram:
    """Minimise F₁ - F₂ over x and y, where y minimises f subject to the lower constraints.

    Parameters
    ----------
    x, y : cvxpy.Variable
        The upper and the lower variable, of any shape. No other may appear.
    upper_objective : cvxpy expression or WeaklyConvex
        F₁. A sum of terms that are convex or concave in (x, y), products of affine expressions
        such as ``x * y``, and penalties such as ``x * cp.norm1(y)`` whose factor is never negative.
    lower_objective : cvxpy expression or WeaklyConvex
        f. A sum of the same kinds of term, which is convex in y.
    upper_subtracted : cvxpy expression, optional
        F₂, convex in (x, y).
    lower_constraints : list of cvxpy constraints
        g, convex in (x, y).
    x_bounds, y_bounds : (low, high), optional
        Numbers or arrays. None or infinity leaves a side open.
    upper_constraints : list of cvxpy constraints
        Convex in (x, y). They bind the upper level alone.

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
    >>> result = program.solve()
    >>> print(f"{result.x:.2f} {result.y:.2f} {result.stop_reason}")
    1.00 1.00 converged
    """

    def __init__(
        self,
        x: cp.Variable,
        y: cp.Variable,
        *,
        upper_objective: UserData,
        lower_objective: UserData,
        upper_subtracted: UserData = None,
        lower_constraints: Sequence[cp.Constraint] = (),
        x_bounds: tuple[UserData, UserData] = (None, None),
        y_bounds: tuple[UserData, UserData] = (None, None),
        upper_constraints: Sequence[cp.Constraint] = (),
    ) -> None:
        if not (isinstance(x, cp.Variable) and isinstance(y, cp.Variable)) or x is y:
            raise TypeError("x and y must be two different cvxpy.Variable objects.")
        if any(v.attributes["integer"] or v.attributes["boolean"] for v in (x, y)):
            raise AssumptionError("x and y must be continuous: their sets must be convex.")
        if x.is_complex() or y.is_complex():
            raise AssumptionError("x and y must be real.")
        x_bounds = _bounds("x_bounds", x_bounds, x)
        y_bounds = _bounds("y_bounds", y_bounds, y)
        plain_x, x_structure = plain_copy(x)
        plain_y, y_structure = plain_copy(y)
        copies = {id(x): plain_x, id(y): plain_y}  # the user's variables are never written to

        if upper_subtracted is None:
            upper_subtracted = 0
        subtracted = _scalar("upper_subtracted", upper_subtracted, copies)
        if not subtracted.is_convex():
            raise AssumptionError("upper_subtracted is not convex in (x, y) by cvxpy's rules.")
        self._statement = statement = Statement(
            Variables(plain_x, plain_y),
            *_objective("upper_objective", upper_objective, copies),
            subtracted,
            *_objective("lower_objective", lower_objective, copies),
            _constraints("lower_constraints", lower_constraints, copies) + y_structure,
            _constraints("upper_constraints", upper_constraints, copies) + x_structure,
            x_bounds,
            y_bounds,
        )
        objectives = statement.upper_objective + subtracted + statement.lower_objective
        if all(parameter.value is not None for parameter in objectives.parameters()):
            with np.errstate(all="ignore"):
                for objective in (statement.upper(), statement.lower()):
                    if not statement.constrains_x:
                        check_signs(objective, statement.x_bounds)

    def solve(
        self, x0: UserData = None, y0: UserData = None, *, solver: IPDwCA | None = None
    ) -> BilevelResult:
        """Run iP-DwCA from x0; with none, from several starts within the bounds, and keep the best.

        ``IPDwCA(accelerate=False)`` runs Algorithm 1. Only that reads y0, which defaults to the
        lower level's solution at x0.
        """
        settings = IPDwCA() if solver is None else solver
        statement = self._statement
        check_settings(settings, also_unused=("moreau_step",))
        of_searches = {"keep_relaxed": False, "memory_budget": None, "coefficient_bound": None}
        if not settings.accelerate:
            of_searches["n_starts"] = None
        unused = [name for name, usual in of_searches.items() if getattr(settings, name) != usual]
        if unused:
            raise ValueError(f"IPDwCA's {', '.join(unused)} would have no effect on this program.")
        (x, y) = statement.variables
        if x0 is not None:
            x0 = _start("x0", x0, x, statement.x_bounds)
        if y0 is not None:
            y0 = _start("y0", y0, y, statement.y_bounds)
        with np.errstate(all="ignore"):
            upper = statement.upper()
            lower = statement.lower()
            if is_convex_in_y(lower):
                split = AcceleratedProgram(statement, upper, lower)
            else:
                split = None
            if split is None or not settings.accelerate:
                run = _algorithm_one(ExpressionProgram(statement, settings), split, x0, y0)
            else:
                run = split.solve(x0, settings)
            relaxed, true = (upper.value(np.append(run.x, w)) for w in (run.y, run.lower_solution))
        require_constraints(run)
        history = [entry | {"x": entry["x"].reshape(x.shape)} for entry in run.history]
        if run.stop_reason == MAX_ITER and history:
            warnings.warn(
                f"iP-DwCA stopped at max_iter={len(history)}, short of tol: the last step has "
                f"length {history[-1]['step_length']:.3g} and violation "
                f"{history[-1]['violation']:.3g}.",
                ConvergenceWarning,
                stacklevel=2,
            )
        ends = run.x.reshape(x.shape), run.y.reshape(y.shape), run.lower_solution.reshape(y.shape)
        return BilevelResult(*ends, relaxed, run.violation, history, run.stop_reason, true)


def _algorithm_one(
    program: ExpressionProgram, split: AcceleratedProgram | None, x0: Array | None, y0: Array | None
) -> Run:
    """Run Algorithm 1.

    `split` is None where only the user's word says that the lower level is convex in y.
    """
    if x0 is None:
        if split is None:
            x0 = np.clip(0.0, *program.statement.x_bounds)
        else:
            x0 = split.best_start()
    method = Literal(program, np.append(x0, program.lower_solution(x0) if y0 is None else y0))
    history = []

    def observe(step: Step) -> None:
        history.append({"x": step.x} | step.record())

    reason = iterate(method, program.constants.max_iter, observe)
    x, y = np.split(method.z, [program.n_upper])
    violation = max(program.lower_objective(method.z) - program.envelope(method.z).value, 0.0)
    if split is None:
        solution = program.lower_solution(x)
        is_met = False
    else:
        solution, is_met = split.solution_at(x)
    program.statement.variables.put(np.append(x, solution))
    slack = math.sqrt(program.constants.tol)  # the distance that its test of the violation allows
    is_met |= all(np.max(c.violation()) <= slack for c in program.statement.upper_constraints)
    return Run(x, y, solution, violation, is_met, history, reason)


def _on_copies(name: str, item: Item, copies: Copies) -> Item:
    """Restate an expression or a constraint in the plain copies of x and y."""
    others = [variable.name() for variable in item.variables() if id(variable) not in copies]
    if others:
        raise AssumptionError(f"{name} uses variables other than x and y: {', '.join(others)}.")
    return item.tree_copy(copies)


def _scalar(name: str, given: UserData, copies: Copies) -> cp.Expression:
    if not isinstance(given, cp.Expression):
        given = cp.Constant(given)
    expression = _on_copies(name, given, copies)
    if expression.size != 1:
        raise AssumptionError(f"{name} must be a scalar, but has shape {expression.shape}.")
    return cp.sum(expression) if expression.ndim else expression


def _objective(name: str, given: UserData, copies: Copies) -> tuple[cp.Expression, float]:
    if not isinstance(given, WeaklyConvex):
        return _scalar(name, given, copies), 0.0
    if not 0 <= given.modulus < math.inf:
        raise AssumptionError(f"The modulus of {name} must be finite and ≥ 0, got {given.modulus}.")
    return _scalar(name, given.convexified, copies), float(given.modulus)


def _constraints(kind: str, given: Sequence[cp.Constraint], copies: Copies) -> list[cp.Constraint]:
    constraints = []
    for index, constraint in enumerate(given):
        name = f"{kind}[{index}]"
        if not isinstance(constraint, cp.Constraint):
            raise TypeError(
                f"{name} must be a cvxpy constraint, such as g <= 0; got {constraint!r}."
            )
        constraints.append(_on_copies(name, constraint, copies))
        if not constraint.is_dcp():
            raise AssumptionError(
                f"{name} is not convex in (x, y) by cvxpy's rules (Assumption 3)."
            )
    return constraints


def _flat(name: str, value: UserData, variable: cp.Variable) -> Array:
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), variable.shape).flatten()
    except ValueError:
        raise ValueError(f"{name} does not fit its variable's shape, {variable.shape}.") from None


def _bounds(name: str, bounds: tuple[UserData, UserData], variable: cp.Variable) -> Bounds:
    ends = zip(bounds, (-np.inf, np.inf), strict=True)
    low, high = (_flat(name, default if end is None else end, variable) for end, default in ends)
    low = np.maximum(low, 0.0) if variable.is_nonneg() else low
    high = np.minimum(high, 0.0) if variable.is_nonpos() else high
    declared_low, declared_high = variable.bounds or (None, None)
    if not isinstance(declared_low, cp.Expression | None):
        low = np.maximum(low, _flat(name, declared_low, variable))
    if not isinstance(declared_high, cp.Expression | None):
        high = np.minimum(high, _flat(name, declared_high, variable))
    if not (low <= high).all():
        raise ValueError(f"{name} is reversed or NaN: it needs low ≤ high.")
    return low, high


def _start(name: str, value: UserData, variable: cp.Variable, bounds: Bounds) -> Array:
    start = _flat(name, value, variable)
    if not (np.isfinite(start) & (bounds[0] <= start) & (start <= bounds[1])).all():
        raise ValueError(f"{name} must be finite and within its bounds.")
    return start

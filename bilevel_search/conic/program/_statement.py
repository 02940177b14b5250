"""A bilevel program as the user stated it, taken apart and checked against the assumptions."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...utils._exceptions import AssumptionError
from ._objective import Objective
from ._variables import Bounds, Variables, flat, uses, within


class Statement(NamedTuple):
    """A user's bilevel program, checked and taken apart."""

    variables: Variables
    upper_objective: cp.Expression
    upper_modulus: float  # of a WeaklyConvex, whose convexified form the objective is
    subtracted: cp.Expression
    lower_objective: cp.Expression
    lower_modulus: float
    lower_constraints: list[cp.Constraint]
    upper_constraints: list[cp.Constraint]
    x_bounds: Bounds
    y_bounds: Bounds

    @property
    def lower_set(self) -> list[cp.Constraint]:
        return [*self.lower_constraints, *within(flat(self.variables.y), self.y_bounds)]

    @property
    def constrains_x(self) -> bool:
        """Whether anything but its bounds limits x."""
        constraints = *self.lower_constraints, *self.upper_constraints
        return any(uses(constraint, self.variables.x) for constraint in constraints)

    def upper(self, with_subtracted: bool = True) -> Objective:
        if with_subtracted:
            given = self.upper_objective - self.subtracted
        else:
            given = self.upper_objective
        return _with_squares_if_needed("upper_objective", given, self.upper_modulus, self.variables)

    def lower(self) -> Objective:
        """Split the lower objective, which must be convex in y unless it is WeaklyConvex."""
        name = "lower_objective"
        variables = self.variables
        lower = _with_squares_if_needed(name, self.lower_objective, self.lower_modulus, variables)
        is_bent = not is_convex_in_y(lower)
        if is_bent and (not self.lower_modulus or is_quadratic(lower)):
            raise AssumptionError("lower_objective is not convex in y (Assumption 1).")
        return lower


def is_quadratic(objective: Objective) -> bool:
    return not objective.products and all(term.is_affine() for term in objective.convex)


def is_convex_in_y(objective: Objective) -> bool:
    """Tell whether an objective is convex in the lower variable."""
    concave = any(uses(term, objective.variables.y) for term in objective.subtracted)
    return not concave and bool((objective.curvatures_in_y()[0] > 0).all())


def _with_squares_if_needed(
    name: str, given: cp.Expression, modulus: float, variables: Variables
) -> Objective:
    objective = Objective(name, given, modulus, variables)
    if (objective.curvatures_in_y()[0] > 0).all():
        return objective
    return Objective(name, given, modulus, variables, gathers_squares=True)


def check_signs(objective: Objective, bounds: Bounds) -> None:
    """Check the factors of the penalties.

    A penalty is convex in y only if no x within `bounds` makes its factor negative.
    """
    for factors, terms in objective.products:
        if terms.is_affine() or factors.is_nonneg():
            continue
        if factors.is_affine():
            matrix = objective.variables.affine_map(factors)
            slopes = matrix[:, : len(bounds[0])]
            least = np.where(slopes == 0, 0.0, slopes * np.where(slopes > 0, *bounds))
            if (least.sum(axis=1) + matrix[:, -1] >= -1e-7 * np.abs(matrix).sum(axis=1)).all():
                continue
        raise AssumptionError(
            f"{objective.name} is not convex in y where a penalty's factor is negative. Keep x "
            "from that with x_bounds, such as (0, None)."
        )

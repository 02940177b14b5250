"""The user's two variables as one flat vector z = (x, y), in C order."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...utils._exceptions import AssumptionError
from ...utils._typing import Array

Bounds = tuple[Array, Array]


def flat(expression: cp.Expression) -> cp.Expression:
    """Reshape an expression into a vector."""
    return cp.reshape(expression, (expression.size,), order="C")


def within(vector: cp.Expression, bounds: Bounds) -> list[cp.Constraint]:
    """Make the constraints that keep a vector within its finite bounds."""
    sides = zip((-1, 1), bounds, (np.flatnonzero(np.isfinite(end)) for end in bounds))
    return [sign * vector[rows] <= sign * end[rows] for sign, end, rows in sides if len(rows)]


def uses(item: Any, variable: cp.Variable) -> bool:
    """Tell whether an expression or a constraint contains the variable."""
    return any(used is variable for used in item.variables())


def _c_order(shape: tuple[int, ...]) -> Array:
    return np.arange(int(np.prod(shape))).reshape(shape, order="F").ravel()


def jacobian(expression: cp.Expression, variables: Any) -> Array:
    """Compute the Jacobian at the variables' values, with a row for each entry in C order."""
    gradients = expression.grad
    blocks = []
    for variable in variables:
        gradient = gradients.get(variable, np.zeros((variable.size, expression.size)))
        if gradient is None:
            raise AssumptionError(f"{expression} has no subgradient at an iterate.")
        if sparse.issparse(gradient):
            gradient = gradient.toarray()
        else:
            gradient = np.asarray(gradient)
        blocks.append(gradient.reshape(variable.size, -1)[_c_order(variable.shape)].T)
    return np.hstack(blocks)[_c_order(expression.shape)]


class Variables(NamedTuple):
    """The upper and the lower variable of a program."""

    x: cp.Variable
    y: cp.Variable

    @property
    def z(self) -> cp.Expression:
        return cp.hstack([flat(self.x), flat(self.y)])

    @property
    def size(self) -> int:
        return self.x.size + self.y.size

    def put(self, z: Array) -> None:
        for variable, value in zip(self, np.split(z, [self.x.size])):
            variable.save_value(value.reshape(variable.shape))

    def affine_map(self, expression: cp.Expression) -> Array:
        """Return M, where the flat expression is M @ (z, 1)."""
        self.put(np.zeros(self.size))
        return np.c_[jacobian(expression, self), np.ravel(expression.value)]


def plain_copy(variable: cp.Variable) -> tuple[cp.Variable, list[cp.Constraint]]:
    """Make a variable that keeps only its sign. Its other attributes become constraints.

    cvxpy stores a structured variable in fewer entries, which a flat z cannot follow.
    """
    attributes = variable.attributes
    signs = {name: attributes[name] for name in ("nonneg", "nonpos", "pos", "neg")}
    plain = cp.Variable(variable.shape, variable.name(), **signs)
    constraints = []
    if any(attributes[name] for name in ("symmetric", "PSD", "NSD")):
        constraints.append(cp.upper_tri(plain) == cp.upper_tri(plain.T))
    if attributes["PSD"]:
        constraints.append(plain >> 0)
    if attributes["NSD"]:
        constraints.append(plain << 0)

    is_zero = np.zeros(variable.shape, bool)
    if attributes["diag"]:
        is_zero = ~np.eye(variable.shape[0], dtype=bool)
    if attributes["sparsity"]:
        is_zero = np.ones(variable.shape, bool)
        is_zero[variable.sparse_idx] = False
    if is_zero.any():
        constraints.append(flat(plain)[np.flatnonzero(is_zero)] == 0)

    for sign, end in zip((-1, 1), variable.bounds or ()):
        if isinstance(end, cp.Expression):
            constraints.append(sign * plain <= sign * end)
    return plain, constraints

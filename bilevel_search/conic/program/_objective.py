"""Taking an objective apart into convex terms, concave terms, a quadratic form and penalties."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.quad_form import QuadForm

from ...utils._exceptions import AssumptionError
from ...utils._typing import Array
from ._variables import Variables, flat, jacobian, uses


class Product(NamedTuple):
    """factorsᵀ terms, where the factors depend on x alone, and the terms on y alone."""

    factors: cp.Expression
    terms: cp.Expression  # convex, and if not affine, their factors must not be negative


def _weighted(expression: cp.Expression, weights: Array) -> cp.Expression:
    if weights.size == 1 or (weights == weights.flat[0]).all():
        return float(weights.flat[0]) * cp.sum(expression)
    return weights.ravel() @ flat(expression)


class Objective:
    """Σ convex − Σ subtracted + ½ (z, 1)ᵀ form (z, 1) + Σ products.

    With `gathers_squares`, convex quadratic terms join the form, where they may outweigh others.
    """

    def __init__(
        self, name: str, given: cp.Expression, modulus: float, variables: Variables,
        gathers_squares: bool = False,
    ) -> None:  # fmt: skip
        self.name = name
        self.given = given
        self.modulus = modulus
        self.variables = variables
        self.convex: list[cp.Expression] = []
        self.subtracted: list[cp.Expression] = []
        self.products: list[Product] = []
        self.form: Array | None = None
        self._gathers_squares = gathers_squares
        if modulus:
            self.add_form(-modulus * np.diag(np.append(np.ones(variables.size), 0.0)))
        self._collect(given, np.ones(given.shape))

    def value(self, z: Array) -> float:
        self.variables.put(z)
        return float(np.sum(self.given.value) - self.modulus / 2 * z @ z)

    def add_form(self, matrix: Array) -> None:
        symmetric = (matrix + matrix.T) / 2
        if self.form is None:
            self.form = symmetric
        else:
            self.form = self.form + symmetric

    def curvatures_in_y(self) -> tuple[Array, Array]:
        """Return the eigenvalues, rid of rounding, and the axes of the form's block in y."""
        n_upper = self.variables.x.size
        if self.form is None:
            return np.zeros(0), np.zeros((self.variables.y.size, 0))
        values, axes = np.linalg.eigh(self.form[n_upper:-1, n_upper:-1])
        kept = np.abs(values) > 1e-12 * np.abs(self.form[n_upper:-1, :-1]).max()
        return values[kept], axes[:, kept]

    def _collect(self, node: cp.Expression, weights: Array) -> None:
        """Add Σ weights ∘ node."""
        term = _weighted(node, weights)
        if term.is_affine() or (term.is_convex() and not self._gathers_squares):
            self.convex.append(term)
        elif isinstance(node, MulExpression) and not any(arg.is_constant() for arg in node.args):
            self._collect_product(node, weights)
        elif isinstance(node, AffAtom) and not (
            isinstance(node, DivExpression) and not node.args[1].is_constant()
        ):
            self._pass_through(node, weights)
        elif (square := self._as_square(node, weights)) is not None:
            self.add_form(2 * square)
        elif term.is_convex():
            self.convex.append(term)
        elif term.is_concave():
            self.subtracted.append(-term)
        else:
            raise self._refusal(node)

    def _refusal(self, node: cp.Expression) -> AssumptionError:
        what = "not convex in y" if self.name == "lower_objective" else "not convex"
        return AssumptionError(
            f"{self.name} is {what} by cvxpy's rules, and its part {node} is no product of affine "
            "expressions, nor one of a function of x with a convex function of y. If it is weakly "
            "convex, give it as WeaklyConvex(convexified, modulus)."
        )

    def _pass_through(self, node: cp.Expression, weights: Array) -> None:
        """Return the weights on each argument of a linear atom are its gradient."""
        stand_ins = [a if a.is_constant() else cp.Variable(a.shape) for a in node.args]
        pairs = [
            (arg, stand_in) for arg, stand_in in zip(node.args, stand_ins) if stand_in is not arg
        ]
        for _, stand_in in pairs:
            stand_in.value = np.zeros(stand_in.shape)
        linear = _weighted(node.copy(stand_ins), weights)
        self.convex.append(cp.Constant(linear.value))
        for arg, stand_in in pairs:
            self._collect(arg, jacobian(linear, [stand_in]).reshape(arg.shape))

    def _as_square(self, node: cp.Expression, weights: Array) -> Array | None:
        """Return the matrix of a weighted square of something affine."""
        is_huber = type(node) is type(cp.huber(0.0))  # which cvxpy also calls quadratic
        if is_huber or not (node.is_quadratic() and node.args[0].is_affine()):
            return None
        inner = self.variables.affine_map(node.args[0])
        if isinstance(node, QuadForm):
            return weights.flat[0] * inner.T @ (node.args[1].value @ inner)
        if type(node) is type(cp.quad_over_lin(0.0, 1.0)):
            # Each entry has the weight of the sum that it is a part of.
            axis = getattr(node, "axis", None)
            if axis is not None and weights.ndim < node.args[0].ndim:
                weights = np.expand_dims(weights, axis)
            by_entry = np.broadcast_to(weights, node.args[0].shape) / node.args[1].value
            return inner.T * by_entry.ravel() @ inner
        if node.shape == node.args[0].shape:
            return inner.T * weights.ravel() @ inner
        return None

    def _collect_product(self, node: cp.Expression, weights: Array) -> None:
        (x, y) = self.variables
        (left, right) = node.args
        swap = uses(left, y) and not uses(right, y)
        if isinstance(node, multiply):
            left, right = (right, left) if swap else (left, right)
            left = cp.multiply(weights, left)
        else:  # as entrywise products, with the weights on the side of x
            left = cp.reshape(left, (left.size // right.shape[0], right.shape[0]), order="C")
            right = cp.reshape(right, (right.shape[0], right.size // right.shape[0]), order="C")
            weights = weights.reshape(left.shape[0], right.shape[1])
            if swap:
                left, right = (weights @ right.T, left)
            else:
                left = left.T @ weights
                right = right
        if left.shape != right.shape:
            right = right + np.zeros(left.shape)
        if left.is_affine() and right.is_affine():
            self.add_form(2 * self.variables.affine_map(left).T @ self.variables.affine_map(right))
        elif not uses(node, y) and self.name == "lower_objective":
            return  # it cancels in f − v
        elif uses(left, y) or uses(right, x) or not (left.is_dcp() and right.is_dcp()):
            raise self._refusal(node)
        else:
            left, right = (left, right) if right.is_convex() else (-left, -right)
            self.products.append(Product(flat(left), flat(right)))

"""An objective as Algorithm 1 takes it: a convex function, less a multiple of ‖z‖²/2."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.promote import Promote

from ...utils._exceptions import AssumptionError
from ...utils._typing import Array
from .._solvers import square_root
from ._objective import Objective, Product
from ._variables import flat


def _unwrapped(terms: cp.Expression) -> Any:
    while isinstance(terms, cp.reshape | Promote):
        terms = terms.args[0]
    return terms


def _split_penalty(objective: Objective, product: Product) -> tuple[cp.Expression, Array]:
    """Split h |a| = (h + |a|)²/2 − h²/2 − a²/2, for h ≥ 0, into a convex term and a matrix."""
    factors = product.factors
    norm = _unwrapped(product.terms)
    maps = objective.variables.affine_map
    is_euclidean = isinstance(norm, cp.Pnorm) and norm.p == 2 and norm.size == 1
    is_known = (
        is_euclidean or isinstance(norm, cp.abs) or (isinstance(norm, cp.norm1) and norm.size == 1)
    )
    if not (is_known and factors.is_affine() and norm.args[0].is_affine()):
        raise AssumptionError(
            f"Algorithm 1 needs a modulus of weak convexity, and none is known for the product "
            f"with {norm} in {objective.name}. Use the default solver, or give WeaklyConvex."
        )
    sizes = flat(norm if is_euclidean else cp.abs(norm.args[0]))
    if norm.size == 1:
        factors = cp.sum(factors) * np.ones(sizes.size)
    balance = (sizes.size if norm.size == 1 else 1) ** 0.25
    outer = maps(factors / balance)
    inner = maps(norm.args[0] * balance)
    convex = cp.sum(cp.square(cp.pos(factors) / balance + sizes * balance)) / 2
    return convex, -outer.T @ outer - inner.T @ inner


def convexified(objective: Objective) -> tuple[cp.Expression, float]:
    """Return the convex function and the modulus, leaving out the subtracted terms."""
    if objective.given.is_convex():
        return cp.sum(objective.given), objective.modulus
    size = objective.variables.size
    convex = list(objective.convex)
    if objective.form is None:
        form = np.zeros((size + 1, size + 1))
    else:
        form = objective.form
    for product in objective.products:
        term, rest = _split_penalty(objective, product)
        convex = [*convex, term]
        form = form + rest
    z = objective.variables.z
    modulus = max(-np.linalg.eigvalsh(form[:-1, :-1])[0], 0.0)
    modulus *= modulus > 1e-12 * np.abs(form).max()
    quadratic = cp.sum_squares(square_root(form[:-1, :-1] + modulus * np.eye(size)) @ z) / 2
    return sum(convex, quadratic + form[-1, :-1] @ z + form[-1, -1] / 2), float(modulus)

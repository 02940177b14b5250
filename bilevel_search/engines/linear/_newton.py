"""Proximal Newton's method, for a smooth convex function whose Hessian is written in numpy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ...utils._threads import stop_if_cancelled
from ...utils._typing import Array
from .._compiled import linear_loops

_MOST_STEPS = 100
_MOST_HALVINGS = 40
_FEWEST_ENTERING = 30  # features that may join the working set in one step
_SWEEPS = 60  # of coordinate descent, between two solves on the support
_MOST_ROUNDS = 40  # of those


class Expansion(NamedTuple):
    """A smooth function at some coefficients, which have the shape features × targets."""

    value: float
    gradient: Array
    hessian: Callable[[Array], Array]  # among these features; it is the same for each target

    def plus(self, other: "Expansion", weight: float) -> "Expansion":
        """Add a multiple of another function."""
        return Expansion(
            self.value + weight * other.value,
            self.gradient + weight * other.gradient,
            lambda features: self.hessian(features) + weight * other.hessian(features),
        )


def row_norms(coefs: Array) -> Array:
    """Return the norm of each feature's coefficients."""
    return np.sqrt(np.einsum("ij,ij->i", coefs, coefs))


def _solved(matrix: Array, right: Array) -> Array:
    """Solve a semidefinite system. A little damping keeps the steps along a null space finite."""
    damped = matrix + np.diag(1e-11 * matrix.diagonal() + 1e-30)
    _, solution, failed = dposv(damped, right, overwrite_a=True)
    return np.full_like(right, np.nan) if failed else solution


def _working_set(coefs: Array, gradient: Array, l1: Array) -> Array:
    """List the features that are in the model, and those that most want to enter."""
    is_in = coefs.any(axis=1) | (l1 == 0)
    if not is_in.all():
        excess = np.where(is_in, 0.0, row_norms(gradient) / np.where(is_in, 1.0, l1))
        entering = np.flatnonzero(excess > 1)
        most = max(_FEWEST_ENTERING, np.count_nonzero(is_in) // 2)
        is_in[entering[np.argsort(-excess[entering])[:most]]] = True
    return np.flatnonzero(is_in)


def _model_minimum(hessian: Array, gradient: Array, coefs: Array, l1: Array, tol: float) -> Array:
    """Minimise the quadratic model with the norms."""
    if not l1.any():
        return coefs - _solved(hessian, gradient)
    found = np.array(coefs.T, order="C")
    slopes = np.array(gradient.T, order="C")
    for _ in range(_MOST_ROUNDS):
        if linear_loops.descend_rows(hessian, slopes, l1, found, tol, _SWEEPS):
            break
        # Correlated columns make the sweeps crawl. Each norm lies below a parabola that touches
        # it here, so the minimum with those parabolas is lower, and is one solve away.
        norms = row_norms(found.T)
        support = np.flatnonzero(norms)
        ridges = l1[support] / norms[support]
        matrix = hessian[np.ix_(support, support)] + np.diag(ridges)
        step = _solved(matrix, -(slopes[:, support] + ridges * found[:, support]).T).T
        if np.isfinite(step).all():
            found[:, support] += step
            slopes += step @ hessian[support]
    return found.T


def minimise(
    expand: Callable[[Array], Expansion], start: Array, l1: Array, ridge: Array, tol: float
) -> tuple[Array, bool]:
    """Minimise the function + Σ l1[j] ‖coefs[j]‖ + ½ Σ ridge[j] ‖coefs[j]‖².

    It ends with a step that promises less than `tol`. Returns the coefficients, and whether it did.
    """

    def penalty(coefs: Array) -> float:
        norms = row_norms(coefs)
        return float((l1 + 0.5 * ridge * norms) @ norms)

    coefs = start.copy()
    here = expand(coefs)
    for _ in range(_MOST_STEPS):
        stop_if_cancelled()
        gradient = here.gradient + ridge[:, None] * coefs
        chosen = _working_set(coefs, gradient, l1)
        if not len(chosen):
            return coefs, True
        hessian = here.hessian(chosen) + np.diag(ridge[chosen])
        old = coefs[chosen]
        new = _model_minimum(hessian, gradient[chosen], old, l1[chosen], 1e-4 * tol)
        promise = np.vdot(gradient[chosen], old - new) + l1[chosen] @ (
            row_norms(old) - row_norms(new)
        )
        if not np.isfinite(promise):
            break
        objective = here.value + penalty(coefs)
        coefs[chosen] = new
        if promise <= tol:
            return coefs, True
        for halvings in range(_MOST_HALVINGS):
            here = expand(coefs)
            if here.value + penalty(coefs) <= objective - 1e-4 * promise / 2**halvings:
                break
            coefs[chosen] = (coefs[chosen] + old) / 2
        else:
            break
    return start, False

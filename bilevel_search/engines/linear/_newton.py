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
_FEW_FEATURES = 250  # whose Hessian costs little, however few the rows are
_SWEEPS = 60  # of coordinate descent, between two solves on the support
_MOST_ROUNDS = 40  # of those
# A Hessian is kept while the steps are small, and their gains fall this quickly.
_NEAR = 1e-2
_QUICK_FALL = 0.02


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


def _support_step(hessian: Array, gradient: Array, coefs: Array, l1: Array) -> Array:
    """Take Newton's step among the nonzero rows, where correlated columns make the sweeps crawl."""
    norms = row_norms(coefs)
    directions = coefs / norms[:, None]
    ridges = l1 / norms
    # Each norm lies below a parabola that touches it here, so the parabolas' minimum is lower.
    inverse = _solved(hessian + np.diag(ridges), np.eye(len(l1)))
    safe_step = -inverse @ (gradient + ridges[:, None] * coefs)
    # A norm has no curvature along its own row. Woodbury's identity takes that out again.
    roots = np.sqrt(ridges)[:, None] * directions
    capacitance = np.eye(len(l1)) - inverse * (roots @ roots.T)
    lengths = _solved(capacitance, (roots * safe_step).sum(axis=1))
    step = safe_step + inverse @ (lengths[:, None] * roots)
    # It ends where the first row with a penalty would pass through zero.
    shrinking = -(directions * step).sum(axis=1) / norms * (l1 > 0)
    step /= max(shrinking.max(initial=0.0), 1.0)

    def change(move: Array) -> float:
        smooth = np.vdot(gradient + 0.5 * hessian @ move, move)
        return float(np.nan_to_num(smooth + l1 @ (row_norms(coefs + move) - norms), nan=np.inf))

    return min([0 * coefs, safe_step, step, step / 2], key=change)


def minimise_quadratic(
    hessian: Array, gradient: Array, coefs: Array, l1: Array, tol: float
) -> tuple[Array, bool]:
    """Minimise the norms plus the quadratic that has this gradient at `coefs`.

    Returns the coefficients, and whether a sweep over them gains less than `tol`.
    """
    if not l1.any():
        found = coefs - _solved(hessian, gradient)
        return found, bool(np.isfinite(found).all())
    found = np.array(coefs.T, order="C")
    slopes = np.array(gradient.T, order="C")
    for _ in range(_MOST_ROUNDS):
        if linear_loops.descend_rows(hessian, slopes, l1, found, tol, _SWEEPS):
            return found.T, True
        support = np.flatnonzero(found.any(axis=0))
        block = hessian[np.ix_(support, support)]
        step = _support_step(block, slopes.T[support], found.T[support], l1[support]).T
        found[:, support] += step
        slopes += step @ hessian[support]
    return found.T, False


def minimise(
    expand: Callable[[Array], Expansion],
    start: Array,
    l1: Array,
    ridge: Array,
    tol: float,
    n_rows: float = np.inf,
) -> tuple[Array, bool]:
    """Minimise the function + Σ l1[j] ‖coefs[j]‖ + ½ Σ ridge[j] ‖coefs[j]‖².

    It ends with a step that promises less than `tol`. Returns the coefficients, and whether it did.
    It gives up where far more features enter than there are rows: plain descent is quicker there.
    """

    def penalty(coefs: Array) -> float:
        norms = row_norms(coefs)
        return float((l1 + 0.5 * ridge * norms) @ norms)

    coefs = start.copy()
    here = expand(coefs)
    kept_for = np.zeros(0, int)  # the working set for which the last Hessian still serves
    for _ in range(_MOST_STEPS):
        stop_if_cancelled()
        gradient = here.gradient + ridge[:, None] * coefs
        chosen = _working_set(coefs, gradient, l1)
        if not len(chosen):
            return coefs, True
        if len(chosen) > max(n_rows, _FEW_FEATURES):
            break
        if not np.array_equal(chosen, kept_for):
            hessian = here.hessian(chosen) + np.diag(ridge[chosen])
            last_promise = np.inf
        old = coefs[chosen]
        new, _ = minimise_quadratic(hessian, gradient[chosen], old, l1[chosen], 1e-4 * tol)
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
        is_quick = not halvings and promise < min(_QUICK_FALL * last_promise, _NEAR)
        kept_for = chosen if is_quick else chosen[:0]
        last_promise = promise
    return start, False

"""One pass of block coordinate descent. No step needs a Lipschitz constant."""

import numpy as np

from ..._typing import Array
from .._jit import loop
from ._duality_gap import group_norm, shrink
from ._quadratic import Penalty, Quadratic, correlation, move, move_along, slope_along


@loop
def _rescale_group(
    loss: Quadratic, penalty: Penalty, group: int, coef: Array, state: Array, ray: Array
) -> None:
    """Minimise over the multiples of the group's coefficients. This is what zeroes a group."""
    members = penalty.members[penalty.starts[group] : penalty.starts[group + 1]]
    gain = -penalty.group[group] * group_norm(coef, members)
    ridge = bound = 0.0
    for k in range(len(members)):
        j = members[k]
        ray[k] = coef[j]
        gain += penalty.tilt[j] * coef[j] - penalty.l1[j] * abs(coef[j])
        ridge += penalty.ridge[j] * coef[j] ** 2
        bound += np.sqrt(loss.diagonal[j]) * abs(coef[j])
    slope_here = slope_along(loss, state, members, ray)
    move_along(loss, state, members, ray, -1.0)
    slope_at_zero = slope_along(loss, state, members, ray)
    curvature = slope_at_zero - slope_here
    gain += slope_at_zero
    if curvature > 1e-12 * abs(slope_at_zero):
        factor = max(gain, 0.0) / (curvature + ridge)
    elif gain > 0.0:  # the difference is all rounding: take a safe step
        factor = max(1.0 + (gain - ridge) / (bound * bound + ridge), 0.0)
    else:
        factor = 0.0
    if factor > 0.0:
        move_along(loss, state, members, ray, factor)
    for j in members:
        coef[j] *= factor


@loop
def _wake_group(
    loss: Quadratic, penalty: Penalty, group: int, coef: Array, state: Array, ray: Array
) -> bool:
    """Move a zero group along its steepest descent, unless zero is optimal for it."""
    members = penalty.members[penalty.starts[group] : penalty.starts[group + 1]]
    squares = curvature = 0.0
    for k in range(len(members)):
        j = members[k]
        pull = correlation(loss, state, j) + penalty.tilt[j]
        ray[k] = shrink(pull, penalty.l1[j], penalty.positive)
        squares += ray[k] ** 2
        curvature = max(curvature, loss.diagonal[j] + penalty.ridge[j])
    if np.sqrt(squares) <= penalty.group[group] or curvature == 0.0:
        return False
    move_along(loss, state, members, ray, 1.0 / curvature)
    for k in range(len(members)):
        coef[members[k]] = ray[k] / curvature
    return True


@loop
def sweep(
    loss: Quadratic,
    penalty: Penalty,
    groups: Array,
    coef: Array,
    state: Array,
    ray: Array,
    drift: float,
) -> float:
    """Update each of `groups` once, and return the squared length of the move.

    Inside a group, ‖w‖ ≤ (‖w‖²/r + r)/2 at the current norm r turns the group's penalty into a
    ridge, under which each coordinate has a closed form. A group whose norm changes by more than
    the fraction `drift` is then rescaled.
    """
    progress = 0.0
    for group in groups:
        members = penalty.members[penalty.starts[group] : penalty.starts[group + 1]]
        strength = penalty.group[group]
        coupled = len(members) > 1 and strength > 0.0
        extra_l1, extra_ridge, norm = strength, 0.0, 0.0
        if coupled:
            norm = group_norm(coef, members)
            if norm == 0.0 and _wake_group(loss, penalty, group, coef, state, ray):
                _rescale_group(loss, penalty, group, coef, state, ray)
                norm = group_norm(coef, members)
                for j in members:
                    progress += loss.diagonal[j] * coef[j] ** 2
            if norm == 0.0:
                continue
            extra_l1, extra_ridge = 0.0, strength / norm
        for j in members:
            curvature = loss.diagonal[j] + penalty.ridge[j] + extra_ridge
            pull = correlation(loss, state, j) + loss.diagonal[j] * coef[j] + penalty.tilt[j]
            updated = 0.0
            if curvature > 0.0:
                updated = shrink(pull, penalty.l1[j] + extra_l1, penalty.positive) / curvature
            if updated != coef[j]:
                move(loss, state, j, updated - coef[j])
                progress += curvature * (updated - coef[j]) ** 2
                coef[j] = updated
        if coupled:
            # The ridge bound is poor when the norm changes, and never reaches zero.
            change = abs(group_norm(coef, members) - norm)
            if change > drift * norm:
                _rescale_group(loss, penalty, group, coef, state, ray)
    return progress

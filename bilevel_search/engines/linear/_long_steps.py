"""Long steps between sweeps: Anderson extrapolation, and Newton on the support."""

import numpy as np

from ..._typing import Array
from .._box_newton import back_substitute, dot, face_step, factorise
from .._jit import loop, routine
from ._duality_gap import group_norm
from ._quadratic import Penalty, Quadratic, correlation, gram_block, move_along, slope_along


@loop
def _penalty_change(
    penalty: Penalty, groups: Array, coef: Array, step: Array, size: float
) -> float:
    """The penalty at coef + size * step, less that at coef, without cancellation."""
    total, k = 0.0, 0
    for group in groups:
        before = growth = 0.0
        for j in penalty.members[penalty.starts[group] : penalty.starts[group + 1]]:
            change = size * step[k]
            k += 1
            after = coef[j] + change
            widening = change * (coef[j] + after)
            if widening != 0.0:
                total += penalty.l1[j] * widening / (abs(after) + abs(coef[j]))
            total += 0.5 * penalty.ridge[j] * widening - penalty.tilt[j] * change
            before += coef[j] ** 2
            growth += widening
        if growth != 0.0 and penalty.group[group] > 0.0:
            norms = np.sqrt(max(before + growth, 0.0)) + np.sqrt(before)
            total += penalty.group[group] * growth / norms
    return total


@loop
def _take_if_lower(
    loss: Quadratic,
    penalty: Penalty,
    groups: Array,
    features: Array,
    step: Array,
    coef: Array,
    state: Array,
) -> None:
    """Take the first of step, step/2, … that lowers the objective, if any does."""
    if not np.isfinite(dot(step, step, len(step))):
        return
    slope = slope_along(loss, state, features, step)
    move_along(loss, state, features, step, 1.0)
    curvature = max(slope - slope_along(loss, state, features, step), 0.0)
    size = 1.0
    while size > 0.0:
        loss_change = size * (0.5 * size * curvature - slope)
        if loss_change + _penalty_change(penalty, groups, coef, step, size) < 0.0:
            break
        size = 0.5 * size if size > 0.002 else 0.0
    if size < 1.0:
        move_along(loss, state, features, step, size - 1.0)
    for k in range(len(features)):
        coef[features[k]] += size * step[k]


@routine
def extrapolate(
    loss: Quadratic,
    penalty: Penalty,
    groups: Array,
    features: Array,
    moves: Array,
    coef: Array,
    state: Array,
) -> None:
    """Anderson's step: to the mixture of the last iterates whose `moves` cancel best."""
    depth, size = moves.shape
    products, mixture, step = np.empty((depth, depth)), np.empty(depth), np.zeros(size)
    for a in range(depth):
        mixture[a] = 1.0
        for b in range(a + 1):
            products[a, b] = dot(moves[a], moves[b], size)
    factorise(products, 1e-12)
    back_substitute(products, mixture)
    total = behind = 0.0
    for a in range(depth):
        total += mixture[a]
    for a in range(1, depth):
        behind += mixture[a - 1] / total
        for k in range(size):
            step[k] -= behind * moves[a, k]
    for k in range(size):
        value = coef[features[k]]
        if value * (value + step[k]) <= 0.0:
            step[k] = -value  # stay in the orthant, where the objective is smooth
    _take_if_lower(loss, penalty, groups, features, step, coef, state)


@routine
def newton_on_support(
    loss: Quadratic, penalty: Penalty, groups: Array, features: Array, coef: Array, state: Array
) -> None:
    """Minimise the second-order model over the nonzero coefficients, keeping their signs."""
    support, size = np.empty(len(features), np.int64), 0
    for j in features:
        if coef[j] != 0.0:
            support[size] = j
            size += 1
    if size == 0:
        return
    hessian = gram_block(loss, support[:size])
    descent, low, high = np.empty(size), np.empty(size), np.empty(size)
    k = 0
    for group in groups:
        members = penalty.members[penalty.starts[group] : penalty.starts[group + 1]]
        norm, strength, first = group_norm(coef, members), penalty.group[group], k
        # Keeping the sign of its largest entry stops a group from leaping through zero.
        largest = 0.0
        for j in members:
            largest = max(largest, abs(coef[j]))
        for j in members:
            if coef[j] == 0.0:
                continue
            unit = coef[j] / norm
            descent[k] = correlation(loss, state, j) + penalty.tilt[j] - strength * unit
            descent[k] -= penalty.ridge[j] * coef[j] + np.copysign(penalty.l1[j], coef[j])
            hessian[k, k] += penalty.ridge[j] + strength / norm * (1.0 - unit * unit)
            for other in range(first, k):
                hessian[k, other] -= strength / norm * unit * coef[support[other]] / norm
            leads = strength > 0.0 and abs(coef[j]) == largest
            kinked = penalty.positive or penalty.l1[j] > 0.0 or leads
            low[k] = -coef[j] if kinked and coef[j] > 0.0 else -np.inf
            high[k] = -coef[j] if kinked and coef[j] < 0.0 else np.inf
            k += 1
    found = face_step(hessian, descent, low, high, size < 0, 1e-11)
    step, k = np.zeros(len(features)), 0
    for position in range(len(features)):
        if coef[features[position]] != 0.0:
            step[position] = found[k]
            k += 1
    _take_if_lower(loss, penalty, groups, features, step, coef, state)

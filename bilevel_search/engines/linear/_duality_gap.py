"""How far coefficients are from the minimum of a penalised least-squares problem."""

import numpy as np

from ..._typing import Array
from .._jit import inlined, loop
from ._quadratic import Penalty, Quadratic, correlation

_ROUNDING = 4e-15


@inlined
def shrink(value: float, threshold: float, positive: bool) -> float:
    """Soft thresholding, one-sided if `positive`."""
    if value > threshold:
        return value - threshold
    if value < -threshold and not positive:
        return value + threshold
    return 0.0


@inlined
def group_norm(coef: Array, members: Array) -> float:
    total = 0.0
    for j in members:
        total += coef[j] * coef[j]
    return np.sqrt(total)


@loop
def _feasible_scale(penalty: Penalty, group: int, pull: Array, scale: float) -> float:
    """The largest s ≤ scale with ‖shrink(s · pull, l1)‖ ≤ the group's penalty, by Newton."""
    members = penalty.members[penalty.starts[group] : penalty.starts[group + 1]]
    for _ in range(50):
        squares = slope = 0.0
        for j in members:
            excess = shrink(scale * pull[j], penalty.l1[j], penalty.positive)
            squares += excess * excess
            slope += excess * pull[j]
        norm = np.sqrt(squares)
        if norm <= penalty.group[group]:
            break
        decrease = (norm - penalty.group[group]) * norm / slope
        scale = max(scale - decrease, 0.0)
        if decrease <= 1e-15 * scale:
            break
    return scale


@loop
def duality_gap(
    loss: Quadratic,
    penalty: Penalty,
    coef: Array,
    state: Array,
    tol: float,
    pull: Array,
    urgency: Array,
) -> tuple[float, float]:
    """Return the duality gap, and the gap that counts as converged: `tol` of the objective.

    Of two dual points the better counts: the residual scaled into the feasible set, and the
    plain residual, which a ridge makes feasible. `urgency` receives each group's violation of
    the optimality conditions; `pull` is scratch space.
    """
    squares, magnitude, ridge_value, ridge_squares = loss.energy, np.sqrt(loss.energy), 0.0, 0.0
    for j in range(len(coef)):
        pull[j] = correlation(loss, state, j)
        spring = penalty.ridge[j] * coef[j] - penalty.tilt[j]
        if coef[j] != 0.0:
            squares -= coef[j] * (loss.linear[j] + pull[j])
            magnitude += np.sqrt(loss.diagonal[j]) * abs(coef[j])
            ridge_value += 0.5 * penalty.ridge[j] * coef[j] ** 2
        if spring != 0.0:
            ridge_squares += spring * spring / penalty.ridge[j]
        pull[j] -= spring
    squares = max(squares, 0.0)

    scale, norms, alignment, ridge_gap = 1.0, 0.0, 0.0, 0.0
    for group in range(len(urgency)):
        members = penalty.members[penalty.starts[group] : penalty.starts[group + 1]]
        strength, urgency[group] = penalty.group[group], 0.0
        if len(members) == 1:
            j = members[0]
            if coef[j] == 0.0 and abs(pull[j]) <= penalty.l1[j] + strength:
                continue
        norm = group_norm(coef, members)
        norms += strength * norm
        violation = weighted = curvature = 0.0
        for j in members:
            norms += penalty.l1[j] * abs(coef[j])
            alignment += pull[j] * coef[j]
            if coef[j] == 0.0:
                excess = shrink(pull[j], penalty.l1[j], penalty.positive)
            else:
                excess = pull[j] - np.copysign(penalty.l1[j], coef[j]) - strength * coef[j] / norm
            # A gradient below its own rounding error is no violation. An unpenalised feature
            # has no feasible dual point short of a zero gradient, so it gets some slack.
            slack = _ROUNDING
            if strength == 0.0 and penalty.l1[j] == 0.0:
                slack += 1e-3 * tol
            slack *= magnitude * np.sqrt(loss.diagonal[j])
            pull[j] = shrink(pull[j], slack, False)
            curvature = max(curvature, loss.diagonal[j] + penalty.ridge[j])
            if abs(excess) > slack:
                violation += excess * excess
                weighted += 0.5 * excess * excess / penalty.ridge[j]
        if violation > 0.0:
            share = 1.0 if norm > 0.0 else 1.0 - strength / np.sqrt(violation)
            if share > 0.0:
                urgency[group] = share * share * violation / curvature
                ridge_gap += share * share * weighted
                scale = _feasible_scale(penalty, group, pull, scale)

    scaled_gap = 0.5 * (1.0 - scale) ** 2 * (squares + ridge_squares) + norms - scale * alignment
    objective = 0.5 * squares + norms + ridge_value
    return max(min(scaled_gap, ridge_gap), 0.0), tol * objective + _ROUNDING * magnitude**2

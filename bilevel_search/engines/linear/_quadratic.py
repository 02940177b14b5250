"""A least-squares loss in three layouts, and the operations that descent needs from it.

The loss is ½ wᵀQw − cᵀw + ½ energy. A *state* tracks the current w: the vector c − Qw in the
Gram layout, and the weighted residuals in the other two.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .._box_newton import add_scaled
from .._jit import inlined, loop, routine

GRAM, DENSE, SPARSE = 0, 1, 2


class Quadratic(NamedTuple):
    """The loss. Fields that a layout does not use are empty."""

    layout: int
    n_rows: int  # with a positive weight
    energy: float
    linear: Array  # c
    diagonal: Array  # of Q
    origin: Array  # the state at w = 0
    matrix: Array  # GRAM: Q. DENSE: one row per feature, neither centred nor weighted.
    means: Array = np.empty(0)
    weights: Array = np.empty(0)  # DENSE
    # SPARSE: CSC arrays, with rows scaled by the root of their weight. The columns stay
    # uncentred; the state ends with meansᵀw and the weighted sum of the centred residuals.
    values: Array = np.empty(0)
    rows: Array = np.empty(0, np.uint32)
    column_starts: Array = np.empty(0, np.uint64)
    column_sums: Array = np.empty(0)
    total_weight: float = 1.0


class Penalty(NamedTuple):
    """Σ l1ⱼ|wⱼ| + ½ Σ ridgeⱼ wⱼ² − tiltᵀw + Σ group_g ‖w_g‖, with w ≥ 0 if `positive`.

    Group g holds the features members[starts[g]:starts[g + 1]]. A proximal term is a ridge
    and a tilt.
    """

    l1: Array
    ridge: Array
    tilt: Array
    group: Array
    starts: Array
    members: Array
    positive: bool


@inlined
def correlation(loss: Quadratic, state: Array, j: int) -> float:
    """(c − Qw)ⱼ, the negative gradient of the loss."""
    if loss.layout == GRAM:
        return state[j]
    total, mean = 0.0, loss.means[j]
    if loss.layout == DENSE:
        column = loss.matrix[j]
        for i in range(len(state)):
            total += (column[i] - mean) * state[i]
        return total
    for k in range(loss.column_starts[j], loss.column_starts[j + 1]):
        total += loss.values[k] * state[loss.rows[k]]
    return total + state[-2] * loss.column_sums[j] - mean * state[-1]


@inlined
def move(loss: Quadratic, state: Array, j: int, change: float) -> None:
    """Update the state for wⱼ += change."""
    if loss.layout == GRAM:
        add_scaled(state, -change, loss.matrix[j], len(state))
    elif loss.layout == DENSE:
        column, mean, weights = loss.matrix[j], loss.means[j], loss.weights
        for i in range(len(state)):
            state[i] -= change * weights[i] * (column[i] - mean)
    else:
        for k in range(loss.column_starts[j], loss.column_starts[j + 1]):
            state[loss.rows[k]] -= change * loss.values[k]
        state[-2] += change * loss.means[j]
        state[-1] -= change * (loss.column_sums[j] - loss.means[j] * loss.total_weight)


@inlined
def column_cost(loss: Quadratic, j: int) -> float:
    """The work of one coordinate update, in vectorised multiply-adds."""
    if loss.layout == SPARSE:
        return 60.0 + 10.0 * (loss.column_starts[j + 1] - loss.column_starts[j])
    return 60.0 + len(loss.origin) * (1.0 if loss.layout == GRAM else 2.0)


@loop
def move_along(loss: Quadratic, state: Array, features: Array, step: Array, size: float) -> None:
    """Update the state for w[features] += size * step."""
    for k in range(len(features)):
        if step[k] != 0.0:
            move(loss, state, features[k], size * step[k])


@loop
def slope_along(loss: Quadratic, state: Array, features: Array, step: Array) -> float:
    """How fast the loss falls along `step`."""
    total = 0.0
    for k in range(len(features)):
        if step[k] != 0.0:
            total += step[k] * correlation(loss, state, features[k])
    return total


@loop
def reset_state(loss: Quadratic, coef: Array, state: Array) -> None:
    """Compute the state of `coef` afresh, free of accumulated rounding."""
    for i in range(len(state)):
        state[i] = loss.origin[i]
    for j in range(len(coef)):
        if coef[j] != 0.0:
            move(loss, state, j, coef[j])


@routine
def gram_block(loss: Quadratic, features: Array) -> Array:
    """Q[features, features]. Only the lower triangle is sure to be filled."""
    size, length = len(features), len(loss.origin)
    if loss.layout == DENSE:
        columns, roots = np.empty((size, length)), np.empty(length)
        for i in range(length):
            roots[i] = np.sqrt(loss.weights[i])
        for k in range(size):
            column, mean = loss.matrix[features[k]], loss.means[features[k]]
            for i in range(length):
                columns[k, i] = (column[i] - mean) * roots[i]
        return np.dot(columns, columns.T)
    block, probe = np.empty((size, size)), np.zeros(length)
    for k in range(size):
        if loss.layout == GRAM:
            column = loss.matrix[features[k]]
            for other in range(k + 1):
                block[k, other] = column[np.uint64(features[other])]
        else:
            move(loss, probe, features[k], -1.0)
            for other in range(k + 1):
                block[k, other] = correlation(loss, probe, features[other])
            move(loss, probe, features[k], 1.0)
    return block

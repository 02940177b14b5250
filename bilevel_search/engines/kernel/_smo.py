"""Sequential minimal optimisation for one two-class SVM.

In signed dual variables a, the problem is: minimise ½ aᵀKa − labelsᵀa subject to Σa = 0 and
low ≤ a ≤ high. `pull` is its negative gradient, labels − Ka. It is solved when no variable
that can rise has a pull above that of one that can fall.

Shrinking is by working sets. The variables that can still move are copied into short float32
arrays, where an SMO step is a few vector instructions; the pull of all the rows is then
brought up to date in float64.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .._box_newton import face_step
from .._jit import inlined, loop, routine

WORKING_SET, LARGEST_WORKING_SET = 512, 4096
_FAR = 1e30


class Pair(NamedTuple):
    """The variables of one problem. Variable t belongs to kernel row rows[t]."""

    rows: Array
    low: Array
    high: Array
    dual: Array
    pull: Array


@inlined
def _ranked(value: np.float32, index: int, mask: np.int32) -> np.int32:
    """An integer that sorts like `value` and ends in `index`: a maximum of these vectorises."""
    bits = np.float32(value).view(np.int32)
    ordered = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    return np.int32((ordered & ~mask) | index)


@loop
def extremes(pair: Pair) -> tuple[float, float]:
    """The largest pull among variables that can rise, and the least among those that can fall."""
    top, bottom = -_FAR, _FAR
    for t in range(len(pair.dual)):
        top = max(top, pair.pull[t] if pair.dual[t] < pair.high[t] else -_FAR)
        bottom = min(bottom, pair.pull[t] if pair.dual[t] > pair.low[t] else _FAR)
    return top, bottom


@loop
def intercept(pair: Pair, top: float, bottom: float) -> float:
    """libsvm's rule: the mean pull of the free variables, or the midpoint if none is free."""
    total, count = 0.0, 0
    for t in range(len(pair.dual)):
        free = (pair.dual[t] > pair.low[t]) & (pair.dual[t] < pair.high[t])
        total += pair.pull[t] if free else 0.0
        count += free
    return total / count if count else 0.5 * (top + bottom)


@loop
def _pick_side(pair: Pair, sign: float, far: float, near: float, places: int, mark: Array) -> None:
    """Mark up to `places` variables that can move in direction `sign`, strongest pull first."""
    bound = pair.high if sign > 0.0 else pair.low
    loose, tight = sign * near, sign * far
    threshold = loose
    for _ in range(12):
        count = 0
        for t in range(len(mark)):
            count += (pair.dual[t] != bound[t]) & (sign * pair.pull[t] >= threshold)
        if count > places:
            loose = threshold
        else:
            tight = threshold
            if threshold == loose or 4 * count >= 3 * places:
                loose = threshold
                break
        threshold = 0.5 * (loose + tight)
    for threshold in (tight, loose):  # the second pass breaks ties
        for t in range(len(mark)):
            wanted = (pair.dual[t] != bound[t]) & (sign * pair.pull[t] >= threshold)
            if wanted and places > 0 and mark[t] != sign:
                mark[t] = sign
                places -= 1


@routine
def working_set(pair: Pair, top: float, bottom: float, limit: int) -> Array:
    """Up to `limit` variables that belong to a violating pair, or nearly do."""
    mark, chosen, size = np.zeros(len(pair.dual)), np.empty(len(pair.dual), np.int64), 0
    count, reach = 0, 0.02
    for t in range(len(mark)):
        rises = (pair.dual[t] < pair.high[t]) & (pair.pull[t] >= bottom - reach)
        falls = (pair.dual[t] > pair.low[t]) & (pair.pull[t] <= top + reach)
        mark[t] = rises | falls
        count += rises | falls
    if count > limit:
        for t in range(len(mark)):
            mark[t] = 0.0
        _pick_side(pair, 1.0, top, bottom, limit // 2, mark)
        _pick_side(pair, -1.0, bottom, top, limit // 2, mark)
    for t in range(len(mark)):
        chosen[size] = t
        size += mark[t] != 0.0
    return chosen[:size]


@inlined
def _gather(row: Array, ready: Array, i: int, store: Array, slots: Array, rows: Array) -> None:
    """Fill row i of the working set's kernel, on first use."""
    if not ready[i]:
        ready[i] = 1.0
        source = store[slots[rows[i]]]
        for t in range(len(rows)):
            row[t] = source[np.uint64(rows[t])]


@loop
def _steps(
    local: Pair,
    scratch: Array,
    block: Array,
    store: Array,
    slots: Array,
    tol: float,
    max_steps: int,
) -> int:
    """SMO with the second-order choice of Fan, Chen and Lin (2005). Returns the step count."""
    size = len(local.dual)
    pull, diagonal, no_rise, no_fall, ready = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
    )
    far, zero, two = np.float32(_FAR), np.float32(0.0), np.float32(2.0)
    first = second = diagonal
    change, tolerance = zero, np.float32(tol)
    mask = np.int32((1024 if size <= 1024 else LARGEST_WORKING_SET) - 1)  # its bits cost precision
    for count in range(max_steps):
        best = np.int32(-(2**31))
        for t in range(size):
            pull[t] -= change * (first[t] - second[t])
            best = max(best, _ranked(pull[t] - no_rise[t], t, mask))
        i = int(best & mask)
        first = block[i]
        _gather(first, ready, i, store, slots, local.rows)
        top, own, best = pull[i] - no_rise[i], diagonal[i], np.int32(0)
        floor, violators = np.float32(1e-7) * abs(own) + np.float32(1e-12), np.int32(0)
        for t in range(size):
            gap = top - pull[t] - no_fall[t]
            gap = gap if gap > zero else zero
            curvature = own + diagonal[t] - two * first[t]
            gain = gap * gap / (curvature if curvature > floor else floor)
            violators = np.int32(violators | np.int32(gap > tolerance))
            best = max(best, _ranked(gain, t, mask))
        j = int(best & mask)
        if not violators or no_fall[j] > zero or pull[j] >= top:
            return count
        second = block[j]
        _gather(second, ready, j, store, slots, local.rows)
        rise, fall = local.high[i] - local.dual[i], local.dual[j] - local.low[j]
        step = min(
            (top - pull[j]) / max(float(own) + diagonal[j] - 2.0 * first[j], floor), rise, fall
        )
        local.dual[i] = local.high[i] if step == rise else local.dual[i] + step
        local.dual[j] = local.low[j] if step == fall else local.dual[j] - step
        change = np.float32(step)
        for t in (i, j):
            no_rise[t] = zero if local.dual[t] < local.high[t] else far
            no_fall[t] = zero if local.dual[t] > local.low[t] else far
    return max_steps


@routine
def smo_on(
    pair: Pair,
    chosen: Array,
    store: Array,
    slots: Array,
    diagonal: Array,
    buffer: Array,
    centre: float,
    tol: float,
    max_steps: int,
) -> tuple[Array, int]:
    """The new values of the `chosen` variables after SMO on them alone, and the step count."""
    size = len(chosen)
    low, high, dual = np.empty(size), np.empty(size), np.empty(size)
    rows, scratch = np.empty(size, np.int64), np.empty((5, size), np.float32)
    for k in range(size):
        t = chosen[k]
        rows[k], low[k], high[k], dual[k] = pair.rows[t], pair.low[t], pair.high[t], pair.dual[t]
        scratch[0, k] = pair.pull[t] - centre  # near zero, float32 resolves the tolerance
        scratch[1, k] = diagonal[rows[k]]
        scratch[2, k] = 0.0 if dual[k] < high[k] else _FAR
        scratch[3, k] = 0.0 if dual[k] > low[k] else _FAR
        scratch[4, k] = 0.0
    local = Pair(rows, low, high, dual, dual)
    return dual, _steps(local, scratch, buffer, store, slots, tol, max_steps)


@routine
def free_variables(pair: Pair, slots: Array) -> Array:
    """The variables strictly inside their bounds, of those whose kernel row is at hand."""
    chosen, size = np.empty(len(pair.dual), np.int64), 0
    for t in range(len(chosen)):
        chosen[size] = t
        size += (pair.low[t] < pair.dual[t] < pair.high[t]) and slots[pair.rows[t]] >= 0
    return chosen[:size]


@routine
def newton_on(pair: Pair, chosen: Array, store: Array, slots: Array, centre: float) -> Array:
    """The new values of the `chosen` variables after a Newton step, which large costs need."""
    size = len(chosen)
    hessian, descent = np.empty((size, size)), np.empty(size)
    low, high = np.empty(size), np.empty(size)
    for k in range(size):
        t = chosen[k]
        source = store[slots[pair.rows[t]]]
        for other in range(k + 1):
            hessian[k, other] = source[np.uint64(pair.rows[chosen[other]])]
        # A kernel rounded to float32 can be slightly indefinite.
        hessian[k, k] += 1e-7 * np.sqrt(size) * abs(hessian[k, k]) + 1e-30
        descent[k] = pair.pull[t] - centre
        low[k], high[k] = pair.low[t] - pair.dual[t], pair.high[t] - pair.dual[t]
    step = face_step(hessian, descent, low, high, size > 0, 1e-12)
    imbalance = length = gain = 0.0
    for k in range(size):
        imbalance += step[k]
        length += abs(step[k])
        gain += step[k] * descent[k]
    sound = gain > 0.0 and abs(imbalance) <= 1e-7 * length
    for k in range(size):
        t = chosen[k]
        if not sound:
            step[k] = pair.dual[t]
        elif step[k] <= low[k] or step[k] >= high[k]:
            step[k] = pair.low[t] if step[k] <= low[k] else pair.high[t]
        else:
            step[k] += pair.dual[t]
    return step

"""All the class pairs of an SVM, on kernel rows that are sorted by class.

Class c holds rows starts[c] to starts[c + 1]. As in libsvm, dual[d - (d > c), i] is the
variable of row i, of class c, in its problem against class d; the lower class has label +1.
`output` has the same shape, and holds Ka. Kernel row i is store[slots[i]]; a negative slot
means that the caller has yet to compute it.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .._box_newton import add_scaled
from .._jit import entry_point, loop, routine
from ._smo import Pair, extremes, free_variables, intercept, newton_on, smo_on, working_set

# The entries of the progress vector, which lets a solve resume.
PAIR, WORK, PAIR_WORK, CREDIT, FAILURES = 0, 1, 2, 3, 4
WORK_PER_CALL = 2e9
_LARGEST_NEWTON_SYSTEM = 2000


class Machine(NamedTuple):
    """The solutions of all the class pairs."""

    dual: Array
    output: Array
    intercepts: Array


@routine
def _load(machine: Machine, starts: Array, costs: Array, first: int, second: int) -> Pair:
    size = starts[first + 1] - starts[first] + starts[second + 1] - starts[second]
    rows, values = np.empty(size, np.int64), np.empty((4, size))
    t = 0
    for own, line, label in ((first, second - 1, 1.0), (second, first, -1.0)):
        for i in range(starts[own], starts[own + 1]):
            rows[t] = i
            values[0, t], values[1, t] = min(label * costs[i], 0.0), max(label * costs[i], 0.0)
            values[2, t], values[3, t] = machine.dual[line, i], label - machine.output[line, i]
            t += 1
    return Pair(rows, values[0], values[1], values[2], values[3])


@loop
def _save(machine: Machine, pair: Pair, split: int, first: int, second: int) -> None:
    for t in range(len(pair.rows)):
        line, label = (second - 1, 1.0) if t < split else (first, -1.0)
        machine.dual[line, pair.rows[t]] = pair.dual[t]
        machine.output[line, pair.rows[t]] = label - pair.pull[t]


@loop
def _assign(
    pair: Pair, split: int, chosen: Array, values: Array, store: Array, slots: Array
) -> int:
    """Give the `chosen` variables new values, update the pull, and count those that changed."""
    changed, size = 0, len(pair.rows)
    for k in range(len(chosen)):
        t = chosen[k]
        change = values[k] - pair.dual[t]
        if change != 0.0:
            pair.dual[t] = values[k]
            source = store[slots[pair.rows[t]]]
            add_scaled(pair.pull, -change, source[pair.rows[0] :], split)
            add_scaled(pair.pull[split:], -change, source[pair.rows[split] :], size - split)
            changed += 1
    return changed


@loop
def _rescale(pair: Pair, split: int) -> None:
    """Scale a warm start into the current bounds, and further out if that lowers the objective."""
    room, total, quadratic, n_support, n_tight = np.inf, 0.0, 0.0, 0, 0
    for t in range(len(pair.dual)):
        if pair.dual[t] != 0.0:
            room = min(room, (pair.high[t] + pair.low[t]) / pair.dual[t])
            total += abs(pair.dual[t])
            quadratic += pair.dual[t] * ((1.0 if t < split else -1.0) - pair.pull[t])
            n_support += 1
    if n_support == 0 or room == 1.0:
        return
    for t in range(len(pair.dual)):
        n_tight += pair.dual[t] != 0.0 and abs(room * pair.dual[t]) >= (1.0 - 1e-12) * (
            pair.high[t] - pair.low[t]
        )
    factor = room
    # Variables at their bound mostly stay there, so if they are many they follow it.
    if 4 * n_tight < n_support and quadratic > 0.0:
        factor = min(room, max(1.0, total / quadratic))
    for t in range(len(pair.dual)):
        label, bound = 1.0 if t < split else -1.0, pair.high[t] + pair.low[t]
        pair.dual[t] *= factor
        if abs(pair.dual[t]) >= (1.0 - 1e-12) * abs(bound):
            pair.dual[t] = bound
        pair.pull[t] = label - factor * (label - pair.pull[t])


@routine
def _advance(
    pair: Pair,
    split: int,
    store: Array,
    slots: Array,
    diagonal: Array,
    buffer: Array,
    tol: float,
    max_work: float,
    progress: Array,
    wanted: Array,
) -> tuple[bool, int, float]:
    """Work on one pair. Returns whether it is finished, how many rows it wants, its intercept."""
    size, pause_at = len(pair.rows), progress[PAIR_WORK] + WORK_PER_CALL
    while True:
        top, bottom = extremes(pair)
        centre = intercept(pair, top, bottom)
        if top - bottom < tol:
            return True, 0, centre
        if progress[PAIR_WORK] > max_work or not np.isfinite(centre):
            progress[FAILURES] += 1
            return True, 0, centre
        if progress[PAIR_WORK] > pause_at:
            return False, 0, centre
        chosen, missing = working_set(pair, top, bottom, len(buffer)), False
        for k in range(len(chosen)):
            wanted[k] = pair.rows[chosen[k]]
            missing |= slots[wanted[k]] < 0
        if missing:
            return False, len(chosen), centre
        target = max(0.7 * tol, 0.02 * (top - bottom))
        values, steps = smo_on(
            pair, chosen, store, slots, diagonal, buffer, centre, target, 50 + 3 * len(chosen)
        )
        changed = _assign(pair, split, chosen, values, store, slots)
        work = steps * (200.0 + 2.0 * len(chosen)) + (changed + 50.0) * size + 5000.0
        progress[PAIR_WORK] += work if changed else 0.01 * max_work
        progress[CREDIT] += work
        free = free_variables(pair, slots)
        newton_cost = len(free) * (len(free) * (len(free) / 6.0 + 20.0) + size)
        if 2 < len(free) <= _LARGEST_NEWTON_SYSTEM and progress[CREDIT] > newton_cost:
            _assign(pair, split, free, newton_on(pair, free, store, slots, centre), store, slots)
            progress[PAIR_WORK] += newton_cost
            progress[CREDIT] = 0.0


@entry_point
def solve_pairs(
    machine: Machine,
    starts: Array,
    costs: Array,
    store: Array,
    slots: Array,
    diagonal: Array,
    buffer: Array,
    tol: float,
    max_work: float,
    progress: Array,
    wanted: Array,
) -> int:
    """Solve the pairs from progress[PAIR] on, each from its present dual.

    Returns early to be interruptible, or with a count n > 0 to ask for kernel rows wanted[:n].
    """
    index, pause_at = -1, progress[WORK] + WORK_PER_CALL
    for first in range(len(starts) - 1):
        for second in range(first + 1, len(starts) - 1):
            index += 1
            if index < progress[PAIR]:
                continue
            pair = _load(machine, starts, costs, first, second)
            split = starts[first + 1] - starts[first]
            if progress[PAIR_WORK] == 0.0:
                _rescale(pair, split)
                progress[PAIR_WORK] = 20.0 * len(pair.rows)
            finished, n_wanted, machine.intercepts[index] = _advance(
                pair, split, store, slots, diagonal, buffer, tol, max_work, progress, wanted
            )
            _save(machine, pair, split, first, second)
            if not finished:
                return n_wanted
            progress[WORK] += progress[PAIR_WORK]
            progress[PAIR], progress[PAIR_WORK], progress[CREDIT] = index + 1, 0.0, 0.0
            if progress[WORK] > pause_at:
                return 0
    return 0


@entry_point
def add_outputs(machine: Machine, starts: Array, rows: Array, store: Array, slots: Array) -> None:
    """Add to `output` what the dual variables of `rows`, which ascend, contribute."""
    own = 0
    for i in rows:
        while i >= starts[own + 1]:
            own += 1
        source = store[slots[i]]
        for line in range(len(machine.dual)):
            value, other = machine.dual[line, i], line + (line >= own)
            if value != 0.0:
                for side, side_line in ((own, line), (other, own - (own > other))):
                    start, size = starts[side], starts[side + 1] - starts[side]
                    add_scaled(machine.output[side_line][start:], value, source[start:], size)


@entry_point
def add_decisions(
    dual: Array, starts: Array, rows: Array, store: Array, slots: Array, targets: Array, out: Array
) -> None:
    """Add to out[pair, k] what the support vectors `rows` contribute at row targets[k]."""
    own, n_classes, values = 0, len(starts) - 1, np.empty(len(targets))
    for i in rows:
        while i >= starts[own + 1]:
            own += 1
        source = store[slots[i]]
        for k in range(len(targets)):
            values[k] = source[np.uint64(targets[k])]
        for line in range(len(dual)):
            if dual[line, i] != 0.0:
                other = line + (line >= own)
                first, second = min(own, other), max(own, other)
                index = first * (2 * n_classes - first - 1) // 2 + second - first - 1
                add_scaled(out[index], dual[line, i], values, len(values))

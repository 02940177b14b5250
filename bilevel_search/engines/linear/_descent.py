"""Block coordinate descent over a working set, stopped by the duality gap."""

import numpy as np

from ..._typing import Array
from .._jit import entry_point, routine
from ._duality_gap import duality_gap, group_norm
from ._long_steps import extrapolate, newton_on_support
from ._quadratic import DENSE, SPARSE, Penalty, Quadratic, column_cost, reset_state
from ._sweeps import sweep

RUNNING, CONVERGED, EXHAUSTED, CROWDED = 0, 1, 2, 3
# The columns of a report, which has one row per problem.
STATUS, ROUNDS, GAP, WORK, CREDIT = 0, 1, 2, 3, 4

_WORK_PER_CALL = 2e9  # a fraction of a second, so that Ctrl-C is heard
_ANDERSON_DEPTH = 5
_SWEEPS_PER_ROUND = 100
_LARGEST_NEWTON_SYSTEM = 3000


@routine
def _working_set(penalty: Penalty, coef: Array, urgency: Array) -> tuple[Array, Array, bool]:
    """The nonzero groups and the worst violators; their features; whether any were left out."""
    n_groups, n_active, n_waiting, high = len(urgency), 0, 0, 0.0
    for group in range(n_groups):
        members = penalty.members[penalty.starts[group] : penalty.starts[group + 1]]
        if group_norm(coef, members) > 0.0:
            urgency[group] = np.inf
            n_active += 1
        elif urgency[group] > 0.0:
            n_waiting += 1
            high = max(high, urgency[group])
    places, threshold = max(20, n_active), 0.0
    if n_waiting > places:
        for _ in range(12):
            middle, count = 0.5 * (threshold + high), -n_active
            for group in range(n_groups):
                count += urgency[group] > middle
            if count >= places:
                threshold = middle
            else:
                high = middle
    groups, features = np.empty(n_groups, np.int64), np.empty(len(coef), np.int64)
    n_chosen = n_features = 0
    for group in range(n_groups):
        if urgency[group] > threshold:
            groups[n_chosen] = group
            n_chosen += 1
            for j in penalty.members[penalty.starts[group] : penalty.starts[group + 1]]:
                features[n_features] = j
                n_features += 1
    return groups[:n_chosen], features[:n_features], n_waiting > 0


@routine
def _round(
    loss: Quadratic,
    penalty: Penalty,
    urgency: Array,
    reduction: float,
    coef: Array,
    state: Array,
    report: Array,
) -> int:
    """Work on one working set until its moves shrink by `reduction`. Return the support's size.

    Sweeps earn credit, and a Newton step is taken once they have paid for a part of it. So an
    easy problem never factorises, and a hard one does not crawl for long.
    """
    groups, features, growing = _working_set(penalty, coef, urgency)
    if growing:
        reduction = max(reduction, 0.03)
    size, sweep_cost = len(features), 0.0
    for j in features:
        sweep_cost += column_cost(loss, j)
    moves, ray = np.empty((_ANDERSON_DEPTH, size)), np.empty(size)
    first_progress, n_nonzero = 0.0, 0
    for count in range(_SWEEPS_PER_ROUND):
        latest = moves[count % _ANDERSON_DEPTH]
        for k in range(size):
            latest[k] = coef[features[k]]
        # A group on its way to zero can drift very slowly, so some sweeps look more closely.
        drift = 1e-5 if count % _ANDERSON_DEPTH == 0 else 0.02
        progress = sweep(loss, penalty, groups, coef, state, ray, drift)
        n_nonzero = 0
        for k in range(size):
            latest[k] = coef[features[k]] - latest[k]
            n_nonzero += coef[features[k]] != 0.0
        report[WORK] += sweep_cost
        report[CREDIT] += sweep_cost
        first_progress = max(first_progress, progress)
        if progress <= reduction**2 * first_progress:
            break
        newton_cost = n_nonzero**2 * (n_nonzero / 8.0 + 12.0)
        if loss.layout == DENSE:
            newton_cost += n_nonzero**2 * len(state) / 3.0
        elif loss.layout == SPARSE:
            newton_cost += n_nonzero * sweep_cost / 4.0
        if n_nonzero <= _LARGEST_NEWTON_SYSTEM and count > 0 and report[CREDIT] > 0.5 * newton_cost:
            newton_on_support(loss, penalty, groups, features, coef, state)
            report[WORK] += newton_cost
            report[CREDIT] = 0.0
            break
        if (count + 1) % _ANDERSON_DEPTH == 0:
            extrapolate(loss, penalty, groups, features, moves, coef, state)
            if count * sweep_cost > _WORK_PER_CALL:
                break
    return n_nonzero


@entry_point
def descend(
    loss: Quadratic,
    shape: Penalty,
    strengths: Array,
    coefs: Array,
    reports: Array,
    first: int,
    tol: float,
    max_rounds: int,
    crowd: int,
) -> int:
    """Solve a path of problems from row `first` on, each started from the one before.

    Row k of `strengths` is as in `at_strength`. Returns the row at
    which it stopped: early if it has worked long (RUNNING), or if the support has outgrown
    `crowd` (CROWDED). Calling again resumes.
    """
    n_features, n_groups = len(shape.l1), len(shape.group)
    l1, ridge, group = np.empty(n_features), np.empty(n_features), np.empty(n_groups)
    penalty = Penalty(l1, ridge, shape.tilt, group, shape.starts, shape.members, shape.positive)
    state, pull, urgency = np.empty(len(loss.origin)), np.empty(n_features), np.empty(n_groups)
    pass_cost = work = 0.0
    for j in range(n_features):
        pass_cost += 0.5 * column_cost(loss, j)
    for row in range(first, len(strengths)):
        coef, report = coefs[row], reports[row]
        n_nonzero = 0
        for j in range(n_features):
            l1[j] = strengths[row, 0] * shape.l1[j]
            ridge[j] = strengths[row, 1] + shape.ridge[j]
            if row > first:
                coef[j] = coefs[row - 1, j]
            n_nonzero += coef[j] != 0.0
        for g in range(n_groups):
            group[g] = strengths[row, 2] * shape.group[g]
        while True:
            if n_nonzero > crowd and strengths[row, 1] > 0.0 and report[STATUS] != CROWDED:
                report[STATUS] = CROWDED
                return row
            reset_state(loss, coef, state)
            report[GAP], enough = duality_gap(loss, penalty, coef, state, tol, pull, urgency)
            if report[GAP] <= enough:
                report[STATUS] = CONVERGED
                break
            if report[ROUNDS] >= max_rounds or not np.isfinite(report[GAP]):
                report[STATUS] = EXHAUSTED
                break
            if work > _WORK_PER_CALL:
                return row
            work -= report[WORK]
            n_nonzero = _round(
                loss, penalty, urgency, 0.3 * enough / report[GAP], coef, state, report
            )
            report[ROUNDS] += 1
            report[WORK] += pass_cost
            report[CREDIT] += pass_cost
            work += report[WORK]
    return len(strengths)

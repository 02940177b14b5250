"""Starting an SVM on one fold from its solution on another, which shares most of its rows.

The idea is that of Wen and others (2017). Here the multipliers of the rows that leave go to the
idle rows that the guide fits worst, so most that were at a bound still are.
"""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ...engines.kernel._svm import Machines, Variables, transplant
from ...utils._threads import stop_if_cancelled
from ...utils._typing import Array
from ._svm_fits import Solve
from ._svm_folds import SvmFold

_MOST_REPLACED = 0.35  # of the training rows
_FAR_COST = 3.0  # times the last C, from where the guide is a better start than the last solution

Train = Callable[[SvmFold, Variables, Array, Machines | None], Any]  # at some costs, from a start


def can_guide(guide: SvmFold, fold: SvmFold) -> bool:
    """Whether two folds of a layout train on mostly the same rows, each class at one cost."""
    had = guide.train_costs > 0
    has = fold.train_costs > 0
    weights = np.concatenate([data.fold.train.spread(len(data.fold.y)) for data in (guide, fold)])
    return bool(
        (had != has).sum() <= 2 * _MOST_REPLACED * has.sum()
        and np.array_equal(guide.class_weights, fold.class_weights)
        and not np.ptp(weights[weights > 0])
    )


def moved_duals(solved: Machines, guide: SvmFold, fold: SvmFold, variables: Variables) -> Array:
    """The first of `solved`, made feasible on `fold`."""
    dual = solved.duals[0].copy()
    shortfalls = guide.shortfalls(solved, variables.margins)
    lines = np.arange(len(dual))[:, None]
    n_classes = len(variables.origins)
    sides = [slice(*ends) for ends in zip(variables.starts, variables.starts[1:])]
    totals = np.zeros((n_classes, n_classes))
    is_rival = ~np.eye(n_classes, dtype=bool)
    for code, side in enumerate(sides):
        side_duals = dual[:, side]
        trains = fold.train_costs[side] > 0
        freed = side_duals[:, ~trains]
        side_duals[:, ~trains] = 0.0
        is_idle = trains & (side_duals == 0)
        takers = np.argsort(np.where(is_idle, -shortfalls[:, side], np.inf))[:, : freed.shape[1]]
        side_duals[lines, takers] += (
            freed[lines, np.argsort(-np.abs(freed))] * is_idle[lines, takers]
        )
        totals[code, is_rival[code]] = np.abs(side_duals).sum(axis=1)
    # Where a class has too few idle rows, its rival must shrink too.
    is_heavy = totals > (1 + 1e-10) * totals.T
    factors = np.divide(totals.T, totals, out=np.ones_like(totals), where=is_heavy)
    for code, side in enumerate(sides):
        dual[:, side] *= factors[code, is_rival[code], None]
    return dual


class Guide:
    """One fold's solutions along a path of costs. The first thread to need them finds them."""

    def __init__(self, fold: SvmFold, variables: Variables) -> None:
        self._fold = fold
        self._variables = variables
        self._lock = threading.Lock()
        self._found: Machines | None = None

    def _solved(self, costs: Array, train: Train) -> Machines:
        while not self._lock.acquire(timeout=0.05):
            stop_if_cancelled()
        try:
            self._found = machines = self._found or train(self._fold, self._variables, costs, None)
        finally:
            self._lock.release()
        return machines

    def lead(self, fold: SvmFold, given: Solve, train: Train) -> Machines:
        """The solutions on any fold that it can guide, or on its own."""
        kernel, variables, costs, _ = given
        solved = self._solved(costs, train)
        by_cost = list[Machines]()
        if fold is self._fold:
            return solved
        if not solved.converged.all():
            return train(fold, variables, costs, None)
        for index, cost in enumerate(costs):
            if by_cost and cost < _FAR_COST * costs[index - 1]:
                start = by_cost[-1]
            else:
                dual = moved_duals(solved.at(index), self._fold, fold, variables)
                start = transplant(dual, variables, kernel, solved.at(index))
            by_cost.append(train(fold, variables, costs[index : index + 1], start))
        return Machines(*map(np.concatenate, zip(*by_cost)))

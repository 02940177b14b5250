"""The SVM's dual as a cvxpy program: built once for each kernel, with the costs as parameters."""

from itertools import combinations
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from ...engines.kernel._kernel_rows import KernelRows
from ...engines.kernel._svm import HINGE, LEEWAY, MASS, Machines, Variables, transplant
from ...utils._memory import require_memory
from ...utils._typing import Array
from .._solvers import solve

_BYTES_PER_ENTRY = 200


class _PairProgram:
    def __init__(self, kernel: Array, labels: Array) -> None:
        # Rounding leaves a kernel slightly indefinite, which the solvers refuse.
        values, vectors = np.linalg.eigh(kernel)
        self.kernel = (vectors * np.maximum(values, 0.0)) @ vectors.T
        self.labels = labels
        self._dual = cp.Variable(len(labels))
        self._costs = cp.Parameter(len(labels), nonneg=True)
        signed = cp.psd_wrap(self.kernel * np.outer(labels, labels))
        self._problem = cp.Problem(
            cp.Minimize(0.5 * cp.quad_form(self._dual, signed) - cp.sum(self._dual)),
            [self._dual >= 0, self._dual <= self._costs, labels @ self._dual == 0],
        )

    def solution(self, costs: Array) -> tuple[Array, Array]:
        """Return the signed dual variables, and the least and greatest of the best intercepts."""
        self._costs.value = costs
        solve(self._problem, "the SVM's dual", quadratic=True)
        multipliers = np.clip(self._dual.value, 0.0, costs)
        multipliers[multipliers < 1e-8 * multipliers.max()] = 0.0
        dual = self.labels * np.where(multipliers > (1 - 1e-6) * costs, costs, multipliers)
        return dual, best_intercepts(self.labels - self.kernel @ dual, self.labels, costs)


def best_intercepts(force: Array, labels: Array, costs: Array) -> Array:
    """Return the ends of the intercepts that minimise the hinge loss.

    Their middle is libsvm's rule, without having to tell which of some inexact variables are free.
    """
    order = np.argsort(force)
    below = np.cumsum(costs[order])
    positive = costs[labels > 0].sum()
    ends = np.searchsorted(below, [positive * (1 - 1e-10), positive * (1 + 1e-10)])
    return force[order[np.minimum(ends, len(order) - 1)]]


_programs: WeakKeyDictionary[KernelRows, dict[tuple[int, int], _PairProgram]] = WeakKeyDictionary()


def train(kernel: KernelRows, variables: Variables, costs: Array, factors: Array) -> Machines:
    """Train as the compiled engine does. The solver keeps its own warm start and tolerance."""
    require_memory(
        _BYTES_PER_ENTRY * len(costs) ** 2,
        "Handing this kernel to cvxpy",
        "Use the default IPDwCA(), or fewer rows.",
    )
    by_factor = [_machine(kernel, variables, factor * costs) for factor in factors]
    return Machines(*map(np.concatenate, zip(*by_factor)))


def _machine(kernel: KernelRows, variables: Variables, costs: Array) -> Machines:
    programs = _programs.setdefault(kernel, {})
    starts = variables.starts
    machines = Machines.empty(variables)
    for pair, (first, second) in enumerate(combinations(range(len(starts) - 1), 2)):
        above, below = (np.arange(starts[c], starts[c + 1]) for c in (first, second))
        rows = np.concatenate([above, below])
        if (first, second) not in programs:
            labels = np.repeat([1.0, -1.0], [len(above), len(below)])
            programs[first, second] = _PairProgram(kernel.kernel.block(rows, rows), labels)
        program = programs[first, second]
        signed, ends = program.solution(costs[rows])
        machines.duals[0, second - 1, above], machines.duals[0, first, below] = np.split(
            signed, [len(above)]
        )
        machines.intercepts[0, pair] = ends.mean()
        report = machines.reports[0, pair]
        slacks = np.maximum(1 - program.labels * (program.kernel @ signed + ends.mean()), 0.0)
        report[HINGE] = variables.validation[rows] @ slacks
        report[LEEWAY] = np.ptp(ends) / 2
        report[MASS] = signed**2 @ kernel.diagonal[rows]
    machine = transplant(machines.duals[0], variables, kernel)
    return machine._replace(
        intercepts=machines.intercepts, reports=machine.reports + machines.reports
    )

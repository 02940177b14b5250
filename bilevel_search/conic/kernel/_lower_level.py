"""The SVM's dual as a cvxpy program: built once for each kernel, with the costs as parameters."""

from itertools import combinations
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from ..._memory import require_memory
from ..._typing import Array
from ...engines.kernel._kernels import KernelRows
from ...engines.kernel._one_vs_one import Machine
from ...engines.kernel._svm import transplant
from .._solvers import solve

_BYTES_PER_ENTRY = 200


class _PairProgram:
    def __init__(self, kernel: Array, labels: Array) -> None:
        # Rounding to float32 leaves a kernel slightly indefinite, which the solvers refuse.
        values, vectors = np.linalg.eigh(kernel.astype(np.float64))
        self.kernel = (vectors * np.maximum(values, 0.0)) @ vectors.T
        self.labels, self._dual = labels, cp.Variable(len(labels))
        self._costs = cp.Parameter(len(labels), nonneg=True)
        signed = cp.psd_wrap(self.kernel * np.outer(labels, labels))
        self._problem = cp.Problem(
            cp.Minimize(0.5 * cp.quad_form(self._dual, signed) - cp.sum(self._dual)),
            [self._dual >= 0, self._dual <= self._costs, labels @ self._dual == 0],
        )

    def solution(self, costs: Array) -> tuple[Array, float]:
        """The signed dual variables, and the intercept."""
        self._costs.value = costs
        solve(self._problem, "the SVM's dual", quadratic=True)
        found = np.clip(self._dual.value, 0.0, costs)
        found[found < 1e-8 * found.max()] = 0.0
        dual = self.labels * np.where(found > (1 - 1e-6) * costs, costs, found)
        return dual, best_intercept(self.labels - self.kernel @ dual, self.labels, costs)


def best_intercept(pull: Array, labels: Array, costs: Array) -> float:
    """The middle of the intercepts that minimise the hinge loss.

    That is libsvm's rule, without having to tell which of some inexact variables are free.
    """
    order = np.argsort(pull)
    below, positive = np.cumsum(costs[order]), costs[labels > 0].sum()
    ends = np.searchsorted(below, [positive * (1 - 1e-10), positive * (1 + 1e-10)])
    return float(pull[order[np.minimum(ends, len(order) - 1)]].mean())


_programs: WeakKeyDictionary[KernelRows, dict[tuple[int, int], _PairProgram]] = WeakKeyDictionary()


def train(
    start: Machine, starts: Array, costs: Array, kernel: KernelRows, tol: float
) -> tuple[Machine, bool]:
    """As the compiled engine's `train`. The solver keeps its own warm start and tolerance."""
    require_memory(
        _BYTES_PER_ENTRY * len(costs) ** 2,
        "Handing this kernel to cvxpy",
        "Use the default IPDwCA(), or fewer rows.",
    )
    programs = _programs.setdefault(kernel, {})
    dual, intercepts = np.zeros_like(start.dual), []
    for first, second in combinations(range(len(starts) - 1), 2):
        above, below = (np.arange(starts[c], starts[c + 1]) for c in (first, second))
        rows = np.concatenate([above, below])
        if (first, second) not in programs:
            labels = np.repeat([1.0, -1.0], [len(above), len(below)])
            programs[first, second] = _PairProgram(kernel.kernel.rows(rows)[:, rows], labels)
        signed, intercept = programs[first, second].solution(costs[rows])
        dual[second - 1, above], dual[first, below] = np.split(signed, [len(above)])
        intercepts.append(intercept)
    return transplant(dual, starts, kernel)._replace(intercepts=np.array(intercepts)), True

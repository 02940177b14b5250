"""The compiled engine for support vector machines, as Python calls it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...utils._typing import Array
from .._compiled import kernel_loops
from ._kernel_rows import KernelRows
from ._points import ALL

CONVERGED, WORK, MASS, LEEWAY, HINGE = range(5)  # columns of a report; see `_pairs.pxi`
UNBOUNDED = 1e100  # the cost of a variable with softness


class Variables(NamedTuple):
    """The dual variables of an SVM, by class. Each pair of classes is one problem.

    Class c holds the variables starts[c]:starts[c + 1], on the kernel's rows from origins[c] on.
    In a pair, the lower class is positive. A variable's loss is its cost times
    max(margin − sign · decision, 0), or with a `softness` s the square of that over 2s.
    Regression is two classes on the same rows.
    """

    starts: Array
    origins: Array
    margins: Array
    validation: Array  # the weights of the hinge loss that is reported
    softness: Array | None = None
    unit: float = 1.0  # of the margins

    def rows_of(self, c: int) -> slice:
        """Return the kernel's rows for class c."""
        return slice(self.origins[c], self.origins[c] + self.starts[c + 1] - self.starts[c])

    def support(self, duals: Array, n_rows: int) -> Array:
        """Return a mask of the kernel's rows with a nonzero variable."""
        nonzero = np.any(duals.reshape(-1, len(self.margins)), axis=0)
        mask = np.zeros(n_rows, bool)
        for c in range(len(self.origins)):
            mask[self.rows_of(c)] |= nonzero[self.starts[c] : self.starts[c + 1]]
        return mask


class Machines(NamedTuple):
    """Solutions, one for each index of axis 0.

    As in libsvm, duals[:, d − (d > c), i] is variable i, of class c, in its problem against class
    d. `outputs` has the same shape, and holds the kernel times the duals.
    """

    duals: Array
    outputs: Array
    intercepts: Array
    reports: Array

    @classmethod
    def empty(cls, variables: Variables, length: int = 1) -> "Machines":
        n_lines = len(variables.origins) - 1
        shape = (length, n_lines, len(variables.margins))
        pairs = n_lines * (n_lines + 1) // 2
        return cls(*map(np.zeros, (shape, shape, (length, pairs), (length, pairs, 5))))

    def at(self, index: int) -> "Machines":
        """Return one of the solutions alone."""
        return Machines(*(part[index : index + 1] for part in self))

    @property
    def converged(self) -> Array:
        return self.reports[:, :, CONVERGED].min(axis=1) > 0


def _support_batches(
    kernel: KernelRows, variables: Variables, duals: Array
) -> Iterable[Array | None]:
    """Split the support vectors into masks whose rows are at hand. None stands for them all."""
    if kernel.is_whole:
        return [None]
    return kernel.batches(variables.support(duals, len(kernel.slots)))


def transplant(dual: Array, variables: Variables, kernel: KernelRows) -> Machines:
    """Make a warm start on `kernel`."""
    machines = Machines.empty(variables)
    machines.duals[0] = dual
    machines.reports[:, :, CONVERGED] = 1
    for wanted in _support_batches(kernel, variables, machines.duals):
        kernel_loops.add_outputs(kernel, variables, machines.duals, wanted, machines.outputs)
    return machines


def train(
    kernel: KernelRows,
    variables: Variables,
    costs: Array,
    factors: Array,
    start: Machines | None,
    tol: float,
    most_mass: float = np.inf,
) -> Machines:
    """Solve with each of the ascending `factors` times `costs`, from the last of `start`.

    A pair gives up, for good, once Σ dual² · diagonal exceeds `most_mass`.
    """
    machines = Machines.empty(variables, len(factors))
    if start is not None:
        machines.duals[0] = start.duals[-1]
        machines.outputs[0] = start.outputs[-1]
    kernel_loops.svm_path(kernel, variables, costs, factors, machines, tol, kernel.sizes, most_mass)
    return machines


def decisions(machines: Machines, variables: Variables, kernel: KernelRows, rows: Array) -> Array:
    """Return the decision values at some of the kernel's rows: machines × pairs × rows."""
    if len(variables.origins) == 2 and variables.starts[-1] == len(variables.margins):
        return machines.outputs.take(rows, 2) + machines.intercepts[:, :, None]
    values = machines.intercepts[:, :, None].repeat(len(rows), axis=2)
    for wanted in _support_batches(kernel, variables, machines.duals):
        kernel_loops.add_decisions(kernel, variables, machines.duals, wanted, rows, values)
    return values


def votes(values: Array, doubts: Array, n_classes: int) -> tuple[Array, Array]:
    """Find each row's class, and whether errors as large as `doubts` could change it."""
    shape = len(values), values.shape[2]
    winners = np.empty(shape, np.int64)
    doubtful = np.empty(shape, bool)
    kernel_loops.vote(values, doubts, n_classes, winners, doubtful)
    return winners, doubtful


def _pair_vectors(dual: Array, variables: Variables, code: int, n_rows: int) -> Array:
    """Return the dual of each pair that the class `code` is in, by the kernel's rows."""
    vectors = np.zeros((len(dual), n_rows))
    starts = variables.starts
    vectors[:, variables.rows_of(code)] = dual[:, starts[code] : starts[code + 1]]
    for line in range(len(dual)):
        other = line + (line >= code)
        theirs = dual[code - (code > other), starts[other] : starts[other + 1]]
        vectors[line, variables.rows_of(other)] += theirs
    return vectors


def kernel_sensitivity(
    kernel: KernelRows, variables: Variables, left: Array, right: Array, per_feature: bool
) -> Array:
    """Compute Σ leftᵀ (∂K/∂log θ) right over the class pairs, for gamma or each weight."""
    points = kernel.kernel.points
    starts = variables.starts
    if points.kind == "rbf" and kernel.is_whole and not per_feature:
        return np.array([kernel_loops.rbf_sensitivity(kernel, variables, left, right)])
    total = np.zeros(points.X.shape[1] if per_feature else 1)
    for code in range(len(variables.origins)):
        vectors = _pair_vectors(right, variables, code, points.n_rows)
        shares = np.zeros((points.n_rows, len(left)))
        shares[variables.rows_of(code)] = left[:, starts[code] : starts[code + 1]].T
        for rows, values in kernel.blocks(np.any(shares, axis=1)):
            weights = shares[rows] @ vectors
            total += kernel.kernel.sensitivity(rows, ALL, weights, values, per_feature)
    return total

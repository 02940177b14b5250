"""The compiled engine for support vector machines, as Python calls it."""

import numpy as np

from ..._threads import checkpoint
from ..._typing import Array
from . import _one_vs_one as pairs
from ._kernels import KernelRows, chunks
from ._one_vs_one import Machine
from ._smo import LARGEST_WORKING_SET, WORKING_SET


def untrained(starts: Array, n_rows: int) -> Machine:
    n_lines = len(starts) - 2
    shape = (n_lines, n_rows)
    return Machine(np.zeros(shape), np.zeros(shape), np.zeros(n_lines * (n_lines + 1) // 2))


def support(dual: Array) -> Array:
    return np.flatnonzero(dual.any(axis=0))


def transplant(dual: Array, starts: Array, kernel: KernelRows) -> Machine:
    """A warm start on `kernel`, from the dual variables found on another."""
    machine = untrained(starts, dual.shape[1])._replace(dual=dual)
    for batch in kernel.batches(support(dual)):
        pairs.add_outputs(machine, starts, batch, kernel.store, kernel.slots)
    return machine


def _working_set_size(work: float) -> int:
    """It doubles as a solve drags on: one that cannot hold the free variables makes SMO crawl."""
    doublings = min(int(work // pairs.WORK_PER_CALL), 10)
    return min(WORKING_SET << doublings, LARGEST_WORKING_SET)


def train(
    start: Machine, starts: Array, costs: Array, kernel: KernelRows, tol: float
) -> tuple[Machine, bool]:
    """Solve every class pair with a cost per row, from `start`. Also says if all converged."""
    machine = Machine(start.dual.copy(), start.output.copy(), start.intercepts.copy())
    buffer, progress = np.empty((0, 0), np.float32), np.zeros(5)
    pair_size = float(np.sort(np.diff(starts))[-2:].sum())
    max_work = 2e8 + 3000.0 * pair_size**2  # hundreds of times an ordinary solve
    while progress[pairs.PAIR] < len(machine.intercepts):
        checkpoint()
        size = min(_working_set_size(progress[pairs.PAIR_WORK]), kernel.capacity)
        if size != len(buffer):
            buffer, wanted = np.empty((size, size), np.float32), np.empty(size, np.int64)
        n_wanted = pairs.solve_pairs(
            machine, starts, costs, kernel.store, kernel.slots, kernel.diagonal, buffer,
            tol, max_work, progress, wanted,
        )  # fmt: skip
        if n_wanted:
            kernel.fetch(wanted[:n_wanted])
    # With huge costs on a huge kernel, float32's rounding outweighs the margin, here as in libsvm.
    rounding = 3e-8 * float(kernel.diagonal.max()) * np.sqrt(np.vdot(machine.dual, machine.dual))
    return machine, bool(not progress[pairs.FAILURES] and rounding < 0.5)


def decisions(machine: Machine, starts: Array, kernel: KernelRows, targets: Array) -> Array:
    """The decision value of each class pair (axis 0) at each of the rows `targets`."""
    if len(machine.intercepts) == 1 and starts[-1] == machine.dual.shape[1]:
        values = machine.output[:, targets]
        if np.abs(values).min() > 1e-12:  # smaller ones are lost in the solver's running sums
            return values + machine.intercepts
    values = np.zeros((len(machine.intercepts), len(targets)))
    for batch in kernel.batches(support(machine.dual)):
        pairs.add_decisions(
            machine.dual, starts, batch, kernel.store, kernel.slots, targets, values
        )
    return values + machine.intercepts[:, None]


def pair_vectors(dual: Array, starts: Array, own: int) -> Array:
    """The full-length dual vector of each pair that class `own` is in, one per line of `dual`."""
    vectors = np.zeros(dual.shape, np.float32)
    inside = slice(starts[own], starts[own + 1])
    vectors[:, inside] = dual[:, inside]
    for line in range(len(dual)):
        other = line + (line >= own)
        outside = slice(starts[other], starts[other + 1])
        vectors[line, outside] = dual[own - (own > other), outside]
    return vectors


def kernel_sensitivity(
    kernel: KernelRows, starts: Array, left: Array, right: Array, per_feature: bool
) -> Array:
    """Σ leftᵀ (∂K/∂log θ) right over the class pairs, for θ = gamma or each feature's weight."""
    total = np.zeros(kernel.kernel.points.X.shape[1] if per_feature else 1)
    for own in range(len(starts) - 1):
        vectors = pair_vectors(right, starts, own)
        for batch in kernel.batches(starts[own] + support(left[:, starts[own] : starts[own + 1]])):
            for part in chunks(len(batch), len(kernel.slots)):
                checkpoint()
                rows = batch[part]
                shares = left[:, rows].T.astype(np.float32)
                weights = shares * vectors if len(vectors) == 1 else shares @ vectors
                values = kernel.store[kernel.slots[rows]]
                total += kernel.kernel.contract(rows, weights, values, per_feature)
    return total

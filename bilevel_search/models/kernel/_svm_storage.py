"""Whether an SVM computes its whole kernel matrix, or only the rows that its solver asks for."""

from dataclasses import replace

import numpy as np

from ...engines.kernel import _svm as engine
from ...engines.kernel._kernel_rows import KernelRows
from ...engines.kernel._kernels import Kernel
from ...engines.kernel._points import Points
from ...engines.kernel._svm import Variables
from ...utils._typing import Array
from ._svm_choice import SMALL_SUPPORT
from ._svm_folds import SvmFold

# The rows of the trial solve. More of them overstate the support less, and cost more.
FEWEST_SAMPLED = 300
MOST_SAMPLED = 1000
_SAMPLE_TOL = 0.1
_MOST_MASS = 1e12  # so that a hopeless trial solve ends


def has_small_support(duals: Array, variables: Variables, n_rows: int) -> bool:
    """Tell whether solutions near these `duals` need only a few of the kernel's rows."""
    return bool(variables.support(duals, n_rows).mean() < SMALL_SUPPORT)


def expects_small_support(kernel: Kernel, fold: SvmFold, variables: Variables, cost: float) -> bool:
    """Foresee that from a solve on some of the rows. More rows seldom have a larger share."""
    points = kernel.points
    if points.kind == "precomputed":
        return False
    training = np.unique(fold.places(fold.fold.train))
    if len(training) < SMALL_SUPPORT * points.n_rows:
        return True
    n_sampled = min(max(points.n_rows // 15, FEWEST_SAMPLED), MOST_SAMPLED, len(training))
    rows = training[np.linspace(0, len(training) - 1, n_sampled).astype(int)]
    chosen = []
    origins = []
    for code, start in enumerate(variables.starts[:-1]):
        span = variables.rows_of(code)
        first, last = np.searchsorted(rows, [span.start, span.stop])
        if first == last:
            return False
        chosen.append(start + rows[first:last] - span.start)
        origins.append(first)
    starts = np.cumsum([0, *map(len, chosen)])
    kept = np.concatenate(chosen)
    sample = Variables(
        starts,
        np.array(origins),
        variables.margins[kept],
        np.zeros(len(kept)),
        None,
        variables.unit,
    )
    small_kernel = replace(kernel, points=Points(points.X[rows], points.kind))
    tol = _SAMPLE_TOL * variables.unit
    machines = engine.train(
        KernelRows(small_kernel, 8.0 * n_sampled**2),
        sample,
        fold.train_costs[kept],
        np.array([cost]),
        None,
        tol,
        _MOST_MASS,
    )
    share = sample.support(machines.duals, n_sampled).mean() * len(training) / points.n_rows
    return bool(machines.converged[0] and share < SMALL_SUPPORT)

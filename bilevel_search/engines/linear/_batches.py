"""Many linear classifiers of the same rows, solved together in passes over X."""

from typing import NamedTuple

import numpy as np

from ...utils._typing import Array
from .._compiled import linear_loops
from ._losses import LOGISTIC, SQUARED_HINGE, TWEEDIE, Accepts, Loss
from ._problem import CONVERGED, SparseLines

STALLED = 4
BATCHED = Accepts("The batched solver", (LOGISTIC, SQUARED_HINGE, TWEEDIE))
DUAL_DESCENT = Accepts("Coordinate descent on the dual", (LOGISTIC, SQUARED_HINGE))


class Scaling(NamedTuple):
    """A preconditioner: w is `scales` times the solver's point, or at its end `blocks` @ it.

    Both have the leading axes problems × depth.
    """

    scales: Array
    blocks: Array

    def apply(self, points: Array, inverse: bool = False) -> Array:
        if inverse:
            scaled = points / self.scales
        else:
            scaled = points * self.scales
        size = self.blocks.shape[-1]
        if size:
            tails = points[..., -size:, None]
            if inverse:
                moved = np.linalg.solve(self.blocks, tails)
            else:
                moved = self.blocks @ tails
            scaled[..., -size:] = moved[..., 0]
        return scaled


class Batch(NamedTuple):
    """Problem k is Σ weights[t]ᵢ · loss(labels[t]ᵢ, xᵢᵀw) + ½ ridges[k] Σ shapeⱼ wⱼ².

    There t is targets[k].

    `rows`, `labels` and `weights` share a precision.
    """

    loss: Loss
    depth: int  # the vectors w of one problem; more than one make a softmax
    rows: Array | SparseLines
    labels: Array
    weights: Array
    targets: Array
    ridges: Array
    shape: Array
    scaling: Scaling | None = None


class Stopping(NamedTuple):
    """Which solver runs, and when it ends.

    L-BFGS holds the largest entry of `gradient_scales` times the gradient to its tol; without
    them, the squared gradient over the objective. Newton's method holds the gradient's norm over
    its first.
    """

    is_newton: bool
    tols: Array
    max_iter: int
    least_gain: float  # of an iteration, relatively
    gradient_scales: Array | None = None


class Solved(NamedTuple):
    """Arrays with an entry for each problem."""

    coefs: Array  # problems × depth × width
    statuses: Array
    iterations: Array
    passes: Array  # over X
    objectives: Array

    @property
    def converged(self) -> Array:
        return self.statuses == CONVERGED


def solve_batch(batch: Batch, stopping: Stopping, starts: Array | None = None) -> Solved:
    """Solve every problem, from zero or from its start."""
    BATCHED.require(batch.loss)
    coefs = np.zeros((len(batch.ridges), batch.depth, len(batch.shape)))
    scaling = batch.scaling
    if starts is not None:
        if scaling is None:
            coefs[...] = starts
        else:
            coefs[...] = scaling.apply(starts, inverse=True)
    reports = np.empty((len(coefs), 4))
    linear_loops.solve_batch(batch, stopping, coefs, reports)
    return Solved(coefs if scaling is None else scaling.apply(coefs), *reports.T)

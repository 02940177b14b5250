"""Newton's method for a smooth loss, and dual descent for the hinge, as Python calls them.

They know no intercept: it is a column of X, with whatever penalty the model gives it.
"""

import math
from typing import NamedTuple

import numpy as np

from ...utils._typing import Array
from .._compiled import linear_loops
from ._design import Design
from ._losses import HINGE, LOGISTIC, SQUARED_ERROR, SQUARED_HINGE, TWEEDIE, Accepts, Loss
from ._problem import Penalty, Solutions, SparseLines

NEWTON = Accepts(
    "Newton's method",
    (LOGISTIC, SQUARED_HINGE, SQUARED_ERROR, TWEEDIE),
    ("l1", "ridge", "group"),
    takes_functions=True,
)
HINGE_DESCENT = Accepts("Coordinate descent on the hinge's dual", (HINGE,))
MAX_ROUNDS = 300
_LARGEST_HESSIAN = 2500  # unknowns; past it, a factorisation costs more than it saves
_LARGEST_SOFTMAX_HESSIAN = 200  # past it, each class's own block is the better bargain
_LEADING_AXES = 128  # that such a block covers, if the columns are principal axes


class MarginLoss(NamedTuple):
    """Σ weightsᵢ · loss(labelᵢ, xᵢᵀw). With `depth` > 1 vectors w, it is the softmax's."""

    loss: Loss
    columns: Array | SparseLines
    labels: Array  # ±1, or for a softmax the number of the class
    weights: Array
    depth: int = 1


class Preconditioner:
    """A factorised Hessian, which serves neighbouring problems too. Not for two threads."""

    def __init__(self, design: Design, depth: int, budget: float) -> None:
        shape: tuple[int, ...] = (depth * design.width,) * 2
        if design.is_on_axes and depth > 1 and shape[0] > _LARGEST_SOFTMAX_HESSIAN:
            order = min(design.width, _LEADING_AXES)
            shape = depth, order, order
        fits = math.prod(shape) <= min(_LARGEST_HESSIAN**2, budget / 8)
        self.factor = np.empty(shape) if fits else None
        self.account = np.zeros(2)


def classifier_path(
    loss: MarginLoss,
    shape: Penalty,
    ridge_shape: Array,
    strengths: Array,
    start: Array,
    preconditioner: Preconditioner,
    tol: float,
    max_rounds: int = MAX_ROUNDS,
) -> Solutions:
    """Minimise loss + penalty for each row of `strengths`: of the l1, ridge and group terms.

    `tol` bounds the relative duality gap, or for a plain ridge the Newton decrement.
    """
    NEWTON.require(loss.loss, strengths)
    coefs = np.empty((len(strengths), len(start)))
    reports = np.zeros((len(strengths), 5))
    decisions = np.empty((len(strengths), loss.depth, len(loss.labels)))
    coefs[0] = start
    linear_loops.classify(
        loss, shape, ridge_shape, strengths, coefs, decisions, reports,
        preconditioner.factor, preconditioner.account, tol, max_rounds,
    )  # fmt: skip
    return Solutions(coefs, reports, decisions)


def drift(
    loss: MarginLoss, ridges: Array, raw: Array, weights: Array, preconditioner: Preconditioner
) -> Array:
    """Differentiate a solution, whose raw predictions are `raw`, as the `weights` are added."""
    step = np.empty(len(ridges))
    factor = preconditioner.factor
    linear_loops.drift(loss, ridges, raw, weights, factor, preconditioner.account, step)
    return step.reshape(loss.depth, -1)


def hinge_path(
    rows: Array | SparseLines, squares: Array, labels: Array, costs: Array, start: Array, tol: float
) -> tuple[Solutions, Array]:
    """Minimise ½‖w‖² + Σ costᵢ hingeᵢ for each row of `costs`. Also returns the dual variables."""
    duals = np.empty_like(costs)
    reports = np.zeros((len(costs), 5))
    coefs = np.empty((len(costs), rows.shape[1]))
    decisions = np.empty((len(costs), 1, len(labels)))
    duals[0] = start
    linear_loops.hinge_path(rows, labels, squares, costs, duals, coefs, decisions, reports, tol)
    return Solutions(coefs, reports, decisions), duals

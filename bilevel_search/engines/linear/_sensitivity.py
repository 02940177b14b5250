"""How the solution under a smooth loss and a ridge moves when other rows get a little weight."""

from functools import partial

import numpy as np
from scipy.linalg.lapack import dpotrs

from ...utils._typing import Array
from .._conjugate_gradients import Operator, conjugate_gradients
from ._classifiers import MarginLoss, Preconditioner
from ._design import Design

_TOL = 0.002  # of the residual. The result only steers a line search.
_MAX_ITER = 200


def drift(
    design: Design, loss: MarginLoss, ridge: float, raw: Array, weights: Array, kept: Preconditioner
) -> Array:
    """Solve Hessian @ step = −gradient, of the same loss under other `weights`.

    `raw` holds the solution's raw predictions, and the step has a row for each of their lines.
    """
    terms = loss.loss.terms(loss.labels, raw[None])
    curvatures = terms.curvatures[0]
    weighted = loss.weights * curvatures
    ridges = ridge * (np.arange(design.width) < design.n_penalised)
    shape = loss.depth, design.width

    def hessian_times(vector: Array) -> Array:
        step = vector.reshape(shape)
        change = design.decisions(step)
        if loss.depth > 1:  # a softmax's curvatures are its probabilities
            change -= (curvatures * change).sum(axis=0)
        return (design.correlations((weighted * change).T).T + ridges * step).reshape(1, -1)

    def by_the_factor(vector: Array) -> Array:
        return dpotrs(kept.factor.T, vector.T)[0].T  # type: ignore[union-attr]

    precondition: Operator = by_the_factor
    if not kept.account[0]:  # the solver has left no factorised Hessian
        own = weighted * (1 - curvatures) if loss.depth > 1 else weighted
        diagonal = (design.column_squares(own.T).T + ridges).ravel()
        precondition = partial(np.multiply, 1 / np.where(diagonal > 0, diagonal, 1.0))
    descent = -design.correlations((weights * terms.gradients[0]).T).T.reshape(1, -1)
    step, _ = conjugate_gradients(hessian_times, precondition, descent, None, _TOL, _MAX_ITER)
    return step.reshape(shape)

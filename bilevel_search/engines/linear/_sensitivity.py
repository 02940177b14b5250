"""How the solution under a smooth loss and a ridge moves when other rows get a little weight."""

from functools import partial

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from ...utils._typing import Array
from ._classifiers import MarginLoss, Preconditioner
from ._design import Design

_TOL = 0.005  # of the residual. The result only steers a line search.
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
        return (design.correlations((weighted * change).T).T + ridges * step).ravel()

    if kept.account[0]:  # the solver has left a factorised Hessian
        precondition = partial(cho_solve, (kept.factor.T, False), check_finite=False)  # type: ignore[union-attr]
    else:
        own = weighted * (1 - curvatures) if loss.depth > 1 else weighted
        diagonal = (design.column_squares(own.T).T + ridges).ravel()
        precondition = partial(np.multiply, 1 / np.where(diagonal > 0, diagonal, 1.0))
    descent = -design.correlations((weights * terms.gradients[0]).T).T.ravel()
    size = len(descent), len(descent)
    hessian = LinearOperator(size, hessian_times, dtype=float)
    scaling = LinearOperator(size, precondition, dtype=float)
    return cg(hessian, descent, rtol=_TOL, maxiter=_MAX_ITER, M=scaling)[0].reshape(shape)

"""How the solution under a smooth loss and a ridge moves when other rows get a little weight."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...utils._typing import Array
from ._classifiers import MarginLoss
from ._design import Design

_TOL = 0.005  # of the residual. The result only steers a line search.
_MAX_ITER = 200


def drift(design: Design, loss: MarginLoss, ridge: float, raw: Array, weights: Array) -> Array:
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

    own = weighted * (1 - curvatures) if loss.depth > 1 else weighted
    diagonal = (design.column_squares(own.T).T + ridges).ravel()
    diagonal[diagonal <= 0] = 1.0
    descent = -design.correlations((weights * terms.gradients[0]).T).T.ravel()
    size = len(descent), len(descent)
    hessian = LinearOperator(size, hessian_times, dtype=float)
    scaling = LinearOperator(size, lambda vector: vector / diagonal, dtype=float)
    return cg(hessian, descent, rtol=_TOL, maxiter=_MAX_ITER, M=scaling)[0].reshape(shape)

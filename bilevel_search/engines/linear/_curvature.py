"""A preconditioner for batched L-BFGS, from each class's own part of the Hessian."""

import numpy as np
from scipy import sparse

from ...utils._typing import Array, Matrix
from ._batches import Batch, Scaling

_BLOCK = 32  # of the last columns, which are the leading axes; the others get a diagonal
_FLOOR = 0.05  # of a class's mean curvature, given to every row, since the curvatures will move


def scaling_at(batch: Batch, sample: Matrix, chosen: slice, coefs: Array) -> Scaling:
    """Estimate the preconditioner at `coefs` on a `sample`, which is the `chosen` rows."""
    count, depth, width = coefs.shape
    values = (sample @ coefs.reshape(-1, width).T.astype(sample.dtype)).T.reshape(count, depth, -1)
    curvatures = np.empty(values.shape, np.float32)
    for k, target in enumerate(batch.targets):
        curvatures[k] = batch.loss.terms(batch.labels[target, chosen], values[k : k + 1]).curvatures
    if depth > 1:  # each class's own part of a softmax's Hessian
        curvatures *= 1 - curvatures
    weights = batch.weights[batch.targets, None, chosen] * np.float32(chosen.step)
    curvatures += _FLOOR * curvatures.mean(axis=2, keepdims=True) + np.float32(1e-9)
    lines = (curvatures * weights).reshape(count * depth, -1)
    ridges = np.repeat(np.outer(batch.ridges, batch.shape), depth, axis=0) + 1e-30
    diagonal = lines @ (sample * sample) + ridges
    size = 0 if sparse.issparse(sample) else min(_BLOCK, width)
    blocks = np.empty((len(lines), size, size))
    if size:
        tail = np.ascontiguousarray(sample[:, -size:])
        places = np.arange(size)
        blocks[:] = [(tail.T * line) @ tail for line in lines]
        blocks[:, places, places] = (1 + 1e-4) * diagonal[:, -size:]  # definite despite rounding
        blocks[:] = np.linalg.inv(np.linalg.cholesky(blocks)).transpose(0, 2, 1)
    return Scaling((diagonal**-0.5).reshape(coefs.shape), blocks.reshape(count, depth, size, size))

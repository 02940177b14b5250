"""The weighted moments of columns, dense or sparse."""

import numpy as np
from scipy import sparse
from sklearn.utils.sparsefuncs import mean_variance_axis

from ..utils._typing import Array, Matrix


def column_moments(X: Matrix, weights: Array | None = None) -> tuple[Array, Array]:
    """Compute each column's mean and variance. A variance that is only rounding is 0."""
    X = X.astype(np.float64, copy=False)
    if weights is None:
        weights = np.ones(X.shape[0])
    if sparse.issparse(X):
        means, variances = mean_variance_axis(X, 0, weights)
    else:
        means = weights @ X / weights.sum()
        variances = weights @ (X - means) ** 2 / weights.sum()
    return means, np.where(variances > 1e-24 * means**2, variances, 0.0)

"""What StandardScaler does to a dense X, without its checks and copies."""

import numpy as np
from scipy.linalg import blas, lapack

from ..utils._typing import Array

_BLOCK_ENTRIES = 2**16  # of the columns that are standardised together, and so stay in the cache
_EPSILON = np.finfo(np.float64).eps


def standardise(rows: Array, n_train: int, with_mean: bool, with_std: bool) -> None:
    """Scale `rows` in place, by the moments of the first `n_train`."""
    means = rows[:n_train].sum(axis=0) / n_train
    if with_mean:
        rows -= means
        deviations = rows[:n_train]
    else:
        deviations = rows[:n_train] - means
    if not with_std:
        return
    # The corrected two-pass variance, and its bound of rounding (Chan, Golub and LeVeque, 1983).
    squares = np.einsum("ij,ij->j", deviations, deviations)
    variances = (squares - deviations.sum(axis=0) ** 2 / n_train) / n_train
    is_constant = variances <= n_train * _EPSILON * variances + (n_train * means * _EPSILON) ** 2
    rows /= np.sqrt(np.where(is_constant, 1.0, variances))


def standardised_products(X: Array, rows: Array, n_train: int, with_std: bool) -> Array:
    """Compute the inner products of some rows once they are standardised: the upper triangle."""
    products = np.zeros((len(rows), len(rows)), order="F")
    width = max(_BLOCK_ENTRIES // len(rows), 256)
    for first in range(0, X.shape[1], width):
        block = X[rows, first : first + width]
        standardise(block, n_train, True, with_std)
        products = blas.dsyrk(1.0, block.T, 1.0, products, trans=True, overwrite_c=True)
    return products


def with_products(products: Array) -> Array:
    """Make a square matrix whose rows have these inner products, given in the upper triangle.

    A model with a ridge penalty or a kernel cannot tell it from the X that they came from.
    """
    norms = np.sqrt(products.diagonal())
    norms = np.where(norms > 0, norms, 1.0)  # so that each row keeps its own precision
    upper, order, rank, _ = lapack.dpstrf(products / np.outer(norms, norms), 1e-14)
    rows = np.zeros(products.shape)
    rows[order - 1, :rank] = np.triu(upper[:rank]).T
    return rows * norms[:, None]

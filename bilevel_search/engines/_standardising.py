"""What StandardScaler does to a dense X, without its checks and copies."""

import numpy as np
from scipy.linalg import blas, lapack

from ..utils._typing import Array
from ._compiled import linear_loops

_BLOCK_ENTRIES = 2**15  # of the columns that are standardised together, and so stay in the cache


def standardised(X: Array, rows: Array, n_train: int, with_mean: bool, with_std: bool) -> Array:
    """Copy some rows of a C-ordered X, scaled by the moments of the first `n_train`."""
    scaled = np.empty((len(rows), X.shape[1]))
    linear_loops.standardise(X, rows, n_train, 0, with_mean, with_std, scaled)
    return scaled


def standardised_products(X: Array, rows: Array, n_train: int, with_std: bool) -> Array:
    """Compute the inner products of those rows, once they are centred too: the upper triangle."""
    products = np.zeros((len(rows), len(rows)), order="F")
    width = max(_BLOCK_ENTRIES // len(rows), 256)
    for first in range(0, X.shape[1], width):
        block = np.empty((len(rows), min(width, X.shape[1] - first)))
        linear_loops.standardise(X, rows, n_train, first, True, with_std, block)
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

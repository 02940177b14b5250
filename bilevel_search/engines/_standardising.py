"""What StandardScaler does to a dense X, without its checks and copies."""

import numpy as np
from scipy.linalg import lapack

from ..utils._typing import Array
from ._compiled import linear_loops


def standardised(
    X: Array, rows: Array, n_train: int, with_mean: bool, with_std: bool, by_column: bool = False
) -> Array:
    """Copy some rows of a C-ordered X, scaled by the moments of the first `n_train`."""
    scaled = np.empty((len(rows), X.shape[1]), order="F" if by_column else "C")
    out = scaled.T if by_column else scaled
    linear_loops.standardise(X, rows, n_train, with_mean, with_std, out, by_column)
    return scaled


def standardised_products(X: Array, rows: Array, n_train: int, with_std: bool) -> Array:
    """Compute the inner products of those rows, once they are centred too: the upper triangle."""
    products = np.zeros((len(rows), len(rows)))
    linear_loops.add_standardised_products(X, rows, n_train, with_std, products)
    return products.T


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

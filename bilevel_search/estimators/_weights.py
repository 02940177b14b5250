"""Checking vectors of weights."""

import numpy as np

from ..utils._typing import Array, UserData


def checked_weights(weights: UserData, name: str, length: int, unit: str) -> Array:
    """Return a float copy of `weights`, or ones for None. Raises ValueError if they do not fit."""
    if weights is None:
        return np.ones(length)
    values = np.array(weights, dtype=np.float64)
    if values.shape != (length,):
        raise ValueError(
            f"{name} must have one entry for each of the {length} {unit}, got shape {values.shape}."
        )
    if not np.isfinite(values).all() or (values < 0).any():
        raise ValueError(f"{name} must be finite and not negative: no NaN, infinity or value < 0.")
    return values


def row_weights(sample_weight: UserData, n_rows: int) -> Array:
    """Read `sample_weight` as a vector, of which some entry is positive."""
    if sample_weight is not None and np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = checked_weights(sample_weight, "sample_weight", n_rows, "rows")
    if not weights.any():
        raise ValueError("Every sample_weight is zero. At least one must be positive.")
    return weights

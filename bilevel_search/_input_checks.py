"""Checks on the tables that users give."""

from typing import Any

import numpy as np
from scipy import sparse


def check_indices(X: Any) -> None:
    """scipy's `check_format` is not used, because it may rewrite the caller's arrays."""
    if not (sparse.issparse(X) and X.format in ("csr", "csc") and X.ndim == 2):
        return
    n_lines, length = X.shape if X.format == "csr" else X.shape[::-1]
    starts, used = X.indptr, X.indices[: X.indptr[-1]]
    is_sound = len(starts) == n_lines + 1 and starts[0] == 0 and (np.diff(starts) >= 0).all()
    is_sound = is_sound and starts[-1] <= min(len(X.indices), len(X.data))
    if not is_sound or (len(used) and not 0 <= used.min() <= used.max() < length):
        raise ValueError(f"The sparse X is corrupt: its indices do not fit its shape, {X.shape}.")


def is_unchanged(first: Any, second: Any) -> bool:
    """Of a table and its copy, one of which a step may have written to."""
    if sparse.issparse(first):
        return np.array_equal(first.data, second.data, equal_nan=True)
    if isinstance(first, np.ndarray):
        return first.tobytes() == second.tobytes()
    return first.equals(second) if hasattr(first, "equals") else True

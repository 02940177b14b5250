"""Checks on the data that users give."""

import numpy as np
from scipy import sparse

from ._typing import Matrix, UserData


def check_indices(X: UserData) -> None:
    """Raise ValueError for a sparse X whose indices are corrupt.

    scipy's `check_format` is not used, because it may rewrite the caller's arrays.
    """
    if not (sparse.issparse(X) and X.format in ("csr", "csc") and X.ndim == 2):
        return
    n_lines, length = X.shape if X.format == "csr" else X.shape[::-1]
    starts = X.indptr
    used = X.indices[: starts[-1]]
    is_sound = len(starts) == n_lines + 1 and starts[0] == 0 and (np.diff(starts) >= 0).all()
    is_sound = is_sound and starts[-1] <= min(len(X.indices), len(X.data))
    if not is_sound or (len(used) and not 0 <= used.min() <= used.max() < length):
        raise ValueError(f"The sparse X is corrupt: its indices do not fit its shape, {X.shape}.")


def has_repeated_entries(X: Matrix) -> bool:
    """Tell whether a CSR matrix stores some element twice. Solvers read that in different ways."""
    if not sparse.issparse(X):
        return False
    pattern = sparse.csr_array((np.ones(len(X.indices), bool), X.indices, X.indptr), X.shape)
    if pattern.has_canonical_format:
        return False
    return not pattern.tocsc().has_canonical_format  # transposing sorts in linear time


def is_unchanged(first: UserData, second: UserData) -> bool:
    """Compare data with its copy, one of which a step may have written to. In doubt, False."""
    if sparse.issparse(first):
        if first.format not in ("csr", "csc", "coo"):
            first = first.tocsr()
            second = second.tocsr()
        return np.array_equal(first.data, second.data, equal_nan=True)
    if isinstance(first, np.ndarray) and not first.dtype.hasobject:
        return first.tobytes() == second.tobytes()
    if isinstance(first, np.ndarray | list | tuple):
        return len(first) == len(second) and all(map(is_unchanged, first, second))
    if hasattr(first, "equals"):
        return bool(first.equals(second))
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(
            is_unchanged(first[name], second[name]) for name in first
        )
    return first is second or (first == second) is True or repr(first) == repr(second) == "nan"

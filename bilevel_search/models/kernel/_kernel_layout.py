"""The rows of X on which a kernel is computed, shared by the folds that use them."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...engines.kernel._formulas import GIVEN, KERNELS
from ...engines.kernel._points import Points, points_of
from ...utils._exceptions import NotModelled
from ...utils._typing import Array, Matrix
from .._folds import Fold


def _precomputed(X: Matrix, rows: Array) -> tuple[Array, bool]:
    if sparse.issparse(X) or X.shape[0] != X.shape[1]:
        raise NotModelled("the precomputed kernel is not one dense square matrix over all rows")
    matrix = X[np.ix_(rows, rows)]
    scale = np.abs(matrix.diagonal()).max() or 1.0
    spaced = slice(0, None, len(rows) // 1000 + 1)
    for start in range(0, len(rows), 256):
        part = slice(start, start + 256)
        if np.abs(matrix[part] - matrix[:, part].T).max() > 1e-6 * scale:
            raise NotModelled("the precomputed kernel is not symmetric")
    sample = matrix[spaced, spaced].astype(np.float64)
    try:
        np.linalg.cholesky(sample + 1e-5 * scale * np.eye(len(sample)))
    except np.linalg.LinAlgError:
        return matrix, False
    return matrix, True


class KernelLayout:
    """The rows that some folds use, in the order of their `codes`."""

    def __init__(
        self,
        folds: Sequence[Fold],
        kind: str,
        codes: Array | None = None,
        earlier: "KernelLayout | None" = None,
    ) -> None:
        X = self._X = folds[0].X
        is_used = np.zeros(len(folds[0].y), bool)
        for rows in (rows for f in folds for rows in (f.train, f.test, f.scored_train) if rows):
            is_used[rows.positions] = True
        used = np.flatnonzero(is_used)
        if codes is None:
            self.source_rows = used
        else:
            self.source_rows = used[np.argsort(codes[used], kind="stable")]
        self.place = np.zeros(len(is_used), np.int64)
        self.place[self.source_rows] = np.arange(len(used))
        self.is_semidefinite = True
        self.offset = 0.0
        if KERNELS[kind].reads == GIVEN:
            matrix, self.is_semidefinite = _precomputed(X, self.source_rows)
            self.points = Points(matrix, kind)
            return
        is_alike = earlier is not None and earlier._X is X and earlier.points.kind == kind
        if earlier and is_alike and np.array_equal(earlier.source_rows, self.source_rows):
            self.points = earlier.points  # with any products that it has kept
        else:
            self.points = points_of(X[self.source_rows], kind)
        # The estimator's own distances lose digits to this squared norm.
        if KERNELS[kind].is_radial:
            first = Points(X[self.source_rows[:1]].astype(np.float64), kind)
            self.offset = float(first.norms[0])

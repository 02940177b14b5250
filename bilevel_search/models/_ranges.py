"""The ranges of `param_grid="auto"` for a penalty, from the columns and the model with no features.

A strength multiplies a penalty beside the *mean* loss. Each range reaches from a strength that
leaves the smallest column free to one that holds the largest still.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..engines._columns import column_moments
from ..utils._typing import Array
from ._folds import Fold

Range = tuple[float, float]

_RATIO_LEVELS = np.array([0.01, 0.5, 1.0])  # of l1 in an elastic net, on standardised data


class NullModel(NamedTuple):
    """The loss around the best constant prediction, on a fold's training rows."""

    slopes: Array  # of each row's loss in its prediction; perhaps with a column for each target
    curvature: float  # the mean over the rows


class Columns:
    """The columns of a fold's training rows that are not constant."""

    def __init__(self, fold: Fold) -> None:
        self._X = fold.X[fold.train.positions].astype(np.float64, copy=False)
        self._shares = fold.train.weights / fold.train.weights.sum()
        X = self._X
        variances = column_moments(X, self._shares)[1]
        widths = X.max(axis=0) - X.min(axis=0)
        if sparse.issparse(X):
            widths = widths.toarray().ravel()
        self._varies = variances > 0
        self.variances = variances[self._varies]
        # A rare word has a small variance, yet is in the same units as a common one.
        self._widths = widths[self._varies]
        if not self._varies.any():
            self.variances = self._widths = np.ones(1)

    def ridge_range(self, curvature: float) -> Range:
        """Bound the strength of half the squared norm."""
        low = min(1e-5 * np.median(self.variances), 1e-3 * self.variances.min())
        return curvature * float(low), curvature * 10 * float(self.variances.sum())

    def _correlations(self, null: NullModel) -> Array:
        slopes = null.slopes.reshape(len(self._shares), -1)
        centred = self._shares[:, None] * (slopes - self._shares @ slopes)
        correlations = np.linalg.norm(self._X.T @ centred, axis=1)[self._varies]
        return correlations if correlations.any() else np.ones(len(self.variances))

    def l1_range(self, null: NullModel) -> Range:
        """Bound the strength of the l1 norm. At the upper end every coefficient is zero."""
        high = float(self._correlations(null).max())
        n_rows, n_features = self._X.shape
        depth = 1e-4 if n_features < n_rows else 1e-3  # wide data is soon interpolated
        return high * min(depth, 1e-2 * self._widths.min() / self._widths.max()), high

    def elastic_net_ranges(self, null: NullModel) -> tuple[Range, list[float]]:
        """Bound the strength, and list ratios of l1. The two terms have different units."""
        spreads = np.sqrt(self.variances)
        pull = (self._correlations(null) / spreads).max()
        l1_per_ridge = 2 * pull / (null.curvature * np.median(spreads))
        sums = _RATIO_LEVELS + (1 - _RATIO_LEVELS) / l1_per_ridge
        low, high = self.l1_range(null)
        return (low * sums.min(), 10 * high * sums.max()), (_RATIO_LEVELS / sums).tolist()

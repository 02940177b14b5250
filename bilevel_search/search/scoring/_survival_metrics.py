"""The concordance index, which is the `score` of scikit-survival's models."""

import numpy as np

from ...engines._compiled import linear_loops
from ...utils._typing import Array
from ._truth import Scores, Truth

_TIED = 1e-8  # scikit-survival's tolerance on two risks


def concordance_index(y: Array, risks: Array) -> float:
    """Call scikit-survival's own, for its errors. Only its estimators lead here."""
    from sksurv.metrics import concordance_index_censored

    event, time = y.dtype.names or ()
    return concordance_index_censored(y[event], y[time], risks)[0]


def concordance(truth: Truth, risks: Array) -> Scores | None:
    """Compute the share of comparable pairs in which the earlier event has the higher risk."""
    if risks.ndim != 2 or truth.values.shape[1] != 2:
        return None
    events, times = truth.values.T
    order = np.lexsort((events, -times))
    # A row outlives an event if it leaves later, or is censored at the same time.
    keys = 2 * np.unique(-times[order], return_inverse=True)[1] + events[order]
    n_outliving = np.searchsorted(keys, keys) * (events[order] > 0)
    weights = np.ascontiguousarray(truth.weights[:, order], np.float64)
    outliving = np.pad(np.cumsum(weights, axis=1), [(0, 0), (1, 0)])[:, n_outliving]
    totals = np.full((len(risks), len(weights)), np.nan)
    ranks = np.empty(len(order), np.int64)
    lows = np.empty_like(ranks)
    highs = np.empty_like(ranks)
    for values, total in zip(risks[:, order], totals):
        if np.isfinite(values).all():
            ranking = np.argsort(values)
            ascending = values[ranking]
            ranks[ranking] = np.arange(len(order))
            lows[ranking] = np.searchsorted(ascending, ascending - _TIED)
            highs[ranking] = np.searchsorted(ascending, ascending + _TIED, side="right")
            linear_loops.count_concordant(ranks, lows, highs, n_outliving, weights, total)
    return Scores((totals / (weights * outliving).sum(axis=1)).T)

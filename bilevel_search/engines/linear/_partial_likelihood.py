"""Cox's negative log partial likelihood over some rows, by cumulative sums."""

import numpy as np

from ...utils._typing import Array
from ._newton import Expansion


class PartialLikelihood:
    """The mean over the `rows`, which are kept latest first, so that a risk set is a prefix.

    Under Efron's rule, the k-th of d tied events leaves k/d of those d out of its risk set.
    """

    def __init__(self, events: Array, times: Array, rows: Array, is_efron: bool) -> None:
        self.order = np.lexsort((events[rows], -times[rows]))  # tied events follow the censored
        self.rows = rows[self.order]
        countdown = -times[self.rows]
        self._is_event = events[self.rows].astype(float)
        self._events = np.flatnonzero(self._is_event)
        event_countdown = countdown[self._events]
        self._lasts = np.searchsorted(countdown, event_countdown, side="right") - 1
        firsts = np.searchsorted(event_countdown, event_countdown)
        n_tied = np.searchsorted(event_countdown, event_countdown, side="right") - firsts
        self._left_out = is_efron * (np.arange(len(firsts)) - firsts) / n_tied
        self._has_ties = bool(self._left_out.any())
        self._befores = self._lasts - n_tied  # the row before the tied events; −1 for none

    def _over_risk_sets(self, terms: Array) -> Array:
        """Sum terms, along their last axis, over each event's risk set."""
        sums = np.cumsum(terms, axis=-1)
        totals = sums.take(self._lasts, axis=-1)
        if self._has_ties:
            before = sums.take(self._befores, axis=-1) * (self._befores >= 0)
            totals += self._left_out * (before - totals)
        return totals

    def _terms(self, raw: Array) -> tuple[float, Array, Array]:
        shifted = raw - raw.max()
        hazards = np.exp(shifted)
        totals = self._over_risk_sets(hazards)
        if not totals.min(initial=1.0) > 1e-280:
            return np.inf, hazards, np.ones_like(totals)
        return (np.log(totals).sum() - shifted @ self._is_event) / len(raw), hazards, totals

    def value(self, raw: Array) -> float:
        """Compute the loss of risk scores, which are in the order of `rows`."""
        return self._terms(raw)[0]

    def expand(self, columns: Array, coefs: Array) -> Expansion:
        """Expand the loss of coefs.T @ columns, where `columns` covers every row of the data."""
        n_rows = len(self.rows)
        support = np.flatnonzero(coefs)
        if 3 * len(support) < len(coefs):
            raw = coefs[support, 0] @ columns[support]
        else:
            raw = coefs[:, 0] @ columns
        value, hazards, totals = self._terms(raw[self.rows])
        shares = np.bincount(self._lasts + 1, (1 - self._left_out) / totals, n_rows + 1)
        if self._has_ties:
            shares += np.bincount(self._befores + 1, self._left_out / totals, n_rows + 1)
        expected = hazards * np.cumsum(shares[:0:-1])[::-1]  # events of each row
        slopes = np.bincount(self.rows, expected - self._is_event, columns.shape[1])

        def hessian(features: Array) -> Array:
            chosen = columns[features].take(self.rows, axis=1)
            means = self._over_risk_sets(chosen * hazards) / totals
            chosen *= np.sqrt(expected)
            return (chosen @ chosen.T - means @ means.T) / n_rows

        return Expansion(value, (columns @ slopes)[:, None] / n_rows, hessian)

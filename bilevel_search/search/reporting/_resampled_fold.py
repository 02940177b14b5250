"""One split's kept predictions, scored under resamples of its rows."""

from contextlib import suppress

import numpy as np

from ...utils._silence import silenced
from ...utils._sklearn import Metric
from ...utils._typing import Array
from ..scoring._metrics import recipe_for
from ..scoring._ranking_metrics import toward
from ..scoring._truth import Truth

_BLOCK_ENTRIES = 2**20  # of resamples × candidates × rows, which some formulas hold at once


class ResampledFold:
    """`responses` has the shape (n_candidates, n_rows, ...), and follows any `classes`."""

    def __init__(
        self,
        metric: Metric,
        method: str,
        responses: Array,
        y: Array,
        weights: Array | None,
        classes: Array | None,
        classifies: bool,
    ) -> None:
        self._metric = metric
        self._method = method
        self._responses = responses
        self._y = y
        self._weights = weights
        row_weights = np.ones(len(y)) if weights is None else weights
        self._truth = Truth(y, row_weights, classes, weights is not None)
        self._recipe = recipe_for(metric, method, classifies)

    @property
    def has_formula(self) -> bool:
        return self._recipe is not None

    def scores(self, counts: Array, candidates: Array) -> Array:
        """Score candidates under counts of the rows, to the shape (n_resamples, n_candidates)."""
        truth = self._truth.resampled(counts)
        size = max(_BLOCK_ENTRIES // counts.size, 1)
        parts = []
        for start in range(0, len(candidates), size):
            responses = self._responses[candidates[start : start + size]]
            if self._method == "predict" and truth.classes is not None:
                responses = responses.astype(int)
            computed = self._recipe and self._recipe.apply(truth, responses)
            if computed:
                parts.append(computed.values)
            else:
                parts.append(self._by_calling(counts, responses))
        return np.hstack(parts)

    def _by_calling(self, counts: Array, responses: Array) -> Array:
        metric = self._metric
        classes = self._truth.classes
        if classes is not None and self._method == "predict":
            responses = classes[responses]
        elif classes is not None and len(classes) == 2:
            label = 1 if metric.pos_label is None else self._truth.code(metric.pos_label)
            responses = toward(label, responses)

        scores = np.full((len(counts), len(responses)), np.nan)
        with silenced(Warning):  # of resamples that lack a class
            for resample in np.flatnonzero(counts.any(axis=1)):
                rows = np.repeat(np.arange(len(self._y)), counts[resample].astype(int))
                options = dict(metric.options)
                if self._weights is not None:
                    options["sample_weight"] = self._weights[rows]
                known: dict[bytes, float] = {}
                for candidate, response in enumerate(responses[:, rows]):
                    key = response.tobytes()
                    if key not in known:
                        known[key] = np.nan
                        with suppress(Exception):
                            known[key] = metric.function(self._y[rows], response, **options)
                    scores[resample, candidate] = known[key]
        return metric.sign * scores

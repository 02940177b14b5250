"""The rows that a metric is taken on, under one or many sets of weights."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...utils._labels import label_codes
from ...utils._typing import Array, UserData


class Truth:
    """The targets of some rows. `weights` has the shape (n_resamples, n_rows).

    A split's own score has one resample: its sample weights. With `classes`, the `values` are
    positions in them, or beyond them for a label that training never saw. Otherwise they have the
    shape (n_rows, n_targets).
    """

    def __init__(self, y: Array, weights: Array, classes: Array | None, is_weighted: bool) -> None:
        self.classes = classes
        self.is_weighted = is_weighted
        self.weights = weights[None]
        self.totals = self.weights.sum(axis=1)
        self._whole: Truth | None = None
        if y.dtype.names:  # an event and a time
            y = np.column_stack([y[name] for name in y.dtype.names])
        if classes is None:
            self.values: Array = y.reshape(len(y), -1)
            if not isinstance(y.flat[0], str):  # as the labels of several targets may be
                self.values = self.values.astype(np.float64)
            return

        self.values = label_codes(classes, y)
        self.n_labels = len(classes)
        unseen = self.values == len(classes)
        if unseen.any():
            others, codes = np.unique(y[unseen], return_inverse=True)
            self.values[unseen] = len(classes) + codes
            self.n_labels += len(others)

    def resampled(self, counts: Array) -> "Truth":
        """Return the same rows, each drawn `counts` times in each resample."""
        truth = copy.copy(self)
        truth._whole = self
        truth.weights = counts * self.weights
        truth.totals = truth.weights.sum(axis=1)
        return truth

    @property
    def is_resampled(self) -> bool:
        return self._whole is not None

    @property
    def whole(self) -> "Truth":
        """The rows under their own weights.

        A score such as R² keeps their baseline, since that of a few resampled rows can be near 0.
        """
        return self._whole or self

    def mean(self, terms: Array) -> Array:
        """Average (n_candidates, n_rows, ...) to (n_resamples, n_candidates, ...)."""
        if terms.ndim == 2:
            return self.weights @ terms.T / self.totals[:, None]
        return (self.weights @ terms).transpose(1, 0, 2) / self.totals[:, None, None]

    @cached_property
    def variances(self) -> Array:
        """The variance of each target, under the rows' own weights."""
        shares = self.whole.weights[0] / self.whole.totals[0]
        shifted = self.values - self.values[0]
        return shares @ (shifted - shares @ shifted) ** 2

    def has_just_the_classes(self) -> bool:
        """Tell whether the rows have every class of the training rows, and no other."""
        if self.classes is None or self.n_labels != len(self.classes):
            return False
        return bool(np.bincount(self.values, minlength=self.n_labels).all())

    def code(self, label: UserData) -> int:
        """Return the position of a label among the classes."""
        assert self.classes is not None
        return self.classes.tolist().index(label)


class Scores(NamedTuple):
    """One metric's values, in the shape (n_resamples, n_candidates). NaN is not defined."""

    values: Array
    warns: Array | None = None  # where the metric itself would give a warning

    def is_quiet(self, candidate: int) -> bool:
        """Tell whether the metric would give this candidate a number, and no warning."""
        if self.warns is not None and self.warns[0, candidate]:
            return False
        return bool(np.isfinite(self.values[0, candidate]))

"""Class labels as numbers."""

from itertools import repeat

import numpy as np

from ._typing import Array


def label_codes(classes: Array, y: Array) -> Array:
    """Find each label among the sorted `classes`. One that is not there gets their count."""
    if y.dtype == object:  # numpy would bisect, by slow comparisons
        places = {label: place for place, label in enumerate(classes.tolist())}
        return np.fromiter(map(places.get, y.tolist(), repeat(len(classes))), np.intp, len(y))
    codes = np.minimum(np.searchsorted(classes, y), len(classes) - 1)
    return np.where(classes[codes] == y, codes, len(classes))

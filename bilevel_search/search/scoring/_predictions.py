"""Keeping each fit's predictions, in columns that mean the same on every split."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np

from ...utils._typing import Array, Estimator, UserData
from ..folds._structure import structure_of

Predictions = dict[str, Array]  # of one fit, by method
SIDES = ("predictions", "train_predictions")  # their keys in a fit's outcome
_BY_CLASS = ("predict_proba", "predict_log_proba", "decision_function")


class PredictionKeeper:
    """The `methods` to keep. A classifier's predicted labels are kept as positions in `labels`."""

    def __init__(
        self,
        methods: Sequence[str],
        labels: Array | None,
        on_train: bool = False,
        output_labels: Sequence[Array] = (),
    ) -> None:
        self.methods = list(methods)
        self.labels = labels
        self.on_train = on_train
        self.output_labels = output_labels  # of each target, if a classifier has several

    def methods_of(self, estimator: Estimator) -> list[str]:
        """List those of the methods that the estimator has."""
        return [method for method in self.methods if hasattr(estimator, method)]

    def collect(self, fitted: Estimator, X: UserData) -> Predictions:
        """Call the methods. One that fails is left out, as its scorer has reported the error."""
        predictions = {}
        classes = getattr(fitted, "classes_", None)
        for method in self.methods_of(fitted):
            with suppress(Exception):
                values = getattr(fitted, method)(X)
                predictions[method] = self.aligned(method, values, classes, fitted)
        return predictions

    def aligned(
        self, method: str, values: UserData, classes: Array | None, estimator: Estimator
    ) -> Array:
        """Lay out one fit's response, which follows the `classes` that it was trained on."""
        if isinstance(values, list) and method in _BY_CLASS:  # an array for each output
            return self._stacked(values, classes)
        values = np.array(values.toarray() if hasattr(values, "toarray") else values)
        if self.labels is None or classes is None:
            return values
        if method == "predict":
            positions = np.searchsorted(self.labels, values.ravel())
            if not np.array_equal(self.labels.take(positions, mode="clip"), values.ravel()):
                raise ValueError("The classifier predicts a label that is not in y.")
            return positions
        if method not in _BY_CLASS or np.array_equal(classes, self.labels):
            return values
        columns = np.searchsorted(self.labels, classes).tolist()
        width = len(self.labels)
        model = structure_of(estimator, unwraps=False).model
        is_pairwise = getattr(model, "decision_function_shape", "") == "ovo"
        if method == "decision_function" and is_pairwise:
            pairs = list(combinations(range(width), 2))
            columns = [pairs.index(pair) for pair in combinations(columns, 2)]
            width = len(pairs)
            if values.ndim == 1:  # of two classes, the sign favours the second
                values = -values[:, None]
        elif values.ndim == 1:
            values = np.column_stack([-values, values])
        widened = np.full((len(values), width), np.nan)
        widened[:, columns] = values
        return widened

    def _stacked(self, outputs: list[Array], classes: UserData) -> Array:
        """Join into the shape rows × classes × outputs, with NaN for a class that is lacking."""
        labels = self.output_labels or [np.arange(output.shape[1]) for output in outputs]
        stacked = np.full((len(outputs[0]), max(map(len, labels)), len(outputs)), np.nan)
        for number, output in enumerate(outputs):
            columns = np.arange(output.shape[1])
            if len(columns) < len(labels[number]):
                columns = np.searchsorted(labels[number], classes[number])
            stacked[:, columns, number] = output
        return stacked

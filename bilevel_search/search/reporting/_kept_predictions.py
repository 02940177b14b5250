"""Gathering every row's out-of-fold predictions into `cv_predictions_`."""

import math
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier

from ...utils._memory import require_memory
from ...utils._typing import Array, Estimator, Params
from ..folds._splits import Dataset
from ..folds._structure import configured, identity, structure_of
from ..grid._results import Evaluation
from ..scoring._predictions import PredictionKeeper, Predictions
from ..scoring._scorers import Scoring

_REFINED_ROWS = 10  # about as many as a refinement adds
_COPIES = 2  # the fits' own arrays, and the joined ones


def kind_of(params: Params) -> Hashable:
    """Make a key that is equal for candidates whose estimators have the same methods and score."""
    return identity(
        (name, value)
        for name, value in params.items()
        if isinstance(value, bool) or not isinstance(value, Real) or name.endswith("power")
    )


def _kinds(estimator: Estimator, candidates: Sequence[Params]) -> list[Estimator]:
    kinds = {kind_of(params): params for params in candidates}
    return [configured(estimator, params) for params in kinds.values()]


def _methods(keeps: object, kinds: list[Estimator], scoring: Scoring) -> list[str]:
    if not isinstance(keeps, str | list | tuple):
        called = (method for kind in kinds for method in scoring.scorer_methods(kind).values())
        methods = list(dict.fromkeys(filter(None, called)))
        if not methods:
            raise ValueError(
                f"keep_predictions=True finds no method of {type(kinds[0]).__name__} that a scorer "
                "calls for predictions. Name one, as in keep_predictions='score_samples'."
            )
        return methods
    methods = [keeps] if isinstance(keeps, str) else list(keeps)
    if not methods or not all(isinstance(method, str) for method in methods):
        raise ValueError(f"keep_predictions must name one method or more, got {keeps!r}.")
    for kind in kinds:
        for method in methods:
            if method.startswith(("fit", "_")) or not callable(getattr(kind, method, None)):
                name = type(structure_of(kind, False).model).__name__
                usual = ("predict", "predict_proba", "decision_function")
                raise ValueError(
                    f"keep_predictions names {method!r}, which {name} does not have at these "
                    f"settings. It has {[other for other in usual if hasattr(kind, other)]}."
                )
    return list(dict.fromkeys(methods))


class KeptPredictions:
    """`keeps` is the search's `keep_predictions`. Raises ValueError for a missing method."""

    def __init__(
        self,
        keeps: object,
        estimator: Estimator,
        candidates: Sequence[Params],
        data: Dataset,
        scoring: Scoring,
    ) -> None:
        self.estimator = estimator
        self.data = data
        kinds = _kinds(estimator, candidates)
        labels = None
        output_labels = []
        if is_classifier(kinds[0]) and data.y is not None and not sparse.issparse(data.y):
            y = np.asarray(data.y)
            output_labels = [np.unique(column) for column in y.reshape(len(y), -1).T]
            if len(output_labels) == 1:
                labels = output_labels.pop()
        methods = _methods(keeps, kinds, scoring)
        self.keeper = PredictionKeeper(methods, labels, output_labels=output_labels)
        self.test_indices: list[Array] = []
        self._rows: list[list[Predictions]] = []
        self._joined: dict[str, tuple[Array, Array]] = {}

    def expect(self, splits: list[tuple[Array, Array]], n_rows: int) -> None:
        """Take note of the splits. Raises MemoryError if that many rows could not be kept."""
        self.data = self.data._replace(splits=splits)
        self.test_indices = [test.copy() for _, test in splits]
        n_predicted = sum(map(len, self.test_indices))
        row_bytes = sum(map(self._bytes_per_prediction, self.keeper.methods))
        require_memory(
            (n_rows + _REFINED_ROWS) * n_predicted * row_bytes,
            f"Keeping the predictions of {n_rows:,} candidates for {n_predicted:,} rows",
            "Use fewer candidates, splits or methods, or keep_predictions=False.",
        )

    def _bytes_per_prediction(self, method: str) -> float:
        labels = self.keeper.labels
        output_labels = self.keeper.output_labels
        if method == "predict" and labels is not None:  # as positions, and then as labels
            return 8.0 * _COPIES + labels.itemsize
        if labels is not None:
            return 8.0 * _COPIES * len(labels)
        if output_labels and method == "predict":
            return _COPIES * len(output_labels) * max(output_labels[0].itemsize, 8)
        if output_labels:
            return 8.0 * _COPIES * len(output_labels) * max(map(len, output_labels))
        return 8.0 * _COPIES * math.prod(np.shape(self.data.y)[1:])

    def add(self, candidates: Iterable[int], evaluation: Evaluation) -> None:
        """Take the predictions of some of an evaluation's candidates, as the next rows."""
        splits = range(len(self.test_indices))
        for number in candidates:
            outcomes = (evaluation.outcomes[number, split] for split in splits)
            self._rows.append([outcome.get("predictions", {}) for outcome in outcomes])

    def joined(self, method: str) -> tuple[Array, Array]:
        """Return one method's array, with labels as their positions, and where it has values."""
        if method not in self._joined:
            self._joined[method] = self._join(method)
        return self._joined[method]

    def _join(self, method: str) -> tuple[Array, Array]:
        ends = np.cumsum([0, *map(len, self.test_indices)])
        parts = {
            (row, split): predictions[method]
            for row, splits in enumerate(self._rows)
            for split, predictions in enumerate(splits)
            if method in predictions
        }
        n_axes = max((part.ndim for part in parts.values()), default=1)
        shapes = [part.shape[1:] + (1,) * (n_axes - part.ndim) for part in parts.values()]
        if shapes:
            shape = tuple(np.max(shapes, axis=0).astype(int))
        else:
            shape = ()
        dtype = np.result_type(*{part.dtype for part in parts.values()} or [float])
        is_complete = (
            len(parts) == len(self._rows) * len(self.test_indices) and len(set(shapes)) == 1
        )
        if not is_complete and dtype.kind != "f":
            dtype = np.dtype(float if dtype.kind in "biu" else object)
        values = np.empty((len(self._rows), ends[-1], *shape), dtype)
        if not is_complete:
            values[...] = np.nan
        is_known = np.zeros(values.shape[:2], bool)
        for ((row, split), part), part_shape in zip(parts.items(), shapes):
            rows = slice(ends[split], ends[split + 1])
            columns = [slice(size) for size in part_shape]
            values[row][(rows, *columns)] = part.reshape(len(part), *part_shape)
            is_known[row, rows] = True
        return values, is_known

    def arrays(self) -> dict[str, Array]:
        """Return `cv_predictions_`."""
        arrays = {}
        labels = self.keeper.labels
        for method in self.keeper.methods:
            values, is_known = self.joined(method)
            if method == "predict" and labels is not None:
                values = labels[np.where(is_known, values, 0).astype(int)]
                if not is_known.all():
                    values = values.astype(float if labels.dtype.kind in "iuf" else object)
                    values[~is_known] = np.nan
            arrays[method] = values
        return arrays

"""The folds of a classification, laid out for the SVM engine: rows sorted by class."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.class_weight import compute_class_weight

from ..._exceptions import NotModelled
from ..._typing import Array, Matrix
from ...engines.kernel._kernels import Points, gamma_for
from ...engines.kernel._one_vs_one import Machine
from .._family import Fold, Rows


class Table:
    """The rows that some folds use, with one set of classes. Unseen classes come last."""

    def __init__(self, folds: Sequence[Fold], classes: Array, kernel: str) -> None:
        X, y = folds[0].X, folds[0].y
        parts = [rows for f in folds for rows in (f.train, f.test, f.scored_train) if rows]
        used = np.unique(np.concatenate([rows.positions for rows in parts]))
        codes = np.minimum(np.searchsorted(classes, y[used]), len(classes) - 1)
        codes[classes[codes] != y[used]] = len(classes)
        order = np.argsort(codes, kind="stable")
        self.classes, self.source_rows, self.codes = classes, used[order], codes[order]
        self.starts = np.searchsorted(self.codes, np.arange(len(classes) + 1))
        self.place = np.zeros(len(y), np.int64)
        self.place[self.source_rows] = np.arange(len(used))
        self.points = Points(_prepared(X, self.source_rows, kernel), kernel, keep_whole=False)

        self.firsts, self.seconds = np.triu_indices(len(classes), 1)
        own = np.minimum(self.codes, len(classes) - 1)
        lines = np.arange(len(classes) - 1)[:, None]
        other = lines + (lines >= own)
        numbers = np.zeros((len(classes), len(classes)), np.int64)
        numbers[self.firsts, self.seconds] = np.arange(len(self.firsts))
        self._pair_of = (numbers + numbers.T)[own, other]
        self._labels = np.where(own < other, 1.0, -1.0)

    def slacks(self, machine: Machine) -> Array:
        """The hinge loss of each row, in each problem that its class is in."""
        decisions = machine.output + machine.intercepts[self._pair_of]
        return np.maximum(1.0 - self._labels * decisions, 0.0)


def _prepared(X: Matrix, rows: Array, kernel: str) -> Matrix:
    if kernel == "precomputed":
        return _checked_kernel(X, rows)
    chosen = X[rows].astype(np.float64, copy=False)
    if sparse.issparse(chosen):
        chosen = sparse.csr_array(chosen)
        chosen.sum_duplicates()
    elif kernel != "poly":
        chosen -= chosen.mean(axis=0)  # the model is the same, and float32 loses less of it
    return chosen


def _checked_kernel(X: Matrix, rows: Array) -> Array:
    if sparse.issparse(X) or X.shape[0] != X.shape[1]:
        raise NotModelled("the precomputed kernel is not one dense square matrix over all rows")
    spaced = rows[:: max(len(rows) // 500, 1)]
    sample = X[np.ix_(spaced, spaced)].astype(np.float64)
    scale = np.abs(sample).max() or 1.0
    try:
        np.linalg.cholesky(sample + 1e-5 * scale * np.eye(len(spaced)))
    except np.linalg.LinAlgError:
        raise NotModelled("the precomputed kernel is not positive semidefinite") from None
    if np.abs(sample - sample.T).max() > 1e-5 * scale:
        raise NotModelled("the precomputed kernel is not symmetric")
    return X[np.ix_(rows, rows)]


class SvmFold:
    """The cost of each row of a table, in training and in validation."""

    def __init__(self, fold: Fold, table: Table, class_weight: Any) -> None:
        self.fold, self.table = fold, table
        self.class_weights = np.ones(len(table.classes))
        if class_weight is not None:
            labels = fold.y[fold.train.positions]
            self.class_weights = compute_class_weight(class_weight, classes=table.classes, y=labels)
        if not (self.class_weights > 0).all():
            raise NotModelled("a class_weight is not positive")
        by_row = np.append(self.class_weights, 0.0)[table.codes]
        self.train_costs = by_row * self._spread(fold.train)
        self.test_costs = by_row * self._spread(fold.test)
        n_test = int(np.count_nonzero(self.test_costs)) or 1
        self.test_costs *= n_test / (self.test_costs.sum() or 1.0)
        self.n_terms = n_test * (len(table.classes) - 1)  # of the validation loss
        self._gammas: dict[str, float] = {}

    def _spread(self, rows: Rows) -> Array:
        return np.bincount(self.places(rows), rows.weights, len(self.table.codes))

    def places(self, rows: Rows) -> Array:
        return self.table.place[rows.positions]

    def gamma(self, gamma: float | str) -> float:
        if not isinstance(gamma, str):
            return float(gamma)
        if gamma not in self._gammas:
            X = self.fold.X[self.fold.train.positions]
            self._gammas[gamma] = gamma_for(gamma, X.astype(np.float64, copy=False))
        return self._gammas[gamma]

    def test_hinge(self, slacks: Array) -> float:
        return float(slacks.sum(axis=0) @ self.test_costs) / self.n_terms


def svm_folds(
    folds: Sequence[Fold], kernel: str, class_weight: Any, budget: float
) -> tuple[list[SvmFold], float]:
    """Lay the folds out. Also returns what is left of the memory budget for a kernel."""
    classes = [np.unique(fold.y[fold.train.positions]) for fold in folds]
    keys = [(id(fold.X), *labels.tolist()) for fold, labels in zip(folds, classes)]
    tables = {
        key: Table([f for f, k in zip(folds, keys) if k == key], classes[keys.index(key)], kernel)
        for key in dict.fromkeys(keys)
    }
    held = sum(4 * table.points.n_rows**2 for table in tables.values())
    if held <= budget / 2 and kernel in ("rbf", "poly"):
        budget -= held
        for table in tables.values():
            table.points.keep_whole = True
    return [SvmFold(fold, tables[key], class_weight) for fold, key in zip(folds, keys)], budget

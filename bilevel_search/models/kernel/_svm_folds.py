"""A fold laid out for the SVM engine: a cost for each dual variable."""

from typing import NamedTuple

import numpy as np
from sklearn.utils.class_weight import compute_class_weight

from ...engines.kernel._svm import Variables
from ...utils._exceptions import NotModelled
from ...utils._typing import Array, UserData
from .._folds import Fold, Rows
from ._kernel_layout import KernelLayout


class PairOrder(NamedTuple):
    """One problem's variables, in the order in which libsvm is handed them."""

    variables: Array
    lines: Array
    signs: Array
    rows: Array  # of the kernel
    weights: Array
    class_weights: Array


class SvmFold:
    """For regression `classes` is None, and each row has a positive and a negative variable.

    Rows of classes that training never saw come last, with no cost.
    """

    def __init__(
        self,
        fold: Fold,
        layout: KernelLayout,
        classes: Array | None,
        codes: Array | None,
        class_weight: UserData,
    ) -> None:
        self.fold = fold
        self.layout = layout
        self.classes = classes
        n_rows = len(layout.source_rows)
        n_sides = 2 if classes is None else len(classes)
        train, test = (
            rows.spread(len(fold.y))[layout.source_rows] for rows in (fold.train, fold.test)
        )
        self.overlaps = bool(train @ test)
        self.class_weights = np.ones(n_sides)
        if codes is None:
            self.codes = np.repeat([0, 1], n_rows)
            train = np.tile(train, 2)
            test = np.tile(test, 2)
        else:
            self.codes = codes[layout.source_rows]
        if class_weight is not None:
            labels = fold.y[fold.train.positions]
            self.class_weights = compute_class_weight(class_weight, classes=classes, y=labels)
            if not (self.class_weights > 0).all():
                raise NotModelled("a class_weight is not positive")
        by_row = np.append(self.class_weights, 0.0)[self.codes]
        self.train_costs = by_row * train
        self.test_costs = by_row * test
        n_test = int(np.count_nonzero(self.test_costs)) or 1
        self.test_costs *= n_test / (self.test_costs.sum() or 1.0)
        # The number of terms in the validation loss.
        self.n_terms = n_test / 2 if codes is None else n_test * (n_sides - 1)
        starts = np.searchsorted(self.codes, np.arange(n_sides + 1))
        origins = np.zeros(2, np.int64) if codes is None else starts[:-1]
        self.variables = Variables(starts, origins, np.ones(len(by_row)), self.test_costs)
        self.firsts, self.seconds = np.nonzero(np.arange(n_sides)[:, None] < np.arange(n_sides))
        self._orders: dict[int, PairOrder] = {}
        self.scored = [self.places(rows) for rows in (fold.test, fold.scored_train) if rows]

    def places(self, rows: Rows) -> Array:
        """Return the kernel's rows for some rows of the fold."""
        return self.layout.place[rows.positions]

    def libsvm_order(self, pair: int) -> PairOrder:
        """Order the training rows class by class, as they come, without those of no weight."""
        if pair not in self._orders:
            train = self.fold.train.where(self.fold.train.weights > 0)
            rows = self.places(train)
            weights = train.weights
            variables = rows
            if self.classes is None:
                variables = np.append(rows, rows + len(self.layout.source_rows))
                rows = np.tile(rows, 2)
                weights = np.tile(weights, 2)
            first = self.firsts[pair]
            second = self.seconds[pair]
            codes = self.codes[variables]
            order = np.append(np.flatnonzero(codes == first), np.flatnonzero(codes == second))
            is_first = codes[order] == first
            self._orders[pair] = PairOrder(
                variables[order],
                np.where(is_first, second - 1, first),
                np.where(is_first, 1.0, -1.0),
                rows[order],
                weights[order],
                self.class_weights[codes[order]],
            )
        return self._orders[pair]

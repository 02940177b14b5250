"""A split of the data, as the search hands it to a model family."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets

from ..estimators._base import signs_of
from ..utils._exceptions import NotModelled
from ..utils._typing import Array, Estimator, Matrix, Params, UserData

# In root mean square. A larger column swamps the intercept and the penalty, and solvers crawl.
_LARGEST_PLAIN_COLUMN = 10.0


class Rows(NamedTuple):
    """Some rows of a fold."""

    positions: Array  # in the fold's X
    ids: Array  # in the user's X; −1 for a row that a sampler made
    weights: Array

    def where(self, mask: Array) -> "Rows":
        return Rows(self.positions[mask], self.ids[mask], self.weights[mask])

    def spread(self, n_rows: int) -> Array:
        """Return the weight of each row of the fold's X."""
        return np.bincount(self.positions, self.weights, n_rows)


class Blocks(NamedTuple):
    """The blocks of one ColumnTransformer or FeatureUnion."""

    columns: list[slice]
    weights: Array  # that the fold's X has already


class FoldVector(NamedTuple):
    """A fold's own value of a vector parameter, and how that follows the vector which is tuned.

    Folds can have different columns, and learn different values for them.
    """

    own: Array  # while the tuned vector is at `shared`
    entries: Array  # the place of each of its entries in the tuned vector
    shared: Array

    def at(self, tuned: Array | None) -> Array:
        """Apply the factors by which the tuned vector has moved."""
        if tuned is None or tuned is self.shared:
            return self.own
        factors = np.divide(tuned, self.shared, out=np.ones_like(tuned), where=self.shared > 0)
        return self.own * factors[self.entries]


@dataclass(frozen=True)
class Fold:
    """One split, as the final estimator sees it. Folds share X and y if nothing transforms them."""

    X: Matrix
    y: Array
    train: Rows  # with the weights of the fit
    test: Rows  # with the weights of the scorer
    scored_train: Rows | None = None  # the training rows as a scorer sees them, if it is to
    feature_names: Array | None = None
    steps: Estimator = None  # the search's record of what surrounds the model, fitted
    step_seconds: tuple[float, float] = (0.0, 0.0)  # that those take to fit, and to transform
    blocks: dict[str, Blocks] = field(default_factory=dict)  # by the name of their weights
    vectors: dict[str, FoldVector] = field(default_factory=dict)  # those that are its own
    factors: dict[str, float] = field(default_factory=dict)  # on a kernel model's tuned numbers

    # If X only has the inner products of some standardised rows: how many columns those had.
    turned_from: int = 0

    @cached_property
    def column_sizes(self) -> Array:
        """The root mean square of each column."""
        X = self.X
        if sparse.issparse(X):
            squares = np.bincount(X.indices, X.data**2, X.shape[1])
        else:
            squares = np.einsum("ij,ij->j", X, X)
        return np.sqrt(squares.astype(float) / X.shape[0])

    @property
    def has_plain_scales(self) -> bool:
        """Whether no column is much larger than a standardised one."""
        return bool(self.turned_from or self.column_sizes.max() <= _LARGEST_PLAIN_COLUMN)

    def vector(self, name: str, values: Params) -> Array | None:
        """Return a vector parameter on this fold. None leaves it at the estimator's value."""
        if name in self.vectors:
            return self.vectors[name].at(values.get(name))
        return values.get(name)

    def scored(self, on_train: bool) -> Rows:
        rows = self.scored_train if on_train else self.test
        assert rows is not None
        return rows

    def targets_from(self, targets: Array) -> Array:
        """Lay out many targets of the user's rows, each as the fold's own is."""
        laid_out = np.repeat(self.y[None], len(targets), axis=0)
        for rows in (self.train, self.test):
            laid_out[:, rows.positions] = targets[:, rows.ids]
        return laid_out

    def without(self, ids: Array) -> "Fold":
        """Return the fold with the user's rows `ids` dropped."""
        train, test = (rows.where(~np.isin(rows.ids, ids)) for rows in (self.train, self.test))
        return replace(self, train=train, test=test, scored_train=None)

    @cached_property
    def classes(self) -> Array:
        """The labels of the training rows, in order."""
        labels = self.y[self.train.positions]
        if labels.dtype == object:  # numpy would sort them all, by slow comparisons
            labels = np.array(list(set(labels)), object)
        return np.unique(labels)

    def has_classes(self) -> bool:
        """Tell whether it trains on two classes or more, each with some weight."""
        labels = self.y[self.train.positions]
        if self.train.weights.all():
            return bool((labels != labels[:1]).any())
        return len(np.unique(labels[self.train.weights > 0])) == len(np.unique(labels)) > 1

    def test_variance(self) -> float:
        """Compute the variance of the validation rows' target; with several, the mean."""
        y = self.y[self.test.positions]
        shares = self.test.weights / self.test.weights.sum()
        y = y - y[0]
        return float(np.mean(shares @ (y - shares @ y) ** 2))


def n_validated(folds: Sequence[Fold]) -> int:
    """Count the user's rows that some fold validates on."""
    return len(np.unique(np.concatenate([fold.test.ids for fold in folds])))


def sharing(keys: Sequence[Hashable]) -> list[list[int]]:
    """Return the positions of equal keys."""
    groups = defaultdict(list)
    for index, key in enumerate(keys):
        groups[key].append(index)
    return list(groups.values())


def as_signs(folds: Sequence[Fold]) -> tuple[list[Fold], list[Array]]:
    """Give the folds a target of ±1 for each class. Also return their classes."""
    classes = [fold.classes for fold in folds]
    signed = list(folds)
    for group in sharing([(id(f.y), *labels.tolist()) for f, labels in zip(folds, classes)]):
        signs = signs_of(folds[group[0]].y, classes[group[0]])
        for k in group:
            signed[k] = replace(folds[k], y=signs)
    return signed, classes


def with_class_weights(folds: Sequence[Fold], weight: UserData) -> list[Fold]:
    """Weigh the folds' training rows as RidgeClassifier's `class_weight` does."""
    if not weight:
        return list(folds)
    weighted_folds = []
    for fold in folds:
        factors = compute_sample_weight(weight, fold.y[fold.train.positions])
        if not (factors > 0).all():
            raise NotModelled("a class_weight is not positive")
        weighted_folds.append(
            replace(fold, train=fold.train._replace(weights=fold.train.weights * factors))
        )
    return weighted_folds


def with_all_targets(members: Sequence[Fold]) -> Fold:
    """Join the folds of several models of the same rows into one that has all their targets."""
    return replace(members[0], y=np.column_stack([fold.y for fold in members]))


def error_weights(folds: Sequence[Fold], each_its_own: bool) -> Array:
    """Weigh each fold's squared error to free it of units: by its own variance, or the mean."""
    variances = np.array([fold.test_variance() for fold in folds])
    if each_its_own and variances.all():
        return 1.0 / variances
    return np.full(len(folds), 1.0 / (variances.mean() or np.var(folds[0].y) or 1.0))


def read_labels(y: UserData) -> Array:
    """Read y as a vector of class labels."""
    labels = y if type(y) is np.ndarray and y.ndim == 1 and y.dtype.kind != "c" else column_or_1d(y)
    if labels.dtype.kind not in "iub":  # of objects, it judges by the first
        check_classification_targets(labels[:1] if labels.dtype == object else labels)
    return labels


def read_numbers(y: UserData, several: bool = False) -> Array:
    """Return a float64 vector, or with `several` targets perhaps a matrix."""
    is_plain = type(y) is np.ndarray and y.dtype.kind == "f" and y.ndim == 1 and len(y)
    if is_plain and np.isfinite(y).all():
        return y.astype(np.float64, copy=False)
    target = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
    if target.ndim == 1 or target.shape[1] == 1:
        return target.ravel()
    if not several:
        raise NotModelled("y has several targets")
    return target


def sum_by_row(folds: Sequence[Fold], values: Sequence[Array], n_rows: int) -> tuple[Array, Array]:
    """Add up the folds' `values` for each of the user's rows, and count the folds that have it.

    The last axis of a fold's values follows its training rows.
    """
    totals = np.zeros((*values[0].shape[:-1], n_rows))
    counts = np.zeros(n_rows)
    for fold, fold_values in zip(folds, values):
        totals[..., fold.train.ids] += fold_values
        counts[fold.train.ids] += 1
    return totals, counts


def have_distinct_rows(folds: Sequence[Fold], n_rows: int) -> bool:
    """Tell whether every fold trains on some of the user's `n_rows` rows, each at most once."""
    for fold in folds:
        ids = fold.train.ids
        if ids.min() < 0 or ids.max() >= n_rows or np.bincount(ids).max() > 1:
            return False
    return True

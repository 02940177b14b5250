"""The ways to say which features form a group."""

from collections import Counter
from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..utils._typing import Array, UserData


class GroupByColumn:
    """One group for each original column, after one-hot, spline or similar encoding.

    A feature belongs to the longest of `columns` that its name starts with, after any
    ``transformer__`` prefix. The estimator must see the names, so call
    ``pipeline.set_output(transform="pandas")``.

    Parameters
    ----------
    columns : iterable of str
        The names of the original columns, such as ``X.columns``.

    Examples
    --------
    >>> from bilevel_search import GroupByColumn
    >>> GroupByColumn(["age", "city"])(["spline__age_sp_0", "onehot__city_Oslo"])
    ['age', 'city']
    """

    def __init__(self, columns: Iterable[str]) -> None:
        if isinstance(columns, str):
            raise TypeError(f"columns must be a list of names, got the string {columns!r}.")
        self.columns = tuple(str(column) for column in columns)

    def __call__(self, feature_names: Iterable[str]) -> list[str]:
        """Return the original column of each feature."""
        columns = set(self.columns)
        return [self._origin(name, columns) for name in feature_names]

    @staticmethod
    def _origin(name: str, columns: set[str]) -> str:
        parts = name.split("__")
        # A transformer is often named after a column, so its prefix is the last resort.
        for skipped in [*range(1, len(parts)), 0]:
            rest = "__".join(parts[skipped:])
            for end in range(len(rest), 0, -1):
                if rest[:end] in columns and not rest[end : end + 1].isalnum():
                    return rest[:end]
        raise ValueError(
            f"groups: the feature {name!r} comes from none of the columns given to "
            "GroupByColumn. Add its column, or its own name, to the list."
        )

    def __repr__(self) -> str:
        return f"GroupByColumn({list(self.columns)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GroupByColumn) and self.columns == other.columns

    def __hash__(self) -> int:
        return hash(self.columns)


class Partition(NamedTuple):
    """Group g is called labels[g], and holds the features members[starts[g]:starts[g + 1]]."""

    labels: Array
    starts: Array
    members: Array

    def selected(self, is_used: Array) -> Array:
        """Return the labels of the groups with a feature that is used."""
        return self.labels[np.logical_or.reduceat(is_used[self.members], self.starts[:-1])]


def partition(groups: UserData, n_features: int, names: Array | None) -> Partition:
    """Read the `groups` argument of an estimator, or raise ValueError."""
    if groups is None:
        return Partition(np.arange(n_features), np.arange(n_features + 1), np.arange(n_features))
    if callable(groups):
        groups = groups(_required(names))
    if isinstance(groups, str | dict) or not np.iterable(groups):
        raise ValueError(
            f"groups must be a label for each feature, lists of columns or 'blocks'; "
            f"got {groups!r}."
        )
    if isinstance(groups, np.ndarray) and groups.ndim == 1 and groups.dtype != object:
        return _from_labels(groups, n_features)
    entries = list(groups)
    nested = [np.iterable(entry) and not isinstance(entry, str) for entry in entries]
    if not any(nested):
        return _from_labels(entries, n_features)
    if not all(nested):
        raise ValueError("groups mixes labels with lists of columns. Use one or the other.")
    return _from_lists(entries, n_features, names)


def _required(names: Array | None) -> Array:
    if names is None:
        raise ValueError(
            "groups refers to columns by name, but X has no feature names. Pass a DataFrame; in a "
            "Pipeline, call .set_output(transform='pandas') on it."
        )
    return names


def _from_labels(entries: UserData, n_features: int) -> Partition:
    if len(entries) != n_features:
        raise ValueError(
            f"groups has {len(entries)} labels, but X has {n_features} features. It takes a label "
            "for each column; groups of rows, for cross-validation, go to the search's fit."
        )
    values = np.asarray(entries)
    try:
        labels, codes = np.unique(values, return_inverse=True)
        if (labels != labels).any():
            raise TypeError("NaN")
    except TypeError as error:
        raise ValueError("groups has labels that are missing or cannot be sorted.") from error
    starts = np.concatenate([[0], np.cumsum(np.bincount(codes))])
    return Partition(labels, starts, np.argsort(codes, kind="stable"))


def _from_lists(lists: list[Any], n_features: int, names: Array | None) -> Partition:
    if names is None:
        positions = {}
    else:
        positions = {name: j for j, name in enumerate(names)}

    def position(column: UserData) -> int:
        if isinstance(column, str):
            _required(names)
            if column not in positions:
                raise ValueError(f"groups names the column {column!r}, which X does not have.")
            return positions[column]
        if isinstance(column, bool) or not isinstance(column, Integral):
            raise ValueError(f"groups must list column indices or names, got {column!r}.")
        if not 0 <= int(column) < n_features:
            raise ValueError(f"groups has the index {column}, but X has {n_features} features.")
        return int(column)

    indices = [[position(column) for column in group] for group in lists]
    if not all(indices):
        raise ValueError(f"groups has an empty group, at position {indices.index([])}.")
    members = [j for group in indices for j in group]
    repeated = [j for j, count in Counter(members).items() if count > 1]
    if repeated:
        raise ValueError(f"groups overlap: the columns {repeated[:10]} appear more than once.")
    left_out = sorted(set(range(n_features)) - set(members))
    if left_out:
        raise ValueError(f"groups must cover every column, but {left_out[:10]} are in no group.")
    starts = np.cumsum([0, *map(len, indices)])
    return Partition(np.arange(len(indices)), starts, np.array(members))

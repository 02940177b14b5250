"""Reading the splitter once."""

from typing import NamedTuple

import numpy as np

from ...utils._sklearn import count_rows, inconsistent_splits_message, take_params, take_rows
from ...utils._typing import Array, Estimator, Params, Splitter, UserData


class Part(NamedTuple):
    """Some of the user's rows, with the arguments of `fit` or of the scorer that go with them."""

    X: UserData
    y: UserData
    params: Params


class Dataset(NamedTuple):
    """The arguments of the search's `fit`, as the user gave them, and the splits."""

    X: UserData
    y: UserData
    splits: list[tuple[Array, Array]]
    fit_params: Params
    score_params: Params

    def part(self, estimator: Estimator, split: int, on_train: bool, params: Params) -> Part:
        """Copy one side of a split, cut as scikit-learn cuts it for this estimator."""
        train = self.splits[split][0]
        rows = self.splits[split][not on_train]
        X, y = take_rows(estimator, self.X, self.y, rows, train)
        return Part(X, y, take_params(self.X, params, rows))


def read_splits(
    cv: Splitter, X: UserData, y: UserData, params: Params, expected: int | None = None
) -> list[tuple[Array, Array]]:
    """Read every split, as row numbers."""
    n_rows = count_rows(X)

    def row_numbers(rows: UserData) -> Array:
        rows = np.asarray(rows)
        if rows.dtype == bool and len(rows) == n_rows:
            return np.flatnonzero(rows)
        if rows.size and (
            rows.dtype.kind not in "iu" or rows.min() < -n_rows or rows.max() >= n_rows
        ):
            raise IndexError(f"cv must give indices or boolean masks of the {n_rows} rows of X.")
        rows = rows.astype(np.int64, copy=False)
        return rows % n_rows if rows.size and rows.min() < 0 else rows

    splits = [(row_numbers(train), row_numbers(test)) for train, test in cv.split(X, y, **params)]
    if expected is not None and len(splits) != expected:
        raise ValueError(inconsistent_splits_message(expected, len(splits)))
    return splits

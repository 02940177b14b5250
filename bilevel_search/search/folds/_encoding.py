"""What a plain encoder or ColumnTransformer gives on each fold, from one reading of the table.

The labels of all the rows are numbered once. A fold's columns, means and fills come from its
training rows alone. A ValueError leaves the fold to the real steps, and to their errors.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer
from sklearn.preprocessing import OneHotEncoder

from ...engines._standardising import standardised
from ...utils._sklearn import count_rows
from ...utils._typing import Array, Estimator, Matrix, UserData
from ._plain_steps import chain_of

_LARGEST_NUMBER = 1e100  # whose square is safe


class _Entries(NamedTuple):
    """A block's output, with the same number of entries in each row. Some may be zero."""

    values: Array
    columns: Array
    width: int
    is_sparse: bool = False


class _Gaps:
    """The missing entries of a block, and the imputer that fills them."""

    def __init__(self, imputer: Estimator, given: UserData) -> None:
        self._imputer = imputer
        self._raw = np.asarray(given)
        self.mask = self._raw != self._raw

    def fills(self, train: Array) -> Array:
        """Return the value that fills each column on a fold."""
        if self.mask[train].all(axis=0).any():
            raise ValueError("a column is missing from all the training rows")
        return clone(self._imputer).fit(self._raw[train]).statistics_


class _Numbers:
    """Columns that are passed on, filled or scaled."""

    def __init__(self, given: UserData, imputer: Estimator, scaler: Estimator) -> None:
        for dtype in given.dtypes if hasattr(given, "columns") else [given.dtype]:
            if not (isinstance(dtype, np.dtype) and (dtype.kind in "iub" or dtype == np.float64)):
                raise ValueError("a column is neither of integers nor in double precision")
        self.table = np.array(given, np.float64, order="C")
        self._scaler = scaler
        self._gaps = None
        is_missing = np.isnan(self.table)
        if imputer is not None:
            clone(imputer).fit(given)  # for its errors
        if imputer is not None and is_missing.any():
            self._gaps = _Gaps(imputer, self.table.copy())
            self.table[is_missing] = 0.0
        if self.table.ndim != 2 or not np.abs(self.table).max() < _LARGEST_NUMBER:
            raise ValueError("the block is no table of ordinary numbers")

    def is_as_on_all_rows(self, train: Array) -> bool:
        return self._scaler is None and self._gaps is None

    def entries(self, rows: Array, n_train: int) -> _Entries:
        table = self.table
        if self._gaps is not None:
            table = np.where(self._gaps.mask, self._gaps.fills(rows[:n_train]).astype(float), table)
        scaler = self._scaler
        if scaler is None:
            values = table[rows]
        else:
            values = standardised(table, rows, n_train, scaler.with_mean, scaler.with_std)
        if not np.isfinite(values).all():
            raise ValueError("a fill is not finite")
        return _Entries(values, np.arange(table.shape[1]), table.shape[1])


class _Categories:
    """Columns that are encoded. `table` numbers the categories of all the columns in one run."""

    def __init__(self, given: UserData, imputer: Estimator, encoder: Estimator) -> None:
        self._encoder = encoder
        self._gaps = None
        if imputer is not None:
            gaps = _Gaps(imputer, given)
            self._gaps = gaps if gaps.mask.any() else None
            self._whole_imputer = clone(imputer)
            given = self._whole_imputer.fit_transform(given)
        whole = clone(encoder).set_params(drop=None, sparse_output=True)
        indicators = whole.fit_transform(given)
        self.table = indicators.indices.reshape(indicators.shape[0], len(whole.categories_))
        self._ends = np.cumsum([len(categories) for categories in whole.categories_])

    def _seen(self, train: Array) -> Array:
        """Mark the categories that the training rows have."""
        gaps = self._gaps
        if gaps and gaps.mask[:, gaps.fills(train) != self._whole_imputer.statistics_].any():
            raise ValueError("a fold fills a gap with another category")
        return np.bincount(self.table[train].ravel(), minlength=self._ends[-1]) > 0

    def is_as_on_all_rows(self, train: Array) -> bool:
        return self._encoder.drop is None and bool(self._seen(train).all())

    def entries(self, rows: Array, n_train: int) -> _Entries:
        drop = self._encoder.drop
        codes = self.table[rows]
        is_kept = self._seen(rows[:n_train])
        is_quiet = drop is None and self._encoder.handle_unknown == "ignore"
        if not (is_quiet or is_kept[codes[n_train:]].all()):
            raise ValueError("the encoder meets an unknown category")
        for of_column in np.split(is_kept, self._ends[:-1]):
            if drop == "first" or (drop == "if_binary" and of_column.sum() == 2):
                of_column[of_column.argmax()] = False
        columns = np.maximum(np.cumsum(is_kept, dtype=np.int32) - 1, 0)
        width = int(is_kept.sum())
        return _Entries(is_kept[codes], columns[codes], width, self._encoder.sparse_output)


class _Tap(BaseEstimator):
    """Stands in for a block, and keeps the columns that a ColumnTransformer hands to it."""

    def fit(self, X: UserData, y: UserData = None) -> Self:
        self.given_ = X
        return self

    def transform(self, X: UserData) -> Array:
        return np.zeros((count_rows(X), 1))


def _blocks_of(step: Estimator, X: UserData) -> list[tuple[Estimator, UserData]]:
    """List each block that has columns, with its input, in the order of the output."""
    if type(step) is not ColumnTransformer:
        return [(step, X)]

    def tap(block: Estimator) -> Estimator:
        return block if block == "drop" else _Tap()

    tapped = ColumnTransformer(**step.get_params(deep=False) | {"n_jobs": None})
    tapped.transformers = [(name, tap(t), columns) for name, t, columns in step.transformers]
    tapped.remainder = tap(step.remainder)
    taps = tapped.fit(X).named_transformers_
    named = [*(entry[:2] for entry in step.transformers), ("remainder", step.remainder)]
    return [(t, taps[name].given_) for name, t in named if hasattr(taps.get(name), "given_")]


class Encoding:
    """A step for which `is_plain_encoding` holds, with all the rows of a table."""

    def __init__(self, step: Estimator, X: UserData) -> None:
        if not (hasattr(X, "iloc") or type(X) is np.ndarray):
            raise ValueError("the types of X's columns could depend on its rows")
        self._sparse_threshold = getattr(step, "sparse_threshold", np.inf)
        self._blocks: list[_Numbers | _Categories] = []
        for transformer, given in _blocks_of(step, X):
            imputer, last = chain_of(transformer) or (None, None)
            kind = _Categories if isinstance(last, OneHotEncoder) else _Numbers
            self._blocks.append(kind(given, imputer, last))

    @property
    def n_bytes(self) -> int:
        """The memory that it holds, and about that of one fold's entries."""
        return 12 * sum(block.table.size for block in self._blocks)

    def is_as_on_all_rows(self, train: Array) -> bool:
        """Tell whether the step, fitted on these rows, gives what it would if fitted on all."""
        return all(block.is_as_on_all_rows(train) for block in self._blocks)

    def output(self, rows: Array, n_train: int) -> Matrix:
        """Transform some rows, as the step would once it is fitted on the first `n_train`."""
        blocks = [block.entries(rows, n_train) for block in self._blocks]
        width = sum(block.width for block in blocks)
        length = sum(block.values.shape[1] for block in blocks)
        if not (width and len(rows) * length < 2**31):
            raise ValueError("the output has no columns, or too many entries")
        values = np.empty((len(rows), length))
        columns = np.empty(values.shape, np.int32)
        first = offset = n_stored = 0
        for block in blocks:
            part = slice(first, first + block.values.shape[1])
            values[:, part] = block.values
            columns[:, part] = block.columns + min(offset, width - 1)
            first = part.stop
            offset += block.width
            if block.is_sparse:
                n_stored += int(np.count_nonzero(block.values[:n_train]))
            else:
                n_stored += n_train * block.width
        starts = np.arange(0, values.size + 1, length, dtype=np.int32)
        X = sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(rows), width))
        X.eliminate_zeros()
        has_sparse = any(block.is_sparse for block in blocks)
        if has_sparse and n_stored / (n_train * width) < self._sparse_threshold:
            return X
        return X.toarray()

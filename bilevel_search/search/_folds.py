"""Reading the splitter once, and turning each split into the final estimator's arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, get_tags

from .._exceptions import NotModelled
from .._memory import require_memory
from .._sklearn import count_rows, inconsistent_splits_message, take_params, take_rows
from .._typing import Array, Estimator, Matrix, Params
from ..estimators._weights import row_weights
from ..models._family import Family, Fold, Rows
from ._pipelines import Tap, has_transformers


@dataclass(frozen=True)
class Dataset:
    """The arguments of the search's `fit`, as the user gave them, and the splits."""

    X: Any
    y: Any
    splits: list[tuple[Array, Array]]
    fit_params: Params
    score_params: Params


def read_splits(cv: Any, X: Any, y: Any, params: Params) -> list[tuple[Array, Array]]:
    """Every split, as row numbers."""
    n_rows, expected = count_rows(X), cv.get_n_splits(X, y, **params)

    def row_numbers(rows: Any) -> Array:
        rows = np.asarray(rows)
        if rows.dtype == bool and len(rows) == n_rows:
            return np.flatnonzero(rows)
        if rows.size and (
            rows.dtype.kind not in "iu" or rows.min() < -n_rows or rows.max() >= n_rows
        ):
            raise IndexError(f"cv must give indices or boolean masks of the {n_rows} rows of X.")
        return rows.astype(np.int64) % n_rows

    splits = [(row_numbers(train), row_numbers(test)) for train, test in cv.split(X, y, **params)]
    if len(splits) != expected:
        raise ValueError(inconsistent_splits_message(expected, len(splits)))
    return splits


def as_matrix(X: Any) -> Matrix:
    """Finite numbers, dense or CSR. Float arrays are not copied."""
    return check_array(X, accept_sparse="csr", dtype=[np.float64, np.float32], input_name="X")


def _feature_names(X: Any) -> Array | None:
    names = list(getattr(X, "columns", ()))
    is_text = [isinstance(name, str) for name in names]
    if any(is_text) and not all(is_text):
        raise TypeError("the column names of X mix strings with other types")
    return np.array(names, dtype=object) if any(is_text) else None


def _weights(params: Params, n_rows: int) -> Array:
    given = params.get("sample_weight")
    if given is not None and (np.asarray(given, dtype=float) < 0).any():
        raise NotModelled("some sample_weight is negative")
    return row_weights(given, n_rows)


def _fit_weights(params: Params, n_rows: int) -> Array:
    if others := sorted(params.keys() - {"sample_weight"}):
        raise NotModelled(f"the final estimator's fit is given {', '.join(others)}")
    return _weights(params, n_rows)


def build_folds(
    estimator: Estimator, family: type[Family], data: Dataset, with_train: bool
) -> list[Fold | Exception]:
    """A fold for each split, or the error that stood in its way."""
    if data.y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None"
        )
    y = family.read_target(data.y)
    score_weights = _weights(data.score_params, len(y))
    if not has_transformers(estimator):
        return list(_shared_folds(estimator, data, y, score_weights, with_train))
    folds: list[Fold | Exception] = []
    for train, test in data.splits:
        try:
            fold = _transformed_fold(estimator, data, y, score_weights, train, test, with_train)
        except (MemoryError, NotModelled):
            raise
        except Exception as error:  # a real fit will meet it again, and report it in its place
            folds.append(error)
            continue
        folds.append(fold)
        size = fold.X.data.nbytes * 1.5 if sparse.issparse(fold.X) else fold.X.nbytes
        require_memory(
            size * (len(data.splits) - len(folds)),
            "Holding every fold's transformed rows",
            "Use fewer folds, or fewer output features.",
        )
    return folds


def _shared_folds(
    estimator: Estimator, data: Dataset, y: Array, score_weights: Array, with_train: bool
) -> list[Fold]:
    tap = Tap(estimator)
    weights = _fit_weights(tap.fit(data.X, data.y, data.fit_params)[1], len(y))
    X, names = as_matrix(data.X), _feature_names(data.X)
    if get_tags(estimator).input_tags.pairwise:
        take_rows(estimator, data.X, None, [0], [0])  # for its errors on a malformed kernel
    return [
        Fold(
            X,
            y,
            Rows(train, train, weights[train]),
            Rows(test, test, score_weights[test]),
            Rows(train, train, score_weights[train]) if with_train else None,
            names,
            tap.transformers(),
        )
        for train, test in data.splits
    ]


def _transformed_fold(
    estimator: Estimator,
    data: Dataset,
    y: Array,
    score_weights: Array,
    train: Array,
    test: Array,
    with_train: bool,
) -> Fold:
    def raw(rows: Array) -> tuple[Any, Any]:
        return take_rows(estimator, data.X, data.y, rows, train)

    tap = Tap(estimator)
    fitted, params = tap.fit(*raw(train), take_params(data.X, data.fit_params, train))
    blocks, ids = [as_matrix(fitted), as_matrix(tap.transform(raw(test)[0]))], [train, test]
    positions = np.arange(2 * len(train) + len(test))
    scored = positions[: len(train)]
    if with_train:
        # A scorer sees `transform`, which for TargetEncoder is not what `fit_transform` gave.
        again = as_matrix(tap.transform(raw(train)[0]))
        if abs(again - blocks[0]).max() > 1e-10 * abs(again).max():
            blocks, ids, scored = [*blocks, again], [*ids, train], positions[-len(train) :]
    if [block.shape[0] for block in blocks] != [len(rows) for rows in ids]:
        raise NotModelled("a transformer changes the number of rows")
    return Fold(
        sparse.vstack(blocks, format="csr") if sparse.issparse(fitted) else np.concatenate(blocks),
        y[np.concatenate(ids)],
        Rows(positions[: len(train)], train, _fit_weights(params, len(train))),
        Rows(positions[len(train) : len(train) + len(test)], test, score_weights[test]),
        Rows(scored, train, score_weights[train]) if with_train else None,
        _feature_names(fitted),
        tap.transformers(),
    )

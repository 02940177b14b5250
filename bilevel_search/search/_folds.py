"""Reading the splitter once, and turning each split into the final estimator's arrays."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from scipy import sparse
from sklearn.utils import check_array, get_tags
from sklearn.utils.parallel import Parallel, delayed

from .._exceptions import NotModelled
from .._memory import require_memory
from .._sklearn import count_rows, inconsistent_splits_message, take_params, take_rows
from .._typing import Array, Estimator, Matrix, Params
from ..estimators._weights import row_weights
from ..models._family import Family
from ..models._folds import Fold, Rows
from ._pipelines import anatomy, model_inputs
from ._tap import Caught, fitted_shell
from ._wrappers import inner_targets

_WORTH_PROCESSES = 0.5  # seconds
Split = list[Fold] | Exception  # or the error that stood in the way


class _Block(NamedTuple):
    X: Any
    y: Any
    ids: Array
    weights: Array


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
    is_plain = type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2 and X.size
    if is_plain and X.size < 10**5 and np.isfinite(X).all():
        return X
    return check_array(X, accept_sparse="csr", dtype=[np.float64, np.float32], input_name="X")


def is_pairwise(estimator: Estimator) -> bool:
    is_precomputed = getattr(anatomy(estimator).model, "kernel", None) == "precomputed"
    return is_precomputed and get_tags(estimator).input_tags.pairwise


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


def _require_target(y: Any, estimator: Estimator) -> None:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None"
        )


def whole_fold(family: type[Family], caught: Caught) -> Fold:
    """The fold that trains, and validates, on all that a model's `fit` was given."""
    y = family.read_target(caught.y)
    rows = Rows(np.arange(len(y)), np.arange(len(y)), _fit_weights(caught.params, len(y)))
    return Fold(as_matrix(caught.X), y, rows, rows, None, _feature_names(caught.X))


class FoldMaker(NamedTuple):
    """Makes the folds of an estimator. A split has one for each model inside the estimator."""

    estimator: Estimator
    family: type[Family]
    data: Dataset
    with_train: bool

    def shares_its_rows(self) -> bool:
        parts = anatomy(self.estimator)
        return parts.wrapper is None and not parts.transforms

    def shared_folds(self) -> list[Split]:
        estimator, data, shell = self.estimator, self.data, None
        _require_target(data.y, estimator)
        y, params = self.family.read_target(data.y), data.fit_params
        if anatomy(estimator).prefix:
            shell, (caught,) = fitted_shell(estimator, data.X, data.y, params)
            params = caught.params
        weights, score_weights = _fit_weights(params, len(y)), _weights(data.score_params, len(y))
        X, names = as_matrix(data.X), _feature_names(data.X)
        if is_pairwise(estimator):
            take_rows(estimator, data.X, None, [0], [0])  # for its errors on a malformed kernel

        def fold(train: Array, test: Array) -> Fold:
            scored = Rows(train, train, score_weights[train]) if self.with_train else None
            rows = Rows(train, train, weights[train]), Rows(test, test, score_weights[test])
            return Fold(X, y, *rows, scored, names, shell)

        return [[fold(train, test)] for train, test in data.splits]

    def transformed_split(self, number: int) -> Split:
        try:
            return self._transformed(*self.data.splits[number])
        except MemoryError:
            raise
        except Exception as error:  # a real fit will meet it again, and report it in its place
            return error.with_traceback(None)

    def _transformed(self, train: Array, test: Array) -> list[Fold]:
        data, resamples = self.data, anatomy(self.estimator).resamples
        _require_target(data.y, self.estimator)
        if sparse.issparse(data.y):
            raise NotModelled("y is sparse")
        score_weights = _weights(data.score_params, count_rows(data.y))

        def raw(rows: Array) -> tuple[Any, Any]:
            return take_rows(self.estimator, data.X, data.y, rows, train)

        params = take_params(data.X, data.fit_params, train)
        shell, caught = fitted_shell(self.estimator, *raw(train), params)
        scored = []
        for ids in [test, train] if self.with_train else [test]:
            X, y = raw(ids)
            inputs, targets = model_inputs(shell, X), inner_targets(anatomy(shell).wrapper, y)
            scored.append([_Block(*pair, ids, score_weights[ids]) for pair in zip(inputs, targets)])
        folds: list[Fold] = []
        for k, given in enumerate(caught):
            ids = np.full(count_rows(given.y), -1) if resamples else train
            fitted = _Block(given.X, given.y, ids, _fit_weights(given.params, len(ids)))
            blocks = [fitted, *(each[k] for each in scored)]
            same_X = k > 0 and given.X is caught[0].X
            folds.append(self._fold(blocks, shell, folds[0].X if same_X else None))
        return folds

    def _fold(self, blocks: list[_Block], shell: Estimator, X: Matrix | None) -> Fold:
        """The blocks are the training rows, the test rows, and perhaps the scored training rows."""
        if any(count_rows(block.X) != len(block.ids) for block in blocks):
            raise NotModelled("a transformer changes the number of rows")
        sizes = [len(block.ids) for block in blocks]
        positions = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        X = _stacked([as_matrix(block.X) for block in blocks]) if X is None else X
        if X.shape[0] < sum(sizes):
            positions[2] = positions[0]
        y = np.concatenate([self.family.read_target(block.y) for block in blocks])[: X.shape[0]]
        train, test, *scored = (Rows(p, b.ids, b.weights) for p, b in zip(positions, blocks))
        return Fold(X, y, train, test, next(iter(scored), None), _feature_names(blocks[0].X), shell)


def _stacked(blocks: list[Matrix]) -> Matrix:
    # A scorer sees `transform`, which for TargetEncoder is not what `fit_transform` gave.
    if len(blocks) == 3 and blocks[0].shape == blocks[2].shape:
        is_repeat = abs(blocks[2] - blocks[0]).max() <= 1e-10 * abs(blocks[0]).max()
        blocks = blocks[:2] if is_repeat else blocks
    if sparse.issparse(blocks[0]):
        return sparse.vstack(blocks, format="csr")
    return np.concatenate(blocks)


def _check_room(split: Split, count: int) -> None:
    matrices = {} if isinstance(split, Exception) else {id(fold.X): fold.X for fold in split}
    size = sum(X.data.nbytes * 1.5 if sparse.issparse(X) else X.nbytes for X in matrices.values())
    what = "Holding every fold's transformed rows"
    require_memory(size * count, what, "Use fewer folds, or fewer output features.")


def transformed_splits(makers: Sequence[FoldMaker], n_jobs: int | None) -> Iterator[list[Split]]:
    """The splits of each maker. The transformers use `n_jobs` if they take long enough."""
    if not makers:
        return
    n_splits, began = len(makers[0].data.splits), perf_counter()
    done = [makers[0].transformed_split(0)]
    is_slow = (perf_counter() - began) * (len(makers) * n_splits - 1) > _WORTH_PROCESSES
    n_workers = effective_n_jobs(n_jobs) if is_slow else 1
    at_once = math.ceil(2 * n_workers / n_splits) if n_workers > 1 else 1
    _check_room(done[0], at_once * n_splits - 1)
    for first in range(0, len(makers), at_once):
        tasks = list(product(makers[first : first + at_once], range(n_splits)))[len(done) :]
        if n_workers > 1:
            done += Parallel(n_jobs)(delayed(FoldMaker.transformed_split)(*t) for t in tasks)
        else:
            done += [FoldMaker.transformed_split(*task) for task in tasks]
        while done:
            yield done[:n_splits]
            del done[:n_splits]

"""Turning each split into the arrays that a family reads."""

import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, get_tags
from sklearn.utils.validation import has_fit_parameter

from ....estimators._weights import row_weights
from ....models._family import Family
from ....models._folds import Fold, Rows
from ....utils._exceptions import NotModelled
from ....utils._input_checks import has_repeated_entries
from ....utils._sklearn import count_rows, take_entries, take_rows
from ....utils._typing import Array, Estimator, Matrix, Params, UserData
from ...folds._catching import caught_fit
from ...folds._splits import Dataset, Part
from ...folds._steps import Inputs
from ...folds._structure import structure_of
from ._wrappers import inner_targets

Split = list[Fold] | Exception  # a fold for each model inside the estimator, or what went wrong
_CHECKED_ROWS = 300


class _Block(NamedTuple):
    X: UserData
    y: UserData
    ids: Array
    weights: Array


def _as_matrix(X: UserData, adds_entries: bool) -> Matrix:
    """Check for finite numbers, dense or CSR. Float arrays are not copied."""
    is_plain = type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2 and X.size
    if is_plain and X.flags.aligned and X.size < 10**5 and np.isfinite(X).all():
        return X
    X = check_array(X, accept_sparse="csr", dtype=[np.float64, np.float32], input_name="X")
    if has_repeated_entries(X):
        if not adds_entries:
            raise NotModelled("the sparse X stores an element twice", "Call X.sum_duplicates()")
        X = X.copy()
        X.sum_duplicates()
    return X


def _is_pairwise(estimator: Estimator) -> bool:
    is_precomputed = getattr(structure_of(estimator).model, "kernel", None) == "precomputed"
    return is_precomputed and get_tags(estimator).input_tags.pairwise


def _feature_names(X: UserData) -> Array | None:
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
    others = sorted(params.keys() - {"sample_weight"})
    if others:
        raise NotModelled(f"the final estimator's fit is given {', '.join(others)}")
    return _weights(params, n_rows)


def _require_taken(params: Params, family: type[Family]) -> None:
    if "sample_weight" in params and not has_fit_parameter(family.estimator_type, "sample_weight"):
        raise NotModelled("the estimator's fit takes no sample_weight")


def _require_target(y: UserData, estimator: Estimator) -> None:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None"
        )


def whole_fold(
    family: type[Family], caught: Part, steps: Estimator = None, X: Matrix = None
) -> Fold:
    """Make the fold that trains on all that a model's `fit` was given, which may be known as `X`.

    It validates on a few of the same rows, which show whether rounding decides the model.
    """
    y = family.read_target(caught.y)
    every = np.arange(len(y))
    train = Rows(every, every, _fit_weights(caught.params, len(y)))
    weighted = np.flatnonzero(train.weights)
    test = train.where(weighted[:: len(weighted) // _CHECKED_ROWS + 1])
    if X is None:
        X = _as_matrix(caught.X, family.adds_repeated_entries)
    return Fold(X, y, train, test, None, _feature_names(caught.X), steps)


def shared_folds(
    estimator: Estimator, family: type[Family], data: Dataset, with_train: bool, is_twin: bool
) -> list[list[Fold]]:
    """Make the folds of a model that gets the user's own rows. They share one X."""
    _require_target(data.y, estimator)
    y = family.read_target(data.y)
    params = data.fit_params
    steps = None
    if structure_of(estimator).prefix:
        steps = copy.deepcopy(estimator)
        (caught,) = caught_fit(steps, Part(data.X, data.y, params), None)
        params = caught.params if caught else params
    _require_taken(params, family)
    weights = _fit_weights(params, len(y))
    score_weights = _weights(data.score_params, len(y))
    X = _as_matrix(data.X, family.adds_repeated_entries and not is_twin)
    names = _feature_names(data.X)
    if _is_pairwise(estimator):
        take_rows(estimator, data.X, None, [0], [0])  # for its errors on a malformed kernel

    def fold(train: Array, test: Array) -> Fold:
        if with_train:
            scored = Rows(train, train, score_weights[train])
        else:
            scored = None
        rows = Rows(train, train, weights[train]), Rows(test, test, score_weights[test])
        return Fold(X, y, *rows, scored, names, steps)

    return [[fold(train, test)] for train, test in data.splits]


def transformed_folds(
    inputs: Inputs | Exception, family: type[Family], data: Dataset, split: int, is_twin: bool
) -> Split:
    """Return the folds of one split, from what the fitted steps give."""
    if isinstance(inputs, Exception):
        return inputs
    try:
        return _folds(inputs, family, data, split, is_twin)
    except MemoryError:
        raise
    except Exception as error:  # a real fit will meet it again, and report it in its place
        return error.with_traceback(None)


def _folds(
    inputs: Inputs, family: type[Family], data: Dataset, split: int, is_twin: bool
) -> list[Fold]:
    (train, test) = data.splits[split]
    parts = structure_of(inputs.steps)
    _require_target(data.y, inputs.steps)
    if sparse.issparse(data.y):
        raise NotModelled("y is sparse")
    score_weights = _weights(data.score_params, count_rows(data.y))
    scored = []
    for ids, tables in zip((test, train), inputs.predicted_on):
        targets = inner_targets(parts.wrapper, take_entries(data.y, ids))
        scored.append([_Block(*pair, ids, score_weights[ids]) for pair in zip(tables, targets)])
    folds: list[Fold] = []
    for k, given in enumerate(inputs.fitted_on):
        if parts.resamples:
            ids = np.full(count_rows(given.y), -1)
        else:
            ids = train
        _require_taken(given.params, family)
        fitted = _Block(given.X, given.y, ids, _fit_weights(given.params, len(ids)))
        is_same = k > 0 and given.X is inputs.fitted_on[0].X
        blocks = [fitted, *(side[k] for side in scored)]
        folds.append(_fold(blocks, family, inputs, folds[0].X if is_same else None, is_twin))
    return folds


def _fold(
    blocks: list[_Block], family: type[Family], inputs: Inputs, X: Matrix | None, is_twin: bool
) -> Fold:
    """Join the training rows, the test rows, and perhaps the scored training rows."""
    if any(count_rows(block.X) != len(block.ids) for block in blocks):
        raise NotModelled("a transformer changes the number of rows")
    names = _feature_names(blocks[0].X)
    if any(not np.array_equal(_feature_names(b.X), names) for b in blocks[1:]):  # type: ignore[arg-type]
        raise NotModelled("a transformer gives other columns for other rows")
    sizes = [len(block.ids) for block in blocks]
    positions = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    if X is None:
        adds_entries = family.adds_repeated_entries and not is_twin
        X = _stacked([_as_matrix(block.X, adds_entries) for block in blocks])
    if X.shape[0] < sum(sizes):
        positions[2] = positions[0]
    y = np.concatenate([family.read_target(block.y) for block in blocks])[: X.shape[0]]
    train, test, *scored = (Rows(p, b.ids, b.weights) for p, b in zip(positions, blocks))
    return Fold(X, y, train, test, next(iter(scored), None), names, inputs.steps, inputs.seconds)


def _stacked(blocks: list[Matrix]) -> Matrix:
    if len({(sparse.issparse(block), block.dtype) for block in blocks}) > 1:
        raise NotModelled("a transformer gives another type for other rows")
    # A scorer sees `transform`, which for TargetEncoder is not what `fit_transform` gave.
    may_repeat = len(blocks) == 3 and blocks[0].shape == blocks[2].shape
    if may_repeat and not (blocks[2] != blocks[0]).sum():
        blocks = blocks[:2]
    if sparse.issparse(blocks[0]):
        return sparse.vstack(blocks, format="csr")
    return np.concatenate(blocks)

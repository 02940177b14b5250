"""Folds behind a plain StandardScaler or encoder, made straight from the data."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import assert_all_finite

from ....engines._standardising import (
    standardised,
    standardised_products,
    with_products,
)
from ....models._folds import Fold
from ....utils._exceptions import NotModelled
from ....utils._memory import require_memory
from ....utils._sklearn import count_rows
from ....utils._typing import Array, Matrix, Params
from ...folds._cache import bytes_of
from ...folds._encoding import Encoding
from ...folds._plain_steps import is_plain_encoding, is_plain_scaler
from ...folds._structure import structure_of
from .._results import Request
from ._model_folds import shared_folds
from ._subgrids import Subgrid

WIDE = 2  # columns for each row, from which the rows' inner products are the smaller form


class TabledStep(ABC):
    """A step whose X is a column of numbers of rows, and which has its outputs in tables."""

    @abstractmethod
    def table(self, train: Array) -> tuple[Array, int]:
        """Return each row's output when it is fitted on these, and a fold's `turned_from`."""


def needs_no_fitted_step(request: Request, subgrid: Subgrid) -> bool:
    """Tell whether the only step is a scaler, an encoding or a table that nothing asks to see."""
    pipeline = subgrid.estimator
    if type(pipeline) is not Pipeline or len(pipeline.steps) != 2 or pipeline.verbose:
        return False
    (_, step), (_, model) = pipeline.steps
    is_known = is_plain_scaler(step) or isinstance(step, TabledStep)
    if not isinstance(getattr(model, "groups", None), str):  # or it would ask for the blocks
        is_known = is_known or is_plain_encoding(step)
    if not is_known or structure_of(pipeline).model is not model:
        return False
    scoring = request.scoring
    if None in scoring.read(pipeline) or scoring.calls_score_of_a_glm(pipeline):
        return False
    if get_config()["enable_metadata_routing"] or getattr(model, "kernel", "") == "precomputed":
        return False
    is_for_the_model = request.data.fit_params.keys() <= {f"{subgrid.prefix}sample_weight"}
    return is_for_the_model and not (subgrid.vectors or request.settings.keep_relaxed)


def reads_only_products(request: Request, subgrid: Subgrid) -> bool:
    """Tell whether every candidate's answer depends on X through its rows' inner products alone."""
    family = subgrid.family
    if request.answer.is_estimators_own and not family.turns_like_its_estimator:
        return False
    own_values = family.own_values(subgrid.model)
    return request.settings.accelerate and all(
        family.reads_only_products(variant.model, own_values | point)
        for variant in subgrid.variants
        for point in variant.points
    )


def direct_folds(request: Request, subgrid: Subgrid) -> list[list[Fold]] | None:
    """Make each split's fold. None leaves the data to the step itself, and to its errors."""
    data = request.data
    splits = [data.splits[k] for k in request.splits]
    if sparse.issparse(data.X) or not all(len(train) and len(test) for train, test in splits):
        return None
    step = subgrid.estimator.steps[0][1]
    is_encoded = not isinstance(step, StandardScaler | TabledStep)
    fit_params: Params = {name.rpartition("__")[2]: v for name, v in data.fit_params.items()}
    chosen = data._replace(splits=splits, fit_params=fit_params)
    if is_encoded:
        chosen = chosen._replace(X=np.zeros((count_rows(data.X), 1)))
    try:
        made = shared_folds(subgrid.model, subgrid.family, chosen, request.folds.with_train, True)
        folds = [fold for (fold,) in made]
        if is_encoded:
            return _encoded_folds(request, subgrid, folds)
    except (NotModelled, ValueError, TypeError, LookupError):
        return None
    return _scaled_folds(request, subgrid, folds)


def _require_room(n_bytes: float) -> None:
    remedy = "Use fewer folds, or fewer output features."
    require_memory(n_bytes, "Holding every fold's transformed rows", remedy)


def _encoded_folds(request: Request, subgrid: Subgrid, folds: list[Fold]) -> list[list[Fold]]:
    key = Encoding, subgrid.setting(request.estimator).key
    encoding = request.folds.cache.get(key)
    if encoding is None:
        encoding = Encoding(subgrid.estimator.steps[0][1], request.data.X)
        request.folds.cache.put(key, encoding, encoding.n_bytes)
    if all(encoding.is_as_on_all_rows(fold.train.ids) for fold in folds):
        every = np.arange(len(folds[0].y))
        X = encoding.output(every, len(every))
        return [[replace(fold, X=X)] for fold in folds]
    made: list[list[Fold]] = []
    for fold in folds:
        request.deadline.check()
        X = encoding.output(np.append(fold.train.ids, fold.test.ids), len(fold.train.ids))
        if not made:
            _require_room(bytes_of(X) * (len(folds) - 1))
        made.append([_on_own_rows(fold, X, 0)])
    return made


def _scaled_folds(
    request: Request, subgrid: Subgrid, unscaled: list[Fold]
) -> list[list[Fold]] | None:
    X = unscaled[0].X
    if X.dtype != np.float64 or not max(X.max(), -X.min()) < 1e100:
        return None
    scaler = subgrid.estimator.steps[0][1]
    if isinstance(scaler, TabledStep):
        return _looked_up(scaler, unscaled)
    sizes = [len(fold.train.ids) + len(fold.test.ids) for fold in unscaled]
    is_wide = scaler.with_mean and X.shape[1] >= WIDE * max(sizes)
    turns = is_wide and reads_only_products(request, subgrid)
    _require_room(8 * sum(sizes) * (max(sizes) if turns else X.shape[1]))
    X = np.require(X, requirements=["C", "A"])
    folds = []
    for fold in unscaled:
        request.deadline.check()
        folds.append([_scaled(fold, X, scaler, turns, is_wide and subgrid.family.reads_by_column)])
    return folds


def _scaled(fold: Fold, X: Array, scaler: StandardScaler, turns: bool, by_column: bool) -> Fold:
    n_train = len(fold.train.ids)
    rows = np.append(fold.train.ids, fold.test.ids)
    if turns:
        products = standardised_products(X, rows, n_train, scaler.with_std)
        return _on_own_rows(fold, with_products(products), X.shape[1])
    scaled = standardised(X, rows, n_train, scaler.with_mean, scaler.with_std, by_column)
    return _on_own_rows(fold, scaled, 0)


def _looked_up(step: TabledStep, folds: list[Fold]) -> list[list[Fold]] | None:
    numbers = folds[0].X[:, 0].astype(np.intp)
    made = []
    for fold in folds:
        try:
            table, turned_from = step.table(numbers[fold.train.ids])
            X = table[numbers[np.append(fold.train.ids, fold.test.ids)]]
            assert_all_finite(X)
        except ValueError:
            return None
        made.append([_on_own_rows(fold, X, turned_from)])
    return made


def _on_own_rows(fold: Fold, X: Matrix, turned_from: int) -> Fold:
    """Give a fold an X that holds its training rows, and then its validation rows."""
    first, last = np.split(np.arange(X.shape[0]), [len(fold.train.ids)])
    y = fold.y[np.append(fold.train.ids, fold.test.ids)]
    train = fold.train._replace(positions=first)
    test = fold.test._replace(positions=last)
    scored = fold.scored_train and fold.scored_train._replace(positions=first)
    return Fold(X, y, train, test, scored, turned_from=turned_from)

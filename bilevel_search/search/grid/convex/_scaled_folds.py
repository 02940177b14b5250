"""Folds behind a plain StandardScaler, made straight from the data. No step is fitted."""

from abc import ABC, abstractmethod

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
from ....utils._typing import Array, Estimator, Params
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


def is_plain_scaler(step: Estimator) -> bool:
    """Tell whether it is StandardScaler itself, with nothing added to the instance."""
    settings = {"copy", "with_mean", "with_std"}
    if type(step) is not StandardScaler or vars(step).keys() != settings:
        return False
    return step.copy is True and all(isinstance(vars(step)[name], bool) for name in settings)


def needs_only_scaling(request: Request, subgrid: Subgrid) -> bool:
    """Tell whether the only step is a scaler or a table, which nothing will ask to see."""
    pipeline = subgrid.estimator
    if type(pipeline) is not Pipeline or len(pipeline.steps) != 2 or pipeline.verbose:
        return False
    (_, scaler), (_, model) = pipeline.steps
    is_known = is_plain_scaler(scaler) or isinstance(scaler, TabledStep)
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


def scaled_folds(request: Request, subgrid: Subgrid, may_turn: bool) -> list[list[Fold]] | None:
    """Make each split's fold. None leaves the data to the scaler itself, and to its errors."""
    data = request.data
    if sparse.issparse(data.X):
        return None
    fit_params: Params = {name.rpartition("__")[2]: v for name, v in data.fit_params.items()}
    chosen = data._replace(splits=[data.splits[k] for k in request.splits], fit_params=fit_params)
    try:
        unscaled = shared_folds(
            subgrid.model, subgrid.family, chosen, request.folds.with_train, True
        )
    except (NotModelled, ValueError, TypeError):
        return None
    X = unscaled[0][0].X
    if X.dtype != np.float64 or not all(len(train) and len(test) for train, test in chosen.splits):
        return None
    if not max(X.max(), -X.min()) < 1e100:
        return None
    scaler = subgrid.estimator.steps[0][1]
    if isinstance(scaler, TabledStep):
        return _looked_up(scaler, [fold for (fold,) in unscaled])
    sizes = [len(train) + len(test) for train, test in chosen.splits]
    turns = may_turn and scaler.with_mean and X.shape[1] >= WIDE * max(sizes)
    n_bytes = 8 * sum(sizes) * (max(sizes) if turns else X.shape[1])
    remedy = "Use fewer folds, or fewer output features."
    require_memory(n_bytes, "Holding every fold's transformed rows", remedy)
    X = np.require(X, requirements=["C", "A"])
    folds = []
    for (fold,) in unscaled:
        request.deadline.check()
        folds.append([_scaled(fold, X, scaler, turns)])
    return folds


def _scaled(fold: Fold, X: Array, scaler: StandardScaler, turns: bool) -> Fold:
    n_train = len(fold.train.ids)
    rows = np.append(fold.train.ids, fold.test.ids)
    if turns:
        products = standardised_products(X, rows, n_train, scaler.with_std)
        return _on_own_rows(fold, with_products(products), X.shape[1])
    return _on_own_rows(fold, standardised(X, rows, n_train, scaler.with_mean, scaler.with_std), 0)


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


def _on_own_rows(fold: Fold, X: Array, turned_from: int) -> Fold:
    """Give a fold an X that holds its training rows, and then its validation rows."""
    first, last = np.split(np.arange(len(X)), [len(fold.train.ids)])
    y = fold.y[np.append(fold.train.ids, fold.test.ids)]
    train = fold.train._replace(positions=first)
    test = fold.test._replace(positions=last)
    scored = fold.scored_train and fold.scored_train._replace(positions=first)
    return Fold(X, y, train, test, scored, turned_from=turned_from)

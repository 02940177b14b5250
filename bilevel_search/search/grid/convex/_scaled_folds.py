"""Folds behind a plain StandardScaler, made straight from the data. No step is fitted."""

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from ....engines._standardising import standardise, standardised_products, with_products
from ....models._folds import Fold, Rows
from ....utils._exceptions import NotModelled
from ....utils._memory import require_memory
from ....utils._typing import Array, Estimator, Params
from ...folds._structure import structure_of
from .._results import Request
from ._model_folds import shared_folds
from ._subgrids import Subgrid

WIDE = 2  # columns for each row, from which the rows' inner products are the smaller form


def is_plain_scaler(step: Estimator) -> bool:
    """Tell whether it is StandardScaler itself, with nothing added to the instance."""
    settings = {"copy", "with_mean", "with_std"}
    if type(step) is not StandardScaler or vars(step).keys() != settings:
        return False
    return step.copy is True and all(isinstance(vars(step)[name], bool) for name in settings)


def needs_only_scaling(request: Request, subgrid: Subgrid) -> bool:
    """Tell whether the steps are one scaler, and nothing will ask for the fitted pipeline."""
    pipeline = subgrid.estimator
    if type(pipeline) is not Pipeline or len(pipeline.steps) != 2 or pipeline.verbose:
        return False
    (_, scaler), (_, model) = pipeline.steps
    if not is_plain_scaler(scaler) or structure_of(pipeline).model is not model:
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
    sizes = [len(train) + len(test) for train, test in chosen.splits]
    turns = may_turn and scaler.with_mean and X.shape[1] >= WIDE * max(sizes)
    n_bytes = 8 * sum(sizes) * (max(sizes) if turns else X.shape[1])
    remedy = "Use fewer folds, or fewer output features."
    require_memory(n_bytes, "Holding every fold's transformed rows", remedy)
    folds = []
    for (fold,) in unscaled:
        request.deadline.check()
        folds.append([_scaled(fold, scaler, turns)])
    return folds


def _scaled(fold: Fold, scaler: StandardScaler, turns: bool) -> Fold:
    """The training rows come first, and then the validation rows."""
    n_train = len(fold.train.ids)
    rows = np.append(fold.train.ids, fold.test.ids)
    if turns:
        X = with_products(standardised_products(fold.X, rows, n_train, scaler.with_std))
    else:
        X = fold.X.take(rows, axis=0)
        standardise(X, n_train, scaler.with_mean, scaler.with_std)

    def placed(given: Rows, places: Array) -> Rows:
        return given._replace(positions=places)

    first, last = np.split(np.arange(len(rows)), [n_train])
    scored = fold.scored_train and placed(fold.scored_train, first)
    train = placed(fold.train, first)
    turned_from = fold.X.shape[1] if turns else 0
    return Fold(X, fold.y[rows], train, placed(fold.test, last), scored, turned_from=turned_from)

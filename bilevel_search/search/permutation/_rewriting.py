"""Rewriting an estimator into one that gives the same scores for less work."""

import copy
from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
from sklearn import get_config, model_selection
from sklearn.metrics import check_scoring
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline

from ...models._registry import INVALID_SETTING, family_of
from ...solver._settings import IPDwCA
from ...utils import _sklearn
from ...utils._exceptions import NotModelled
from ...utils._typing import Estimator, Params, Scorer, UserData
from .. import _twins
from .._cv import BilevelSearchCV
from .._space import Elementwise
from ..folds._plain_steps import is_plain_scaler
from ..folds._structure import configured
from ..grid.convex._direct_folds import WIDE
from ..scoring._scorers import default_metric
from ._remembered import Tables, as_numbers, is_blind, with_look_up

_TWINS = {
    model_selection.GridSearchCV: _twins.GridSearchCV,
    model_selection.RandomizedSearchCV: _twins.RandomizedSearchCV,
}
SEARCHES = (*_TWINS.values(), BilevelSearchCV)
_STRENGTHS = ("C", "alpha", "gamma", "epsilon")  # any value of these leaves the kind of model


class Rewritten(NamedTuple):
    """An estimator, and the X that it takes."""

    estimator: Estimator
    X: UserData
    tables: Tables | None = None


def with_twins(estimator: Estimator) -> Estimator:
    """Put a twin in the place of scikit-learn's search, also at the end of a pipeline."""
    if type(estimator) in _TWINS and not _sklearn.has_callbacks(estimator):
        return _TWINS[type(estimator)](**estimator.get_params(deep=False))
    if type(estimator) is Pipeline and estimator.steps:
        name, last = estimator.steps[-1]
        estimator = copy.copy(estimator)
        estimator.steps = [*estimator.steps[:-1], (name, with_twins(last))]
    return estimator


def _name_of_space(search: Estimator) -> str:
    return "param_grid" if hasattr(search, "param_grid") else "param_distributions"


def _grids_of(search: Estimator) -> list[Mapping]:
    """List a search's dicts of values. Raises NotModelled if those depend on the columns."""
    space = getattr(search, _name_of_space(search))
    if isinstance(space, str):
        raise NotModelled("its ranges depend on the columns")
    grids = [space] if isinstance(space, Mapping) else list(space)
    if any(isinstance(values, Elementwise) for grid in grids for values in grid.values()):
        raise NotModelled("its vectors follow the columns")
    return grids


def _require_only_predictions(scorer: Scorer, estimator: Estimator) -> None:
    """Raise NotModelled for a scorer that might look at X, or inside the estimator."""
    for each in (_sklearn.named_scorers(scorer) or {"": scorer}).values():
        is_usual = _sklearn.uses_score_method(each) and default_metric(estimator)
        if not (is_usual or _sklearn.metric_of(each)):
            raise NotModelled("the scorer is given the estimator itself")


def _require_known_search(search: Estimator) -> None:
    _require_only_predictions(_sklearn.scorer_of(search), search.estimator)
    is_splitter = hasattr(search.cv, "split")
    if is_splitter and not type(search.cv).__module__.startswith("sklearn.model_selection"):
        raise NotModelled("the splitter may read X")


def _kinds_of_value(name: str, values: UserData) -> list[object]:
    """List a parameter's values, with one positive strength standing for them all."""
    if hasattr(values, "rvs"):
        if name not in _STRENGTHS:
            raise NotModelled(f"{name} is drawn")
        return [1.0]
    if name not in _STRENGTHS:
        return list(values)
    return list({1.0 if isinstance(v, Real) and 0 < float(v) < np.inf else v for v in values})


def _may_turn(model: Estimator, grids: list[Mapping], prefix: str, is_centred: bool) -> bool:
    """Tell whether every candidate reads X only through its rows' inner products."""
    try:
        for grid in grids:
            own = {name.removeprefix(prefix): values for name, values in grid.items()}
            for params in ParameterGrid({name: _kinds_of_value(name, own[name]) for name in own}):
                variant = configured(model, params)
                family = family_of(variant, IPDwCA())
                family.check_estimator(variant, IPDwCA())
                values = family.own_values(variant)
                if values.get("gamma") == "scale" and not is_centred:
                    return False
                if not family.reads_only_products(variant, values):
                    return False
    except NotModelled:
        return False
    return True


def _sharing_steps(estimator: Estimator, X: UserData, scorer: Scorer, params: Params) -> Rewritten:
    """Put look-ups in the place of steps. Raises NotModelled if nothing is known to be safe."""
    numbers = as_numbers(X)
    if numbers is None or (params and get_config()["enable_metadata_routing"]):
        raise NotModelled("X is no table of numbers, or the steps may be given metadata")
    is_search = type(estimator) in SEARCHES
    inner = estimator.estimator if is_search else estimator
    grids: list[Mapping] = _grids_of(estimator) if is_search else [{}]
    names = {name for grid in grids for name in grid}
    is_bare = type(inner) is not Pipeline
    pipeline = Pipeline([("model", inner)]) if is_bare else inner
    if is_bare and params:
        raise NotModelled("the names of the arguments would change")
    prefix = "" if is_bare else f"{pipeline.steps[-1][0]}__"

    touched = {name.partition("__")[0] for name in (*names, *params)}
    steps = []
    for name, step in pipeline.steps[:-1]:
        if name in touched or not is_blind(step):
            break
        steps.append(step)
    model = pipeline.steps[-1][1]
    feeds_the_model = len(steps) == len(pipeline.steps) - 1
    feeds_the_model &= all(name.startswith(prefix) for name in names)
    is_centred = bool(steps) and is_plain_scaler(steps[-1]) and steps[-1].with_mean
    if type(model) in SEARCHES and not is_search:  # it splits the rows after the steps
        _require_known_search(model)
        model, grids, prefix, is_centred = model.estimator, _grids_of(model), "", False
        _require_only_predictions(scorer, model)
    else:
        _require_only_predictions(scorer, inner)
    if is_search:
        _require_known_search(estimator)
    turns = feeds_the_model and _may_turn(model, grids, prefix, is_centred)
    is_wide = numbers.shape[1] >= WIDE * len(numbers)
    if "steps" in touched or pipeline.memory or not (steps or (turns and is_wide)):
        raise NotModelled("there is nothing to share")

    tables = Tables(steps, numbers, turns)
    rewritten = with_look_up(pipeline, len(steps), tables)
    if is_search:
        rewritten = _around(estimator, rewritten, "model__" * is_bare)
    return Rewritten(rewritten, np.arange(len(numbers))[:, None], tables)


def _around(search: Estimator, pipeline: Pipeline, prefix: str) -> Estimator:
    """Copy a search, for a pipeline in which the names have a further prefix."""
    if prefix and callable(search.refit):
        raise NotModelled("refit may read the names")
    search = copy.copy(search)
    search.estimator = pipeline
    grids = _grids_of(search)
    renamed = [{prefix + name: values for name, values in grid.items()} for grid in grids]
    key = _name_of_space(search)
    setattr(search, key, renamed[0] if isinstance(getattr(search, key), Mapping) else renamed)
    return search


def rewritten(estimator: Estimator, X: UserData, scoring: Scorer, params: Params) -> Rewritten:
    """Use twins, and share what is known to be the same for all labels."""
    estimator = with_twins(estimator)
    try:
        return _sharing_steps(estimator, X, check_scoring(estimator, scoring), params)
    except (NotModelled, *INVALID_SETTING):  # its own `fit` reports an invalid setting
        return Rewritten(estimator, X)

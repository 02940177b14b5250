"""What surrounds a model: pipelines, and perhaps one meta-estimator that fits clones of it."""

import copy
import sys
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline

from ...utils._classes import own_members
from ...utils._typing import Estimator, Params
from .._space import Elementwise

_WRAPPED = {
    OneVsRestClassifier: "estimator",
    MultiOutputRegressor: "estimator",
    TransformedTargetRegressor: "regressor",
}


def only_scores(estimator: Estimator) -> bool:
    """Tell whether it is a wrapper of scikit-survival's, which changes nothing but `score`."""
    kind = type(estimator)
    return kind.__module__ == "sksurv.metrics" and kind.__name__.startswith("as_")


def _inner_name(estimator: Estimator) -> str | None:
    """Name the parameter that holds the model of a meta-estimator which we can see through."""
    return "estimator" if only_scores(estimator) else _WRAPPED.get(type(estimator))


class Structure(NamedTuple):
    """An estimator, taken apart."""

    prefix: str  # of the names of the model's parameters
    model: Estimator
    wrapper: Estimator | None
    transforms: bool  # whether any step comes before the model
    resamples: bool


def configured(estimator: Estimator, params: Params) -> Estimator:
    """Make a candidate's estimator as scikit-learn does: one clone, then `set_params`.

    The result must not be cloned again, since that would run `__init__` on the new values.
    """
    values = {name: v for name, v in params.items() if not isinstance(v, Elementwise)}
    result = clone(estimator).set_params(**clone(values, safe=False))
    vectors = params.keys() - values.keys()
    if vectors:
        known = result.get_params()
        result.set_params(**{name: known.get(name) for name in vectors})
    return result


def identity(items: Iterable[tuple[str, object]]) -> Hashable:
    """A key for parameters whose values may be unhashable, or costly to compare."""

    def key(value: object) -> Hashable:
        if isinstance(value, tuple):
            return tuple(map(key, value))
        is_plain = isinstance(value, str | int | float | np.generic | None)
        return repr(value) if is_plain else id(value)

    return tuple((name, key(value)) for name, value in items)


def _resampling_pipeline(estimator: Estimator) -> type | None:
    kind = getattr(sys.modules.get("imblearn.pipeline"), "Pipeline", None)
    return kind if kind is not None and isinstance(estimator, kind) else None


def is_pipeline(estimator: Estimator) -> bool:
    """Whether it is scikit-learn's pipeline or imbalanced-learn's, unaltered."""
    if not (isinstance(estimator, Pipeline) and estimator.steps):
        return False
    return not own_members(estimator, _resampling_pipeline(estimator) or Pipeline)


def earlier_steps(pipeline: Estimator) -> list[tuple[str, Estimator]]:
    """All but the last, less those that pass their input through."""
    return [(name, step) for name, step in pipeline.steps[:-1] if not isinstance(step, str | None)]


def is_sampler(step: Estimator, pipeline: Estimator) -> bool:
    """Whether the step acts in `fit` alone."""
    return _resampling_pipeline(pipeline) is not None and hasattr(step, "fit_resample")


def structure_of(estimator: Estimator, unwraps: bool = True) -> Structure:
    """Unless it `unwraps`, a meta-estimator counts as the model."""
    prefix = ""
    wrapper = None
    transforms = False
    resamples = False
    while True:
        if is_pipeline(estimator):
            steps = earlier_steps(estimator)
            transforms |= bool(steps)
            resamples |= any(is_sampler(step, estimator) for _, step in steps)
            name, estimator = estimator.steps[-1]
        elif unwraps and wrapper is None and (name := _inner_name(estimator)):
            wrapper = estimator
            estimator = getattr(wrapper, name)
        else:
            return Structure(prefix, estimator, wrapper, transforms, resamples)
        prefix += f"{name}__"


def fitted_parts(estimator: Estimator, unwraps: bool) -> list[Estimator] | None:
    """The clones inside a fitted meta-estimator. None for anything else."""
    if not unwraps or not _inner_name(estimator):
        return None
    if only_scores(estimator):
        return [estimator.estimator_]
    if hasattr(estimator, "regressor_"):
        return [estimator.regressor_]
    return estimator.estimators_


def fitted_models(estimator: Estimator, unwraps: bool = True) -> list[Estimator]:
    """The model of a fitted estimator; inside a meta-estimator, each of its clones."""
    if is_pipeline(estimator):
        return fitted_models(estimator.steps[-1][1], unwraps)
    parts = fitted_parts(estimator, unwraps)
    if parts is None:
        return [estimator]
    return [model for part in parts for model in fitted_models(part, False)]


def assembled(steps: Estimator, models: Iterator[Estimator], unwraps: bool = True) -> Estimator:
    """An estimator that shares the fitted transformers of `steps`, around other `models`."""
    if is_pipeline(steps):
        pipeline = copy.copy(steps)
        (name, last) = steps.steps[-1]
        pipeline.steps = [*steps.steps[:-1], (name, assembled(last, models, unwraps))]
        return pipeline
    parts = fitted_parts(steps, unwraps)
    if parts is None:
        return next(models)
    wrapper = copy.copy(steps)
    parts = [assembled(part, models, False) for part in parts]
    setattr(wrapper, str(_inner_name(steps)), clone(parts[0]))
    if only_scores(steps):
        wrapper.estimator_ = parts[0]
    elif hasattr(steps, "regressor_"):
        wrapper.regressor_ = parts[0]
    else:
        wrapper.estimators_ = parts
    return wrapper

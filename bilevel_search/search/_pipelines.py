"""The shell around a model: pipelines, and at most one meta-estimator that fits clones of it."""

import copy
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline

from .._typing import Estimator
from ..models._registry import overridden_methods

_WRAPPED = {
    OneVsRestClassifier: "estimator",
    MultiOutputRegressor: "estimator",
    TransformedTargetRegressor: "regressor",
}


class Anatomy(NamedTuple):
    """An estimator, taken apart."""

    prefix: str  # of the names of the model's parameters
    model: Estimator
    wrapper: Estimator | None
    transforms: bool  # whether any step comes before the model
    resamples: bool


def _resampling_pipeline(estimator: Estimator) -> type | None:
    kind = getattr(sys.modules.get("imblearn.pipeline"), "Pipeline", None)
    return kind if kind is not None and isinstance(estimator, kind) else None


def _is_pipeline(estimator: Estimator) -> bool:
    if not (isinstance(estimator, Pipeline) and estimator.steps):
        return False
    return not overridden_methods(estimator, _resampling_pipeline(estimator) or Pipeline)


def _earlier_steps(pipeline: Estimator) -> list[Estimator]:
    steps = (step for _, step in pipeline.steps[:-1])
    return [step for step in steps if step is not None and not isinstance(step, str)]


def _is_sampler(step: Estimator, pipeline: Estimator) -> bool:
    return _resampling_pipeline(pipeline) is not None and hasattr(step, "fit_resample")


def anatomy(estimator: Estimator) -> Anatomy:
    prefix, wrapper, transforms, resamples = "", None, False, False
    while True:
        if _is_pipeline(estimator):
            steps = _earlier_steps(estimator)
            transforms |= bool(steps)
            resamples |= any(_is_sampler(step, estimator) for step in steps)
            name, estimator = estimator.steps[-1]
        elif wrapper is None and type(estimator) in _WRAPPED:
            wrapper, name = estimator, _WRAPPED[type(estimator)]
            estimator = getattr(wrapper, name)
        else:
            return Anatomy(prefix, estimator, wrapper, transforms, resamples)
        prefix += f"{name}__"


def _fitted_parts(wrapper: Estimator) -> list[Estimator]:
    return [wrapper.regressor_] if hasattr(wrapper, "regressor_") else wrapper.estimators_


def fitted_models(estimator: Estimator) -> list[Estimator]:
    """The model of a fitted estimator; inside a meta-estimator, each of its clones."""
    if _is_pipeline(estimator):
        return fitted_models(estimator.steps[-1][1])
    if type(estimator) in _WRAPPED:
        return [model for part in _fitted_parts(estimator) for model in fitted_models(part)]
    return [estimator]


def model_inputs(estimator: Estimator, X: Any) -> list[Any]:
    """What each of the `fitted_models` is handed when the estimator predicts for X."""
    if _is_pipeline(estimator):
        for step in _earlier_steps(estimator):
            X = X if _is_sampler(step, estimator) else step.transform(X)
        return model_inputs(estimator.steps[-1][1], X)
    if type(estimator) in _WRAPPED:
        return [each for part in _fitted_parts(estimator) for each in model_inputs(part, X)]
    return [X]


def assembled(shell: Estimator, models: Iterator[Estimator]) -> Estimator:
    """An estimator that shares the fitted transformers of `shell`, around other `models`."""
    if _is_pipeline(shell):
        pipeline, (name, last) = copy.copy(shell), shell.steps[-1]
        pipeline.steps = [*shell.steps[:-1], (name, assembled(last, models))]
        return pipeline
    if type(shell) not in _WRAPPED:
        return next(models)
    wrapper, parts = copy.copy(shell), [assembled(part, models) for part in _fitted_parts(shell)]
    setattr(wrapper, _WRAPPED[type(shell)], clone(parts[0]))
    if hasattr(shell, "regressor_"):
        wrapper.regressor_ = parts[0]
    else:
        wrapper.estimators_ = parts
    return wrapper

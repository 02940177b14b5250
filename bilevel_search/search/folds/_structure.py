"""What surrounds a model: pipelines, and perhaps one meta-estimator that fits clones of it."""

import copy
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from ...utils._meta_estimators import (
    WRAPPERS,
    is_passthrough,
    is_pipeline,
    is_refined_wrapper,
    layers_of,
    resampling_pipeline,
)
from ...utils._typing import Estimator, Params
from .._space import Elementwise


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
    """Return a key for parameters whose values may be unhashable, or costly to compare."""

    def key(value: object) -> Hashable:
        if isinstance(value, tuple):
            return tuple(map(key, value))
        is_plain = isinstance(value, str | int | float | np.generic | None)
        return repr(value) if is_plain else id(value)

    return tuple((name, key(value)) for name, value in items)


def earlier_steps(pipeline: Estimator) -> list[tuple[str, Estimator]]:
    """List all the steps but the last, less those that pass their input through."""
    return [(name, step) for name, step in pipeline.steps[:-1] if not is_passthrough(step)]


def is_sampler(step: Estimator, pipeline: Estimator) -> bool:
    """Tell whether the step acts in `fit` alone."""
    return resampling_pipeline(pipeline) is not None and hasattr(step, "fit_resample")


def structure_of(estimator: Estimator, unwraps: bool = True) -> Structure:
    """Take an estimator apart. Unless it `unwraps`, a meta-estimator counts as the model."""
    wrapper = None
    transforms = False
    resamples = False
    for prefix, layer in layers_of(estimator):  # noqa: B007
        if is_pipeline(layer):
            steps = earlier_steps(layer)
            transforms |= bool(steps)
            resamples |= any(is_sampler(step, layer) for _, step in steps)
        elif unwraps and wrapper is None and is_refined_wrapper(layer):
            wrapper = layer
        else:
            break
    return Structure(prefix, layer, wrapper, transforms, resamples)


def fitted_parts(estimator: Estimator, unwraps: bool) -> list[Estimator] | None:
    """Return the clones inside a fitted meta-estimator. None for anything else."""
    if not unwraps or not is_refined_wrapper(estimator):
        return None
    only_clone = _only_clone(estimator)
    return [getattr(estimator, only_clone)] if only_clone else estimator.estimators_


def _only_clone(wrapper: Estimator) -> str | None:
    """Name the attribute that holds a fitted wrapper's clone, unless it has a list of them."""
    return next((name for name in ("estimator_", "regressor_") if name in vars(wrapper)), None)


def fitted_models(estimator: Estimator, unwraps: bool = True) -> list[Estimator]:
    """Return the model of a fitted estimator; inside a meta-estimator, each of its clones."""
    if is_pipeline(estimator):
        return fitted_models(estimator.steps[-1][1], unwraps)
    parts = fitted_parts(estimator, unwraps)
    if parts is None:
        return [estimator]
    return [model for part in parts for model in fitted_models(part, False)]


def assembled(steps: Estimator, models: Iterator[Estimator], unwraps: bool = True) -> Estimator:
    """Return an estimator that shares the fitted transformers of `steps`, around other `models`."""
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
    setattr(wrapper, WRAPPERS.get(type(steps), "estimator"), clone(parts[0]))
    only_clone = _only_clone(steps)
    setattr(wrapper, only_clone or "estimators_", parts[0] if only_clone else parts)
    return wrapper

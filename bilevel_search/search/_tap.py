"""Catching what reaches the model when an estimator is fitted.

The shell's own code does the work, so its nesting, caching, resampling and routing all hold.
"""

import copy
import warnings
from typing import Any, NamedTuple

from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._typing import Estimator, Params
from ._pipelines import anatomy, fitted_models

_MARKS = ("fit", "__sklearn_clone__", "_caught")


class Caught(NamedTuple):
    """The arguments of a model's `fit`."""

    X: Any
    y: Any
    params: Params


class _Tap:
    """Stands in for the methods of one instance, and of its clones, in any process."""

    def __init__(self, model: Estimator, passes_on: bool) -> None:
        self.model, self.passes_on = model, passes_on
        model.__dict__.update(fit=self.fit, __sklearn_clone__=self.clone)

    def clone(self) -> Estimator:
        return _Tap(type(self.model).__sklearn_clone__(self.model), self.passes_on).model

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Estimator:
        model = self.model
        _release(model)
        if sample_weight is not None:
            params["sample_weight"] = sample_weight
        if self.passes_on:
            in_place = not getattr(model, "copy_X", True)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # the caller judges that
                model.fit(*(copy.deepcopy((X, y)) if in_place else (X, y)), **params)
        model._caught = Caught(X, y, params)
        return model


def _release(model: Estimator) -> Caught | None:
    return [model.__dict__.pop(name, None) for name in _MARKS][-1]


def tapped_fit(
    estimator: Estimator, X: Any, y: Any, params: Params, fit_the_model: bool
) -> list[Caught | None]:
    """Fit `estimator`, with or without its model. Returns what each of its models was given."""
    model = anatomy(estimator).model
    _Tap(model, fit_the_model)
    try:
        estimator.fit(X, y, **params)
        return [_release(each) for each in fitted_models(estimator)]
    finally:
        _release(model)


def fitted_shell(
    estimator: Estimator, X: Any, y: Any, params: Params
) -> tuple[Estimator, list[Caught]]:
    """A clone in which all but the model is fitted, and what each model would be fitted on."""
    shell = clone(estimator)
    wrapper = anatomy(shell).wrapper
    if hasattr(wrapper, "n_jobs"):
        wrapper.n_jobs = None  # type: ignore[union-attr]
    caught = tapped_fit(shell, X, y, params, fit_the_model=False)
    if any(each is None for each in caught):
        raise ValueError("a label is the same in all the training rows")
    return shell, [each for each in caught if each is not None]

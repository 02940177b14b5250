"""Catching what reaches the model when an estimator is fitted.

The estimator's own code does the work, so its nesting, caching, resampling and routing all hold.
"""

import copy
from collections.abc import Callable
from functools import partial

from ...utils._meta_estimators import Interceptor
from ...utils._typing import Estimator, Params, UserData
from ._splits import Part
from ._structure import fitted_models, structure_of

Action = Callable[[Estimator, Part], None]


def _catch(
    action: Action | None, copies: bool, model: Estimator, X: UserData, y: UserData, params: Params
) -> None:
    given = Part(copy.deepcopy(X) if copies else X, y, params)
    if action is not None:
        action(model, given)
    model._caught = given


def caught_fit(
    estimator: Estimator, given: Part, action: Action | None, unwraps: bool = True
) -> list[Part | None]:
    """Fit `estimator`, with `action` in the place of its model's `fit`.

    Returns what each of its models was given; None for one that a meta-estimator did not need.
    """
    parts = structure_of(estimator, unwraps)
    # Each clone's steps may work in place on the same X.
    copies = parts.wrapper is not None and structure_of(parts.wrapper).transforms
    interceptor = Interceptor(parts.model, partial(_catch, action, copies))
    try:
        fit_on(estimator, given)
        return [
            fitted.__dict__.pop("_caught", None) for fitted in fitted_models(estimator, unwraps)
        ]
    finally:
        interceptor.release()
        parts.model.__dict__.pop("_caught", None)


def fit_on(estimator: Estimator, given: Part) -> None:
    """Call `fit` as scikit-learn's searches do."""
    params: Params = given.params
    estimator.fit(*((given.X,) if given.y is None else (given.X, given.y)), **params)

"""Catching what reaches the model when an estimator is fitted.

The estimator's own code does the work, so its nesting, caching, resampling and routing all hold.
"""

import copy
from collections.abc import Callable

from ...utils._typing import Estimator, Params, UserData
from ._splits import Part
from ._structure import fitted_models, structure_of

Action = Callable[[Estimator, Part], None]
_MARKS = ("fit", "__sklearn_clone__", "_caught")


class _Catcher:
    """Stands in for the `fit` of one instance, and of its clones, in any process."""

    def __init__(self, model: Estimator, action: Action | None, copies: bool) -> None:
        self.model = model
        self.action = action
        self.copies = copies
        model.__dict__.update(fit=self.fit, __sklearn_clone__=self.clone)

    def clone(self) -> Estimator:
        fresh = type(self.model).__sklearn_clone__(self.model)
        return _Catcher(fresh, self.action, self.copies).model

    def fit(
        self, X: UserData, y: UserData = None, sample_weight: UserData = None, **params: UserData
    ) -> Estimator:
        _release(self.model)
        if sample_weight is not None:
            params["sample_weight"] = sample_weight
        given = Part(copy.deepcopy(X) if self.copies else X, y, params)
        if self.action is not None:
            self.action(self.model, given)
        self.model._caught = given
        return self.model


def _release(model: Estimator) -> Part | None:
    return [model.__dict__.pop(name, None) for name in _MARKS][-1]


def caught_fit(
    estimator: Estimator, given: Part, action: Action | None, unwraps: bool = True
) -> list[Part | None]:
    """Fit `estimator`, with `action` in the place of its model's `fit`.

    Returns what each of its models was given; None for one that a meta-estimator did not need.
    """
    parts = structure_of(estimator, unwraps)
    # Each clone's steps may work in place on the same X.
    _Catcher(
        parts.model, action, parts.wrapper is not None and structure_of(parts.wrapper).transforms
    )
    try:
        fit_on(estimator, given)
        return [_release(fitted) for fitted in fitted_models(estimator, unwraps)]
    finally:
        _release(parts.model)


def fit_on(estimator: Estimator, given: Part) -> None:
    """Call `fit` as scikit-learn's searches do."""
    params: Params = given.params
    estimator.fit(*((given.X,) if given.y is None else (given.X, given.y)), **params)

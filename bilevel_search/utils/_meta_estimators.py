"""The one way through pipelines and wrappers: finding the model, and standing in for its `fit`."""

import sys
from collections.abc import Callable, Iterator

from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.multioutput import MultiOutputClassifier, MultiOutputRegressor
from sklearn.pipeline import Pipeline

from ._classes import own_members
from ._typing import Estimator, Params, UserData

# The parameter that holds each wrapper's model. What these hand to their clones of it does not
# depend on what any clone answers.
WRAPPERS = {
    CalibratedClassifierCV: "estimator",
    OneVsOneClassifier: "estimator",
    OneVsRestClassifier: "estimator",
    MultiOutputClassifier: "estimator",
    MultiOutputRegressor: "estimator",
    TransformedTargetRegressor: "regressor",
}
# Of these a family can combine the clones' responses itself, so they are refined too.
_REFINED = (OneVsRestClassifier, MultiOutputRegressor, TransformedTargetRegressor)


def resampling_pipeline(estimator: Estimator) -> type | None:
    """Return imbalanced-learn's class of pipelines, if the estimator is one."""
    kind = getattr(sys.modules.get("imblearn.pipeline"), "Pipeline", None)
    return kind if kind is not None and isinstance(estimator, kind) else None


def is_pipeline(estimator: Estimator) -> bool:
    """Tell whether it is scikit-learn's pipeline or imbalanced-learn's, unaltered."""
    if not (isinstance(estimator, Pipeline) and estimator.steps):
        return False
    return not own_members(estimator, resampling_pipeline(estimator) or Pipeline)


def only_scores(estimator: Estimator) -> bool:
    """Tell whether it is a wrapper of scikit-survival's, which changes nothing but `score`."""
    kind = type(estimator)
    return kind.__module__ == "sksurv.metrics" and kind.__name__.startswith("as_")


def is_refined_wrapper(estimator: Estimator) -> bool:
    """Tell whether the model inside this estimator can be refined."""
    return type(estimator) in _REFINED or only_scores(estimator)


def is_passthrough(step: Estimator) -> bool:
    """Tell whether a pipeline skips this step."""
    return isinstance(step, str | None)


def steps_of(estimator: Estimator, name: str = "") -> list[tuple[str, Estimator]]:
    """List the steps of a pipeline and of any inside it, by their full names, as data meets them.

    Those that pass their input through are left out. Any other estimator is its own one step.
    """
    if not isinstance(estimator, Pipeline):
        return [] if is_passthrough(estimator) else [(name, estimator)]
    prefix = name and f"{name}__"
    return [entry for own, step in estimator.steps for entry in steps_of(step, prefix + own)]


def layers_of(estimator: Estimator) -> Iterator[tuple[str, Estimator]]:
    """Yield each pipeline and wrapper and then the model, with the prefix of its parameters."""
    prefix = ""
    while True:
        yield prefix, estimator
        if is_pipeline(estimator):
            name, estimator = estimator.steps[-1]
        elif type(estimator) in WRAPPERS or only_scores(estimator):
            name = WRAPPERS.get(type(estimator), "estimator")
            estimator = getattr(estimator, name)
        else:
            return
        prefix += f"{name}__"


class Interceptor:
    """Calls `action(model, X, y, params)` for the `fit` of one instance and of its clones.

    It can be pickled, since a wrapper may fit those in other processes.
    """

    def __init__(
        self, model: Estimator, action: Callable[[Estimator, UserData, UserData, Params], None]
    ) -> None:
        self.model = model
        self.action = action
        model.__dict__.update(fit=self.fit, __sklearn_clone__=self.clone)

    def clone(self) -> Estimator:
        return Interceptor(type(self.model).__sklearn_clone__(self.model), self.action).model

    def fit(
        self, X: UserData, y: UserData = None, sample_weight: UserData = None, **params: UserData
    ) -> Estimator:
        self.release()
        if sample_weight is not None:
            params["sample_weight"] = sample_weight
        self.action(self.model, X, y, params)
        return self.model

    def release(self) -> None:
        """Give the instance its own methods back."""
        for name in ("fit", "__sklearn_clone__"):
            self.model.__dict__.pop(name, None)

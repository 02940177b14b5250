"""Taking a pipeline apart at its final estimator, and putting it back together."""

import copy
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._typing import Estimator, Params
from ..models._registry import overridden_methods


def _is_plain_pipeline(estimator: Estimator) -> bool:
    return (
        isinstance(estimator, Pipeline)
        and bool(estimator.steps)
        and not overridden_methods(estimator, Pipeline)
    )


def final_step(estimator: Estimator) -> tuple[str, Estimator]:
    """The innermost final estimator, with the prefix of its parameters' names."""
    prefix = ""
    while _is_plain_pipeline(estimator):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


def has_transformers(estimator: Estimator) -> bool:
    if not _is_plain_pipeline(estimator):
        return False
    *earlier, last = (step for _, step in estimator.steps)
    return any(step is not None and step != "passthrough" for step in earlier) or has_transformers(
        last
    )


def with_final_step(pipeline: Estimator | None, final: Estimator) -> Estimator:
    """A pipeline that shares the transformers of `pipeline` and ends in `final`."""
    if pipeline is None or not _is_plain_pipeline(pipeline):
        return final
    rebuilt = copy.copy(pipeline)
    name, last = pipeline.steps[-1]
    rebuilt.steps = [*pipeline.steps[:-1], (name, with_final_step(last, final))]
    return rebuilt


class Tap:
    """Runs a clone of a pipeline, and catches what reaches its final estimator.

    The pipeline's own code does the work, so nesting, caching and routing are its own too.
    """

    def __init__(self, estimator: Estimator) -> None:
        self._pipeline = clone(estimator)
        self._final = final_step(self._pipeline)[1]

    def fit(self, X: Any, y: Any, params: Params) -> tuple[Any, Params]:
        """Fit the transformers. Returns the X and the arguments of the final `fit`."""
        caught = []
        self._final.fit = lambda X, y, **params: caught.append((X, params))
        self._final.predict = lambda X: X
        self._final.tapped_ = True  # so that the pipeline counts as fitted
        self._pipeline.fit(X, y, **params)
        return caught.pop()

    def transform(self, X: Any) -> Any:
        return self._pipeline.predict(X)

    def transformers(self) -> Estimator | None:
        """The fitted pipeline, to be completed by `with_final_step`."""
        return with_final_step(self._pipeline, None)

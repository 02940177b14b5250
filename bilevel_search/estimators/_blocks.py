"""The blocks of columns that a ColumnTransformer or a FeatureUnion puts side by side."""

import inspect
from collections.abc import Callable

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer

from ..utils._meta_estimators import steps_of
from ..utils._typing import Array, Estimator, UserData

BLOCKS = "blocks"  # as the `groups` of a model
Spans = dict[str, slice]  # the output columns of each block that has any


def spans_of(joiner: Estimator, sample: Callable[[], UserData] | None = None) -> Spans:
    """Find the blocks of a fitted step. A FeatureUnion is asked about a `sample` of its input."""
    if isinstance(joiner, ColumnTransformer):
        spans = joiner.output_indices_
    else:
        spans = {}
        start = 0
        for name, part in joiner.transformer_list:
            width = 0 if part == "drop" else _width(name, part, sample)
            spans[name] = slice(start, start + width)
            start += width
    return {name: span for name, span in spans.items() if span.stop > span.start}


def _width(name: str, part: Estimator, sample: Callable[[], UserData] | None) -> int:
    if sample is not None:
        return np.shape(sample() if part == "passthrough" else part.transform(sample()))[1]
    try:
        return len(part.get_feature_names_out())
    except (AttributeError, ValueError) as error:
        raise ValueError(
            f"groups='blocks' cannot tell how many columns {name!r} gives, since it has no "
            "get_feature_names_out. Use a ColumnTransformer, which records that."
        ) from error


def enclosing_pipeline(model: Estimator) -> Estimator | None:
    """Find the outermost pipeline that is fitting `model` as its last step.

    A pipeline tells its last step nothing of the others, so it is looked up among the callers.
    """
    pipeline = None
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_varnames[:1] == ("self",):
            caller = frame.f_locals.get("self")
            if isinstance(caller, Pipeline) and any(
                step is model for _, step in steps_of(caller)[-1:]
            ):
                pipeline = caller
        frame = frame.f_back
    return pipeline


def block_labels(pipeline: Estimator | None, n_features: int) -> Array:
    """Name the block of each column that reaches the last step of a fitted pipeline."""
    for name, step in reversed(steps_of(pipeline)[:-1]):
        if isinstance(step, ColumnTransformer | FeatureUnion):
            spans = spans_of(step)
            widths = [span.stop - span.start for span in spans.values()]
            if sum(widths) != n_features:
                raise ValueError(
                    f"groups='blocks': {name!r} gives {sum(widths)} columns, but the model gets "
                    f"{n_features}. Move any step that changes their number into the blocks."
                )
            return np.repeat(list(spans), widths)
        keeps_columns = isinstance(step, OneToOneFeatureMixin | FunctionTransformer)
        if not (keeps_columns or hasattr(step, "fit_resample")):
            raise ValueError(
                f"groups='blocks': the step {name!r} may mix or drop columns. Move it into the "
                "blocks, or before them."
            )
    raise ValueError(
        "groups='blocks' needs the model to be the last step of a Pipeline, after a "
        "ColumnTransformer or a FeatureUnion."
    )

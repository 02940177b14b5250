"""Telling the steps whose output on a fold is known without fitting them there."""

import math

import numpy as np
from sklearn import get_config
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from ...utils._sklearn import HAS_KNOWN_ATTRIBUTES
from ...utils._typing import Estimator


def _is_exactly(step: Estimator, kind: type) -> bool:
    """Tell whether it is that class itself, with nothing added to the instance."""
    is_of_kind = type(step) is kind
    return is_of_kind and vars(step).keys() == step.get_params(deep=False).keys()


def _is_among(value: object, *allowed: str | None) -> bool:
    return isinstance(value, str | None) and value in allowed


def is_plain_scaler(step: Estimator) -> bool:
    """Tell whether it is a StandardScaler that leaves its input alone."""
    if not _is_exactly(step, StandardScaler):
        return False
    return step.copy is True and all(isinstance(value, bool) for value in vars(step).values())


def _is_plain_encoder(step: Estimator) -> bool:
    """Tell whether its columns follow from which categories the training rows have."""
    if not _is_exactly(step, OneHotEncoder):
        return False
    return (
        _is_among(step.categories, "auto")
        and _is_among(step.drop, None, "first", "if_binary")
        and step.min_frequency is None
        and step.max_categories is None
        and step.dtype in (float, np.float64)
        and isinstance(step.sparse_output, bool)
    )


def _is_plain_imputer(step: Estimator) -> bool:
    """Tell whether it only replaces NaN, in a copy."""
    if not _is_exactly(step, SimpleImputer):
        return False
    seeks_nan = isinstance(step.missing_values, float) and math.isnan(step.missing_values)
    return seeks_nan and isinstance(step.strategy, str) and step.copy and not step.add_indicator


def chain_of(transformer: Estimator) -> tuple[Estimator, Estimator] | None:
    """Split a plain block into its imputer, and its scaler or encoder. Either may be None."""
    if _is_among(transformer, "passthrough"):
        return None, None
    steps = [transformer]
    if _is_exactly(transformer, Pipeline) and not (transformer.memory or transformer.verbose):
        steps = [step for _, step in transformer.steps]
    imputer = steps.pop(0) if _is_plain_imputer(steps[0]) else None
    if not steps:
        return imputer, None
    if len(steps) == 1 and (is_plain_scaler(steps[0]) or _is_plain_encoder(steps[0])):
        return imputer, steps[0]
    return None


def is_plain_encoding(step: Estimator) -> bool:
    """Tell whether it is a plain encoder, or a ColumnTransformer of plain blocks."""
    if not HAS_KNOWN_ATTRIBUTES or get_config()["transform_output"] != "default":
        return False
    if not _is_exactly(step, ColumnTransformer):
        return _is_plain_encoder(step)
    if step.transformer_weights is not None or step.verbose:
        return False
    try:
        _, transformers, columns = zip(*step.transformers, strict=True)
        # Any other function could choose the columns by the rows that it sees.
        if any(callable(each) and type(each) is not make_column_selector for each in columns):
            return False
        return all(_is_among(t, "drop") or chain_of(t) for t in (*transformers, step.remainder))
    except (TypeError, ValueError, IndexError):  # a real fit will say what is malformed
        return False

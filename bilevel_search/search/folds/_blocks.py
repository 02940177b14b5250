"""Finding the blocks of a `transformer_weights` parameter among the model's columns."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer

from ...estimators._blocks import Spans, spans_of
from ...utils._meta_estimators import is_passthrough, layers_of, steps_of
from ...utils._sklearn import take_entries
from ...utils._typing import Estimator, Matrix, Params, UserData
from ._structure import fitted_parts, is_sampler

_SUFFIX = "__transformer_weights"
_TOY = np.array([[1.0, -200.0, 0.0], [0.03, 5.0, 7.0]])
Sample = Callable[[], UserData]  # a few rows of a step's input, computed only if they are needed


def is_of_blocks(name: str) -> bool:
    """Tell whether a parameter is the weights of a step's blocks."""
    return name.endswith(_SUFFIX)


def _path(name: str) -> list[str]:
    return name.removesuffix(_SUFFIX).split("__")


def block_holder(estimator: Estimator, name: str) -> Estimator:
    """Return the unfitted step whose weights have this name."""
    return estimator.get_params()[name.removesuffix(_SUFFIX)]


def _keeps_values(step: Estimator) -> bool:
    """Tell whether a step passes its input on as it is, except perhaps for its container."""
    if type(step) is not FunctionTransformer:
        return False
    for toy in (_TOY.copy(), sparse.csr_matrix(_TOY)):
        with suppress(Exception), np.errstate(all="ignore"):
            output: Matrix = step.func(toy, **step.kw_args or {}) if step.func else toy
            if sparse.issparse(output):
                output = output.toarray()
            else:
                output = np.asarray(output)
            if output.shape == _TOY.shape and np.allclose(output, _TOY):
                return True
    return False


def check_blocks(estimator: Estimator, name: str) -> None:
    """Raise ValueError unless the weights reach the model as they are."""
    if not isinstance(block_holder(estimator, name), ColumnTransformer | FeatureUnion):
        raise ValueError(f"Elementwise on {name!r} needs a ColumnTransformer or a FeatureUnion.")
    path = _path(name)
    params = estimator.get_params()
    ends_in_model = True
    for depth, step_name in enumerate(path):
        parent = params["__".join(path[:depth])] if depth else estimator
        if not isinstance(parent, Pipeline):
            continue
        place = [other for other, _ in parent.steps].index(step_name)
        later = [entry for own, step in parent.steps[place + 1 :] for entry in steps_of(step, own)]
        if ends_in_model and later:
            for _, layer in layers_of(later.pop()[1]):  # a wrapper may hold further steps
                later += steps_of(layer)[:-1]
            ends_in_model = False
        for later_name, step in later:
            if not _keeps_values(step):
                raise ValueError(
                    f"The step {later_name!r} ({type(step).__name__}) comes after {path[-1]!r}, so "
                    f"it would cancel or distort the weights in {name!r}. Move it before "
                    f"{path[-1]!r}, or into each of its blocks."
                )


def _fitted_children(step: Estimator, name: str) -> list[Estimator]:
    parts = fitted_parts(step, True)
    if parts is not None:
        return parts
    if isinstance(step, ColumnTransformer):
        return [step.named_transformers_[name]]
    return [dict(step.steps if isinstance(step, Pipeline) else step.transformer_list)[name]]


def set_block_weights(fitted: Estimator, name: str, weights: Params | None) -> None:
    """Change the weights of a fitted step, which reads them anew in each `transform`."""
    steps = [fitted]
    for part in _path(name):
        steps = [child for step in steps for child in _fitted_children(step, part)]
    for step in steps:
        step.transformer_weights = weights


def _input_of(parent: Estimator, name: str, sample: Sample) -> UserData:
    X = sample()
    if isinstance(parent, ColumnTransformer):
        columns = next(columns for block, _, columns in parent.transformers_ if block == name)
        return take_entries(X, columns, axis=1)
    if isinstance(parent, Pipeline):
        for step_name, step in parent.steps:
            if step_name == name:
                break
            if not (is_passthrough(step) or is_sampler(step, parent)):
                X = step.transform(X)
    return X


def block_spans(fitted: Estimator, name: str, sample: Sample, member: int) -> Spans:
    """Find each block among the columns of one `member` of the models inside the estimator."""
    step = fitted
    offset = 0
    for part in _path(name):
        if isinstance(step, ColumnTransformer | FeatureUnion):
            outer = spans_of(step, sample)
            if part not in outer:
                return {}
            offset += outer[part].start
        sample = cache(partial(_input_of, step, part, sample))
        children = _fitted_children(step, part)
        step = children[min(member, len(children) - 1)]
    spans = spans_of(step, sample)
    return {block: slice(s.start + offset, s.stop + offset) for block, s in spans.items()}


def block_outputs(fitted: Estimator, name: str, X: UserData) -> UserData:
    """Pass some of the estimator's input through the step whose weights have this name."""
    step = fitted
    for part in _path(name):
        X = _input_of(step, part, lambda X=X: X)  # type: ignore[misc]
        step = _fitted_children(step, part)[0]
    return step.transform(X)

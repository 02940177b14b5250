"""Naming the columns that a fitted pipeline's steps hand to its model."""

from collections.abc import Iterator
from contextlib import suppress

from ...utils._meta_estimators import is_pipeline
from ...utils._typing import Estimator
from ._structure import earlier_steps, is_sampler


def _transformers(estimator: Estimator) -> Iterator[Estimator]:
    if not is_pipeline(estimator):
        return
    for _, step in earlier_steps(estimator):
        if is_pipeline(step):
            yield from _transformers(step)
            yield step.steps[-1][1]
        elif not is_sampler(step, estimator):
            yield step
    yield from _transformers(estimator.steps[-1][1])


def column_names(fitted: Estimator, n_columns: int) -> list[str] | None:
    """Name each column after its origin. None if the steps do not tell.

    A step that names nothing is taken to keep its columns, unless their number shows otherwise.
    """
    names = None
    for step in _transformers(fitted):
        for given in (names, None):
            with suppress(AttributeError, TypeError, ValueError):
                names = step.get_feature_names_out(given)
                break
    if names is None or len(set(names)) != n_columns:
        return None
    return [str(name) for name in names]

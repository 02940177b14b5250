"""Naming the columns that a fitted pipeline's steps hand to its model."""

from contextlib import suppress

from ...utils._meta_estimators import steps_of
from ...utils._typing import Estimator
from ._structure import is_sampler


def column_names(fitted: Estimator, n_columns: int) -> list[str] | None:
    """Name each column after its origin. None if the steps do not tell.

    A step that names nothing is taken to keep its columns, unless their number shows otherwise.
    """
    names = None
    for _, step in steps_of(fitted)[:-1]:
        if is_sampler(step, fitted):
            continue
        for given in (names, None):
            with suppress(AttributeError, TypeError, ValueError):
                names = step.get_feature_names_out(given)
                break
    if names is None or len(set(names)) != n_columns:
        return None
    return [str(name) for name in names]

"""Letting a vector's entries follow their columns or groups, where the folds have different ones.

The tuned vector has an entry for each column of a fit on all the rows, which is what a row of the
results shows, and then one for each column that only some fold has.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....models._folds import Fold, FoldVector
from ....models._vectors import LearnsBandwidths, WithVectors
from ....utils._typing import Array, Estimator
from ...folds._column_names import column_names
from ._subgrids import Subgrid, TunedVector


class UnmatchedColumns(ValueError):
    """The folds have different columns, and the steps do not name them."""


class _Entries(NamedTuple):
    names: list[str]
    are_positions: bool  # so they say nothing of where a column came from


def _entries(kind: type[WithVectors], model: Estimator, fold: Fold, name: str) -> _Entries:
    names = kind.group_names(model, fold, name)
    if names is None and fold.feature_names is not None:
        names = list(fold.feature_names)
    if names is None:
        names = column_names(fold.steps, fold.X.shape[1])
    if names is None:
        return _Entries([f"x{j}" for j in range(fold.X.shape[1])], True)
    return _Entries(names, False)


def _require_a_way_to_follow(subgrid: Subgrid, name: str, entries: list[_Entries]) -> None:
    lengths = sorted({len(names) for names, _ in entries})
    if len(lengths) == 1 or not any(are_positions for _, are_positions in entries):
        return
    is_learnt = subgrid.vectors[name].shrinkage == "prior"
    if not (is_learnt and issubclass(subgrid.family, LearnsBandwidths)):
        raise UnmatchedColumns(
            f"Elementwise cannot match the entries of {subgrid.prefix + name} between folds, "
            f"which have {lengths} columns. Give each step a get_feature_names_out."
        )


def with_own_vectors(
    subgrid: Subgrid, name: str, splits: list[list[Fold]], whole: list[Fold]
) -> list[list[Fold]]:
    """Note a vector in the subgrid, and give the folds their own where they differ from `whole`.

    Each split has a fold for each model inside the estimator, and so has `whole`.
    """
    kind = subgrid.family
    assert issubclass(kind, WithVectors)
    model = subgrid.model
    firsts = [whole[0], *(folds[0] for folds in splits)]
    entries = [_entries(kind, model, fold, name) for fold in firsts]
    _require_a_way_to_follow(subgrid, name, entries)
    given = [kind.own_vector(model, fold, name) for fold in firsts]
    owns = given
    if subgrid.grid.is_automatic:
        owns = kind.usual_vector(model, firsts, name)

    by_name: dict[str, float] = {}
    for (names, _), own in zip(entries, owns):
        by_name |= {entry: value for entry, value in zip(names, own) if entry not in by_name}
    shared = np.array(list(by_name.values()))
    subgrid.tuned_vectors[name] = TunedVector(shared, entries[0].names)
    is_plain = all(names == entries[0].names for names, _ in entries)
    if is_plain and all(np.array_equal(vector, shared) for vector in (*given, *owns)):
        return splits

    places = {entry: place for place, entry in enumerate(by_name)}
    vectors: dict[int, FoldVector] = {}  # folds with the same X share one, and so their kernel

    def of(fold: Fold, names: list[str], own: Array) -> FoldVector:
        vector = FoldVector(own, np.array([places[entry] for entry in names]), shared)
        return vectors.setdefault(id(fold.X), vector)

    return [
        [replace(f, vectors=f.vectors | {name: of(folds[0], names, own)}) for f in folds]
        for folds, (names, _), own in zip(splits, entries[1:], owns[1:])
    ]

"""Bandwidths under `shrinkage="prior"`, which each split learns from its own training rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...models._coordinates import Box
from ...models._folds import Fold, FoldVector
from ...models._vectors import LearnsBandwidths
from ...utils._exceptions import OutOfReach
from ...utils._typing import Params
from .._progress import Progress
from ..grid.convex._evaluator import Evaluator
from ..grid.convex._workers import Workers
from ..grid.convex._wrappers import members_of, on_other_folds
from ._starts import Start, lowest_start

_NAME = "feature_weights"
# Splits that train on this share of the same rows learn together, from those rows. More would
# cost leave-one-out more fits, and less would learn from fewer rows than a split trains on.
_COMMON_SHARE = 0.9


class Learnt(NamedTuple):
    """An evaluator whose folds hold their own bandwidths, and where to tune its numbers from."""

    evaluator: Evaluator
    start: Start  # its vector is the one that was learnt on all the rows
    box: Box
    shrinkage: float


def _groups(folds: Sequence[Fold]) -> list[list[int]]:
    groups: list[list[int]] = []
    common = np.empty(0, int)
    for number, fold in enumerate(folds):
        common = np.intersect1d(common, fold.train.ids)
        is_alike = groups and folds[groups[-1][0]].X is fold.X
        if is_alike and len(common) >= _COMMON_SHARE * len(fold.train.ids):
            groups[-1].append(number)
        else:
            groups.append([number])
            common = fold.train.ids
    return groups


def _on_common_rows(folds: Sequence[Fold]) -> Fold:
    train = folds[0].train
    for other in folds[1:]:
        train = train.where(np.isin(train.ids, other.train.ids))
    return replace(folds[0], train=train)


def _learn(
    evaluator: Evaluator, job: tuple[list[int], Box, Params], progress: Progress
) -> tuple[Params, float] | None:
    """Learn from what some splits all train on, or with no splits from all the rows."""
    group, box, values = job
    members = members_of(evaluator.family)
    if group:
        folds = [_on_common_rows([member.folds[k] for k in group]) for member in members]
        base = folds[0].vector(_NAME, values)
    else:
        folds = evaluator.subgrid.whole
        base = values[_NAME][: folds[0].X.shape[1]]
    assert base is not None
    box = Box(box.axes, {_NAME: box.vectors[_NAME]._replace(base=base)})

    def report() -> None:
        evaluator.family.options.deadline.check()
        progress.status("learning the weights")

    try:
        report()
        return members[0].learn(folds, box, values | {_NAME: base}, report)
    except (OutOfReach, FloatingPointError, MemoryError):
        return None


def can_learn(evaluator: Evaluator, box: Box) -> bool:
    """Tell whether the box's one vector is to be learnt, and not tuned on the validation rows."""
    family = members_of(evaluator.family)[0]
    if not (isinstance(family, LearnsBandwidths) and family.can_learn and box.axes):
        return False
    return list(box.vectors) == [_NAME] and evaluator.subgrid.vectors[_NAME].shrinkage == "prior"


def learn_bandwidths(
    evaluator: Evaluator, box: Box, values: Params, workers: Workers
) -> Learnt | None:
    """Learn them for each split, and for the refit. None if the family cannot do that here."""
    members = members_of(evaluator.family)
    groups = _groups(evaluator.family.folds)
    results = list(workers.map(_learn, evaluator, [(g, box, values) for g in ([], *groups)]))
    (of_whole, shrinkage), *of_groups = (result or ({}, 0.0) for result in results)
    if None in results:
        return None

    shared = values[_NAME].copy()
    shared[: len(of_whole[_NAME])] = of_whole[_NAME]
    by_member = [list(member.folds) for member in members]
    for group, (learnt, _) in zip(groups, of_groups):
        known = evaluator.family.folds[group[0]].vectors.get(_NAME)
        entries = np.arange(len(shared)) if known is None else known.entries
        vectors = {_NAME: FoldVector(learnt[_NAME], entries, shared)}
        # The numbers were learnt with the weights, so each split keeps its own of those too.
        factors = {name: learnt[name] / of_whole[name] for name in box.axes if of_whole.get(name)}
        for folds in by_member:
            for number in group:
                folds[number] = replace(folds[number], vectors=vectors, factors=factors)
    family = on_other_folds(evaluator.family, by_member)

    points = members[0].starts_with(box, values | {_NAME: shared}, of_whole)
    start = lowest_start(family, points)
    axes = box.axes
    if members[0].learns_its_numbers():
        axes = {n: a._replace(low=start.values[n], high=start.values[n]) for n, a in axes.items()}
    return Learnt(evaluator.with_family(family), start, Box(axes, {}), shrinkage)

"""Choosing how hard to shrink many hyperparameters toward 1, by nested cross-validation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._typing import Params
from ...models._blocks import BLOCK_PRIOR, BlockFamily
from ...models._coordinates import Box
from ...models._family import Family, WithVectors
from ...models._folds import Fold
from ...solver._loop import iterate
from .._progress import Progress
from ..grid.convex._evaluator import Evaluator
from ..grid.convex._workers import Workers
from ..grid.convex._wrappers import WrappedFamily, members_of
from ._runs import DEFAULT_MAX_ITER, accelerated
from ._starts import Start, with_restarts

_MOST_OUTER_FOLDS = 10
_PARTS = 5


class NestedRun(NamedTuple):
    """Tune in each box in turn, without the rows of outer fold `number`; score on those."""

    number: int
    boxes: list[Box]
    values: Params


def at_strength(box: Box, automatic: Sequence[str], strength: float) -> Box:
    """The box with the `automatic` vectors at this shrinkage. Infinity holds a vector still."""
    vectors = {
        name: factors._replace(shrinkage=strength) if name in automatic else factors
        for name, factors in box.vectors.items()
    }
    return Box(box.axes, {name: f for name, f in vectors.items() if f.shrinkage < math.inf})


def strengths_on_offer(family: WithVectors) -> list[float]:
    """List the shrinkages that "auto" chooses from, strongest first."""
    if isinstance(family, BlockFamily):
        return [math.inf, BLOCK_PRIOR / family.n_validated()]
    return [math.inf, *family.shrinkages]


def _nesting(family: Family, number: int) -> tuple[list[Fold], list[Fold]] | None:
    """The folds to tune on, and those to score on. None past the last, or if either is empty."""
    folds = family.folds
    if _uses_parts(family):
        inner = []
        outer = []
        for fold in folds:
            held = np.arange(len(fold.test.ids)) % _PARTS == number
            inner.append(replace(fold, test=fold.test.where(~held), scored_train=None))
            outer.append(replace(fold, test=fold.test.where(held), scored_train=None))
    else:
        index = number * len(folds) // _count(family)
        outer = [folds[index]]
        inner = [fold.without(outer[0].test.ids) for k, fold in enumerate(folds) if k != index]
    inner, outer = (list(filter(family.can_fit, some)) for some in (inner, outer))
    return (inner, outer) if inner and outer else None


def _nested_families(family: Family, number: int) -> list[Any] | None:
    members = members_of(family)
    attempts = [_nesting(member, number) for member in members]
    nestings = [nesting for nesting in attempts if nesting is not None]
    if len(nestings) < len(members) or len({tuple(map(len, nesting)) for nesting in nestings}) > 1:
        return None
    sides = [
        [member.on_folds(folds) for member, folds in zip(members, side)] for side in zip(*nestings)
    ]
    return [WrappedFamily(side) if isinstance(family, WrappedFamily) else side[0] for side in sides]


def _uses_parts(family: Family) -> bool:
    """With under three folds, dropping one leaves too little: cut the validation rows instead."""
    return len(family.folds) < 3


def _count(family: Family) -> int:
    if _uses_parts(family):
        return _PARTS
    return min(len(family.folds), _MOST_OUTER_FOLDS)


def _run_trial(
    evaluator: Evaluator, trial: NestedRun, progress: Progress
) -> list[tuple[float, float]]:
    """The held-out loss and score after tuning in each box."""
    family = evaluator.family
    nested = _nested_families(family, trial.number)
    if nested is None:
        return []
    inner, outer = nested
    fold_scorer = Evaluator(
        evaluator.subgrid, outer, range(len(outer.folds)), evaluator.fold_scorer.afresh()
    )
    text = f"choosing the shrinkage: fold {trial.number + 1}/{_count(family)}"
    start = Start(trial.values, [None] * len(inner.folds))
    results = []
    for box in trial.boxes:
        if box.axes or box.vectors:
            runs = [accelerated(inner, box, point) for point in with_restarts(inner, box, start)]
            for method, _ in runs:
                iterate(method, DEFAULT_MAX_ITER, lambda _: progress.status(text))
            method, problem = min(runs, key=lambda run: run[0].true_objective)
            start = Start(problem.values(method.x), method.relaxation.state)
        fits = outer.fit_all(start.values)
        scores = [fold_scorer.scores(fold_fits, [start.values], False)[0] for fold_fits in fits]
        score = np.mean(
            [evaluator.fold_scorer.scoring.primary(fold_score) for fold_score in scores]
        )
        results.append((float(np.mean([f.losses[0] for f in fits])), float(score)))
    return results


def choose_shrinkage(
    evaluator: Evaluator, box: Box, automatic: Sequence[str], values: Params, workers: Workers
) -> tuple[float, float]:
    """Choose the shrinkage by nested cross-validation. Returns it with its nested score."""
    family = members_of(evaluator.family)[0]
    strengths = strengths_on_offer(family)
    boxes = [at_strength(box, automatic, strength) for strength in strengths]
    trials = [NestedRun(number, boxes, values) for number in range(_count(evaluator.family))]
    results = np.array([result for result in workers.map(_run_trial, evaluator, trials) if result])
    if len(results) < 2:
        return math.inf, math.nan
    losses = results[..., 0]
    scores = results[..., 1]
    # Folds differ far more than strengths do, so the error is that of the paired differences.
    excess = losses - losses[:, [losses.mean(axis=0).argmin()]]
    within = excess.mean(axis=0) <= excess.std(axis=0, ddof=1) / math.sqrt(len(excess))
    choice = int(within.argmax())
    if isinstance(family, BlockFamily):
        # A few weights under a prior can do little harm, so they need only be no worse.
        choice = int(losses.mean(axis=0).argmin())
    return strengths[choice], float(scores[:, choice].mean())

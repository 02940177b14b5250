"""Choosing how hard to shrink many hyperparameters toward 1, by nested cross-validation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...models._blocks import BlockFamily
from ...models._coordinates import Box
from ...models._family import Family
from ...models._folds import Fold
from ...models._vectors import WithVectors
from ...solver._loop import iterate
from ...utils._typing import Array, Params
from .._progress import Progress
from ..folds._blocks import is_of_blocks
from ..grid._evaluate import evaluate_candidates
from ..grid._results import Request
from ..grid.convex._block_weights import with_block_family
from ..grid.convex._evaluator import Evaluator
from ..grid.convex._preparation import first_evaluator
from ..grid.convex._summary import box_of
from ..grid.convex._workers import Workers
from ..grid.convex._wrappers import members_of, on_other_folds
from ._runs import DEFAULT_MAX_ITER, accelerated
from ._starts import Start, lowest_start, with_restarts

_MOST_OUTER_FOLDS = 10
_PARTS = 5

Splits = list[tuple[Array, Array]]


class NestedRun(NamedTuple):
    """Tune in each box in turn, without the rows of outer fold `number`; score on those."""

    number: int
    boxes: list[Box]
    bases: Params  # of the vectors


def at_strength(box: Box, automatic: Sequence[str], strength: float) -> Box:
    """Return the box with the `automatic` vectors at this shrinkage.

    Infinity holds a vector still.
    """
    vectors = {
        name: factors._replace(shrinkage=strength) if name in automatic else factors
        for name, factors in box.vectors.items()
    }
    return Box(box.axes, {name: f for name, f in vectors.items() if f.shrinkage < math.inf})


def strengths_on_offer(family: WithVectors, box: Box) -> list[float]:
    """List the shrinkages that "auto" chooses from, strongest first."""
    if isinstance(family, BlockFamily):
        blocks = next(box.vectors[name] for name in box.vectors if is_of_blocks(name))
        return [math.inf, blocks.shrinkage]
    return [math.inf, *family.shrinkages]


def _nesting(family: Family, number: int) -> tuple[list[Fold], list[Fold]] | None:
    """Return the folds to tune on, and those to score on.

    None past the last, or if either is empty.
    """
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
    return [on_other_folds(family, side) for side in zip(*nestings)]


def _nested_splits(request: Request, evaluator: Evaluator, number: int) -> tuple[Splits, Splits]:
    """Cut the user's own rows as `_nesting` cuts the folds."""
    splits = [request.data.splits[split] for split in evaluator.splits]
    inner = []
    if _uses_parts(evaluator.family):
        outer = []
        for train, test in splits:
            is_held = np.arange(len(test)) % _PARTS == number
            inner.append((train, test[~is_held]))
            outer.append((train, test[is_held]))
    else:
        outer = [splits.pop(number * len(splits) // _count(evaluator.family))]
        held = outer[0][1]
        inner = [(a[~np.isin(a, held)], b[~np.isin(b, held)]) for a, b in splits]
    return [s for s in inner if all(map(len, s))], [s for s in outer if all(map(len, s))]


def _uses_parts(family: Family) -> bool:
    """Tell whether to cut the validation rows, since too few folds are left if one is dropped."""
    return len(family.folds) < 3


def _count(family: Family) -> int:
    if _uses_parts(family):
        return _PARTS
    return min(len(family.folds), _MOST_OUTER_FOLDS)


def _tune_and_score(
    evaluator: Evaluator, run: NestedRun, progress: Progress
) -> list[tuple[float, float]]:
    """Return the held-out loss and score after tuning in each box."""
    family = evaluator.family
    nested = _nested_families(family, run.number)
    if nested is None:
        return []
    inner, outer = nested
    scorer = evaluator.fold_scorer.afresh()
    held_out = Evaluator(evaluator.subgrid, outer, range(len(outer.folds)), scorer)
    text = f"choosing the shrinkage: fold {run.number + 1}/{_count(family)}"

    # The whole search's best point has seen the held-out rows, so the grid is ranked anew.
    start = lowest_start(inner, [point | run.bases for point in evaluator.points])
    results = []
    for box in run.boxes:
        if box.axes or box.vectors:
            runs = [accelerated(inner, box, point) for point in with_restarts(inner, box, start)]
            for method, _ in runs:
                iterate(method, DEFAULT_MAX_ITER, lambda _: progress.status(text))
            method, problem = min(runs, key=lambda pair: pair[0].true_objective)
            start = Start(problem.values(method.x), method.relaxation.state)
        fits = outer.fit_all(start.values)
        scores = [held_out.scores(fold_fits, [start.values], False)[0] for fold_fits in fits]
        score = np.mean([scorer.scoring.primary(fold_score) for fold_score in scores])
        results.append((float(np.mean([f.losses[0] for f in fits])), float(score)))
    return results


def automatic_names(evaluator: Evaluator) -> list[str]:
    """Name the vectors whose shrinkage is to be chosen."""
    return [name for name, spec in evaluator.subgrid.vectors.items() if spec.shrinkage == "auto"]


def _nested_run(evaluator: Evaluator, box: Box, number: int, strengths: list[float]) -> NestedRun:
    boxes = [at_strength(box, automatic_names(evaluator), strength) for strength in strengths]
    return NestedRun(number, boxes, {name: factors.base for name, factors in box.vectors.items()})


def _choice(losses: Array, family: Family) -> int:
    """Pick a strength from the held-out losses, of the shape (n_outer_folds, n_strengths)."""
    lowest = int(losses.mean(axis=0).argmin())
    if isinstance(family, BlockFamily):
        return lowest  # a few weights under a prior can do little harm, so no worse will do
    if len(losses) < 2:
        return 0
    # Folds differ far more than strengths do, so the error is that of the paired differences.
    excess = losses - losses[:, [lowest]]
    is_within = excess.mean(axis=0) <= excess.std(axis=0, ddof=1) / math.sqrt(len(excess))
    return int(is_within.argmax())


def _mean_scores(request: Request) -> Array:
    outcomes = evaluate_candidates(request).outcomes
    request.deadline.check()
    scores = [request.scoring.primary(outcomes[fit]["test_scores"]) for fit in request.waiting()]
    return np.reshape(scores, (len(request.candidates), -1)).mean(axis=1)


def _score_of_a_rival(
    request: Request, solved_grid: Evaluator, number: int, strength: float, workers: Workers
) -> float | None:
    """Choose among all the candidates without an outer fold, and score any other subgrid on it."""
    inner, outer = _nested_splits(request, solved_grid, number)
    winner = int(np.nan_to_num(_mean_scores(request.on_splits(inner)), nan=-np.inf).argmax())
    if winner in solved_grid.subgrid.candidates:
        return None
    others = set(request.waiting()) - set(request.fits_of([winner]))
    rival = first_evaluator(request, others)
    if rival is not None and rival.family.strategy and rival.splits == solved_grid.splits:
        box = box_of(rival)
        if rival.subgrid.block_names:
            rival = with_block_family(rival)
        run = _nested_run(rival, box, number, list(dict.fromkeys([math.inf, strength])))
        (results,) = workers.map(_tune_and_score, rival, [run])
        if results:
            return results[-1][1]
    return float(_mean_scores(request.aside([request.candidates[winner]]).on_splits(outer))[0])


def choose_shrinkage(
    request: Request, evaluator: Evaluator, box: Box, workers: Workers
) -> tuple[float, float]:
    """Choose the shrinkage by nested cross-validation. Returns it with the nested score.

    Each outer fold's score comes from choices that were all made without it: of the held
    parameters, the numbers, the vectors and the shrinkage.
    """
    family = members_of(evaluator.family)[0]
    strengths = strengths_on_offer(family, box)
    runs = [_nested_run(evaluator, box, k, strengths) for k in range(_count(evaluator.family))]
    by_fold = enumerate(workers.map(_tune_and_score, evaluator, runs))
    results = {number: result for number, result in by_fold if result}
    if len(results) < 2:
        return math.inf, math.nan
    losses = np.array(list(results.values()))[..., 0]

    has_rivals = len(evaluator.subgrid.candidates) < len(request.candidates)
    scores = []
    for place, (number, result) in enumerate(results.items()):
        choice = _choice(np.delete(losses, place, axis=0), family)
        score = None
        if has_rivals:
            score = _score_of_a_rival(request, evaluator, number, strengths[choice], workers)
        scores.append(result[choice][1] if score is None else score)
    return strengths[_choice(losses, family)], float(np.mean(scores))

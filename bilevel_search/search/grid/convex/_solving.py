"""Walking a subgrid's paths, with a checkpoint, and polishing the rough rows that could win."""

import math
from collections import defaultdict
from collections.abc import Generator

import numpy as np

from ..._progress import Progress
from .._results import STORED, Fit, Outcome, Request, Scored
from ._evaluator import Evaluator, Solution
from ._workers import Workers

Solved = dict[int, list[Solution]]  # by the index of the point, in the order of the splits
PATHS = "warm-started paths"
_SAFETY = 2.0  # times the largest change that polishing has made, by which a rough row may be off
_LOSS_ERROR = 400  # times the tolerance, by which a rough row's loss may be off, relatively
_TIE, _TIE_BREAK = 2e-4, 1e-3  # scores this close, relatively, are solved to this share of the gap


def outcomes_of(evaluator: Evaluator, found: list[tuple[int, Solution]]) -> dict[Fit, Outcome]:
    return {
        (candidate, each.split): each.outcome
        for index, each in found
        for candidate in evaluator.candidates[index]
        if each.outcome is not None
    }


def solve_all(
    request: Request, evaluator: Evaluator, workers: Workers
) -> Generator[Scored, None, Solved]:
    """Every point on every split. What it yields on the way is only for the progress."""
    checkpoint, solved = request.checkpoint, defaultdict(list)
    names = [request.candidates[numbers[0]] for numbers in evaluator.candidates]
    every = [
        (index, Solution(*stored))
        for index, params in enumerate(names if checkpoint else ())
        for split in evaluator.splits
        if checkpoint and (stored := checkpoint.get(params, split, "solution"))
    ]
    yield Scored(STORED, outcomes_of(evaluator, every), are_final=False)
    known = {(index, each.split) for index, each in every}
    for found in workers.walks(evaluator, lambda *fit: fit not in known):
        if checkpoint is not None:
            checkpoint.put(((names[i], each.split, each) for i, each in found), "solution")
        every += found
        yield Scored(PATHS, outcomes_of(evaluator, found), are_final=False)
    for index, solution in sorted(every, key=lambda each: (each[0], each[1].split)):
        solved[index].append(solution)
    if evaluator.loose_tol:
        _polish_contenders(request, evaluator, solved, workers)
    return solved


def _polished(evaluator: Evaluator, job: tuple[int, Solution, float], _: Progress) -> Solution:
    index, rough, share = job
    fold, values = evaluator.splits.index(rough.split), evaluator.points[index]
    fits = evaluator.family.solve_accurately(values, fold, rough.warm_start, share)
    return evaluator.kept(fits, [values])[0]


def _polish_contenders(
    request: Request, evaluator: Evaluator, solved: Solved, workers: Workers
) -> None:
    """From the best row down, each rough one that is within reach of the best exact one."""

    def score(index: int) -> float:
        return float(np.nan_to_num(np.mean([each.score for each in solved[index]]), nan=-math.inf))

    def solve_accurately(index: int, share: float) -> None:
        checkpoint, kind = request.checkpoint, f"polished-{share:g}"
        name = request.candidates[evaluator.candidates[index][0]]
        if checkpoint and (stored := checkpoint.get(name, None, kind)):
            solved[index] = [Solution(*each) for each in stored]
            return
        found = workers.map(_polished, evaluator, [(index, each, share) for each in solved[index]])
        solved[index] = [
            new if new.converged or share == 1 else old for new, old in zip(found, solved[index])
        ]
        if checkpoint is not None:
            checkpoint.put([(name, None, solved[index])], kind)

    best, error, polished = -math.inf, 0.0, []
    losses = {index: np.mean([each.loss for each in own]) for index, own in solved.items()}
    margin = _LOSS_ERROR * evaluator.loose_tol
    near = min(losses.values()) * (1 + margin)
    for index in sorted(solved, key=score, reverse=True):
        rough = score(index)
        reach = max(_SAFETY * error, margin * abs(rough))
        may_win = rough + reach > best or losses[index] < near
        if may_win and all(each.outcome is not None for each in solved[index]):
            solve_accurately(index, 1.0)
            polished.append(index)
            best, error = max(best, score(index)), max(error, abs(score(index) - rough))
    tied = [index for index in polished if best - score(index) <= _TIE * abs(best)]
    for index in tied if len(tied) > 1 else ():
        solve_accurately(index, _TIE_BREAK)

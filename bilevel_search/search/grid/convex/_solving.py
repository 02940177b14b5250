"""Walking a subgrid's paths, and solving accurately those loosely solved rows that could win."""

import math
from collections import defaultdict
from collections.abc import Generator

import numpy as np

from ..._progress import Progress
from .._results import N_SEEDS, STORED, Fit, Outcome, Request, Scored, is_sound
from ._evaluator import Evaluator, Solution
from ._workers import Workers

Solved = dict[int, list[Solution]]  # by the index of the point, in the order of the splits
PATHS = "warm-started paths"
_SAFETY = 2.0  # a loose score may be off by this times the largest correction so far
_LOSS_ERROR = 400  # and a loose loss by this times the tolerance, relatively
_TIE = 2e-4  # scores this close, relatively, are solved further
_TIE_BREAK = 1e-3  # to this share of the usual duality gap


def outcomes_of(evaluator: Evaluator, solutions: list[tuple[int, Solution]]) -> dict[Fit, Outcome]:
    """Give each candidate the outcome of its point."""
    outcomes = {
        (candidate, solution.split): solution.outcome
        for index, solution in solutions
        for candidate in evaluator.candidates[index]
        if solution.outcome is not None
    }
    variants = [variant for variant in evaluator.subgrid.variants if variant.n_seeds]
    n_seeds = {number: variant.n_seeds for variant in variants for number in variant.candidates}
    if not n_seeds:
        return outcomes
    return {fit: outcome | {N_SEEDS: n_seeds.get(fit[0], 0)} for fit, outcome in outcomes.items()}


def solve_all(
    request: Request, evaluator: Evaluator, workers: Workers
) -> Generator[Scored, None, Solved]:
    """Solve every point on every split. What it yields on the way is only for the progress."""
    checkpoint = request.checkpoint
    names = [request.candidates[numbers[0]] for numbers in evaluator.candidates]
    solutions = []
    if checkpoint is not None:
        for index, params in enumerate(names):
            for split in evaluator.splits:
                stored = checkpoint.get(params, split, "solution")
                if stored:
                    solutions.append((index, Solution(*stored)))
    yield Scored(STORED, outcomes_of(evaluator, solutions), are_final=False)
    known = {(index, solution.split) for index, solution in solutions}
    for walked in workers.walks(evaluator, lambda *fit: fit not in known):
        if checkpoint is not None:
            sound = (entry for entry in walked if is_sound(entry[1].outcome, request.scoring))
            checkpoint.put(((names[index], s.split, s) for index, s in sound), "solution")
        solutions += walked
        yield Scored(PATHS, outcomes_of(evaluator, walked), are_final=False)
    solved = defaultdict(list)
    for index, solution in sorted(solutions, key=lambda entry: (entry[0], entry[1].split)):
        solved[index].append(solution)
    if evaluator.loose_tol:
        _finish_contenders(request, evaluator, solved, workers)
    return solved


def _finished(evaluator: Evaluator, job: tuple[int, Solution, float], _: Progress) -> Solution:
    index, loose, share = job
    fold = evaluator.splits.index(loose.split)
    values = evaluator.points[index]
    fits = evaluator.family.solve_accurately(values, fold, loose.warm_start, share)
    return evaluator.kept(fits, [values])[0]


def _finish_contenders(
    request: Request, evaluator: Evaluator, solved: Solved, workers: Workers
) -> None:
    """From the best row down, solve each that is within reach of the best accurate one."""
    checkpoint = request.checkpoint

    def score(index: int) -> float:
        mean = np.mean([solution.score for solution in solved[index]])
        return float(np.nan_to_num(mean, nan=-math.inf))

    def finish(index: int, share: float) -> None:
        kind = f"accurate-{share:g}"
        name = request.candidates[evaluator.candidates[index][0]]
        stored = checkpoint and checkpoint.get(name, evaluator.splits, kind)
        if stored:
            solved[index] = [Solution(*fields) for fields in stored]
            return
        jobs = [(index, solution, share) for solution in solved[index]]
        accurate = workers.map(_finished, evaluator, jobs)
        solved[index] = [
            new if new.converged or share == 1 else old for new, old in zip(accurate, solved[index])
        ]
        if checkpoint and all(is_sound(s.outcome, request.scoring) for s in solved[index]):
            checkpoint.put([(name, evaluator.splits, solved[index])], kind)

    best = -math.inf
    largest_correction = 0.0
    finished = []
    losses = {index: np.mean([s.loss for s in solutions]) for index, solutions in solved.items()}
    margin = _LOSS_ERROR * evaluator.loose_tol
    near_least_loss = min(losses.values()) * (1 + margin)
    for index in sorted(solved, key=score, reverse=True):
        loose_score = score(index)
        reach = max(_SAFETY * largest_correction, margin * abs(loose_score))
        may_win = loose_score + reach > best or losses[index] < near_least_loss
        if may_win and all(solution.outcome is not None for solution in solved[index]):
            finish(index, 1.0)
            finished.append(index)
            best = max(best, score(index))
            largest_correction = max(largest_correction, abs(score(index) - loose_score))
    tied = [index for index in finished if best - score(index) <= _TIE * abs(best)]
    if len(tied) > 1:
        for index in tied:
            finish(index, _TIE_BREAK)

"""Walking a subgrid's paths, and solving accurately those loosely solved rows that could win."""

import math
from collections import Counter, defaultdict
from collections.abc import Container, Generator, Iterator
from contextlib import suppress
from functools import partial
from time import perf_counter

import numpy as np

from ....utils._deadline import Deadline, OutOfTime
from ..._progress import Progress
from .._results import N_SEEDS, STORED, Declined, Fit, Outcome, Request, Scored, is_sound
from ._evaluator import Evaluator, Solution, mean_loss, mean_score
from ._workers import Workers

Solved = dict[int, list[Solution]]  # by the index of the point, in the order of the splits
PATHS = "warm-started paths"
_ROUNDING = "rounding or the solver's tolerance decides the score"
_ROUND_SHARE = 0.25  # of the time that is left. More warms more starts, but a cut round is lost.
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


def answers_of(
    evaluator: Evaluator, solutions: list[tuple[int, Solution]], how: str
) -> Iterator[Scored | Declined]:
    """Serve the solutions, and leave those with no outcome to real fits."""
    yield Scored(how, outcomes_of(evaluator, solutions))
    for index, solution in solutions:
        if solution.outcome is None:
            fold = evaluator.family.folds[evaluator.splits.index(solution.split)]
            limits = {name: vector.own for name, vector in fold.vectors.items()}
            limits |= evaluator.family.safeguards(evaluator.points[index])
            fits = [(number, solution.split) for number in evaluator.candidates[index]]
            yield Declined(fits, _ROUNDING, "", True, evaluator.subgrid.full_names(limits))


def flattened(solved: Solved) -> list[tuple[int, Solution]]:
    """List each solution with the index of its point."""
    return [(index, solution) for index, solutions in solved.items() for solution in solutions]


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

    def is_wanted(chosen: Container[int], index: int, split: int) -> bool:
        return index in chosen and (index, split) not in known

    deadline = request.deadline
    n_splits = len(evaluator.splits)
    with suppress(OutOfTime):
        for chosen in _rounds(evaluator, deadline):
            for walked in workers.walks(evaluator, partial(is_wanted, chosen)):
                if checkpoint is not None:
                    sound = (pair for pair in walked if is_sound(pair[1].outcome, request.scoring))
                    checkpoint.put(((names[i], s.split, s) for i, s in sound), "solution")
                solutions += walked
                yield Scored(PATHS, outcomes_of(evaluator, walked), are_final=False)
            if deadline.is_set and n_splits == len(request.data.splits):
                n_scored = Counter(index for index, s in solutions if s.outcome is not None)
                if n_splits in n_scored.values():
                    deadline.note_a_row()

    by_point = defaultdict(list)
    for index, solution in sorted(solutions, key=lambda entry: (entry[0], entry[1].split)):
        by_point[index].append(solution)
    solved = {index: row for index, row in by_point.items() if len(row) == n_splits}
    if evaluator.loose_tol and solved:
        _finish_contenders(request, evaluator, solved, workers)
    return solved


def _rounds(evaluator: Evaluator, deadline: Deadline) -> Iterator[Container[int]]:
    """Yield the points that are solved together on every split, so that a timeout leaves rows."""
    points = evaluator.points
    if not deadline.is_set:
        yield range(len(points))
        return
    ranked = sorted(range(len(points)), key=lambda k: evaluator.family.difficulty(points[k]))
    # Steps of the golden ratio spread any number of first points over the range.
    waiting = [
        ranked[k] for k in np.argsort((np.arange(len(ranked)) - len(ranked) // 2) * 0.618034 % 1)
    ]
    began = perf_counter()
    n_done = 0
    size = 1
    while n_done < len(waiting):
        deadline.check()
        yield set(waiting[n_done : n_done + size])
        n_done += size
        seconds_per_point = (perf_counter() - began) / n_done
        size = int(
            np.clip(_ROUND_SHARE * deadline.seconds_left / seconds_per_point, 1, len(waiting))
        )


def _finished(evaluator: Evaluator, job: tuple[int, Solution, float], _: Progress) -> Solution:
    index, loose, share = job
    fold = evaluator.splits.index(loose.split)
    values = evaluator.points[index]
    fits = evaluator.family.solve_accurately(fold, [values], loose.warm_start, share)
    return evaluator.kept(fits, [values])[0]


def _finish_contenders(
    request: Request, evaluator: Evaluator, solved: Solved, workers: Workers
) -> None:
    """Solve accurately, from the best row down, each that is within reach of the best."""

    def score(index: int) -> float:
        return mean_score(solved[index])

    def solve_on(index: int, share: float) -> tuple[list[Solution], list[Solution]]:
        loose = solved[index]
        accurate = workers.map(_finished, evaluator, [(index, s, share) for s in loose])
        row = [new if new.converged or share == 1 else old for new, old in zip(accurate, loose)]
        return row, row

    def finish(index: int, share: float) -> None:
        name = request.candidates[evaluator.candidates[index][0]]
        work = partial(solve_on, index, share)
        row = request.remembered(name, evaluator.splits, f"accurate-{share:g}", work)
        solved[index] = [Solution(*fields) for fields in row]

    best = -math.inf
    largest_correction = 0.0
    finished = []
    losses = {index: mean_loss(solutions) for index, solutions in solved.items()}
    margin = _LOSS_ERROR * evaluator.loose_tol
    near_least_loss = min(losses.values()) * (1 + margin)
    for index in sorted(solved, key=score, reverse=True):
        loose_score = score(index)
        reach = max(_SAFETY * largest_correction, margin * abs(loose_score))
        may_win = loose_score + reach > best or losses[index] < near_least_loss
        may_win &= not request.deadline.has_passed
        if may_win and all(solution.outcome is not None for solution in solved[index]):
            finish(index, 1.0)
            finished.append(index)
            best = max(best, score(index))
            largest_correction = max(largest_correction, abs(score(index) - loose_score))
    tied = [index for index in finished if best - score(index) <= _TIE * abs(best)]
    if len(tied) > 1:
        for index in tied:
            finish(index, _TIE_BREAK)

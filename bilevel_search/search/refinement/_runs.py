"""Runs of iP-DwCA on one subgrid, recorded as history entries and candidates."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...models._coordinates import Box
from ...models._family import Family
from ...models._fits import Fits
from ...models._tuning_problem import TuningProblem
from ...solver._accelerated import Accelerated
from ...solver._literal import Literal
from ...solver._loop import MAX_ITER, Step, iterate
from ...solver._settings import chosen
from ...utils._deadline import OutOfTime
from ...utils._exceptions import InfeasibleError, OutOfReach, SolverError
from ...utils._typing import Estimator, Params
from .._progress import Progress
from ..grid.convex._evaluator import Evaluator, Solution, mean_loss, mean_score, ranking_of
from ._starts import Start, filling, interpolated_start, local_minima

DEFAULT_MAX_ITER = 1000
_PROMISING = 1.03  # a local minimum is worth a run if its loss is within this factor of the best
_CLEARLY_LOWER = 1 - 1e-6  # or else a probe at a run's own end could win by rounding
_MOST_MINIMA = 3
_MOST_LARGE_SOLVES = 4  # each costs about two points of the grid
NUMERICAL_FAILURES = (
    OutOfReach,
    ArithmeticError,
    np.linalg.LinAlgError,
    SolverError,
    InfeasibleError,
)


class Job(NamedTuple):
    """Runs in one box, from each start in turn."""

    box: Box
    starts: list[Start]
    max_iter: int | None  # None: the default of the literal program
    first_number: int = 1
    seeks_minima: bool = False
    fills_grid: bool = False
    solved: Sequence[
        list[Solution]
    ] = ()  # at the evaluator's points, which filling need not repeat


@dataclass
class Record:
    """What a job found, in the model's own values. `end` is where the best of its runs ended."""

    candidates: list[tuple[Params, list[Solution]]] = field(default_factory=list)
    history: list[Params] = field(default_factory=list)
    end: Start | None = None
    relaxed: list[Estimator] | None = None
    cut_short: bool = False
    failure: str | None = None

    @classmethod
    def restored(cls, stored: Params) -> "Record":
        """Make a record from the plain form in which a checkpoint holds its fields."""
        candidates = [
            (v, [Solution(*fields) for fields in rows]) for v, rows in stored["candidates"]
        ]
        end = stored["end"] and Start(*stored["end"])
        return replace(cls(**stored), candidates=candidates, end=end)


def accelerated(
    family: Family, box: Box, start: Start, earlier: Sequence[Accelerated] = ()
) -> tuple[Accelerated, TuningProblem]:
    """Set up a run of the accelerated method from `start`, with the problem that it solves."""
    assert family.strategy is not None
    tuning = family.strategy.tuning
    given = chosen(family.options.settings, ("tol", "initial_penalty"))
    problem = TuningProblem(family, box, start.values)
    x = box.position(start.values)
    states = start.states[: start.n_steering or None]
    method = Accelerated(problem, tuning._replace(**given), x, states, earlier, start.curvatures)
    if "tol" not in given and not box.vectors:
        losses = np.array([fits.losses[0] for fits in method.solution])
        tol = tuning.tol
        noise = losses.std() / np.sqrt(len(losses)) / (losses.mean() or 1.0)
        tol = min(max(tuning.share_of_noise * noise, tol), tuning.most_tols * tol)
        most = _MOST_LARGE_SOLVES if family.is_large else math.inf
        method.tuning = method.tuning._replace(tol=tol, foresees=True, most_solves=most)
    return method, problem


class _Recorder:
    def __init__(self, evaluator: Evaluator, job: Job, progress: Progress) -> None:
        self.evaluator = evaluator
        self.job = job
        self.progress = progress
        self.record = Record()
        self._best: list[Solution] = []

    def _propose(self, values: Params, solutions: list[Solution], fits: list[Fits]) -> None:
        self.record.candidates.append((values, solutions))
        if self._best and mean_score(solutions) <= mean_score(self._best):
            return
        # Only the best candidate can need its warm starts, for the refit.
        self._best[:] = [s._replace(warm_start=None) for s in self._best]
        solutions[:] = [s._replace(warm_start=f.warm_starts[0]) for s, f in zip(solutions, fits)]
        self._best = solutions

    def _on_every_fold(self, start: Start, values: Params, steering: list[Fits]) -> list[Fits]:
        """Solve the folds that did not steer, where the run has ended, and propose that point."""
        others = dict(list(enumerate(start.states))[len(steering) :])
        fits = steering + self.evaluator.family.solve_near(values, others)
        solutions = [self.evaluator.solutions(fold, [values])[0] for fold in fits]
        self._propose(values, solutions, fits)
        self.record.history[-1]["score"] = mean_score(solutions)
        return fits

    def note(self, run: int, start: Start, step: Step, values: Params, fits: list[Fits]) -> None:
        subgrid = self.evaluator.subgrid
        record = self.record
        solutions = [self.evaluator.solutions(fold, [values])[0] for fold in fits]
        score = sum(solution.score for solution in solutions) / len(solutions)
        is_new = step.step_length > 0 or not record.history or record.history[-1]["run"] < run
        if is_new and not start.n_steering:
            self._propose(values, solutions, fits)
        entry = {"run": run, "start": start.values, "params": values, "score": score}
        record.history.append(entry | step.record())
        number = self.job.first_number + len(record.history) - 1
        self.progress.iteration(number, record.history[-1], subgrid.candidate(values))

    def _note_accelerated(
        self, run: int, start: Start, method: Accelerated, problem: TuningProblem, step: Step
    ) -> bool:
        self.note(run, start, step, problem.values(step.x), method.solution)
        return bool(self.record.history[-1]["score"] < start.least_score)

    def keep_relaxed(self, values: Params, fits: list[Fits]) -> None:
        self.record.relaxed = [self.evaluator.estimator(fold_fits, 0, values) for fold_fits in fits]

    def _solve(self, points: list[Params]) -> list[list[Solution]]:
        """Solve the points, but for those that the grid has solved."""

        def place(values: Params) -> tuple[float, ...]:
            return tuple(self.job.box.position(values).round(9))

        known = dict(zip(map(place, self.evaluator.points), self.job.solved))
        new = [values for values in points if place(values) not in known]
        known.update(zip(map(place, new), self.evaluator.solve(new) if new else ()))
        return [known[place(values)] for values in points]

    def _best_of(self, points: list[Params]) -> list[Start]:
        """Solve points, propose the best, and start near the lowest loss and at the best score."""
        family = self.evaluator.family
        solved = self._solve(points)
        best = ranking_of(solved)[0]
        self.record.candidates.append((points[best], solved[best]))
        start = interpolated_start(family, self.job.box.axes, points, solved)
        second = Start(points[best], [solution.warm_start for solution in solved[best]])
        if family.is_large or solved[best] is min(solved, key=mean_loss):
            return [start]
        return [start, second]

    def _starts(self, runs: list[Accelerated]) -> Iterator[Start]:
        """Yield the job's own starts, then the local minima that the `runs` so far have missed."""
        family = self.evaluator.family
        box = self.job.box
        first = self.job.starts[0].values
        points = [first | values for values in self.evaluator.points]
        if self.job.fills_grid:
            finer = filling(family, box, points)
        else:
            finer = []
        yield from self._best_of(finer) if finer else self.job.starts
        for loss, start in (
            local_minima(family, box, points)[:_MOST_MINIMA] if self.job.seeks_minima else ()
        ):
            best = min((run.true_objective for run in runs), default=np.inf)
            is_new = not any(run.passed(box.position(start.values)) for run in runs)
            if loss < _CLEARLY_LOWER * best or (is_new and loss < _PROMISING * best):
                yield start

    def run_accelerated(self) -> None:
        family = self.evaluator.family
        record = self.record
        runs: list[Accelerated] = []
        for start in self._starts(runs):
            remaining = (self.job.max_iter or 0) - len(record.history)
            if remaining <= 0:
                break
            if any(start.is_covered_by(run, self.job.box) for run in runs):
                continue
            try:
                method, problem = accelerated(family, self.job.box, start, runs)
            except OutOfReach:
                continue
            observe = partial(self._note_accelerated, len(runs), start, method, problem)
            record.cut_short |= iterate(method, remaining, observe) == MAX_ITER
            solution = method.solution
            if start.n_steering:
                solution = self._on_every_fold(start, problem.values(method.x), solution)
            if all(method.true_objective < run.true_objective for run in runs):
                starts = [fits.warm_starts[0] for fits in solution]
                record.end = Start(problem.values(method.x), starts)
                if family.options.settings.keep_relaxed:
                    values = record.end.values
                    self.keep_relaxed(values, [fold.relaxed for fold in method.relaxation.state])
            runs.append(method)

    def run_literal(self) -> None:
        from ...conic._backend import literal_model  # cvxpy is slow to import

        family = self.evaluator.family
        start = self.job.starts[0]
        model = literal_model(family, self.job.box, start.values)
        method = Literal(model.program, model.start)

        def observe(step: Step) -> None:
            family.options.deadline.check()
            values = start.values | model.values(step.x)
            self.note(0, start, step, values, family.fit_all(values))
            self.record.end = Start(values, start.states)

        max_iter = self.job.max_iter or model.program.constants.max_iter
        self.record.cut_short = iterate(method, max_iter, observe) == MAX_ITER
        if family.options.settings.keep_relaxed and self.record.end is not None:
            self.keep_relaxed(self.record.end.values, model.relaxed_fits(method.z))


def run_job(evaluator: Evaluator, job: Job, progress: Progress) -> Record:
    """Run iP-DwCA. A numerical failure ends the job, and keeps what came before it."""
    recorder = _Recorder(evaluator, job, progress)
    try:
        if evaluator.family.options.settings.accelerate:
            with evaluator.family.refining():
                recorder.run_accelerated()
        else:
            recorder.run_literal()
    except OutOfTime:
        pass
    except NUMERICAL_FAILURES as error:
        recorder.record.failure = str(error)
    return recorder.record

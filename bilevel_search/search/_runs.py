"""Runs of iP-DwCA on one branch, recorded as history entries and rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from .._exceptions import InfeasibleError, OutOfReach, SolverError
from .._typing import Estimator, Params
from ..models._coordinates import Box
from ..models._family import Fits, Relaxable
from ..models._tuning_problem import TuningProblem
from ..solver._accelerated import Accelerated
from ..solver._literal import Literal
from ..solver._loop import MAX_ITER, Step, iterate
from ..solver._settings import chosen
from ._evaluator import Cell, Evaluator
from ._progress import Progress
from ._starts import Start, dips

DEFAULT_MAX_ITER = 1000
_SHARE_OF_NOISE = 0.03  # a gain below this share of the standard error between folds is not sought
_PROMISING = 1.03  # a dip is worth a run if its loss is within this factor of the best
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
    seeks_dips: bool = False


@dataclass
class Record:
    """What a job found. `end` is where the best of its runs ended."""

    rows: list[tuple[Params, list[Cell]]] = field(default_factory=list)
    history: list[Params] = field(default_factory=list)
    end: Start | None = None
    relaxed: list[Estimator] | None = None
    cut_short: bool = False
    failure: str | None = None


def accelerated(
    family: Relaxable, box: Box, start: Start, earlier: Sequence[Accelerated] = ()
) -> tuple[Accelerated, TuningProblem]:
    given = chosen(family.options.settings, ("tol", "initial_penalty"))
    problem, x = TuningProblem(family, box, start.values), box.position(start.values)
    method = Accelerated(problem, family.tuning._replace(**given), x, start.states, earlier)
    if "tol" not in given and not box.vectors:
        losses, tol = np.array([fits.losses[0] for fits in method.solution]), family.tuning.tol
        noise = losses.std() / np.sqrt(len(losses)) / (losses.mean() or 1.0)
        tol = min(max(_SHARE_OF_NOISE * noise, tol), 3 * tol)
        method.tuning = method.tuning._replace(tol=tol, foresees=True)
    return method, problem


class _Recorder:
    def __init__(self, evaluator: Evaluator, job: Job, progress: Progress) -> None:
        self.evaluator, self.job, self.progress, self.record = evaluator, job, progress, Record()

    def note(self, run: int, start: Start, step: Step, values: Params, fits: list[Fits]) -> None:
        branch, record = self.evaluator.branch, self.record
        params = branch.candidate(values)
        cells = [self.evaluator.cells(fold, [values])[0] for fold in fits]
        if step.step_length > 0 or not record.history or record.history[-1]["run"] < run:
            record.rows.append((params, cells))
        score = sum(cell.score for cell in cells) / len(cells)
        entry = {
            "run": run,
            "start": branch.candidate(start.values),
            "params": params,
            "score": score,
        }
        record.history.append(entry | step.record())
        self.progress.iteration(self.job.first_number + len(record.history) - 1, record.history[-1])

    def _note_accelerated(
        self, run: int, start: Start, method: Accelerated, problem: TuningProblem, step: Step
    ) -> None:
        self.note(run, start, step, problem.values(step.x), method.solution)

    def keep_relaxed(self, values: Params, fits: list[Fits]) -> None:
        self.record.relaxed = [self.evaluator.estimator(each, 0, values) for each in fits]

    def _starts(self, runs: list[Accelerated]) -> Iterator[Start]:
        """The job's own, then the dips that the `runs` so far have missed."""
        yield from self.job.starts
        family, box, first = self.evaluator.family, self.job.box, self.job.starts[0].values
        seeds = [first | values for values in self.evaluator.candidates]
        for loss, start in dips(family, box, seeds)[:3] if self.job.seeks_dips else ():
            best = min((run.true_objective for run in runs), default=np.inf)
            is_new = not any(run.passed(box.position(start.values)) for run in runs)
            if loss < best or (is_new and loss < _PROMISING * best):
                yield start

    def run_accelerated(self) -> None:
        family, record = self.evaluator.family, self.record
        runs: list[Accelerated] = []
        for start in self._starts(runs):
            remaining = (self.job.max_iter or 0) - len(record.history)
            if remaining <= 0:
                break
            try:
                method, problem = accelerated(family, self.job.box, start, runs)
            except OutOfReach:
                continue
            observe = partial(self._note_accelerated, len(runs), start, method, problem)
            record.cut_short |= iterate(method, remaining, observe) == MAX_ITER
            if all(method.true_objective < run.true_objective for run in runs):
                starts = [fits.warm_starts[0] for fits in method.solution]
                record.end = Start(problem.values(method.x), starts)
                if family.options.settings.keep_relaxed:
                    values = record.end.values
                    self.keep_relaxed(values, family.relaxed_fits(values, method.relaxation.state))
            runs.append(method)

    def run_literal(self) -> None:
        from ..conic._backend import literal_model  # cvxpy is slow to import

        family, start = self.evaluator.family, self.job.starts[0]
        model = literal_model(family, self.job.box, start.values)
        method = Literal(model.program, model.start)

        def observe(step: Step) -> None:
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
            recorder.run_accelerated()
        else:
            recorder.run_literal()
    except NUMERICAL_FAILURES as error:
        recorder.record.failure = str(error)
    return recorder.record

"""The bilevel stage: which runs are made, and in what order they share `max_iter`."""

import math

import numpy as np

from .._typing import Estimator, Params
from ..models._coordinates import Axis, Box
from ..solver._settings import IPDwCA
from ._grid import Leader
from ._progress import Progress
from ._runs import DEFAULT_MAX_ITER, NUMERICAL_FAILURES, Job, Record, run_job
from ._shrinkage import at_strength, choose_shrinkage
from ._starts import Start, best_seeds, with_restarts
from ._table import Table
from ._workers import Workers


class Refinement:
    """First the numbers of each leading branch; then the vectors of the best that has any."""

    def __init__(
        self, table: Table, settings: IPDwCA, workers: Workers, progress: Progress
    ) -> None:
        self.table, self.settings, self.workers, self.progress = table, settings, workers, progress
        self.history: list[Params] = []
        self.axes_of_row: dict[int, dict[str, Axis]] = {}
        self.failures: list[str] = []
        self.unconverged: list[str] = []
        self.cut_short = False
        self.shrinkage: float | None = None
        self.nested_score: float | None = None
        self.entry_names: dict[str, list[str]] = {}
        self.relaxed: list[Estimator] | None = None
        self._best_score = -math.inf

    def run(self, leaders: list[Leader]) -> None:
        settings = self.settings
        vectors = next((leader for leader in leaders if leader.box.vectors), None)
        if vectors is not None:
            family, branch = vectors.evaluator.family, vectors.evaluator.branch
            names = {name: family.entry_names(name) for name in vectors.box.vectors}
            self.entry_names = branch.full_names(names)
        if settings.max_iter == 0 or not leaders:
            return
        if not settings.accelerate:
            self._run_literal(vectors or leaders[0])
            return
        budget = settings.max_iter or DEFAULT_MAX_ITER
        for_numbers = budget if vectors is None else budget // 2
        tied = None
        for leader in leaders:
            count = settings.n_starts or leader.evaluator.family.n_starts
            count = count if leader is leaders[0] or leader is vectors else 1
            starts = best_seeds(leader, count)
            end, remaining = None, for_numbers - len(self.history)
            if leader.box.axes and remaining > 0:
                job = Job(Box(leader.box.axes, {}), starts, remaining, seeks_dips=count > 1)
                end = self._run(leader, job).end
            if leader is vectors:
                tied = end or starts[0]
        if vectors is not None and tied is not None:
            self._run_vectors(vectors, tied, budget)

    def _run_literal(self, leader: Leader) -> None:
        if any(spec.shrinkage != 0 for spec in leader.evaluator.branch.vectors.values()):
            raise ValueError(
                "Algorithm 1 (accelerate=False) has no shrinkage: use Elementwise(shrinkage=0)."
            )
        self.shrinkage = 0.0 if leader.box.vectors else None
        self._run(leader, Job(leader.box, best_seeds(leader, 1), self.settings.max_iter))

    def _run_vectors(self, leader: Leader, start: Start, budget: int) -> None:
        evaluator, box = leader.evaluator, leader.box
        specs = evaluator.branch.vectors
        automatic = [name for name, spec in specs.items() if spec.shrinkage == "auto"]
        self.shrinkage = next(iter(box.vectors.values())).shrinkage
        strengths = [self.shrinkage]
        if automatic:
            try:
                chosen = choose_shrinkage(evaluator, box, automatic, start.values, self.workers)
            except NUMERICAL_FAILURES as error:
                self.failures.append(str(error))
                chosen = math.inf, math.nan
            self.shrinkage, self.nested_score = chosen
            # The same way down as in the nested runs, each strength warm from the last.
            strengths = [s for s in (math.inf, *evaluator.family.shrinkages) if s >= self.shrinkage]
        for strength in strengths:
            step, remaining = at_strength(box, automatic, strength), budget - len(self.history)
            if step.vectors and remaining > 0:
                starts = with_restarts(evaluator.family, step, start)
                start = self._run(leader, Job(step, starts, remaining)).end or start

    def _run(self, leader: Leader, job: Job) -> Record:
        evaluator, job = leader.evaluator, job._replace(first_number=len(self.history) + 1)
        (record,) = self.workers.map(run_job, evaluator, [job])
        first_run = self.history[-1]["run"] + 1 if self.history else 0
        for entry in record.history:
            self.history.append(entry | {"run": first_run + entry["run"]})
            if self.workers.are_remote:
                self.progress.iteration(len(self.history), entry)
        for params, cells in record.rows:
            self.axes_of_row[len(self.table.params)] = evaluator.branch.full_names(job.box.axes)
            self.table.add_refined(params, cells)
            self.unconverged += [evaluator.family.advice for cell in cells if not cell.converged]
            self._settle_tie(leader, params)
        score = max((entry["score"] for entry in record.history), default=-math.inf)
        if record.relaxed is not None and (self.relaxed is None or score >= self._best_score):
            self.relaxed, self._best_score = record.relaxed, score
        self.cut_short |= record.cut_short
        if record.failure is not None:
            self.failures.append(record.failure)
        return record

    def _settle_tie(self, leader: Leader, params: Params) -> None:
        """A run that ends on a seed gets the seed's scores, so that rounding cannot outrank it."""
        branch = leader.evaluator.branch
        for name, factors in leader.box.vectors.items():
            if not np.array_equal(params[branch.prefix + name], factors.base):
                return
        point = {name: params[branch.prefix + name] for name in branch.points[0]}
        if point in branch.points:
            self.table.copy_scores(
                branch.rows[branch.points.index(point)], len(self.table.params) - 1
            )

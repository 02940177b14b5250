"""The bilevel stage: which runs are made, and in what order they share `max_iter`."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from ...models._coordinates import Box, number_in
from ...models._family import FoldSolutions
from ...own_solvers._probes import remedy_for
from ...utils._deadline import OutOfTime
from ...utils._typing import Estimator, Params
from ..grid._results import Request
from ..grid.convex._block_weights import with_block_family
from ..grid.convex._evaluator import Solution, mean_score
from ..grid.convex._summary import RowInfo, SolvedGrid, fold_solutions_of
from ..grid.convex._workers import Workers
from ..grid.convex._wrappers import members_of
from ._learning import can_learn, learn_bandwidths
from ._runs import DEFAULT_MAX_ITER, NUMERICAL_FAILURES, Job, Record, run_job
from ._shrinkage import at_strength, automatic_names, choose_shrinkage, strengths_on_offer
from ._starts import Start, best_starts, interpolated_start, is_coarse, is_fine, with_restarts
from ._widening import widen

_SAME_VALUE = 1e-5  # relatively
# Of a run's candidates, if it held only some splits. Each costs a line of the grid.
_MOST_RESCORED = 3


class Refined(NamedTuple):
    """A candidate that iP-DwCA has proposed."""

    params: Params
    solutions: list[Solution]
    row_info: RowInfo
    fold_solutions: FoldSolutions | None


@dataclass
class RefinementLog:
    """What all the refinements of one search have to tell."""

    history: list[Params] = field(default_factory=list)
    complaint: str | None = None
    failures: list[str] = field(default_factory=list)
    unconverged: list[str] = field(default_factory=list)  # the remedy, once for each such fit
    cut_short: bool = False
    shrinkage: float | None = None
    nested_score: float | None = None
    entry_names: dict[str, list[str]] = field(default_factory=dict)
    relaxed: list[Estimator] | None = None
    relaxed_score: float = -math.inf

    def attributes(self) -> Params:
        """Return the search's fitted attributes."""
        return {
            "history_": self.history,
            "n_iter_": len(self.history),
            "shrinkage_": self.shrinkage,
            "nested_score_": self.nested_score,
            "entry_names_": self.entry_names,
            "relaxed_fold_models_": self.relaxed,
        }


class Refinement:
    """First the scalars of each leading subgrid; then the vectors of the best that has any."""

    def __init__(
        self, request: Request, known: list[Params], workers: Workers, log: RefinementLog
    ) -> None:
        self.settings = request.settings
        self.workers = workers
        self.progress = workers.progress
        self.log = log
        self._request = request
        self._n_splits = len(request.splits)
        self._known = list(known)  # candidates that need not be proposed again
        self._n_earlier = len(log.history)
        self.refined: list[Refined] = []

    @property
    def _history(self) -> list[Params]:
        """This refinement's own iterations."""
        return self.log.history[self._n_earlier :]

    def widen(self, solved_grid: SolvedGrid) -> list[Refined]:
        """Widen an automatic subgrid's ranges, and return the candidates that this adds."""
        added = []
        for index in widen(solved_grid):
            values = solved_grid.evaluator.points[index] | solved_grid.bases
            params = solved_grid.evaluator.subgrid.candidate(values)
            added.append(self._known_from_now(solved_grid, params, solved_grid.solved[index]))
        return added

    def _known_from_now(
        self, solved_grid: SolvedGrid, params: Params, solutions: list[Solution]
    ) -> Refined:
        self._known.append(params)
        fold_solutions = fold_solutions_of(solved_grid.evaluator.family, solutions)
        return Refined(params, solutions, solved_grid.row_info.at(solutions), fold_solutions)

    def run(self, solved_grids: list[SolvedGrid]) -> None:
        """Refine the subgrids, until that is done or the time is up."""
        with suppress(OutOfTime):
            self._run_all(solved_grids)

    def _run_all(self, solved_grids: list[SolvedGrid]) -> None:
        settings = self.settings
        vectors = next(
            (solved_grid for solved_grid in solved_grids if solved_grid.box.vectors), None
        )
        if vectors is not None:
            subgrid = vectors.evaluator.subgrid
            names = {name: vector.names for name, vector in subgrid.tuned_vectors.items()}
            names |= subgrid.block_names
            self.log.entry_names = subgrid.full_names(names)
        if settings.max_iter == 0 or not solved_grids:
            return
        if not settings.accelerate:
            self._run_literal(vectors or solved_grids[0])
            return
        budget = settings.max_iter or DEFAULT_MAX_ITER
        for_numbers = budget if vectors is None else budget // 2
        tied = None
        for solved_grid in solved_grids:
            job = self._job(
                solved_grid,
                solved_grids[0],
                solved_grid is vectors,
                for_numbers - len(self._history),
            )
            # Learning moves the numbers too, so it starts from the grid.
            is_learnt = solved_grid is vectors and can_learn(solved_grid.evaluator, solved_grid.box)
            if job.box.axes and job.max_iter and not is_learnt:
                end = self._run(solved_grid, job).end
            else:
                end = None
            if solved_grid is vectors:
                tied = end or job.starts[0]
        if vectors is not None and tied is not None:
            self._run_vectors(vectors, tied, budget)

    def _job(
        self, solved_grid: SolvedGrid, first: SolvedGrid, has_vectors: bool, remaining: int
    ) -> Job:
        """Return the runs over a subgrid's numbers.

        Where solves are costly, there is one at most.
        """
        evaluator = solved_grid.evaluator
        asked = self.settings.n_starts
        count = asked or evaluator.subgrid.grid.n_starts or evaluator.family.strategy.n_starts
        count = count if solved_grid is first or has_vectors else 1
        starts = best_starts(solved_grid, count, asked is None and is_fine(solved_grid))
        job = Job(Box(solved_grid.box.axes, {}), starts, max(remaining, 0), 1, count > 1, count > 1)
        is_costly = evaluator.family.strategy.has_expensive_steps and not has_vectors
        if asked is not None or not solved_grid.box.axes:
            return job
        if not (is_costly or evaluator.family.is_large):
            return job
        start = interpolated_start(
            evaluator.family,
            solved_grid.box.axes,
            [starts[0].values | p for p in evaluator.points],
            solved_grid.solved,
        )
        trails = not (has_vectors or _may_lead(solved_grid, first))
        if evaluator.family.is_large:
            job = job._replace(starts=[start], seeks_minima=False, solved=solved_grid.solved)
            return job._replace(max_iter=0) if trails else job
        if trails and not is_coarse(solved_grid):
            return job._replace(max_iter=0)
        return job._replace(starts=[start]) if all(start.curvatures) else job

    def _run_literal(self, solved_grid: SolvedGrid) -> None:
        if solved_grid.evaluator.subgrid.block_names:
            raise ValueError("Algorithm 1 (accelerate=False) does not tune transformer_weights.")
        if any(spec.shrinkage != 0 for spec in solved_grid.evaluator.subgrid.vectors.values()):
            raise ValueError(
                "Algorithm 1 (accelerate=False) has no shrinkage: use Elementwise(shrinkage=0)."
            )
        self.log.shrinkage = 0.0 if solved_grid.box.vectors else None
        self._run(
            solved_grid, Job(solved_grid.box, best_starts(solved_grid, 1), self.settings.max_iter)
        )

    def _run_vectors(self, solved_grid: SolvedGrid, start: Start, budget: int) -> None:
        has_blocks = bool(solved_grid.evaluator.subgrid.block_names)
        if has_blocks:
            solved_grid = replace(solved_grid, evaluator=with_block_family(solved_grid.evaluator))
        evaluator = solved_grid.evaluator
        box = solved_grid.box
        specs = evaluator.subgrid.vectors
        automatic = automatic_names(evaluator)
        self.log.shrinkage = next(iter(box.vectors.values())).shrinkage
        strengths = [self.log.shrinkage]
        family = members_of(evaluator.family)[0]
        if all(spec.shrinkage == "prior" for spec in specs.values()):
            self.log.complaint = family.complaint()
        if can_learn(evaluator, box):
            learnt = learn_bandwidths(evaluator, box, start.values, self.workers)
            if learnt is not None:
                self.log.shrinkage = learnt.shrinkage
                row_info = solved_grid.row_info._replace(has_fold_vectors=True)
                solved_grid = replace(solved_grid, evaluator=learnt.evaluator, row_info=row_info)
                remaining = budget - len(self._history)
                self._run(solved_grid, Job(learnt.box, [learnt.start], remaining))
                return
        if automatic:
            self.log.shrinkage = math.inf  # as a timeout would leave it
            try:
                chosen = choose_shrinkage(self._request, evaluator, box, self.workers)
            except NUMERICAL_FAILURES as error:
                self.log.failures.append(str(error))
                chosen = math.inf, math.nan
            self.log.shrinkage, self.log.nested_score = chosen
            # The same way down as in the nested runs, each strength warm from the last.
            strengths = [s for s in strengths_on_offer(family, box) if s >= self.log.shrinkage]
        for strength in strengths:
            step = at_strength(box, automatic, strength)
            remaining = budget - len(self._history)
            if step.vectors and remaining > 0:
                starts = with_restarts(evaluator.family, step, start)
                start = self._run(solved_grid, Job(step, starts, remaining)).end or start

    def _run(self, solved_grid: SolvedGrid, job: Job) -> Record:
        self._request.deadline.check()
        evaluator = solved_grid.evaluator
        job = job._replace(first_number=len(self.log.history) + 1)
        record = self._record(solved_grid, job)
        score = max((entry["score"] for entry in record.history), default=-math.inf)
        if self.log.history:
            first_run = self.log.history[-1]["run"] + 1
        else:
            first_run = 0
        for entry in record.history:
            named = {key: evaluator.subgrid.candidate(entry[key]) for key in ("start", "params")}
            self.log.history.append(entry | named | {"run": first_run + entry["run"]})
            if self.workers.are_remote:
                self.progress.iteration(len(self.log.history), entry, named["params"])
        self._propose(solved_grid, record)
        if record.relaxed is not None and (
            self.log.relaxed is None or score >= self.log.relaxed_score
        ):
            self.log.relaxed = record.relaxed
            self.log.relaxed_score = score
        self.log.cut_short |= record.cut_short
        if record.failure is not None:
            self.log.failures.append(record.failure)
        return record

    def _record(self, solved_grid: SolvedGrid, job: Job) -> Record:
        """Run the job, unless the checkpoint holds what it found."""
        evaluator = solved_grid.evaluator

        def work() -> tuple[Params, list[Solution]]:
            (record,) = self.workers.map(run_job, evaluator, [job])
            return vars(record), [s for _, solutions in record.candidates for s in solutions]

        if self._request.checkpoint is None or self.settings.keep_relaxed:
            return Record(**work()[0])
        grid = [evaluator.subgrid.candidate(point) for point in evaluator.points]
        starts = [Start(start.values, ()) for start in job.starts]
        name = {"grid": grid, "job": job._replace(starts=starts, solved=())}
        return Record.restored(self._request.remembered(name, evaluator.splits, "run", work))

    def _propose(self, solved_grid: SolvedGrid, record: Record) -> None:
        """Keep the candidates that repeat no other. Of costly ones, keep those that may win."""
        subgrid = solved_grid.evaluator.subgrid
        family = solved_grid.evaluator.family
        scores = [mean_score(solutions) for _, solutions in record.candidates]
        moved = list(subgrid.full_names(solved_grid.box.axes | solved_grid.box.vectors))
        leading = np.argsort(np.negative(scores), kind="stable")[:_MOST_RESCORED]
        for number, (values, solutions) in enumerate(record.candidates):
            if len(solutions) < self._n_splits and number not in leading:
                continue
            may_win = solved_grid.score < scores[number] == max(scores)
            needs_real_fits = any(solution.outcome is None for solution in solutions)
            may_win &= not solved_grid.row_info.has_fold_vectors  # a real fit would not have those
            if needs_real_fits and (not may_win or family.safeguards(values)):
                continue
            params = subgrid.candidate(values)
            if any(_repeats(params, other, moved) for other in reversed(self._known)):
                continue
            self.refined.append(self._known_from_now(solved_grid, params, solutions))
            self.log.unconverged += [remedy_for(family) for s in solutions if not s.converged]


def _may_lead(solved_grid: SolvedGrid, first: SolvedGrid) -> bool:
    """Tell whether it trails by no more than the standard error between the folds."""
    return not first.score - solved_grid.score > first.standard_error


def _repeats(params: Params, other: Params, moved: list[str]) -> bool:
    for name in moved:
        ours = params[name]
        theirs = other.get(name, math.nan)
        if isinstance(ours, list):
            ours, theirs = number_in(ours), number_in(theirs)
        if isinstance(ours, dict):
            if not isinstance(theirs, dict) or ours.keys() != theirs.keys():
                return False
            ours, theirs = (
                np.array([weights[block] for block in ours], float) for weights in (ours, theirs)
            )
        if isinstance(ours, np.ndarray):
            if np.shape(theirs) != ours.shape or not np.allclose(
                ours, theirs, _SAME_VALUE, 0, True
            ):
                return False
        elif not isinstance(theirs, float | int | Real) or abs(ours - theirs) > _SAME_VALUE * ours:
            return False
    held = [name for name in params if name not in moved]
    return params.keys() == other.keys() and all(
        params[name] is other[name] or repr(params[name]) == repr(other[name]) for name in held
    )

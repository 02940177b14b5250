"""BilevelSearchCV's answer: the optimum of each candidate's convex program."""

from collections.abc import Iterator
from contextlib import suppress

from ..own_solvers._convergence_check import would_score_otherwise
from ..own_solvers._probes import remedy_for, stops_near_optimum
from ..solver._settings import IPDwCA
from ..utils._deadline import OutOfTime
from ..utils._threads import single_threaded_blas
from .grid._results import Declined, Evaluation, Request, Scored
from .grid.convex._evaluator import Evaluator
from .grid.convex._preparation import evaluators
from .grid.convex._solving import PATHS, answers_of, flattened, solve_all
from .grid.convex._summary import GridSummary
from .grid.convex._workers import Workers


class Optimum:
    """It also gathers what must be said of the solvers, and what a refinement starts from."""

    is_estimators_own = False

    def __init__(self, settings: IPDwCA) -> None:
        self.settings = settings
        self.other_scores: str | None = None  # the remedy, if scikit-learn's scores may differ
        self.unconverged: list[str] = []  # the remedy, once for each such fit
        self._summaries: list[GridSummary] = []

    def evaluate(self, request: Request, so_far: Evaluation) -> Iterator[Scored | Declined]:
        """Serve what a family can solve. A request that `refines` leaves a summary."""
        summary = GridSummary(Workers(request.n_jobs, request.progress))
        done = so_far.outcomes
        if request.refines:
            self._summaries.append(summary)
            done = {}  # even stored fits must be solved, since runs start from them
        with suppress(OutOfTime):
            for evaluator in evaluators(request, done, summary.workers.n_threads):
                if isinstance(evaluator, Declined):
                    summary.declined.append(evaluator)
                    yield evaluator
                    continue
                with single_threaded_blas():
                    yield from self._solve(request, evaluator, summary)

    def fail(self, error: Exception) -> None:
        """Raise at once an error that every fit would meet."""
        raise error

    def take_summary(self) -> GridSummary:
        """Hand over the summary of the last request that `refines`, with the data that it holds."""
        return self._summaries.pop()

    def _solve(
        self, request: Request, evaluator: Evaluator, summary: GridSummary
    ) -> Iterator[Scored | Declined]:
        family = evaluator.family
        models = (variant.model for variant in evaluator.subgrid.variants)
        may_stop_short = not all(stops_near_optimum(family, model) for model in models)
        is_checked = request.refines and may_stop_short and self.other_scores is None
        evaluator.takes_samples = is_checked
        solved = yield from solve_all(request, evaluator, summary.workers)
        solutions = flattened(solved)
        yield from answers_of(evaluator, solutions, PATHS)
        self.unconverged += [remedy_for(family) for _, s in solutions if not s.converged]
        if not (request.refines and solved):
            return

        if len(solved) < len(evaluator.points):  # the timeout has ended it
            evaluator = evaluator.with_points(sorted(solved))
            solved = dict(enumerate(solved[index] for index in sorted(solved)))
        is_checked &= not request.deadline.has_passed
        if is_checked and would_score_otherwise(request, evaluator, solved):
            self.other_scores = remedy_for(family)
        evaluator.takes_samples = False
        summary.add(evaluator, solved, not may_stop_short)

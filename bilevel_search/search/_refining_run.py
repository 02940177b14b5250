"""BilevelSearchCV's kind of run: the optimum, its refinement, and the warnings that they earn."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from time import perf_counter

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..models._coordinates import number_in
from ..models._family import FoldSolutions, Options
from ..solver._settings import IPDwCA, check_settings
from ..utils import _sklearn
from ..utils._deadline import Deadline, OutOfTime
from ..utils._exceptions import GridOnlyWarning, RefinementWarning, warn
from ..utils._typing import Estimator, Params
from ._approximation import with_one_approximation
from ._expansion import expand
from ._optimum import Optimum
from ._refit import OptimalRefit
from ._run import FitCall, Run
from ._space import BILEVEL, GRID, Elementwise, Grid
from .folds._splits import Part
from .folds._structure import configured
from .grid._evaluate import WAYS, evaluate_candidates, stored_fits
from .grid._results import Evaluation, Fit, Request
from .grid.convex._automatic import with_usual_grid
from .grid.convex._solving import PATHS
from .grid.convex._summary import GridSummary, RowInfo
from .grid.convex._workers import Workers
from .refinement._refinement import Refined, Refinement, RefinementLog
from .reporting._band_edge import find_band_edge
from .reporting._correction import Correction, correct_best_score
from .reporting._kept_predictions import KeptPredictions
from .reporting._one_standard_error import OneStandardError
from .trials._space import TrialSpace, warn_of_a_long_wait


def _listed(texts: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(text.rstrip(".") for text in texts))


def _with_own_vectors(estimator: Estimator, params: Params) -> Params:
    """Replace each Elementwise that nothing tunes by the estimator's own value."""
    vectors = [name for name, value in params.items() if isinstance(value, Elementwise)]
    if not vectors:
        return params
    own_values = configured(estimator, params).get_params()
    return params | {name: own_values[name] for name in vectors}


class RefiningRun(Run):
    """It reads `param_grid` itself, since that may hold ranges, vectors or "auto"."""

    def __init__(self, search: Estimator, call: FitCall) -> None:
        self._optimum = Optimum(IPDwCA() if search.solver is None else search.solver)
        check_settings(self._optimum.settings)
        super().__init__(search, call, self._optimum)
        self._deadline = Deadline(search.timeout)
        self._n_refinements = 0
        self._stages: list[str] = []
        self._row_infos: dict[int, RowInfo] = {}  # by row
        self._log = RefinementLog()
        self._not_refined: list[str] = []  # the reasons
        self._best_score = -math.inf
        # Of the best row alone, since they hold data.
        self._fold_solutions: dict[int, FoldSolutions | None] = {}
        self._refit: OptimalRefit | None = None
        self._kept: KeptPredictions | None = None

    def search_candidates(self) -> None:
        search = self.search
        is_automatic = isinstance(search.param_grid, str)
        if is_automatic:
            request = self._search_grid(None)
        else:
            request = self._search_space(
                TrialSpace(self.estimator, search.param_grid, self.settings)
            )
        _sklearn.check_failures(search, self.outcomes)
        self._warn_of_grid_only(is_automatic)
        self._tabulate()
        if isinstance(search.refit, OneStandardError) and self.settings.max_iter != 0:
            self._add_band_edge(request, search.refit)
        if self._deadline.has_passed:
            self.report.note(f"the search ended at its timeout of {search.timeout:g} s")

    def _search_space(self, space: TrialSpace) -> Request:
        search = self.search
        if search.n_trials is None and search.timeout is None:
            return self._search_grid(space)
        examples = space.examples()
        request = self._prepared([Grid(examples)], search.n_trials or 1)
        self.check_refit(examples)
        request.folds.cache.n_splits = len(request.splits)
        request.folds.keeps_every_step = True
        space.look_at(request)
        if not space.has_something_to_sample():
            request.folds.keeps_every_step = False
            return self._search_grid(space, request)
        try:
            from .trials._trials import run_trials
        except ImportError as error:
            raise ImportError(
                "n_trials and timeout need Optuna to sample. Install the 'trials' extra: "
                "pip install 'bilevel-search[trials]'."
            ) from error
        with self.call.callbacks.searching(None):
            run_trials(self, request, space, search)
        if self._n_refinements > 1 and self._log.nested_score is not None:
            self._log.nested_score = None
            self.report.note("nested_score_ is None, because all the folds steered the trials")
        return request

    def _prepared(self, grids: list[Grid], n_rows: int) -> Request:
        """Make the request, once it is known which predictions are kept and that they fit."""
        candidates = [params for grid in grids for params in grid.candidates]
        keeps = self.search.keep_predictions
        if isinstance(keeps, str | list | tuple) or keeps:
            self._kept = KeptPredictions(
                keeps, self.estimator, candidates, self.call.data, self.scoring
            )
            self.scoring.keeper = self._kept.keeper
        request = replace(self.request(grids), deadline=self._deadline)
        if self._kept is not None:
            self._kept.expect(request.data.splits, n_rows)
        return request

    def _search_grid(self, space: TrialSpace | None, request: Request | None = None) -> Request:
        grids = [Grid([{}])]
        if space is not None:
            grids = expand(self.search.param_grid, self.search.estimator)
            warn_of_a_long_wait(space, grids)
        if request is None:
            request = self._prepared(grids, sum(len(grid.candidates) for grid in grids))
        request = replace(request, grids=grids)
        if space is None:
            request = with_usual_grid(request)
        if self._kept is not None:
            self._kept.expect(request.data.splits, len(request.candidates))
        self.check_refit(request.candidates)
        request = replace(with_one_approximation(request), refines=True)
        with self.call.callbacks.searching(len(request.candidates) * len(request.splits)) as task:
            evaluation = self.evaluate(request, task)
        self.refine(request, evaluation, GRID)
        return request

    def refine(self, request: Request, evaluation: Evaluation, stage: str) -> None:
        """Refine an evaluated grid. Its rows are added under `stage`, and then the refined ones."""
        summary = self._optimum.take_summary()
        grid = [
            _with_own_vectors(request.estimator, params | summary.vectors.get(number, {}))
            for number, params in enumerate(request.candidates)
        ]
        self._n_refinements += 1
        if summary.automatic is None:  # or else only the estimator as it is could be left
            self._note_what_is_not_refined(summary, evaluation)

        first_row = len(self.candidates)
        rows = self.add_rows(grid, evaluation, stage)
        best = self._new_best_row(first_row)
        refinement = Refinement(request, grid, summary.workers, self._log)
        began = perf_counter()
        widened = refinement.widen(summary.automatic) if summary.automatic else []
        for number, row in rows.items():
            row_info = summary.row_infos.get(number)
            if row_info is not None and widened and row_info.axes:
                row_info = row_info._replace(axes=widened[0].row_info.axes)
            if row_info is not None:
                self._row_infos[row] = row_info
            if row == best:
                self._fold_solutions = {row: summary.fold_solutions(number)}
        self._add_proposals(request, widened, GRID, PATHS, perf_counter() - began)

        began = perf_counter()
        n_earlier = len(self._log.history)
        refinement.run(summary.solved_grids)
        n_iter = len(self._log.history) - n_earlier
        if n_iter:
            text = f"iP-DwCA added {len(refinement.refined)} candidates in {n_iter} iterations"
            self.progress.line(1, text)
        seconds = perf_counter() - began
        self._add_proposals(request, refinement.refined, BILEVEL, "refinement by iP-DwCA", seconds)

    def _add_proposals(
        self, request: Request, proposals: list[Refined], stage: str, how: str, seconds: float
    ) -> None:
        """Add rows for candidates that are solved already, except perhaps on some splits."""
        if not proposals:
            return
        added = Evaluation()
        for number, proposal in enumerate(proposals):
            for solution in proposal.solutions:
                if solution.outcome is not None:
                    added.outcomes[number, solution.split] = solution.outcome
        added.served[how] = len(added.outcomes), seconds
        candidates = [proposal.params for proposal in proposals]
        n_splits = len(request.splits)
        if len(added.outcomes) < len(candidates) * n_splits:
            has_every_split = all(len(proposal.solutions) == n_splits for proposal in proposals)
            ways = [stored_fits] if has_every_split else WAYS
            evaluate_candidates(request.aside(candidates), ways, added)

        first_row = len(self.candidates)
        rows = self.add_rows(candidates, added, stage)
        best = self._new_best_row(first_row)
        for number, row in rows.items():
            self._row_infos[row] = proposals[number].row_info
            if row == best:
                self._fold_solutions = {row: proposals[number].fold_solutions}

    def add_rows(
        self, candidates: list[Params], evaluation: Evaluation, stage: str
    ) -> dict[int, int]:
        """Add a row for each candidate that has every split, and keep any predictions."""
        rows = self.record(candidates, evaluation)
        self._stages += [stage] * len(rows)
        if rows:
            self._deadline.note_a_row()
        if self._kept is not None:
            self._kept.add(rows, evaluation)
        return rows

    def split_scores(self, row: int) -> list[float]:
        """List a row's scores by the metric that ranks."""
        n_splits = self.search.n_splits_
        outcomes = self.outcomes[row * n_splits : (row + 1) * n_splits]
        return [self.scoring.primary(outcome["test_scores"]) for outcome in outcomes]

    def _new_best_row(self, first_row: int) -> int | None:
        """Find the best row, if it is one from `first_row` on."""
        best = None
        n_splits = self.search.n_splits_
        scores = [outcome["test_scores"] for outcome in self.outcomes[first_row * n_splits :]]
        if any(isinstance(score, dict) for score in scores):
            scores = list(map(self.scoring.primary, scores))
        for row, start in enumerate(range(0, len(scores), n_splits), first_row):
            score = sum(scores[start : start + n_splits]) / n_splits
            if score > self._best_score + 1e-14:
                self._best_score = score
                best = row
        return best

    def _tabulate(self) -> None:
        self.tabulate()["stage"] = np.array(self._stages, dtype=object)

    def _add_band_edge(self, request: Request, rule: OneStandardError) -> None:
        chosen = rule(self.results)
        row_info = self._row_infos.get(chosen)
        if row_info is None or row_info.has_fold_vectors:
            return

        def evaluate(candidates: list[Params]) -> Evaluation:
            evaluation = evaluate_candidates(request.aside(candidates))
            self.account(candidates, evaluation)
            self._deadline.check()
            return evaluation

        edge = None
        with suppress(OutOfTime):
            edge = find_band_edge(rule, self.results, row_info.axes, self.scoring, evaluate)
        if edge is not None:
            self._row_infos[len(self.candidates)] = row_info
            self.add_rows([edge[0]], edge[1], BILEVEL)
            self._tabulate()

    def _note_what_is_not_refined(self, summary: GridSummary, evaluation: Evaluation) -> None:
        """Note why candidates are not refined. One that fails needs no more said of it."""

        def is_fitted(fit: Fit) -> bool:
            return fit in evaluation.outcomes and evaluation.outcomes[fit]["fit_error"] is None

        self._not_refined += [
            declined.reason
            for declined in summary.declined
            if not declined.is_modelled and any(is_fitted(fit) for fit in declined.fits)
        ]

    def _warn_of_grid_only(self, is_automatic: bool) -> None:
        reasons = self._not_refined
        if not reasons:
            return
        if is_automatic:
            reasons.append("param_grid='auto' then tries only the estimator as it is")
        who = "Some candidates get" if self._row_infos else "This is"
        warn(GridOnlyWarning, f"{who} a plain grid search, with no refinement: {_listed(reasons)}.")

    def refit(self, best: Estimator, index: int, rows: Part) -> None:
        row_info = self._row_infos.get(index)
        fold_solutions = self._fold_solutions.get(index)
        self._fold_solutions.clear()
        if row_info is None or row_info.is_real:
            super().refit(best, index, rows)
            return
        needs_own_fit = self.call.is_tracked or _sklearn.has_callbacks(self.search)
        needs_own_fit |= self.settings.backend != "native"
        options = Options(self.settings, Workers(self.search.n_jobs, self.progress).n_threads)
        self._refit = OptimalRefit(row_info, options, fold_solutions, needs_own_fit)
        self._refit.run(best, rows)

    def conclude(self) -> None:
        search = self.search
        self._fold_solutions.clear()
        search.__dict__.update(self._log.attributes())
        search.params_at_edge_ = {}
        row_info = self._row_infos.get(int(getattr(search, "best_index_", -1)))
        if row_info is not None:
            search.params_at_edge_ = row_info.edges(search.best_params_)
        if self._optimum.other_scores is not None:
            self.report.note(
                "the estimator's own solver would stop short", self._optimum.other_scores
            )
        search.cv_predictions_ = None
        search.cv_test_indices_ = None
        correction = Correction()
        if self._kept is not None:
            began = perf_counter()
            correction = correct_best_score(
                self._kept,
                self.scoring,
                search.refit,
                self.results,
                self.call.split_params.get("groups"),
                has_vectors=bool(self._log.entry_names),
            )
            search.cv_predictions_ = self._kept.arrays()
            search.cv_test_indices_ = self._kept.test_indices
            if correction.reason:
                self.report.note(f"corrected_score_ is None, because {correction.reason}")
            else:
                self.report.add({"the corrected score": (0, perf_counter() - began)}, [])
        search.corrected_score_ = correction.score
        search.corrected_interval_ = correction.interval

    def finish(self) -> None:
        search = self.search
        log = self._log
        for name, end in search.params_at_edge_.items():
            text = (
                f"The best {name}={number_in(search.best_params_[name]):.4g} is at the {end} edge"
            )
            self.progress.line(1, f"{text} of its range. Try a wider one.")
        self._warn_of_solvers()
        if log.complaint:
            warn(UserWarning, log.complaint)
        if log.failures:
            warn(
                RefinementWarning,
                f"iP-DwCA failed numerically: {_listed(log.failures)}. The grid's result "
                "stands, with any candidates found before the failure.",
            )
        if log.cut_short:
            warn(
                ConvergenceWarning,
                f"iP-DwCA stopped at max_iter, after {len(log.history)} iterations, short "
                "of tol. Every row is still a converged model. Raise IPDwCA(max_iter=...).",
            )

    def _warn_of_solvers(self) -> None:
        """Say all that is to be said of solvers that stop short, in one warning."""
        sentences = []
        remedies = []
        if self._optimum.other_scores is not None:
            sentences.append(
                "scikit-learn may give other scores, because for some candidates the estimator's "
                "own solver stops short of the optimum. cv_results_ and best_estimator_ describe "
                "the optimum; bilevel_search.GridSearchCV gives scikit-learn's scores. If the "
                "best is such a candidate, fitting it again will not give this model."
            )
            remedies.append(self._optimum.other_scores)
        unconverged = self._optimum.unconverged + self._log.unconverged
        if unconverged:
            count = len(unconverged)
            sentences.append(f"{count} fits did not converge, so their scores are approximate.")
            remedies += unconverged
        if self._refit is not None and self._refit.shortfall:
            sentences.append(self._refit.shortfall)
            remedies.append(self._refit.remedy or "Raise max_iter")
        if sentences:
            warn(ConvergenceWarning, " ".join([*sentences, f"{_listed(remedies)}."]))

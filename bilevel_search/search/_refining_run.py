"""BilevelSearchCV's kind of run: the optimum, its refinement, and the warnings that they earn."""

from collections.abc import Iterable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._exceptions import GridOnlyWarning, RefinementWarning, warn
from .._typing import Estimator, Params
from ..solver._settings import IPDwCA, check_settings
from ._expansion import expand
from ._run import Run
from ._space import Elementwise, Grid
from ._winner import edges, refit_to_optimum
from .folds._splits import Part
from .folds._structure import configured
from .grid._evaluate import evaluate_candidates, stored_fits
from .grid._own_fits import own_fits
from .grid._results import Evaluation, Request
from .grid.convex._automatic import with_usual_grid
from .grid.convex._summary import GridSummary
from .refinement._refinement import Refinement

_MOST_LISTED = 20  # rows in one warning


def _listed(texts: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(text.rstrip(".") for text in texts))


def _with_own_vectors(estimator: Estimator, params: Params) -> Params:
    """`params` with each Elementwise that nothing tunes replaced by the estimator's own value."""
    vectors = [name for name, value in params.items() if isinstance(value, Elementwise)]
    own = configured(estimator, params).get_params() if vectors else {}
    return params | {name: own[name] for name in vectors}


class RefiningRun(Run):
    """It reads `param_grid` itself, since that may hold ranges, vectors or "auto"."""

    def __init__(self, search: Estimator, *arguments: Any) -> None:
        self.settings: IPDwCA = IPDwCA() if search.solver is None else search.solver
        check_settings(self.settings, literal=not self.settings.accelerate)
        super().__init__(search, *arguments)
        self._is_automatic, self._shortfall = isinstance(search.param_grid, str), ""

    def evaluate_grid(self) -> None:
        if self._is_automatic:
            request = with_usual_grid(self.request([Grid([{}])]))
        else:
            request = self.request(expand(self.search.param_grid))
        self._request: Request = request
        with self._callbacks.searching(len(request.candidates) * len(request.data.splits)) as task:
            self._evaluation = self.evaluate(request, task)

    def refine(self) -> None:
        request, evaluation = self._request, self._evaluation
        del self._request, self._evaluation  # their data would add to the refit's memory
        summary: GridSummary = evaluation.found.pop()
        grid = [
            _with_own_vectors(request.estimator, params | summary.vectors.get(number, {}))
            for number, params in enumerate(request.candidates)
        ]
        self._say_what_is_not_refined(summary, evaluation)
        began, refinement = perf_counter(), Refinement(request, grid, summary.workers)
        refinement.run(summary.leaders)
        summary.leaders.clear()
        outcomes = {
            (number, solution.split): solution.outcome
            for number, refined in enumerate(refinement.refined, len(grid))
            for solution in refined.solutions
            if solution.outcome is not None
        }
        if refinement.history:
            evaluation.served["refinement by iP-DwCA"] = len(outcomes), perf_counter() - began
            n_added, n_iter = len(refinement.refined), len(refinement.history)
            self.progress.line(1, f"iP-DwCA added {n_added} candidates in {n_iter} iterations")
        candidates = grid + [refined.params for refined in refinement.refined]
        request = replace(request, grids=[Grid(candidates)])
        evaluation.outcomes.update(outcomes)
        self.record(
            request, evaluate_candidates(request, [stored_fits, own_fits], evaluation), candidates
        )
        stages = ["grid"] * len(grid) + ["bilevel"] * len(refinement.refined)
        self.tabulate()["stage"] = np.array(stages, dtype=object)
        if remedies := set(summary.scored_otherwise.values()):
            self.report.add({}, [("the estimator's own solver would stop short", 0, min(remedies))])
        summary.provenances |= dict(
            enumerate((each.provenance for each in refinement.refined), len(grid))
        )
        self._summary, self._refinement = summary, refinement

    def _say_what_is_not_refined(self, summary: GridSummary, evaluation: Evaluation) -> None:
        """A candidate that fails needs no more said of it."""
        reasons = [
            declined.reason
            for declined in summary.declined
            if not declined.is_modelled
            and any(evaluation.outcomes[fit]["fit_error"] is None for fit in declined.fits)
        ]
        if not reasons:
            return
        reasons += ["param_grid='auto' then tries only the estimator as it is"] * self._is_automatic
        who = "Some candidates get" if summary.provenances else "This is"
        text = f"{who} a plain grid search, with real fits and no refinement: {_listed(reasons)}."
        warn(GridOnlyWarning, text)

    def refit(self, best: Estimator, index: int, rows: Part) -> None:
        provenance = self._summary.provenances.get(index)
        if provenance is None or not provenance.allowances:
            super().refit(best, index, rows)
        else:
            self._shortfall = refit_to_optimum(best, rows, provenance, self.settings)

    def finish(self) -> None:
        search, refinement = self.search, self._refinement
        search.__dict__.update(refinement.attributes(), params_at_edge_={})
        provenance = self._summary.provenances.get(int(getattr(search, "best_index_", -1)))
        if provenance is not None:
            search.params_at_edge_ = edges(search.best_params_, provenance.axes)
        for name, end in search.params_at_edge_.items():
            text = f"The best {name}={search.best_params_[name]:.4g} is at the {end} edge"
            self.progress.line(1, f"{text} of its range. Try a wider one.")
        if text := self._convergence_text([provenance.family.remedy] if provenance else []):
            warn(ConvergenceWarning, text)
        if refinement.complaint:
            warn(UserWarning, refinement.complaint)
        if refinement.failures:
            warn(
                RefinementWarning,
                f"iP-DwCA failed numerically: {_listed(refinement.failures)}. The grid's result "
                "stands, with any candidates found before the failure.",
            )
        if refinement.cut_short:
            warn(
                ConvergenceWarning,
                f"iP-DwCA stopped at max_iter, after {len(refinement.history)} iterations, short "
                "of tol. Every row is still a converged model. Raise IPDwCA(max_iter=...).",
            )

    def _convergence_text(self, winners_remedy: list[str]) -> str:
        """All that is to be said of solvers that stop short, for one warning."""
        otherwise, sentences = self._summary.scored_otherwise, []
        unconverged = self._summary.unconverged + self._refinement.unconverged
        if otherwise:
            rows = ", ".join(map(str, sorted(otherwise)[:_MOST_LISTED]))
            rows += f" and {len(otherwise) - _MOST_LISTED} more" * (len(otherwise) > _MOST_LISTED)
            sentences.append(
                f"scikit-learn would score rows {rows} of cv_results_ otherwise, and perhaps "
                "others near them: there its own solver stops short of the optimum, which "
                "these rows describe. bilevel_search.GridSearchCV gives scikit-learn's scores."
            )
        if unconverged:
            text = f"{len(unconverged)} fits did not converge, so their scores are approximate."
            sentences.append(text)
        if self._shortfall:
            sentences.append(self._shortfall)
        remedies = [*otherwise.values(), *unconverged, *winners_remedy * bool(self._shortfall)]
        return " ".join([*sentences, f"{_listed(remedies)}."]) if sentences else ""

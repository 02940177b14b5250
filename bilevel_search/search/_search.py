"""One search from start to finish: grid, real fits, refinement, and the warnings they earn."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from .. import _sklearn
from .._callbacks import Callbacks
from .._exceptions import GridOnlyWarning, RefinementWarning
from .._typing import Estimator, Params
from ..models._family import Options
from ..solver._settings import IPDwCA
from ._branches import Planner, configured
from ._folds import Dataset
from ._grid import GridStage
from ._progress import Progress
from ._refinement import Refinement
from ._scoring import Scoring
from ._space import Elementwise, Grid
from ._table import Table
from ._workers import Workers

_CAPPED = (
    "{} fits reached a limit of iterations, set because libsvm might never end there, so their "
    "scores are approximate. Scale the features, or lower the largest C."
)


def warn(category: type[Warning], message: str) -> None:
    """Warn from the user's call of `fit`."""
    libraries = str(Path(__file__).parents[1]), _sklearn.FOLDER
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(libraries):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _listed(reasons: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(reason.rstrip(".") for reason in reasons))


def _grid_only(reasons: Iterable[str], everything: bool) -> None:
    who = "This is a plain grid search" if everything else "Some candidates get a plain grid search"
    warn(GridOnlyWarning, f"{who}, with real fits and no refinement: {_listed(reasons)}.")


def _own_vectors(estimator: Estimator, params: Params) -> Params:
    """`params` with each Elementwise that nothing tunes replaced by the estimator's own value."""
    vectors = [name for name, value in params.items() if isinstance(value, Elementwise)]
    own = configured(estimator, params).get_params() if vectors else {}
    return params | {name: own[name] for name in vectors}


def _backend(settings: IPDwCA) -> Any:
    if settings.backend == "native":
        return None
    from ..conic._backend import CvxpyBackend  # cvxpy is slow to import

    return CvxpyBackend()


class Search:
    """Fills a `table`. Without `settings` it is a twin's: it neither refines nor explains."""

    def __init__(
        self, search: Estimator, scorer: Any, data: Dataset, settings: IPDwCA | None,
        callbacks: Callbacks,
    ) -> None:  # fmt: skip
        self._search, self._callbacks, self._exact = search, callbacks, settings is None
        self._settings, self._scoring = settings or IPDwCA(), Scoring(search, scorer, data)
        self._progress = Progress(search.verbose, self._scoring.primary, self._exact)
        self._workers = Workers(search.n_jobs, self._progress)
        self.table = Table(search, scorer, data, self._progress, callbacks)

    def run(self, grids: list[Grid] | None) -> Params:
        """Returns the refinement's fitted attributes. `grids` is None for "auto"."""
        table, settings = self.table, self._settings
        if grids is not None:
            table.extend([params for grid in grids for params in grid.candidates], "grid")
            self._progress.start(table.n_splits, len(table.params))
        if not table.n_splits or (grids is not None and not table.params):
            raise ValueError(
                "No fits were performed. Was the CV iterator empty? Were there no candidates?"
            )
        with self._callbacks.searching(len(table.outcomes) or None):
            grid = self._run_grid(grids)
        refinement = Refinement(table, settings, self._workers)
        refinement.run(grid.leaders)
        table.fit_the_rest()
        if refinement.history:
            n_rows, n_iter = table.stages.count("bilevel"), len(refinement.history)
            self._progress.line(1, f"iP-DwCA added {n_rows} candidates in {n_iter} iterations")
        _sklearn.check_failures(self._search, table.filled())
        if table.n_capped:
            warn(ConvergenceWarning, _CAPPED.format(table.n_capped))
        for category, message in _complaints(grid, refinement):
            warn(category, message)
        return {} if self._exact else refinement.attributes()

    def _run_grid(self, grids: list[Grid] | None) -> GridStage:
        table, scoring, estimator = self.table, self._scoring, self._search.estimator
        planner = Planner(estimator, scoring, self._settings)
        if _sklearn.is_on_a_device(scoring.data.X, scoring.data.y):
            planner.reasons.append("array API dispatch is on, and the data is not numpy's")
        else:
            planner.plan(grids or [Grid([{}])])
        options = Options(
            self._settings,
            self._workers.n_threads,
            relative_loss=scoring.ranks_by_r2,
            rows_alike=scoring.weighs_rows_alike,
            backend=_backend(self._settings),
        )
        grid, reasons = (
            GridStage(table, scoring, options, self._workers, self._exact),
            planner.reasons,
        )
        try:
            grid.run(planner.branches, automatic=grids is None)
        except MemoryError:
            if not self._exact:  # a twin goes on as scikit-learn would
                raise
        self._progress.clear()
        if not table.params:
            table.extend([{}], "grid")
            reasons.append("param_grid='auto' then tries only the estimator as it is")
        if self._exact:
            table.fit_the_rest()
            return grid
        table.params = [_own_vectors(estimator, params) for params in table.params]
        is_plain = not table.origins
        if explained := bool(grid.reasons or (reasons and (grids or not planner.branches))):
            _grid_only([*grid.reasons, *reasons], is_plain)
        some_fitted = any(outcome["fit_error"] is None for outcome in table.fit_the_rest())
        if grid.errors and some_fitted and not explained and is_plain:
            _grid_only(grid.errors, everything=True)
        return grid


def _complaints(grid: GridStage, refinement: Refinement) -> Iterable[tuple[type[Warning], str]]:
    if advice := grid.unconverged + refinement.unconverged:
        yield ConvergenceWarning, (
            f"{len(advice)} fits did not converge, so their scores are approximate. "
            f"{_listed(advice)}."
        )  # fmt: skip
    if refinement.complaint:
        yield UserWarning, refinement.complaint
    if refinement.failures:
        yield RefinementWarning, (
            f"iP-DwCA failed numerically: {_listed(refinement.failures)}. The grid's result "
            "stands, with any candidates found before the failure."
        )  # fmt: skip
    if refinement.cut_short:
        yield ConvergenceWarning, (
            f"iP-DwCA stopped at max_iter, after {len(refinement.history)} iterations, short of "
            "tol. Every row is still a converged model. Raise IPDwCA(max_iter=...) to go on."
        )  # fmt: skip

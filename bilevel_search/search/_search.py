"""One search from start to finish: grid, real fits, refinement, and the warnings they earn."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from sklearn.exceptions import ConvergenceWarning

from .. import _sklearn
from .._exceptions import GridOnlyWarning, RefinementWarning
from .._typing import Estimator, Params
from ..models._coordinates import Axis
from ..models._family import Options
from ..solver._settings import IPDwCA
from ._branches import configured, plan_branches
from ._folds import Dataset
from ._grid import GridStage
from ._progress import Progress
from ._refinement import Refinement
from ._scoring import Scoring
from ._space import Elementwise
from ._table import Table
from ._workers import Workers

_CALLER = 5  # the frames from `_warn` up to the user's call of `fit`


class Findings(NamedTuple):
    """What a search leaves behind. None of it refers to the data."""

    table: Table
    axes_of_row: dict[int, dict[str, Axis]]
    attributes: Params


def _warn(category: type[Warning], message: str) -> None:
    warnings.warn(message, category, stacklevel=_CALLER)


def _listed(reasons: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(reason.rstrip(".") for reason in reasons))


def _grid_only(reasons: Iterable[str], everything: bool) -> str:
    who = "This is a plain grid search" if everything else "Some candidates get a plain grid search"
    return f"{who}, with real fits and no refinement: {_listed(reasons)}."


def _own_vectors(estimator: Estimator, params: Params) -> Params:
    """`params` with each Elementwise that nothing tunes replaced by the estimator's own value."""
    vectors = [name for name, value in params.items() if isinstance(value, Elementwise)]
    own = configured(estimator, params).get_params() if vectors else {}
    return params | {name: own[name] for name in vectors}


def run_search(
    search: Estimator,
    grids: list[list[Params]] | None,
    scorer: Any,
    data: Dataset,
    settings: IPDwCA,
    callbacks: _sklearn.Callbacks,
) -> Findings:
    """Evaluate and refine the candidates. `grids` is None for `param_grid="auto"`."""
    progress, table = Progress(search.verbose), Table(len(data.splits))
    scoring, workers = Scoring(search, scorer, data), Workers(search.n_jobs, progress)
    if grids is not None:
        table.extend([params for grid in grids for params in grid], "grid")
        progress.start(table.n_splits, len(table.params))
    if not table.n_splits or (grids is not None and not table.params):
        raise ValueError(
            "No fits were performed. Was the CV iterator empty? Were there no candidates?"
        )
    branches, reasons = plan_branches(search.estimator, grids or [[{}]], scoring, settings)
    options = Options(settings, workers.n_threads, scoring.ranks_by_r2)
    grid = GridStage(data, table, scoring, options, workers, progress, callbacks)

    with callbacks.searching(len(table.outcomes) or None):
        grid.run(branches, automatic=grids is None)
        progress.clear()
        if not table.params:
            table.extend([{}], "grid")
            reasons.append("param_grid='auto' then tries only the estimator as it is")
        table.params = [_own_vectors(search.estimator, params) for params in table.params]
        if explained := bool(grid.reasons or (reasons and (grids is not None or not branches))):
            _warn(GridOnlyWarning, _grid_only([*grid.reasons, *reasons], not grid.axes_of_row))
        real_fits = table.fit_the_rest(search, scorer, data, callbacks)
    some_fitted = any(outcome["fit_error"] is None for outcome in real_fits)
    if grid.errors and some_fitted and not explained and not grid.axes_of_row:
        _warn(GridOnlyWarning, _grid_only(grid.errors, everything=True))

    refinement = Refinement(table, settings, workers, progress)
    refinement.run(grid.leaders)
    table.fit_the_rest(search, scorer, data, callbacks)
    if refinement.history:
        n_rows, n_iter = table.stages.count("bilevel"), len(refinement.history)
        progress.line(1, f"iP-DwCA added {n_rows} candidates in {n_iter} iterations")
    _sklearn.check_failures(search, table.filled())
    for category, message in _complaints(grid, refinement):
        _warn(category, message)
    attributes = {
        "history_": refinement.history,
        "n_iter_": len(refinement.history),
        "shrinkage_": refinement.shrinkage,
        "nested_score_": refinement.nested_score,
        "entry_names_": refinement.entry_names,
        "relaxed_fold_models_": refinement.relaxed,
    }
    return Findings(table, grid.axes_of_row | refinement.axes_of_row, attributes)


def _complaints(grid: GridStage, refinement: Refinement) -> Iterable[tuple[type[Warning], str]]:
    if advice := grid.unconverged + refinement.unconverged:
        yield ConvergenceWarning, (
            f"{len(advice)} fits did not converge, so their scores are approximate. "
            f"{_listed(advice)}."
        )  # fmt: skip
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

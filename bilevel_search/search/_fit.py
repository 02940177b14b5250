"""The `fit` that all three searches share: read the arguments, search, rank and refit."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils import indexable

from .. import _sklearn
from .._callbacks import Callbacks
from .._sparse import check_indices
from .._typing import Estimator, Params
from ..solver._settings import IPDwCA
from ._autolog import fit_tracked, is_tracked
from ._branches import configured
from ._folds import Dataset, read_splits
from ._progress import Progress
from ._search import Search, warn
from ._space import Grid
from ._table import Table
from ._winner import Shortfall, edges, refit

_MOST_REFITS = 4


class Fit:
    """One call of a search's `fit`. `settings` is None for a twin."""

    def __init__(
        self, search: Estimator, X: Any, y: Any, params: Params, settings: IPDwCA | None
    ) -> None:
        self._search, self._params, self._settings = search, params, settings
        check_indices(X)
        self._X, self._y = indexable(X, y)

    def attributes(self, read_grids: Callable[[], list[Grid] | None]) -> Params:
        """The fitted attributes."""
        search, X, y = self._search, self._X, self._y
        scorer, self._callbacks = _sklearn.scorer_of(search), Callbacks(search)
        routed = _sklearn.routed_params(search, X, self._params)
        self._fit_params = dict(routed.estimator.fit)
        self._callbacks.begin(X, y, self._params, routed)
        cv = check_cv(search.cv, y, classifier=is_classifier(search.estimator))
        grids = read_grids()  # before the splits: they may share a random state
        splits = read_splits(cv, X, y, dict(routed.splitter.split))
        data = Dataset(X, y, splits, self._fit_params, dict(routed.scorer.score))
        run = Search(search, scorer, data, self._settings, self._callbacks)
        found, table = run.run(grids), run.table
        del run, data, splits
        table.drop_data()
        found |= self._refitted(table) if search.refit else self._summary(table)
        self._report_edges(found)
        return found | {"scorer_": _sklearn.named_scorers(scorer) or scorer}

    def store(self, attributes: Params) -> None:
        """Only now is anything stored, so a failed fit leaves an earlier one whole."""
        search = self._search
        for name in [name for name in vars(search) if name.endswith("_") and name[0] != "_"]:
            delattr(search, name)
        search.__dict__.update(attributes)
        self._callbacks.finish()

    def _summary(self, table: Table) -> Params:
        search, outcomes = self._search, table.filled()
        results = _sklearn.format_results(search, table.params, table.n_splits, outcomes)
        several = isinstance(outcomes[0]["test_scores"], dict)
        if several:
            _sklearn.check_refit(search, outcomes[0]["test_scores"])
        found = {"cv_results_": results, "n_splits_": table.n_splits, "multimetric_": several}
        if self._settings is not None:
            results["stage"], found["params_at_edge_"] = np.array(table.stages, dtype=object), {}
        if search.refit or not several:
            metric = search.refit if several else "score"
            index = _sklearn.best_index(search, metric, results)
            found |= {"best_index_": index, "best_params_": table.params[index]}
            if not callable(search.refit):
                found["best_score_"] = results[f"mean_test_{metric}"][index]
            if self._settings is not None and (origin := table.origins.get(int(index))):
                found["params_at_edge_"] = edges(table.params[index], origin.axes)
        return found

    def _report_edges(self, found: Params) -> None:
        for name, end in found.get("params_at_edge_", {}).items():
            text = f"The best {name}={found['best_params_'][name]:.4g} is at the {end} edge"
            Progress(self._search.verbose).line(1, f"{text} of its range. Try a wider one.")

    def _refitted(self, table: Table) -> Params:
        """The summary with the refit. A solver that stops short gives way to one that ties."""
        found = self._summary(table)
        best = configured(self._search.estimator, found["best_params_"])
        with self._callbacks.refitting() as propagating:
            tried: list[Params] = []
            for attempt in range(1, _MOST_REFITS + 1):
                row, began = int(found["best_index_"]), perf_counter()
                with propagating(best):
                    shortfall = self._refit(best, table, row)
                seconds = perf_counter() - began
                if shortfall is None or not shortfall.matters or attempt == _MOST_REFITS:
                    break
                if not _try_other_solvers(table, row, tried):
                    break
                found = self._summary(table)
                best = configured(self._search.estimator, found["best_params_"])
        if shortfall is not None:
            warn(ConvergenceWarning, shortfall.message)
        if hasattr(best, "feature_names_in_"):
            found["feature_names_in_"] = best.feature_names_in_
        return found | {"best_estimator_": best, "refit_time_": seconds}

    def _refit(self, best: Estimator, table: Table, row: int) -> Shortfall | None:
        origin = None if table.is_mostly_real(row) else table.origins.get(row)
        arguments = best, self._X, self._y, self._fit_params, origin, self._settings or IPDwCA()
        if row not in table.safeguards:
            return refit(*arguments)
        own = best.get_params()
        best.set_params(**table.safeguards[row])
        shortfall = refit(*arguments)
        best.set_params(**{name: own[name] for name in table.safeguards[row]})
        return shortfall


def _try_other_solvers(table: Table, row: int, tried: list[Params]) -> bool:
    """Give the rows that share the winner's solve real fits, or a refined winner another solver."""
    origin = table.origins[row]
    if len({repr(table.params[other]) for other in origin.tied}) > 1:
        table.refit_really(origin.tied)
        return True
    untried = [fixed for fixed in origin.variants if not any(fixed is each for each in tried)]
    if len(untried) < 2:
        return False
    tried.append(untried[0])
    for other, its in table.origins.items():
        if its.variants is origin.variants:
            moved = {k: v for k, v in table.params[other].items() if k not in untried[0]}
            table.params[other] = dict(sorted((moved | untried[1]).items()))
    return True


def fit_search(
    search: Estimator, base: type, read_grids: Callable[[], list[Grid] | None],
    settings: IPDwCA | None, X: Any, y: Any, params: Params,
) -> None:  # fmt: skip
    """Fit `search`, which is a subclass of scikit-learn's `base`."""
    fit = Fit(search, X, y, params, settings)
    if is_tracked(base):
        fit.store(fit_tracked(search, base, lambda: fit.attributes(read_grids), X, y, params))
    else:
        fit.store(fit.attributes(read_grids))

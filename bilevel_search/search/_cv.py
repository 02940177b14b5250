"""BilevelSearchCV."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.model_selection import GridSearchCV

from ..solver._settings import IPDwCA
from ..utils import _sklearn
from ..utils._typing import Estimator, Params, Scorer, Splitter, UserData
from ._expansion import expand
from ._fit import fit_search
from ._refining_run import RefiningRun
from ._space import without_vectors

_LATER_ARGUMENTS: Params = {
    "keep_predictions": False,
    "n_trials": None,
    "timeout": None,
    "random_state": None,
}
_LATER_ATTRIBUTES = (
    "cv_predictions_",
    "cv_test_indices_",
    "corrected_score_",
    "corrected_interval_",
)


class BilevelSearchCV(GridSearchCV):
    """A grid search that then moves the hyperparameters continuously, by iP-DwCA.

    It refines penalised linear models, support vector machines and kernel ridge, alone or at
    the end of a pipeline. Any other estimator gets a plain grid search and a `GridOnlyWarning`,
    or with `n_trials` or `timeout` a search by trials.
    Every argument, attribute and method of `sklearn.model_selection.GridSearchCV` keeps its
    meaning; only what is new is described here.

    A row describes the optimum of its candidate's convex program, and so does `best_estimator_`.
    If the estimator's own solver would stop short and give other scores, there is one
    ``ConvergenceWarning``.

    Parameters
    ----------
    estimator : estimator
    param_grid : dict, list of dicts or "auto", default="auto"
        A value is a list, a distribution such as ``scipy.stats.loguniform``, or `Elementwise`.
        A tunable number moves between its least and greatest value. "auto" takes ranges for
        the estimator's usual parameters from the data.
    scoring, n_jobs, refit, cv, verbose, pre_dispatch, error_score, return_train_score
        As in GridSearchCV.
    solver : IPDwCA, optional
        The solver's settings. None means ``IPDwCA()``.
    keep_predictions : bool, str or list of str, default=False
        Keep every candidate's out-of-fold predictions: True for the methods that the scorers
        call, or else for the methods named. They also give `corrected_score_`.
    n_trials : int, optional
        Sample the parameters that iP-DwCA cannot move, this many times, with Optuna's TPE sampler
        and median pruner. It needs the ``trials`` extra.
    timeout : float, optional
        Bound the whole search to this many seconds, not counting the refit, and sample likewise.
        The first limit ends the search.
    random_state : int, RandomState instance or None, default=None
        The seed of the trials.

    Attributes
    ----------
    cv_results_ : dict
        The grid's rows, then the refined ones; ``"stage"`` is ``"grid"``, ``"bilevel"`` or
        ``"trial"``.
    history_ : list of dict
        For each iteration: ``run``, that run's ``start``, ``params``, ``score``,
        ``upper_objective``, ``violation``, ``penalty``, ``step_length`` and ``merit``.
        Where a few folds steer a kernel model, only a run's last ``score`` is of all the folds.
    n_iter_ : int
        The length of `history_`.
    params_at_edge_ : dict
        ``"low"`` or ``"high"`` for each of `best_params_` that lies at an end of its range.
    shrinkage_ : float or None
        The shrinkage of `Elementwise`. Infinity means that the factors stayed at 1.
    nested_score_ : float or None
        With ``shrinkage="auto"``, the score on rows that the tuning did not see.
    entry_names_ : dict
        For each `Elementwise` parameter, the group, feature or block that each entry stands for.
    relaxed_fold_models_ : list of estimators or None
        With ``IPDwCA(keep_relaxed=True)``, the relaxed iterate on each fold. These have seen
        their validation rows, and are the fit of no hyperparameters.
    cv_predictions_ : dict or None
        With `keep_predictions`, an array for each method. Its first axis follows `cv_results_`,
        and its second the concatenated `cv_test_indices_`. NaN marks a fit that failed, or the
        column of a class that a training fold lacks.
    cv_test_indices_ : list of ndarray or None
        With `keep_predictions`, each split's test indices.
    corrected_score_ : float or None
        With `keep_predictions`, the chosen candidate's score, corrected for its having been
        chosen. Where that would not be valid it is None, and `explain` says why.
    corrected_interval_ : (float, float) or None
        Its 95 % interval.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import ElasticNet
    >>> from bilevel_search import BilevelSearchCV
    >>> grid = {"alpha": [1e-4, 1e-2, 1.0], "l1_ratio": [0.5, 1.0]}
    >>> search = BilevelSearchCV(ElasticNet(), grid).fit(*load_diabetes(return_X_y=True))
    >>> print(search.cv_results_["stage"][search.best_index_], round(search.best_score_, 2))
    bilevel 0.48
    """

    _parameter_constraints: ClassVar[Params] = {
        **_sklearn.GRID_SEARCH_CONSTRAINTS,
        "param_grid": [dict, list, _sklearn.StrOptions({"auto"})],
        "solver": [IPDwCA, None],
        "keep_predictions": ["boolean", str, list, tuple],
        "n_trials": [_sklearn.Interval(Integral, 1, None, closed="left"), None],
        "timeout": [_sklearn.Interval(Real, 0, None, closed="neither"), None],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        estimator: Estimator,
        param_grid: Params | list[Params] | str = "auto",
        *,
        scoring: Scorer = None,
        n_jobs: int | None = None,
        refit: bool | str | Callable[..., int] = True,
        cv: Splitter = None,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        error_score: float | str = np.nan,
        return_train_score: bool = False,
        solver: IPDwCA | None = None,
        keep_predictions: bool | str | list[str] = False,
        n_trials: int | None = None,
        timeout: float | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        super().__init__(
            estimator,
            param_grid,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )
        self.solver = solver
        self.keep_predictions = keep_predictions
        self.n_trials = n_trials
        self.timeout = timeout
        self.random_state = random_state

    def __setstate__(self, state: Params) -> None:
        """Give a search that an earlier release has stored the defaults of what came later."""
        defaults = _LATER_ARGUMENTS
        if "cv_results_" in state:
            defaults = defaults | dict.fromkeys(_LATER_ATTRIBUTES)
        super().__setstate__(defaults | state)

    def set_params(self, **params: UserData) -> Self:
        """Set parameters. ``solver__name`` works while `solver` is None, too."""
        if params.get("solver", self.solver) is None and any(
            k.startswith("solver__") for k in params
        ):
            params["solver"] = IPDwCA()
        return super().set_params(**params)

    def fit(self, X: UserData, y: UserData = None, **params: UserData) -> Self:
        """Evaluate the grid, refine its best candidates, and refit the best of all.

        `params` go to the estimator, the scorer and the splitter as they do in GridSearchCV.
        """
        return fit_search(self, X, y, params, RefiningRun, GridSearchCV)

    def _run_search(self, evaluate_candidates: Callable[..., Any]) -> None:
        """Search the grid alone. scikit-learn's own `fit` calls this, if it stands in for ours."""
        grids = expand({} if isinstance(self.param_grid, str) else self.param_grid, self.estimator)
        evaluate_candidates(
            [without_vectors(params) for grid in grids for params in grid.candidates]
        )

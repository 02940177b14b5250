"""The twin of scikit-learn's `validation_curve`."""

import sys
from dataclasses import replace
from time import perf_counter

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import GridSearchCV, check_cv
from sklearn.model_selection import validation_curve as their_curve
from sklearn.utils import indexable

from ..checkpoints._checkpoint import open_checkpoint
from ..own_solvers._answer import EstimatorAnswer
from ..utils import _sklearn
from ..utils._bar import progress_bar
from ..utils._input_checks import check_indices
from ..utils._report import Report, explanation_of, title_of
from ..utils._typing import Array, Estimator, Params, Scorer, Splitter, UserData
from ._fit import warn_of_missing_names
from ._progress import Progress
from ._run import checkpoint_of, folds_of
from ._space import Grid
from .folds._splits import Dataset, read_splits
from .grid._evaluate import evaluate_candidates
from .grid._results import Request
from .scoring._scorers import Scoring


def validation_curve(
    estimator: Estimator,
    X: UserData,
    y: UserData,
    *,
    param_name: str,
    param_range: UserData,
    groups: UserData = None,
    cv: Splitter = None,
    scoring: Scorer = None,
    n_jobs: int | None = None,
    pre_dispatch: int | str = "all",
    verbose: int = 0,
    error_score: float | str = np.nan,
    params: Params | None = None,
    **older: object,
) -> tuple[Array, Array]:
    """`sklearn.model_selection.validation_curve`, with its arguments and its results.

    Returns
    -------
    train_scores, test_scores : ndarray of shape (n_values, n_splits)

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> from bilevel_search import validation_curve
    >>> X, y = load_iris(return_X_y=True)
    >>> validation_curve(SVC(), X, y, param_name="C", param_range=[0.1, 1, 10])[1].shape
    (3, 5)
    """
    given = {name: value for name, value in locals().items() if name != "older"} | older
    if _sklearn.MISSING:
        warn_of_missing_names()
    try:
        if _sklearn.MISSING or older or _sklearn.is_on_a_device(X, y):
            raise TypeError
        _sklearn.validate_arguments(their_curve, given)
        search = GridSearchCV(estimator, {}, scoring=scoring, cv=cv)
        fit_params, split_params, score_params = routed_arguments(search, X, groups, params or {})
    except (TypeError, ValueError):  # it says what is wrong, in its own words
        return their_curve(**given)
    began = perf_counter()
    check_indices(X)
    X, y = indexable(X, y, groups)[:2]
    splitter = check_cv(cv, y, classifier=is_classifier(estimator))
    store = open_checkpoint(search, splitter)
    data = Dataset(X, y, read_splits(splitter, X, y, split_params), fit_params, score_params)
    scorer = Scoring(check_scoring(estimator, scoring), score_params, error_score, True)
    grid = Grid([{param_name: value} for value in param_range])
    checkpoint = checkpoint_of(store, estimator, data, scorer)
    with progress_bar("validation_curve") as bar:
        progress = Progress(verbose, bar=bar)
        answer = EstimatorAnswer()
        folds = folds_of(data, scorer, answer.settings)
        request = Request(
            estimator, [grid], folds, scorer, progress, answer, n_jobs, pre_dispatch, checkpoint
        )
        # scikit-learn fits every value on one split before it goes on to the next.
        request = replace(request, is_by_split=True)
        with progress.evaluating(grid.candidates, data):
            evaluation = evaluate_candidates(request)
    if Report.prints:
        report = Report()
        report.add(evaluation.served, evaluation.reasons(grid.candidates))
        report.step_seconds = evaluation.step_seconds
        title = title_of("validation_curve", estimator, len(grid.candidates), len(data.splits))
        print(explanation_of(title, report.finished(perf_counter() - began, None)), file=sys.stderr)
    outcomes = [evaluation.outcomes[fit] for fit in sorted(request.waiting())]
    shape = len(grid.candidates), len(data.splits)
    train_scores = np.reshape([outcome["train_scores"] for outcome in outcomes], shape)
    test_scores = np.reshape([outcome["test_scores"] for outcome in outcomes], shape)
    return train_scores, test_scores


def routed_arguments(
    search: Estimator, X: UserData, groups: UserData, params: Params
) -> tuple[Params, Params, Params]:
    """Return the arguments for the estimator, the splitter and the scorer."""
    if not get_config()["enable_metadata_routing"]:
        return params, {"groups": groups}, {}
    if groups is not None:
        raise ValueError
    routed = _sklearn.routed_params(search, X, params)
    return dict(routed.estimator.fit), dict(routed.splitter.split), dict(routed.scorer.score)

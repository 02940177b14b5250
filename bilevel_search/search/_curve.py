"""The twin of scikit-learn's `validation_curve`."""

from dataclasses import replace
from time import perf_counter

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.model_selection import validation_curve as their_curve
from sklearn.utils import indexable

from ..checkpoints._checkpoint import open_checkpoint
from ..own_solvers._answer import EstimatorAnswer
from ..utils._bar import progress_bar
from ..utils._input_checks import check_indices
from ..utils._report import Report, title_of
from ..utils._typing import Array, Estimator, Params, Scorer, Splitter, UserData
from ._functions import routed_arguments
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
    routed = routed_arguments(their_curve, given)
    if routed is None:
        return their_curve(**given)
    fit_params, split_params, score_params = routed
    began = perf_counter()
    check_indices(X)
    X, y = indexable(X, y, groups)[:2]
    splitter = check_cv(cv, y, classifier=is_classifier(estimator))
    store = open_checkpoint(None, splitter)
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
    report = Report()
    report.add(evaluation.served, evaluation.reasons(grid.candidates), evaluation.step_seconds)
    title = title_of("validation_curve", estimator, len(grid.candidates), len(data.splits))
    report.finish(title, perf_counter() - began)
    outcomes = [evaluation.outcomes[fit] for fit in sorted(request.waiting())]
    shape = len(grid.candidates), len(data.splits)
    train_scores = np.reshape([outcome["train_scores"] for outcome in outcomes], shape)
    test_scores = np.reshape([outcome["test_scores"] for outcome in outcomes], shape)
    return train_scores, test_scores

"""Every use of scikit-learn's private API. CI runs it on the oldest and the newest release."""

import os
from collections.abc import Sequence
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import sklearn
from scipy import sparse
from sklearn import get_config
from sklearn.base import _fit_context, clone
from sklearn.metrics._scorer import _MultimetricScorer, _PassthroughScorer, _Scorer
from sklearn.model_selection import GridSearchCV
from sklearn.model_selection._validation import (
    _fit_and_score,
    _insert_error_scores,
    _score,
    _warn_or_raise_about_fit_failures,
)
from sklearn.utils import _safe_indexing
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import _safe_split
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import _check_method_params, _num_samples

from ._typing import Array, Estimator, Matrix, Params

__all__ = ["Interval", "StrOptions"]

FOLDER = os.path.dirname(sklearn.__file__)
ROUTES_TO_CALLBACKS = "callback_params" in signature(_fit_and_score).parameters
_BALANCES_WEIGHTS = "sample_weight" in signature(compute_class_weight).parameters
GRID_SEARCH_CONSTRAINTS: dict[str, Any] = GridSearchCV._parameter_constraints
validated_fit = _fit_context(prefer_skip_nested_validation=False)
count_rows = _num_samples
take_params = _check_method_params
take_rows = _safe_split
take_entries = _safe_indexing
call_scorer = _score


def validate_parameters(estimator: Estimator) -> None:
    estimator._validate_params()


def scorer_of(search: Estimator) -> Any:
    """The one callable that gives all of a search's metrics."""
    return search._get_scorers()[0]


def routed_params(search: Estimator, X: Any, params: Params) -> Any:
    """The arguments of `fit` that go to the estimator, the splitter and the scorer."""
    return search._get_routed_params_for_fit(_check_method_params(X, params=params))


def named_scorers(scorer: Any) -> dict[str, Any] | None:
    return scorer._scorers if isinstance(scorer, _MultimetricScorer) else None


def uses_score_method(scorer: Any) -> bool:
    return type(scorer) is _PassthroughScorer


def response_methods(scorer: Any) -> tuple[str, ...] | None:
    """The methods that a `make_scorer` scorer would try; None for any other callable."""
    if type(scorer) is not _Scorer:
        return None
    methods = scorer._response_method
    return (methods,) if isinstance(methods, str) else tuple(methods)


class Metric(NamedTuple):
    """What a `make_scorer` scorer computes."""

    function: Any
    sign: int = 1
    options: Params = {}  # noqa: RUF012
    pos_label: Any = None


def metric_of(scorer: Any) -> Metric | None:
    if type(scorer) is not _Scorer:
        return None
    return Metric(scorer._score_func, scorer._sign, scorer._kwargs, scorer._get_pos_label())


def root_callback_context(search: Estimator) -> Any:
    if not hasattr(search, "_init_callback_context"):
        return None
    return search._init_callback_context(max_subtasks=1 + (search.refit is not False))


def has_callbacks(estimator: Estimator) -> bool:
    return bool(getattr(estimator, "_skl_callbacks", None))


def has_own_strategy(search: Estimator, base: Any) -> bool:
    """Whether a subclass chooses its own candidates."""
    return type(search)._run_search is not base._run_search


def plain_fit(base: Any) -> Any:
    """A search's `fit`, less the validation and callback set-up that the caller has done."""
    return base.fit if "fit" in vars(base) else base.fit.__wrapped__


def is_on_a_device(*arrays: Any) -> bool:
    """Whether scikit-learn would keep one of them in an array library other than numpy."""
    if not get_config()["array_api_dispatch"]:
        return False
    return any(
        hasattr(array, "__dlpack__") and not isinstance(array, np.ndarray) for array in arrays
    )


def class_weights(class_weight: Any, classes: Array, y: Array, sample_weight: Array) -> Array:
    """As the linear classifiers weight their classes. From 1.7 on, "balanced" sums the weights."""
    if class_weight is None:
        return np.ones(len(classes))
    weighted = {"sample_weight": sample_weight} if _BALANCES_WEIGHTS else {}
    return compute_class_weight(class_weight, classes=classes, y=y, **weighted)


def fit_and_score(
    search: Estimator, X: Any, y: Any, jobs: Sequence[Params], few: bool
) -> list[Params]:
    """Real fits, exactly as GridSearchCV makes them. A job is arguments of `_fit_and_score`.

    If they are the `few` that the fast path has left over, they are not worth starting processes.
    """
    common = {
        "return_train_score": search.return_train_score,
        "return_times": True,
        "error_score": search.error_score,
        "verbose": search.verbose,
    }
    parallel = Parallel(
        n_jobs=search.n_jobs, pre_dispatch=search.pre_dispatch, prefer="threads" if few else None
    )
    return parallel(
        delayed(_fit_and_score)(clone(search.estimator), X, y, **common, **job) for job in jobs
    )


def check_failures(search: Estimator, outcomes: list[Params]) -> None:
    """Warn if some fits failed, and raise if all did."""
    _warn_or_raise_about_fit_failures(outcomes, search.error_score)
    if callable(search.scoring):
        _insert_error_scores(outcomes, search.error_score)


def format_results(
    search: Estimator, candidates: list[Params], n_splits: int, outcomes: list[Params]
) -> Params:
    return search._format_results(candidates, n_splits, outcomes)


def check_refit(search: Estimator, scores: Params) -> None:
    search._check_refit_for_multimetric(scores)


def best_index(search: Estimator, metric: str, results: Params) -> Any:
    return search._select_best_index(search.refit, metric, results)


def fill_svm(
    svm: Estimator,
    *,
    support: Array,
    vectors: Matrix,
    counts: Array,
    dual: Array,
    intercepts: Array,
    gamma: float,
    n_train: int,
) -> None:
    """Give an SVC or SVR the state that libsvm would have, so that its own methods work."""
    svm.n_features_in_ = n_train if svm.kernel == "precomputed" else vectors.shape[1]
    svm.shape_fit_ = (n_train, svm.n_features_in_)
    svm.support_, svm._n_support = support.astype(np.int32), counts.astype(np.int32)
    svm._sparse, svm._gamma = sparse.issparse(vectors), gamma
    svm._dual_coef_, svm._intercept_ = np.ascontiguousarray(dual), intercepts.copy()
    if svm._sparse:
        svm.support_vectors_ = sparse.csr_matrix(vectors).sorted_indices()
        columns = np.tile(np.arange(dual.shape[1]), len(dual))  # libsvm reads the zeros too
        row_starts = np.arange(len(dual) + 1) * dual.shape[1]
        svm._dual_coef_ = sparse.csr_matrix((dual.ravel(), columns, row_starts), dual.shape)
    elif svm.kernel == "precomputed":
        svm.support_vectors_ = np.empty((0, 0))
    else:
        svm.support_vectors_ = np.ascontiguousarray(vectors)
    sign = -1 if len(getattr(svm, "classes_", ())) == 2 else 1
    svm.dual_coef_, svm.intercept_ = sign * svm._dual_coef_, sign * intercepts
    svm._probA, svm._probB, svm._effective_probability = np.empty(0), np.empty(0), False
    svm.fit_status_ = 0
    svm.n_iter_ = svm._num_iter = np.zeros(len(intercepts), np.int32)


def inconsistent_splits_message(expected: int, found: int) -> str:
    """GridSearchCV's wording, which programs match on, and which changed with its callbacks."""
    verb = "return" if hasattr(GridSearchCV, "_init_callback_context") else "returned"
    return (
        f"cv.split and cv.get_n_splits {verb} inconsistent results. "
        f"Expected {expected} splits, got {found}"
    )

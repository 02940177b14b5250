"""Every use of scikit-learn's private API. CI runs it on the oldest and the newest release."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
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
from sklearn.utils.metaestimators import _safe_split
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import _check_method_params, _num_samples

from ._typing import Array, Estimator, Matrix, Params

__all__ = ["Interval", "StrOptions"]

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


def routed_params(search: Estimator, X: Any, params: Params) -> tuple[Params, Params, Params]:
    """The arguments of `fit` that go to the estimator, the splitter and the scorer."""
    routed = search._get_routed_params_for_fit(_check_method_params(X, params=params))
    return dict(routed.estimator.fit), dict(routed.splitter.split), dict(routed.scorer.score)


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


def plain_metric(scorer: Any) -> tuple[str, int] | None:
    """The name and sign of the scikit-learn metric that a scorer applies to `predict`."""
    if response_methods(scorer) != ("predict",) or scorer._kwargs:
        return None
    function = scorer._score_func
    if not getattr(function, "__module__", "").startswith("sklearn.metrics."):
        return None
    return function.__name__, scorer._sign


class Callbacks:
    """Tells scikit-learn's fit callbacks (from 1.9 on) what GridSearchCV would tell them."""

    def __init__(self, search: Estimator, X: Any, y: Any, params: Params) -> None:
        weights = params.get("sample_weight")
        metadata = None if weights is None else {"sample_weight": weights}
        self._search, self._about = (
            search,
            {"estimator": search, "X": X, "y": y, "metadata": metadata},
        )
        self._root: Any = None
        self._stage: Any = None
        if hasattr(search, "_init_callback_context"):
            self._root = search._init_callback_context(max_subtasks=1 + (search.refit is not False))
            self._root.call_on_fit_task_begin(**self._about)
        self._heard = bool(getattr(search, "_skl_callbacks", None))

    @contextmanager
    def searching(self, n_fits: int | None) -> Iterator[None]:
        if self._heard:
            self._stage = self._root.subcontext(
                task_name="search", max_subtasks=n_fits, sequential_subtasks=False
            )
            self._stage.call_on_fit_task_begin(estimator=self._search)
        yield
        if self._heard:
            self._stage.call_on_fit_task_end(estimator=self._search)
            self._heard = False

    def for_fit(self, number: int) -> Params:
        """Arguments that make `_fit_and_score` report the grid's fit `number`."""
        if not self._heard:
            return {}
        context = self._stage.subcontext(task_name="candidate-split-evaluation", task_id=number)
        return {"caller": self._search, "callback_ctx": context}

    def fit_done(self, number: int) -> None:
        if context := self.for_fit(number).get("callback_ctx"):
            context.call_on_fit_task_begin(estimator=self._search)
            context.call_on_fit_task_end(estimator=self._search)

    @contextmanager
    def refitting(self, estimator: Estimator) -> Iterator[None]:
        if self._root is None:
            yield
            return
        context = self._root.subcontext(task_name="refit-with-best-params")
        with context.propagate_callback_context(estimator):
            context.call_on_fit_task_begin(**self._about)
            yield
        context.call_on_fit_task_end(**self._about)

    def finish(self) -> None:
        if self._root is not None:
            self._root.call_on_fit_task_end(**self._about)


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


def fill_svc(
    svc: Estimator,
    *,
    classes: Array,
    class_weights: Array,
    support: Array,
    vectors: Matrix,
    counts: Array,
    dual: Array,
    intercepts: Array,
    gamma: float,
    n_train: int,
) -> None:
    """Give an SVC the state that libsvm would have, so that its own methods work."""
    svc.classes_, svc.class_weight_ = classes, class_weights
    svc.n_features_in_ = n_train if svc.kernel == "precomputed" else vectors.shape[1]
    svc.shape_fit_ = (n_train, svc.n_features_in_)
    svc.support_, svc._n_support = support.astype(np.int32), counts.astype(np.int32)
    svc._sparse, svc._gamma = sparse.issparse(vectors), gamma
    svc._dual_coef_, svc._intercept_ = np.ascontiguousarray(dual), intercepts.copy()
    if svc._sparse:
        svc.support_vectors_ = sparse.csr_matrix(vectors).sorted_indices()
        columns = np.tile(np.arange(dual.shape[1]), len(dual))  # libsvm reads the zeros too
        row_starts = np.arange(len(dual) + 1) * dual.shape[1]
        svc._dual_coef_ = sparse.csr_matrix((dual.ravel(), columns, row_starts), dual.shape)
    elif svc.kernel == "precomputed":
        svc.support_vectors_ = np.empty((0, 0))
    else:
        svc.support_vectors_ = np.ascontiguousarray(vectors)
    sign = -1 if len(classes) == 2 else 1
    svc.dual_coef_, svc.intercept_ = sign * svc._dual_coef_, sign * intercepts
    svc._probA, svc._probB, svc._effective_probability = np.empty(0), np.empty(0), False
    svc.fit_status_ = 0
    svc.n_iter_ = svc._num_iter = np.zeros(len(intercepts), np.int32)


def inconsistent_splits_message(expected: int, found: int) -> str:
    """GridSearchCV's wording, which programs match on, and which changed with its callbacks."""
    verb = "return" if hasattr(GridSearchCV, "_init_callback_context") else "returned"
    return (
        f"cv.split and cv.get_n_splits {verb} inconsistent results. "
        f"Expected {expected} splits, got {found}"
    )

"""Every use of scikit-learn's private API. CI runs it on the oldest and the newest release.

A name that is gone, or whose arguments have changed, is listed in `MISSING`. The package still
imports then, and its searches run as scikit-learn's own.
"""

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import reduce
from importlib import import_module
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import sklearn
from packaging.version import Version
from scipy import sparse
from sklearn import config_context, get_config
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from ._typing import Array, CallbackContext, Estimator, Matrix, Params, Scorer, Splitter, UserData

FOLDER = os.path.dirname(sklearn.__file__)
VERSION = Version(sklearn.__version__).release[:2]
# The releases in which we have compared every fitted attribute of a refit with that of `fit`.
HAS_KNOWN_ATTRIBUTES = (1, 6) <= VERSION <= (1, 10)
PRIVATE: list[str] = []  # every name that is needed, as "module:attribute"
MISSING: list[str] = []


def _any_value(*_: object, **__: object) -> type:
    """Stand in for a missing name. As a parameter's constraint, it allows everything."""
    return object


def _private(path: str, n_positional: int | None = None, keywords: str = "") -> Any:
    """Return the object at `path`, which must take these arguments if their number is given."""
    PRIVATE.append(path)
    module, names = path.split(":")
    try:
        member: Any = reduce(getattr, names.split("."), import_module(f"sklearn.{module}"))
        if n_positional is not None:
            signature(member).bind(*range(n_positional), **dict.fromkeys(keywords.split()))
    except (ImportError, AttributeError, TypeError):
        MISSING.append(f"sklearn.{module}.{names}")
        return _any_value
    return member


def _halving(name: str) -> type:
    """Find a halving search, which has a public path only once the user asks for one."""
    search_type = vars(sklearn.model_selection).get(name)
    search_type = search_type or _private(f"model_selection._search_successive_halving:{name}")
    if isinstance(search_type, type):
        return search_type
    return type(name, (), {})


_VALIDATION = "model_selection._validation:"
_SEARCH = "model_selection:GridSearchCV."
fit_and_score = _private(
    _VALIDATION + "_fit_and_score",
    3,
    "scorer train test verbose parameters fit_params score_params return_train_score "
    "return_times return_estimator split_progress candidate_progress error_score",
)
call_scorer = _private(_VALIDATION + "_score", 6)
_insert_error_scores = _private(_VALIDATION + "_insert_error_scores", 2)
_report_failures = _private(_VALIDATION + "_warn_or_raise_about_fit_failures", 2)
_fit_context = _private("base:_fit_context", 0, "prefer_skip_nested_validation")
_MultimetricScorer = _private("metrics._scorer:_MultimetricScorer")
_PassthroughScorer = _private("metrics._scorer:_PassthroughScorer")
_Scorer = _private("metrics._scorer:_Scorer")
take_entries = _private("utils:_safe_indexing", 2)
take_rows = _private("utils.metaestimators:_safe_split", 5)
take_params = _private("utils.validation:_check_method_params", 3)
count_rows = _private("utils.validation:_num_samples", 1)
_openmp_threads = _private("utils._openmp_helpers:_openmp_effective_n_threads")
Interval = _private("utils._param_validation:Interval", 3, "closed")
StrOptions = _private("utils._param_validation:StrOptions", 1)
_validate_constraints = _private("utils._param_validation:validate_parameter_constraints", 3)
_constraints = _private(_SEARCH + "_parameter_constraints")
_private("base:BaseEstimator._validate_params", 1)
_private("metrics._scorer:_Scorer._get_pos_label", 1)
_private("linear_model:PoissonRegressor._get_loss", 1)
_private(_SEARCH + "_run_search", 2)
_private(_SEARCH + "_get_scorers", 1)
_private(_SEARCH + "_get_routed_params_for_fit", 2)
_private(_SEARCH + "_format_results", 5)
_private(_SEARCH + "_check_refit_for_multimetric", 2)
_private(_SEARCH + "_select_best_index", 3)
HAS_CALLBACKS = hasattr(GridSearchCV, "set_callbacks")
if HAS_CALLBACKS:
    _private(_SEARCH + "_init_callback_context", 1, "max_subtasks")
_SCORER_STATE = {"_score_func", "_sign", "_kwargs", "_response_method"}
if not MISSING:
    MISSING += [f"a scorer's {name}" for name in _SCORER_STATE - vars(make_scorer(max)).keys()]

BaseSearch: Any = GridSearchCV.__mro__[1]
HalvingGrid: Any = _halving("HalvingGridSearchCV")
HalvingRandom: Any = _halving("HalvingRandomSearchCV")
# The method of a vectoriser that counts, in the releases that have `HAS_KNOWN_ATTRIBUTES`.
WORD_COUNTER = "_count_vocab"
OWN_FIT: Callable[..., Any] = BaseSearch.fit  # as it is before `install`
GRID_SEARCH_CONSTRAINTS: Params = _constraints if isinstance(_constraints, dict) else {}
ROUTES_TO_CALLBACKS = "callback_params" in signature(fit_and_score).parameters
_BALANCES_WEIGHTS = "sample_weight" in signature(compute_class_weight).parameters


def as_fit_method(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function`, to validate its estimator's parameters and set up its callbacks."""
    return _fit_context(prefer_skip_nested_validation=False)(function)


def validate_parameters(estimator: Estimator) -> None:
    """Raise scikit-learn's error for an invalid parameter."""
    if hasattr(estimator, "_parameter_constraints"):
        getattr(estimator, "_validate_params", _any_value)()


def without_checks() -> AbstractContextManager[None]:
    """Spare a fit the checks that its parameters and its rows have passed already."""
    return config_context(skip_parameter_validation=True, assume_finite=True)


def validate_arguments(function: Callable[..., Any], arguments: Params) -> None:
    """Raise scikit-learn's error for an invalid argument of one of its public functions."""
    _validate_constraints(getattr(function, "_skl_parameter_constraints", {}), arguments, "")


def scorer_of(search: Estimator) -> Any:
    """Return the one callable that gives all of a search's metrics."""
    return search._get_scorers()[0]


def routed_params(search: Estimator, X: UserData, params: Params) -> Any:
    """Return the arguments of `fit` that go to the estimator, the splitter and the scorer."""
    return search._get_routed_params_for_fit(take_params(X, params))


def named_scorers(scorer: Scorer) -> Params | None:
    """Return the parts of a scorer of several metrics."""
    if isinstance(scorer, _MultimetricScorer):
        return getattr(scorer, "_scorers", None)
    return None


def metadata_for(scorer: Scorer, params: Params) -> Params:
    """Pick the arguments that a scorer of several metrics passes on to this one of them."""
    if get_config()["enable_metadata_routing"]:
        router = MetadataRouter(owner="scorers").add(
            scorer=scorer, method_mapping=MethodMapping().add(caller="score", callee="score")
        )
        return dict(router.route_params(caller="score", params=params).scorer.score)
    if getattr(scorer, "_accept_sample_weight", lambda: True)():
        return params
    return {name: value for name, value in params.items() if name != "sample_weight"}


def uses_score_method(scorer: Scorer) -> bool:
    """Tell whether it is the scorer of `scoring=None`."""
    return type(scorer) is _PassthroughScorer


def response_methods(scorer: Scorer) -> tuple[str, ...] | None:
    """Return the methods that a `make_scorer` scorer would try; None for any other callable."""
    if type(scorer) is not _Scorer:
        return None
    methods = scorer._response_method
    if isinstance(methods, str):
        return (methods,)
    return tuple(methods)


class Metric(NamedTuple):
    """What a `make_scorer` scorer computes."""

    function: Any
    sign: int = 1
    options: Params = {}  # noqa: RUF012
    pos_label: UserData = None


def metric_of(scorer: Scorer) -> Metric | None:
    """Return what a scorer computes. None unless `make_scorer` made it."""
    if type(scorer) is not _Scorer:
        return None
    return Metric(scorer._score_func, scorer._sign, scorer._kwargs, scorer._get_pos_label())


def root_callback_context(search: Estimator) -> Any:
    """Return the task of the whole fit; None before scikit-learn 1.9."""
    if not HAS_CALLBACKS:
        return None
    return search._init_callback_context(max_subtasks=1 + (search.refit is not False))


def has_callbacks(estimator: Estimator) -> bool:
    """Tell whether `set_callbacks` gave it any."""
    return bool(getattr(estimator, "_skl_callbacks", None))


def is_on_a_device(*arrays: UserData) -> bool:
    """Tell whether scikit-learn would keep one of them in an array library other than numpy."""
    if not get_config()["array_api_dispatch"]:
        return False
    return any(
        hasattr(array, "__dlpack__") and not isinstance(array, np.ndarray) for array in arrays
    )


def class_weights(class_weight: UserData, classes: Array, y: Array, sample_weight: Array) -> Array:
    """Weigh classes as the linear classifiers do. From 1.7 on, "balanced" sums the weights."""
    if class_weight is None:
        return np.ones(len(classes))
    if _BALANCES_WEIGHTS:
        weighted = {"sample_weight": sample_weight}
    else:
        weighted = {}
    return compute_class_weight(class_weight, classes=classes, y=y, **weighted)


def set_splitter(search: Estimator, cv: Splitter, X: UserData, y: UserData, params: Params) -> Any:
    """Give a search what its choice of candidates reads. Returns the splitter that it will use."""
    if VERSION < (1, 9):  # a halving search has done this for itself, and used up any generator
        if hasattr(search, "_check_input_parameters"):
            cv = search._checked_cv_orig
    else:
        search._checked_cv_orig = cv
        getattr(search, "_check_input_parameters", _any_value)(X=X, y=y, split_params=params)
    search.n_splits_ = cv.get_n_splits(X, y, **params)
    return cv


def choose_candidates(
    search: Estimator, evaluate: Callable[..., Params], context: CallbackContext
) -> None:
    """Run the search's own strategy, which hands its candidates to `evaluate`."""
    if "callback_ctx" in signature(search._run_search).parameters:
        search._run_search(evaluate, callback_ctx=context)
    else:
        search._run_search(evaluate)


def check_failures(search: Estimator, outcomes: list[Params]) -> None:
    """Warn if some fits failed, and raise if all did."""
    _report_failures(outcomes, search.error_score)
    if callable(search.scoring):
        _insert_error_scores(outcomes, search.error_score)


def format_results(
    search: Estimator, candidates: list[Params], outcomes: list[Params], more: Params
) -> Params:
    """Make `cv_results_`, from an outcome for each candidate and split."""
    return search._format_results(candidates, search.n_splits_, outcomes, more)


def check_refit(search: Estimator, scores: Params) -> None:
    """Raise unless `refit` can choose between these metrics."""
    search._check_refit_for_multimetric(scores)


def best_index(search: Estimator, metric: str, results: Params) -> Any:
    """Return the winning row, by the search's own rule."""
    return search._select_best_index(search.refit, metric, results)


def fit_inside(tracked_fit: Callable[[], Any], search: Estimator, fit: Callable[[], Any]) -> None:
    """Run `fit` inside scikit-learn's own, which a tracker such as MLflow has wrapped.

    scikit-learn's takes over the finished results and the fitted winner, so it fits nothing.
    """
    fitted: Params = {}

    def hand_over(evaluate_candidates: Any) -> None:
        del search._run_search
        code = evaluate_candidates.__code__
        state = dict(zip(code.co_freevars, evaluate_candidates.__closure__ or ()))
        if not state.keys() >= {"all_out", "results", "base_estimator"}:
            choose_candidates(search, evaluate_candidates, root_callback_context(search))
            return
        fit()
        fitted.update(vars(search))
        names = [key[len("mean_test_") :] for key in search.cv_results_ if "mean_test_" in key]
        scores = dict.fromkeys(names) if search.multimetric_ else None
        state["all_out"].cell_contents.append({"test_scores": scores})
        state["results"].cell_contents = search.cv_results_
        state["base_estimator"].cell_contents = _AlreadyFitted(fitted.get("best_estimator_"))

    search._run_search = hand_over
    try:
        tracked_fit()
    finally:
        search.__dict__.pop("_run_search", None)
    search.__dict__.update(fitted)


class _AlreadyFitted:
    """Cloning it, setting parameters and fitting the result give the `winner` as it is."""

    def __init__(self, winner: Estimator) -> None:
        self._winner = winner

    def __sklearn_clone__(self) -> "_AlreadyFitted":
        return self

    def set_params(self, **_: object) -> Estimator:
        state = self._winner.__dict__
        state["fit"] = lambda *_, **__: state.pop("fit")
        return self._winner


def sum_by_weight(values: Array, weights: Array) -> Array:
    """Add up each row of `values`, with the rounding of KNeighborsRegressor's own sum."""
    if VERSION < (1, 10):
        return (values * weights).sum(axis=1)
    return np.einsum("ijk,ij->ik", values[:, :, None], weights)[:, 0]


def picks_solver_by_shape(model: Estimator) -> bool:
    """Tell whether the `solver_` that `fit` leaves may depend on the number of rows."""
    return getattr(model, "solver", None) == "auto" and bool(getattr(model, "l1_ratio", 0))


def breaks_ties_by_row(neighbours: Estimator, n_rows: int) -> bool:
    """Tell whether some of `n_rows` rows get the same neighbours alone as all together.

    Brute force shares out a long query between its threads in another way than a short one.
    """
    if getattr(neighbours, "_fit_method", None) in ("kd_tree", "ball_tree"):
        return True
    n_threads = _openmp_threads()
    chunk = get_config()["pairwise_dist_chunk_size"]
    is_short = n_rows <= min(neighbours.n_samples_fit_, 4 * chunk * n_threads)
    return neighbours.effective_metric_ != "cosine" and (n_threads == 1 or is_short)


def recording(tree: Estimator) -> Estimator:
    """Make a like tree, whose clones in a forest keep what they are given and do not grow."""
    names = list(tree.get_params())

    class Recorder(type(tree)):  # type: ignore[misc]
        # The usual ones read the class's signature each time, which takes longer than a small tree.
        def __sklearn_clone__(self) -> Any:
            return type(self)(**self.get_params())

        def get_params(self, deep: bool = True) -> Params:
            return {name: getattr(self, name) for name in names}

        def _fit(
            self, X: UserData, y: UserData, sample_weight: UserData = None, **options: object
        ) -> Any:
            counts = sample_weight is not None and sample_weight.astype(np.uint8)
            is_counts = np.array_equal(counts, sample_weight)  # a bootstrap's, an eighth the size
            self.given = X, y, counts if is_counts else sample_weight, options
            return self

    return Recorder(**tree.get_params())


_generators = threading.local()


def grown(recorder: Estimator, limits: Params) -> Estimator:
    """Grow the tree that a forest would have in the place of this `recording`, under `limits`."""
    state = vars(recorder) | limits
    X, y, weights, options = state.pop("given")
    tree: Estimator = object.__new__(type(recorder).__mro__[1])
    if not hasattr(_generators, "own"):  # seeding one is ten times quicker than making one
        _generators.own = np.random.RandomState()
    _generators.own.seed(state["random_state"])
    tree.__dict__.update(state, random_state=_generators.own)
    return tree._fit(X, y, None if weights is None else weights.astype(np.float64), **options)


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
    if svm.kernel == "precomputed":
        svm.n_features_in_ = n_train
    else:
        svm.n_features_in_ = vectors.shape[1]
    svm.shape_fit_ = (n_train, svm.n_features_in_)
    svm.support_ = support.astype(np.int32)
    svm._n_support = counts.astype(np.int32)
    svm._sparse = sparse.issparse(vectors)
    svm._gamma = gamma
    svm._dual_coef_ = np.ascontiguousarray(dual)
    svm._intercept_ = intercepts.copy()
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
    svm.dual_coef_ = sign * svm._dual_coef_
    svm.intercept_ = sign * intercepts
    svm._probA = np.empty(0)
    svm._probB = np.empty(0)
    svm._effective_probability = False
    svm.fit_status_ = 0
    svm.n_iter_ = svm._num_iter = np.ones(len(intercepts), np.int32)


def fill_glm(model: Estimator) -> None:
    """Give a generalised linear model the loss whose link it predicts with."""
    if hasattr(model, "_get_loss"):
        model._base_loss = model._get_loss()


def in_configured_format(X: Matrix) -> Matrix:
    """Return a CSR array as scikit-learn's transformers would: by default as a matrix."""
    return X if get_config().get("sparse_interface") == "sparray" else sparse.csr_matrix(X)


def inconsistent_splits_message(expected: int, actual: int) -> str:
    """Return GridSearchCV's wording, which programs match on, and which has changed."""
    verb = "return" if HAS_CALLBACKS else "returned"
    return (
        f"cv.split and cv.get_n_splits {verb} inconsistent results. "
        f"Expected {expected} splits, got {actual}"
    )

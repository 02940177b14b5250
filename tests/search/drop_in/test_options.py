"""The estimators' own options: modelled, or given real fits with a reason."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.linear_model import ElasticNet
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.svm import SVC

from bilevel_search import BilevelSearchCV, GridOnlyWarning, IPDwCA
from tests.support import EXACT, MODELS, assert_drop_in, case, classification, regression


@pytest.mark.parametrize("model", MODELS[:2])
@pytest.mark.parametrize("option", [{"fit_intercept": False}, {"positive": True}])
def test_regression_options(model, option):
    estimator, grid, X, y = case(model)
    assert_drop_in(estimator.set_params(**option), grid, X * [1, -1, 1, -1, 1, -1] + 0.5, y)


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize(
    "option",
    [
        {"kernel": "linear"},
        {"kernel": "poly", "degree": 2, "coef0": 1.0},
        {"kernel": "poly"},
        {"gamma": "auto"},
        {"break_ties": True},
    ],
)
def test_svc_options(option, n_classes):
    X, y = classification(n_classes=n_classes)
    assert_drop_in(SVC(tol=1e-5, **option), {"C": [0.05, 5.0]}, X, y)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_precomputed_kernel(n_classes):
    X, y = classification(n_classes=n_classes)
    estimator = SVC(kernel="precomputed", tol=1e-5)
    assert_drop_in(estimator, {"C": [0.1, 30.0]}, rbf_kernel(X), y, return_train_score=True)


def test_gamma_scale_differs_by_fold():
    X, y = classification()
    X[:18] *= 6
    options = {"cv": KFold(5), "scoring": "roc_auc"}
    assert_drop_in(SVC(tol=1e-5), {"C": [0.1, 30.0]}, X, y, **options)


def test_lists_of_words_and_numbers():
    grid = {"C": [0.1, 10], "gamma": ["scale", 0.01, 1.0], "kernel": ["rbf", "poly", "linear"]}
    assert_drop_in(SVC(tol=1e-5), grid, *classification(), cv=3)


def test_a_class_that_a_training_fold_lacks():
    X, y = classification()
    y[:3] = 2
    assert_drop_in(*case("SVC")[:2], X, y, cv=KFold(3))


def test_a_kernel_cache_and_residual_updates_under_a_small_budget():
    assert_drop_in(*case("SVC"), solver=IPDwCA(memory_budget=0.015))
    X, y = classification(n_classes=3)
    assert_drop_in(*case("SVC")[:2], X, y, solver=IPDwCA(memory_budget=0.015))
    assert_drop_in(*case("ElasticNet"), solver=IPDwCA(memory_budget=1e-4), atol=1e-3)


class Halved(ElasticNet):
    def fit(self, X, y, check_input=True):
        return super().fit(X, y / 2, check_input=check_input)


def linear(A, B):
    return A @ B.T


@pytest.mark.filterwarnings("ignore:Solver terminated early", "ignore::FutureWarning")
@pytest.mark.parametrize(
    ("estimator", "options", "reason"),
    [
        (SVC(kernel=linear), {}, "callable"),
        (SVC(max_iter=5), {}, "max_iter=5"),
        (SVC(probability=True, random_state=0), {"scoring": "neg_log_loss"}, "probabilities"),
        (Halved(), {}, "Halved defines fit"),
        (KNeighborsClassifier(), {}, "KNeighborsClassifier"),
    ],
)
def test_what_is_not_modelled_gets_real_fits_and_one_warning(estimator, options, reason):
    name = next(n for n in ("C", "alpha", "n_neighbors") if n in estimator.get_params())
    with pytest.warns(GridOnlyWarning, match=reason) as caught:
        assert_drop_in(estimator, {name: [1, 3]}, *classification(), refined=False, **options)
    (warning,) = [w for w in caught if w.category is GridOnlyWarning]
    assert warning.filename.endswith("support.py")


def test_several_targets():
    X, y = regression()
    with pytest.warns(GridOnlyWarning, match="several targets"):
        assert_drop_in(ElasticNet(**EXACT), {"alpha": [0.1, 1]}, X, np.c_[y, -y], refined=False)


@pytest.mark.parametrize("model", MODELS)
def test_max_iter_zero_is_the_grid_alone(model):
    assert assert_drop_in(*case(model), refined=False, solver=IPDwCA(max_iter=0)).n_iter_ == 0


def test_fit_callbacks_hear_of_every_grid_fit():
    callback = pytest.importorskip("sklearn.callback")
    estimator, grid, X, y = case("ElasticNet")
    search = BilevelSearchCV(estimator, grid, cv=3)

    class Listener(callback.FitCallback):
        def __init__(self):
            self.rows = []

        def on_fit_task_end(self, estimator, context, *, X=None):
            if context.task_name == "candidate-split-evaluation":
                self.rows.append(len(X))

    listener = Listener()
    search.set_callbacks(listener).fit(X, y)
    assert listener.rows == [60] * 12


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=20)
@given(seed=st.integers(0, 999), choices=st.lists(st.booleans(), min_size=8, max_size=8))
def test_combinations(model, seed, choices):
    piped, weighted, is_sparse, shuffled, scored, with_train, option, other_option = choices
    prefix = "model__" * piped
    estimator, grid, X, y = case(model, seed, prefix)
    if model == "SVC":
        X, y = classification(seed=seed, n_classes=2 + other_option)
        estimator.set_params(class_weight="balanced" if option else None)
    else:
        estimator.set_params(positive=option, fit_intercept=other_option)
    X = X * (np.abs(X) > 0.4)
    weights = np.random.default_rng(seed).integers(0, 4, len(y)) / 2
    scoring = "balanced_accuracy" if model == "SVC" else "neg_mean_absolute_error"
    assert_drop_in(
        Pipeline([("scale", MaxAbsScaler()), ("model", estimator)]) if piped else estimator,
        grid,
        sparse.csr_array(X) if is_sparse else X,
        y,
        {prefix + "sample_weight": weights} if weighted else {},
        cv=ShuffleSplit(2, test_size=0.3, random_state=seed) if shuffled else 3,
        scoring=scoring if scored else None,
        return_train_score=with_train,
    )

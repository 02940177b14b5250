"""Cases in which sharing would give another answer, and so must give way to real fits."""

import warnings

import numpy as np
import pytest
import sklearn
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import model_selection
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.datasets import load_iris
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler, scale
from sklearn.svm import SVC
from xgboost import XGBRegressor

import bilevel_search
from tests.support import classification, regression

NUMBERS, CLASSES = regression(120), classification(120)
ROUNDS = {"n_estimators": [3, 6, 12]}


class CountsItsClones(RegressorMixin, BaseEstimator):
    """Each clone runs __init__ again, which moves the model."""

    def __init__(self, alpha=1.0):
        self.alpha = float(alpha)
        self.inner = Ridge(100 * self.alpha)

    def fit(self, X, y):
        self.coef_ = self.inner.fit(X, y).coef_ * self.alpha
        return self

    def predict(self, X):
        return X @ self.coef_


def shift_in_place(X):
    X += 1
    return X


def squared_distance(a, b):
    return ((a - b) ** 2).sum() ** 2


def lightgbm(**options):
    return LGBMRegressor(verbose=-1, n_jobs=1, random_state=0, min_child_samples=5, **options)


def sparse_signal():
    X = np.random.default_rng(0).normal(size=(120, 6))
    return X, 3 * X[:, 0]


CASES = {
    "rounds without a split": lambda: (
        lightgbm(colsample_bytree=0.2, min_split_gain=30.0),
        ROUNDS,
        sparse_signal(),
    ),
    "an option in capitals": lambda: (lightgbm(boosting_type="DART", skip_drop=0), ROUNDS, NUMBERS),
    "get_params draws": lambda: (
        XGBRegressor(subsample=0.5, n_jobs=1, random_state=np.random.RandomState(0)),
        ROUNDS,
        NUMBERS,
    ),
    "__init__ does work": lambda: (CountsItsClones(), {"alpha": [1, 2]}, NUMBERS),
    "a later setting works in place": lambda: (
        Pipeline(
            [("scale", StandardScaler()), ("step", None), ("model", Ridge(fit_intercept=False))]
        ),
        {
            "step": [None, FunctionTransformer(shift_in_place), "passthrough"],
            "model__alpha": [1, 9],
        },
        NUMBERS,
    ),
    "tied neighbours": lambda: (
        KNeighborsRegressor(algorithm="brute"),
        {"n_neighbors": [1, 2, 3, 5, 8]},
        (np.round(NUMBERS[0]) * 0.1, NUMBERS[1]),
    ),
    "no true metric": lambda: (
        KNeighborsClassifier(metric=squared_distance, algorithm="ball_tree", leaf_size=2),
        {"n_neighbors": [1, 3, 7]},
        CLASSES,
    ),
    "no finite optimum": lambda: (
        bilevel_search.SparseGroupLogisticRegression(feature_weights=[0, 1], group_weights=[0, 1]),
        {"alpha": [0.01, 0.1]},
        (NUMBERS[0][:, :2], NUMBERS[0][:, 0] > 0),
    ),
    "a kernel near the identity": lambda: (
        SVC(gamma=1000),
        {"C": np.logspace(0, 8, 9)},
        (scale(load_iris().data), load_iris().target),
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CASES)
def test_the_rows_are_scikit_learns(name):
    def rows(module):
        model, grid, (X, y) = CASES[name]()
        scoring = "neg_log_loss" if "finite" in name else None
        cv = model_selection.ShuffleSplit(3, test_size=0.3, random_state=0)
        search = module.GridSearchCV(model, grid, cv=cv, scoring=scoring)
        return search.fit(X.copy(), y).cv_results_["mean_test_score"]

    assert_allclose(rows(bilevel_search), rows(model_selection), atol=1e-9)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_scored_by_weight", [True, False])
def test_metadata_is_routed_as_in_scikit_learn(is_scored_by_weight):
    def rows(module):
        def ridge(wants):
            model = Ridge().set_fit_request(sample_weight=wants)
            return model.set_score_request(sample_weight=is_scored_by_weight)

        scaler = StandardScaler().set_fit_request(sample_weight=True)
        pipeline = Pipeline([("scale", scaler), ("model", ridge(False))])
        search = module.GridSearchCV(pipeline, {"model": [ridge(False), ridge(True)]})
        weights = np.linspace(0.01, 3, 120) ** 4
        return search.fit(*NUMBERS, sample_weight=weights).cv_results_["mean_test_score"]

    with sklearn.config_context(enable_metadata_routing=True):
        expected = rows(model_selection)
        assert not is_scored_by_weight or abs(expected[0] - expected[1]) > 0.01
        assert_allclose(rows(bilevel_search), expected, atol=1e-9)


def test_explain_names_the_parameter_that_ruled_out_sharing():
    search = bilevel_search.GridSearchCV(lightgbm(boosting_type="dart"), ROUNDS).fit(*NUMBERS)
    assert "boosting_type" in str(bilevel_search.explain(search))


def test_the_time_columns_follow_the_number_of_trees():
    forest = RandomForestClassifier(random_state=0)
    search = bilevel_search.GridSearchCV(forest, {"n_estimators": [2, 20]}, cv=2).fit(*CLASSES)
    short, long = search.cv_results_["mean_fit_time"]
    assert long > short  # the sum of the same trees' times, and eighteen more


def test_a_warning_of_the_smaller_forest_is_not_lost():
    forest = RandomForestClassifier(oob_score=True, random_state=0)
    with pytest.warns(UserWarning, match="OOB"):
        bilevel_search.GridSearchCV(forest, {"n_estimators": [2, 60]}, refit=False).fit(*CLASSES)


def test_scores_that_are_nan_in_both_answers_give_no_convergence_warning():
    search = bilevel_search.BilevelSearchCV(Lasso(), {"alpha": [0.1, 1]}, refit=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        search.set_params(cv=model_selection.LeaveOneOut()).fit(*regression(12))
    assert np.isnan(search.cv_results_["mean_test_score"]).all()
    assert not [warning for warning in caught if "Convergence" in warning.category.__name__]


def test_a_linear_classifier_is_refined_where_a_sparse_element_is_stored_twice():
    X, y = CLASSES
    columns = np.tile(np.arange(X.shape[1]), 2 * len(X))
    starts = 2 * X.shape[1] * np.arange(len(X) + 1)
    twice = sparse.csr_matrix((np.hstack([X, X]).ravel() / 2, columns, starts), X.shape)
    model, grid = LogisticRegression(), {"C": [0.001, 10]}
    found, expected = (
        bilevel_search.BilevelSearchCV(model, grid, scoring="neg_log_loss").fit(data, y)
        for data in (twice, sparse.csr_matrix(X))
    )
    assert twice.nnz == 2 * X.size
    assert found.n_iter_ > 0
    assert found.best_score_ == pytest.approx(expected.best_score_)

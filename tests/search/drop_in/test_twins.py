"""The twins against scikit-learn's classes, and what must stay on the fast path."""

import inspect
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import model_selection
from sklearn.compose import TransformedTargetRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import ElasticNet, LogisticRegression, Ridge, RidgeClassifier
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputRegressor
from sklearn.naive_bayes import GaussianNB
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR, LinearSVC

import bilevel_search as ours
from bilevel_search.search.folds._structure import structure_of
from tests.support import EXACT, classification, counted_fits, regression

THREE_CLASSES, NUMBERS = classification(n_classes=3), regression()
TWO_TARGETS = NUMBERS[0], np.c_[NUMBERS[1], NUMBERS[0][:, 0] ** 2]


def assert_twin(name, estimator, space, X, y, **options):
    """Returns the number of real fits that the twin made."""
    with counted_fits(type(structure_of(estimator).model)) as fits:
        twin = getattr(ours, name)(estimator, space, **options).fit(X, y)
    truth = getattr(model_selection, name)(estimator, space, **options).fit(X, y)
    assert list(twin.cv_results_) == list(truth.cv_results_)
    assert twin.cv_results_["params"] == truth.cv_results_["params"]
    assert {n for n in vars(twin) if n[0] != "_"} == {n for n in vars(truth) if n[0] != "_"}
    for key, expected in truth.cv_results_.items():
        found = twin.cv_results_[key]
        assert type(found) is type(expected)
        assert key == "params" or (found.shape, found.dtype) == (expected.shape, expected.dtype)
        if key.startswith("split"):
            assert_allclose(found, expected, atol=2e-3)
    return len(fits)


@pytest.mark.parametrize("name", ["GridSearchCV", "RandomizedSearchCV"])
def test_a_twin_is_a_subclass_with_the_same_signature(name):
    twin, original = getattr(ours, name), getattr(model_selection, name)
    assert issubclass(twin, original)
    assert str(inspect.signature(twin)) == str(inspect.signature(original))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("estimator", "name", "data", "n_models"),
    [
        (SVC(kernel="sigmoid"), "C", THREE_CLASSES, 1),
        (SVC(probability=True), "C", THREE_CLASSES, 1),
        (OneVsRestClassifier(SVC()), "estimator__C", THREE_CLASSES, 3),
        (LogisticRegression(**EXACT), "C", THREE_CLASSES, 1),
        (LinearSVC(**EXACT), "C", THREE_CLASSES, 1),
        (RidgeClassifier(), "alpha", THREE_CLASSES, 1),
        (SVR(tol=1e-5), "C", NUMBERS, 1),
        (KernelRidge(kernel="laplacian"), "alpha", NUMBERS, 1),
        (Ridge(), "alpha", TWO_TARGETS, 1),
        (MultiOutputRegressor(ElasticNet(**EXACT)), "estimator__alpha", TWO_TARGETS, 2),
        (TransformedTargetRegressor(Ridge(), transformer=StandardScaler()), "regressor__alpha",
         NUMBERS, 1),
    ],
)  # fmt: skip
def test_only_the_refit_is_a_real_fit(estimator, name, data, n_models):
    grid = {name: [0.5, 2, 10]}
    assert assert_twin("GridSearchCV", estimator, grid, *data, return_train_score=True) == n_models


def test_a_pipeline_that_resamples_stays_on_the_fast_path():
    pipeline = pytest.importorskip("imblearn.pipeline")
    from imblearn.over_sampling import SMOTE

    estimator = pipeline.make_pipeline(StandardScaler(), SMOTE(random_state=0), SVC())
    options = {"scoring": "f1_macro", "return_train_score": True}
    grid = {"svc__C": [0.5, 5], "smote__k_neighbors": [2, 4]}
    assert assert_twin("GridSearchCV", estimator, grid, *THREE_CLASSES, **options) == 1
    assert ours.BilevelSearchCV(estimator, grid).fit(*THREE_CLASSES).n_iter_ > 0


def test_the_same_draws():
    space = {"C": stats.expon(scale=10), "gamma": stats.loguniform(0.01, 1)}
    space["class_weight"] = [None, "balanced"]
    assert assert_twin("RandomizedSearchCV", SVC(), space, *THREE_CLASSES, random_state=3) == 1


@pytest.mark.filterwarnings("error")
def test_any_other_estimator_in_silence():
    grid = {"var_smoothing": [1e-9, 1]}
    assert assert_twin("GridSearchCV", GaussianNB(), grid, *THREE_CLASSES) == 11


@pytest.mark.parametrize("name", ["GridSearchCV", "RandomizedSearchCV"])
@pytest.mark.parametrize(
    "change",
    [
        {"space": {"C": 1.0}},
        {"space": {"C": [-1.0, 1.0]}},
        {"space": {"C": [-1.0]}},
        {"space": {"c": [1.0]}},
        {"space": {"C": object()}},
        {"X": THREE_CLASSES[0] * np.nan},
        {"y": THREE_CLASSES[1] * 0},
        {"y": THREE_CLASSES[1] + 0.5},
        {"y": None},
    ],
)
def test_the_same_errors_and_warnings(name, change):
    given = {"space": {"C": [1, 2]}, "X": THREE_CLASSES[0], "y": THREE_CLASSES[1]} | change

    def outcome(module):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                getattr(module, name)(SVC(), given["space"]).fit(given["X"], given["y"])
            except Exception as error:
                return type(error)
        return {warning.category for warning in caught}

    assert outcome(ours) == outcome(model_selection)


class OnlyDraws:
    def rvs(self, random_state):
        return random_state.uniform(0.1, 10)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.expon(scale=9),
        stats.gamma(2),
        stats.reciprocal(0.1, 9),
        stats.randint(1, 9),
        OnlyDraws(),
    ],
)
def test_bilevel_search_takes_any_distribution_with_no_randomness(distribution):
    search = ours.BilevelSearchCV(SVC(), {"C": distribution})
    rows = search.fit(*THREE_CLASSES).cv_results_["params"]
    assert rows == search.fit(*THREE_CLASSES).cv_results_["params"]
    assert len(rows) > 2
    assert (search.n_iter_ > 0) == (hasattr(distribution, "pdf"))


def test_a_twin_takes_dicts_that_set_different_numbers():
    job = SVC(), [{"gamma": [0.001]}, {"C": [10.0]}, {"C": [3.0], "gamma": [0.01]}]
    kinds = ours.GridSearchCV, model_selection.GridSearchCV
    twin, theirs = (kind(*job, scoring="roc_auc").fit(*classification()) for kind in kinds)
    assert_allclose(twin.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])

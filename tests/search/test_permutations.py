"""permutation_test_score, against scikit-learn's."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn import config_context, model_selection
from sklearn.base import is_classifier
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectKBest
from sklearn.impute import SimpleImputer
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Lasso, LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    RandomizedSearchCV,
    ShuffleSplit,
)
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import bilevel_search
from bilevel_search import BilevelSearchCV, permutation_test_score
from bilevel_search.utils._report import Report
from tests.support import counted_fits

FOLDS = KFold(3, shuffle=True, random_state=0)
ALPHAS = {"model__alpha": [0.1, 30.0, 3000.0]}
COSTS = {"model__C": [0.001, 0.1, 10.0]}


def study(classifies=False, n_features=150, seed=0):
    generator = np.random.default_rng(seed)
    X = generator.normal(size=(42, n_features)) * generator.uniform(0.1, 10, n_features) + 3
    X[:, -1] = 0.1
    signal = X[:, :3] @ (1 / X[:, :3].std(axis=0)) + generator.normal(size=42)
    return X, np.where(signal > np.median(signal), "ill", "well") if classifies else signal


def piped(model, *steps):
    steps = steps or [StandardScaler()]
    return Pipeline([*((f"step{k}", step) for k, step in enumerate(steps)), ("model", model)])


def assert_same(estimator, X, y, tolerance=1e-7, **options):
    options = {"cv": FOLDS, "n_permutations": 4} | options
    results = []
    for test in (permutation_test_score, model_selection.permutation_test_score):
        results.append(test(estimator, X, y, **options))
    for ours, theirs in zip(*results):
        assert_allclose(ours, theirs, atol=tolerance)


class Supervised(StandardScaler):
    def fit(self, X, y=None):
        self.pull_ = np.abs(np.corrcoef(X[:, :-1].T, y)[-1, :-1])
        return self

    def transform(self, X):
        return X[:, :-1] * self.pull_


@pytest.mark.parametrize(
    "estimator",
    [
        GridSearchCV(piped(Ridge()), ALPHAS, cv=FOLDS),
        GridSearchCV(piped(Ridge()), ALPHAS, cv=2, scoring="neg_mean_absolute_error"),
        GridSearchCV(Ridge(), {"alpha": [1, 1e4]}, cv=2),
        GridSearchCV(piped(Ridge()), ALPHAS | {"step0__with_std": [True, False]}, cv=2),
        GridSearchCV(piped(Ridge(), Supervised()), ALPHAS, cv=2),
        GridSearchCV(piped(Ridge(), MinMaxScaler(), PCA(5, random_state=0)), ALPHAS, cv=2),
        GridSearchCV(piped(KernelRidge(kernel="rbf")), ALPHAS, cv=2),
        GridSearchCV(piped(SVC(kernel="linear")), COSTS, cv=FOLDS),
        GridSearchCV(piped(SVC()), COSTS | {"model__gamma": ["scale", "auto"]}, cv=2),
        GridSearchCV(piped(SVC(), MinMaxScaler()), COSTS, cv=FOLDS),
        GridSearchCV(piped(RidgeClassifier()), ALPHAS, cv=FOLDS, scoring="roc_auc"),
        GridSearchCV(piped(SVC(), MinMaxScaler(), SelectKBest(k=5)), COSTS, cv=2),
        RandomizedSearchCV(
            piped(Ridge()),
            {"model__alpha": stats.loguniform(1, 1e4)},
            n_iter=3,
            cv=2,
            random_state=0,
        ),
        piped(GridSearchCV(SVC(), {"C": [0.1, 10]}, cv=2)),
        piped(GridSearchCV(Ridge(), {"alpha": [1, 1e3]}, cv=2)),
        piped(SVC(kernel="linear")),
        piped(Lasso(0.3)),
        SVC(),
        DecisionTreeClassifier(random_state=0),
    ],
    ids=lambda estimator: " ".join(repr(estimator).split())[:150],
)
@pytest.mark.filterwarnings("ignore:Features .* are constant", "ignore:invalid value")
def test_the_scores_are_scikit_learns(estimator):
    assert_same(estimator, *study(is_classifier(estimator)))


@pytest.mark.parametrize(
    ("scaler", "model", "grid"),
    [
        (
            StandardScaler(),
            SVC(kernel="linear"),
            {"model__kernel": ["rbf"], "model__gamma": ["auto"]},
        ),
        (MinMaxScaler(), SVC(), [{"model__gamma": [1e3]}, {"model__C": [10.0]}]),
    ],
)
def test_a_gamma_that_counts_the_columns_only_in_some_candidates(scaler, model, grid):
    search = GridSearchCV(piped(model, scaler), grid, cv=FOLDS, scoring="roc_auc")
    assert_same(search, *study(True), tolerance=1e-3)


def test_a_bilevel_search_is_refined_for_every_permutation():
    assert_same(BilevelSearchCV(piped(Ridge()), ALPHAS, cv=2), *study(), tolerance=1e-5)


@pytest.mark.parametrize("form", [pd.DataFrame, sparse.csr_array, np.float32, np.ndarray.tolist])
def test_other_forms_of_data(form):
    X, y = study()
    search = GridSearchCV(piped(Ridge(), StandardScaler(with_mean=False)), ALPHAS, cv=2)
    assert_same(search, form(X[:, :-1]), pd.Series(y, index=np.arange(42)[::-1]), tolerance=5e-3)


def test_missing_values_and_several_targets():
    X, y = study()
    X[::5, 2] = np.nan
    search = GridSearchCV(piped(Ridge(), SimpleImputer(), StandardScaler()), ALPHAS, cv=2)
    assert_same(search, X, np.column_stack([y, y[::-1]]))


def test_groups_weights_and_processes():
    X, y = study()
    search = GridSearchCV(piped(Ridge()), ALPHAS, cv=2)
    weights = np.arange(42) % 3 + 1.0
    assert_same(search, X, y, groups=np.arange(42) % 6, cv=GroupKFold(3), n_jobs=2)
    assert_same(piped(Ridge()), X, y, params={"model__sample_weight": weights}, n_jobs=2)
    assert_same(piped(Ridge()), X, y, params={"step0__sample_weight": weights})
    with config_context(enable_metadata_routing=True):
        model = Ridge().set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        params = {"sample_weight": weights, "groups": np.arange(42) % 6}
        assert_same(model, X, y, params=params, cv=GroupKFold(3))


@pytest.mark.parametrize("random_state", [0, None])
def test_a_global_seed(random_state):
    search = GridSearchCV(piped(SVC()), COSTS, cv=ShuffleSplit(2, test_size=0.3))
    options = {"cv": KFold(3, shuffle=True), "n_permutations": 3, "random_state": random_state}
    results = []
    for test in (permutation_test_score, model_selection.permutation_test_score):
        np.random.seed(3)
        results.append(test(search, *study(True), **options)[1])
    assert_array_equal(*results)


def test_a_scorer_of_the_users_sees_the_real_estimator():
    def size(search, X, y):
        return X.shape[1] + np.abs(search.best_estimator_[-1].coef_).sum()

    assert_same(GridSearchCV(piped(Ridge()), ALPHAS, cv=2), *study(), scoring=size)


def test_blind_steps_are_fitted_once_for_each_split(capsys, monkeypatch):
    monkeypatch.setattr(Report, "prints", True)
    search = GridSearchCV(piped(Ridge(), MinMaxScaler()), ALPHAS, cv=2)
    with counted_fits(MinMaxScaler) as scalers, counted_fits(Ridge) as models:
        permutation_test_score(search, *study(), cv=FOLDS, n_permutations=150)
    assert (len(scalers), len(models)) == (9, 0)
    assert "permutations solved together   151" in capsys.readouterr().err


def test_p_is_uniform_on_labels_of_noise():
    search = GridSearchCV(Ridge(), {"alpha": [1.0, 1e3]}, cv=2)
    pvalues = []
    for seed in range(150):
        generator = np.random.default_rng(seed)
        X, y = generator.normal(size=(20, 6)), generator.normal(size=20)
        pvalues.append(permutation_test_score(search, X, y, cv=2, n_permutations=9)[2])
    counts = np.bincount(np.rint(10 * np.array(pvalues)).astype(int), minlength=11)[1:]
    assert stats.chisquare(counts).pvalue > 0.01


def test_a_warning_is_given_once():
    search = GridSearchCV(LogisticRegression(max_iter=2), {"C": [1, 10]}, cv=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        permutation_test_score(search, *study(True, 8), cv=2, n_permutations=3)
    assert [warning.category for warning in caught].count(ConvergenceWarning) == 1


@pytest.mark.parametrize(
    "changes",
    [
        {"n_permutations": 0},
        {"scoring": "nonsense"},
        {"y": np.ones(5)},
        {"cv": GroupKFold(2)},
        {"X": np.full((42, 150), np.inf)},
        {"estimator": piped(Ridge(alpha=-1))},
        {"estimator": GridSearchCV(piped(Ridge()), {"nothing": [1]})},
    ],
)
def test_bad_input_gets_scikit_learns_error(changes):
    X, y = study()
    errors = []
    for test in (permutation_test_score, model_selection.permutation_test_score):
        with pytest.raises(ValueError) as caught:
            test(**{"estimator": piped(Ridge()), "X": X, "y": y} | changes)
        errors.append(str(caught.value)[:24])
    assert errors[0] == errors[1]


def test_it_is_installed_and_shows_its_progress(capsys):
    bilevel_search.install()
    try:
        with bilevel_search.config_context(progress=True):
            model_selection.permutation_test_score(Ridge(), *study(), n_permutations=7)
    finally:
        bilevel_search.uninstall()
    assert "permutation_test_score: 100%, 8/8" in capsys.readouterr().err

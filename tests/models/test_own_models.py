"""ConvexRegressor and ConvexClassifier, alone and in searches."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.stats import loguniform
from sklearn import model_selection
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.utils.estimator_checks import parametrize_with_checks

from bilevel_search import (
    AssumptionError,
    BilevelSearchCV,
    Elementwise,
    GridOnlyWarning,
    GridSearchCV,
)
from bilevel_search.program import ConvexClassifier, ConvexRegressor
from tests.models import common_checks
from tests.models.own_models import FusedLasso, OwnElasticNet, OwnLogistic, OwnSvm, PositiveHuber
from tests.support import classification, counted_fits, regression

RANGE = loguniform(1e-4, 1)


@parametrize_with_checks([OwnElasticNet(), OwnLogistic()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("check", common_checks.CHECKS)
@pytest.mark.parametrize("kind", [OwnElasticNet, OwnLogistic])
def test_common_checks(kind, check):
    check(kind)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_regressor_is_an_elastic_net_in_any_units(form):
    X, y = regression()
    X = X * np.geomspace(1e-2, 1e5, X.shape[1])
    y = 1e4 * y + 3e5
    weights = np.arange(len(y)) % 3
    ours = OwnElasticNet(200.0, 0.5).fit(form(X), y, weights)
    theirs = ElasticNet(200.5, l1_ratio=200 / 200.5, tol=1e-12).fit(X, y, weights)
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-5)


def test_the_classifier_is_a_logistic_regression():
    X, y = classification()
    labels = np.array(["no", "yes"])[y]
    ours = OwnLogistic(0.1).fit(X, labels)
    theirs = LogisticRegression(C=10 / len(y), tol=1e-10).fit(X, labels)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)
    assert not hasattr(OwnSvm(), "predict_proba")


@pytest.mark.parametrize("kind", [BilevelSearchCV, GridSearchCV])
@pytest.mark.parametrize(
    ("model", "grid", "scoring"),
    [
        (PositiveHuber(), {"alpha": [0.01, 1.0], "delta": [0.3, 2.0]}, None),
        (OwnLogistic(), {"alpha": [0.01, 1.0]}, "neg_log_loss"),
        (OwnSvm(), {"alpha": [0.01, 1.0]}, "roc_auc"),
    ],
)
def test_each_row_is_a_real_fit(kind, model, grid, scoring):
    X, y = classification() if scoring else regression()
    pipeline = make_pipeline(PolynomialFeatures(include_bias=False), model)
    grid = {f"{pipeline.steps[-1][0]}__{name}": values for name, values in grid.items()}
    with counted_fits(ConvexClassifier if scoring else ConvexRegressor) as fits:
        search = kind(pipeline, grid, scoring=scoring, cv=3, n_jobs=2).fit(X[:, :3], y)
    assert len(fits) == 1
    rows = [{name: [v] for name, v in params.items()} for params in search.cv_results_["params"]]
    real = model_selection.GridSearchCV(pipeline, rows, scoring=scoring, cv=3).fit(X[:, :3], y)
    assert_allclose(
        search.cv_results_["mean_test_score"], real.cv_results_["mean_test_score"], atol=1e-3
    )
    assert {row.get("positivehuber__delta", [2.0])[0] for row in rows} <= {0.3, 2.0}
    assert_allclose(pickle.loads(pickle.dumps(search)).predict(X[:, :3]), search.predict(X[:, :3]))


def steps(seed):
    generator = np.random.default_rng(seed)
    X = generator.normal(size=(70, 30))
    return X, X @ np.repeat([0.0, 1.0, 0.0], 10) + 2 * generator.normal(size=70)


@pytest.mark.parametrize("seed", range(2))
def test_two_ranges_reach_a_fine_grid(seed):
    options = {"scoring": "neg_mean_squared_error", "cv": 3}
    levels = np.geomspace(1e-4, 10, 10)
    fine = GridSearchCV(FusedLasso(), {"alpha": levels, "fusion": levels}, **options)
    ranges = dict.fromkeys(["alpha", "fusion"], loguniform(1e-4, 10))
    search = BilevelSearchCV(FusedLasso(), ranges, **options).fit(*steps(seed))
    assert search.best_score_ >= 1.02 * fine.fit(*steps(seed)).best_score_


def test_the_weights_of_a_vector_penalty_are_tuned():
    X, y = steps(0)
    grid = {"alpha": [0.1], "alpha_weights": Elementwise(shrinkage=0.001)}
    search = BilevelSearchCV(OwnElasticNet(), grid, cv=3).fit(X, y)
    weights = search.best_params_["alpha_weights"]
    assert weights[10:20].mean() < weights[:10].mean()
    real = model_selection.cross_val_score(search.best_estimator_, X, y, cv=3)
    assert search.best_score_ == pytest.approx(real.mean(), abs=1e-4)


def test_several_classes_take_a_wrapper():
    X, y = classification(n_classes=3)
    with pytest.raises(ValueError, match="OneVsRestClassifier"):
        OwnLogistic().fit(X, y)
    search = BilevelSearchCV(OneVsRestClassifier(OwnLogistic()), {"estimator__alpha": RANGE}, cv=3)
    assert search.fit(X, y).n_iter_ > 0


@pytest.mark.parametrize(
    ("method", "function", "message"),
    [
        (
            "penalties",
            lambda _, coef: {"fusion": -cp.norm1(coef)},
            "penalty 'fusion' of Odd is not",
        ),
        ("penalties", lambda _, coef: {"beta": cp.norm1(coef)}, "'beta', which is no parameter"),
        ("loss", lambda _, y, raw: cp.sqrt(cp.abs(y - raw)), "loss of Odd is not convex"),
        ("loss", lambda _, y, raw: cp.sum_squares(y - raw), "one value for each row"),
        ("constraints", lambda _, coef: [coef >= 1, cp.sum(coef) <= 0], "no coefficients meet"),
        ("constraints", lambda _, coef: [cp.norm(coef) >= 1], "Constraint 0 of Odd"),
    ],
)
def test_a_broken_model_is_named(method, function, message):
    model = type("Odd", (FusedLasso,), {method: function})()
    for estimator in (
        model,
        BilevelSearchCV(model, {"alpha": RANGE}),
        BilevelSearchCV(model, "auto"),
    ):
        with pytest.raises(AssumptionError, match=message):
            estimator.fit(*regression())


def test_a_model_with_its_own_predict_gets_real_fits():
    class Clipped(FusedLasso):
        def predict(self, X):
            return np.maximum(super().predict(X), 0)

    with pytest.warns(GridOnlyWarning, match="Clipped defines predict"):
        BilevelSearchCV(Clipped(), {"alpha": [0.1, 1]}, cv=2).fit(*regression())


def test_a_loss_of_ones_own_on_prices():
    X, y = regression()
    X = np.abs(X) * np.geomspace(1, 1e4, X.shape[1])
    prices = 1e4 * ((X / X.std(axis=0)).sum(axis=1) + y / y.std() / 4)
    assert BilevelSearchCV(PositiveHuber(), cv=3).fit(X, prices).best_score_ > 0.95


def test_trials_sample_only_what_is_held():
    space = {"alpha": RANGE, "ridge": RANGE, "delta": loguniform(0.1, 10)}
    search = BilevelSearchCV(PositiveHuber(), space, n_trials=2, random_state=0, cv=2)
    rows = search.fit(*regression()).cv_results_["params"]
    assert len({params["delta"] for params in rows}) <= 2 < search.n_iter_ + 1

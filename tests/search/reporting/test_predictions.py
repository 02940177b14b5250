"""Kept predictions are `cross_val_predict`'s, on every route."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import randint
from sklearn import ensemble, linear_model, model_selection
from sklearn.base import clone, is_classifier
from sklearn.kernel_ridge import KernelRidge
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, LinearSVC

import bilevel_search
from bilevel_search import BilevelSearchCV
from tests.support import classification, counted_fits, regression

pytestmark = pytest.mark.filterwarnings("ignore::bilevel_search.GridOnlyWarning")
CV = model_selection.KFold(3, shuffle=True, random_state=0)
COSTS, ALPHAS = {"C": [0.03, 10]}, {"alpha": [0.01, 1]}
BOTH = ["predict", "predict_proba"]
LOGISTIC = linear_model.LogisticRegression(tol=1e-8)
CASES = [
    (linear_model.ElasticNet(tol=1e-9), ALPHAS, ["predict"]),
    (KernelRidge(kernel="rbf"), ALPHAS, ["predict"]),
    (LOGISTIC, COSTS, [*BOTH, "decision_function", "predict_log_proba"]),
    (SVC(tol=1e-6), COSTS, ["predict", "decision_function"]),
    (
        make_pipeline(StandardScaler(), LinearSVC(tol=1e-8)),
        {"linearsvc__C": [0.01, 1]},
        ["predict"],
    ),
    (OneVsRestClassifier(LOGISTIC), {"estimator__C": [0.03, 10]}, BOTH),
    (ensemble.RandomForestClassifier(random_state=0), {"n_estimators": [2, 5]}, BOTH),
    (ensemble.GradientBoostingRegressor(random_state=0), {"n_estimators": [2, 5]}, ["predict"]),
    (KNeighborsClassifier(), {"n_neighbors": [1, 3, 5]}, BOTH),
    (GaussianNB(), {"var_smoothing": [1e-9, 1]}, BOTH),
]


def data(model):
    if not is_classifier(model):
        return regression()
    X, y = classification(n_classes=3)
    return X, np.array(["a", "bb", "c"])[y]


def assert_kept(search, X, y):
    order = np.concatenate(search.cv_test_indices_)
    assert_array_equal(order, np.concatenate([test for _, test in CV.split(X)]))
    candidates = search.cv_results_["params"]
    for method, kept in search.cv_predictions_.items():
        assert len(kept) == len(candidates)
        for row in {0, 1, len(candidates) - 1}:
            model = clone(search.estimator).set_params(**candidates[row])
            real = model_selection.cross_val_predict(model, X, y, cv=CV, method=method)[order]
            if real.dtype.kind == "f":
                assert_allclose(kept[row], real, atol=5e-3)
            else:
                assert_array_equal(kept[row], real)


@pytest.mark.parametrize(("model", "grid", "methods"), CASES, ids=lambda value: str(value)[:20])
def test_on_each_route_and_from_a_checkpoint(model, grid, methods, tmp_path):
    for _ in range(2):
        with bilevel_search.config_context(checkpoint=tmp_path):
            search = BilevelSearchCV(model, grid, cv=CV, keep_predictions=methods).fit(*data(model))
        assert list(search.cv_predictions_) == methods
        assert_kept(search, *data(model))
    assert "from the checkpoint" in search._report["served"]


@pytest.mark.filterwarnings("ignore")
def test_under_dask():
    distributed = pytest.importorskip("dask.distributed")
    with (
        distributed.Client(processes=False, dashboard_address=None),
        joblib.parallel_config("dask"),
    ):
        for model, grid, methods in (CASES[3], CASES[6], CASES[-1]):
            search = BilevelSearchCV(model, grid, cv=CV, keep_predictions=methods, n_jobs=2)
            assert_kept(search.fit(*data(model)), *data(model))


def test_after_trials_they_are_kept_but_not_corrected():
    model = KNeighborsClassifier()
    options = {"cv": CV, "keep_predictions": True, "n_trials": 4, "random_state": 0}
    search = BilevelSearchCV(model, {"n_neighbors": randint(1, 30)}, **options).fit(*data(model))
    assert_kept(search, *data(model))
    assert search.corrected_score_ is None


def test_true_keeps_what_the_scorers_call():
    scoring = {"a": "accuracy", "b": "neg_log_loss"}
    search = BilevelSearchCV(LOGISTIC, COSTS, scoring=scoring, refit="b", keep_predictions=True)
    assert sorted(search.fit(*classification()).cv_predictions_) == BOTH
    assert search.set_params(keep_predictions=False).fit(*classification()).cv_predictions_ is None


@pytest.mark.filterwarnings("ignore")
def test_a_missing_class_and_a_failed_fit_are_nan():
    X, y = classification()
    y[:3] = 2
    options = {"cv": model_selection.KFold(3), "keep_predictions": "predict_proba"}
    kept = BilevelSearchCV(LOGISTIC, {"C": [1, -1]}, **options).fit(X, y).cv_predictions_
    is_nan = np.isnan(kept["predict_proba"])
    assert is_nan[1].all()
    assert is_nan[0, :30, 2].all()
    assert is_nan[0].sum() == 30


def test_errors_come_before_any_fit(monkeypatch):
    with counted_fits(SVC) as fits:
        with pytest.raises(ValueError, match="predict_proba"):
            BilevelSearchCV(SVC(), COSTS, keep_predictions="predict_proba").fit(*classification())
        monkeypatch.setattr(bilevel_search.utils._memory, "_room", lambda: 2**27)
        search = BilevelSearchCV(SVC(), {"C": np.arange(1, 2000)}, keep_predictions=True)
        with pytest.raises(MemoryError, match=r"MiB.*keep_predictions"):
            search.fit(*classification(30_000))
    assert fits == []

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from sklearn import config_context
from sklearn.metrics import fbeta_score, get_scorer, make_scorer
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.validation import check_is_fitted

from bilevel_search import AnisotropicSVC, BilevelSearchCV
from tests.support import MODELS, assert_drop_in, case, classification

WEIGHTS = np.random.default_rng(0).integers(0, 4, 90) * 0.7
METRICS = {
    "regression": [
        "r2",
        "neg_mean_squared_error",
        "neg_root_mean_squared_error",
        "neg_mean_absolute_error",
        "neg_median_absolute_error",
        "explained_variance",
    ],
    "SVC": ["accuracy", "balanced_accuracy", "f1", "roc_auc", "average_precision"],
}


def metrics(model):
    return METRICS.get(model, METRICS["regression"])


@pytest.mark.parametrize(("model", "name"), [(m, name) for m in MODELS for name in metrics(m)])
def test_named_scorers(model, name):
    assert_drop_in(*case(model), scoring=name, return_train_score=True, cv=3)


def test_a_scorer_with_arguments():
    assert_drop_in(*case("SVC"), scoring=make_scorer(fbeta_score, beta=2, pos_label=0))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("in_pipeline", [False, True])
def test_a_callable_gets_a_real_fitted_estimator(model, in_pipeline):
    estimator, grid, X, y = case(model, prefix="model__" * in_pipeline)
    kind = type(estimator)
    if in_pipeline:
        estimator = Pipeline([("scale", StandardScaler()), ("model", estimator)])

    def scorer(fitted, X, y):
        final = fitted[-1] if in_pipeline else fitted
        assert type(final) is kind
        check_is_fitted(final)
        size = np.abs(final.dual_coef_ if model == "SVC" else final.coef_).sum()
        return {"score": fitted.score(X, y), "size": size, "intercept": np.sum(final.intercept_)}

    assert_drop_in(estimator, grid, X, y, scoring=scorer, refit="score", error_score="raise")


@pytest.mark.parametrize("kind", [SVC, AnisotropicSVC])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_callable_sees_the_decisions_of_many_classes(kind, is_sparse):
    X, y = classification(n_classes=3)

    def scorer(fitted, X, y):
        return fitted.decision_function(X)[np.arange(len(y)), y].mean() + fitted.score(X, y)

    estimator = kind(tol=1e-5, decision_function_shape="ovo")
    if kind is AnisotropicSVC:
        estimator.set_params(feature_weights=np.arange(6.0))
    X = csr_matrix(X) if is_sparse else X
    assert_drop_in(estimator, {"C": [0.3, 10.0]}, X, y, scoring=scorer, error_score="raise")


@pytest.mark.parametrize("model", MODELS)
def test_several_metrics_and_each_kind_of_refit(model):
    estimator, grid, X, y = case(model)
    names = metrics(model)[::3]
    search = assert_drop_in(estimator, grid, X, y, scoring=names, refit=names[1])
    assert search.best_score_ == search.cv_results_[f"mean_test_{names[1]}"].max()
    search.set_params(refit=lambda results: len(results["params"]) - 1).fit(X, y)
    assert search.best_params_ == search.cv_results_["params"][-1]
    assert not hasattr(search, "best_score_")
    search.set_params(refit=False).fit(X, y)
    assert not hasattr(search, "best_estimator_")
    assert search.n_iter_ > 0


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scoring", [None, 1, 3])
def test_sample_weight_with_zeros(model, scoring):
    scoring = None if scoring is None else metrics(model)[scoring]
    options = {"scoring": scoring, "return_train_score": True}
    assert_drop_in(*case(model), fit_params={"sample_weight": WEIGHTS}, **options)


@pytest.mark.parametrize("model", MODELS)
def test_a_steps_weights_only_train(model):
    final, grid, X, y = case(model, prefix="model__")
    pipeline = Pipeline([("scale", StandardScaler()), ("model", final)])
    assert_drop_in(pipeline, grid, X, y, fit_params={"model__sample_weight": list(WEIGHTS)})


@pytest.mark.parametrize("class_weight", ["balanced", {0: 3.0, 1: 0.5}])
@pytest.mark.parametrize("weights", [{}, {"sample_weight": WEIGHTS}])
def test_class_weight(class_weight, weights):
    estimator, *rest = case("SVC")
    assert_drop_in(estimator.set_params(class_weight=class_weight), *rest, fit_params=weights)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scoring", ["default", "one", "several"])
@pytest.mark.parametrize("in_pipeline", [False, True])
def test_metadata_routing(model, scoring, in_pipeline):
    estimator, grid, X, y = case(model, prefix="model__" * in_pipeline)
    with config_context(enable_metadata_routing=True):
        estimator.set_fit_request(sample_weight="training").set_score_request(sample_weight=True)
        weighted = get_scorer(metrics(model)[1]).set_score_request(sample_weight=True)
        plain = get_scorer(metrics(model)[0]).set_score_request(sample_weight=False)
        scorer = {"default": None, "one": weighted, "several": {"a": weighted, "b": plain}}[scoring]
        if in_pipeline:
            scaler = StandardScaler().set_fit_request(sample_weight=True)
            estimator = Pipeline([("scale", scaler), ("model", estimator)])
            estimator.set_score_request(sample_weight=True)
        params = {"training": WEIGHTS, "sample_weight": WEIGHTS[::-1], "groups": np.arange(90) // 9}
        assert_drop_in(estimator, grid, X, y, params, scoring=scorer, cv=GroupKFold(3), refit=False)


def test_the_users_scorer_ranks_the_rows():
    estimator, grid, X, y = case("ElasticNet")
    search = BilevelSearchCV(estimator, grid, scoring=lambda model, X, y: model.alpha).fit(X, y)
    assert search.best_params_["alpha"] == 0.7

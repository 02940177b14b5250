"""`Elementwise` on `transformer_weights`, and groups from blocks."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import FeatureUnion, Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, OneHotEncoder, StandardScaler
from sklearn.svm import SVC, SVR, LinearSVC

import bilevel_search as ours
from bilevel_search import BilevelSearchCV, Elementwise
from bilevel_search.search.refinement import _runs
from tests.support import counted_fits

WEIGHTS = "columns__transformer_weights"
CV = KFold(3)
FAMILIES = [
    linear_model.Ridge(tol=1e-10),
    linear_model.RidgeClassifier(tol=1e-10),
    linear_model.ElasticNet(0.05, tol=1e-7, max_iter=10**5),
    linear_model.Lasso(0.05, tol=1e-10),
    linear_model.PoissonRegressor(alpha=0.3, tol=1e-9),
    linear_model.LogisticRegression(tol=1e-9),
    LinearSVC(C=0.1, tol=1e-9),
    ours.SparseGroupLasso("blocks", 0.05, tol=1e-10),
    ours.SparseGroupLogisticRegression("blocks", 0.02, tol=1e-10),
    SVC(tol=1e-7),
    SVC(kernel="linear", C=0.1, tol=1e-7),
    SVR(gamma=0.05, tol=1e-7),
    KernelRidge(kernel="rbf"),
    KernelRidge(kernel="laplacian"),
    KernelRidge(kernel="poly", degree=2),
    ours.AnisotropicKernelRidge(),
]


def data(model, n_rows=150, seed=0):
    """Three columns that matter, a category that does, and many columns of noise."""
    rng = np.random.default_rng(seed)
    X = np.c_[
        rng.normal(size=(n_rows, 3)), rng.integers(0, 4, n_rows), rng.normal(size=(n_rows, 20))
    ]
    y = X[:, :3].sum(axis=1) + X[:, 3] % 2 + rng.normal(size=n_rows)
    return X, y > 0.5 if is_classifier(model) else np.exp(y / 4)


def pipeline_of(model, is_sparse=False, **options):
    blocks = [
        ("signal", make_pipeline(StandardScaler()), [0, 1, 2]),
        ("category", OneHotEncoder(handle_unknown="ignore"), [3]),
        ("dropped", "drop", [4]),
        ("empty", "passthrough", []),
    ]
    threshold = 1.0 if is_sparse else 0.0
    columns = ColumnTransformer(
        blocks, remainder="passthrough", sparse_threshold=threshold, **options
    )
    return Pipeline([("columns", columns), ("model", model)])


def tuned(pipeline, X, y, shrinkage="prior", name=WEIGHTS, **grid):
    return BilevelSearchCV(pipeline, {name: Elementwise(shrinkage=shrinkage), **grid}, cv=CV).fit(
        X, y
    )


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("model", FAMILIES, ids=repr)
def test_the_best_parameters_reproduce_their_row(model, is_sparse):
    X, y = data(model)
    pipeline = pipeline_of(model, is_sparse, transformer_weights={"signal": 0.5})
    search = tuned(pipeline, X, y)
    last = search.cv_results_["params"][-1]
    assert type(last[WEIGHTS]) is dict
    assert last[WEIGHTS]["signal"] / 0.5 > last[WEIGHTS]["remainder"]
    assert search.entry_names_[WEIGHTS] == ["signal", "category", "remainder"]
    real = cross_val_score(clone(pipeline).set_params(**last), X, y, cv=CV).mean()
    tolerance = 0.007 if is_classifier(model) else 1e-4
    assert search.cv_results_["mean_test_score"][-1] == pytest.approx(real, abs=tolerance)
    assert pipeline["columns"].transformer_weights == {"signal": 0.5}
    if type(model).__module__.startswith("sklearn"):
        assert b"bilevel_search" not in pickle.dumps(search.best_estimator_)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("model", FAMILIES, ids=repr)
def test_the_gradient_agrees_with_finite_differences(model, is_sparse, monkeypatch):
    runs = []
    start_run = _runs.accelerated
    monkeypatch.setattr(
        _runs, "accelerated", lambda *given: runs.append(start_run(*given)) or runs[-1]
    )
    tuned(pipeline_of(model, is_sparse), *data(model))
    method, problem = runs[-1]
    x = np.array([0.3, -0.2, -0.6])
    penalty = method._penalty

    def relaxed(x):
        return problem.relax(x, problem.relax(x, [None] * 3, penalty).state, penalty)

    slopes = [
        (relaxed(x + step).merit - relaxed(x - step).merit) / 0.02 for step in 0.01 * np.eye(3)
    ]
    assert_allclose(relaxed(x).gradient, slopes, atol=0.06 * np.abs(slopes).max())


def test_the_default_finds_the_gain_with_one_fit_of_each_transformer_on_each_fold():
    model = linear_model.Ridge()
    X, y = data(model, 90)
    grid = {"model__alpha": [0.1, 1000]}
    with counted_fits(OneHotEncoder) as fits:
        search = tuned(pipeline_of(model), X, y, "auto", **grid)
    assert len(fits) == 3 + 1
    plain = BilevelSearchCV(pipeline_of(model), grid, cv=CV).fit(X, y)
    held_out = data(model, 2000, seed=1)
    assert 1 - search.score(*held_out) < 0.9 * (1 - plain.score(*held_out))


def test_a_feature_union_in_a_nested_pipeline():
    X, y = data(linear_model.Ridge())
    union = FeatureUnion(
        [("first", FunctionTransformer(lambda X: X[:, :3])), ("axes", PCA(15)), ("none", "drop")]
    )
    pipeline = make_pipeline(
        make_pipeline(StandardScaler(), union), "passthrough", linear_model.Ridge()
    )
    name = "pipeline__featureunion__transformer_weights"
    search = tuned(pipeline, X, y, name=name, ridge__alpha=[1, 100])
    assert search.best_params_[name]["first"] > search.best_params_[name]["axes"]
    assert search.best_score_ == pytest.approx(
        cross_val_score(search.best_estimator_, X, y, cv=CV).mean()
    )


@pytest.mark.parametrize(
    "step", [StandardScaler(), Normalizer(), PCA(3), FunctionTransformer(np.tanh)]
)
def test_a_later_step_that_distorts_the_weights_is_an_error_before_any_fit(step):
    pipeline = pipeline_of(linear_model.Ridge())
    pipeline.steps.insert(1, ("later", step))
    with counted_fits(OneHotEncoder) as fits, pytest.raises(ValueError, match=r"'later'.*[Mm]ove"):
        tuned(pipeline, *data(pipeline))
    assert fits == []


def test_groups_from_blocks_are_the_blocks_columns():
    X, y = data(linear_model.Ridge())
    by_block = pipeline_of(ours.SparseGroupLasso("blocks", 0.02, tol=1e-12))
    by_number = pipeline_of(ours.SparseGroupLasso([0] * 3 + [1] * 4 + [2] * 19, 0.02, tol=1e-12))
    assert_allclose(by_block.fit(X, y)[-1].coef_, by_number.fit(X, y)[-1].coef_, atol=1e-6)
    with pytest.raises(ValueError, match="blocks"):
        ours.SparseGroupLasso("blocks").fit(X, y)

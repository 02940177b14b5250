"""Estimators with random options, each with a small grid."""

import numpy as np
from sklearn import ensemble, linear_model
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, Ridge, RidgeClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.svm import SVC, SVR, LinearSVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import bilevel_search as ours
from tests.support import penalised_logistic

ALPHAS, COSTS = 10.0 ** np.arange(-4, 3), 10.0 ** np.arange(-3, 4)
GAMMAS = [1e-4, 1e-3, 1e-2, 0.1, 1.0, "scale"]


class ShiftedRidge(Ridge):
    def predict(self, X):
        return super().predict(X) + 0.5


class SvcWithItsOwnScore(SVC):
    def score(self, X, y, sample_weight=None):
        return np.mean(self.predict(X) == 0)


class RenamedLasso(Lasso):
    """It adds nothing."""


class Jitter(TransformerMixin, BaseEstimator):
    """A user's step that draws from numpy's global generator."""

    def fit(self, X, y=None):
        self.factor_ = np.random.uniform(0.5, 2)
        return self

    def transform(self, X):
        return X * self.factor_


class HalvesInPlace(TransformerMixin, BaseEstimator):
    """A user's step that writes to its input."""

    def fit(self, X, y=None):
        self.is_fitted_ = True
        return self

    def transform(self, X):
        X *= 0.5
        return X


class BusyInit(RegressorMixin, BaseEstimator):
    """Its __init__ derives an attribute, which `set_params` then leaves stale."""

    def __init__(self, alpha=1.0):
        self.alpha = alpha
        self.inner = Ridge(alpha)

    def fit(self, X, y, sample_weight=None):
        self.n_features_in_ = self.inner.fit(X, y, sample_weight).n_features_in_
        return self

    def predict(self, X):
        return self.inner.predict(X) / (1 + self.alpha)


def _counts(dice, kind, n_features):
    options = dice.options(fit_intercept=[False], solver=["newton-cholesky"], max_iter=[5, 1000])
    if kind is linear_model.TweedieRegressor:
        options["power"] = dice.pick(0, 1, 1.3, 1.5, 2, 3)
    return kind(**options), {"alpha": dice.some(ALPHAS, 3)}


def _least_squares(dice, kind, n_features):
    options = dice.options(
        fit_intercept=[False], positive=[True], tol=[1e-6, 1e-3, 0.5], max_iter=[3, 5000]
    )
    if kind is ours.SparseGroupLasso:
        options["groups"] = np.arange(n_features) // dice.pick(1, 2, 5)
    else:
        options |= dice.options(selection=["random"], precompute=[True]) | {"random_state": 0}
    grid = {"alpha": dice.some(ALPHAS[:-1], 3)}
    return kind(**options), grid | (
        {} if issubclass(kind, Lasso) else {"l1_ratio": dice.some([0.1, 0.5, 1])}
    )


def _ridge(dice, kind, n_features):
    options = dice.options(fit_intercept=[False], solver=["svd", "lsqr", "cholesky", "sparse_cg"])
    options |= dice.options(
        **{"positive": [True]} if issubclass(kind, Ridge) else {"class_weight": ["balanced"]}
    )
    return kind(**options), {"alpha": dice.some(ALPHAS * 10, 4)}


def _logistic(dice, kind, n_features):
    solver, ratio = dice.pick(
        *[("lbfgs", 0)] * 3, ("newton-cg", 0), ("newton-cholesky", 0), ("liblinear", 0),
        ("liblinear", 1), ("saga", 1), ("saga", 0.5), ("lbfgs", 1), ("lbfgs", None),
    )  # fmt: skip
    options = dice.options(
        fit_intercept=[False], class_weight=["balanced", {0: 3}], intercept_scaling=[5.0],
        max_iter=[5, 1000], tol=[1e-6, 0.1],
    )  # fmt: skip
    model = penalised_logistic(ratio, solver=solver, random_state=0, **options)
    return model, {"fit_intercept": [True]} if ratio is None else {"C": dice.some(COSTS, 3)}


def _linear_svc(dice, kind, n_features):
    options = dice.pick({}, {}, {"loss": "hinge"}, {"penalty": "l1"}, {"dual": True})
    options |= dice.options(fit_intercept=[False], class_weight=["balanced"], intercept_scaling=[4])
    return kind(random_state=0, **options), {"C": dice.some(COSTS[:-1], 3)}


def _grouped_logistic(dice, kind, n_features):
    options = dice.options(fit_intercept=[False], class_weight=["balanced"])
    grid = {"alpha": dice.some(ALPHAS[1:5]), "l1_ratio": dice.some([0.0, 0.5, 1.0])}
    return kind(np.arange(n_features) // 2, **options), grid


def _svm(dice, kind, n_features):
    options = dice.options(tol=[1e-5, 1e-2, 1.0], max_iter=[1000, 100_000])
    if kind is ours.AnisotropicSVC:
        options["feature_weights"] = dice.rng.uniform(0.1, 2, n_features)
    else:
        options["kernel"] = dice.pick("rbf", "rbf", "rbf", "linear", "poly", "sigmoid")
        options |= dice.options(coef0=[1.0, -1.0], degree=[2], shrinking=[False])
    if kind is SVR:
        options |= dice.options(epsilon=[0.0, 0.5, 10.0])
    else:
        options |= dice.options(class_weight=["balanced", {0: 3}], break_ties=[True])
    is_bounded = options.get("kernel", "rbf") in ("rbf", "sigmoid")  # else libsvm may take hours
    gammas = GAMMAS if is_bounded else ["scale", 1e-3]
    return kind(**options), {
        "C": dice.some(COSTS[: 7 if is_bounded else 5]),
        "gamma": dice.some(gammas),
    }


def _kernel_ridge(dice, kind, n_features):
    options = dice.options(
        fit_intercept=[False], n_components=[20], kernel=["matern", "laplacian", "mixed"]
    )
    if kind is ours.AnisotropicKernelRidgeClassifier:
        options |= dice.options(class_weight=["balanced", {0: 3}])
    if kind is KernelRidge:
        options = {
            "kernel": dice.pick("rbf", "rbf", "laplacian", "poly", "linear", "cosine", "chi2")
        }
    return kind(**options), {"alpha": dice.some(ALPHAS), "gamma": dice.some(GAMMAS[:-1])}


def _trees(dice, kind, n_features):
    options = dice.options(
        min_samples_leaf=[3], max_features=[0.5], ccp_alpha=[0.01], max_leaf_nodes=[8]
    )
    grid = {
        "max_depth": dice.some([1, 3, 8, None]),
        "min_samples_split": dice.some([2, 5, 20, 0.2], dice.pick(1, 2)),
    }
    if "n_estimators" in kind().get_params():
        options |= dice.options(bootstrap=[True, False], warm_start=[True])
        grid["n_estimators"] = dice.some([1, 2, 3, 5])
    return kind(random_state=dice.pick(0, 7, np.random.RandomState(1)), **options), grid


def _boosting(dice, kind, n_features):
    rounds, options = "n_estimators", {}
    if "Hist" in kind.__name__:
        rounds, options = "max_iter", {"min_samples_leaf": 5} | dice.options(early_stopping=[True])
    elif "Gradient" in kind.__name__:
        options = dice.options(subsample=[0.6], n_iter_no_change=[1], max_features=[0.5])
    return kind(random_state=0, **options), {rounds: dice.some([1, 2, 3, 5], 3)}


def _neighbours(dice, kind, n_features):
    options = dice.options(p=[1], algorithm=["brute", "ball_tree"], metric=["chebyshev", "cosine"])
    grid = {"n_neighbors": dice.some([1, 2, 3, 4, 7, 25, 500], 3)}
    return kind(**options), grid | {"weights": dice.some(["uniform", "distance"], dice.pick(1, 2))}


# Their rows must be scikit-learn's to the bit.
OTHERS = {
    DecisionTreeClassifier: _trees,
    DecisionTreeRegressor: _trees,
    ensemble.RandomForestClassifier: _trees,
    ensemble.ExtraTreesRegressor: _trees,
    ensemble.GradientBoostingClassifier: _boosting,
    ensemble.HistGradientBoostingRegressor: _boosting,
    ensemble.AdaBoostClassifier: _boosting,
    KNeighborsClassifier: _neighbours,
    KNeighborsRegressor: _neighbours,
    GaussianNB: lambda *_: (GaussianNB(), {"var_smoothing": [1e-9, 0.1]}),
}
SUBCLASSES = {ShiftedRidge: _ridge, SvcWithItsOwnScore: _svm, RenamedLasso: _least_squares}
OWN = {BusyInit: lambda *_: (BusyInit(), {"alpha": [0.1, 1.0]})}
POSITIVE = {
    linear_model.PoissonRegressor: _counts,
    linear_model.GammaRegressor: _counts,
    linear_model.TweedieRegressor: _counts,
}
MODELS = {
    ElasticNet: _least_squares,
    Lasso: _least_squares,
    ours.SparseGroupLasso: _least_squares,
    Ridge: _ridge,
    RidgeClassifier: _ridge,
    LogisticRegression: _logistic,
    LinearSVC: _linear_svc,
    ours.SparseGroupLogisticRegression: _grouped_logistic,
    SVC: _svm,
    SVR: _svm,
    ours.AnisotropicSVC: _svm,
    KernelRidge: _kernel_ridge,
    ours.AnisotropicKernelRidge: _kernel_ridge,
    ours.AnisotropicKernelRidgeClassifier: _kernel_ridge,
}

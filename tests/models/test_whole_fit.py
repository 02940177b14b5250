"""The whole fit that learns bandwidths, against scikit-learn and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, ShuffleSplit, TimeSeriesSplit

from bilevel_search.models._folds import Fold, Rows
from bilevel_search.models.kernel._whole_fit import Recipe, WholeFit

RNG = np.random.default_rng(0)
X, GROUPS, WEIGHTS = RNG.standard_normal((40, 3)), np.arange(40) % 7, RNG.integers(0, 4, 40) * 1.0
Y = np.c_[np.sin(2 * X[:, 0]), X[:, 1] ** 2] + 0.1 * RNG.standard_normal((40, 2))
KERNELS = {"rbf": RBF, "matern": Matern}
POINTS = [
    {"alpha": 0.2, "gamma": 0.3, "feature_weights": np.array([2.0, 0.7, 0.1])},
    {"alpha": 0.01, "gamma": 0.1, "feature_weights": np.ones(3)},
]


def whole_fit_on(share, splitter=KFold(4), X=X, y=Y, weights=WEIGHTS, kernel="rbf"):  # noqa: B008
    groups = GROUPS if isinstance(splitter, GroupKFold) else None
    splits = list(splitter.split(X, y, groups))
    folds = [
        Fold(X, y, Rows(train, train, weights[train]), Rows(test, test, weights[test]))
        for train, test in splits
    ]
    every = Rows(np.arange(len(y)), np.arange(len(y)), weights)
    return WholeFit(
        Fold(X, y, every, every), folds, Recipe(share, 1.0, kernel=kernel), False, 1
    ), splits


def real_kernel(values, name):
    return KERNELS[name]((2 * values["gamma"] * values["feature_weights"]) ** -0.5)


def real_fit(values, rows, weights, name="rbf"):
    model, kernel = KernelRidge(values["alpha"], kernel="precomputed"), real_kernel(values, name)
    model.fit(kernel(X[rows]), Y[rows], weights[rows])
    return lambda points: model.predict(kernel(points, X[rows]))


@pytest.mark.parametrize(
    "splitter",
    [KFold(4), GroupKFold(3), TimeSeriesSplit(3), ShuffleSplit(3, train_size=0.5, random_state=0)],
)
def test_its_validation_error_is_that_of_real_fits(splitter):
    whole, splits = whole_fit_on(1.0, splitter)

    def log_error(values):
        errors = [
            np.average(
                ((real_fit(values, train, WEIGHTS)(X[test]) - Y[test]) ** 2).sum(axis=1),
                weights=WEIGHTS[test],
            )
            for train, test in splits
        ]
        return np.log(sum(errors))

    ours = [whole.criterion(values, True)[0] for values in POINTS]
    assert_allclose(np.diff(ours), np.diff([log_error(values) for values in POINTS]))


@pytest.mark.parametrize("name", KERNELS)
def test_its_evidence_is_a_gaussian_processes_at_the_likeliest_amplitude(name):
    weights, y = WEIGHTS + 0.5, Y[:, 0]

    def log_evidence(values):
        kernel = real_kernel(values, name)
        noise = values["alpha"] / weights
        amplitude = y @ np.linalg.solve(kernel(X) + np.diag(noise), y) / len(y)
        process = GaussianProcessRegressor(
            ConstantKernel(amplitude) * kernel, alpha=amplitude * noise, optimizer=None
        )
        return process.fit(X, y).log_marginal_likelihood_value_

    whole, _ = whole_fit_on(0.0, y=y, weights=weights, kernel=name)
    ours = [whole.criterion(values, True)[0] for values in POINTS]
    assert_allclose(np.diff(ours), -2 / len(y) * np.diff([log_evidence(v) for v in POINTS]))


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("splitter", [KFold(4), TimeSeriesSplit(3), LeaveOneOut()])
@pytest.mark.parametrize("share", [0.0, 0.4])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_gradient(kernel, share, splitter, layout):
    whole, _ = whole_fit_on(share, splitter, layout(X), weights=WEIGHTS + 0.5, kernel=kernel)

    def at(x):
        values = {"alpha": np.exp(x[0]), "gamma": 0.3, "feature_weights": np.exp(x[1:])}
        return whole.criterion(values, True)

    x = np.array([-2.0, 0.5, 0.0, -1.0])
    differences = [(at(x + h)[0] - at(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(4)]
    gradient = at(x)[1]
    by_logs = np.append(np.exp(x[0]) * gradient["alpha"], gradient["feature_weights"])
    assert_allclose(by_logs, differences, atol=1e-7)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_guess_follows_the_slopes_of_a_real_fit(kernel, layout):
    values, weights = POINTS[1], WEIGHTS + 0.5
    predict = real_fit(values, slice(None), weights, kernel)
    slopes = np.array([((predict(X + h) - predict(X - h)) ** 2).sum() for h in 1e-5 * np.eye(3)])
    factors = (slopes / slopes.mean() + 0.02) ** 0.6
    guess = whole_fit_on(0.0, X=layout(X), weights=weights, kernel=kernel)[0].guess(values)
    assert_allclose(guess, factors / np.average(factors, weights=X.var(axis=0)), rtol=1e-6)

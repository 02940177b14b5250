"""Each table's problem, in the paper's units: penalties λ on sums of squares, errors halved."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.stats import loguniform, uniform
from sklearn.linear_model import ElasticNet
from sklearn.metrics import hinge_loss, make_scorer
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.svm import SVC

from bilevel_search import BilevelSearchCV, Elementwise, IPDwCA, SparseGroupLasso
from bilevel_search.conic.kernel._paper_program import PAPER_CONSTANTS, DualFold, SvmProgram
from bilevel_search.conic.linear._paper_model import paper_program
from bilevel_search.conic.linear._paper_program import Polytope, Terms
from bilevel_search.engines.linear import _quadratic_losses as losses
from bilevel_search.solver._literal import JointProblem, resolve

from . import data

Predictor = Callable[[np.ndarray], np.ndarray]


class ValueFunctionSetup(NamedTuple):
    """VF-iDCA's regularisers R(w), its start and tolerance, and its two iteration limits."""

    regularisers: Callable[[cp.Variable], cp.Expression]
    start: float
    tol: float
    early_stop: int
    max_iter: int


class Experiment(ABC):
    sample: data.Sample
    n_upper: int
    ends: tuple[float, float]  # of each hyperparameter, for the random searches
    early_stop: int
    value_function: ValueFunctionSetup | None = None

    @abstractmethod
    def grid(self) -> list[np.ndarray]: ...

    @abstractmethod
    def estimator(self, x: np.ndarray) -> Any: ...

    @abstractmethod
    def program(self) -> tuple[JointProblem, np.ndarray]:
        """The program for Algorithm 1, and its start."""

    @abstractmethod
    def relaxed(self, program: Any, z: np.ndarray) -> Predictor: ...

    @abstractmethod
    def default_search(self) -> BilevelSearchCV: ...

    @abstractmethod
    def errors(self, predict: Predictor) -> tuple[float, float]:
        """The validation and the test error."""

    def trained(self, estimator: Any) -> Predictor:
        estimator.fit(*self.sample.part("train"))
        return getattr(estimator, "decision_function", estimator.predict)

    def errors_at(self, x: np.ndarray) -> tuple[float, float]:
        return self.errors(self.trained(self.estimator(x)))

    def best_of(self, points: list[np.ndarray]) -> np.ndarray:
        return min(points, key=lambda x: self.errors_at(x)[0])


class Regression(Experiment):
    def errors(self, predict: Predictor) -> tuple[float, float]:
        parts = (self.sample.part(name) for name in ("validation", "test"))
        validation, test = (np.mean((predict(X) - y) ** 2) / 2 for X, y in parts)
        return validation, test

    def relaxed(self, program: Any, z: np.ndarray) -> Predictor:
        return lambda X: X @ z[self.n_upper :]

    def _search(self, estimator: Any, space: dict[str, Any]) -> BilevelSearchCV:
        options = {"scoring": "neg_mean_squared_error", "cv": self.sample.split(), "refit": False}
        return BilevelSearchCV(estimator, space, **options)

    def _program(
        self, x: np.ndarray, groups: Any, l1: Any, group: Any, ridge: float, settings: IPDwCA
    ) -> tuple[JointProblem, np.ndarray]:
        X, y, size = self.sample
        train, test = (
            losses.gram_loss(losses.moments(X, y, rows, np.ones(size)), np.zeros(X.shape[1] + 1))
            for rows in self.sample.split()[0]
        )
        shape = SparseGroupLasso(groups)._penalty_shape(X.shape[1], None)[1]
        shape = shape._replace(group=shape.group * (groups is not None))
        terms = Terms(train, test, size, size, shape, *map(sparse.csr_array, (l1, group)), ridge)
        box = Polytope(np.eye(self.n_upper), *(np.full(self.n_upper, end) for end in self.ends))
        program = paper_program([terms], box, settings, 0.0)
        coef = self.estimator(x).fit(*self.sample.part("train")).coef_
        return program, np.r_[x, np.clip(coef, -program.bound, program.bound)]


class ElasticNetExperiment(Regression):
    n_upper, ends, early_stop = 2, (0.0, 100.0), 10

    def __init__(self, n_features: int, seed: int) -> None:
        self.sample, self._size = data.elastic_net(n_features, seed), n_features
        self._tol = 1e-3 if n_features == 50 else 1e-2
        self.value_function = ValueFunctionSetup(
            lambda w: cp.hstack([cp.norm1(w), cp.sum_squares(w) / 2]), 10.0, self._tol / 10, 30, 200
        )

    def grid(self, side: int = 30) -> list[np.ndarray]:
        return [np.array(x) for x in product(np.linspace(*self.ends, side), repeat=2)]

    def estimator(self, x: np.ndarray) -> Any:
        total = max(x.sum(), 1e-9)
        return ElasticNet(
            total / self.sample.size, l1_ratio=x[0] / total, fit_intercept=False, tol=1e-6
        )

    def program(self) -> tuple[JointProblem, np.ndarray]:
        l1, group = np.tile([1.0, 0.0], (self._size, 1)), np.zeros((self._size, 2))
        settings = IPDwCA(tol=self._tol, coefficient_bound=2.0)
        return self._program(self.best_of(self.grid(6)), None, l1, group, 1.0, settings)

    def default_search(self) -> BilevelSearchCV:
        space = {"alpha": uniform(0, 2), "l1_ratio": uniform(0, 1)}
        return self._search(self.estimator(np.ones(2)), space)


class GroupExperiment(Regression):
    """x holds the 30 groups' penalties, then the l1 penalty."""

    n_upper, ends, early_stop = 31, (5.0, 500.0), 5

    def __init__(self, n_features: int, seed: int) -> None:
        self.sample = data.sparse_group_lasso(n_features, seed)
        self._groups = np.arange(n_features) // (n_features // 30)

        def regularisers(w: cp.Variable) -> cp.Expression:
            return cp.hstack([cp.norm(cp.reshape(w, (30, -1), order="C"), axis=1), cp.norm1(w)])

        self.value_function = ValueFunctionSetup(regularisers, 1.0, 0.05, 20, 100)

    def grid(self, side: int = 10) -> list[np.ndarray]:
        return [np.repeat(x, [30, 1]) for x in product(np.linspace(*self.ends, side), repeat=2)]

    def estimator(self, x: np.ndarray) -> Any:
        weights = {"group_weights": x[:-1], "feature_weights": np.full(len(self._groups), x[-1])}
        return SparseGroupLasso(self._groups, 2 / self.sample.size, fit_intercept=False, **weights)

    def program(self) -> tuple[JointProblem, np.ndarray]:
        l1, group = np.tile(np.eye(31)[-1], (len(self._groups), 1)), np.eye(31)[:-1]
        return self._program(self.best_of(self.grid(5)), self._groups, l1, group, 0.0, IPDwCA())

    def default_search(
        self, shrinkage: float | str = "auto", vectors: tuple[str, ...] = ("group_weights",)
    ) -> BilevelSearchCV:
        """The tied penalties span the paper's box; the factors keep their default bounds."""
        low, high = (2 * end / self.sample.size for end in self.ends)
        space = {"alpha": loguniform(low, high), "l1_ratio": uniform(0.01, 0.98)}
        estimator = SparseGroupLasso(self._groups, group_weights=np.ones(30), fit_intercept=False)
        return self._search(
            estimator, space | dict.fromkeys(vectors, Elementwise(shrinkage=shrinkage))
        )


class SvmExperiment(Experiment):
    """x is (σ, C). The validation error is the mean hinge loss, and the test error a rate."""

    n_upper, ends, early_stop = 2, (0.0, 10.0), 5

    def __init__(self, seed: int) -> None:
        self.sample = data.svm(seed)

    def grid(self) -> list[np.ndarray]:
        return [np.array(x) for x in product(np.linspace(0.1, 10, 10), np.linspace(1, 10, 10))]

    def estimator(self, x: np.ndarray) -> Any:
        return SVC(gamma=x[0], C=x[1])

    def errors(self, predict: Predictor) -> tuple[float, float]:
        (X, y), (X_test, y_test) = self.sample.part("validation"), self.sample.part("test")
        return np.maximum(1 - y * predict(X), 0).mean(), np.mean(predict(X_test) * y_test <= 0)

    def program(self) -> tuple[JointProblem, np.ndarray]:
        (X, y), x = self.sample.part("seen"), np.array([0.1, 1.0])
        distances = euclidean_distances(X, X[: self.sample.size], squared=True)
        fold, eta = DualFold(distances, y.astype(float), np.ones(len(y))), np.zeros(len(y) // 2)
        start = self.estimator(x).fit(*self.sample.part("train"))
        eta[start.support_] = np.abs(start.dual_coef_[0])
        box = np.full(2, 0.01), np.full(2, 10.0)
        return SvmProgram([fold], *box, resolve(IPDwCA(), PAPER_CONSTANTS)), np.r_[x, eta]

    def relaxed(self, program: Any, z: np.ndarray) -> Predictor:
        (train, labels), pivot = self.sample.part("train"), program.folds[0].pivot

        def output(X: np.ndarray) -> np.ndarray:
            return np.exp(-z[0] * euclidean_distances(X, train, squared=True)) @ (labels * z[2:])

        return lambda X: output(X) - output(train[[pivot]]) + labels[pivot]

    def default_search(self) -> BilevelSearchCV:
        hinge = make_scorer(
            hinge_loss, greater_is_better=False, response_method="decision_function"
        )
        space = {"C": loguniform(0.01, 10), "gamma": loguniform(0.01, 10)}
        return BilevelSearchCV(SVC(), space, scoring=hinge, cv=self.sample.split(), refit=False)


TABLES: dict[str, Callable[[int], Experiment]] = {
    "Elastic net, p = 50": lambda seed: ElasticNetExperiment(50, seed),
    "Elastic net, p = 100": lambda seed: ElasticNetExperiment(100, seed),
    "Sparse group lasso, p = 90": lambda seed: GroupExperiment(90, seed),
    "Sparse group lasso, p = 150": lambda seed: GroupExperiment(150, seed),
    "SVM": SvmExperiment,
}

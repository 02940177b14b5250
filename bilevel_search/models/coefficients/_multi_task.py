"""MultiTaskLasso and MultiTaskElasticNet: least squares, with a norm on each feature's row."""

from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from sklearn.linear_model import MultiTaskElasticNet, MultiTaskLasso

from ...engines.linear._newton import Expansion, minimise, minimise_quadratic, row_norms
from ...solver._accelerated import Tuning
from ...utils._exceptions import NotModelled
from ...utils._typing import Array, Estimator, Params, UserData, WarmStart
from .._family import Strategy
from .._folds import read_numbers
from .._parameters import ParameterRule
from .._ranges import Columns, NullModel
from ..linear._penalties import ALPHA, L1_RATIO
from ._family import Minimum
from ._standardised import RegressionProblem, StandardisedFamily, elastic_net

_TOL = 1e-9  # times the variance of y
_COLUMNS_PER_ROW = 0.2  # up to which a fold keeps its Gram matrix


class _Problem(RegressionProblem):
    def __init__(self, family: StandardisedFamily, fold: int) -> None:
        super().__init__(family, fold)
        self._offset = self.mean * bool(self.estimator.fit_intercept)
        self.y = self.y - self._offset / self.unit
        self._keeps_gram = len(self.design.columns) <= _COLUMNS_PER_ROW * len(self.y)

    @cached_property
    def _training_quadratic(self) -> tuple[Array, Array]:
        weighted = self.design.columns * self.shares
        return weighted @ self.design.columns.T, weighted @ self.y

    def _loss(self, coefs: Array, validation_weight: float) -> Expansion:
        """Expand the training loss with the validation loss."""
        columns = self.design.columns
        weights = self.shares + validation_weight * self.validation_weights / self.y.shape[1]
        support = np.flatnonzero(coefs.any(axis=1))
        errors = columns[support].T @ coefs[support] - self.y
        pulls = weights[:, None] * errors

        def hessian(features: Array) -> Array:
            chosen = columns[features] * np.sqrt(weights)
            return chosen @ chosen.T

        return Expansion(0.5 * float(np.vdot(pulls, errors)), columns @ pulls, hessian)

    def _on_the_gram(
        self, start: Array, l1: Array, ridge: Array, validation_weight: float
    ) -> tuple[Array, bool]:
        quadratic, linear = self._training_quadratic
        quadratic = quadratic + np.diag(ridge)
        if validation_weight:
            weight = validation_weight / self.y.shape[1]
            quadratic += weight * self.validation_quadratic[0]
            linear = linear + weight * self.validation_quadratic[1]
        return minimise_quadratic(quadratic, quadratic @ start - linear, start, l1, 1e-3 * _TOL)

    def minimise(self, values: Params, validation_weight: float, start: WarmStart) -> Minimum:
        design = self.design
        ratio = values.get("l1_ratio", 1.0)
        l1 = design.padded(values["alpha"] * ratio / (self.unit * design.scales))
        ridge = design.padded(values["alpha"] * (1 - ratio) / design.scales**2)
        if start is None:
            start = self.constant(0.0)
        if self._keeps_gram:
            coefs, converged = self._on_the_gram(start, l1, ridge, validation_weight)
        else:
            expand = partial(self._loss, validation_weight=validation_weight)
            coefs, converged = minimise(expand, start, l1, ridge, _TOL, len(self.y))
        coef, intercept = self.model(coefs)
        has_one_optimum = values["alpha"] > 0 or self._keeps_gram
        return Minimum(coef, intercept + self._offset, coefs, converged, has_one_optimum)

    def objective(self, values: Params, minimum: Minimum) -> tuple[float, Params]:
        norms = row_norms(minimum.coef) / self.unit
        l1 = norms.sum() / self.unit
        penalty, slopes = elastic_net(
            values["alpha"], values.get("l1_ratio", 1.0), l1, float(norms @ norms)
        )
        return self._loss(minimum.state, 0.0).value + penalty, slopes

    def fill(self, values: Params, minimum: Minimum, estimator: Estimator) -> None:
        estimator.coef_ = minimum.coef.T
        estimator.intercept_ = minimum.intercept if estimator.fit_intercept else 0.0
        estimator.dual_gap_ = 0.0
        estimator.n_iter_ = 1


class MultiTaskElasticNetFamily(StandardisedFamily):
    """MultiTaskElasticNet."""

    estimator_type = MultiTaskElasticNet
    problem_type = _Problem
    parameters = ParameterRule(
        "alpha l1_ratio fit_intercept", "tol max_iter selection random_state", "copy_X warm_start"
    )
    scalars: ClassVar = {"alpha": ALPHA, "l1_ratio": L1_RATIO}
    strategy = Strategy(
        Tuning(tol=5e-4, initial_penalty=100.0, max_penalty=1e5, merit_gap=0.05), has_plateaus=True
    )

    @staticmethod
    def read_target(y: UserData) -> Array:
        if np.ndim(y) != 2:
            raise NotModelled("y is not a matrix")
        return read_numbers(y, several=True).reshape(np.shape(y))

    @staticmethod
    def toy_target(y: Array) -> Array:
        return y.reshape(len(y), -1)

    def usual_grid(self) -> dict[str, list[float]]:
        fold = self.folds[0]
        null = NullModel(fold.y[fold.train.positions], 1.0)
        if "l1_ratio" not in self.scalars:
            return self._levels({"alpha": Columns(fold).l1_range(null)})
        ends, ratios = Columns(fold).elastic_net_ranges(null)
        return self._levels({"alpha": ends}) | {"l1_ratio": ratios}


class MultiTaskLassoFamily(MultiTaskElasticNetFamily):
    """MultiTaskLasso."""

    estimator_type = MultiTaskLasso
    scalars: ClassVar = {"alpha": ALPHA}

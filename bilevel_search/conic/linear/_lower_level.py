"""Penalised least squares as a cvxpy program, built once and solved again with new parameters."""

import cvxpy as cp
import numpy as np

from ...engines.linear._problem import Penalty, Quadratic
from ...utils._typing import Array
from .._solvers import group_norms, solve, square_root


class CvxpyLeastSquares:
    """Minimises train + weight * test + penalty, for GRAM losses, with |wⱼ| ≤ bound.

    The variables are standardised, since the solvers' tolerances know nothing of units.
    """

    def __init__(
        self, train: Quadratic, test: Quadratic, shape: Penalty, bound: float = np.inf
    ) -> None:
        self._train = train
        self._test = test
        self._energy = train.energy or 1.0
        self._units = np.sqrt(self._energy / np.where(train.diagonal > 0, train.diagonal, np.inf))
        size = len(self._units)
        self._positive = shape.positive
        self._grouped = bool(shape.group.any())
        self._scaled = scaled = cp.Variable(size)
        self._linear = cp.Parameter(size)
        self._l1 = cp.Parameter(size, nonneg=True)
        self._root_ridge = cp.Parameter(size)
        self._root_weight = cp.Parameter()
        self._group = cp.Parameter(len(shape.group), nonneg=True)
        train_root, test_root = (
            square_root(loss.matrix) * self._units / np.sqrt(self._energy) for loss in (train, test)
        )
        squares = (
            cp.sum_squares(train_root @ scaled)
            + cp.sum_squares(self._root_weight * (test_root @ scaled))
            + cp.sum_squares(cp.multiply(self._root_ridge, scaled))
        )
        objective = 0.5 * squares - self._linear @ scaled + self._l1 @ cp.abs(scaled)
        coef = cp.multiply(self._units, scaled)
        self._typical = float(np.median(self._units)) or 1.0
        if self._grouped:
            objective += self._group @ group_norms(
                coef / self._typical, shape.starts, shape.members
            )
        constraints = [scaled >= 0] if shape.positive else []
        if np.isfinite(bound):
            constraints += [coef <= bound, coef >= -bound]
        self._problem = cp.Problem(cp.Minimize(objective), constraints)

    def minimiser(self, penalty: Penalty, test_weight: float, name: str) -> Array:
        units = self._units
        energy = self._energy
        linear = self._train.linear + test_weight * self._test.linear + penalty.tilt
        self._linear.value = linear * units / energy
        self._l1.value = penalty.l1 * units / energy
        self._root_ridge.value = np.sqrt(penalty.ridge / energy) * units + (units == 0)
        self._root_weight.value = np.sqrt(test_weight)
        self._group.value = penalty.group * self._typical / energy
        solve(self._problem, name, quadratic=not self._grouped)
        coef = self._scaled.value * units
        return np.maximum(coef, 0.0) if self._positive else coef

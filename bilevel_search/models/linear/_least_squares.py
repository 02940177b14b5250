"""Penalised least squares by descent: ElasticNet, Lasso, SparseGroupLasso, and some of Ridge."""

from collections.abc import Sequence
from time import perf_counter
from typing import ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge

from ...engines.linear._least_squares import loose_path
from ...engines.linear._problem import Penalty, Solutions
from ...estimators._groups import Partition
from ...estimators._sparse_group_lasso import SparseGroupLasso
from ...solver._accelerated import Tuning
from ...solver._relaxation import Proximal
from ...solver._settings import IPDwCA
from ...utils._exceptions import NotModelled
from ...utils._typing import Array, Estimator, Params, WarmStart
from .._family import COLUMN_SCALES, Level, Options, Strategy
from .._fits import Fits
from .._folds import Fold, error_weights, read_numbers
from .._parameters import ParameterRule
from .._ranges import NullModel
from ._least_squares_fits import LinearFits
from ._least_squares_folds import RegressionFold, ResidualFold, regression_folds, solver_for
from ._penalties import ALPHA, GroupedFamily, PenalisedFamily, scaled

RIDGE_PARAMETERS = ParameterRule(
    "alpha fit_intercept positive class_weight",
    "solver tol max_iter random_state",
    "copy_X",
)
_SMALLEST_THREADED_LOSS = 20_000


class LeastSquaresLevel(Level):
    """One fold of a penalised least squares. It also serves a finite Moreau step."""

    @property
    def curvatures(self) -> Array:
        return self.family.data[self.fold].train.diagonal

    @property
    def loss_weight(self) -> float:
        return self.family.loss_weights[self.fold]

    def solve_near(self, validation_weight: float, proximal: Proximal, penalty: float) -> Fits:
        shape = self.family.shape_at(self.values, self.fold)
        shape = shape._replace(ridge=proximal.weights, tilt=proximal.weights * proximal.centre)
        start = np.maximum(proximal.centre, 0) if shape.positive else proximal.centre
        return self.family.solve_accurately(
            self.fold, [self.values], start, 10 / penalty, validation_weight, shape
        )

    def increase(self, lower: LinearFits, relaxed: LinearFits) -> tuple[float, Params]:
        arguments = self.values, self.fold, lower.coefs, relaxed.coefs
        rise, slopes = self.family.penalty_increase(*arguments)
        rise += self.family.data[self.fold].rise(lower.coefs[0], relaxed.coefs[0] - lower.coefs[0])
        if COLUMN_SCALES in self.moving:
            slopes[COLUMN_SCALES] = self.family.scale_slopes(*arguments)
        return self.loss_weight * rise, scaled(slopes, self.loss_weight)


class LeastSquaresFamily(PenalisedFamily):
    """The loss is half the mean squared error."""

    parameters = ParameterRule(
        "alpha l1_ratio fit_intercept positive",
        "tol max_iter selection precompute random_state",
        "copy_X warm_start",
    )
    takes_cvxpy = True
    reads_by_column = True
    level_type = LeastSquaresLevel
    strategy = Strategy(
        Tuning(tol=1e-4, initial_penalty=10.0, max_penalty=1e7, merit_gap=0.02),
        n_starts=4,
        probe_spacing=("alpha", 0.7),
    )

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        shapes = [self._shape(fold) for fold in folds]
        self.groups = [groups for groups, _ in shapes]
        self.shapes = [shape for _, shape in shapes]
        self.data = self._regression_folds(bool(estimator.fit_intercept))
        self.loss_weights = error_weights(folds, options.relative_loss)
        if self.data[0].size < _SMALLEST_THREADED_LOSS:
            self.n_threads = 1

    def _regression_folds(self, fit_intercept: bool) -> Sequence[RegressionFold]:
        folds = self.folds
        options = self.options
        budget = options.budget(64 * len(folds) * max(fold.X.shape[1] for fold in folds) ** 2)
        like = options.fold_solutions.family.data[0] if options.fold_solutions else None
        return regression_folds(folds, fit_intercept, budget, like)

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        super().check_estimator(estimator, settings)
        if not isinstance(getattr(estimator, "precompute", False), bool | np.bool_ | str):
            raise NotModelled("precompute is a Gram matrix of your own")

    read_target = staticmethod(read_numbers)

    def _shape(self, fold: Fold) -> tuple[Partition | None, Penalty]:
        return None, Penalty.ungrouped(np.ones(fold.X.shape[1]), bool(self.estimator.positive))

    def state_size(self) -> int:
        return sum(fold.X.shape[1] for fold in self.folds)

    def null_model(self) -> NullModel:
        fold = self.folds[0]
        return NullModel(self.data[0].target_mean - fold.y[fold.train.positions], 1.0)

    def solve_path(
        self,
        fold: int,
        points: Sequence[Params],
        start: WarmStart,
        validation_weight: float = 0.0,
        penalty: float | None = None,
        loose_tol: float = 0.0,
    ) -> Fits:
        if start is None:
            start = np.zeros(self.folds[fold].X.shape[1])
        if loose_tol and self.strengths_of(points, fold).any(axis=1).all():
            began = perf_counter()
            strengths = self.strengths_of(points, fold)
            shape = self.shape_at(points[0], fold)
            solutions = loose_path(self.data[fold].train, shape, strengths, start, loose_tol)
            return LinearFits(self, fold, solutions, strengths, began)
        share = 1.0 if penalty is None else min(10 / penalty, 1.0)
        return self.solve_accurately(fold, points, start, share, validation_weight)

    def solve_accurately(
        self,
        fold: int,
        points: Sequence[Params],
        start: Array,
        share: float,
        validation_weight: float = 0.0,
        shape: Penalty | None = None,
    ) -> Fits:
        """Solve to this `share` of a row's usual duality gap, or else as far as rounding allows."""
        began = perf_counter()
        data = self.data[fold]
        shape = shape or self.shape_at(points[0], fold)
        strengths = self.strengths_of(points, fold)
        solutions = data.solve(shape, strengths, start, share * data.tol, validation_weight)
        if share < 1 and not solutions.converged[0]:
            start = solutions.coefs[0]
            solutions = data.solve(shape, strengths, start, data.tol, validation_weight)
        return LinearFits(self, fold, solutions, strengths, began)

    def loose_tol(self, candidates: Sequence[Params]) -> float:
        if not isinstance(self.data[0], ResidualFold):
            return 0.0
        group_size = 0.0
        if self.grouped and not any(self.l1_ratio(values) for values in candidates):
            group_size = float(np.diff(self.shapes[0].starts).mean())
        return solver_for(self.folds, 0.0, group_size).loose_tol  # no room for Gram matrices

    @classmethod
    def gains_on_refit(cls, estimator: Estimator, fold: Fold) -> bool:
        return True

    def refit(self, values: Params) -> Fits:
        start = np.zeros(self.folds[0].X.shape[1])
        fold_solutions = self.options.fold_solutions
        # One fold's solution is sparser than the folds' mean.
        if fold_solutions is not None and fold_solutions.warm_starts[0].shape == start.shape:
            start = fold_solutions.warm_starts[0]
        share = min(self.estimator.tol / self.data[0].tol, 1.0)
        return self.solve_accurately(0, [values], start, max(share, 1e-6))

    def rescaled_start(self, fold: int, other: Self, start: WarmStart, ratios: Array) -> WarmStart:
        return start * ratios

    def fits_of(self, coefs: Sequence[Array]) -> list[Fits]:
        """Make models with these coefficients, one on each fold."""
        given = map(Solutions.given, coefs)
        return [
            LinearFits(self, k, solutions, np.ones((1, 3)), perf_counter())
            for k, solutions in enumerate(given)
        ]


def factorises(ridge: Estimator, folds: Sequence[Fold]) -> bool:
    """Tell whether Ridge's own solver is a direct one."""
    if ridge.solver == "auto":
        return not (ridge.positive or any(sparse.issparse(fold.X) for fold in folds))
    return ridge.solver in ("cholesky", "svd")


class DescendedRidgeFamily(LeastSquaresFamily):
    """For what a factorisation cannot do: positive coefficients, a finite β, and cvxpy."""

    estimator_type = Ridge
    parameters = RIDGE_PARAMETERS
    scalars: ClassVar = {"alpha": ALPHA}

    def strength(self, values: Params, fold: int) -> float:
        return values["alpha"] / self.data[fold].total_weight  # Ridge sums its errors

    def l1_ratio(self, values: Params) -> float:
        return 0.0


class SparseGroupLassoFamily(GroupedFamily, LeastSquaresFamily):
    """Least squares with an l1 and a group penalty."""

    estimator_type = SparseGroupLasso
    parameters = ParameterRule(
        "groups alpha l1_ratio group_weights feature_weights fit_intercept positive",
        "tol max_iter",
        "warm_start",
    )

    def _shape(self, fold: Fold) -> tuple[Partition | None, Penalty]:
        return self.estimator._penalty_shape(fold.X.shape[1], fold.feature_names, fold.steps)

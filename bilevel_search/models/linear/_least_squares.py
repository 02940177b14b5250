"""Penalised least squares by descent: ElasticNet, Lasso, SparseGroupLasso, and some of Ridge."""

from collections.abc import Collection, Iterator, Sequence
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
from .._family import COLUMN_SCALES, Options, Path, Strategy
from .._fits import Fits
from .._folds import Fold, error_weights, read_numbers
from .._parameters import ParameterRule
from .._ranges import NullModel
from ._least_squares_fits import LinearFits
from ._least_squares_folds import RegressionFold, ResidualFold, regression_folds, solver_for
from ._penalties import ALPHA, PATH_ENTRIES, GroupedFamily, PenalisedFamily, scaled

RIDGE_PARAMETERS = ParameterRule(
    "alpha fit_intercept positive class_weight",
    "solver tol max_iter random_state",
    "copy_X",
)
_SMALLEST_THREADED_LOSS = 20_000


class LeastSquaresLevel:
    """One fold of a penalised least squares. It also serves a finite Moreau step."""

    def __init__(
        self, family: "LeastSquaresFamily", values: Params, fold: int, moving: Collection[str]
    ) -> None:
        self._family = family
        self._values = values
        self._fold = fold
        self._moving = moving
        self._data = family.data[fold]
        self._shape = family.shape_at(values, fold)
        self._strengths = np.array([family.strengths(values, fold)], float)
        self.curvatures = self._data.train.diagonal
        self.loss_weight = family.loss_weights[fold]

    def minimise(self, shape: Penalty, weight: float, start: Array, share: float) -> LinearFits:
        """Solve to this `share` of a row's usual duality gap, or else as far as rounding allows."""
        began = perf_counter()
        data = self._data
        solutions = data.solve(shape, self._strengths, start, share * data.tol, weight)
        if share < 1 and not solutions.converged[0]:
            solutions = data.solve(shape, self._strengths, solutions.coefs[0], data.tol, weight)
        return self._family.fits_from(self._fold, solutions, began, self._strengths)

    def solve(
        self, validation_weight: float, start: WarmStart, penalty: float | None
    ) -> LinearFits:
        if start is None:
            start = np.zeros(len(self.curvatures))
        share = 1.0 if penalty is None else min(10 / penalty, 1.0)
        return self.minimise(self._shape, validation_weight, start, share)

    def solve_near(
        self, validation_weight: float, proximal: Proximal, penalty: float
    ) -> LinearFits:
        shape = self._shape._replace(
            ridge=proximal.weights, tilt=proximal.weights * proximal.centre
        )
        start = np.maximum(proximal.centre, 0) if shape.positive else proximal.centre
        return self.minimise(shape, validation_weight, start, 10 / penalty)

    def increase(self, lower: LinearFits, relaxed: LinearFits) -> tuple[float, Params]:
        arguments = self._values, self._fold, lower.coefs, relaxed.coefs
        rise, slopes = self._family.penalty_increase(*arguments)
        rise += self._data.rise(lower.coefs[0], relaxed.coefs[0] - lower.coefs[0])
        if COLUMN_SCALES in self._moving:
            slopes[COLUMN_SCALES] = self._family.scale_slopes(*arguments)
        return self.loss_weight * rise, scaled(slopes, self.loss_weight)


class LeastSquaresFamily(PenalisedFamily):
    """The loss is half the mean squared error."""

    parameters = ParameterRule(
        "alpha l1_ratio fit_intercept positive",
        "tol max_iter selection precompute random_state",
        "copy_X warm_start",
    )
    takes_cvxpy = True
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

    def walk(
        self, path: Path, candidates: Sequence[Params], loose_tol: float = 0.0
    ) -> Iterator[tuple[list[int], Fits]]:
        for fold in path.folds:
            data = self.data[fold]
            shape = self.shape_at(candidates[path.candidates[0]], fold)
            coef = np.zeros(len(shape.l1))
            batch = max(PATH_ENTRIES // len(shape.l1), 1)
            for first in range(0, len(path.candidates), batch):
                began = perf_counter()
                indices = path.candidates[first : first + batch]
                strengths = np.array([self.strengths(candidates[i], fold) for i in indices], float)
                if loose_tol and strengths.any(axis=1).all():
                    solutions = loose_path(data.train, shape, strengths, coef, loose_tol)
                else:
                    solutions = data.solve(shape, strengths, coef, data.tol)
                coef = solutions.coefs[-1]
                yield indices, self.fits_from(fold, solutions, began, strengths)

    def loose_tol(self, candidates: Sequence[Params]) -> float:
        if not isinstance(self.data[0], ResidualFold):
            return 0.0
        group_size = 0.0
        if self.grouped and not any(self.l1_ratio(values) for values in candidates):
            group_size = float(np.diff(self.shapes[0].starts).mean())
        return solver_for(self.folds, 0.0, group_size).loose_tol  # no room for Gram matrices

    def fits_from(
        self, fold: int, solutions: Solutions, began: float, strengths: Array
    ) -> LinearFits:
        seconds = perf_counter() - began
        weight = self.loss_weights[fold]
        return LinearFits(
            fold, self.data[fold], solutions, strengths, seconds, weight, self.groups[fold]
        )

    def lower_level(self, values: Params, fold: int, moving: Collection[str]) -> LeastSquaresLevel:
        return LeastSquaresLevel(self, values, fold, moving)

    def solve_accurately(self, values: Params, fold: int, start: Array, share: float = 1.0) -> Fits:
        """Solve to this `share` of a row's usual duality gap."""
        return self.lower_level(values, fold, ()).minimise(
            self.shape_at(values, fold), 0.0, start, share
        )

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
        return self.solve_accurately(values, 0, start, max(share, 1e-6))

    def rescaled_start(self, fold: int, other: Self, start: WarmStart, ratios: Array) -> WarmStart:
        return start * ratios

    def fits_of(self, coefs: Sequence[Array]) -> list[Fits]:
        """Models with these coefficients, one on each fold."""
        given = map(Solutions.given, coefs)
        return [
            self.fits_from(k, solutions, perf_counter(), np.ones((1, 3)))
            for k, solutions in enumerate(given)
        ]


def factorises(ridge: Estimator, folds: Sequence[Fold]) -> bool:
    """Whether Ridge's own solver is a direct one."""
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

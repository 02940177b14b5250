"""Penalised least squares by descent: ElasticNet, Lasso, SparseGroupLasso, and some of Ridge."""

from collections.abc import Iterator, Sequence
from time import perf_counter
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge

from ...engines.linear._least_squares import loose_path
from ...engines.linear._problem import Penalty, Solutions
from ...estimators._groups import Partition
from ...estimators._sparse_group_lasso import SparseGroupLasso
from ...solver._accelerated import Tuning
from ...solver._settings import IPDwCA
from ...utils._exceptions import NotModelled
from ...utils._threads import thread_map
from ...utils._typing import Array, Estimator, Params, WarmStart
from .._family import Fits, FoldRelaxation, MayStopShort, Options, Path
from .._folds import Fold, error_weights, read_numbers
from .._parameters import ParameterRule
from .._ranges import NullModel
from ._least_squares_fits import LinearFits
from ._least_squares_folds import RegressionFold, ResidualFold, regression_folds, solver_for
from ._penalties import ALPHA, PATH_ENTRIES, GroupedFamily, PenalisedFamily

RIDGE_PARAMETERS = ParameterRule(
    "alpha fit_intercept positive class_weight",
    "solver tol max_iter random_state",
    "copy_X",
)
RIDGE_REMEDIES = ("lower tol", "use solver='cholesky' on dense X")
_MOREAU_STEP = 1e6  # γ / β, on standardised columns
_SMALLEST_THREADED_LOSS = 20_000


class _State(NamedTuple):
    lower: Array  # ỹ
    relaxed: Array  # y⁺
    penalty: float


class LeastSquaresFamily(PenalisedFamily, MayStopShort):
    """The loss is half the mean squared error."""

    parameters = ParameterRule(
        "alpha l1_ratio fit_intercept positive",
        "tol max_iter selection precompute random_state",
        "copy_X warm_start",
    )
    takes_cvxpy = True
    tuning = Tuning(tol=1e-4, initial_penalty=10.0, max_penalty=1e7, merit_gap=0.02)
    n_starts = 4
    probe_spacing = "alpha", 0.7

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        shapes = [self._shape(fold) for fold in folds]
        self.groups = [s[0] for s in shapes]
        self.shapes = [s[1] for s in shapes]
        intercept = bool(estimator.fit_intercept)
        budget = options.budget(64 * len(folds) * max(fold.X.shape[1] for fold in folds) ** 2)
        self.data: Sequence[RegressionFold]
        if options.backend is None:
            like = options.donor.family.data[0] if options.donor else None
            self.data = regression_folds(folds, intercept, budget, like)
        else:
            self.data = options.backend.regression_folds(folds, intercept)
        self.loss_weights = error_weights(folds, options.relative_loss)
        if self.data[0].size >= _SMALLEST_THREADED_LOSS:
            self._n_threads = options.n_threads
        else:
            self._n_threads = 1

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

    def fits_from(self, fold: int, solutions: Solutions, began: float, strengths: Array) -> Fits:
        seconds = perf_counter() - began
        weight = self.loss_weights[fold]
        return LinearFits(
            fold, self.data[fold], solutions, strengths, seconds, weight, self.groups[fold]
        )

    def solve_accurately(self, values: Params, fold: int, start: Array, share: float = 1.0) -> Fits:
        """To this `share` of a row's usual duality gap."""
        began = perf_counter()
        data = self.data[fold]
        strengths = np.array([self.strengths(values, fold)], float)
        solutions = data.solve(self.shape_at(values, fold), strengths, start, share * data.tol)
        return self.fits_from(fold, solutions, began, strengths)

    @classmethod
    def gains_on_refit(cls, estimator: Estimator, fold: Fold) -> bool:
        return True

    def refit(self, values: Params) -> Fits:
        start = np.zeros(self.folds[0].X.shape[1])
        donor = self.options.donor
        # One fold's solution is sparser than the folds' mean.
        if donor is not None and donor.warm_starts[0].shape == start.shape:
            start = donor.warm_starts[0]
        share = min(self.estimator.tol / self.data[0].tol, 1.0)
        return self.solve_accurately(values, 0, start, max(share, 1e-6))

    def allowance(self, loss: float) -> float:
        return 2e-3 * loss / self.loss_weights.mean()

    @classmethod
    def known_excess(cls, fitted: Estimator) -> float:
        if fitted.alpha:
            return abs(getattr(fitted, "dual_gap_", np.inf))
        return np.inf

    def review(self, fitted: Estimator) -> tuple[float, Fits]:
        values = self.own_values(fitted)
        theirs = np.ravel(fitted.coef_).astype(np.float64)
        fits = self.solve_accurately(values, 0, theirs)
        ours = fits.warm_starts[0]
        excess = self.data[0].after_step(ours, theirs - ours)[0]
        return excess + self.penalty_rise(values, 0, ours[None], theirs[None], 0.0)[0], fits

    def relax(
        self, values: Params, states: Sequence[WarmStart], penalty: float, moving: Sequence[str]
    ) -> list[FoldRelaxation]:
        def on_fold(fold: int) -> FoldRelaxation:
            return self._relax_fold(fold, values, states[fold], penalty)

        return thread_map(on_fold, range(len(self.folds)), self._n_threads)

    def _relax_fold(
        self, fold: int, values: Params, state: WarmStart, penalty: float
    ) -> FoldRelaxation:
        data = self.data[fold]
        shape = self.shape_at(values, fold)
        strengths = np.array([self.strengths(values, fold)], float)
        if not isinstance(state, _State):
            if state is None:
                state = data.solve(shape, strengths, np.zeros(len(shape.l1)), data.tol).coefs[0]
            state = _State(state, state, penalty)
        centre = state.relaxed
        tol = 10 * data.tol / penalty
        # Scaled by Q's diagonal, the proximal term is the same in any units of X.
        proximal = data.train.diagonal / (
            (self.options.settings.moreau_step or _MOREAU_STEP) * penalty
        )
        terms = (shape.group, shape.starts, shape.members, shape.positive)
        around = Penalty(shape.l1, proximal, proximal * centre, *terms)
        lower = data.solve(around, strengths, state.lower, tol).coefs[0]
        lag = centre - lower
        guess = lower + (centre - state.lower) * (state.penalty / penalty)
        guess *= guess * lower > 0
        around = Penalty(shape.l1, proximal, proximal * (centre + lag), *terms)
        relaxed = data.solve(around, strengths, guess, tol, test_weight=1.0 / penalty).coefs[0]

        step = relaxed - lower
        weight = self.loss_weights[fold]
        rise, test_error = data.after_step(lower, step)
        more, gradient = self.penalty_rise(
            values, fold, lower[None], relaxed[None], penalty * weight
        )
        violation = rise + more + proximal @ (step * (0.5 * step - 2 * lag) + lag * lag)
        state = _State(lower, relaxed, penalty)
        return FoldRelaxation(0.5 * test_error * weight, violation * weight, gradient, state)

    def carried_over(self, fold: int, other: Self, state: WarmStart, ratios: Array) -> WarmStart:
        return _State(state.lower * ratios, state.relaxed * ratios, state.penalty)

    def block_slopes(
        self,
        fold: int,
        values: Params,
        relaxation: FoldRelaxation,
        penalty: float,
        blocks: Sequence[slice],
    ) -> Array:
        state = relaxation.state
        slopes = self.slopes_of_blocks(values, fold, state.lower[None], state.relaxed[None], blocks)
        return penalty * self.loss_weights[fold] * slopes

    def settle(self, values: Params, states: Sequence[WarmStart]) -> list[Fits]:
        return thread_map(
            lambda k: self.solve_accurately(values, k, states[k].lower),
            range(len(states)),
            self._n_threads,
        )

    def relaxed_fits(self, values: Params, states: Sequence[WarmStart]) -> list[Fits]:
        return self.fits_of([state.relaxed for state in states])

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
    remedies = RIDGE_REMEDIES

    def is_direct(self, model: Estimator) -> bool:
        return factorises(model, self.folds)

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

    def is_direct(self, model: Estimator) -> bool:
        return True  # its solver is ours, and ends on a duality gap

    def _shape(self, fold: Fold) -> tuple[Partition | None, Penalty]:
        return self.estimator._penalty_shape(fold.X.shape[1], fold.feature_names, fold.steps)

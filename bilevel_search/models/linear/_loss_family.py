"""Linear models with a loss of each row's raw prediction, and a penalty.

The loss is convex, so γ is infinite, and step 2 is the same model with the validation rows added
at weight 1/β.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from time import perf_counter
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ...engines.linear._design import Design, dense_if_cheaper
from ...engines.linear._losses import HINGE, LOGISTIC, Loss
from ...engines.linear._packed import PackedDesign
from ...engines.linear._problem import Penalty
from ...estimators._groups import Partition
from ...solver._accelerated import Tuning, exact_tuning
from ...solver._settings import asks_for_relaxed_solves
from ...utils._exceptions import OutOfReach
from ...utils._typing import Array, Estimator, Params, WarmStart
from .._family import COLUMN_SCALES, FoldSolutions, Level, Options, Strategy
from .._fits import Fits
from .._folds import Fold, have_distinct_rows, read_labels, sum_by_row
from .._ranges import NullModel
from ._linear_fits import LinearFits
from ._linear_folds import LazyDesign, LinearFold, Solved, Targets, class_targets
from ._penalties import PenalisedFamily, scaled
from ._solver_choice import DataShape, choose_solver

_USUAL_TOL = 1e-4  # an estimator's tol below this tightens our own
_STEP_SLACK = 100  # on the tolerance of a solve that serves one step; its loss is good to 1e-6
_BLOCK_TOL = 2e-3  # a smaller gain of the weights of blocks does not hold on new rows
_FLAT_SPREAD = 0.1  # of raw predictions; a larger one would solve more models twice
_SMALLEST_THREADED_X = 5000  # entries; on fewer, threads cost more than they save
_QUICK_ROTATION = 100  # columns
_STEERING_ROWS = 2000  # that validate. More folds would cost iP-DwCA more than they tell it.
_LARGE_TUNING = Tuning(tol=2e-3, initial_penalty=10.0, max_penalty=100.0, merit_gap=0.15)


class Form(NamedTuple):
    """What kind of model an estimator's settings make."""

    loss: Loss
    softmax: bool  # or else one class against the rest
    intercept: float  # the value of its column; 0 for none
    free_intercept: bool  # liblinear penalises it


class _Level(Level):
    """One fold, whose solutions come from the family."""

    def solve(self, validation_weight: float, start: WarmStart, penalty: float | None) -> Fits:
        fits = super().solve(validation_weight, start, penalty)
        if not (validation_weight or fits.converged[0]):
            raise OutOfReach
        return fits

    @property
    def _data(self) -> LinearFold:
        return self.family.data[self.fold]

    @property
    def _weight(self) -> float:
        return self.family.loss_weight / len(self._data.problems)

    def _penalty_increase(self, lower: Array, relaxed: Array) -> tuple[float, Params]:
        """Compute the penalty's increase, from solutions in the design's columns."""
        design = self._data.design
        width = design.n_penalised
        place = self.values, self.fold
        rise, slopes = self.family.penalty_increase(*place, lower[:, :width], relaxed[:, :width])
        if COLUMN_SCALES in self.moving:
            coefs = design.model(lower)[0], design.model(relaxed)[0]
            slopes[COLUMN_SCALES] = self.family.scale_slopes(*place, *coefs)
        return rise, slopes


class RelaxedLevel(_Level):
    """A fold whose subproblem is solved."""

    def increase(self, lower: LinearFits, relaxed: LinearFits) -> tuple[float, Params]:
        rise, slopes = self._penalty_increase(lower.solved.coefs[0], relaxed.solved.coefs[0])
        rise += relaxed.train_losses[0] - lower.train_losses[0]
        return self._weight * rise, scaled(slopes, self._weight)


class SmoothLevel(_Level):
    """A smooth loss with a ridge, where one Newton step solves the subproblem as β grows."""

    def exact_gradient(self, lower: LinearFits) -> Params:
        strength = self.family.strength(self.values, self.fold)
        shape = self.family.shape_at(self.values, self.fold)
        drift = self._data.drift(shape, strength, lower.solved.decisions[0])
        coefs = lower.solved.coefs[0]
        # The penalty is quadratic, so a central difference is exact at any length.
        _, slopes = self._penalty_increase(coefs - drift / 2, coefs + drift / 2)
        return scaled(slopes, self._weight)


class LossFamily(PenalisedFamily):
    """A subclass gives the `form`, and says how its parameters set the penalty's strength."""

    strategy: Strategy = Strategy(
        Tuning(tol=1e-3, initial_penalty=100.0, max_penalty=1e6, merit_gap=0.05)
    )
    loss_weight = 1.0  # it frees the validation loss of units
    gives_probabilities = True
    adds_repeated_entries = True
    fits_type: ClassVar[type[LinearFits]] = LinearFits

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        form = self.form(estimator)
        targets = [self.targets_of(fold, form) for fold in folds]
        X = folds[0].X
        self.n_outputs = targets[0].depth * len(targets[0].problems)
        shape = DataShape.of(X, self.n_outputs, form.loss)
        self.is_text = shape.is_text
        self.is_large = shape.is_large
        strictness = min(max(estimator.tol / _USUAL_TOL, 1e-3), 1.0)
        if self.grouped or options.is_short_lived:  # the gradients of vectors need the exact solver
            shape = shape._replace(is_costly=False, is_large=False, is_text=False)
        is_mid_sized = shape.is_costly and not shape.is_large
        choice = choose_solver(
            shape,
            form.loss,
            is_softmax=form.softmax,
            is_ridge=self.is_plain_ridge(),
            has_plain_scales=(shape.is_text or is_mid_sized) and folds[0].has_plain_scales,
            strictness=strictness,
            is_refit=options.is_refit,
        )
        self._choice = choice
        if options.is_short_lived and self.is_plain_ridge():
            self._choice = choice._replace(decrement_tol=_STEP_SLACK * choice.decrement_tol)
        is_newton = choice.fold_type is LinearFold
        self._is_smooth = is_newton and self.is_plain_ridge() and form.loss != HINGE
        self._is_smooth &= not asks_for_relaxed_solves(options.settings)
        self.level_type = SmoothLevel if self._is_smooth else RelaxedLevel
        self.strategy = self._strategy(shape, form.loss, targets[0])

        designs = {id(fold.X): self._design(fold, form, choice.fold_type) for fold in folds}
        n_coefficients = self.n_outputs * (max(fold.X.shape[1] for fold in folds) + 1)
        budget = options.budget(16 * len(folds) * n_coefficients**2) / len(folds)
        self.data = [
            choice.fold_type(fold, designs[id(fold.X)], form.loss, fold_targets, budget)
            for fold, fold_targets in zip(folds, targets)
        ]
        if self.grouped:  # only now can its groups be checked against the data
            self._penalties  # noqa: B018
        if X.size < _SMALLEST_THREADED_X:
            self.n_threads = 1

    def _strategy(self, shape: DataShape, loss: Loss, targets: Targets) -> Strategy:
        strategy = self.strategy
        if shape.is_costly or shape.is_text:
            strategy = strategy._replace(has_expensive_steps=True)
        if self._is_smooth and self.options.is_short_lived:
            strategy = strategy._replace(tuning=exact_tuning(_BLOCK_TOL)._replace(foresees=True))
        elif self._is_smooth:
            strategy = strategy._replace(tuning=exact_tuning(strategy.tuning.tol))
        elif self._choice.is_loose:
            strategy = strategy._replace(tuning=_LARGE_TUNING)
        if self._choice.fold_type is not LinearFold:  # single precision feels no faint slope
            strategy = strategy._replace(has_plateaus=True)
        if self.is_large and not self.options.settings.keep_relaxed:
            strategy = strategy._replace(steering_rows=_STEERING_ROWS)
        if targets.classes is not None:
            guessing = math.log(max(targets.depth, 2)) if loss == LOGISTIC else 1.0
            strategy = strategy._replace(loss_of_guessing=guessing)
        return strategy

    def targets_of(self, fold: Fold, form: Form) -> Targets:
        """State what the loss is taken against on a fold."""
        class_weight = self.estimator.class_weight
        return class_targets(fold, class_weight, form.softmax, not self.options.rows_alike)

    def _design(self, fold: Fold, form: Form, fold_type: type[LinearFold]) -> LazyDesign:
        X = fold.X
        if self.options.fold_solutions is not None:
            given = self.options.fold_solutions.family.data[0]
            if given.fold.X is X and type(given) is fold_type:
                return given.lazy_design
        if fold_type is not LinearFold:
            return LazyDesign(PackedDesign, X, form.intercept, form.free_intercept)
        X = dense_if_cheaper(X)  # which can be centred and turned, and so takes far fewer steps
        is_wide = X.shape[1] > X.shape[0]
        turn = self.is_plain_ridge() and (is_wide or self._gains_from_axes(fold))
        is_softmax = form.softmax and self.n_outputs > 1
        intercept = form.intercept, form.free_intercept
        return LazyDesign(Design, X, *intercept, turn, self.grouped, is_softmax)

    def _gains_from_axes(self, fold: Fold) -> bool:
        """Tell whether finding the principal axes takes less time than it saves."""
        if self.options.is_short_lived:
            return False
        serves_many = self.n_outputs > 1 or any(a.X is b.X for a, b in pairwise(self.folds[:2]))
        return serves_many or fold.X.shape[1] <= _QUICK_ROTATION or not fold.has_plain_scales

    @cached_property
    def _penalties(self) -> list[tuple[Partition | None, Penalty]]:
        """Left until a solve needs them, as are the designs: retracing needs neither."""
        return [self._shape(data) for data in self.data]

    groups = property(lambda self: [pair[0] for pair in self._penalties])  # type: ignore[assignment]
    shapes = property(lambda self: [pair[1] for pair in self._penalties])  # type: ignore[assignment]

    @classmethod
    @abstractmethod
    def form(cls, estimator: Estimator) -> Form: ...

    @abstractmethod
    def is_plain_ridge(self) -> bool:
        """Tell whether the penalty is ½‖w‖² for every candidate."""

    def _shape(self, data: LinearFold) -> tuple[Partition | None, Penalty]:
        return None, Penalty.ungrouped(np.ones(data.design.n_penalised))

    read_target = staticmethod(read_labels)

    def state_size(self) -> int:
        total = 0
        for data in self.data:
            n_rows, n_features = data.fold.X.shape
            size = n_rows if data.is_dual else n_features
            total += (size + 1) * data.depth * len(data.problems)
        return total

    def null_model(self) -> NullModel:
        data = self.data[0]
        positions = data.fold.train.positions
        labels, weights, _ = data.problems[0]
        is_first = labels[positions] == labels.max()
        share = np.average(is_first, weights=weights[positions])
        return NullModel(share - is_first, 0.25)

    def solve_path(
        self,
        fold: int,
        points: Sequence[Params],
        start: WarmStart,
        validation_weight: float = 0.0,
        penalty: float | None = None,
    ) -> Fits:
        began = perf_counter()
        data = self.data[fold]
        if start is None:
            start = data.cold()
        shape = self.shape_at(points[0], fold)
        strengths = self.strengths_of(points, fold)
        has_kinks = data.loss == HINGE or np.count_nonzero(strengths[:, ::2]) > 0
        tol = self._choice.gap_tol if has_kinks else self._choice.decrement_tol
        if penalty is not None:  # the gradient is β times a difference of two solutions
            power = 1 if has_kinks else 2  # a decrement is the square of an error
            tol = max(tol * min(100 / penalty, 1.0) ** power, 1e-13)
        if not np.isfinite(start).all():
            start = np.nan_to_num(start)
        solved = data.solve(shape, strengths, start, tol, validation_weight)
        if self._choice.is_loose and penalty is None:
            _tighten_flat_models(data, shape, strengths, solved, tol)
        fits = self.fits_type(
            fold, data, solved, strengths, perf_counter() - began, self.groups[fold]
        )
        fits.losses *= self.loss_weight
        is_kinked = has_kinks and (data.loss == HINGE or strengths[:, ::2].any(axis=1).all())
        if is_kinked and self.options.reads_values:
            fits.flag_faint_rankings()
        if data.depth % 2 == 0 and {None, "decision_function"} & set(self.options.reads):
            # Under l1 alone, a feature's coefficients may shift together between their middle two.
            fits.needs_real_fit |= (
                (strengths[:, 0] > 0) & ~strengths[:, 1:].any(axis=1) & self.options.as_estimator
            )
        if self.options.as_estimator and data.loss == LOGISTIC:
            # Columns with no penalty may separate the classes. No optimum exists then, and the
            # estimator's answer is wherever its own solver stops.
            fits.needs_real_fit |= self._leaves_a_column_free(shape, strengths)
        return fits

    def _leaves_a_column_free(self, shape: Penalty, strengths: Array) -> Array:
        """Tell for each row of `strengths` whether some feature has no penalty at all."""
        if not self.grouped:
            return np.count_nonzero(strengths, axis=1) == 0
        group_weights = np.empty(len(shape.l1))
        group_weights[shape.members] = np.repeat(shape.group, np.diff(shape.starts))
        weights = np.outer(strengths[:, 0], shape.l1) + np.outer(strengths[:, 2], group_weights)
        return ~weights.all(axis=1)

    @classmethod
    def gains_on_refit(cls, estimator: Estimator, fold: Fold) -> bool:
        return True

    def refit(self, values: Params) -> Fits:
        fold_solutions = self.options.fold_solutions
        return self.solve_path(0, [values], fold_solutions and self._averaged_start(fold_solutions))

    def _averaged_start(self, fold_solutions: FoldSolutions) -> Array:
        """Average the folds' solutions, if they are of the same classes and columns."""
        data = self.data[0]
        folds = fold_solutions.family.data
        start = data.cold()
        n_rows, n_features = data.fold.X.shape
        for other in folds:
            is_alike = other.is_dual == data.is_dual and other.fold.X.shape[1] == n_features
            if not (is_alike and np.array_equal(other.classes, np.asarray(data.classes))):
                return start
        if data.is_dual:
            if have_distinct_rows(fold_solutions.family.folds, n_rows):
                duals = [
                    s[:, f.fold.train.positions] for f, s in zip(folds, fold_solutions.warm_starts)
                ]
                totals, counts = sum_by_row(fold_solutions.family.folds, duals, n_rows)
                start[:, :n_rows] = totals / np.maximum(counts, 1)
                if start.shape[1] > n_rows:  # a free intercept
                    start[:, -1] = np.mean(
                        [duals_of_fold[:, -1] for duals_of_fold in fold_solutions.warm_starts],
                        axis=0,
                    )
            return start
        if all(other.lazy_design is data.lazy_design for other in folds):
            return np.mean(fold_solutions.warm_starts, axis=0)
        models = [
            other.design.model(solution.reshape(-1, other.design.width))
            for other, solution in zip(folds, fold_solutions.warm_starts)
        ]
        coefs, intercepts = (np.mean(part, axis=0) for part in zip(*models))
        return data.start_at(data.design.solution(coefs, intercepts))

    def rescaled_start(self, fold: int, other: Self, start: WarmStart, ratios: Array) -> WarmStart:
        data = self.data[fold]
        if data.is_dual:
            return start
        design = other.data[fold].design
        coefs, intercepts = design.model(start.reshape(-1, design.width))
        return data.start_at(data.design.solution(coefs * ratios, intercepts))


def _tighten_flat_models(
    data: LinearFold, shape: Penalty, strengths: Array, solved: Solved, tol: float
) -> None:
    """Solve on where the raw predictions hardly vary, since a small error would show there."""
    spreads = solved.decisions.take(data.fold.test.positions, 2).std(axis=2).max(axis=1)
    for k in np.flatnonzero((spreads > 0) & (spreads < _FLAT_SPREAD)):
        tighter = tol * max((spreads[k] / _FLAT_SPREAD) ** 2, 0.01) / 10
        again = data.solve(shape, strengths[[k]], solved.starts[k], tighter)
        if again.converged[0]:
            solved.coefs[k] = again.coefs[0]
            solved.decisions[k] = again.decisions[0]
            solved.starts[k] = again.starts[0]

"""Linear classifiers: a loss of the margin, and a penalty.

The loss is convex, so γ is infinite, and step 2 is the same model with the validation rows added
at weight 1/β.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from time import perf_counter
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ...engines.linear._classifiers import Preconditioner
from ...engines.linear._design import Design
from ...engines.linear._losses import HINGE, LOGISTIC, Loss
from ...engines.linear._packed import PackedDesign
from ...engines.linear._problem import Penalty
from ...estimators._groups import Partition
from ...solver._accelerated import Tuning
from ...utils._exceptions import NotModelled, OutOfReach
from ...utils._sklearn import class_weights
from ...utils._threads import thread_map
from ...utils._typing import Array, Estimator, Matrix, Params, WarmStart
from .._family import Donor, Fits, FoldRelaxation, MayStopShort, Options, Path
from .._folds import Fold, have_distinct_rows, read_labels, sum_by_row
from .._ranges import NullModel
from ._classifier_fits import ClassifierFits
from ._classifier_folds import ClassifierFold, LazyDesign, Solved, Targets, class_targets
from ._penalties import PATH_ENTRIES, PenalisedFamily
from ._solver_choice import DataShape, choose_solver

_USUAL_TOL = 1e-4  # an estimator's tol below this tightens our own
_FLAT_SPREAD = 0.1  # of raw predictions; a larger one would solve more models twice
_SMALLEST_THREADED_X = 5000  # entries; on fewer, threads cost more than they save
_LARGE_TUNING = Tuning(tol=2e-3, initial_penalty=10.0, max_penalty=100.0, merit_gap=0.15)


def asks_for_dual(model: Estimator) -> bool:
    """By default `dual` may be a word, such as "deprecated"."""
    return not isinstance(model.dual, str) and bool(model.dual)


class Form(NamedTuple):
    """What kind of model an estimator's settings make."""

    loss: Loss
    softmax: bool  # or else one class against the rest
    intercept: float  # the value of its column; 0 for none
    free_intercept: bool  # liblinear penalises it


class _State(NamedTuple):
    lower: ClassifierFits
    relaxed: ClassifierFits
    preconditioners: list[Preconditioner]


class MarginFamily(PenalisedFamily, MayStopShort):
    """A subclass gives the `form`, and says how its parameters set the penalty's strength."""

    tuning = Tuning(tol=1e-3, initial_penalty=100.0, max_penalty=1e6, merit_gap=0.05)
    n_starts = 2
    gives_probabilities = True
    adds_repeated_entries = True
    fits_type: ClassVar[type[ClassifierFits]] = ClassifierFits

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        form = self.form(estimator)
        targets = [self.targets_of(fold, form) for fold in folds]
        X = folds[0].X
        shape = DataShape.of(X, targets[0].depth * len(targets[0].problems))
        self.is_text = shape.is_text
        self.is_large = shape.is_large
        strictness = min(max(estimator.tol / _USUAL_TOL, 1e-3), 1.0)
        if self.grouped or options.is_short_lived:  # the gradients of vectors need the exact solver
            shape = shape._replace(is_large=False, is_text=False)
        choice = choose_solver(
            shape,
            form.loss,
            is_softmax=form.softmax,
            is_ridge=self.is_plain_ridge(),
            has_plain_scales=shape.is_text and self.has_plain_scales,
            strictness=strictness,
            is_refit=options.is_refit,
        )
        self._tols = choice.decrement_tol, choice.gap_tol
        if options.is_short_lived and self.is_plain_ridge():
            self._tols = 100 * choice.decrement_tol, choice.gap_tol
        self._is_loose = choice.is_loose
        if choice.is_loose:
            self.tuning = _LARGE_TUNING
        # Single precision cannot feel a faint slope.
        self.has_plateaus |= choice.fold_type is not ClassifierFold
        designs = {id(fold.X): self._design(fold.X, form, choice.fold_type) for fold in folds}
        self.data = [
            choice.fold_type(fold, designs[id(fold.X)], form.loss, fold_targets)
            for fold, fold_targets in zip(folds, targets)
        ]
        if self.grouped:  # only now can its groups be checked against the data
            self._penalties  # noqa: B018
        n_coefficients = shape.n_outputs * (max(fold.X.shape[1] for fold in folds) + 1)
        self._budget = options.budget(16 * len(folds) * n_coefficients**2) / len(folds)
        self._n_threads = options.n_threads if X.size >= _SMALLEST_THREADED_X else 1

    def targets_of(self, fold: Fold, form: Form) -> Targets:
        """State what the loss is taken against on a fold."""
        labels = fold.y[fold.train.positions]
        classes = np.unique(labels)
        weights = class_weights(self.estimator.class_weight, classes, labels, fold.train.weights)
        if not (weights > 0).all():
            raise NotModelled("a class_weight is not positive")
        return class_targets(fold, classes, weights, form.softmax, not self.options.rows_alike)

    def _design(self, X: Matrix, form: Form, fold_type: type[ClassifierFold]) -> LazyDesign:
        if self.options.donor is not None:
            given = self.options.donor.family.data[0]
            if given.fold.X is X and type(given) is fold_type:
                return given.lazy_design
        if fold_type is not ClassifierFold:
            return LazyDesign(PackedDesign, X, form.intercept, form.free_intercept)
        is_wide = X.shape[1] > X.shape[0]
        turn = self.is_plain_ridge() and (is_wide or not self.options.is_short_lived)
        return LazyDesign(Design, X, form.intercept, form.free_intercept, turn, self.grouped)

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
        """Whether the penalty is ½‖w‖² for every candidate."""

    def draws_steps(self, model: Estimator) -> bool:
        return getattr(model, "solver", "") in ("", "sag", "saga") or asks_for_dual(model)

    def _shape(self, data: ClassifierFold) -> tuple[Partition | None, Penalty]:
        return None, Penalty.ungrouped(np.ones(data.design.n_penalised))

    read_target = staticmethod(read_labels)

    @classmethod
    def can_fit(cls, fold: Fold) -> bool:
        return super().can_fit(fold) and fold.has_classes()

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

    def _tol(self, fold: int, strengths: Array) -> float:
        is_kinked = self.data[fold].loss == HINGE or strengths[:, ::2].any()
        return self._tols[bool(is_kinked)]

    def _solve(
        self, fold: int, values: Sequence[Params], starts: Array, kept: Sequence[Preconditioner],
        penalty: float | None = None, test_weight: float = 0.0,
    ) -> ClassifierFits:  # fmt: skip
        began = perf_counter()
        data = self.data[fold]
        strengths = np.array([self.strengths(point, fold) for point in values], float)
        tol = self._tol(fold, strengths)
        if penalty is not None:  # the gradient is β times a difference of two solutions
            power = 2 if tol == self._tols[0] else 1  # a decrement is the square of an error
            tol *= min(100 / penalty, 1.0) ** power
            tol = max(tol, 1e-13)
        solved = data.solve(
            self.shape_at(values[0], fold), strengths, starts, kept, tol, test_weight
        )
        if self._is_loose and penalty is None:
            self._tighten_flat_models(fold, values[0], strengths, solved, kept, tol)
        seconds = perf_counter() - began
        fits = self.fits_type(fold, data, solved, strengths, seconds, self.groups[fold])
        is_kinked = data.loss == HINGE or strengths[:, ::2].any(axis=1).all()
        if self.options.reads_values and is_kinked:
            fits.flag_faint_rankings()
        if data.depth % 2 == 0 and {None, "decision_function"} & set(self.options.reads):
            # Under l1 alone, a feature's coefficients may shift together between their middle two.
            fits.needs_real_fit |= (
                (strengths[:, 0] > 0) & ~strengths[:, 1:].any(axis=1) & self.options.as_estimator
            )
        if self.options.as_estimator and data.loss == LOGISTIC:
            # Columns with no penalty may separate the classes. No optimum exists then, and the
            # estimator's answer is wherever its own solver stops.
            fits.needs_real_fit |= self._leaves_a_column_free(values[0], fold, strengths)
        return fits

    def _tighten_flat_models(
        self,
        fold: int,
        values: Params,
        strengths: Array,
        solved: Solved,
        kept: Sequence[Preconditioner],
        tol: float,
    ) -> None:
        """Solve on where the raw predictions hardly vary, since a small error would show there."""
        validation = solved.decisions.take(self.folds[fold].test.positions, 2)
        spreads = validation.std(axis=2).max(axis=1)
        shape = self.shape_at(values, fold)
        for k in np.flatnonzero((spreads > 0) & (spreads < _FLAT_SPREAD)):
            tighter = tol * max((spreads[k] / _FLAT_SPREAD) ** 2, 0.01) / 10
            again = self.data[fold].solve(shape, strengths[[k]], solved.starts[k], kept, tighter)
            if again.converged[0]:
                solved.coefs[k] = again.coefs[0]
                solved.decisions[k] = again.decisions[0]
                solved.starts[k] = again.starts[0]

    def _leaves_a_column_free(self, values: Params, fold: int, strengths: Array) -> Array:
        """Tell for each row of `strengths` whether some feature has no penalty at all."""
        shape = self.shape_at(values, fold)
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
        data = self.data[0]
        start = data.cold()
        if self.options.donor is not None:
            start = self._donated_start(self.options.donor)
        return self._solve(0, [values], start, data.preconditioners(self._budget))

    def _donated_start(self, donor: Donor) -> Array:
        """Average the folds' solutions, if they are of the same classes and columns."""
        data = self.data[0]
        folds = donor.family.data
        start = data.cold()
        n_rows, n_features = data.fold.X.shape
        for other in folds:
            is_alike = other.is_dual == data.is_dual and other.fold.X.shape[1] == n_features
            if not (is_alike and np.array_equal(other.classes, np.asarray(data.classes))):
                return start
        if data.is_dual:
            if have_distinct_rows(donor.family.folds, n_rows):
                duals = [s[:, f.fold.train.positions] for f, s in zip(folds, donor.warm_starts)]
                totals, counts = sum_by_row(donor.family.folds, duals, n_rows)
                start[:, :n_rows] = totals / np.maximum(counts, 1)
                if start.shape[1] > n_rows:  # a free intercept
                    start[:, -1] = np.mean(
                        [duals_of_fold[:, -1] for duals_of_fold in donor.warm_starts], axis=0
                    )
            return start
        if all(other.lazy_design is data.lazy_design for other in folds):
            return np.mean(donor.warm_starts, axis=0)
        models = [
            other.design.model(solution.reshape(-1, other.design.width))
            for other, solution in zip(folds, donor.warm_starts)
        ]
        coefs, intercepts = (np.mean(part, axis=0) for part in zip(*models))
        return data.start_at(data.design.solution(coefs, intercepts))

    def walk(self, path: Path, candidates: Sequence[Params]) -> Iterator[tuple[list[int], Fits]]:
        for fold in path.folds:
            data = self.data[fold]
            starts = data.cold()
            kept = data.preconditioners(self._budget)
            n_outputs = max(data.depth * len(data.problems), 2)
            batch = max(PATH_ENTRIES // (n_outputs * sum(data.fold.X.shape)), 8)
            for first in range(0, len(path.candidates), batch):
                indices = path.candidates[first : first + batch]
                fits = self._solve(fold, [candidates[index] for index in indices], starts, kept)
                starts = np.nan_to_num(fits.warm_starts[-1])
                yield indices, fits

    def allowance(self, loss: float) -> float:
        return 1e-2 * loss

    def review(self, fitted: Estimator) -> tuple[float, Fits]:
        data = self.data[0]
        values = self.own_values(fitted)
        coefs = np.atleast_2d(fitted.coef_)
        intercepts = np.broadcast_to(fitted.intercept_, len(coefs))
        theirs = data.design.solution(coefs, intercepts)
        fits = self._solve(0, [values], data.start_at(theirs), data.preconditioners(self._budget))
        decisions = (data.fold.X @ coefs.T + intercepts).T.astype(np.float64)
        ours = fits.solved.coefs[0]
        width = data.design.n_penalised
        excess = data.mean_losses(decisions[None])[0][0] - fits.train_losses[0]
        excess += self.penalty_rise(values, 0, ours[:, :width], theirs[:, :width], 0.0)[0]
        least = self.penalty_rise(values, 0, 0 * ours[:, :width], ours[:, :width], 0.0)[0]
        if excess > 0.1 * (least + fits.train_losses[0]):
            excess = max(excess, 1.0)  # near separation the whole objective is below any allowance
        return excess / len(data.problems), fits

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
        if isinstance(state, _State):
            start = state.lower.warm_starts[0]
            kept = state.preconditioners
        else:
            start = data.cold() if state is None else state
            kept = data.preconditioners(self._budget)
        if self.options.is_short_lived and self._is_smooth():
            lower = self._solve(fold, [values], start, kept, 100.0)
            if not lower.converged[0]:
                raise OutOfReach
            relaxed = copy.copy(lower)
            step = data.drift(self.strength(values, fold), lower.solved.decisions[0])
            relaxed.solved = lower.solved._replace(coefs=lower.solved.coefs + step / penalty)
            width = data.design.n_penalised
            coefs = (fits.solved.coefs[0, :, :width] for fits in (lower, relaxed))
            gradient = self.penalty_rise(
                values, fold, next(coefs), next(coefs), penalty / len(data.problems)
            )[1]
            return FoldRelaxation(lower.losses[0], 0.0, gradient, _State(lower, relaxed, kept))
        lower = self._solve(fold, [values], start, kept, penalty)
        if not lower.converged[0]:
            raise OutOfReach
        relaxed = self._solve(fold, [values], lower.warm_starts[0], kept, penalty, 1.0 / penalty)
        width = data.design.n_penalised
        share = 1.0 / len(data.problems)
        coefs = (fits.solved.coefs[0, :, :width] for fits in (lower, relaxed))
        rise, gradient = self.penalty_rise(values, fold, next(coefs), next(coefs), penalty * share)
        violation = share * (rise + relaxed.train_losses[0] - lower.train_losses[0])
        return FoldRelaxation(relaxed.losses[0], violation, gradient, _State(lower, relaxed, kept))

    @property
    def block_tuning(self) -> Tuning:
        if self._is_smooth():
            return type(self).tuning._replace(
                initial_penalty=1e7, max_penalty=1e7, foresees=True, tol=4e-3
            )
        return type(self).tuning

    def _is_smooth(self) -> bool:
        return self.is_plain_ridge() and self.data[0].loss != HINGE

    def loss_of_guessing(self) -> float:
        data = self.data[0]
        if data.classes is None:
            return 0.0
        return math.log(max(data.depth, 2)) if data.loss == LOGISTIC else 1.0

    def carried_over(self, fold: int, other: Self, state: WarmStart, ratios: Array) -> WarmStart:
        data = self.data[fold]
        if data.is_dual:
            return state.lower.warm_starts[0]
        coefs, intercepts = other.data[fold].design.model(state.lower.solved.coefs[0])
        return data.start_at(data.design.solution(coefs * ratios, intercepts))

    def block_slopes(
        self,
        fold: int,
        values: Params,
        relaxation: FoldRelaxation,
        penalty: float,
        blocks: Sequence[slice],
    ) -> Array:
        data = self.data[fold]
        lower = data.design.model(relaxation.state.lower.solved.coefs[0])[0]
        relaxed = data.design.model(relaxation.state.relaxed.solved.coefs[0])[0]
        slopes = self.slopes_of_blocks(values, fold, lower, relaxed, blocks)
        return penalty / len(data.problems) * slopes

    def settle(self, values: Params, states: Sequence[WarmStart]) -> list[Fits]:
        return [state.lower for state in states]

    def relaxed_fits(self, values: Params, states: Sequence[WarmStart]) -> list[Fits]:
        return [state.relaxed for state in states]

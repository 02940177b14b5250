"""Linear classifiers: a loss of the margin, and a penalty.

The loss is convex, so γ is infinite, and step 2 is the same model with the validation rows added
at weight 1/β.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._exceptions import NotModelled, OutOfReach
from ..._sklearn import class_weights
from ..._threads import thread_map
from ..._typing import Array, Estimator, Params
from ...engines.linear._classifiers import Preconditioner
from ...engines.linear._design import Design
from ...engines.linear._losses import HINGE, Loss
from ...engines.linear._packed import PackedDesign
from ...engines.linear._problem import Penalty
from ...estimators._groups import Partition
from ...solver._accelerated import Tuning
from .._family import Fits, FoldRelaxation, MayStopShort, Options, Path
from .._folds import Fold, read_labels
from ._classifier_fits import ClassifierFits
from ._classifier_folds import ClassifierFold, LazyDesign
from ._large_folds import BatchedFold, DualFold
from ._penalties import PATH_ENTRIES, PenalisedFamily

# On large data a score rests on many rows, and no longer shows a solver's last digits.
_LARGE_ROWS, _LARGE_PASS = 2000, 10**6  # the second counts the multiplications of one gradient
_TEXT_PASS = 3 * 10**4  # likewise, from which wide sparse rows are quicker to solve in the dual
_LARGE_FALL, _SMALL_FALL, _LARGE_GAP = 1e-4, 2e-6, 1e-3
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
    remedy = "Scale the features, raise max_iter, or lower tol"

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        form, self.data = self.form(estimator), []
        X, n_classes = folds[0].X, len(np.unique(folds[0].y[folds[0].train.positions]))
        n_lines = n_classes if n_classes > 2 else 1
        is_wide = sparse.issparse(X) and X.shape[1] > X.shape[0]
        self.is_text = is_wide and X.size * n_lines >= _TEXT_PASS
        is_costly = self.is_text or X.size * n_lines >= _LARGE_PASS
        self.is_large = is_costly and X.shape[0] >= _LARGE_ROWS
        care = min(max(estimator.tol * 1e4, 1e-3), 1.0)
        # Newton's forecast of the objective's fall, and the duality gap, which is more cautious.
        self._tols = care * (1e-7 if sparse.issparse(X) else 1e-8), care * 1e-5
        kind, arguments = self._solver(form, n_lines, care)
        designs = {id(fold.X): LazyDesign(arguments[0], fold.X, *arguments[1:]) for fold in folds}
        for fold in folds:
            labels = fold.y[fold.train.positions]
            classes = np.unique(labels)
            weights = class_weights(estimator.class_weight, classes, labels, fold.train.weights)
            if not (weights > 0).all():
                raise NotModelled("a class_weight is not positive")
            design, weighs = designs[id(fold.X)], not options.rows_alike
            self.data.append(kind(fold, design, form.loss, classes, weights, form.softmax, weighs))
        if self.grouped:  # only now can its groups be checked against the data
            self._penalties  # noqa: B018
        self._budget = options.budget / len(folds)
        self._n_threads = options.n_threads if X.size >= 5000 else 1

    def _solver(self, form: Form, n_lines: int, care: float) -> tuple[type[ClassifierFold], Any]:
        """The kind of fold; and the kind of its design, with all its arguments but X."""
        columns = form.intercept, form.free_intercept
        is_smooth = self.is_plain_ridge() and form.loss != HINGE
        is_dual = is_smooth and self.is_text and self.has_plain_scales
        is_dual &= not (form.softmax and n_lines > 1)
        if (self.is_large or is_dual) and care == 1 and not self.grouped:
            self.tuning, self._tols = _LARGE_TUNING, (self._tols[0], _LARGE_GAP)
            if is_smooth:
                self._tols = _LARGE_FALL if self.is_large else _SMALL_FALL, _LARGE_GAP
                self.has_plateaus = True  # rough solves cannot feel a faint slope
                return DualFold if is_dual else BatchedFold, (PackedDesign, *columns)
        # Turning X pays over many solves. A review makes one, and must keep the axes.
        turn = self.is_plain_ridge() and not hasattr(self.estimator, "coef_")
        return ClassifierFold, (Design, *columns, turn, self.grouped)

    @cached_property
    def _penalties(self) -> list[tuple[Partition | None, Penalty]]:
        """Left until a solve needs them, as are the designs: retracing needs neither."""
        return [self._shape(data) for data in self.data]

    groups = property(lambda self: [each[0] for each in self._penalties])  # type: ignore[assignment]
    shapes = property(lambda self: [each[1] for each in self._penalties])  # type: ignore[assignment]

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
        sizes = (data.fold.X.shape[data.loss != HINGE] + 1 for data in self.data)
        return sum(size * d.depth * len(d.problems) for size, d in zip(sizes, self.data))

    def largest_useful_l1(self) -> float:
        """About the l1 strength that keeps every coefficient at zero."""
        data = self.data[0]
        labels, weights = data.problems[0].labels, data.problems[0].train
        is_first = labels == labels.max()
        slopes = data.design.correlations(weights * (is_first - weights @ is_first / weights.sum()))
        return float(np.abs(slopes).max()) or 1.0

    def _tol(self, fold: int, strengths: Array) -> float:
        is_kinked = self.data[fold].loss == HINGE or strengths[:, ::2].any()
        return self._tols[bool(is_kinked)]

    def _solve(
        self, fold: int, values: Sequence[Params], starts: Array, kept: Sequence[Preconditioner],
        penalty: float | None = None, test_weight: float = 0.0,
    ) -> ClassifierFits:  # fmt: skip
        began, data = perf_counter(), self.data[fold]
        strengths = np.array([self.strengths(each, fold) for each in values], float)
        tol = self._tol(fold, strengths)
        if penalty is not None:  # the gradient is β times a difference of two solutions
            tol = max(min(tol, tol * (100 / penalty) ** (2 if tol == self._tols[0] else 1)), 1e-13)
        found = data.solve(
            self.shape_at(values[0], fold), strengths, starts, kept, tol, test_weight
        )
        seconds = perf_counter() - began
        fits = ClassifierFits(fold, data, found, strengths, seconds, self.groups[fold])
        is_kinked = data.loss == HINGE or strengths[:, ::2].any(axis=1).all()
        if self.options.reads_values and is_kinked:
            fits.flag_faint_rankings()
        if data.depth % 2 == 0 and {None, "decision_function"} & set(self.options.reads):
            # Under l1 alone, a feature's coefficients may shift together between their middle two.
            fits.needs_real_fit |= (
                (strengths[:, 0] > 0) & ~strengths[:, 1:].any(axis=1) & self.options.as_estimator
            )
        return fits

    def walk(self, path: Path, candidates: Sequence[Params]) -> Iterator[tuple[list[int], Fits]]:
        for fold in path.folds:
            data = self.data[fold]
            starts, kept = data.cold(), data.preconditioners(self._budget)
            batch = max(PATH_ENTRIES // (len(data.classes) * sum(data.fold.X.shape)), 8)
            for first in range(0, len(path.candidates), batch):
                indices = path.candidates[first : first + batch]
                fits = self._solve(fold, [candidates[index] for index in indices], starts, kept)
                starts = np.nan_to_num(fits.warm_starts[-1])
                yield indices, fits

    def allowance(self, loss: float) -> float:
        return 1e-2 * loss

    def review(self, fitted: Estimator) -> tuple[float, Fits]:
        data, values = self.data[0], self.own_values(fitted)
        theirs = data.design.solution(fitted.coef_, fitted.intercept_)
        fits = self._solve(0, [values], data.start_at(theirs), data.preconditioners(self._budget))
        decisions = (data.fold.X @ fitted.coef_.T + fitted.intercept_).T.astype(np.float64)
        ours, width = fits.solved.coefs[0], data.design.n_penalised
        excess = data.mean_losses(decisions[None])[0][0] - fits.train_losses[0]
        excess += self.penalty_rise(values, 0, ours[:, :width], theirs[:, :width], 0.0)[0]
        least = self.penalty_rise(values, 0, 0 * ours[:, :width], ours[:, :width], 0.0)[0]
        if excess > 0.1 * (least + fits.train_losses[0]):
            excess = max(excess, 1.0)  # near separation the whole objective is below any allowance
        return excess / len(data.problems), fits

    def relax(
        self, values: Params, states: Sequence[Any], penalty: float, moving: Sequence[str]
    ) -> list[FoldRelaxation]:
        def on_fold(fold: int) -> FoldRelaxation:
            return self._relax_fold(fold, values, states[fold], penalty)

        return thread_map(on_fold, range(len(self.folds)), self._n_threads)

    def _relax_fold(self, fold: int, values: Params, state: Any, penalty: float) -> FoldRelaxation:
        data = self.data[fold]
        if isinstance(state, _State):
            start, kept = state.lower.warm_starts[0], state.preconditioners
        else:
            start, kept = (
                data.cold() if state is None else state,
                data.preconditioners(self._budget),
            )
        lower = self._solve(fold, [values], start, kept, penalty)
        if not lower.converged[0]:
            raise OutOfReach
        relaxed = self._solve(fold, [values], lower.warm_starts[0], kept, penalty, 1.0 / penalty)
        width, share = data.design.n_penalised, 1.0 / len(data.problems)
        coefs = (fits.solved.coefs[0, :, :width] for fits in (lower, relaxed))
        rise, gradient = self.penalty_rise(values, fold, next(coefs), next(coefs), penalty * share)
        violation = share * (rise + relaxed.train_losses[0] - lower.train_losses[0])
        return FoldRelaxation(relaxed.losses[0], violation, gradient, _State(lower, relaxed, kept))

    def settle(self, values: Params, states: Sequence[Any]) -> list[Fits]:
        return [state.lower for state in states]

    def relaxed_fits(self, values: Params, states: Sequence[Any]) -> list[Fits]:
        return [state.relaxed for state in states]

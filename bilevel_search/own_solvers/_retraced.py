"""Families that take the very steps of the estimator's own solver, and so end where it ends."""

from collections.abc import Sequence
from copy import deepcopy
from time import perf_counter
from typing import Any, Generic, TypeVar, cast

import numpy as np
from scipy import sparse
from sklearn.utils import check_random_state

from ..engines._compiled import linear_loops
from ..engines.linear._batches import STALLED, Batch, Stopping, solve_batch
from ..engines.linear._design import dense_if_cheaper
from ..engines.linear._least_squares import cycle_from_zero
from ..engines.linear._packed import PackedDesign, PackedRows
from ..engines.linear._problem import GRAM, SparseLines
from ..models._family import Family, Path
from ..models._fits import Fits, shared_seconds
from ..models._responses import near_ties, responses_from
from ..models.linear._least_squares import LeastSquaresFamily
from ..models.linear._least_squares_fits import LinearFits
from ..models.linear._linear_folds import LinearFold
from ..models.linear._loss_family import LossFamily
from ..utils._sklearn import VERSION, fill_glm
from ..utils._typing import Array, Estimator, Params

Original = TypeVar("Original", bound=Family)  # the family that solves for the optimum

_SINGLE_PRECISION_FROM = 10**6  # multiplications in one gradient; below it, time is spent elsewhere
_MOST_LINES = 16  # of one batch: enough for fast matrix products, and more would idle other threads
_MOST_COEFFICIENTS = 2**21  # of one batch, each with some thirty numbers of the solver's state
_MANY_PASSES = 60  # over X, from which on solving for the optimum is the quicker
_LIBLINEAR_WARNING = "Liblinear failed to converge, increase the number of iterations."


class Retraced(Family, Generic[Original]):
    """It only walks a grid. A fit is `converged` unless the estimator would give its `warning`."""

    warning: str
    is_expensive = False  # its steps take far longer than finding the optimum does

    def __init__(self, family: Original, model: Estimator) -> None:
        super().__init__(model, family.folds, family.options)
        self.family = family
        self.n_outputs = family.n_outputs

    def state_size(self) -> int:
        return self.family.state_size()


class CyclicDescent(Retraced[LeastSquaresFamily]):
    """ElasticNet's and Lasso's, on each fold's Gram matrix or its residuals."""

    warning = "Objective did not converge. Raise max_iter, or use a stronger penalty."

    def __init__(self, family: LeastSquaresFamily, model: Estimator) -> None:
        super().__init__(family, model)
        self.is_expensive = family.data[0].train.layout != GRAM

    def solve_path(self, fold: int, points: Sequence[Params], *_: Any, **__: Any) -> Fits:
        began = perf_counter()
        model = self.estimator
        strengths = self.family.strengths_of(points, fold)
        # Without a penalty it warns, and the test for a ridge alone was another before 1.9.
        is_odd = ~np.any(strengths if VERSION >= (1, 9) else strengths[:, :1], axis=1)
        solutions = cycle_from_zero(
            self.family.data[fold].train,
            np.where(is_odd[:, None], np.inf, strengths),
            bool(model.positive),
            model.tol,
            1 if is_odd.all() else model.max_iter,
        )
        fits = LinearFits(self.family, fold, solutions, strengths, began)
        fits.needs_real_fit |= is_odd
        fits.iterations = solutions.rounds
        return fits


class _LinearModels(Fits):
    """Coefficients have the shape candidates × decision values × features."""

    def __init__(self, index: int, data: LinearFold, coefs: Array, intercepts: Array) -> None:
        self.fold = index
        self._data = data
        self.classes = data.classes
        self._coefs = coefs
        self._intercepts = intercepts
        self._test_decisions = self._decisions(False)
        self.losses = np.zeros(len(coefs))
        self.warm_starts = [None] * len(coefs)
        self.needs_real_fit = ~np.all(np.isfinite(self._test_decisions), axis=(1, 2))
        if self.classes is not None:
            self.needs_real_fit |= near_ties(self._test_decisions, 1e-10)

    def _decisions(self, on_train: bool) -> Array:
        fold = self._data.fold
        flat = self._coefs.reshape(self._intercepts.size, -1)
        values = (fold.X[fold.scored(on_train).positions] @ flat.T).T
        return values.reshape(*self._intercepts.shape, -1) + self._intercepts[:, :, None]

    def response(self, method: str, on_train: bool) -> Array:
        if on_train:
            values = self._decisions(True)
        else:
            values = self._test_decisions
        if self.classes is None:
            return self._data.loss.inverse_link(values[:, 0])
        return responses_from(values, method, self._data.depth > 1)

    def fill(self, index: int, estimator: Estimator) -> None:
        if self.classes is None:
            estimator.coef_ = self._coefs[index, 0]
            estimator.intercept_ = self._intercepts[index, 0]
            estimator.n_iter_ = 1
            fill_glm(estimator)
            return
        estimator.classes_ = self.classes
        estimator.n_iter_ = np.ones(1, np.int32)
        estimator.coef_ = self._coefs[index]
        estimator.intercept_ = self._intercepts[index]


class BatchedSteps(Retraced[LossFamily]):
    """scipy's L-BFGS-B, or if `is_newton` liblinear's trust region, for many C at once."""

    def __init__(self, family: LossFamily, model: Estimator, is_newton: bool) -> None:
        super().__init__(family, model)
        self._is_newton = is_newton
        self._form = family.form(model)
        if is_newton:
            self.warning = _LIBLINEAR_WARNING
        else:
            self.warning = (
                f"lbfgs failed to converge after {model.max_iter} iteration(s). Increase the "
                "number of iterations (max_iter), or scale the data."
            )
        data = family.data[0]
        self._n_lines = data.depth * len(data.problems)
        self._is_large = data.fold.X.size * self._n_lines >= _SINGLE_PRECISION_FROM
        self._is_large |= family.is_large and data.loss.has_log_link
        self._dtype: type = np.float64
        if self._is_large and family.folds[0].has_plain_scales:
            self._dtype = np.float32

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        """Put neighbours in one batch, since they need about as many steps."""
        order = sorted(range(len(candidates)), key=lambda k: self.family.difficulty(candidates[k]))
        size = max(_MOST_LINES * (1 if self._is_large else 32) // self._n_lines, 1)
        parts = np.array_split(order, -(-len(order) // size))
        return [Path(part.tolist(), [k]) for part in parts[::-1] for k in range(len(self.folds))]

    def solve_path(self, fold: int, points: Sequence[Params], *_: Any, **__: Any) -> Fits:
        began = perf_counter()
        data = self.family.data[fold]
        ridges = np.array([self.family.strength(values, fold) for values in points])
        coefs, intercepts, statuses, iterations, passes = self._solve(data, ridges, self._dtype)
        is_stalled = (statuses == STALLED).any(axis=1)
        if self._dtype is np.float32 and is_stalled.any():  # on the noise of its rounding
            again = self._solve(data, ridges[is_stalled], np.float64)
            coefs[is_stalled], intercepts[is_stalled], statuses[is_stalled] = again[:3]
        with np.errstate(all="ignore"):
            fits = _LinearModels(fold, data, coefs, intercepts)
        fits.needs_real_fit |= (statuses == STALLED).any(axis=1)
        fits.converged = (statuses == 1).all(axis=1)
        fits.seconds = shared_seconds(perf_counter() - began, 1e3 * passes.sum(axis=1))
        fits.iterations = iterations.max(axis=1)
        fits.is_quick = passes.mean(axis=1) < _MANY_PASSES
        return fits

    def _packed(self, data: LinearFold, dtype: type) -> tuple[PackedRows, Array]:
        """Pack the training rows. A mere check takes any sparse rows that are packed already."""
        is_check = not self.options.as_estimator
        may_reuse = is_check and dtype is np.float32 and sparse.issparse(data.fold.X)
        if may_reuse and isinstance(data.design, PackedDesign):
            return data.design.packed_rows, np.arange(len(data.fold.y))
        rows = np.flatnonzero(data.problems[0].train)
        X = dense_if_cheaper(data.fold.X) if is_check else data.fold.X
        return PackedRows(X, rows, self._form.intercept, dtype), rows

    def _solve(self, data: LinearFold, ridges: Array, dtype: type) -> tuple[Array, ...]:
        """Return the coefficients, the intercepts and each problem's report, by candidate."""
        model = self.estimator
        n_problems = len(data.problems)
        packed, rows = self._packed(data, dtype)
        shape = np.ones(len(packed.gradient_scales))
        shape[-1] = not (self._form.intercept and self._form.free_intercept)
        labels: Array = np.array([problem.labels[rows] for problem in data.problems], dtype)
        weights: Array = np.array([problem.train[rows] for problem in data.problems], dtype)
        tols = np.full(n_problems, float(model.tol))
        if self._is_newton:  # liblinear asks for more where one class is rare
            train = data.fold.train.positions[data.fold.train.weights > 0]
            shares = np.array([(problem.labels[train] > 0).mean() for problem in data.problems])
            tols *= np.minimum(shares, 1 - shares)
        least_gain = 1e-12 if self._is_newton else 64 * np.finfo(float).eps
        size = max(_MOST_COEFFICIENTS // (len(shape) * self._n_lines), 1)
        parts = []
        for some in np.array_split(ridges, -(-len(ridges) // size)):
            targets = np.tile(np.arange(n_problems), len(some))
            batch = Batch(
                data.loss, data.depth, packed.rows, labels, weights, targets,
                np.repeat(some, n_problems), shape,
            )  # fmt: skip
            gradient_scales = np.tile(packed.gradient_scales, data.depth)
            stopping = Stopping(
                self._is_newton, tols[targets], model.max_iter, least_gain, gradient_scales
            )
            starts = np.zeros(len(shape))
            starts[-1] = data.first_intercept
            parts.append(solve_batch(batch, stopping, starts))
        coefs, *reports, _ = (np.concatenate(field) for field in zip(*parts))
        coefs, intercepts = packed.unpacked(coefs.reshape(len(ridges), -1, len(shape)))
        return coefs, intercepts, *(report.reshape(len(ridges), n_problems) for report in reports)


class ShuffledDual(Retraced[LossFamily]):
    """LinearSVC's descent on the dual, on sparse rows, with the random numbers that it draws."""

    warning = _LIBLINEAR_WARNING

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        """Put the hardest first: on large data it may be the only one that is needed."""
        order = sorted(range(len(candidates)), key=lambda k: -self.family.difficulty(candidates[k]))
        if self.family.is_large:
            parts = [[index] for index in order]
        else:
            parts = [order]
        return [Path(part, [fold]) for part in parts for fold in range(len(self.folds))]

    def _bits(self) -> np.random.BitGenerator:
        """Seed a generator as a fit would, from a clone of any that the estimator was given."""
        source = check_random_state(deepcopy(self.estimator.random_state))
        bits = np.random.MT19937()
        np.random.RandomState(bits).seed(source.randint(2**31 - 1))
        return bits

    def solve_path(self, fold: int, points: Sequence[Params], *_: Any, **__: Any) -> Fits:
        began = perf_counter()
        model = self.estimator
        data = self.family.data[fold]
        rows = data.fold.train.positions[data.fold.train.weights > 0]
        rows = rows[np.argsort(data.fold.y[rows], kind="stable")]
        intercept = self.family.form(model).intercept
        packed = PackedRows(sparse.csr_array(data.fold.X), rows, intercept, np.float64)
        coefs = np.empty((len(points), len(data.problems), len(packed.gradient_scales)))
        passes = np.empty(coefs.shape[:2])
        for k, values in enumerate(points):
            strength = self.family.strength(values, fold)
            bits = self._bits()
            for p, problem in enumerate(data.problems):
                passes[k, p] = linear_loops.shuffle_dual(
                    cast(SparseLines, packed.rows), problem.labels[rows],
                    problem.train[rows] / strength, model.loss != "hinge", coefs[k, p], bits,
                    model.tol, model.max_iter,
                )  # fmt: skip
        fits = _LinearModels(fold, data, *packed.unpacked(coefs))
        fits.iterations = passes.max(axis=1)
        fits.is_quick = np.zeros(len(points), bool)  # packing the rows alone costs as much
        fits.converged = fits.iterations < model.max_iter
        fits.seconds = shared_seconds(perf_counter() - began, 1e3 * passes.sum(axis=1))
        return fits

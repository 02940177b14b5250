"""Fitted support vector machines on one fold, as libsvm would find them.

The optimum stands for libsvm's model only where the score does not hang on their difference. That
difference has three causes: libsvm's tolerance; the leeway of an intercept that no free variable
pins down; and its float32 kernel. Where they matter, libsvm's own steps are retraced. Where
rounding alone is large, or still decides, the candidate is left to a real fit.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ...engines._compiled import kernel_loops
from ...engines.kernel import _svm as engine
from ...engines.kernel._kernel_rows import KernelRows
from ...engines.kernel._points import scale_columns
from ...estimators._anisotropic_svc import AnisotropicSVC
from ...utils._sklearn import fill_svm
from ...utils._typing import Array, Estimator
from .._fits import Fits, shared_seconds
from ._svm_folds import SvmFold

_MOST_STEPS = 3_000_000
_SPARE_STEPS = 0.5  # of max_iter. A lower cost takes fewer steps, or hardly more.
_DOUBTFUL_SHARE = 0.08  # of the rows; few of these change their class, and as many for the better
# Among this few rows one swap shows in a score, so allow for libsvm's rare larger errors.
_FEW_RANKED = 50
_MORE_TOLS = 4.0
_FLAT = 20.0  # tolerances
_RETRACEABLE = 0.01  # the largest effect of rounding, in margins, under which steps stay libsvm's


def rounding_unit(fold: SvmFold, kernel: KernelRows) -> float:
    """Return the error in a decision value, per root of Σ dual² · diagonal."""
    relative = 3e-8 + 4e-16 * kernel.kernel.gamma * fold.layout.offset
    return relative * math.sqrt(kernel.mean_size) + 1e-150


class Solve(NamedTuple):
    """A path of costs on one kernel. Without `machines`, libsvm's steps must find them all."""

    kernel: KernelRows
    variables: engine.Variables
    costs: Array
    machines: engine.Machines | None
    is_scored: bool = True  # or else several classes need no votes, but only their loss


class SvmFits(Fits):
    """Holds the decision values, so that the kernel can be dropped."""

    def __init__(
        self, index: int, fold: SvmFold, estimator: Estimator, solve: Solve, reads_values: bool
    ) -> None:
        self.fold = index
        self._fold = fold
        self._estimator = estimator
        self.classes = fold.classes
        self._gamma = solve.kernel.kernel.gamma
        self._reads_values = reads_values
        self.machines = solve.machines or engine.Machines.empty(solve.variables, len(solve.costs))
        self.warm_starts = self.duals = self.machines.duals
        self.intercepts = self.machines.intercepts
        self._targets = fold.scored if solve.is_scored or len(fold.firsts) == 1 else []
        self._decisions = [
            engine.decisions(self.machines, solve.variables, solve.kernel, rows)
            for rows in self._targets
        ]
        self.converged = np.ones(len(solve.costs), bool)  # or else it is left to a real fit
        self.needs_real_fit = np.zeros(len(solve.costs), bool)
        self.seconds = np.zeros(len(solve.costs))
        self.losses = self._validation_losses()

    def took(self, seconds: float) -> None:
        self.seconds = shared_seconds(seconds, self.machines.reports[:, :, engine.WORK].sum(axis=1))

    @abstractmethod
    def _validation_losses(self) -> Array: ...

    @abstractmethod
    def _in_doubt(self, tol: float, others: Array) -> Array:
        """Mark the candidates × pairs whose scores a tolerance and other errors could change."""

    @abstractmethod
    def would_show(self, error: float) -> bool:
        """Tell whether errors of this size, pointing every way, could change a score."""

    def _rounding_decides(self, noise: Array) -> Array:
        """Mark the candidates whose retraced decisions are within `noise` of another score."""
        return np.zeros(len(noise), bool)

    def match_libsvm(self, solve: Solve) -> None:
        reports = self.machines.reports
        unit = rounding_unit(self._fold, solve.kernel)
        wanted = np.ones(reports.shape[:2], bool)
        limit = _RETRACEABLE * solve.variables.unit
        if solve.machines is not None:
            rounding = unit * np.sqrt(reports[:, :, engine.MASS])
            self.needs_real_fit = ~(self.machines.converged & np.isfinite(self.losses))
            wanted = self._in_doubt(self._estimator.tol, reports[:, :, engine.LEEWAY] + rounding)
            if self._estimator.max_iter > 0:
                self._flag_cut_short(solve)
            if not np.count_nonzero(wanted):
                return
            self.needs_real_fit |= (wanted & (rounding > limit)).any(axis=1)
        if not (solve.kernel.is_whole and solve.kernel.sizes.max() < 1e30):
            self.needs_real_fit |= wanted.any(axis=1)
        if solve.kernel.kernel.is_quick:
            # These kernel values are not rounded as libsvm's are, so its steps end elsewhere within
            # its tolerance. That shows if the decision values hardly spread beyond it.
            is_flat = self._decisions[0].std(axis=2) < _FLAT * self._estimator.tol
            self.needs_real_fit |= (wanted & is_flat).any(axis=1)
        wanted[self.needs_real_fit] = False
        if wanted.any():
            self._retrace(solve, wanted, unit, limit)
            self.losses = np.where(self.needs_real_fit, self.losses, self._validation_losses())

    def _replay(self, solve: Solve, index: int, pair: int) -> tuple[Array, float, float]:
        """Retrace libsvm. Returns its dual, its intercept, and the share of its steps."""
        order = self._fold.libsvm_order(pair)
        estimator = self._estimator
        bounds = order.signs * order.weights * (solve.costs[index] * order.class_weights)
        targets = order.signs * solve.variables.margins[order.variables]
        dual = np.empty(len(bounds))
        if estimator.max_iter > 0:
            most = min(estimator.max_iter, _MOST_STEPS)
        else:
            most = _MOST_STEPS
        intercept, n_steps = kernel_loops.replay_libsvm(
            solve.kernel, order.rows, targets, bounds, dual, estimator.tol,
            getattr(estimator, "shrinking", True), most,
        )  # fmt: skip
        return dual, intercept, n_steps / most

    def _flag_cut_short(self, solve: Solve) -> None:
        """Count libsvm's steps from the highest cost down, until they are few enough."""
        for index in reversed(range(len(solve.costs))):
            share = np.inf
            pairs = range(self.intercepts.shape[1])
            if solve.kernel.is_whole and not self.needs_real_fit[index]:
                share = max(self._replay(solve, index, pair)[2] for pair in pairs)
            if share <= _SPARE_STEPS:
                return
            self.needs_real_fit[index] |= share > 0.9

    def _retrace(self, solve: Solve, wanted: Array, unit: float, limit: float) -> None:
        kernel = solve.kernel
        chosen = np.nonzero(wanted)
        self.duals = self.duals.copy()
        self.intercepts = self.intercepts.copy()
        vectors = np.zeros((len(chosen[0]), len(kernel.diagonal)))
        for vector, index, pair in zip(vectors, *chosen):
            order = self._fold.libsvm_order(pair)
            dual, self.intercepts[index, pair], share = self._replay(solve, index, pair)
            self.needs_real_fit[index] |= share >= 1
            self.duals[index, order.lines, order.variables] = 0.0
            np.add.at(self.duals[index], (order.lines, order.variables), dual)
            vector += np.bincount(order.rows, dual, len(vector))
        # libsvm predicts in double precision.
        support = np.flatnonzero(vectors.any(axis=0))
        vectors = vectors[:, support]
        sizes = kernel.sizes[support]
        for rows, values in zip(self._targets, self._decisions):
            block = kernel.kernel.block(rows, support)
            values[chosen] = vectors @ block.T + self.intercepts[chosen][:, None]
        noise = np.zeros(wanted.shape)
        noise[chosen] = unit * np.sqrt(vectors**2 @ sizes)
        self.needs_real_fit |= ~(noise <= 2 * limit).all(axis=1) | self._rounding_decides(
            1e-6 * noise
        )

    def fill(self, index: int, estimator: Estimator) -> None:
        fold = self._fold.fold
        layout = self._fold.layout
        dual = self.duals[index]
        if self.classes is None:
            dual = dual.reshape(2, -1).sum(axis=0, keepdims=True)
        places = np.flatnonzero(dual.any(axis=0))
        positions = layout.source_rows[places]
        in_training = np.full(len(fold.y), -1)
        in_training[fold.train.positions] = np.arange(len(fold.train.positions))
        vectors = fold.X[positions].astype(np.float64, copy=False)
        svm = estimator
        if isinstance(estimator, AnisotropicSVC):
            given = estimator.feature_weights
            if given is None:
                weights = np.ones(fold.X.shape[1])
            else:
                weights = np.array(given, float)
            vectors = scale_columns(vectors, np.sqrt(weights))
            svm = estimator._plain_svc(self._gamma)
        counts = np.full(2, len(places))
        if self.classes is not None:
            svm.classes_ = self.classes
            svm.class_weight_ = self._fold.class_weights
            counts = np.bincount(self._fold.codes[places], minlength=len(self.classes))
        fill_svm(
            svm,
            support=in_training[positions],
            vectors=vectors,
            counts=counts,
            dual=dual[:, places],
            intercepts=self.intercepts[index],
            gamma=self._gamma,
            n_train=len(fold.train.positions),
        )
        if svm is not estimator:
            estimator._set_solution(svm, weights)


class SvcFits(SvmFits):
    """Classifiers, whose pairs of classes vote as they do in libsvm."""

    def _validation_losses(self) -> Array:
        return self.machines.reports[:, :, engine.HINGE].sum(axis=1) / self._fold.n_terms

    def would_show(self, error: float) -> bool:
        values = self._decisions[0]
        doubts = np.full(values.shape[:2], error)
        doubtful = engine.votes(values, doubts, len(self._fold.class_weights))[1]
        is_flat = self._reads_values and (values.std(axis=2) < 10 * error).any()
        return bool(is_flat or (doubtful.mean(axis=1) > _DOUBTFUL_SHARE).any())

    def _votes(self, on_train: bool, doubts: Array) -> tuple[Array, Array]:
        """Return each row's class, and the rows in doubt unless they are too few to matter."""
        n_classes = len(self._fold.class_weights)
        winners, doubtful = engine.votes(self._decisions[on_train], doubts, n_classes)
        if np.count_nonzero(doubtful):
            doubtful &= doubtful.sum(axis=1, keepdims=True) > 0.01 * doubtful.shape[1]
        return winners, doubtful

    def _in_doubt(self, tol: float, others: Array) -> Array:
        doubts = tol + others
        wanted = np.zeros(others.shape, bool)
        for on_train, values in enumerate(self._decisions):
            doubtful = self._votes(bool(on_train), doubts)[1]
            for index in set(doubtful.nonzero()[0].tolist()):
                nearest = np.abs(values[index][:, doubtful[index]]).min(axis=1)
                wanted[index] |= nearest <= doubts[index]
        if self._reads_values:  # a ranking is in doubt where many values crowd together
            ranked = np.sort(self._decisions[0], axis=2)
            lag = ranked.shape[2] // 50 + 1
            if ranked.shape[2] < _FEW_RANKED:
                doubts = doubts + _MORE_TOLS * tol
            crowded = ranked[:, :, lag:] - ranked[:, :, :-lag] < doubts[:, :, None]
            count = crowded.shape[2]  # among few rows, each swap counts for more
            wanted |= crowded.sum(axis=2) > min(0.25, 0.002 * count) * count
        return wanted

    def _rounding_decides(self, noise: Array) -> Array:
        decides = np.any(self._votes(False, noise)[1], axis=1)
        if self._reads_values:  # equal rows tie in any arithmetic, but these need not
            gaps = np.diff(np.sort(self._decisions[0], axis=2), axis=2)
            is_close = ((gaps > 0) & (gaps < noise[:, :, None])).any(axis=2)
            decides |= (is_close | (gaps.sum(axis=2) < noise)).any(axis=1)
        return decides

    def _one_vs_rest(self, values: Array) -> Array:
        identity = np.eye(len(self._fold.class_weights))
        firsts = identity[:, self._fold.firsts]
        seconds = identity[:, self._fold.seconds]
        confidence = (firsts - seconds) @ values
        votes = firsts @ (values >= 0) + seconds @ (values < 0)
        return votes + confidence / (3 * (np.abs(confidence) + 1))

    def response(self, method: str, on_train: bool) -> Array:
        values = self._decisions[on_train]
        estimator = self._estimator
        if values.shape[1] == 1:
            if method == "predict":
                return (values[:, 0] <= 0).astype(np.int64)
            return -values[:, 0]
        if method == "predict":
            if estimator.break_ties:
                return self._one_vs_rest(values).argmax(axis=1)
            n_classes = len(self._fold.class_weights)
            return engine.votes(values, np.zeros(values.shape[:2]), n_classes)[0]
        is_ovr = estimator.decision_function_shape == "ovr"
        return (self._one_vs_rest(values) if is_ovr else values).transpose(0, 2, 1)


class SvrFits(SvmFits):
    """Its `losses` are half the mean squared errors, until the family weights them."""

    def test_errors(self) -> Array:
        fold = self._fold.fold
        residuals = self._decisions[0][:, 0] - fold.y[fold.test.positions]
        return residuals**2 @ fold.test.weights / fold.test.weights.sum()

    def _validation_losses(self) -> Array:
        return 0.5 * self.test_errors()

    def would_show(self, error: float) -> bool:
        return bool((self.test_errors() < (8 * error) ** 2).any())

    def _in_doubt(self, tol: float, others: Array) -> Array:
        # Errors within the tolerance point every way, so they mostly cancel in a score.
        return 0.15 * tol + others > 0.003 * np.sqrt(2 * self.losses)[:, None]

    def response(self, method: str, on_train: bool) -> Array:
        return self._decisions[on_train][:, 0]

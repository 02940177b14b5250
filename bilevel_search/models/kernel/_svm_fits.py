"""A fitted support vector classifier on one fold."""

from typing import Any

import numpy as np

from ..._sklearn import fill_svc
from ..._typing import Array, Estimator
from ...engines.kernel._kernels import KernelRows, scale_columns
from ...engines.kernel._one_vs_one import Machine
from ...engines.kernel._svm import decisions, support
from ...estimators._anisotropic_svc import AnisotropicSVC
from .._family import Fits
from ._svm_folds import SvmFold

_ROUNDING, _TOLERANCE = 1e-8, 1e-3  # of a decision value, for dual variables of size 1


class SvmFit(Fits):
    """Holds the decision values, so that the kernel can be dropped."""

    default_metric = "accuracy_score"

    def __init__(
        self,
        index: int,
        fold: SvmFold,
        estimator: Estimator,
        machine: Machine,
        kernel: KernelRows,
        converged: bool,
        seconds: float,
    ) -> None:
        self.fold, self._fold, self._estimator, self.machine = index, fold, estimator, machine
        self.seconds, self.converged = np.array([seconds]), np.array([converged])
        self.slacks = fold.table.slacks(machine)
        self.losses, self.warm_starts = np.array([fold.test_hinge(self.slacks)]), [machine.dual]
        self._gamma = kernel.kernel.gamma
        self._decisions = [
            decisions(machine, fold.table.starts, kernel, fold.places(rows))
            for rows in (fold.fold.test, fold.fold.scored_train)
            if rows is not None
        ]

    def _tally(self, for_first: Array, for_second: Array) -> Array:
        """Sum values over the pairs, for each class (axis 0)."""
        table = self._fold.table
        identity = np.eye(len(table.classes))
        return identity[:, table.firsts] @ for_first + identity[:, table.seconds] @ for_second

    def _one_vs_rest(self, values: Array) -> Array:
        confidence = self._tally(values, -values)
        return self._tally(values >= 0, values < 0) + confidence / (3 * (np.abs(confidence) + 1))

    def needs_real_fit(self, index: int) -> bool:
        """With classes of one size and an extreme gamma, rounding alone decides the labels."""
        values = self._decisions[0]
        harmless = max(1, 0.01 * values.shape[1])
        if not self.converged[0] or np.count_nonzero(np.abs(values) <= _TOLERANCE) <= harmless:
            return False
        noise = _ROUNDING * min(np.abs(self.machine.dual).max(), 1.0)
        # On a near-identity kernel every variable tends to 1. If that is its bound too, the
        # intercept depends on which of them a solver leaves free.
        if (np.abs(np.abs(self.machine.dual) - 1) < 1e-12).any():
            noise = noise + np.minimum(np.ptp(values, axis=1, keepdims=True), _TOLERANCE)
        return bool((self._votes(values + noise) != self._votes(values - noise)).sum() > harmless)

    def _votes(self, values: Array) -> Array:
        """The code of each row's predicted class."""
        if len(values) == 1:
            return (values[0] <= 0).astype(np.int64)
        if self._estimator.break_ties:
            return self._one_vs_rest(values).argmax(axis=0)
        return self._tally(values > 0, values <= 0).argmax(axis=0)

    def quick_scores(self, metric: str, on_train: bool) -> Array | None:
        if metric != "accuracy_score":
            return None
        rows = self._fold.fold.scored(on_train)
        truth = self._fold.table.codes[self._fold.places(rows)]
        correct = self._votes(self._decisions[on_train]) == truth
        return np.array([rows.weights @ correct / rows.weights.sum()])

    def responses(self, index: int, on_train: bool) -> dict[str, Any]:
        classes, values = self._fold.table.classes, self._decisions[on_train]
        if len(values) == 1:
            decision = -values[0]
        elif self._estimator.decision_function_shape == "ovr":
            decision = self._one_vs_rest(values).T
        else:
            decision = values.T
        predicted = classes[self._votes(values)]
        return {"classes_": classes, "predict": predicted, "decision_function": decision}

    def fill(self, index: int, estimator: Estimator) -> None:
        fold, table, places = self._fold.fold, self._fold.table, support(self.machine.dual)
        positions = table.source_rows[places]
        in_training = np.full(len(fold.y), -1)
        in_training[fold.train.positions] = np.arange(len(fold.train.positions))
        vectors, svc = fold.X[positions].astype(np.float64), estimator
        if isinstance(estimator, AnisotropicSVC):
            given = estimator.feature_weights
            weights = np.ones(fold.X.shape[1]) if given is None else np.array(given, float)
            vectors, svc = (
                scale_columns(vectors, np.sqrt(weights)),
                estimator._plain_svc(self._gamma),
            )
        fill_svc(
            svc,
            classes=table.classes,
            class_weights=self._fold.class_weights,
            support=in_training[positions],
            vectors=vectors,
            counts=np.bincount(table.codes[places], minlength=len(table.classes)),
            dual=self.machine.dual[:, places],
            intercepts=self.machine.intercepts,
            gamma=self._gamma,
            n_train=len(fold.train.positions),
        )
        if svc is not estimator:
            estimator._set_solution(svc, weights)

"""Fitted linear classifiers on one fold."""

import numpy as np

from ...engines.linear._losses import HINGE, LOGISTIC
from ...estimators._groups import Partition
from ...utils._typing import Array, Estimator
from .._fits import Fits, shared_seconds
from .._responses import near_ties, responses_from
from ._linear_folds import LinearFold, Solved


class LinearFits(Fits):
    """A path's solutions, with those marked whose score only a real fit can tell."""

    def __init__(
        self,
        index: int,
        fold: LinearFold,
        solved: Solved,
        strengths: Array,
        seconds: float,
        groups: Partition | None,
    ) -> None:
        self.fold = index
        self._fold = fold
        self.solved = solved
        self._groups = groups
        self.classes = fold.classes
        self.warm_starts = solved.starts
        self.converged = solved.converged
        self.seconds = shared_seconds(seconds, solved.work)
        # Decisions move step by step, and the rounding of a step that is undone would break ties.
        if np.count_nonzero(strengths[:, ::2]) or not solved.coefs.any(axis=2).all():
            solved.decisions[:] = fold.design.decisions(solved.coefs)
        self.train_losses, test_losses = fold.mean_losses(solved.decisions)
        self.losses = test_losses / len(fold.problems)
        self._test_decisions = solved.decisions.take(fold.fold.test.positions, 2)
        self.needs_real_fit = ~np.isfinite(self.losses)
        if fold.design.has_free and self.classes is not None:
            self.needs_real_fit |= near_ties(self._test_decisions, 1e-7)
        if fold.loss == HINGE:  # its optimum can be a constant, and the tolerance then breaks ties
            self.needs_real_fit |= near_ties(self._test_decisions, 1e-3, least_rows=2)
        is_unpenalised = np.asarray(~strengths.any(axis=1))
        if np.count_nonzero(is_unpenalised | ~self.converged):
            self._flag_missing_optima(is_unpenalised)

    def _flag_missing_optima(self, is_unpenalised: Array) -> None:
        fold = self._fold
        is_wide = fold.fold.X.shape[1] >= len(fold.fold.train.positions)
        if self.classes is None:  # without a penalty, wide data has many interpolants
            self.needs_real_fit |= is_wide & is_unpenalised
        if fold.loss == LOGISTIC:
            # Separable classes with next to no penalty have no optimum within reach.
            is_free = is_unpenalised | ~self.converged
            self.needs_real_fit |= is_free & (self.train_losses < 1e-6 * len(fold.problems))
            runaway = np.abs(self.solved.decisions).max(axis=(1, 2)) > 30
            self.needs_real_fit |= (runaway | is_wide) & is_unpenalised

    def flag_faint_rankings(self) -> None:
        """Ask for real fits where a kink leaves so little that the tolerance decides."""
        spreads = np.ptp(self._test_decisions, axis=2)
        self.needs_real_fit |= (
            ((spreads > 0) | (self._fold.loss == HINGE)) & (spreads < 0.02)
        ).any(axis=1)

    def response(self, method: str, on_train: bool) -> Array:
        fold = self._fold
        values = self._test_decisions
        if on_train:
            values = self.solved.decisions.take(fold.fold.scored(True).positions, 2)
        if method == "decision_function" and fold.depth > 1:  # as `fill` sets their level
            levels = [fold.design.model(coefs)[1].mean() for coefs in self.solved.coefs]
            values = values - np.array(levels)[:, None, None]
        return responses_from(values, method, fold.depth > 1)

    def fill(self, index: int, estimator: Estimator) -> None:
        coefs, intercepts = self._fold.design.model(self.solved.coefs[index])
        if self._fold.depth > 1:
            intercepts -= intercepts.mean()  # a softmax does not see their level
        estimator.classes_ = self.classes
        estimator.n_iter_ = np.ones(1, np.int32)
        estimator.coef_ = coefs
        estimator.intercept_ = intercepts
        if self._groups is not None:
            estimator._set_solution(coefs, intercepts, self._groups)

"""What the estimators with the sparse group lasso's penalty share."""

import warnings
from numbers import Integral, Real
from typing import ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..engines.linear._problem import Penalty, Solutions
from ..utils._sklearn import Interval
from ..utils._typing import Array, Estimator, Params, UserData
from ._base import CheckedEstimator
from ._blocks import BLOCKS, block_labels, enclosing_pipeline
from ._groups import Partition, partition
from ._weights import checked_weights


class GroupPenaltyModel(CheckedEstimator):
    """Reads the penalty from the estimator's parameters."""

    _input: ClassVar[Params] = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}
    _parameter_constraints: ClassVar[Params] = {
        "groups": "no_validation",
        "alpha": [Interval(Real, 0, None, closed="left")],
        "l1_ratio": [Interval(Real, 0, 1, closed="both")],
        "group_weights": ["array-like", None],
        "feature_weights": ["array-like", None],
        "fit_intercept": ["boolean"],
        "tol": [Interval(Real, 0, None, closed="left")],
        "max_iter": [Interval(Integral, 1, None, closed="left")],
        "warm_start": ["boolean"],
    }
    groups: UserData
    alpha: float
    l1_ratio: float
    group_weights: UserData
    feature_weights: UserData

    def _penalty_shape(
        self, n_features: int, names: Array | None, pipeline: Estimator = None
    ) -> tuple[Partition, Penalty]:
        given = self.groups
        if isinstance(given, str) and given == BLOCKS:
            if pipeline is None:
                pipeline = enclosing_pipeline(self)
            given = block_labels(pipeline, n_features)
        groups = partition(given, n_features, names)
        weights = np.sqrt(np.diff(groups.starts))
        if self.group_weights is not None:
            weights = checked_weights(self.group_weights, "group_weights", len(weights), "groups")
        l1 = checked_weights(self.feature_weights, "feature_weights", n_features, "features")
        zeros = np.zeros(n_features)
        positive = bool(getattr(self, "positive", False))
        starts, members = (np.asarray(part, np.int64) for part in (groups.starts, groups.members))
        return groups, Penalty(l1, zeros, zeros, weights, starts, members, positive)

    def _strengths(self) -> Array:
        return float(self.alpha) * np.array([[self.l1_ratio, 0.0, 1.0 - self.l1_ratio]], float)

    def _report(self, solution: Solutions) -> None:
        """Record how the solver has ended, and warn if that is short of `tol`."""
        self.n_iter_ = max(int(solution.rounds[0]), 1)
        self.dual_gap_ = float(solution.gaps[0])
        if not solution.converged[0]:
            warnings.warn(
                f"{type(self).__name__} did not converge in max_iter={self.max_iter} rounds: the "
                f"duality gap is {self.dual_gap_:.3g}. Raise max_iter or alpha, or scale X.",
                ConvergenceWarning,
                stacklevel=3,
            )

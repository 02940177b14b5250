"""What the estimators with the sparse group lasso's penalty share."""

import numpy as np
from sklearn.utils import Tags

from ..engines.linear._problem import Penalty
from ..utils._typing import Array, Estimator, UserData
from ._blocks import BLOCKS, block_labels, enclosing_pipeline
from ._groups import Partition, partition
from ._weights import checked_weights


class GroupPenaltyMixin:
    """Reads the penalty from the estimator's parameters."""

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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.sparse = True
        return tags

"""What linear models share: how parameters set the penalty, and the order in which to walk them."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from itertools import groupby
from typing import ClassVar

import numpy as np

from ...engines.linear._problem import Penalty
from ...estimators._groups import Partition
from ...utils._typing import Array, Estimator, Params
from .._coordinates import Domain
from .._family import Family, Path
from .._folds import Fold
from .._ranges import Columns, NullModel
from .._vectors import WithVectors

ALPHA = Domain(allows_zero=True, points_per_decade=1.0)
L1_RATIO = Domain(is_ratio=True, allows_zero=True)


class PenalisedFamily(Family):
    """f = a mean loss + strength · (l1_ratio · an l1 term + the rest · a ridge or a group term)."""

    grouped: ClassVar[bool] = False
    shapes: list[Penalty]  # on each fold, at strength 1
    groups: Sequence[Partition | None]

    def strength(self, values: Params, fold: int) -> float:
        return values["alpha"]

    def l1_ratio(self, values: Params) -> float:
        return values["l1_ratio"]

    @abstractmethod
    def null_model(self) -> NullModel:
        """Describe the loss around the best constant prediction, on the first fold."""

    def usual_grid(self) -> dict[str, list[float]]:
        tunable = self.tunable(self.estimator)
        ratio = self.l1_ratio(self.own_values(self.estimator))
        columns = Columns(self.folds[0])
        null = self.null_model()
        grid = {}
        if self.grouped:
            low, high = columns.l1_range(null)
            weights = self._unit_weights()
            strengths = low / weights.max(), high / weights.min()
            grid["l1_ratio"] = L1_RATIO.levels(0.0, 1.0)
        elif "l1_ratio" in tunable and self.mixes_penalties(ratio):
            strengths, grid["l1_ratio"] = columns.elastic_net_ranges(null)
        elif ratio:
            strengths = columns.l1_range(null)
        else:
            strengths = columns.ridge_range(null.curvature)

        if "C" in tunable:
            low, high = (self.strength({"C": 1.0}, 0) / strength for strength in strengths[::-1])
            grid |= self._levels({"C": (low, high)})
        elif "alpha" in tunable:
            low, high = (strength / self.strength({"alpha": 1.0}, 0) for strength in strengths)
            grid |= self._levels({"alpha": (low, high)})
        return grid

    def mixes_penalties(self, ratio: float) -> bool:
        """Tell whether `param_grid="auto"` moves an estimator's own `l1_ratio`."""
        return 0 < ratio < 1

    def _unit_weights(self) -> Array:
        """List the positive weights of the features, and of the groups beyond their sizes."""
        shape = self.shapes[0]
        weights = np.concatenate([shape.l1, shape.group / np.sqrt(np.diff(shape.starts))])
        return weights[weights > 0] if weights.any() else np.ones(1)

    def difficulty(self, values: Params) -> float:
        return -self.strength(values, 0)

    def strengths(self, values: Params, fold: int) -> tuple[float, float, float]:
        """Return the multipliers of the l1, ridge and group terms."""
        strength = self.strength(values, fold)
        ratio = self.l1_ratio(values)
        rest = strength * (1.0 - ratio)
        if self.grouped:
            return (strength * ratio, 0.0, rest)
        return (strength * ratio, rest, 0.0)

    def strengths_of(self, points: Sequence[Params], fold: int) -> Array:
        """Return those multipliers with a row for each point."""
        return np.array([self.strengths(values, fold) for values in points], float)

    def shape_at(self, values: Params, fold: int) -> Penalty:
        return self.shapes[fold]

    def penalty_increase(
        self, values: Params, fold: int, lower: Array, relaxed: Array
    ) -> tuple[float, Params]:
        """Return the penalty at y⁺ less that at ỹ, and its gradient in the parameters.

        The coefficients have a row for each class, or just one.
        """
        strength = self.strength(values, fold)
        ratio = self.l1_ratio(values)
        gradient = {}
        growth = np.abs(relaxed) - np.abs(lower)
        if self.grouped:
            shape = self.shape_at(values, fold)
            l1_terms = shape.l1 * growth.sum(axis=0)
            norms = shape.group_norms(np.linalg.norm([lower, relaxed], axis=1))
            group_terms = shape.group * (norms[1] - norms[0])
            l1 = l1_terms.sum()
            rest = group_terms.sum()
            gradient["feature_weights"] = strength * ratio * l1_terms
            gradient["group_weights"] = strength * (1.0 - ratio) * group_terms
        else:
            l1 = growth.sum()
            rest = 0.5 * np.vdot(relaxed - lower, relaxed + lower)
        total = ratio * l1 + (1.0 - ratio) * rest
        if "C" in values:
            gradient["C"] = -strength / values["C"] * total
        else:
            gradient["alpha"] = self.strength(values | {"alpha": 1.0}, fold) * total
        return strength * total, gradient | {"l1_ratio": strength * (l1 - rest)}

    def scale_slopes(self, values: Params, fold: int, lower: Array, relaxed: Array) -> Array:
        """Differentiate the penalty at y⁺, less that at ỹ, in the log of each column's scale.

        A larger column needs a smaller coefficient for the same fit. The coefficients are of X's
        own columns, with a row for each class.
        """
        l1, ridge, group = self.strengths(values, fold)

        def pull(coefs: Array) -> Array:
            """Multiply each coefficient by the penalty's derivative in it."""
            squares = (coefs**2).sum(axis=0)
            sizes = np.abs(coefs).sum(axis=0)
            if not self.grouped:
                return l1 * sizes + ridge * squares
            shape = self.shape_at(values, fold)
            norms = np.maximum(shape.group_norms(np.sqrt(squares)), 1e-300)
            by_feature = np.empty(len(squares))
            by_feature[shape.members] = np.repeat(shape.group / norms, np.diff(shape.starts))
            return l1 * shape.l1 * sizes + group * by_feature * squares

        return pull(lower) - pull(relaxed)

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        """Return a snake through the grid from the strongest penalty, along its finer axis."""
        keys = [(-self.l1_ratio(values), -self.strength(values, 0)) for values in candidates]
        n_ratios, n_strengths = (len(set(levels)) for levels in zip(*keys))
        if n_ratios * n_strengths > 4 * len(keys):  # random draws, which share no lines
            n_strips = math.ceil(math.sqrt(len(keys)) / 4)
            keys = [(math.floor(ratio * n_strips), strength) for ratio, strength in keys]
        elif 3 * n_ratios > n_strengths and n_ratios > 3:  # the ratio does not span decades
            keys = [(strength, ratio) for ratio, strength in keys]
        lines = groupby(sorted(range(len(keys)), key=keys.__getitem__), lambda i: keys[i][0])
        order = [i for n, (_, line) in enumerate(lines) for i in list(line)[:: -1 if n % 2 else 1]]
        return [Path(order, [fold]) for fold in range(len(self.folds))]


def scaled(slopes: Params, factor: float) -> Params:
    """Multiply each entry of a gradient."""
    return {name: factor * slope for name, slope in slopes.items()}


class GroupedFamily(PenalisedFamily, WithVectors):
    """The sparse group lasso's penalty, with a weight for each group and feature."""

    grouped = True
    scalars: ClassVar = {"alpha": ALPHA, "l1_ratio": L1_RATIO}
    vectors = ("group_weights", "feature_weights")
    shrinkages = (1e-2, 2e-3)
    prior = 4.0

    def shape_at(self, values: Params, fold: int) -> Penalty:
        shape = self.shapes[fold]
        l1 = self.folds[fold].vector("feature_weights", values)
        if l1 is not None:
            shape = shape._replace(l1=l1)
        group = self.folds[fold].vector("group_weights", values)
        if group is not None:
            shape = shape._replace(group=group)
        return shape

    @classmethod
    def own_vector(cls, estimator: Estimator, fold: Fold, name: str) -> Array:
        shape = estimator._penalty_shape(fold.X.shape[1], fold.feature_names, fold.steps)[1]
        return shape.group if name == "group_weights" else shape.l1

    @classmethod
    def group_names(cls, estimator: Estimator, fold: Fold, name: str) -> list[str] | None:
        if name == "feature_weights" or estimator.groups is None:
            return None
        groups = estimator._penalty_shape(fold.X.shape[1], fold.feature_names, fold.steps)[0]
        return [str(label) for label in groups.labels]

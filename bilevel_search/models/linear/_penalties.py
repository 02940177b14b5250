"""What linear models share: how parameters set the penalty, and the order in which to walk them."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import ClassVar

import numpy as np

from ..._typing import Array, Params
from ...engines.linear._problem import Penalty
from ...estimators._groups import Partition
from .._coordinates import Domain
from .._family import Path, Relaxable, WithVectors

ALPHA = Domain(allows_zero=True, points_per_decade=1.0)
L1_RATIO = Domain(is_ratio=True, allows_zero=True)
PATH_ENTRIES = 2**21  # of the coefficients that one compiled call returns


class PenalisedFamily(Relaxable):
    """f = a mean loss + strength · (l1_ratio · an l1 term + the rest · a ridge or a group term)."""

    grouped: ClassVar[bool] = False
    shapes: list[Penalty]  # on each fold, at strength 1
    groups: Sequence[Partition | None]

    def strength(self, values: Params, fold: int) -> float:
        return values["alpha"]

    def _strength_slope(self, values: Params, fold: int) -> Params:
        return {"alpha": self.strength(values | {"alpha": 1.0}, fold)}

    def l1_ratio(self, values: Params) -> float:
        return values["l1_ratio"]

    def difficulty(self, values: Params) -> float:
        return -self.strength(values, 0)

    def strengths(self, values: Params, fold: int) -> tuple[float, float, float]:
        """The multipliers of the l1, ridge and group terms."""
        strength = self.strength(values, fold)
        ratio = self.l1_ratio(values)
        rest = strength * (1.0 - ratio)
        if self.grouped:
            return (strength * ratio, 0.0, rest)
        return (strength * ratio, rest, 0.0)

    def shape_at(self, values: Params, fold: int) -> Penalty:
        return self.shapes[fold]

    def penalty_rise(
        self, values: Params, fold: int, lower: Array, relaxed: Array, scale: float
    ) -> tuple[float, Params]:
        """The penalty at y⁺ less that at ỹ, and `scale` times its gradient in the parameters.

        The coefficients have a row for each class, or just one.
        """
        shape = self.shape_at(values, fold)
        strength = self.strength(values, fold)
        ratio = self.l1_ratio(values)
        gradient = {}
        growth = np.abs(relaxed) - np.abs(lower)
        if self.grouped:
            l1_terms = shape.l1 * growth.sum(axis=0)
            norms = shape.group_norms(np.linalg.norm([lower, relaxed], axis=1))
            group_terms = shape.group * (norms[1] - norms[0])
            l1 = l1_terms.sum()
            rest = group_terms.sum()
            gradient["feature_weights"] = scale * strength * ratio * l1_terms
            gradient["group_weights"] = scale * strength * (1.0 - ratio) * group_terms
        else:
            l1 = growth.sum()
            rest = 0.5 * np.vdot(relaxed - lower, relaxed + lower)
        total = ratio * l1 + (1.0 - ratio) * rest
        for name, slope in self._strength_slope(values, fold).items():
            gradient[name] = scale * slope * total
        return strength * total, gradient | {"l1_ratio": scale * strength * (l1 - rest)}

    def slopes_of_blocks(
        self, values: Params, fold: int, lower: Array, relaxed: Array, blocks: Sequence[slice]
    ) -> Array:
        """Differentiate the penalty at y⁺, less that at ỹ, in the log of each block's scale.

        A larger column needs a smaller coefficient for the same fit. The coefficients are of X's
        own columns, with a row for each class.
        """
        l1, ridge, group = self.strengths(values, fold)

        def pull(coefs: Array) -> Array:
            """Each coefficient, times the penalty's derivative in it."""
            squares = (coefs**2).sum(axis=0)
            sizes = np.abs(coefs).sum(axis=0)
            if not self.grouped:
                return l1 * sizes + ridge * squares
            shape = self.shape_at(values, fold)
            norms = np.maximum(shape.group_norms(np.sqrt(squares)), 1e-300)
            by_feature = np.empty(len(squares))
            by_feature[shape.members] = np.repeat(shape.group / norms, np.diff(shape.starts))
            return l1 * shape.l1 * sizes + group * by_feature * squares

        slopes = pull(lower) - pull(relaxed)
        return np.array([slopes[block].sum() for block in blocks])

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        """A snake through the grid from the strongest penalty, along its finer axis."""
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


class GroupedFamily(PenalisedFamily, WithVectors):
    """The sparse group lasso's penalty, with a weight for each group and feature."""

    grouped = True
    scalars: ClassVar = {"alpha": ALPHA, "l1_ratio": L1_RATIO}
    vectors = ("group_weights", "feature_weights")
    shrinkages = (1e-2, 2e-3)
    prior = 4.0

    def shape_at(self, values: Params, fold: int) -> Penalty:
        l1, ridge, tilt, group, *layout = self.shapes[fold]
        l1 = values.get("feature_weights", l1)
        group = values.get("group_weights", group)
        return Penalty(l1, ridge, tilt, group, *layout)  # type: ignore[arg-type]

    def own_vectors(self, name: str) -> list[Array]:
        return [shape.group if name == "group_weights" else shape.l1 for shape in self.shapes]

    def entry_names(self, name: str) -> list[str]:
        groups = self.groups[0]
        given = self.estimator.groups
        features = super().entry_names(name)
        if name == "feature_weights" or given is None or groups is None:
            return features
        return [str(label) for label in groups.labels]

    def weighted_ranges(self, low: float, high: float) -> dict[str, tuple[float, float]]:
        """The usual ranges, from those of alpha at weights of 1."""
        shape = self.shapes[0]
        weights = np.concatenate([shape.l1, shape.group / np.sqrt(np.diff(shape.starts))])
        weights = weights[weights > 0] if weights.any() else np.ones(1)
        return {"alpha": (low / weights.max(), high / weights.min()), "l1_ratio": (0.0, 1.0)}

"""Any family, with a weight for each block of its columns.

At each step the columns are scaled, and the family is made anew on them. The family itself says
how its merit changes with the scale of each column.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..solver._relaxation import FoldRelaxation, warm_start_of
from ..utils._typing import Array, Params, WarmStart
from ._family import COLUMN_SCALES, Family, Path, Walk
from ._folds import Fold
from ._vectors import WithVectors

# The shrinkage of the log weights, times the number of rows. Less lets them follow the folds'
# noise on small data, and more gives up gain where the blocks differ by orders of magnitude.
_PRIOR = 1.0
# A classifier's validation loss rests on the few rows that it nearly gets wrong. So the prior grows
# by this power of how far the loss is below guessing. At 1, six views of digits still overfit.
_SEPARATION_POWER = 1.5


def block_prior(family: Family, loss: float) -> float:
    """Return the shrinkage of the log weights, times the rows, for a grid with this least loss."""
    guessing = family.strategy.loss_of_guessing if family.strategy else 0.0
    return _PRIOR * max(guessing / max(loss, 1e-6), 1.0) ** _SEPARATION_POWER


@dataclass
class _ScaledRelaxation(FoldRelaxation):
    family: Family
    scales: Array


class BlockFamily(WithVectors):
    """`plain` is the family on the same `folds`, at the weights that their X has already."""

    def __init__(self, plain: Family, folds: Sequence[Fold]) -> None:
        super().__init__(plain.estimator, folds, plain.options)
        self.plain = plain
        self.is_large = plain.is_large
        self._latest: tuple[bytes, Family, list[Array]] | None = None
        given = {name: blocks.weights for name, blocks in folds[0].blocks.items()}
        strategy = self._scaled(given)[0].strategy
        self.strategy = strategy and strategy._replace(steering_rows=math.inf)

    def can_fit(self, fold: Fold) -> bool:  # type: ignore[override]
        return self.plain.can_fit(fold)

    def on_folds(self, folds: Sequence[Fold]) -> Self:
        return type(self)(self.plain.on_folds(folds), folds)

    def state_size(self) -> int:
        return self.plain.state_size()

    def safeguards(self, values: Params) -> Params:
        return self.plain.safeguards(values)

    def _scaled(self, values: Params) -> tuple[Family, list[Array]]:
        """Return the family at these weights, and the scale of each column on each fold."""
        key = b"".join(values[name].tobytes() for name in self.folds[0].blocks)
        latest = self._latest
        if latest is None or latest[0] != key:
            scales = [_column_scales(fold, values) for fold in self.folds]
            edges = [_edges(fold) for fold in self.folds]
            latest = key, self.plain.with_column_scales(scales, edges), scales
            self._latest = latest
        return latest[1:]

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        return self._scaled(candidates[0])[0].paths(candidates)

    def walk(self, path: Path, candidates: Sequence[Params], **options: Any) -> Walk:
        return self._scaled(candidates[0])[0].walk(path, candidates)

    def relax(
        self, values: Params, states: Sequence[WarmStart], penalty: float, moving: Collection[str]
    ) -> list[FoldRelaxation]:
        family, scales = self._scaled(values)
        starts = [None] * len(states)
        for fold, state in enumerate(states):
            if isinstance(state, _ScaledRelaxation):
                ratios = state.scales / scales[fold]
                starts[fold] = family.rescaled_start(
                    fold, state.family, warm_start_of(state), ratios
                )

        results: list[FoldRelaxation] = []
        for fold, part in enumerate(
            family.relax(values, starts, penalty, [*moving, COLUMN_SCALES])
        ):
            gradient = dict(part.gradient)
            for name, blocks in self.folds[fold].blocks.items():
                by_column = gradient[COLUMN_SCALES]
                gradient[name] = np.array([by_column[block].sum() for block in blocks.columns])
            fields = part.lower, part.relaxed, part.violation, gradient
            results.append(_ScaledRelaxation(*fields, family, scales[fold]))
        return results


def _edges(fold: Fold) -> list[int]:
    spans = [span for blocks in fold.blocks.values() for span in blocks.columns]
    return sorted({0, fold.X.shape[1]}.union(*((span.start, span.stop) for span in spans)))


def _column_scales(fold: Fold, values: Params) -> Array:
    scales = np.ones(fold.X.shape[1])
    for name, blocks in fold.blocks.items():
        for columns, weight, base in zip(blocks.columns, values[name], blocks.weights):
            if base > 0:
                scales[columns] *= weight / base
    return scales

"""Any family, with a weight for each block of its columns.

At each step the columns are scaled, and the family is made anew on them. The family itself says
how its merit changes with the scale of a block.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..utils._typing import Array, Params, UserData, WarmStart
from ._family import Fits, FoldRelaxation, Path, Relaxable, WithVectors
from ._folds import Fold

# The shrinkage of the log weights, times the number of rows. Less lets them follow the folds'
# noise on small data, and more gives up gain where the blocks differ by orders of magnitude.
_PRIOR = 1.0
# A classifier's validation loss rests on the few rows that it nearly gets wrong. So the prior grows
# by this power of how far the loss is below guessing. At 1, six views of digits still overfit.
_SEPARATION_POWER = 1.5


def block_prior(family: Relaxable, loss: float) -> float:
    """Return the shrinkage of the log weights, times the rows, for a grid with this least loss."""
    separation = family.loss_of_guessing() / max(loss, 1e-6)
    return _PRIOR * max(separation, 1.0) ** _SEPARATION_POWER


class _State(NamedTuple):
    family: Relaxable
    scales: Array
    inner: WarmStart


class BlockFamily(WithVectors):
    """`plain` is the family on the same `folds`, at the weights that their X has already."""

    def __init__(self, plain: Relaxable, folds: Sequence[Fold]) -> None:
        super().__init__(plain.estimator, folds, plain.options)
        self.plain = plain
        self.is_large = plain.is_large
        self.remedies = plain.remedies
        self.tuning = plain.block_tuning
        self.n_starts = 1
        self._latest: tuple[bytes, Relaxable, list[Array]] | None = None

    @staticmethod
    def read_target(y: UserData) -> Array:
        return np.asarray(y)

    def can_fit(self, fold: Fold) -> bool:  # type: ignore[override]
        return self.plain.can_fit(fold)

    def on_folds(self, folds: Sequence[Fold]) -> Self:
        return type(self)(self.plain.on_folds(folds), folds)

    def state_size(self) -> int:
        return self.plain.state_size()

    def safeguards(self, values: Params) -> Params:
        return self.plain.safeguards(values)

    def _scaled(self, values: Params) -> tuple[Relaxable, list[Array]]:
        """Return the family at these weights, and the scale of each column on each fold."""
        names = list(self.folds[0].blocks)
        key = b"".join(values[name].tobytes() for name in names)
        latest = self._latest
        if latest is None or latest[0] != key:
            scales = [_column_scales(fold, values) for fold in self.folds]
            edges = [_edges(fold) for fold in self.folds]
            latest = key, self.plain.with_column_scales(scales, edges), scales
            self._latest = latest
        return latest[1:]

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        return self._scaled(candidates[0])[0].paths(candidates)

    def walk(self, path: Path, candidates: Sequence[Params]) -> Iterator[tuple[list[int], Fits]]:
        return self._scaled(candidates[0])[0].walk(path, candidates)

    def relax(
        self, values: Params, states: Sequence[WarmStart], penalty: float, moving: Sequence[str]
    ) -> list[FoldRelaxation]:
        family, scales = self._scaled(values)
        starts = []
        for fold, state in enumerate(states):
            start = None
            if isinstance(state, _State):
                ratios = state.scales / scales[fold]
                start = family.carried_over(fold, state.family, state.inner, ratios)
            starts.append(start)
        names = [name for name in moving if name in self.folds[0].blocks]
        others = [name for name in moving if name not in names]
        relaxations = family.relax(values, starts, penalty, [*others, *family.moved_by_scales])
        results = []
        for fold, relaxation in enumerate(relaxations):
            gradient = dict(relaxation.gradient)
            for name in names:
                columns = self.folds[fold].blocks[name].columns
                gradient[name] = family.block_slopes(fold, values, relaxation, penalty, columns)
            state = _State(family, scales[fold], relaxation.state)
            results.append(relaxation._replace(gradient=gradient, state=state))
        return results

    def settle(self, values: Params, states: Sequence[WarmStart]) -> list[Fits]:
        return states[0].family.settle(values, [state.inner for state in states])

    def relaxed_fits(self, values: Params, states: Sequence[WarmStart]) -> list[Fits]:
        return states[0].family.relaxed_fits(values, [state.inner for state in states])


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

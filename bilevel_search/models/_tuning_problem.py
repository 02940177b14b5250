"""A family in a box, as the accelerated method sees it: the mean over the folds."""

import math

import numpy as np

from ..solver._accelerated import Relaxation
from ..solver._relaxation import FoldRelaxation
from ..utils._typing import Array, Params, WarmStart
from ._coordinates import Box
from ._family import Family
from ._fits import Fits


class TuningProblem:
    """Maps the solver's x to parameters, and adds the shrinkage on any vectors."""

    def __init__(self, family: Family, box: Box, held: Params) -> None:
        self.family = family
        self.box = box
        self.held = held
        self.low, self.high = box.bounds()
        self._added, self._relative = (
            np.repeat(
                [0.0, *(f.shrinkage * (f.relative == kind) for f in box.vectors.values())],
                [len(box.axes), *(len(f.base) for f in box.vectors.values())],
            )
            for kind in (False, True)
        )
        self._moving = [*box.axes, *box.vectors]

    def values(self, x: Array) -> Params:
        return self.held | self.box.values(x)

    def _shrunk(self, x: Array, loss: float) -> tuple[float, float]:
        """Add the shrinkage to the loss. Also return the factor of its relative part."""
        if not self.box.vectors:
            return loss, 1.0
        factor = math.exp(min(0.5 * (self._relative * x) @ x, 100.0))
        return factor * (loss + 0.5 * (self._added * x) @ x), factor

    def _total_slope(self, name: str, relaxations: list[FoldRelaxation]) -> Array:
        """Add up the folds' derivatives, each at its own entries of a vector."""
        total = np.zeros(())
        for fold, relaxation in zip(self.family.folds, relaxations):
            slope = relaxation.gradient[name]
            if name in fold.vectors:
                vector = fold.vectors[name]
                slope = np.bincount(vector.entries, slope, len(vector.shared))
            total = total + slope
        return total

    def relax(self, x: Array, state: WarmStart, penalty: float) -> Relaxation:
        self.family.options.deadline.check()
        values = self.values(x)
        folds = self.family.relax(values, state, penalty, self._moving)
        slopes = {name: self._total_slope(name, folds) for name in self._moving}
        numbers = [slopes[name] * axis.speed(values[name]) for name, axis in self.box.axes.items()]
        gradient = np.concatenate([numbers, *(slopes[name] for name in self.box.vectors)])
        upper = sum(fold.relaxed.losses[0] for fold in folds) / len(folds)
        violation = sum(fold.violation for fold in folds) / len(folds)
        merit, factor = self._shrunk(x, upper + penalty * violation)
        return Relaxation(
            merit=merit,
            upper_objective=upper,
            violation=max(violation, 0.0),
            gradient=factor * (gradient / len(folds) + self._added * x)
            + merit * self._relative * x,
            state=folds,
        )

    def settle(self, x: Array, relaxation: Relaxation) -> tuple[float, list[Fits]]:
        fits = [fold.lower for fold in relaxation.state]
        return self._shrunk(x, sum(fold.losses[0] for fold in fits) / len(fits))[0], fits

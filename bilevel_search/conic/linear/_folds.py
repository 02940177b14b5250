"""Regression folds whose programs go to cvxpy."""

from collections.abc import Sequence

import numpy as np

from ...engines.linear._problem import Penalty, Solutions
from ...models._folds import Fold
from ...models.linear._least_squares_folds import GramFold, gram_moments
from ...utils._memory import require_memory
from ...utils._typing import Array
from ._lower_level import CvxpyLeastSquares

_BYTES_PER_ENTRY = 300  # of a dense matrix, once cvxpy and its solver have copied it


class CvxpyFold(GramFold):
    _program: CvxpyLeastSquares | None = None

    def solve(
        self, shape: Penalty, strengths: Array, start: Array, tol: float, test_weight: float = 0.0
    ) -> Solutions:
        if self._program is None:
            self._program = CvxpyLeastSquares(self.train, self.test, shape)
        name = "the least-squares " + ("subproblem" if test_weight else "lower level")
        coefs = [
            self._program.minimiser(shape.at_strength(s), test_weight, name) for s in strengths
        ]
        return Solutions.given(np.array(coefs))


def cvxpy_folds(folds: Sequence[Fold], fit_intercept: bool) -> list[CvxpyFold]:
    """Prepare each fold of a regression for a conic solver."""
    require_memory(
        _BYTES_PER_ENTRY * sum(fold.X.shape[1] ** 2 for fold in folds),
        "Handing these folds to cvxpy",
        "Use the default IPDwCA(), or fewer features.",
    )
    return [CvxpyFold(f, *pair, fit_intercept) for f, pair in zip(folds, gram_moments(folds))]

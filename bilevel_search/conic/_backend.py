"""cvxpy as the search sees it: another solver of the lower level, and the paper's programs."""

from collections.abc import Sequence
from functools import cache

from ..engines.kernel._kernel_rows import KernelRows
from ..engines.kernel._svm import Machines, Variables
from ..models._coordinates import Box
from ..models._family import Family
from ..models._folds import Fold
from ..models.kernel._svc import SvcFamily
from ..models.linear._least_squares import LeastSquaresFamily
from ..utils._typing import Array, Params
from ._literal_model import LiteralModel
from .kernel._lower_level import train
from .kernel._paper_model import literal_svm
from .linear._folds import CvxpyFold, cvxpy_folds
from .linear._paper_model import literal_least_squares


class _OnCvxpy:
    """It replaces the compiled solver of a least squares, or of an SVM."""

    folds: Sequence[Fold]

    def _regression_folds(self, fit_intercept: bool) -> list[CvxpyFold]:
        return cvxpy_folds(self.folds, fit_intercept)

    @staticmethod
    def train(
        kernel: KernelRows, variables: Variables, costs: Array, factors: Array, *hints: object
    ) -> Machines:
        return train(kernel, variables, costs, factors)

    def _needs_few_rows(self, *_: object) -> bool:
        return False


@cache
def on_cvxpy(family: type[Family]) -> type[Family]:
    """Make the variant of a family that `takes_cvxpy`, whose lower levels go there."""
    return type(family.__name__, (_OnCvxpy, family), {})


def literal_model(family: Family, box: Box, values: Params) -> LiteralModel:
    """Return the paper's program for a family that `takes_cvxpy`, to be started at `values`."""
    if isinstance(family, SvcFamily):
        return literal_svm(family, box, values)
    if isinstance(family, LeastSquaresFamily):
        return literal_least_squares(family, box, values)
    raise ValueError("Algorithm 1 (accelerate=False) does not work inside this meta-estimator.")

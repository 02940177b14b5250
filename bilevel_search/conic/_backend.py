"""cvxpy as the search sees it: a back end for the lower level, and the paper's programs."""

from ..engines.kernel._kernel_rows import KernelRows
from ..engines.kernel._svm import Machines, Variables
from ..models._coordinates import Box
from ..models._family import Family
from ..models.kernel._svc import SvcFamily
from ..models.linear._least_squares import LeastSquaresFamily
from ..utils._typing import Array, Params
from ._literal_model import LiteralModel
from .kernel._lower_level import train
from .kernel._paper_model import literal_svm
from .linear._folds import cvxpy_folds
from .linear._paper_model import literal_least_squares


class CvxpyBackend:
    """What `Options.backend` holds with ``IPDwCA(backend="cvxpy")``."""

    regression_folds = staticmethod(cvxpy_folds)

    @staticmethod
    def train(
        kernel: KernelRows, variables: Variables, costs: Array, factors: Array, *hints: object
    ) -> Machines:
        return train(kernel, variables, costs, factors)


def literal_model(family: Family, box: Box, values: Params) -> LiteralModel:
    """The paper's program for a family that `takes_cvxpy`, to be started at `values`."""
    if isinstance(family, SvcFamily):
        return literal_svm(family, box, values)
    if isinstance(family, LeastSquaresFamily):
        return literal_least_squares(family, box, values)
    raise ValueError("Algorithm 1 (accelerate=False) does not work inside this meta-estimator.")

"""ElasticNet and Lasso, whose own solver is cyclic coordinate descent."""

from typing import ClassVar

import numpy as np
from sklearn.linear_model import ElasticNet, Lasso

from ...utils._typing import Estimator, Params
from .._family import Family
from ._least_squares import LeastSquaresFamily
from ._penalties import ALPHA, L1_RATIO
from ._retraced import CyclicDescent


class _CyclicFamily(LeastSquaresFamily):
    """Its estimator's solver is coordinate descent, whose steps are the same in any units."""

    def retracing(self, model: Estimator) -> Family | None:
        is_plain = model.selection == "cyclic" and self.suits_its_solver
        if is_plain and self.options.backend is None:
            return CyclicDescent(self, model)
        return None

    @property
    def suits_its_solver(self) -> bool:
        return self.folds[0].X.dtype == np.float64 or self.has_plain_scales


class ElasticNetFamily(_CyclicFamily):
    """Least squares with an l1 and a ridge penalty."""

    estimator_type = ElasticNet
    scalars: ClassVar = {"alpha": ALPHA, "l1_ratio": L1_RATIO}

    def mixes_penalties(self, ratio: float) -> bool:
        return True


class LassoFamily(_CyclicFamily):
    """Least squares with an l1 penalty."""

    estimator_type = Lasso
    scalars: ClassVar = {"alpha": ALPHA}

    def l1_ratio(self, values: Params) -> float:
        return 1.0

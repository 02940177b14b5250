"""ElasticNet and Lasso."""

from typing import ClassVar

from sklearn.linear_model import ElasticNet, Lasso

from ...utils._typing import Params
from ._least_squares import LeastSquaresFamily
from ._penalties import ALPHA, L1_RATIO


class ElasticNetFamily(LeastSquaresFamily):
    """Least squares with an l1 and a ridge penalty."""

    estimator_type = ElasticNet
    scalars: ClassVar = {"alpha": ALPHA, "l1_ratio": L1_RATIO}

    def mixes_penalties(self, ratio: float) -> bool:
        return True


class LassoFamily(LeastSquaresFamily):
    """Least squares with an l1 penalty."""

    estimator_type = Lasso
    scalars: ClassVar = {"alpha": ALPHA}

    def l1_ratio(self, values: Params) -> float:
        return 1.0

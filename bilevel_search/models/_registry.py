"""Which family models which estimator."""

import sys
from collections.abc import Callable
from importlib import import_module

from ..solver._settings import IPDwCA
from ..utils._exceptions import NotModelled
from ..utils._typing import Estimator
from ._coordinates import Domain
from ._family import Family
from .coefficients._huber import HuberFamily
from .coefficients._linear_svr import LinearSvrFamily
from .coefficients._multi_task import MultiTaskElasticNetFamily, MultiTaskLassoFamily
from .coefficients._quantile import QuantileFamily
from .kernel._anisotropic_ridge import AnisotropicRidgeClassifierFamily, AnisotropicRidgeFamily
from .kernel._ridge import KernelRidgeFamily
from .kernel._svc import AnisotropicSvcFamily, SvcFamily
from .kernel._svr import SvrFamily
from .linear._classifiers import LinearSvcFamily, LogisticFamily, SparseGroupLogisticFamily
from .linear._elastic_net import ElasticNetFamily, LassoFamily
from .linear._glm import GammaFamily, PoissonFamily, TweedieFamily
from .linear._least_squares import (
    DescendedRidgeFamily,
    SparseGroupLassoFamily,
)
from .linear._ridge import RidgeClassifierFamily, RidgeFamily

# What reading an estimator's parameters raises, if they are not valid.
INVALID_SETTING = (AttributeError, LookupError, TypeError, ValueError)

# A subclass comes before its base.
FAMILIES: list[type[Family]] = [
    MultiTaskLassoFamily,
    MultiTaskElasticNetFamily,
    LassoFamily,
    ElasticNetFamily,
    RidgeFamily,
    DescendedRidgeFamily,
    RidgeClassifierFamily,
    SparseGroupLassoFamily,
    LogisticFamily,
    LinearSvcFamily,
    SparseGroupLogisticFamily,
    PoissonFamily,
    GammaFamily,
    TweedieFamily,
    QuantileFamily,
    HuberFamily,
    LinearSvrFamily,
    SvcFamily,
    SvrFamily,
    AnisotropicSvcFamily,
    KernelRidgeFamily,
    AnisotropicRidgeFamily,
    AnisotropicRidgeClassifierFamily,
]


# The modules of families whose estimators need another library, by the module that a user of those
# has imported. So no library is imported for them.
_OPTIONAL = {
    "bilevel_search.conic.own_model._estimators": "..conic.own_model._family",
    "sksurv.linear_model": ".coefficients._cox",
}


def families_of(estimator: Estimator) -> list[type[Family]]:
    """List the families for the estimator's type, in the order in which they are tried."""
    families = list(FAMILIES)
    for library, module in _OPTIONAL.items():
        if library in sys.modules:
            families += import_module(module, __package__).FAMILIES
    return [family for family in families if isinstance(estimator, family.estimator_type)]


def domains() -> dict[str, Domain]:
    """Return the values of each number that some family tunes, by its name."""
    return {
        name: domain for family in reversed(FAMILIES) for name, domain in family.scalars.items()
    }


def _unknown_width() -> int:
    raise NotModelled("the model's hyperparameters depend on the data")


def family_of(
    estimator: Estimator, settings: IPDwCA, n_features: Callable[[], int] = _unknown_width
) -> type[Family]:
    """Return the family that models `estimator`. Raises NotModelled, with the reason."""
    name = type(estimator).__name__
    for family in families_of(estimator):
        if family.suits(estimator, settings):
            if not (family.takes_cvxpy or (settings.accelerate and settings.backend == "native")):
                raise NotModelled(f"backend='cvxpy' and accelerate=False do not cover {name}")
            return family.for_estimator(estimator, n_features)
    raise NotModelled(f"{name} is none of the linear and kernel models that can be refined")

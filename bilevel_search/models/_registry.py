"""Which family models which estimator."""

from ..solver._settings import IPDwCA
from ..utils._classes import own_members
from ..utils._exceptions import NotModelled
from ..utils._typing import Estimator
from ._coordinates import Domain
from ._family import Family
from ._vectors import WithVectors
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
    SvcFamily,
    SvrFamily,
    AnisotropicSvcFamily,
    KernelRidgeFamily,
    AnisotropicRidgeFamily,
    AnisotropicRidgeClassifierFamily,
]


def domains() -> dict[str, Domain]:
    """The values of each number that some family tunes, by its name."""
    return {
        name: domain for family in reversed(FAMILIES) for name, domain in family.scalars.items()
    }


def family_of(estimator: Estimator, settings: IPDwCA) -> type[Family]:
    """The family that models `estimator`. Raises NotModelled, with the reason, if none does."""
    name = type(estimator).__name__
    for family in FAMILIES:
        if isinstance(estimator, family.estimator_type) and family.suits(estimator, settings):
            members = own_members(estimator, family.estimator_type)
            if members:
                base = family.estimator_type.__name__
                raise NotModelled(f"{name} adds to or overrides {base}'s {', '.join(members)}")
            if not (family.takes_cvxpy or (settings.accelerate and settings.backend == "native")):
                raise NotModelled(f"backend='cvxpy' and accelerate=False do not cover {name}")
            return family
    raise NotModelled(f"{name} is none of the linear and kernel models that can be refined")


def vector_names(estimator: Estimator) -> tuple[str, ...]:
    """The parameters of `estimator` that take `Elementwise`."""
    for family in FAMILIES:
        if isinstance(estimator, family.estimator_type) and issubclass(family, WithVectors):
            return family.vectors
    return ()

"""Which family models which estimator."""

from .._exceptions import NotModelled
from .._typing import Estimator
from ..solver._settings import IPDwCA
from ._coordinates import Domain
from ._family import Family, WithVectors
from .kernel._ridge import AnisotropicRidgeFamily, KernelRidgeFamily
from .kernel._svc import AnisotropicSvcFamily, SvcFamily
from .kernel._svr import SvrFamily
from .linear._classifiers import LinearSvcFamily, LogisticFamily, SparseGroupLogisticFamily
from .linear._least_squares import (
    DescendedRidgeFamily,
    ElasticNetFamily,
    LassoFamily,
    SparseGroupLassoFamily,
)
from .linear._ridge import RidgeClassifierFamily, RidgeFamily

# A subclass comes before its base.
FAMILIES: tuple[type[Family], ...] = (
    LassoFamily,
    ElasticNetFamily,
    RidgeFamily,
    DescendedRidgeFamily,
    RidgeClassifierFamily,
    SparseGroupLassoFamily,
    LogisticFamily,
    LinearSvcFamily,
    SparseGroupLogisticFamily,
    SvcFamily,
    SvrFamily,
    AnisotropicSvcFamily,
    KernelRidgeFamily,
    AnisotropicRidgeFamily,
)
MODELLED = tuple(dict.fromkeys(family.estimator_type for family in FAMILIES))
DOMAINS: dict[str, Domain] = {
    name: domain for family in reversed(FAMILIES) for name, domain in family.scalars.items()
}


def overridden_methods(estimator: Estimator, base: type) -> list[str]:
    """The methods of `base` that the estimator's class replaces."""
    classes = [cls for cls in type(estimator).__mro__ if cls not in base.__mro__]
    names = {name for cls in classes for name in vars(cls)}
    return sorted(
        name
        for name in names
        if not name.startswith(("__", "set_")) and callable(getattr(base, name, None))
    )


def family_of(estimator: Estimator, settings: IPDwCA) -> type[Family]:
    """The family that models `estimator`. Raises NotModelled, with the reason, if none does."""
    name = type(estimator).__name__
    for family in FAMILIES:
        if isinstance(estimator, family.estimator_type) and family.suits(estimator, settings):
            if methods := overridden_methods(estimator, family.estimator_type):
                base = family.estimator_type.__name__
                raise NotModelled(f"{name} overrides {base}'s {', '.join(methods)}")
            if not (family.takes_cvxpy or (settings.accelerate and settings.backend == "native")):
                raise NotModelled(f"backend='cvxpy' and accelerate=False do not cover {name}")
            return family
    known = ", ".join(kind.__name__ for kind in MODELLED)
    raise NotModelled(f"{name} is none of the estimators that can be refined ({known})")


def vector_names(estimator: Estimator) -> tuple[str, ...]:
    """The parameters of `estimator` that take `Elementwise`."""
    for family in FAMILIES:
        if isinstance(estimator, family.estimator_type) and issubclass(family, WithVectors):
            return family.vectors
    return ()

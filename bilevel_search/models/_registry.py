"""Which family models which estimator."""

from .._exceptions import NotModelled
from .._typing import Estimator
from ._family import Domain, Family
from .kernel._svm import AnisotropicFamily, SvcFamily
from .linear._least_squares import (
    ElasticNetFamily,
    LassoFamily,
    RidgeFamily,
    SparseGroupLassoFamily,
)

# A subclass comes before its base.
FAMILIES: tuple[type[Family], ...] = (
    LassoFamily,
    ElasticNetFamily,
    RidgeFamily,
    SparseGroupLassoFamily,
    SvcFamily,
    AnisotropicFamily,
)
DOMAINS: dict[str, Domain] = {
    name: domain for family in FAMILIES for name, domain in family.scalars.items()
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


def family_of(estimator: Estimator) -> type[Family]:
    """The family that models `estimator`. Raises NotModelled, with the reason, if none does."""
    name = type(estimator).__name__
    for family in FAMILIES:
        if isinstance(estimator, family.estimator_type):
            if methods := overridden_methods(estimator, family.estimator_type):
                base = family.estimator_type.__name__
                raise NotModelled(f"{name} overrides {base}'s {', '.join(methods)}")
            return family
    known = ", ".join(family.estimator_type.__name__ for family in FAMILIES)
    raise NotModelled(f"{name} is none of the estimators that can be refined ({known})")


def vector_names(estimator: Estimator) -> tuple[str, ...]:
    """The parameters of `estimator` that take `Elementwise`."""
    return next((f.vectors for f in FAMILIES if isinstance(estimator, f.estimator_type)), ())

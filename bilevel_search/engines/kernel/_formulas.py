"""All that the package knows of each kernel. A new one is a record here."""

import math
from typing import NamedTuple

LINEAR, RBF, POLY, SIGMOID, DECAY, MATERN, MATERN_DECLINE = range(7)  # as in `_kernel_values.pxi`
# What a kernel is a function of. COSINES are inner products of rows of length 1.
PRODUCTS = "products"
COSINES = "cosines"
CITYBLOCK = "cityblock"
CHI2 = "chi2"
GIVEN = "given"


class Formula(NamedTuple):
    """One kernel."""

    value: int
    reads: str = PRODUCTS
    uses: tuple[str, ...] = ()  # of the estimator's parameters
    is_radial: bool = False  # a function of the Euclidean distance
    decline: int | None = None  # its fall in gamma times the distance, unless that is its value
    usual_gammas: tuple[float, float] = (1e-2, 3e1)  # times the size of what gamma multiplies
    least_coef0: float = -math.inf  # from which on it is positive semidefinite
    weight_power: float = 0.5  # a feature's weight scales its column by this power

    @property
    def reads_distances(self) -> bool:
        return self.reads in (CITYBLOCK, CHI2)

    @property
    def has_unit_diagonal(self) -> bool:
        return self.is_radial or self.reads_distances


_MATERN = Formula(MATERN, uses=("gamma",), is_radial=True, decline=MATERN_DECLINE)
_OF_PRODUCTS = Formula(POLY, usual_gammas=(0.1, 3.0))
KERNELS = {
    "linear": Formula(LINEAR),
    "cosine": Formula(LINEAR, COSINES),
    "precomputed": Formula(LINEAR, GIVEN),
    "rbf": Formula(RBF, uses=("gamma",), is_radial=True),
    "matern": _MATERN,
    "mixed": _MATERN._replace(uses=("gamma", "laplacian_gamma", "mixture")),
    "laplacian": Formula(DECAY, CITYBLOCK, ("gamma",), weight_power=1.0),
    "chi2": Formula(DECAY, CHI2, ("gamma",)),
    "poly": _OF_PRODUCTS._replace(uses=("gamma", "coef0", "degree"), least_coef0=0.0),
    "sigmoid": _OF_PRODUCTS._replace(value=SIGMOID, uses=("gamma", "coef0"), least_coef0=math.inf),
}
KERNELS["polynomial"] = KERNELS["poly"]
PARAMETERS = sorted({name for formula in KERNELS.values() for name in formula.uses})

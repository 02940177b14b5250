"""Deciding, for every parameter of an estimator, between the fast path and real fits."""

import inspect
from functools import cache
from numbers import Real
from typing import NamedTuple

from ..utils._exceptions import NotModelled
from ..utils._typing import Estimator, Params

# Any valid value of these passes `fit` in silence.
_NEVER_REFUSED = frozenset(
    "alpha C gamma epsilon degree coef0 kernel tol max_iter random_state class_weight groups "
    "group_weights feature_weights fit_intercept laplacian_gamma mixture n_components".split()
)


@cache
def defaults_of(estimator_type: type) -> Params:
    """Read the default of each parameter from a class's signature."""
    return {name: p.default for name, p in inspect.signature(estimator_type).parameters.items()}


def is_default(estimator: Estimator, estimator_type: type, name: str) -> bool:
    """Tell whether a parameter of the estimator has its default value."""
    value = getattr(estimator, name)
    default = defaults_of(estimator_type)[name]
    return value is default or (isinstance(value, str | Real) and value == default)


class ParameterRule(NamedTuple):
    """Names, separated by spaces. Any other parameter must be at its default.

    So one that a later scikit-learn adds is never ignored.
    """

    modelled: str  # they define the model, and the family reads them
    solver: str  # they say how it is found. Candidates that differ only in these share a solve.
    inert: str  # they change neither
    enough_iterations: int = 1000  # where by default there is no limit

    @property
    def known(self) -> list[str]:
        """All the names that it lists."""
        return f"{self.modelled} {self.solver} {self.inert}".split()

    def check(self, estimator: Estimator, estimator_type: type) -> None:
        """Raise NotModelled for an unknown setting, or one that stops the solver early."""
        defaults = defaults_of(estimator_type)
        known = self.known
        for name in defaults:
            if name not in known and not is_default(estimator, estimator_type, name):
                raise NotModelled(f"{name}={getattr(estimator, name)!r} is not modelled")
        if getattr(estimator, "_skl_callbacks", None):
            raise NotModelled("the estimator has callbacks, which follow its own solver")
        if "tol" in defaults and estimator.tol > 10 * defaults["tol"] * (1 + 1e-9):
            raise NotModelled(f"tol={estimator.tol} may stop the fit short")
        if "max_iter" in defaults and estimator.max_iter not in (None, -1):
            usual = defaults["max_iter"]
            if estimator.max_iter < (self.enough_iterations if usual in (None, -1) else usual):
                raise NotModelled(f"max_iter={estimator.max_iter} may stop the fit short")

    def unusual(self, estimator: Estimator, estimator_type: type) -> Params:
        """Return the settings that `fit` might refuse or warn of: those away from their default."""
        names = sorted(defaults_of(estimator_type).keys() - _NEVER_REFUSED)
        settings = {
            name: getattr(estimator, name)
            for name in names
            if not is_default(estimator, estimator_type, name)
        }
        if "solver" not in defaults_of(estimator_type):
            settings.pop("l1_ratio", None)
        return settings

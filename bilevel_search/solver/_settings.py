"""The public settings of the solver."""

from numbers import Integral, Real
from typing import ClassVar

from sklearn.base import BaseEstimator

from ..utils._memory import MIB, affordable
from ..utils._sklearn import Interval, StrOptions, validate_parameters
from ..utils._typing import Params

_POSITIVE = [Interval(Real, 0, None, closed="neither"), None]
_NOT_NEGATIVE = [Interval(Real, 0, None, closed="left"), None]
_UP_TO_INFINITY = [Interval(Real, 0, None, closed="right"), None]
_OF_ALGORITHM_ONE = {
    "penalty_increment": _POSITIVE,
    "penalty_threshold": _POSITIVE,
    "proximal_weight": _POSITIVE,
    "constraint_slack": _NOT_NEGATIVE,
    "upper_modulus": _NOT_NEGATIVE,
    "lower_modulus": _NOT_NEGATIVE,
    "envelope_modulus": _NOT_NEGATIVE,
    "coefficient_bound": _POSITIVE,
    "relative_violation": ["boolean", None],
}


class IPDwCA(BaseEstimator):
    """Settings of the inexact proximal difference-of-weakly-convex algorithm.

    A setting left at None takes the default for the model being tuned, which with
    ``accelerate=False`` is the paper's. docs/paper.md lists them.

    Parameters
    ----------
    max_iter : int, optional
        The most iterations, over all starts together. 0 evaluates the grid alone.
    tol : float, optional
        Accelerated: stop when steps lower the merit by less than this fraction.
        Literal: stop when the step length and the constraint violation are below it.
    accelerate : bool, default=True
        False takes the steps of Algorithm 1 and no others.
    backend : {"native", "cvxpy"}, default="native"
        What solves the lower level. The steps of Algorithm 1 always go to cvxpy.
    n_starts : int, optional
        How many of the best grid points may start a run. 1 also turns off the scan for other
        local minima.
    memory_budget : float, optional
        MiB, for each thread, that Gram and kernel matrices may take. By default the threads share
        60 % of the memory that is free.
    keep_relaxed : bool, default=False
        Keep the relaxed iterate, as the search's ``relaxed_fold_models_``.
    moreau_step : float, optional
        γ, the step of the Moreau envelope; may be infinite. When accelerated, γ / β, which is
        infinite by default.
    initial_penalty : float, optional
        β₀, the first penalty on the value-function constraint.
    penalty_increment : float, optional
        δ_β. This and all the settings below belong to Algorithm 1 alone.
    penalty_threshold : float, optional
        c_β: the penalty grows when max(β, 1/t) < c_β / step length.
    proximal_weight : float, optional
        α, the weight of the subproblem's proximal term.
    constraint_slack : float, optional
        ε, by which the value-function constraint is relaxed.
    upper_modulus, lower_modulus, envelope_modulus : float, optional
        ρ_F, ρ_f and ρ_v, the moduli of weak convexity.
    coefficient_bound : float, optional
        β̄, the bound on each coefficient of an elastic net.
    relative_violation : bool, optional
        Divide the violation by the lower objective in the stopping test.

    Examples
    --------
    >>> from bilevel_search import IPDwCA
    >>> IPDwCA(max_iter=0)
    IPDwCA(max_iter=0)
    """

    _parameter_constraints: ClassVar[Params] = {
        "max_iter": [Interval(Integral, 0, None, closed="left"), None],
        "tol": _NOT_NEGATIVE,
        "accelerate": ["boolean"],
        "backend": [StrOptions({"native", "cvxpy"})],
        "n_starts": [Interval(Integral, 1, None, closed="left"), None],
        "memory_budget": _UP_TO_INFINITY,
        "keep_relaxed": ["boolean"],
        "moreau_step": _UP_TO_INFINITY,
        "initial_penalty": _POSITIVE,
        **_OF_ALGORITHM_ONE,
    }

    def __init__(
        self,
        *,
        max_iter: int | None = None,
        tol: float | None = None,
        accelerate: bool = True,
        backend: str = "native",
        n_starts: int | None = None,
        memory_budget: float | None = None,
        keep_relaxed: bool = False,
        moreau_step: float | None = None,
        initial_penalty: float | None = None,
        penalty_increment: float | None = None,
        penalty_threshold: float | None = None,
        proximal_weight: float | None = None,
        constraint_slack: float | None = None,
        upper_modulus: float | None = None,
        lower_modulus: float | None = None,
        envelope_modulus: float | None = None,
        coefficient_bound: float | None = None,
        relative_violation: bool | None = None,
    ) -> None:
        self.max_iter = max_iter
        self.tol = tol
        self.accelerate = accelerate
        self.backend = backend
        self.n_starts = n_starts
        self.memory_budget = memory_budget
        self.keep_relaxed = keep_relaxed
        self.moreau_step = moreau_step
        self.initial_penalty = initial_penalty
        self.penalty_increment = penalty_increment
        self.penalty_threshold = penalty_threshold
        self.proximal_weight = proximal_weight
        self.constraint_slack = constraint_slack
        self.upper_modulus = upper_modulus
        self.lower_modulus = lower_modulus
        self.envelope_modulus = envelope_modulus
        self.coefficient_bound = coefficient_bound
        self.relative_violation = relative_violation


def chosen(settings: IPDwCA, names: tuple[str, ...]) -> Params:
    """Pick those of the settings `names` that the user has set."""
    values = {name: getattr(settings, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def memory_for(settings: IPDwCA, n_bytes: float, n_copies: int = 1) -> float:
    """Count the bytes for each of some copies that would like `n_bytes`: the user's, if given."""
    if settings.memory_budget is not None:
        return settings.memory_budget * MIB
    return affordable(n_bytes * n_copies) / n_copies


def asks_for_relaxed_solves(settings: IPDwCA) -> bool:
    """Tell whether the settings rule out the exact gradient, which is the limit at β = ∞."""
    return settings.keep_relaxed or bool(chosen(settings, ("moreau_step", "initial_penalty")))


def check_settings(settings: IPDwCA, also_unused: tuple[str, ...] = ()) -> None:
    """Raise ValueError for a setting that is invalid, or that the accelerated method ignores."""
    validate_parameters(settings)
    unused = chosen(settings, (*_OF_ALGORITHM_ONE, *also_unused))
    if unused and settings.accelerate:
        raise ValueError(
            f"IPDwCA's {', '.join(unused)} would have no effect on the accelerated method. "
            "Leave it at None, or set accelerate=False."
        )

"""Steps 1 and 2 of iP-DwCA on one fold, for any model. docs/method.md derives them."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar, runtime_checkable

from ..utils._typing import Array, Params, WarmStart


class Solution(Protocol):
    """One model on one fold. Each of these has a single entry."""

    losses: Array  # on the validation rows, free of units
    warm_starts: WarmStart


Solved = TypeVar("Solved", bound=Solution)


class Proximal(NamedTuple):
    """The term ½ Σ weights (w − centre)²."""

    weights: Array
    centre: Array


class LowerLevel(Protocol[Solved]):
    """A model's training problem f on one fold, at fixed hyperparameters.

    A gradient is by the value of a number, and by the logarithm of each entry of a vector.
    """

    def solve(self, validation_weight: float, start: WarmStart, penalty: float | None) -> Solved:
        """Minimise f + `validation_weight` · the validation loss.

        The error should shrink as 1 / `penalty`. With None, it is that of a row of the results.
        """

    def increase(self, lower: Solved, relaxed: Solved) -> tuple[float, Params]:
        """Return f(relaxed) − f(lower), and its gradient in the hyperparameters.

        Both are in the units of the validation loss.
        """


class ExactLevel(Protocol[Solved]):
    """A lower level that knows the limit of the merit's gradient at β = ∞."""

    def solve(
        self, validation_weight: float, start: WarmStart, penalty: float | None
    ) -> Solved: ...

    def exact_gradient(self, lower: Solved) -> Params:
        """Differentiate the validation loss of the solution in the hyperparameters."""


@runtime_checkable
class ProximalLevel(LowerLevel[Solved], Protocol):
    """A lower level that serves a finite Moreau step. Its warm starts are its coefficients."""

    curvatures: Array  # of f along each coefficient
    loss_weight: float  # the validation loss, per unit of f

    def solve_near(self, validation_weight: float, proximal: Proximal, penalty: float) -> Solved:
        """Minimise as `solve` does, with a proximal term."""


@dataclass
class FoldRelaxation(Generic[Solved]):
    """The true model on one fold, the relaxed one, and what the merit needs of them."""

    lower: Solved
    relaxed: Solved  # y⁺
    violation: float  # t
    gradient: Params  # of the merit


def warm_start_of(state: FoldRelaxation | WarmStart) -> WarmStart:
    """Return the start for a solve near an earlier relaxation, or a warm start as it is."""
    if isinstance(state, FoldRelaxation):
        return state.lower.warm_starts[0]
    return state


def relax(
    level: LowerLevel | ExactLevel,
    penalty: float,
    state: FoldRelaxation | WarmStart,
    moreau_step: float | None = None,
) -> FoldRelaxation:
    """Solve the lower level and the subproblem in y, with the penalty β."""
    if hasattr(level, "exact_gradient"):
        lower = level.solve(0.0, warm_start_of(state), None)
        return FoldRelaxation(lower, lower, 0.0, level.exact_gradient(lower))

    lower = level.solve(0.0, warm_start_of(state), penalty)
    if moreau_step is not None and isinstance(level, ProximalLevel):
        last = state.relaxed if isinstance(state, FoldRelaxation) else lower
        relaxed, violation, slopes = _around(level, last.warm_starts[0], penalty, moreau_step)
    else:
        relaxed = level.solve(1 / penalty, lower.warm_starts[0], penalty)
        violation, slopes = level.increase(lower, relaxed)
    gradient = {name: penalty * slope for name, slope in slopes.items()}
    return FoldRelaxation(lower, relaxed, violation, gradient)


def _around(
    level: ProximalLevel, centre: Array, penalty: float, moreau_step: float
) -> tuple[Solution, float, Params]:
    """Take both steps with the Moreau envelope around `centre`, at γ = `moreau_step` · β."""
    weights = level.curvatures / (moreau_step * penalty)  # so the term has no units of X
    nearest = level.solve_near(0.0, Proximal(weights, centre), penalty)
    lag = centre - nearest.warm_starts[0]
    relaxed = level.solve_near(1 / penalty, Proximal(weights, centre + lag), penalty)
    violation, slopes = level.increase(nearest, relaxed)
    step = relaxed.warm_starts[0] - nearest.warm_starts[0]
    violation += level.loss_weight * weights @ (step * (0.5 * step - 2 * lag) + lag * lag)
    return relaxed, violation, slopes

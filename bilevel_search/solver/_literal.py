"""The steps of Algorithm 1, as printed. z is (x, y), flat and unscaled."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ..utils._exceptions import AssumptionError
from ..utils._typing import Array
from ._loop import Step
from ._settings import IPDwCA, chosen


class Constants(NamedTuple):
    """The constants of Algorithm 1. `IPDwCA` gives the symbol of each."""

    max_iter: int = 200
    tol: float = 1e-3
    initial_penalty: float = 1.0
    penalty_increment: float = 1.0
    penalty_threshold: float = 1.0
    proximal_weight: float = 0.01
    constraint_slack: float = 1e-6
    upper_modulus: float = 0.0
    lower_modulus: float = 0.0
    relative_violation: bool = True
    moreau_step: float = math.nan  # NaN: derived from lower_modulus
    envelope_modulus: float = math.nan


def resolve(settings: IPDwCA, defaults: Constants) -> Constants:
    """Lay the user's constants over the defaults, and check them against the theory."""
    constants = defaults._replace(**chosen(settings, Constants._fields))
    modulus = constants.lower_modulus
    moreau_step = constants.moreau_step
    if math.isnan(moreau_step):
        moreau_step = 0.5 / modulus if modulus else math.inf
    if modulus and moreau_step * modulus >= 1:
        raise AssumptionError(
            f"moreau_step must be below 1 / lower_modulus = {1 / modulus:.4g}, got {moreau_step}. "
            "An infinite step (iP-DCA) needs a jointly convex lower level."
        )
    if modulus:
        least = modulus / (1 - moreau_step * modulus)
    else:
        least = 0.0
    if constants.envelope_modulus < least * (1 - 1e-12):
        raise AssumptionError(
            f"envelope_modulus must be at least lower_modulus / (1 - moreau_step * lower_modulus)"
            f" = {least:.4g}, got {constants.envelope_modulus}."
        )
    given = constants.envelope_modulus
    return constants._replace(
        moreau_step=moreau_step, envelope_modulus=least if math.isnan(given) else given
    )


class Envelope(NamedTuple):
    """The solution of the proximal lower level at some (x, y)."""

    value: float  # v_γ
    minimiser: Array  # ỹ
    x_slope: Array  # ξ₁, with the multipliers' share


class Subproblem(NamedTuple):
    """Minimise, over the feasible z and with d = z − centre,

    F₁(z) − upper_slopeᵀd + (ρ_F + α)/2 ‖d‖² + β max(f(z) + ρ_v/2 ‖d‖² − level − slopeᵀd, 0).
    """

    centre: Array
    upper_slope: Array
    slope: Array
    level: float  # v_γ + ε
    penalty: float
    allowed_residual: float


class JointProblem(Protocol):
    """What Algorithm 1 asks of a bilevel program."""

    n_upper: int
    constants: Constants

    def upper_objective(self, z: Array) -> float: ...

    def lower_objective(self, z: Array) -> float: ...

    def subtracted(self, z: Array) -> tuple[float, Array]:
        """Return F₂ and a subgradient of it."""

    def envelope(self, z: Array) -> Envelope: ...

    def solve_subproblem(self, subproblem: Subproblem) -> tuple[Array, float]:
        """Return a near-minimiser, and a bound on its distance from stationarity."""


def envelope_slope(problem: JointProblem, z: Array, envelope: Envelope) -> Array:
    """Return a subgradient of v_γ in (x, y)."""
    lag = z[problem.n_upper :] - envelope.minimiser
    return np.concatenate([envelope.x_slope, lag / problem.constants.moreau_step])


class Literal:
    """Algorithm 1 from the point `z`."""

    def __init__(self, problem: JointProblem, z: Array) -> None:
        self.problem = problem
        self.z = z
        self.residual = self.allowed_residual = 0.0
        self._last_length = 0.0

    def first_penalty(self) -> float:
        return self.problem.constants.initial_penalty

    def step(self, penalty: float) -> Step:
        problem = self.problem
        constants = self.problem.constants
        centre = self.z
        envelope = problem.envelope(centre)
        slope = envelope_slope(problem, centre, envelope)
        level = envelope.value
        level += constants.constraint_slack
        subtracted, upper_slope = problem.subtracted(centre)
        self.allowed_residual = constants.proximal_weight * self._last_length / math.sqrt(2)
        self.z, self.residual = problem.solve_subproblem(
            Subproblem(centre, upper_slope, slope, level, penalty, self.allowed_residual)
        )
        move = self.z - centre
        squared = float(move @ move)
        self._last_length = math.sqrt(squared)
        majorant = problem.lower_objective(self.z) + constants.envelope_modulus / 2 * squared
        violation = max(majorant - level - slope @ move, 0.0)
        upper = problem.upper_objective(self.z)
        # The merit E_β of the convergence analysis, in which F₂ is linearised at the centre.
        merit = upper + problem.subtracted(self.z)[0] - subtracted - upper_slope @ move
        merit += (constants.upper_modulus / 2 + constants.proximal_weight / 4) * squared
        merit += penalty * violation
        return Step(self.z[: problem.n_upper], upper, violation, penalty, self._last_length, merit)

    def has_converged(self, step: Step) -> bool:
        constants = self.problem.constants
        if constants.relative_violation:
            scale = abs(self.problem.lower_objective(self.z))
        else:
            scale = 1.0
        return step.step_length < constants.tol and step.violation <= constants.tol * scale

    def next_penalty(self, step: Step) -> float:
        constants = self.problem.constants
        inverse_violation = 1 / step.violation if step.violation else math.inf
        if step.step_length:
            limit = constants.penalty_threshold / step.step_length
        else:
            limit = math.inf
        if max(step.penalty, inverse_violation) < limit:
            return step.penalty + constants.penalty_increment
        return step.penalty

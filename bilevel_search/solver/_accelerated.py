"""The accelerated step: the subproblem is solved in y, then extrapolated in x."""

import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from ..utils._exceptions import OutOfReach
from ..utils._typing import Array, WarmStart
from ._loop import Step

_MEMORY = 12
_FIRST_RADIUS = 0.7
_LARGEST_RADIUS = 3.0  # x is on a log scale
_SAME_TRACK = 0.4
_TRIALS = 5
_CATCHING_UP = 3  # steps


class Relaxation(NamedTuple):
    """The subproblem at some x, minimised over y."""

    merit: float  # φ = F(y⁺) + β t
    upper_objective: float
    violation: float
    gradient: Array
    state: WarmStart  # holds y⁺, the next centre of the Moreau envelope


class SplitProblem(Protocol):
    """What the accelerated method asks of a bilevel program."""

    low: Array
    high: Array

    def relax(self, x: Array, state: WarmStart, penalty: float) -> Relaxation:
        """Solve the proximal lower level and the subproblem in y, around `state`."""

    def settle(self, x: Array, relaxation: Relaxation) -> tuple[float, WarmStart]:
        """Return the upper objective at the true lower-level solution, and that solution."""


class Tuning(NamedTuple):
    """The constants of the accelerated method."""

    tol: float
    initial_penalty: float
    max_penalty: float
    merit_gap: float  # how far the merit may be from the true objective, relatively
    foresees: bool = False  # trust the curvature, as one may in few dimensions, to say when to stop
    most_solves: float = math.inf  # of the subproblem, in one run
    # A gain below this share of the standard error between the folds is not sought,
    share_of_noise: float = 0.03
    most_tols: float = 3.0  # unless it is this many times `tol`.


def exact_tuning(tol: float) -> Tuning:
    """Return the constants for a problem whose gradient is exact, so that β never rises."""
    return Tuning(tol=tol, initial_penalty=1e7, max_penalty=1e7, merit_gap=0.02)


class Accelerated:
    """Projected L-BFGS on the merit, from `x`. A step is kept only if the merit falls.

    The run also ends when it is no better than an `earlier` one, and joins its track or gains too
    slowly to catch up. `curvatures` are estimates along the axes, or 0 where there is none.
    """

    def __init__(
        self,
        problem: SplitProblem,
        tuning: Tuning,
        x: Array,
        state: WarmStart,
        earlier: Sequence["Accelerated"] = (),
        curvatures: Sequence[float] = (),
    ) -> None:
        self.problem = problem
        self.tuning = tuning
        self.x = x
        self._earlier = tuple(earlier)
        self._track = [x]
        self._penalty: float = earlier[-1]._penalty if earlier else tuning.initial_penalty
        self._n_solves = 0
        self.relaxation = self._relax(x, state)
        self.true_objective, self.solution = problem.settle(x, self.relaxation)
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        self._pairs += [
            (unit, c * unit) for c, unit in zip(curvatures, np.eye(len(curvatures))) if c > 0
        ]
        self._rejected: tuple[Array, Array] | None = None
        self._radius = _FIRST_RADIUS
        self._small_steps = 0
        self._overreached = False
        self._last_gain = 0.0 if len(self._pairs) == len(x) else math.inf

    def _relax(self, x: Array, state: WarmStart) -> Relaxation:
        relaxation = self.problem.relax(x, state, self._penalty)
        self._n_solves += 1
        if not math.isfinite(relaxation.merit + relaxation.gradient.sum()):
            raise FloatingPointError("the merit or its gradient is not finite")
        return relaxation

    def _shortfall(self, merit: float, true_objective: float) -> float:
        """Measure the penalty's weakness. Above 1, y⁺ fits the validation rows nearly for free."""
        if self._penalty >= self.tuning.max_penalty:
            return 0.0
        return abs(true_objective - merit) / (self.tuning.merit_gap * true_objective + 1e-13)

    def first_penalty(self) -> float:
        while True:  # the penalty rises tenfold each time, and _shortfall is 0 at its cap
            shortfall = self._shortfall(self.relaxation.merit, self.true_objective)
            if shortfall <= 1 and not self._overreached:
                return self._penalty
            self._penalty *= 100 if shortfall > 10 else 10
            self._penalty = min(self._penalty, self.tuning.max_penalty)
            with suppress(OutOfReach):  # too fine a solve; the last one stands
                self.relaxation = self._relax(self.x, self.relaxation.state)
            self._overreached = False

    def next_penalty(self, step: Step) -> float:
        return self.first_penalty()

    def _direction(self, full_length: bool) -> Array:
        """Return the quasi-Newton direction; with no curvature known, the steepest one."""
        gradient = self.relaxation.gradient
        low = self.problem.low
        high = self.problem.high
        free = np.where(gradient > 0, self.x > low, self.x < high)
        direction = -gradient * free
        pairs = [(move * free, change * free) for move, change in self._pairs]
        curved = [(move, change, move @ change) for move, change in pairs]
        usable = [pair for pair in curved if pair[2] > 1e-10 * (pair[1] @ pair[1])]
        shares = []
        for move, change, curvature in reversed(usable):
            shares.append(move @ direction / curvature)
            direction -= shares[-1] * change
        if usable:
            # The flattest recent curvature: an overlong step is cut back, a short one stalls.
            direction *= max(curvature / (change @ change) for _, change, curvature in usable[-2:])
        for move, change, curvature in usable:
            direction += (shares.pop() - change @ direction / curvature) * move
        length = np.abs(direction).max()
        if length > 0 and (length > self._radius or full_length or not usable):
            direction = direction / length * self._radius
        return direction

    def _line_search(self, full_length: bool = False) -> tuple[Array, Relaxation] | None:
        here = self.relaxation
        direction = self._direction(full_length)
        size = 1.0
        for attempt in range(_TRIALS):
            x = np.minimum(
                np.maximum(self.x + size * direction, self.problem.low), self.problem.high
            )
            promised = here.gradient @ (self.x - x)
            least_share = 0.3 if attempt else 1e-3
            if promised <= least_share * self.tuning.tol * abs(here.merit) + 1e-15:
                return None
            if self._n_solves >= self.tuning.most_solves:
                return None
            try:
                trial = self._relax(x, here.state)
            except OutOfReach:
                size *= 0.3
                continue
            gain = here.merit - trial.merit
            if gain > 1e-4 * promised:
                length = np.abs(x - self.x).max()
                if attempt:
                    self._radius = max(2 * length, 0.05)
                elif gain > 0.5 * promised:
                    self._radius = min(max(self._radius, 2 * length), _LARGEST_RADIUS)
                return x, trial
            self._rejected = x - self.x, trial.gradient - here.gradient
            size *= min(max(0.5 * promised / (promised - gain), 0.15), 0.5)
        return None

    def step(self, penalty: float) -> Step:
        self._rejected = None
        is_there = len(self._track) == 1 and self._last_gain == 0 and self._has_little_left()
        accepted = None if is_there else self._line_search()
        if accepted is None and self._rejected is not None and not self._small_steps:
            # The wall of a narrow valley. Its curvature turns the next direction along the floor.
            self._pairs.clear()
            self._pairs.append(self._rejected)
            self._radius = min(self._radius, 0.5)
            accepted = self._line_search(full_length=True)
        length = 0.0 if accepted is None else self._accept(*accepted)
        here = self.relaxation
        return Step(self.x, here.upper_objective, here.violation, penalty, length, here.merit)

    def _accept(self, x: Array, trial: Relaxation) -> float:
        true_objective, solution = self.problem.settle(x, trial)
        if (
            true_objective > self.true_objective
            and self._shortfall(trial.merit, true_objective) > 1
        ):
            self._overreached = True  # the merit fell only because the penalty is too weak there
            return 0.0
        move = x - self.x
        change = trial.gradient - self.relaxation.gradient
        if move @ change > 0:
            self._pairs.append((move, change))
        else:
            self._pairs.clear()
        self._last_gain = self.relaxation.merit - trial.merit
        small = self._last_gain < self.tuning.tol * abs(trial.merit)
        self._small_steps = self._small_steps + 1 if small else 0
        self.x = x
        self.relaxation = trial
        self._track.append(x)
        self.true_objective = true_objective
        self.solution = solution
        return math.sqrt(move @ move)

    def has_converged(self, step: Step) -> bool:
        if self._overreached or self._shortfall(step.merit, self.true_objective) > 1:
            return False
        if self._n_solves >= self.tuning.most_solves:
            return True
        if step.step_length == 0 or self._small_steps >= 2 or any(map(self._joins, self._earlier)):
            return True
        return self.tuning.foresees and self._has_little_left()

    def _has_little_left(self) -> bool:
        here = self.relaxation
        enough = self.tuning.tol * abs(self.relaxation.merit)
        x = np.clip(self.x + self._direction(False), self.problem.low, self.problem.high)
        foreseen = here.gradient @ (self.x - x)
        if self._pairs and foreseen < enough and self._last_gain < 5 * enough:
            return True
        best = min((run.true_objective for run in self._earlier), default=math.inf)
        return self.true_objective - _CATCHING_UP * max(foreseen, self._last_gain) > best

    def _joins(self, run: "Accelerated") -> bool:
        return run.passed(self.x) and self.true_objective >= run.true_objective

    def passed(self, x: Array) -> bool:
        """Tell whether an iterate of this run came close to `x`."""
        return bool(np.abs(np.array(self._track) - x).max(axis=1).min() < _SAME_TRACK)

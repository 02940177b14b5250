"""The accelerated step for a general program, whose merit has kinks and whose x is constrained.

As in the searches, the subproblem is solved in y, and x takes a quasi-Newton step that is kept
only if the merit falls. Here each rejected trial also leaves a cutting plane, which finds a kink.
"""

import math
from collections import deque
from typing import NamedTuple, Protocol

import numpy as np

from ..utils._exceptions import OutOfReach
from ..utils._typing import Array, WarmStart
from ._loop import Step

MOST_CUTS = 6
_MOST_TRIALS = 25
_LEAST_RADIUS = 1e-7
LARGEST_PENALTY = 1e7


class Trial(NamedTuple):
    """The subproblem at some x, minimised over y."""

    x: Array
    merit: float
    upper_objective: float
    violation: float
    gradient: Array
    doubt: float  # how far the merit may be from the upper objective at a true solution
    state: WarmStart


class Model(NamedTuple):
    """max(slopes @ d − errors) + ½ ‖root @ d‖²: the change in the merit over a step d."""

    slopes: Array
    errors: Array
    root: Array

    def at(self, move: Array) -> float:
        return float((self.slopes @ move - self.errors).max() + np.sum((self.root @ move) ** 2) / 2)


class ConstrainedProblem(Protocol):
    """The objectives are scaled to vary by about 1."""

    def relax(self, x: Array, penalty: float, same_x: Trial | None = None) -> Trial:
        """Solve the subproblem in y. Raises OutOfReach where the lower level has no solution."""

    def step(self, x: Array, model: Model, radius: float) -> Array:
        """Find where the model is least, within the feasible set and `radius` of x."""


class Bundle:
    """A trust-region bundle method with a BFGS metric. β rises whenever x has settled."""

    def __init__(
        self,
        problem: ConstrainedProblem,
        start: Trial,
        penalty: float,
        tol: float,
        patience: float,
    ) -> None:
        self.problem = problem
        self.here = start
        self.penalty = penalty
        self._tol = tol
        self._patience = patience  # a step is tried if it promises this share of the tolerance
        self._cuts: deque[Trial] = deque(maxlen=MOST_CUTS - 1)
        self._hessian = np.zeros((len(start.x),) * 2)
        self._radius = 1.0

    @property
    def tolerance(self) -> float:
        return self._tol * min(abs(self.here.merit) + 1e-3, 1.0)

    def first_penalty(self) -> float:
        return self.penalty

    def _model(self) -> Model:
        here = self.here
        cuts = [self.here, *self._cuts]
        errors = [abs(here.merit - cut.merit - cut.gradient @ (here.x - cut.x)) for cut in cuts]
        values, axes = np.linalg.eigh(self._hessian)
        root = (axes * np.sqrt(np.maximum(values, 0))).T
        return Model(np.array([cut.gradient for cut in cuts]), np.array(errors), root)

    def _learn(self, trial: Trial) -> None:
        """Make Powell's damped update, from curvature that is not a kink's."""
        move = trial.x - self.here.x
        change = trial.gradient - self.here.gradient
        rise = trial.merit - self.here.merit - self.here.gradient @ move
        if not 0.3 * (move @ change) < rise < 0.7 * (move @ change):
            self._hessian *= 0.25
            return
        if not self._hessian.any():
            self._hessian = np.eye(len(move)) * (move @ change) / (move @ move)
        image = self._hessian @ move
        if move @ change < 0.2 * (move @ image):
            self._hessian *= 0.2
            image *= 0.2
        self._hessian += np.outer(change, change) / (move @ change)
        self._hessian -= np.outer(image, image) / (move @ image)

    def _advance(self) -> float:
        """Return the length of the step; 0 if no gain worth having is left at this penalty."""
        enough = self._patience * max(self.tolerance, min(self.here.doubt, 0.01))
        for _ in range(_MOST_TRIALS):
            here = self.here
            model = self._model()
            x = self.problem.step(here.x, model, self._radius)
            promised = -model.at(x - here.x)
            length = float(np.abs(x - here.x).max())
            if promised <= enough or self._radius < _LEAST_RADIUS:
                # A cut from afar may hide a descent: the merit is not convex.
                far = [c for c in self._cuts if np.abs(c.x - here.x).max() > max(self._radius, 0.1)]
                if not far:
                    break
                self._cuts = deque(
                    (c for c in self._cuts if not any(c is f for f in far)), MOST_CUTS - 1
                )
                continue
            try:
                trial = self.problem.relax(x, self.penalty)
            except OutOfReach:
                self._radius = 0.3 * length
                continue
            self._learn(trial)
            gain = here.merit - trial.merit
            if gain > 0.01 * promised:
                self._cuts.append(here)
                if gain > 0.5 * promised:
                    self._radius = max(self._radius, 2 * length)
                self.here = trial
                return float(np.linalg.norm(x - here.x))
            self._cuts.append(trial)
            self._radius = 0.7 * length
        return 0.0

    def step(self, penalty: float) -> Step:
        length = self._advance()
        here = self.here
        return Step(here.x, here.upper_objective, here.violation, penalty, length, here.merit)

    def has_converged(self, step: Step) -> bool:
        is_firm = self.here.doubt <= self.tolerance or self.penalty >= LARGEST_PENALTY
        return step.step_length == 0 and is_firm

    def next_penalty(self, step: Step) -> float:
        if step.step_length == 0:
            growth = min(max(2 * self.here.doubt / self.tolerance, 10.0), 30.0)
            self.penalty = min(self.penalty * growth, LARGEST_PENALTY)
            self.here = self.problem.relax(self.here.x, self.penalty, self.here)
            self._cuts.clear()
            self._radius = math.sqrt(min(self._radius, 1.0)) / 3
        return self.penalty

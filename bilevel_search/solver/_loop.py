"""The loop of iP-DwCA. `Literal` and `Accelerated` are two ways to take its step."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..utils._threads import stop_if_cancelled
from ..utils._typing import Array

CONVERGED = "converged"
MAX_ITER = "max_iter"


class Step(NamedTuple):
    """Where one iteration ended."""

    x: Array
    upper_objective: float  # F at the relaxed iterate
    violation: float  # t
    penalty: float  # β
    step_length: float
    merit: float

    def record(self) -> dict[str, float]:
        """Return the entry of a history, less the variables."""
        return {name: float(getattr(self, name)) for name in self._fields[1:]}


class Method(Protocol):
    """A way to take the step. It holds the current iterate."""

    def first_penalty(self) -> float: ...

    def step(self, penalty: float) -> Step:
        """Solve the proximal lower level, then lower the subproblem with this penalty."""

    def has_converged(self, step: Step) -> bool: ...

    def next_penalty(self, step: Step) -> float: ...


def iterate(method: Method, max_iter: int, observe: Callable[[Step], bool | None]) -> str:
    """Run iP-DwCA, and say why it stopped. `observe` sees each step, and returns True to end."""
    penalty = method.first_penalty()
    for _ in range(max_iter):
        stop_if_cancelled()
        step = method.step(penalty)
        if not (np.isfinite(step.merit) and np.isfinite(step.x).all()):
            raise FloatingPointError("an iterate is not finite")
        if observe(step) or method.has_converged(step):
            return CONVERGED
        penalty = method.next_penalty(step)
    return MAX_ITER

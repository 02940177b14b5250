"""The package's warnings and errors."""

import inspect
import warnings
from pathlib import Path

from ._sklearn import FOLDER


class GridOnlyWarning(UserWarning):
    """Some candidates got a plain grid search, with real fits and no refinement."""


class RefinementWarning(UserWarning):
    """iP-DwCA failed numerically. The rows found before the failure stand."""


class SolverError(RuntimeError):
    """No solver reached an accurate solution of a convex program."""


class AssumptionError(ValueError):
    """A bilevel program breaks an assumption of iP-DwCA."""


class InfeasibleError(AssumptionError):
    """A convex program has no feasible point."""


class NotModelled(Exception):
    """The fast path cannot describe this case; the message says why. Never reaches users."""

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(reason)
        self.remedy = remedy


class OutOfReach(Exception):
    """No reliable model exists at these hyperparameters, so a run retreats. Never reaches users."""


def warn(category: type[Warning], message: str) -> None:
    """Warn from the user's own call."""
    libraries = str(Path(__file__).parents[1]), FOLDER
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(libraries):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)

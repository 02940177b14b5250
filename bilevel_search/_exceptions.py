"""The package's warnings and errors."""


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


class OutOfReach(Exception):
    """No reliable model exists at these hyperparameters, so a run retreats. Never reaches users."""

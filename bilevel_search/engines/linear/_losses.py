"""The losses of linear models, as records. `_losses.pxi` holds their compiled functions."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from ...utils._typing import Array
from .._compiled import linear_loops


class LossTerms(NamedTuple):
    """A loss and its derivatives in the raw prediction, for each row and with no weights."""

    values: Array  # models × rows
    gradients: Array  # models × depth × rows
    curvatures: Array  # likewise. A softmax has the probabilities here.


class Loss(NamedTuple):
    """A convex function of one row's target and raw prediction.

    Raw predictions have the shape models × depth × rows. The depth is 1, except that the logistic
    loss of several classes has a raw prediction for each. A target is then the number of a class;
    of two classes it is ±1.
    """

    name: str
    power: float = 0.0  # of Tweedie's deviance
    has_flat_part: bool = False  # it is exactly zero beyond a margin
    has_log_link: bool = False  # a regression predicts the exponential of the raw prediction
    # For a loss that is not compiled: from targets and raw predictions, to each row's value,
    # gradient and curvature.
    function: Callable[[Array, Array], tuple[Array, Array, Array]] | None = None

    def link(self, prediction: float) -> float:
        """Turn a regression's prediction into a raw one."""
        return float(np.log(prediction) if self.has_log_link else prediction)

    def inverse_link(self, raw: Array) -> Array:
        """Turn a regression's raw predictions into predictions."""
        with np.errstate(over="ignore"):
            return np.exp(raw) if self.has_log_link else raw

    def admits(self, targets: Array) -> bool:
        """Tell whether all the targets are in the domain."""
        if self.power == 0:
            return True
        is_in_range = (targets >= 1e-30) & (targets <= 1e30)  # of the compiled logarithm
        return bool(np.all(is_in_range | ((targets == 0) & (self.power < 2))))

    def terms(self, targets: Array, raw: Array) -> LossTerms:
        """Compute the value, gradient and curvature. Raises ValueError if there is a kink."""
        gradients = np.array(raw, np.float64, order="C")
        values = np.empty((len(raw), len(targets)))
        curvatures = np.empty_like(gradients)
        targets = np.ascontiguousarray(targets, np.float64)
        linear_loops.terms_by_row(self, targets, gradients, values, curvatures)
        return LossTerms(values, gradients, curvatures)

    def values(self, targets: Array, raw: Array) -> Array:
        """Compute the value alone, in the shape models × rows."""
        if self == HINGE:
            return np.maximum(1.0 - targets * raw[:, 0], 0.0)
        values = np.empty((len(raw), len(targets)))
        linear_loops.terms_by_row(self, targets, np.array(raw, order="C"), values, None)
        return values


LOGISTIC = Loss("logistic")
SQUARED_HINGE = Loss("squared hinge", has_flat_part=True)
HINGE = Loss("hinge", has_flat_part=True)
SQUARED_ERROR = Loss("squared error")
TWEEDIE = Loss("Tweedie", power=1.5, has_log_link=True)  # its power may be set from 1 to 2.


class Accepts(NamedTuple):
    """The problems that one solver takes."""

    solver: str
    losses: Collection[Loss]
    penalties: Collection[str] = ("ridge",)
    takes_functions: bool = False  # losses that are written in Python

    def takes(self, loss: Loss) -> bool:
        """Tell whether the solver takes this loss, at any power."""
        if loss.function is not None:
            return self.takes_functions
        return any(loss.name == known.name for known in self.losses)

    def require(self, loss: Loss, strengths: Array | None = None) -> None:
        """Raise ValueError for any other problem. `strengths` has a column for each penalty."""
        if not self.takes(loss):
            raise ValueError(f"{self.solver} does not take the {loss.name} loss.")
        if strengths is None:
            return
        for penalty, column in zip(("l1", "ridge", "group"), strengths.T):
            if penalty not in self.penalties and column.any():
                raise ValueError(f"{self.solver} does not take the {penalty} penalty.")

"""A family's program for Algorithm 1, with the way back to the estimator's parameters."""

from collections.abc import Callable
from typing import NamedTuple

from ..models._fits import Fits
from ..solver._literal import JointProblem
from ..utils._typing import Array, Params


class LiteralModel(NamedTuple):
    """A family as the program of Algorithm 1, with the way back to its parameters."""

    program: JointProblem
    start: Array  # z⁰
    values: Callable[[Array], Params]  # the parameters that move, from x
    relaxed_fits: Callable[[Array], list[Fits]]  # from z

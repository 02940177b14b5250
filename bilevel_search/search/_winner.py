"""The winning row: where it lies in the box, and its refit."""

import copy
import logging
from contextlib import nullcontext
from typing import Any

from .._threads import interruptibly
from .._typing import Estimator, Params
from ..models._coordinates import Axis
from ..models._registry import FAMILIES
from ._pipelines import final_step

logger = logging.getLogger("bilevel_search")


def report_edges(params: Params, axes: dict[str, Axis]) -> dict[str, str]:
    """The parameters at an end of their range, where a wider range is possible.

    It is logged, which Python prints by default, since a warning would fail strict test suites.
    """
    edges = {}
    for name, axis in axes.items():
        if params[name] == axis.low and axis.low > 0:
            edges[name] = "low"
        elif params[name] == axis.high and not (axis.is_ratio and axis.high == 1):
            edges[name] = "high"
    if edges:
        places = [f"{name}={params[name]:.4g} is at the {end} edge" for name, end in edges.items()]
        logger.warning(
            "BilevelSearchCV: the best %s of its range. A wider range may score better.",
            " and ".join(places),
        )
    return edges


def refit(estimator: Estimator, X: Any, y: Any, params: Params) -> None:
    """The estimator's own `fit`, on all the rows."""
    settings = estimator.get_params().items()
    if any(value is False and name.endswith(("copy", "copy_X")) for name, value in settings):
        X = copy.deepcopy(X)  # it may work in place, and X is the caller's
    arguments = (X,) if y is None else (X, y)
    final = final_step(estimator)[1]
    family = next((f for f in FAMILIES if type(final) is f.estimator_type), None)
    with nullcontext() if family is None else family.bounded(final):
        if family is None:
            estimator.fit(*arguments, **params)
        else:
            interruptibly(lambda: estimator.fit(*arguments, **params))

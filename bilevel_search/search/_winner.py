"""The winning row: where it lies in the box, and its refit."""

import copy
from typing import Any, NamedTuple

import numpy as np

from .._exceptions import NotModelled
from .._typing import Estimator, Params
from ..models._coordinates import Axis
from ..models._family import Fits, Options
from ..solver._settings import IPDwCA
from ._folds import whole_fold
from ._pipelines import fitted_models
from ._table import Origin
from ._tap import Caught, tapped_fit


class Shortfall(NamedTuple):
    """The estimator's own solver stopped short."""

    message: str
    matters: bool  # its model was measurably worse


def edges(params: Params, axes: dict[str, Axis]) -> dict[str, str]:
    """The parameters at an end of their range, where a wider range is possible."""
    found = {}
    for name, axis in axes.items():
        if params[name] == axis.low and axis.low > 0:
            found[name] = "low"
        elif params[name] == axis.high and not (axis.is_ratio and axis.high == 1):
            found[name] = "high"
    return found


def _works_in_place(estimator: Estimator) -> bool:
    settings = estimator.get_params().items()
    return any(value is False and name.endswith(("copy", "copy_X")) for name, value in settings)


def refit(
    estimator: Estimator, X: Any, y: Any, params: Params, origin: Origin | None, settings: IPDwCA
) -> Shortfall | None:
    """The estimator's own `fit`, on all the rows. With an `origin`, it ends at the optimum."""
    if hasattr(estimator, "get_params") and _works_in_place(estimator):
        X = copy.deepcopy(X)  # X is the caller's
    if origin is None or not origin.allowances:
        estimator.fit(*((X,) if y is None else (X, y)), **params)
        return None
    caught = tapped_fit(estimator, X, y, params, fit_the_model=True)
    models, allowances = fitted_models(estimator), origin.allowances
    if len(allowances) != len(models):
        allowances = [min(allowances)] * len(models)
    found = [
        _complete(model, given, origin.family, allowance * origin.loss, settings)
        for model, given, allowance in zip(models, caught, allowances)
        if given is not None
    ]
    return max(filter(None, found), key=lambda shortfall: shortfall.matters, default=None)


def _ran_out(model: Estimator) -> bool:
    counts, limit = getattr(model, "n_iter_", None), model.max_iter
    if limit is None:  # Ridge leaves it to the solver
        limit = 1000 if getattr(model, "solver_", "") in ("sag", "saga") else np.inf
    return counts is not None and bool(np.max(counts) >= limit)


def _complete(
    model: Estimator, given: Caught, kind: Any, allowance: float, settings: IPDwCA
) -> Shortfall | None:
    ran_out, name = _ran_out(model), type(model).__name__
    if not ran_out and kind.known_excess(model) <= allowance:
        return None
    try:
        family = kind(model, [whole_fold(kind, given)], Options(settings))
        excess, fits = family.review(model)
    except (NotModelled, MemoryError):
        fits = None
    if fits is None or not (fits.converged[0] and np.isfinite(excess)):
        message = f"The refit of {name} did not converge. {kind.cure}."
        return Shortfall(message, False) if ran_out else None
    if excess <= allowance and not ran_out:
        return None
    if excess <= 0:
        message = f"Objective did not converge by {name}'s own test, though the refit is optimal."
        return Shortfall(f"{message} {kind.cure}.", False)
    _adopt(model, fits)
    return Shortfall(
        f"{name}'s own solver stopped short of the optimum at the best parameters. "
        "best_estimator_ holds the converged model, which its row describes, but fitting it "
        f"again will not give this model. {kind.cure}.",
        bool(excess > allowance),
    )


def _adopt(model: Estimator, fits: Fits) -> None:
    """Take the converged solution, in the shapes and types that the model's own `fit` gave."""
    before = dict(vars(model))
    fits.fill(0, model)
    for name in ("coef_", "intercept_"):
        value, old = np.asarray(getattr(model, name)), np.asarray(before[name])
        if value.size == old.size:
            before[name] = value.reshape(old.shape).astype(old.dtype)[()]
    kept = before.keys() & {"coef_", "intercept_", "n_iter_", "classes_", "_label_binarizer"}
    model.__dict__.update({name: before[name] for name in kept})

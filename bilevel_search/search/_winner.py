"""The winning candidate: where it lies in the box, and its refit."""

import copy
import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._exceptions import NotModelled
from .._typing import Estimator, Params
from ..models._coordinates import Axis
from ..models._family import Fits, Options, has_run_out
from ..solver._settings import IPDwCA
from .folds._catching import caught_fit, fit_on
from .folds._splits import Part
from .folds._structure import fitted_models
from .grid.convex._model_folds import whole_fold
from .grid.convex._summary import Provenance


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


def refit(estimator: Estimator, given: Part, limits: Params) -> None:
    """The estimator's own `fit`, on all the rows. Any `limits` hold for that fit alone."""
    own = estimator.get_params() if limits else {}
    fit_on(estimator.set_params(**limits) if limits else estimator, _protected(estimator, given))
    if limits:
        estimator.set_params(**{name: own[name] for name in limits})


def _protected(estimator: Estimator, given: Part) -> Part:
    """The rows are the caller's."""
    is_needed = hasattr(estimator, "get_params") and _works_in_place(estimator)
    return Part(*copy.deepcopy(given[:2]), given.params) if is_needed else given


def _fit_quietly(model: Estimator, given: Part) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # `_complete` judges that
        fit_on(model, _protected(model, given))


def refit_to_optimum(
    estimator: Estimator, given: Part, provenance: Provenance, settings: IPDwCA
) -> str:
    """The estimator's own `fit`, completed if it stops short. Returns what to say of that."""
    caught = caught_fit(estimator, _protected(estimator, given), _fit_quietly)
    models, allowances = fitted_models(estimator), provenance.allowances
    if len(allowances) != len(models):
        allowances = [min(allowances)] * len(models)
    found = [
        _complete(model, rows, provenance, allowance * provenance.loss, settings)
        for model, rows, allowance in zip(models, caught, allowances)
        if rows is not None
    ]
    return max(found, key=len, default="")


def _complete(
    model: Estimator, given: Part, provenance: Provenance, allowance: float, settings: IPDwCA
) -> str:
    kind: Any = provenance.family
    ran_out, name = has_run_out(model), type(model).__name__
    if not ran_out and kind.known_excess(model) <= allowance:
        return ""
    try:
        family = kind(model, [whole_fold(kind, given)], Options(settings))
        excess, fits = family.review(model)
    except (NotModelled, MemoryError):
        fits = None
    if fits is None or not (fits.converged[0] and np.isfinite(excess)):
        return f"The refit of {name} did not converge." * ran_out
    if excess <= allowance and not ran_out:
        return ""
    if excess <= 0:
        return f"Objective did not converge by {name}'s own test, though the refit is optimal."
    _adopt(model, fits)
    return (
        f"{name}'s own solver stopped short of the optimum at the best parameters. "
        "best_estimator_ holds the converged model, which its row describes, but fitting it "
        "again will not give this model."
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

"""Fitting the best candidate on all the rows.

A twin calls the estimator's own `fit`. BilevelSearchCV solves for the optimum itself, starting
from the folds' solutions. Where the estimator's `fit` must run, it completes one that stops short.
"""

import copy
from contextlib import suppress
from functools import partial

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import validate_data

from ..models._family import FoldSolutions, Options
from ..models._fits import Fits
from ..models._folds import Fold
from ..own_solvers._probes import SAME_MODEL, response_distance
from ..own_solvers._solvers import own_solver, share_of_iterations
from ..utils import _sklearn
from ..utils._exceptions import NotModelled, SolverError
from ..utils._silence import silenced
from ..utils._threads import single_threaded_blas
from ..utils._typing import Array, Estimator, Params
from ..utils._user_code import reachable
from .folds._catching import caught_fit, fit_on
from .folds._splits import Part
from .folds._structure import fitted_models, structure_of
from .grid.convex._fold_scorer import shaped_like
from .grid.convex._model_folds import whole_fold
from .grid.convex._summary import RowInfo

_TEMPLATE_ROWS = 6
_KEPT_FROM_THE_TEMPLATE = ("classes_", "_label_binarizer", "_base_loss", "_effective_probability")


def _protected(estimator: Estimator, given: Part) -> Part:
    """Copy the rows if the estimator would write to them, since they are the caller's."""
    for part in reachable([estimator]):  # and not `get_params`, which may draw from a generator
        settings = getattr(part, "__dict__", {})
        if settings.get("copy") is False or settings.get("copy_X") is False:
            return Part(copy.deepcopy(given.X), copy.deepcopy(given.y), given.params)
    return given


def refit(estimator: Estimator, given: Part, limits: Params) -> None:
    """Call the estimator's own `fit`. Any `limits` hold for that fit alone."""
    if not limits:
        fit_on(estimator, _protected(estimator, given))
        return
    settings = estimator.get_params()
    fit_on(estimator.set_params(**limits), _protected(estimator, given))
    estimator.set_params(**{name: settings[name] for name in limits})


class OptimalRefit:
    """Gives the estimator the converged model. `shortfall` is what must be said of that."""

    def __init__(
        self,
        row_info: RowInfo,
        options: Options,
        fold_solutions: FoldSolutions | None,
        needs_own_fit: bool,
    ) -> None:
        self._kind = row_info.family
        self._is_direct = row_info.is_direct
        self._options = options
        self._fold_solutions = fold_solutions
        self._needs_own_fit = needs_own_fit or not _sklearn.HAS_KNOWN_ATTRIBUTES
        self.shortfall = ""
        self.remedy = ""

    def run(self, estimator: Estimator, given: Part) -> None:
        """Fit the estimator, with our solver in the place of its model's `fit`."""
        structure = structure_of(estimator)
        given = _protected(estimator, given)
        if structure.wrapper is None:
            is_given = not structure.transforms  # the model gets the X that the folds shared
            caught_fit(estimator, given, partial(self._fit_model, estimator, is_given))
            return
        caught = caught_fit(estimator, given, _fit_quietly)  # perhaps in other processes
        for model, rows in zip(fitted_models(estimator), caught):
            if rows is not None:
                self._complete(model, rows, None)

    def _fit_model(
        self, estimator: Estimator, is_given: bool, model: Estimator, given: Part
    ) -> None:
        may_solve = type(model) is self._kind.estimator_type and np.ndim(given.y) in (1, 2)
        may_solve &= not _sklearn.picks_solver_by_shape(model)
        if may_solve and not self._needs_own_fit:
            unfitted = dict(vars(model))
            # If this fails, the estimator's own fit will do, or say what is wrong.
            with suppress(NotModelled, SolverError, MemoryError, ValueError):
                if self._solve(estimator, is_given, model, given):
                    return
            model.__dict__.clear()
            model.__dict__.update(unfitted)
        if self._is_direct:
            fit_on(model, given)
            return
        _fit_quietly(model, given)
        self._complete(model, given, estimator)

    def _solve(self, estimator: Estimator, is_given: bool, model: Estimator, given: Part) -> bool:
        fold_solutions = self._fold_solutions
        X = fold_solutions.family.folds[0].X if fold_solutions and is_given else None
        fold = whole_fold(self._kind, given, estimator, X)
        if not (self._kind.can_fit(fold) and self._kind.gains_on_refit(model, fold)):
            return False
        options = fold_solutions.family.options if fold_solutions else self._options
        options = options._replace(is_refit=True, fold_solutions=fold_solutions, reads=("predict",))
        with single_threaded_blas():
            family = self._kind(model, [fold], options)
            fits = family.refit(self._kind.own_values(model))
        if fits.needs_real_fit[0] or not fits.converged[0]:
            return False
        if self._kind.fills_every_attribute:
            validate_data(model, given.X, skip_check_array=True)
            fits.fill(0, model)
        else:
            _fit_template(model, given, fold)
            _adopt(model, fits)
        return True

    def _complete(self, model: Estimator, given: Part, steps: Estimator) -> None:
        """Replace the model that its own solver has found, if that is not the optimum."""
        kind = self._kind
        name = type(model).__name__
        ran_out = share_of_iterations(model) >= 1
        if ran_out:
            self.shortfall = f"The refit of {name} did not converge."
        if self._is_direct:
            return
        try:
            fold = whole_fold(kind, given, steps)
            family = kind(model, [fold], self._options._replace(is_refit=True))
            solver = own_solver(family, model)
            with single_threaded_blas():
                fits = family.refit(kind.own_values(model))
        except (NotModelled, SolverError, MemoryError):
            return
        if fits.needs_real_fit[0] or not fits.converged[0]:
            return

        method = "predict" if fits.classes is None else "decision_function"
        theirs = getattr(model, method)(_sklearn.take_entries(given.X, fold.test.ids))
        if ran_out or response_distance(theirs, fits.response(method, False)[0]) > SAME_MODEL:
            n_iter = getattr(model, "n_iter_", None)
            _adopt(model, fits)
            if n_iter is not None:
                model.n_iter_ = n_iter
            self.remedy = solver.remedy()
            self.shortfall = (
                f"{name}'s own solver stopped short of the optimum at the best parameters. "
                "best_estimator_ holds the converged model, which its row describes, but fitting "
                "it again will not give this model."
            )


def _fit_quietly(model: Estimator, given: Part) -> None:
    with silenced(ConvergenceWarning):  # `_complete` judges that
        fit_on(model, _protected(model, given))


def _template_rows(model: Estimator, fold: Fold) -> Array:
    rows = np.flatnonzero(fold.train.weights)
    if is_classifier(model):  # one of each class, and one more so that they are not all different
        firsts = rows[[np.argmax(fold.y[rows] == label) for label in fold.classes]]
        if len(firsts) > _TEMPLATE_ROWS // 2:
            return np.tile(firsts, 2)
        return np.append(firsts, rows[:3])
    sizes = np.abs(fold.y[rows]).reshape(len(rows), -1).sum(axis=1)
    return np.append(rows[: _TEMPLATE_ROWS - 1], rows[sizes.argmax()])  # a count must not be all 0


def _fit_template(model: Estimator, given: Part, fold: Fold) -> None:
    """Run one iteration of the model's own `fit` on a few rows.

    That leaves every attribute of a real fit, in its type and its number of dimensions, and gives
    any warning about the settings.
    """
    rows = _template_rows(model, fold)
    X, y = _sklearn.take_rows(model, given.X, given.y, rows)
    params = _sklearn.take_params(given.X, given.params, rows)
    settings = {
        name: getattr(model, name) for name in ("max_iter", "verbose") if hasattr(model, name)
    }
    model.__dict__.update({name: int(name == "max_iter") for name in settings})
    try:
        with silenced(ConvergenceWarning, RuntimeWarning), _sklearn.without_checks():
            fit_on(model, Part(X, y, params))
    finally:
        model.__dict__.update(settings)


def _adopt(model: Estimator, fits: Fits) -> None:
    """Put a solution into a fitted model, which keeps its attributes and their types."""
    template = dict(vars(model))
    fits.fill(0, model)
    state = model.__dict__
    for name in list(state):
        if name not in template:
            del state[name]
        elif name in _KEPT_FROM_THE_TEMPLATE:
            state[name] = template[name]
        elif state[name] is not template[name]:
            state[name] = shaped_like(state[name], template[name])

"""Scoring a family's models under the user's scorer, by the cheapest route that is exact.

That is a formula; or a stand-in that holds the responses; or an estimator filled with the solution.
The last two take their shapes, types and attributes from an `Example`: one real fit.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier

from ....models._fits import Fits
from ....models._folds import Fold, Rows
from ....utils._exceptions import NotModelled
from ....utils._sklearn import take_entries, take_params, take_rows
from ....utils._typing import Array, Estimator, Params, Score, UserData
from ...folds._splits import Dataset, Part
from ...folds._structure import fitted_models
from ...scoring._metrics import Recipe
from ...scoring._scorers import Scoring, stand_in
from ...scoring._truth import Scores, Truth

_SOLVERS_OWN = ("n_iter_", "dual_gap_")


def is_fitted_attribute(name: str) -> bool:
    """Tell whether this is the name of a public attribute that `fit` sets."""
    return name.endswith("_") and not name.startswith("_")


def shaped_like(value: object, template: object) -> object:
    """Give a value the type and the number of dimensions of the template's."""
    if template is None or sparse.issparse(template):
        return None if template is None else type(template)(value)  # type: ignore[call-arg]
    if type(template) in (int, float):
        return type(template)(np.max(value))  # type: ignore[call-overload,call-arg]
    if isinstance(template, np.ndarray | np.generic) and template.dtype.kind in "fi":
        array = np.array(1 if value is None else value, template.dtype)
        if array.size == template.size:
            return array.reshape(template.shape)[()]
        if array.ndim == 0:
            return np.resize(array, template.shape)
        return array.reshape(array.shape + template.shape[array.ndim :])  # a column stays one
    return value


class _NeedsRealFit(BaseException):
    """Not an Exception, so that no scorer takes it for its own failure."""


class _Unknown:
    """Stands for what only the estimator's own solver could tell. Any use asks for a real fit."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise _NeedsRealFit

    __getattribute__ = __repr__ = __bool__ = __len__ = __iter__ = __getitem__ = _refuse
    __int__ = __float__ = __index__ = __neg__ = __abs__ = __round__ = __hash__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __format__ = __mod__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __floordiv__ = __pow__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rfloordiv__ = __rpow__ = _refuse


class Example(NamedTuple):
    """What a real fit shows a scorer."""

    responses: dict[str, Array]  # of each method that is read, cut to no rows
    attributes: Params  # the fitted ones of its model

    @classmethod
    def of(cls, fitted: Estimator, X: UserData, methods: list[str | None]) -> "Example":
        responses = {name: getattr(fitted, name)(X) for name in methods if name is not None}
        if any(type(response) is not np.ndarray for response in responses.values()):
            raise NotModelled("the estimator's predictions are not arrays")
        if None in methods:
            state = dict(vars(fitted_models(fitted)[0]))
        else:
            state = {}
        attributes = {name: v for name, v in state.items() if is_fitted_attribute(name)}
        return cls({name: response[:0].copy() for name, response in responses.items()}, attributes)

    def response(self, method: str, values: Array) -> Array:
        like = self.responses[method]
        if like.ndim > values.ndim:
            values = values[:, None]
        return values.astype(like.dtype if like.dtype.kind == "f" else values.dtype)

    def conform(self, model: Estimator, hides_solver: bool) -> None:
        """Give a filled model the attributes of a real one, in their shapes and types."""
        state = model.__dict__
        for name, real in self.attributes.items():
            is_solvers = name in _SOLVERS_OWN or name not in state
            if is_solvers and hides_solver and not isinstance(real, str | None):
                state[name] = _Unknown()
            elif state.get(name) is None:
                state[name] = real
            elif name != "classes_" and not sparse.issparse(real):
                state[name] = shaped_like(state[name], real)


class FoldScorer:
    """Scores one estimator's models. If it `needs_example`, that must be set first."""

    def __init__(self, scoring: Scoring, data: Dataset, estimator: Estimator, fold: Fold) -> None:
        self.scoring = scoring
        self.data = data
        self._estimator = estimator
        self.methods = scoring.read(estimator)
        self._recipes = scoring.recipes(estimator)
        y = np.asarray(data.y)
        is_glm_score = scoring.calls_score_of_a_glm(estimator)
        # A GLM's own score reads raw predictions, which are finite where a prediction rounds to 0.
        self._calls_estimator = is_glm_score or None in self.methods
        if y.ndim > 1 and is_glm_score:
            raise NotModelled("a GLM's own score does not take y as a column", "Pass y.ravel()")
        if y.dtype.kind in "OUS" and not is_classifier(estimator):
            y = y.astype(np.float64)
        self._y = y[:, 0] if y.shape[1:] == (1,) else y
        # Probabilities in single precision reach 0 and 1, and a metric clips them by their type.
        is_rounded = "predict_proba" in self.methods and fold.X.dtype == np.float32
        if self._recipes and next(iter(self._recipes.values())).formula.classifies:
            self._recipes = None if is_rounded or self._y.ndim > 1 else self._recipes
        self.needs_example = self._recipes is None
        self.example: Example | None = None
        self._truths: dict[tuple[int, bool], Truth | None] = {}

    def afresh(self) -> "FoldScorer":
        """Make a copy for other folds."""
        fold_scorer = copy.copy(self)
        fold_scorer._truths = {}
        return fold_scorer

    def for_target(self, y: UserData) -> "FoldScorer":
        """Make the scorer of the same rows with other labels."""
        fold_scorer = self.afresh()
        fold_scorer.data = self.data._replace(y=y)
        fold_scorer._y = np.asarray(y, self._y.dtype).reshape(self._y.shape)
        return fold_scorer

    def scores(
        self, fits: Fits, fold: Fold, on_train: bool, estimator_at: Callable[[int], Estimator]
    ) -> list[Score]:
        """Return the score, or dict of scores, of each model.

        For one left to a real fit it may be NaN.
        """
        rows = fold.scored(on_train)
        data = self.data
        responses: dict[str, Array] = {}

        def response(method: str) -> Array:
            if method not in responses:
                responses[method] = fits.response(method, on_train)
            return responses[method]

        def respond(method: str, index: int) -> Array:
            values = response(method)[index]
            if fits.classes is not None and method == "predict":
                values = fits.classes[values]
            if self.example is None:
                return values.copy()
            return self.example.response(method, values)

        def call(index: int) -> Score:
            if self._calls_estimator:
                estimator = estimator_at(index)
                train = np.maximum(fold.train.ids, 0)
                X = take_rows(estimator, data.X, None, rows.ids, train)[0]
            else:
                estimator = stand_in(self._estimator, fits.classes, lambda m: respond(m, index))
                X = rows.ids
            params = take_params(data.X, data.score_params, rows.ids)
            try:
                return self.scoring(estimator, Part(X, take_entries(data.y, rows.ids), params))
            except _NeedsRealFit:
                fits.needs_real_fit[index] = True
                return math.nan

        if self._recipes is None:
            truth = None
        else:
            truth = self._truth(fits, rows, on_train)
        if self._recipes is not None and truth is not None:
            columns = {}
            for name, recipe in self._recipes.items():
                known = None
                if recipe.formula.takes_squares and not on_train:
                    known = fits.test_errors()
                computed = _by_formula(recipe, truth, response, known, fits.needs_real_fit)
                if computed is None or not self._warned_alike(name, computed, fits, call):
                    break
                columns[name] = computed.values[0].tolist()
            else:
                if self.scoring.named is None:
                    return columns["score"]
                return [dict(zip(columns, row)) for row in zip(*columns.values())]
        for method in self.methods:
            response(method or "predict")  # which may mark some as needing a real fit
        return [math.nan if skip else call(index) for index, skip in enumerate(fits.needs_real_fit)]

    def _truth(self, fits: Fits, rows: Rows, on_train: bool) -> Truth | None:
        key = (fits.fold, on_train)
        if key not in self._truths:
            weighted = self.data.score_params.get("sample_weight") is not None
            truth = None
            if rows.weights.all():  # what a row of no weight does has changed between releases
                truth = Truth(self._y[rows.ids], rows.weights, fits.classes, weighted)
            self._truths[key] = truth
        return self._truths[key]

    def _warned_alike(
        self, name: str, computed: Scores, fits: Fits, call: Callable[[int], Score]
    ) -> bool:
        """Let the metric itself give its warning, once. False if a filter makes that an error."""
        if computed.warns is None or name in self.scoring.has_warned:
            return True
        for index in np.flatnonzero(computed.warns[0] & ~fits.needs_real_fit)[:1]:
            real = call(index)
            if not math.isclose(
                real[name] if isinstance(real, dict) else real, computed.values[0, index]
            ):
                return False
            self.scoring.has_warned.add(name)
        return True


def _by_formula(
    recipe: Recipe,
    truth: Truth,
    response: Callable[[str], Array],
    errors: Array | None,
    skip: Array,
) -> Scores | None:
    if errors is None:
        scores = recipe.apply(truth, response(recipe.method))
    else:
        scores = recipe.apply(truth, errors, are_errors=True)
    if scores is None or not (np.isfinite(scores.values) | skip).all():
        return None
    return scores

"""Ridge and RidgeClassifier by factorisation. The gradient is the limit of the merit's at β = ∞."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.preprocessing import LabelBinarizer

from ...solver._accelerated import exact_tuning
from ...solver._settings import IPDwCA, asks_for_relaxed_solves
from ...utils._exceptions import NotModelled, OutOfReach
from ...utils._typing import Array, Estimator, Params, UserData
from .._family import COLUMN_SCALES, Family, Level, Options, Strategy
from .._fits import Fits, SquaredErrorFits
from .._folds import Fold, as_signs, error_weights, read_labels, read_numbers, with_class_weights
from .._ranges import Columns
from ._least_squares import RIDGE_PARAMETERS, factorises
from ._least_squares_fits import single_precision_decides
from ._penalties import ALPHA
from ._ridge_folds import RidgeFold, TallFold, ridge_folds
from ._scaled_ridge import RidgeSystem, ScaledRidgeFold


class RidgeFits(SquaredErrorFits):
    """The solutions at some alphas: coefficients, or on wide data duals."""

    def __init__(self, family: "RidgeFamily", index: int, alphas: Array) -> None:
        began = perf_counter()
        self._data = data = family.data[index]
        solutions = data.solve(alphas)
        super().__init__(
            index, data.fold, solutions, family.classes[index], family.loss_weights[index]
        )
        if data.fold.X.dtype == np.float32 and isinstance(data, TallFold):
            largest = np.abs(solutions).max(axis=1)
            self.needs_real_fit |= single_precision_decides(largest, data.means, self._errors)
        self.seconds += (perf_counter() - began) / len(alphas)

    def _predict(self, on_train: bool) -> Array:
        data = self._data
        centred = data.centred_predictions(self.solutions, data.fold.scored(on_train))
        return centred + data.target_means[:, None]

    def fill(self, index: int, estimator: Estimator) -> None:
        coefs = self._data.coefs(self.solutions[index : index + 1])[0].copy()
        intercepts = self._data.target_means - coefs @ self._data.means
        estimator.coef_ = coefs[0] if len(coefs) == 1 else coefs
        estimator.n_iter_ = None
        estimator.intercept_ = intercepts
        if self.classes is not None:
            estimator._label_binarizer = LabelBinarizer(neg_label=-1).fit(self.classes)
            if not isinstance(getattr(type(estimator), "classes_", None), property):
                estimator.classes_ = self.classes
        elif len(coefs) == 1:
            estimator.intercept_ = intercepts[0]


class _OneTarget(Fits):
    """The predictions for one of many targets that were solved together."""

    def __init__(self, together: Fits, predictions: Array) -> None:
        self.fold = together.fold
        self.converged = together.converged
        self.needs_real_fit = together.needs_real_fit
        self._predictions = predictions

    def response(self, method: str, on_train: bool) -> Array:
        return self._predictions

    def fill(self, index: int, estimator: Estimator) -> None:
        raise NotModelled("only the predictions are kept")


class RidgeLevel(Level):
    """One fold of a ridge regression."""

    def exact_gradient(self, lower: RidgeFits) -> Params:
        data = self.family.data[self.fold]
        alpha = float(self.values["alpha"])
        loss_slopes = lower.loss_slopes
        if isinstance(data, ScaledRidgeFold):
            if lower.needs_real_fit[0]:
                raise OutOfReach
            slopes = data.penalty_slopes(alpha, lower.solutions[0], loss_slopes)
            gradient = {"alpha": slopes.sum() / alpha, COLUMN_SCALES: -2 * slopes}
        else:
            drift = data.centred_predictions(data.solve(np.array([alpha]), power=2), data.fold.test)
            gradient = {"alpha": -np.vdot(loss_slopes, drift)}
        if not np.isfinite(gradient["alpha"]):
            raise OutOfReach
        return gradient


class RidgeFamily(Family):
    """One factorisation of each fold serves every alpha."""

    estimator_type: ClassVar[type] = Ridge
    parameters = RIDGE_PARAMETERS
    scalars: ClassVar = {"alpha": ALPHA}
    strategy = Strategy(exact_tuning(1e-4), probe_spacing=("alpha", 0.7))
    level_type = RidgeLevel
    solves_each_target_apart = True
    adds_repeated_entries = True
    turns_like_its_estimator = True

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        self.classes: list[Array | None] = [None] * len(folds)
        regressions = self._as_regressions()
        self.n_outputs = regressions[0].y.shape[1]
        X = folds[0].X
        if sparse.issparse(X):
            budget = options.budget()
        else:
            budget = options.budget(8 * X.size)
        self.data: list[RidgeFold] = ridge_folds(regressions, bool(estimator.fit_intercept), budget)
        self.loss_weights = error_weights(regressions, options.relative_loss)
        self._systems: list[RidgeSystem] = []
        self.n_threads = 1  # a step is too short for threads

    def _as_regressions(self) -> list[Fold]:
        columns = {id(fold.y): fold.y.reshape(len(fold.y), -1) for fold in self.folds}
        return [replace(fold, y=columns[id(fold.y)]) for fold in self.folds]

    @classmethod
    def suits(cls, estimator: Estimator, settings: IPDwCA) -> bool:
        is_native = settings.accelerate and settings.backend == "native"
        return is_native and not asks_for_relaxed_solves(settings) and not estimator.positive

    @classmethod
    def reads_only_products(cls, estimator: Estimator, values: Params) -> bool:
        return estimator.solver in ("auto", "cholesky", "svd") and not estimator.positive

    @staticmethod
    def read_target(y: UserData) -> Array:
        return read_numbers(y, several=True)

    @classmethod
    def gains_on_refit(cls, estimator: Estimator, fold: Fold) -> bool:
        return not factorises(estimator, [fold])

    def difficulty(self, values: Params) -> float:
        return -values["alpha"]

    def usual_grid(self) -> dict[str, list[float]]:
        fold = self.data[0].fold
        return self._levels({"alpha": Columns(fold).ridge_range(fold.train.weights.sum())})

    def solve_path(self, fold: int, points: Sequence[Params], *_: Any, **__: Any) -> Fits:
        return RidgeFits(self, fold, np.array([values["alpha"] for values in points], float))

    def walk_targets(
        self, targets: Array, candidates: Sequence[Params]
    ) -> Iterator[tuple[int, list[int], Fits]]:
        """Solve the targets of a regression as the columns of one problem."""
        if targets.ndim > 2 or self.classes[0] is not None:
            yield from super().walk_targets(targets, candidates)
            return
        family = self.on_folds([replace(f, y=f.targets_from(targets).T) for f in self.folds])
        for indices, fits in family.walk_all(candidates):
            predictions = fits.response("predict", False).reshape(len(indices), -1, len(targets))
            for number in range(len(targets)):
                yield number, indices, _OneTarget(fits, predictions[:, :, number])

    def with_column_scales(self, scales: Sequence[Array], edges: Sequence[list[int]]) -> Self:
        if not self._systems:
            budget = self.options.budget() / len(self.data)
            self._systems = [RidgeSystem(d, ends, budget) for d, ends in zip(self.data, edges)]
        scaled = copy.copy(self)
        scaled.data = [ScaledRidgeFold(*parts) for parts in zip(self.data, self._systems, scales)]
        return scaled


class RidgeClassifierFamily(RidgeFamily):
    """Ridge regression on a target of ±1 for each class."""

    estimator_type = RidgeClassifier

    def _as_regressions(self) -> list[Fold]:
        folds, classes = as_signs(with_class_weights(self.folds, self.estimator.class_weight))
        self.classes = list(classes)
        return folds

    @classmethod
    def suits(cls, estimator: Estimator, settings: IPDwCA) -> bool:
        return True

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        super().check_estimator(estimator, settings)
        if estimator.positive:
            raise NotModelled("RidgeClassifier has positive=True")

    @staticmethod
    def read_target(y: UserData) -> Array:
        if np.shape(y)[1:] not in ((), (1,)):
            raise NotModelled("y has several labels for each row")
        return read_labels(y)

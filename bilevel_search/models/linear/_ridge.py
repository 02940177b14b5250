"""Ridge and RidgeClassifier by factorisation. The gradient is the limit of the merit's at β = ∞."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from time import perf_counter
from typing import ClassVar

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.preprocessing import LabelBinarizer

from ...solver._accelerated import Tuning
from ...solver._settings import IPDwCA, chosen
from ...utils._exceptions import NotModelled, OutOfReach
from ...utils._typing import Array, Estimator, Params, UserData, WarmStart
from .._family import Fits, FoldRelaxation, MayStopShort, Options, Path, Relaxable
from .._folds import Fold, as_signs, error_weights, read_labels, read_numbers, with_class_weights
from .._ranges import Columns
from ._classifier_fits import labels_from, near_ties
from ._least_squares import RIDGE_PARAMETERS, RIDGE_REMEDIES, factorises
from ._least_squares_fits import single_precision_decides
from ._penalties import ALPHA, PATH_ENTRIES
from ._ridge_folds import RidgeFold, TallFold, ridge_folds
from ._scaled_ridge import RidgeSystem, ScaledRidgeFold


class RidgeFits(Fits):
    def __init__(self, family: "RidgeFamily", index: int, alphas: Array) -> None:
        began = perf_counter()
        data = family.data[index]
        self.fold = index
        self._data = data
        self.classes = family.classes[index]
        self.solutions = data.solve(alphas)
        test = data.fold.test
        self.needs_real_fit = ~np.all(np.isfinite(self.solutions), axis=(1, 2))
        self.solutions[self.needs_real_fit] = 0.0
        self._predictions = self._predict(False)
        self.residuals = self._predictions - data.fold.y[test.positions].T
        self.shares = test.weights * (1.0 / (test.weights.sum() * len(data.target_means)))
        self._errors = (self.residuals**2 @ self.shares).sum(axis=1)
        self.losses = 0.5 * family.loss_weights[index] * self._errors
        if self.classes is not None:
            self.needs_real_fit |= near_ties(self._predictions, 1e-11)
        if data.fold.X.dtype == np.float32 and isinstance(data, TallFold):
            largest = np.abs(self.solutions).max(axis=1)
            self.needs_real_fit |= single_precision_decides(largest, data.means, self._errors)
        self.converged = np.ones(len(alphas), bool)
        self.warm_starts = [None] * len(alphas)
        self.seconds = np.full(len(alphas), (perf_counter() - began) / len(alphas))

    def _predict(self, on_train: bool) -> Array:
        data = self._data
        centred = data.centred_predictions(self.solutions, data.fold.scored(on_train))
        return centred + data.target_means[:, None]

    def test_errors(self) -> Array | None:
        return self._errors if self.solutions.shape[1] == 1 else None

    def response(self, method: str, on_train: bool) -> Array:
        values = self._predict(True) if on_train else self._predictions
        if self.classes is not None and method == "predict":
            return labels_from(values)
        if values.shape[1] == 1:
            return values[:, 0]
        return values.transpose(0, 2, 1)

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


class RidgeFamily(Relaxable, MayStopShort):
    """One factorisation of each fold serves every alpha."""

    estimator_type: ClassVar[type] = Ridge
    parameters = RIDGE_PARAMETERS
    scalars: ClassVar = {"alpha": ALPHA}
    tuning = Tuning(tol=1e-4, initial_penalty=1e7, max_penalty=1e7, merit_gap=0.02)
    n_starts = 2
    solves_each_target_apart = True
    adds_repeated_entries = True
    probe_spacing = "alpha", 0.7
    remedies = RIDGE_REMEDIES

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        self.classes: list[Array | None] = [None] * len(folds)
        regressions = self._as_regressions()
        X = folds[0].X
        if sparse.issparse(X):
            budget = options.budget()
        else:
            budget = options.budget(8 * X.size)
        self.data: list[RidgeFold] = ridge_folds(regressions, bool(estimator.fit_intercept), budget)
        self.loss_weights = error_weights(regressions, options.relative_loss)
        self._systems: list[RidgeSystem] = []

    def _as_regressions(self) -> list[Fold]:
        columns = {id(fold.y): fold.y.reshape(len(fold.y), -1) for fold in self.folds}
        return [replace(fold, y=columns[id(fold.y)]) for fold in self.folds]

    @classmethod
    def suits(cls, estimator: Estimator, settings: IPDwCA) -> bool:
        finite_penalty = settings.keep_relaxed or chosen(
            settings, ("moreau_step", "initial_penalty")
        )
        is_native = settings.accelerate and settings.backend == "native"
        return is_native and not finite_penalty and not estimator.positive

    @staticmethod
    def read_target(y: UserData) -> Array:
        return read_numbers(y, several=True)

    def is_direct(self, model: Estimator) -> bool:
        return factorises(model, self.folds)

    @classmethod
    def gains_on_refit(cls, estimator: Estimator, fold: Fold) -> bool:
        return not factorises(estimator, [fold])

    def difficulty(self, values: Params) -> float:
        return -values["alpha"]

    def usual_grid(self) -> dict[str, list[float]]:
        fold = self.data[0].fold
        return self._levels({"alpha": Columns(fold).ridge_range(fold.train.weights.sum())})

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        order = sorted(range(len(candidates)), key=lambda index: candidates[index]["alpha"])
        return [Path(order, [fold]) for fold in range(len(self.folds))]

    def walk(self, path: Path, candidates: Sequence[Params]) -> Iterator[tuple[list[int], Fits]]:
        for fold in path.folds:
            regression = self.data[fold].fold
            size = regression.y.shape[1] * max(regression.X.shape)
            batch = max(4 * PATH_ENTRIES // size, 1)
            for first in range(0, len(path.candidates), batch):
                indices = path.candidates[first : first + batch]
                alphas = np.array([candidates[index]["alpha"] for index in indices], float)
                yield indices, RidgeFits(self, fold, alphas)

    def allowance(self, loss: float) -> float:
        return 2e-3 * loss / self.loss_weights.mean()

    @classmethod
    def known_excess(cls, fitted: Estimator) -> float:
        return 0.0 if fitted.solver_ in ("cholesky", "svd") else np.inf

    def review(self, fitted: Estimator) -> tuple[float, Fits]:
        data = self.data[0]
        fits = RidgeFits(self, 0, np.array([fitted.alpha], float))
        ours = data.coefs(fits.solutions)[0]
        step = np.atleast_2d(fitted.coef_) - ours
        offsets = fitted.intercept_ - data.target_means + ours @ data.means
        squares = (data.weights @ (data.fold.X @ step.T + offsets) ** 2).sum()
        squares += fitted.alpha * np.vdot(step, step)
        return 0.5 * squares / (data.weights.sum() * len(step)), fits

    def relax(
        self, values: Params, states: Sequence[WarmStart], penalty: float, moving: Sequence[str]
    ) -> list[FoldRelaxation]:
        alphas = np.array([values["alpha"]], float)
        relaxations = []
        for index, data in enumerate(self.data):
            fits = RidgeFits(self, index, alphas)
            loss_slopes = self.loss_weights[index] * fits.residuals[0] * fits.shares
            if isinstance(data, ScaledRidgeFold):
                if fits.needs_real_fit[0]:
                    raise OutOfReach
                slopes = data.penalty_slopes(alphas[0], fits.solutions[0], loss_slopes)
                gradient = {"alpha": slopes.sum() / alphas[0], "penalties": slopes}
            else:
                drift = data.centred_predictions(data.solve(alphas, power=2), data.fold.test)
                gradient = {"alpha": -np.vdot(loss_slopes, drift)}
            if not np.isfinite(gradient["alpha"]):
                raise OutOfReach
            relaxations.append(FoldRelaxation(fits.losses[0], 0.0, gradient, fits))
        return relaxations

    def with_column_scales(self, scales: Sequence[Array], edges: Sequence[list[int]]) -> Relaxable:
        if not self._systems:
            budget = self.options.budget() / len(self.data)
            self._systems = [RidgeSystem(d, ends, budget) for d, ends in zip(self.data, edges)]
        scaled = copy.copy(self)
        scaled.data = [ScaledRidgeFold(*parts) for parts in zip(self.data, self._systems, scales)]
        return scaled

    def block_slopes(
        self,
        fold: int,
        values: Params,
        relaxation: FoldRelaxation,
        penalty: float,
        blocks: Sequence[slice],
    ) -> Array:
        return np.array([-2 * relaxation.gradient["penalties"][block].sum() for block in blocks])

    def settle(self, values: Params, states: Sequence[WarmStart]) -> list[Fits]:
        return list(states)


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

    @classmethod
    def can_fit(cls, fold: Fold) -> bool:
        return super().can_fit(fold) and fold.has_classes()

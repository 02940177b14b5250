"""scikit-survival's Cox models. This module is imported only once the user has imported those."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import ClassVar

import numpy as np
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.linear_model.coxph import BreslowEstimator
from sksurv.util import check_y_survival

from ...engines.linear._newton import Expansion, minimise
from ...engines.linear._partial_likelihood import PartialLikelihood
from ...solver._accelerated import Tuning
from ...solver._settings import IPDwCA
from ...utils._exceptions import NotModelled
from ...utils._typing import Array, Estimator, Params, UserData, WarmStart
from .._family import Options, Strategy
from .._folds import Fold
from .._parameters import ParameterRule
from .._ranges import Columns, NullModel
from ..linear._penalties import ALPHA, L1_RATIO
from ._family import FoldProblem, Minimum
from ._standardised import StandardisedFamily, elastic_net

_TOL = 1e-7
_LARGEST_RISK = 300.0  # scikit-survival takes the exponential of a risk score as it is
# Coxnet's own steps have no line search. Beyond this risk score they run away on some splits.
_STEADY_RISK = 4.5
_STRATEGY = Strategy(
    Tuning(tol=1e-4, initial_penalty=100.0, max_penalty=1e5, merit_gap=0.05), has_plateaus=True
)


class _Problem(FoldProblem):
    """The validation rows form risk sets of their own."""

    def __init__(self, family: StandardisedFamily, fold: int) -> None:
        self.estimator = family.estimator
        self.fold = data = family.folds[fold]
        self.design = family.design(fold)
        # CoxPHSurvivalAnalysis has no quicker way with many columns.
        self._n_rows = np.inf if family.is_solved_exactly else len(data.y)
        is_efron = getattr(self.estimator, "ties", "") == "efron"
        events, times = data.y.T
        self._training = PartialLikelihood(events, times, data.train.positions, is_efron)
        self._validation = PartialLikelihood(events, times, data.test.positions, is_efron)

    def _solve(
        self, l1: Array, ridge: Array, validation_weight: float, start: WarmStart
    ) -> tuple[Array, Array, bool]:
        """Return the user's coefficients, the solver's, and whether it converged."""
        columns = self.design.columns
        scales = self.design.scales

        def expand(coefs: Array) -> Expansion:
            loss = self._training.expand(columns, coefs)
            if not validation_weight:
                return loss
            return loss.plus(self._validation.expand(columns, coefs), validation_weight)

        if start is None:
            start = np.zeros((len(scales), 1))
        state, converged = minimise(
            expand, start, l1 / scales, ridge / scales**2, _TOL, self._n_rows
        )
        return state[:, 0] / scales, state, converged

    def training_loss(self, minimum: Minimum) -> float:
        return self._training.value(self.risks(minimum)[self._training.rows])

    def risks(self, minimum: Minimum) -> Array:
        return self.fold.X @ minimum.coef + minimum.intercept

    def validation_loss(self, predictions: Array) -> float:
        return self._validation.value(predictions[self._validation.order])

    def baseline(self, minimum: Minimum) -> BreslowEstimator:
        rows = self.fold.train.positions
        events, times = self.fold.y[rows].T
        return BreslowEstimator().fit(self.risks(minimum)[rows], events > 0, times)


class _RidgeProblem(_Problem):
    def minimise(self, values: Params, validation_weight: float, start: WarmStart) -> Minimum:
        ridge = np.full(len(self.design.scales), values["alpha"] / len(self.fold.train.ids))
        coef, state, converged = self._solve(0 * ridge, ridge, validation_weight, start)
        is_safe = np.abs(self.fold.X @ coef).max() < _LARGEST_RISK
        if is_safe and values["alpha"] < 1e-6:  # its own solver may find the system singular
            hessian = self._training.expand(self.design.columns, state).hessian(
                np.arange(len(coef))
            )
            is_safe = np.linalg.eigvalsh(hessian)[0] > 1e-6
        return Minimum(coef, 0.0, state, converged, is_safe)

    def objective(self, values: Params, minimum: Minimum) -> tuple[float, Params]:
        slope = minimum.coef @ minimum.coef / (2 * len(self.fold.train.ids))
        return self.training_loss(minimum) + values["alpha"] * slope, {"alpha": slope}

    def fill(self, values: Params, minimum: Minimum, estimator: Estimator) -> None:
        estimator.coef_ = minimum.coef
        estimator._baseline_model = self.baseline(minimum)


def _penalty_factors(estimator: Estimator, n_features: int) -> Array:
    if estimator.penalty_factor is None:
        return np.ones(n_features)
    factors = np.asarray(estimator.penalty_factor, float)
    if factors.shape != (n_features,) or not (factors.min() >= 0 and 0 < factors.sum() < np.inf):
        raise NotModelled("penalty_factor does not fit the columns")
    return factors * n_features / factors.sum()


class _NetProblem(_Problem):
    def __init__(self, family: StandardisedFamily, fold: int) -> None:
        super().__init__(family, fold)
        X = self.fold.X[self.fold.train.positions]
        self._is_twin = family.options.as_estimator
        self._means = X.mean(axis=0, dtype=np.float64)
        self._factors = _penalty_factors(self.estimator, X.shape[1])
        self._norms = np.ones(X.shape[1])
        if self.estimator.normalize:
            self._norms = np.linalg.norm(X - self._means, axis=0)
            self._norms[self._norms == 0] = 1.0

    def minimise(self, values: Params, validation_weight: float, start: WarmStart) -> Minimum:
        strengths = values["alphas"] * self._factors * self._norms
        l1 = values["l1_ratio"] * strengths
        ridge = (1 - values["l1_ratio"]) * strengths * self._norms
        coef, state, converged = self._solve(l1, ridge, validation_weight, start)
        minimum = Minimum(coef, -self._means @ coef, state, converged)
        if self._is_twin and np.abs(self.risks(minimum)).max() > _STEADY_RISK:
            return minimum._replace(is_the_estimators=False)
        return minimum

    def objective(self, values: Params, minimum: Minimum) -> tuple[float, Params]:
        sizes = np.abs(minimum.coef) * self._norms
        l1 = self._factors @ sizes
        penalty, slopes = elastic_net(
            values["alphas"], values["l1_ratio"], l1, self._factors @ sizes**2
        )
        return self.training_loss(minimum) + penalty, slopes | {"alphas": slopes["alpha"]}

    def _deviance_ratio(self, minimum: Minimum) -> float:
        """Compute the share of the null deviance that is explained (Simon and others, 2011)."""
        events, times = self.fold.y[self.fold.train.positions].T
        n_tied = np.unique(times[events > 0], return_counts=True)[1]
        saturated = n_tied @ np.log(n_tied) / len(times)
        null = self._training.value(np.zeros(len(times)))
        return float((null - self.training_loss(minimum)) / (null - saturated or 1.0))

    def fill(self, values: Params, minimum: Minimum, estimator: Estimator) -> None:
        estimator.alphas_ = np.array([values["alphas"]], float)
        estimator.coef_ = minimum.coef[:, None]
        estimator.offset_ = np.array([-minimum.intercept])
        estimator.penalty_factor_ = self._factors
        estimator.deviance_ratio_ = np.array([self._deviance_ratio(minimum)])
        estimator.alpha_min_ratio_ = estimator.alpha_min_ratio
        if estimator.alpha_min_ratio == "auto":
            is_tall = len(self.fold.train.ids) > len(minimum.coef)
            estimator.alpha_min_ratio_ = 1e-4 if is_tall else 1e-2
        if estimator.fit_baseline_model:
            estimator._baseline_models = (self.baseline(minimum),)


class _CoxFamily(StandardisedFamily):
    strategy = _STRATEGY
    fills_every_attribute = True

    @staticmethod
    def read_target(y: UserData) -> Array:
        """Read a column of events and one of times."""
        try:
            events, times = check_y_survival(y, allow_all_censored=True)
        except (ValueError, TypeError) as error:
            raise NotModelled(str(error)) from None
        return np.column_stack([events, times]).astype(np.float64)

    @staticmethod
    def toy_target(y: Array) -> None:
        """Ask for no toy fit: these estimators draw nothing, and refuse no valid setting."""

    @classmethod
    def can_fit(cls, fold: Fold) -> bool:
        return len(fold.train.ids) > 1 and bool(fold.y[fold.train.positions, 0].any())

    def _null_model(self) -> NullModel:
        """Describe the null model by the martingale residuals of the Nelson-Aalen estimate."""
        fold = self.folds[0]
        events, times = fold.y[fold.train.positions].T
        order = np.argsort(times)
        expected = np.empty(len(times))
        expected[order] = np.cumsum(events[order] / np.arange(len(times), 0, -1))
        return NullModel(expected - events, float(events.mean()))


class CoxFamily(_CoxFamily):
    """CoxPHSurvivalAnalysis."""

    estimator_type = CoxPHSurvivalAnalysis
    problem_type = _RidgeProblem
    parameters = ParameterRule("alpha ties", "tol", "verbose n_iter")
    scalars: ClassVar = {"alpha": ALPHA}
    is_solved_exactly = True

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        super().check_estimator(estimator, settings)
        if not isinstance(estimator.alpha, Real):
            raise NotModelled("alpha has a value for each feature")
        if estimator.n_iter < 100:
            raise NotModelled(f"n_iter={estimator.n_iter} may stop the fit short")

    def usual_grid(self) -> dict[str, list[float]]:
        fold = self.folds[0]
        n_events = self._null_model().curvature * len(fold.train.ids)
        return self._levels({"alpha": Columns(fold).ridge_range(n_events)})


class CoxnetFamily(_CoxFamily):
    """CoxnetSurvivalAnalysis, with one value in `alphas`."""

    estimator_type = CoxnetSurvivalAnalysis
    problem_type = _NetProblem
    parameters = ParameterRule(
        "alphas l1_ratio penalty_factor normalize fit_baseline_model",
        "tol max_iter",
        "verbose copy_X n_alphas alpha_min_ratio",
    )
    scalars: ClassVar = {
        "alphas": ALPHA._replace(is_listed=True),
        "l1_ratio": L1_RATIO._replace(allows_zero=False),
    }

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        for fold in folds:
            _penalty_factors(estimator, fold.X.shape[1])

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        super().check_estimator(estimator, settings)
        if np.shape(estimator.alphas) != (1,):
            raise NotModelled("alphas is not a list of one value", "Search alphas=[[a], [b], ...]")

    @classmethod
    def stand_ins(cls, estimator: Estimator) -> Params:
        return {"alphas": [1.0]}

    def difficulty(self, values: Params) -> float:
        return -values["alphas"] * (values["l1_ratio"] + 0.01)

    def usual_grid(self) -> dict[str, list[float]]:
        fold = self.folds[0]
        if self.estimator.normalize:
            X = fold.X[fold.train.positions]
            norms = np.linalg.norm(X - X.mean(axis=0), axis=0)
            fold = replace(fold, X=fold.X / np.where(norms > 0, norms, 1.0))
        low, high = Columns(fold).l1_range(self._null_model())
        if fold.X.shape[1] > len(fold.train.ids):
            low *= 30  # below that the risks of wide data grow without bound
        ratio = self.estimator.l1_ratio
        return self._levels({"alphas": (low / ratio, high / ratio)})


FAMILIES = [CoxFamily, CoxnetFamily]

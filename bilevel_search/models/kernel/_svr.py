"""SVR. The validation loss is the squared error, so in step 2 those rows have soft variables."""

import copy
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from sklearn.svm import SVR

from ...engines.kernel._kernel_rows import KernelRows
from ...engines.kernel._svm import UNBOUNDED, Variables
from ...solver._accelerated import Tuning
from ...utils._exceptions import OutOfReach
from ...utils._typing import Array, Estimator, Params
from .._coordinates import Domain
from .._family import Options, Strategy
from .._folds import Fold, error_weights, read_numbers
from .._parameters import ParameterRule
from ._svm_family import SvmFamily
from ._svm_fits import SvrFits
from ._svm_folds import SvmFold

# libsvm's tol is in the units of y. Up to this share of their spread, no score shows it.
_FINE_TOL = 0.02


def _has_coarse_tol(model: Estimator, spread: float) -> bool:
    return bool(model.tol > _FINE_TOL * spread)


class SvrFamily(SvmFamily):
    """Support vector regression. The validation loss is the squared error."""

    estimator_type = SVR
    parameters = ParameterRule(
        "C epsilon kernel degree gamma coef0 tol shrinking max_iter", "", "cache_size verbose"
    )
    scalars: ClassVar = {"C": Domain(), "gamma": Domain(), "epsilon": Domain(allows_zero=True)}
    fits_type = SvrFits
    strategy = Strategy(
        Tuning(tol=1e-3, initial_penalty=10.0, max_penalty=1e4, merit_gap=0.1),
        probe_spacing=("C", 1.6),  # rows that enter and leave the tube make the loss bumpy
        has_expensive_steps=True,
    )

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        self._lay_out([id(fold.X) for fold in folds], [None] * len(folds))
        self.data = [SvmFold(f, layout, None, None, None) for f, layout in zip(folds, self.layouts)]
        self.loss_weights = error_weights(folds, options.relative_loss)
        self._targets = [fold.y[layout.source_rows] for fold, layout in zip(folds, self.layouts)]
        self._spread = float(self._targets[0].std()) or 1.0
        self.tightens_tol = _has_coarse_tol(estimator, self._spread) and not options.as_estimator
        if self.tightens_tol:
            self.libsvm = copy.copy(estimator)
            self.libsvm.tol *= self._spread

    read_target = staticmethod(read_numbers)

    def variables(self, fold: int, values: Params) -> Variables:
        y = self._targets[fold]
        epsilon = float(values["epsilon"])
        margins = np.append(y - epsilon, -(y + epsilon))
        unit = 0.5 * self._spread
        return self.data[fold].variables._replace(margins=margins, unit=unit)

    def usual_grid(self) -> dict[str, list[float]]:
        gammas = self.usual_gammas()
        spread = self._spread
        unit = spread if gammas else spread / self.typical_size()
        ranges = {"C": (0.1 * unit, 1e2 * unit), "epsilon": (0.02 * spread, 0.5 * spread)}
        return self._levels(ranges | gammas)

    @classmethod
    def gains_on_refit(cls, estimator: Estimator, fold: Fold) -> bool:
        if _has_coarse_tol(estimator, fold.y.std()) and fold.train.weights.all():
            return True
        return super().gains_on_refit(estimator, fold)

    def validation_terms(
        self, fold: int, variables: Variables, kernel: KernelRows, penalty: float
    ) -> tuple[Variables, Array, float]:
        data = self.data[fold]
        y = self._targets[fold]
        if data.overlaps:  # a variable cannot be both hard and soft
            raise OutOfReach
        penalty *= 1.0 if self.formula.uses else self.typical_size()
        is_test = data.test_costs > 0
        widened = variables._replace(
            margins=np.where(is_test, np.append(y, -y), variables.margins),
            softness=is_test * penalty / np.where(is_test, data.test_costs, 1.0),
        )
        return widened, UNBOUNDED * is_test, penalty * self.loss_weights[fold] / data.n_terms

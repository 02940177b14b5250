"""LogisticRegression, LinearSVC and SparseGroupLogisticRegression."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from ...engines.linear._losses import HINGE, LOGISTIC, SQUARED_HINGE
from ...engines.linear._problem import Penalty
from ...estimators._groups import Partition
from ...estimators._sparse_group_logistic import SparseGroupLogisticRegression
from ...solver._settings import IPDwCA
from ...utils._exceptions import NotModelled
from ...utils._typing import Estimator, Params
from .._coordinates import Domain
from .._family import Family
from .._parameters import ParameterRule
from ._classifier_folds import ClassifierFold
from ._margin_family import Form, MarginFamily, asks_for_dual
from ._penalties import ALPHA, L1_RATIO, GroupedFamily
from ._retraced import BatchedSteps, ShuffledDual

# Both keep a fit far from separating its classes, where any solver's tolerance shows in the score.
_ROWS_PER_COEFFICIENT = 20
_OVERLAPPING_LOSS = 0.4  # of the validation loss of guessing
_RATIOS = {"l2": 0.0, "l1": 1.0, None: 0.0}
_NEWTON_SOLVERS = ("newton-cg", "newton-cholesky", "liblinear")
_ONE_RATIO_SOLVERS = ("lbfgs", "sag", *_NEWTON_SOLVERS)


class _SummedLossFamily(MarginFamily):
    """The loss is a sum over the rows, times C. From scikit-learn 1.10 on, alpha may be 1 / C."""

    def strength(self, values: Params, fold: int) -> float:
        return (1.0 / values["C"] if "C" in values else values["alpha"]) / self.data[
            fold
        ].total_weight

    def _strength_slope(self, values: Params, fold: int) -> Params:
        if "C" not in values:
            return super()._strength_slope(values, fold)
        return {"C": -self.strength(values, fold) / values["C"]}

    def is_plain_ridge(self) -> bool:
        own_values = self.own_values(self.estimator)
        is_fixed = "l1_ratio" not in self.options.moving
        return is_fixed and own_values["l1_ratio"] == 0 and own_values.get("C") != math.inf


def _liblinear_intercept(estimator: Estimator) -> float:
    scaling = estimator.intercept_scaling
    return float(scaling if isinstance(scaling, Real) else 1.0) * bool(estimator.fit_intercept)


class LogisticFamily(_SummedLossFamily):
    """`penalty` spells the model up to scikit-learn 1.9, and `l1_ratio` alone from 1.8 on."""

    estimator_type = LogisticRegression
    parameters = ParameterRule(
        "C alpha l1_ratio penalty fit_intercept intercept_scaling class_weight",
        "solver dual tol max_iter random_state",
        "verbose n_jobs warm_start",
    )
    scalars: ClassVar = {"C": Domain(), "alpha": ALPHA, "l1_ratio": L1_RATIO}

    @classmethod
    def own_values(cls, estimator: Estimator) -> Params:
        penalty = getattr(estimator, "penalty", "deprecated")
        values = {"l1_ratio": _RATIOS.get(penalty, estimator.l1_ratio or 0.0)}
        if isinstance(estimator.C, str):
            return values | {"alpha": estimator.alpha}
        if penalty is None or math.inf == estimator.C:
            return {"l1_ratio": 0.0, "C": math.inf}
        return values | {"C": estimator.C}

    @classmethod
    def tunable(cls, estimator: Estimator) -> dict[str, Domain]:
        values = cls.own_values(estimator)
        is_held = getattr(estimator, "penalty", "") in _RATIOS or estimator.l1_ratio is None
        if is_held or estimator.solver in _ONE_RATIO_SOLVERS:
            del values["l1_ratio"]
        if values.get("C") == math.inf:
            return {}
        return {name: cls.scalars[name] for name in values}

    @classmethod
    def equivalence(cls, estimator: Estimator) -> tuple[list[str], Hashable]:
        names = [
            *super().equivalence(estimator)[0],
            "C",
            "penalty",
            "l1_ratio",
            "intercept_scaling",
        ]
        return names, cls.form(estimator)

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        super().check_estimator(estimator, settings)
        if (
            estimator.solver == "liblinear"
            and not cls.tunable(estimator)
            and math.inf == estimator.C
        ):
            raise NotModelled("liblinear is given no penalty")
        if not isinstance(estimator.C, str) and getattr(estimator, "alpha", 1.0) != 1.0:
            raise NotModelled("both C and alpha are set")

    @classmethod
    def form(cls, estimator: Estimator) -> Form:
        if estimator.solver == "liblinear":
            return Form(LOGISTIC, False, _liblinear_intercept(estimator), False)
        return Form(LOGISTIC, True, float(bool(estimator.fit_intercept)), True)

    def retracing(self, model: Estimator) -> Family | None:
        is_newton = model.solver == "liblinear"
        is_known = is_newton or model.solver in ("lbfgs", "auto")  # for a ridge, "auto" is lbfgs
        if not is_known or asks_for_dual(model) or self.own_values(model)["l1_ratio"]:
            return None
        # lbfgs works in X's own precision, which on awkward scales ends it early.
        is_rounded = not is_newton and self.folds[0].X.dtype == np.float32
        if not is_rounded or self.has_plain_scales:
            return BatchedSteps(self, model, is_newton)
        return None

    def vouches_for(self, model: Estimator, loss: float) -> bool:
        """Newton's steps converge fast on many standardised rows whose classes overlap."""
        if asks_for_dual(model) or model.solver not in _NEWTON_SOLVERS:
            return False
        is_for_labels = not (self.options.as_estimator or self.options.reads_values)
        if is_for_labels and self.is_large and self.has_plain_scales:
            return True  # what they leave undone changes too few of so many labels
        data = self.data[0]
        sizes = self.column_sizes
        is_tall = len(data.fold.train.ids) >= _ROWS_PER_COEFFICIENT * data.depth * len(sizes)
        assert data.classes is not None
        is_standard = np.all((sizes == 0) | (np.abs(sizes - 1) < 0.25))
        return bool(
            is_tall and is_standard and loss >= _OVERLAPPING_LOSS * np.log(len(data.classes))
        )


class LinearSvcFamily(_SummedLossFamily):
    """The hinge or the squared hinge, with each class against the rest."""

    estimator_type = LinearSVC
    parameters = ParameterRule(
        "C penalty loss fit_intercept intercept_scaling class_weight",
        "dual tol max_iter random_state",
        "verbose",
    )
    scalars: ClassVar = {"C": Domain()}

    @classmethod
    def own_values(cls, estimator: Estimator) -> Params:
        return {"C": estimator.C, "l1_ratio": _RATIOS[estimator.penalty]}

    @classmethod
    def form(cls, estimator: Estimator) -> Form:
        loss = HINGE if estimator.loss == "hinge" else SQUARED_HINGE
        return Form(loss, False, _liblinear_intercept(estimator), False)

    def retracing(self, model: Estimator) -> Family | None:
        choices = {  # of the dual, which "auto" may take on some folds alone
            model.loss == "hinge" or len(fold.train.ids) < fold.X.shape[1]
            if isinstance(model.dual, str)
            else bool(model.dual)
            for fold in self.folds
        }
        if model.penalty != "l2" or len(choices) > 1:
            return None
        if not choices.pop():
            if model.loss != "hinge":
                return BatchedSteps(self, model, True)
            return None
        is_sparse = all(sparse.issparse(fold.X) for fold in self.folds)
        # A row that is drawn twice is two variables there, and one of twice the cost here.
        has_repeats = any(len(np.unique(f.train.ids)) < len(f.train.ids) for f in self.folds)
        is_worthwhile = is_sparse and (self.is_text or self.is_large)
        if self.options.follows_global_seed and model.random_state is None:
            return None
        if is_worthwhile and not has_repeats:
            return ShuffledDual(self, model)
        return None


class SparseGroupLogisticFamily(GroupedFamily, MarginFamily):
    """The mean log loss, with an l1 and a group penalty."""

    estimator_type = SparseGroupLogisticRegression
    parameters = ParameterRule(
        "groups alpha l1_ratio group_weights feature_weights fit_intercept class_weight",
        "tol max_iter",
        "warm_start",
    )

    @classmethod
    def form(cls, estimator: Estimator) -> Form:
        return Form(LOGISTIC, True, float(bool(estimator.fit_intercept)), True)

    def is_plain_ridge(self) -> bool:
        return False

    def is_direct(self, model: Estimator) -> bool:
        return True  # its solver is ours, and ends on a duality gap

    def _shape(self, data: ClassifierFold) -> tuple[Partition | None, Penalty]:
        fold = data.fold
        return self.estimator._penalty_shape(fold.X.shape[1], fold.feature_names, fold.steps)

    @classmethod
    def known_excess(cls, fitted: Estimator) -> float:
        return fitted.dual_gap_

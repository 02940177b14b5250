"""LogisticRegression, LinearSVC and SparseGroupLogisticRegression."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import ClassVar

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
from .._parameters import ParameterRule
from ._linear_folds import LinearFold
from ._loss_family import Form, LossFamily
from ._penalties import ALPHA, L1_RATIO, GroupedFamily

_RATIOS = {"l2": 0.0, "l1": 1.0, None: 0.0}
NEWTON_SOLVERS = ("newton-cg", "newton-cholesky", "liblinear")
_ONE_RATIO_SOLVERS = ("lbfgs", "sag", *NEWTON_SOLVERS)


class _SummedLossFamily(LossFamily):
    """The loss is a sum over the rows, times C. From scikit-learn 1.10 on, alpha may be 1 / C."""

    def strength(self, values: Params, fold: int) -> float:
        strength = 1.0 / values["C"] if "C" in values else values["alpha"]
        return strength / self.data[fold].total_weight

    @classmethod
    def reads_only_products(cls, estimator: Estimator, values: Params) -> bool:
        return values["l1_ratio"] == 0 and values.get("C") != math.inf and values.get("alpha") != 0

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


class LinearSvcFamily(_SummedLossFamily):
    """The hinge or the squared hinge, with each class against the rest."""

    estimator_type = LinearSVC
    turns_like_its_estimator = True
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


class SparseGroupLogisticFamily(GroupedFamily, LossFamily):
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

    def _shape(self, data: LinearFold) -> tuple[Partition | None, Penalty]:
        fold = data.fold
        return self.estimator._penalty_shape(fold.X.shape[1], fold.feature_names, fold.steps)

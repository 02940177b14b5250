"""SVC and AnisotropicSVC. The validation loss is the hinge."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
from sklearn.svm import SVC

from ...engines.kernel._kernel_rows import KernelRows
from ...engines.kernel._svm import Variables
from ...estimators._anisotropic_svc import AnisotropicSVC
from ...solver._accelerated import Tuning
from ...solver._settings import IPDwCA
from ...utils._exceptions import NotModelled
from ...utils._labels import label_codes
from ...utils._typing import Array, Estimator, Params
from .._coordinates import Axis, Box, Domain
from .._family import Options, Strategy
from .._folds import Fold, as_signs, read_labels, with_all_targets
from .._parameters import ParameterRule
from ._kernel_family import BandwidthFamily, kernel_name
from ._svm_family import SvmFamily
from ._svm_fits import SvcFits
from ._svm_folds import SvmFold
from ._whole_fit import Recipe, WholeFit


class SvcFamily(SvmFamily):
    """Support vector classification. The validation loss is the hinge of each pair of classes."""

    estimator_type: ClassVar[type] = SVC
    parameters = ParameterRule(
        "C kernel degree gamma coef0 class_weight decision_function_shape break_ties "
        "feature_weights tol shrinking max_iter probability",
        "",
        "cache_size verbose random_state",
    )
    scalars: ClassVar = {"C": Domain(), "gamma": Domain()}
    takes_cvxpy = True
    # The hinge only stands in for the score, so its last few percent are not worth the steps.
    strategy = Strategy(
        Tuning(2e-3, 3.0, 3e3, merit_gap=0.15, share_of_noise=0.1, most_tols=10.0),
        has_expensive_steps=True,
        has_plateaus=True,
        loss_of_guessing=1.0,
    )
    fits_type = SvcFits

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        classes = [fold.classes for fold in folds]
        codes = [label_codes(labels, fold.y) for fold, labels in zip(folds, classes)]
        self._lay_out([(id(f.X), id(f.y), *c.tolist()) for f, c in zip(folds, classes)], codes)
        self.data = [
            SvmFold(*parts, estimator.class_weight)
            for parts in zip(folds, self.layouts, classes, codes)
        ]
        if not options.settings.accelerate and any(len(labels) > 2 for labels in classes):
            raise NotModelled("the paper's SVM program (accelerate=False) is for two classes")

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        super().check_estimator(estimator, settings)
        if estimator.break_ties and estimator.decision_function_shape == "ovo":
            raise NotModelled("break_ties needs decision_function_shape='ovr'")
        if not settings.accelerate and kernel_name(estimator) != "rbf":
            raise NotModelled("the paper's SVM program (accelerate=False) is for the rbf kernel")

    read_target = staticmethod(read_labels)

    def usual_grid(self) -> dict[str, list[float]]:
        gammas = self.usual_gammas()
        if not gammas:
            return self._levels({"C": (1e-2 / self.typical_size(), 1e3 / self.typical_size())})
        costs = (1e-1, 1e3) if self.formula.has_unit_diagonal else (1e-2, 1e2)
        return self._levels({"C": costs} | gammas)

    def validation_terms(
        self, fold: int, variables: Variables, kernel: KernelRows, penalty: float
    ) -> tuple[Variables, Array, float]:
        data = self.data[fold]
        return variables, data.test_costs / penalty, penalty / data.n_terms


class AnisotropicSvcFamily(BandwidthFamily, SvcFamily):
    """Support vector classification with a bandwidth for each feature."""

    estimator_type = AnisotropicSVC
    prior = 16.0
    recipe = Recipe(validation_share=0.0, prior=3.0)

    def restarts(self, box: Box, values: Params) -> list[Params]:
        """Restart from a narrower kernel.

        Noise columns drive gamma down to a near-linear kernel, which is blind to any curve.
        """
        if "gamma" not in box.axes:
            return []
        gamma = min(self.gamma(0, {"gamma": "scale"}), box.axes["gamma"].high)
        if gamma < 3 * values["gamma"]:
            return []
        moved = {"gamma": gamma}
        if "C" in box.axes:
            moved["C"] = max(values["C"] * values["gamma"] / gamma, box.axes["C"].low)
        return [values | moved]

    def learn(
        self, members: Sequence[Fold], box: Box, values: Params, report: Callable[[], None]
    ) -> tuple[Params, float]:
        """Use a kernel ridge on the labels. The hinge's own gradient follows a few rows' noise."""
        fold = with_all_targets(as_signs(members)[0])
        whole = WholeFit(fold, self.folds, self.recipe, True, self.options.n_threads)
        unit = whole.weights.mean()
        low, high = self.usual_gammas()["gamma"]
        ranges = {"alpha": (1e-4 * unit, 10 * unit), "gamma": (low, high)}
        axes = {name: Axis.spanning(ends, Domain()) for name, ends in ranges.items()}
        starts = [
            {"alpha": alpha * unit, "gamma": gamma, "feature_weights": values["feature_weights"]}
            for alpha in (0.03, 1.0)
            for gamma in np.geomspace(low, high, 5)[1:-1]
        ]
        tied = whole.descend(Box(axes, {}), whole.likeliest(starts), report)
        start = tied | {"feature_weights": whole.guess(tied)}
        return whole.descend(Box(axes, box.vectors), start, report), whole.shrinkage

    def starts_with(self, box: Box, values: Params, learnt: Params) -> list[Params]:
        if "gamma" not in box.axes:
            return [values]
        gamma = float(np.clip(learnt["gamma"], *box.axes["gamma"][:2]))
        costs = [values["C"]]
        if "C" in box.axes:
            costs = np.geomspace(*box.axes["C"][:2], 5).tolist()
        return [values, *(values | {"gamma": gamma, "C": cost} for cost in costs)]

"""AnisotropicKernelRidge and its classifier: kernel ridge with a bandwidth for each feature."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from ...engines._columns import column_moments
from ...engines.kernel._formulas import KERNELS
from ...engines.kernel._kernels import Mixture
from ...estimators._anisotropic_ridge import (
    AnisotropicKernelRidge,
    AnisotropicKernelRidgeClassifier,
)
from ...utils._typing import Array, Estimator, Matrix, Params
from .._coordinates import Box, Domain
from .._folds import Fold, as_signs, read_labels, with_all_targets, with_class_weights
from ._kernel_family import BandwidthFamily, typical_size
from ._ridge import KernelRidgeFamily
from ._whole_fit import Recipe, WholeFit

_USUAL_MIXTURES = 0.01, 100.0
_LEVELS = 4  # of each number in the automatic grid, whose optimum is only a place to start from


class AnisotropicRidgeFamily(BandwidthFamily, KernelRidgeFamily):
    """Kernel ridge regression with a bandwidth for each feature."""

    estimator_type: ClassVar[type] = AnisotropicKernelRidge
    scalars: ClassVar = KernelRidgeFamily.scalars | {
        "laplacian_gamma": Domain(),
        "mixture": Domain(allows_zero=True),
    }
    usual_vectors = ("feature_weights",)
    usual_ties = ("gamma", "laplacian_gamma", "mixture")
    shrinkages = (1e-2, 2e-3, 4e-4)
    prior = 8.0
    recipe = Recipe(validation_share=0.5, prior=4.0)

    @classmethod
    def usual_vector(cls, estimator: Estimator, folds: Sequence[Fold], name: str) -> list[Array]:
        """Start columns in different units from bandwidths that undo those."""
        variances = {key: column_moments(X)[1] for key, X in {id(f.X): f.X for f in folds}.items()}
        known = variances[id(folds[0].X)]
        known = known[known > 0]
        are_alike = not known.max(initial=0) > 4 * known.min(initial=np.inf)
        if estimator.feature_weights is not None or are_alike:
            return super().usual_vector(estimator, folds, name)
        power = -0.5 / KERNELS[estimator.kernel].weight_power
        by_fold = (variances[id(fold.X)] for fold in folds)
        return [np.where(own > 0, own, known.max()) ** power for own in by_fold]

    def usual_grid(self) -> dict[str, list[float]]:
        ranges = self.usual_ranges()
        kernel = self.kernel(0, {})
        if isinstance(kernel, Mixture):
            low, high = self.formula.usual_gammas
            size = typical_size(kernel.rough.points)
            ranges |= {"laplacian_gamma": (low / size, high / size), "mixture": _USUAL_MIXTURES}
        return {name: np.geomspace(*ends, _LEVELS).tolist() for name, ends in ranges.items()}

    def learn(
        self, members: Sequence[Fold], box: Box, values: Params, report: Callable[[], None]
    ) -> tuple[Params, float]:
        recipe = self.recipe._replace(kernel=self.kernel_name)
        landmarks = self.data[0].landmarks
        if landmarks is not None:  # the exact fit need not cost much more than the model
            recipe = recipe._replace(most_rows=min(max(3 * len(landmarks), 500), recipe.most_rows))
        fold = with_all_targets(self.as_regressions(members)[0])
        is_centred = self.estimator.fit_intercept
        whole = WholeFit(fold, self.folds, recipe, is_centred, self.options.n_threads)
        start = values | self.numbers(0, values)
        start["feature_weights"] = whole.guess(start)
        return whole.descend(box, start, report), whole.shrinkage

    def learns_its_numbers(self) -> bool:
        """Tell whether `learn` fits this very regression.

        On new rows, the regression's own numbers beat those that suit the folds' bandwidths.
        """
        data = self.data[0]
        is_whole = data.landmarks is None and len(data.fold.y) <= self.recipe.most_rows
        return is_whole and data.classes is None

    def _named_gamma(self, name: str, gamma: str | None, X: Matrix, fold: int) -> float:
        return self.estimator._gamma_for(name, gamma, X, self.data[fold].fold.train.weights)

    def _meaning_of_scale(self, name: str, fold: int) -> tuple[Array, float]:
        weights = self.data[fold].fold.train.weights
        return weights / weights.sum(), self.estimator._power_of_variance(name)


class AnisotropicRidgeClassifierFamily(AnisotropicRidgeFamily):
    """The same regression, on a target of ±1 for each class."""

    estimator_type = AnisotropicKernelRidgeClassifier
    prior = 16.0
    read_target = staticmethod(read_labels)

    def as_regressions(
        self, folds: Sequence[Fold]
    ) -> tuple[Sequence[Fold], Sequence[Array | None]]:
        return as_signs(with_class_weights(folds, self.estimator.class_weight))

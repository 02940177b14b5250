"""AnisotropicKernelRidge and its classifier: kernel ridge with a bandwidth for each feature."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from ..._typing import Array, Matrix, Params
from ...engines.kernel._kernels import Mixture
from ...estimators._anisotropic_ridge import (
    AnisotropicKernelRidge,
    AnisotropicKernelRidgeClassifier,
)
from .._coordinates import Box, Domain
from .._family import Learnt
from .._folds import Fold, as_signs, read_labels, with_all_targets, with_class_weights
from ._kernel_family import BandwidthFamily, column_variances, typical_size
from ._ridge import KernelRidgeFamily
from ._whole_fit import Recipe, WholeFit

_USUAL_MIXTURES = 0.01, 100.0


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

    def usual_settings(self) -> Params:
        """Columns in different units start from bandwidths that undo them."""
        variances = column_variances(self.layouts[0].points)
        known = variances[variances > 0]
        are_alike = not known.max(initial=0) > 4 * known.min(initial=np.inf)
        if self.estimator.feature_weights is not None or are_alike:
            return {}
        spreads = np.sqrt(np.nan_to_num(variances, nan=known.max()))
        return {"feature_weights": spreads ** (-1 / self.formula.weight_power)}

    def usual_ranges(self) -> dict[str, tuple[float, float]]:
        ranges = super().usual_ranges()
        kernel = self.kernel(0, {})
        if isinstance(kernel, Mixture):
            (low, high) = self.formula.usual_gammas
            size = typical_size(kernel.rough.points)
            ranges |= {"laplacian_gamma": (low / size, high / size), "mixture": _USUAL_MIXTURES}
        return ranges

    def learn_vectors(
        self, members: Sequence[Any], box: Box, values: Params, report: Callable[[], None]
    ) -> Learnt | None:
        """The whole fit is exact, so on landmarks it is only a start, from fewer rows."""
        if not self.formula.is_radial:
            return None
        recipe = self.recipe._replace(kernel=self.kernel_name)
        landmarks = self.data[0].landmarks
        if landmarks is not None:
            recipe = recipe._replace(most_rows=min(max(2 * len(landmarks), 500), recipe.most_rows))
        folds = with_all_targets([[data.fold for data in member.data] for member in members])
        whole = WholeFit(folds, recipe, self.estimator.fit_intercept, self.options.n_threads)
        start = values | self.numbers(0, values)
        learnt = whole.descend(box, start | {"feature_weights": whole.guess(start)}, report)
        moved = {name: learnt[name] for name in (*box.axes, *box.vectors)}
        return Learnt([values | moved], whole.shrinkage if landmarks is None else None)

    def _named_gamma(self, name: str, gamma: str | None, X: Matrix, fold: int) -> float:
        return self.estimator._gamma_for(name, gamma, X, self.data[fold].fold.train.weights)


class AnisotropicRidgeClassifierFamily(AnisotropicRidgeFamily):
    """The same regression, on a target of ±1 for each class."""

    estimator_type = AnisotropicKernelRidgeClassifier
    prior = 16.0
    read_target = staticmethod(read_labels)

    @classmethod
    def can_fit(cls, fold: Fold) -> bool:
        return super().can_fit(fold) and fold.has_classes()

    def as_regressions(self) -> tuple[Sequence[Fold], Sequence[Array | None]]:
        return as_signs(with_class_weights(self.folds, self.estimator.class_weight))

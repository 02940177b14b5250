"""What the kernel ridge regressor and classifier share: the kernel, the solve and the outputs."""

import warnings
from numbers import Integral, Real
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgWarning, pinvh

from ..engines._columns import column_moments
from ..engines.kernel import _ridge as engine
from ..engines.kernel._formulas import KERNELS
from ..engines.kernel._kernels import Kernel, kernel_on
from ..engines.kernel._points import Points, chunks, points_of
from ..engines.linear._quadratic_losses import weighted_mean
from ..utils._sklearn import Interval, StrOptions
from ..utils._typing import Array, Matrix, Params, UserData
from ._base import CheckedEstimator
from ._weights import checked_weights

_LARGEST_EXACT = 4000
_LARGEST_EXACT_REFIT = 16_000  # rows, whose matrix and its factor take 4 GiB
_USUAL_LANDMARKS = 1000
_NOT_NEGATIVE = Interval(Real, 0, None, closed="left")


def settled_components(
    least_rows: int, most_rows: int, refit_rows: int, is_resampled: bool
) -> int | str | None:
    """Choose one `n_components` for folds of these sizes and the refit. "auto" if that will do."""
    if not is_resampled and (least_rows > _LARGEST_EXACT or refit_rows <= _LARGEST_EXACT):
        return "auto"
    if most_rows <= _LARGEST_EXACT and refit_rows <= _LARGEST_EXACT_REFIT:
        return None
    return _USUAL_LANDMARKS


class KernelRidgeModel(CheckedEstimator):
    """A subclass takes the parameters, and turns its y into numeric targets."""

    _parameter_constraints: ClassVar[Params] = {
        "alpha": [_NOT_NEGATIVE],
        "gamma": [StrOptions({"scale", "auto"}), _NOT_NEGATIVE],
        "feature_weights": ["array-like", None],
        "fit_intercept": ["boolean"],
        "n_components": [StrOptions({"auto"}), Interval(Integral, 1, None, closed="left"), None],
        "kernel": [StrOptions({"rbf", "matern", "laplacian", "mixed"})],
        "laplacian_gamma": [StrOptions({"scale", "auto"}), _NOT_NEGATIVE],
        "mixture": [_NOT_NEGATIVE],
    }
    alpha: float
    gamma: float | str
    feature_weights: UserData
    fit_intercept: bool
    n_components: int | str | None
    # For models that were stored without them.
    kernel: str = "rbf"
    laplacian_gamma: float | str = "scale"
    mixture: float = 1.0

    def _solve(self, X: Matrix, y: Array, weights: Array) -> None:
        kept = np.flatnonzero(weights)
        X = X[kept]
        weights = weights[kept]
        targets = y[kept].reshape(len(kept), -1).astype(float)
        names = [name for name in KERNELS[self.kernel].uses if "gamma" in name]
        gammas = {name: self._gamma_for(name, getattr(self, name), X, weights) for name in names}
        self._set_kernel(gammas, X.shape[1])
        means = weighted_mean(targets, weights) * self.fit_intercept
        targets = (targets - means).T
        kernel = self._kernel(points_of(X, self.kernel))
        count = self._n_landmarks(len(kept))
        if count is None:
            dual = self._exact_dual(kernel, weights, targets)
        else:
            landmarks = engine.choose_landmarks(np.arange(len(kept)), count)
            system = engine.LandmarkRidge(kernel, weights, targets, landmarks)
            X = X[landmarks]
            dual = system.fit(self.alpha).coefs
        if not np.isfinite(dual).all():
            raise ValueError("The fit overflowed. Scale X and y, or raise alpha.")
        self.X_fit_ = X
        self.dual_coef_ = dual[0] if y.ndim == 1 else dual.T
        self.intercept_ = means[0] if y.ndim == 1 else means

    def _gamma_for(self, name: str, gamma: float | str, X: Matrix, weights: Array) -> float:
        """Return the number that a word stands for.

        A row's weight counts as that many copies of it.
        """
        if not isinstance(gamma, str):
            return float(gamma)
        if gamma == "auto":
            return 1.0 / X.shape[1]
        means, variances = column_moments(X, weights)
        mean = means.mean()
        variance = variances.mean() + means.var()  # of all the entries
        if variance > 1e-20 * mean**2:
            return float(1.0 / (X.shape[1] * variance ** self._power_of_variance(name)))
        return 1.0

    def _power_of_variance(self, name: str) -> float:
        is_laplacian = name == "laplacian_gamma" or KERNELS[self.kernel].reads_distances
        return 0.5 if is_laplacian else 1.0

    def _exact_dual(self, kernel: Kernel, weights: Array, targets: Array) -> Array:
        matrix = engine.whole_kernel(kernel)
        if self.alpha > 1e-15 * weights.sum():
            dual = engine.ExactRidge(matrix, weights, targets, self.alpha).dual
            if np.isfinite(dual).all():
                return dual
        roots = np.sqrt(weights)
        inverse, rank = pinvh(matrix * np.outer(roots, roots), return_rank=True)
        if rank < len(matrix):
            message = "The kernel matrix is singular, so this is a least-squares fit. Raise alpha."
            warnings.warn(message, LinAlgWarning, stacklevel=4)
        return (targets * roots) @ inverse * roots

    def _n_landmarks(self, n_rows: int) -> int | None:
        count = self.n_components
        if isinstance(count, str):
            return _USUAL_LANDMARKS if n_rows > _LARGEST_EXACT else None
        return count if count is not None and count < n_rows else None

    def _set_kernel(self, gammas: Params, n_features: int) -> None:
        given = self.feature_weights
        self.gamma_ = gammas["gamma"]
        if "laplacian_gamma" in gammas:
            self.laplacian_gamma_ = gammas["laplacian_gamma"]
        self.feature_weights_ = checked_weights(given, "feature_weights", n_features, "features")

    def _kernel(self, points: Points) -> Kernel:
        used = points.formula.uses
        numbers = {name: getattr(self, f"{name}_" if "gamma" in name else name) for name in used}
        return kernel_on(points, self.feature_weights_, numbers)

    def _outputs(self, X: UserData) -> Array:
        X = self._read(X)
        known = self.X_fit_
        parts = []
        for part in chunks(X.shape[0], max(known.shape[0] // 32, 1)):
            if sparse.issparse(X) or sparse.issparse(known):
                both = sparse.vstack([sparse.csr_array(known), sparse.csr_array(X[part])], "csr")
            else:
                both = np.concatenate([known, X[part]], dtype=float) - known.mean(axis=0)
            kernel = self._kernel(Points(both, self.kernel))
            block = kernel.block(slice(known.shape[0], None), slice(known.shape[0]))
            parts.append(block @ self.dual_coef_)
        return np.concatenate(parts) + self.intercept_

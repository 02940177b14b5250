"""Models whose solvers work on standardised columns, which the folds of one X share."""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse
from sklearn.utils import get_tags

from ...engines.linear._newton import Expansion
from ...utils._exceptions import NotModelled
from ...utils._typing import Array, Estimator, Matrix, Params
from .._family import Options, Strategy
from .._folds import Fold, n_validated
from ._family import CoefficientFamily, FoldProblem

_MOST_FILL = 12  # times its stored entries, that a sparse X may take once it is dense
_SMALL_X = 10**6  # entries, which may be made dense whatever their fill
_FEW_ROWS = 1200  # up to which one row can show in a score, so that a range is scanned finely
_FEW_COLUMNS = 64  # up to which a system costs next to nothing
_LARGE_ROWS = 2000


class Standardised:
    """X transposed, with unit variances, and then a row of ones for any intercept."""

    def __init__(self, X: Matrix, is_centred: bool, has_intercept: bool) -> None:
        n_rows, n_features = X.shape
        self.columns = np.ones((n_features + has_intercept, n_rows))
        features = self.columns[:n_features]
        features[:] = X.T.toarray() if sparse.issparse(X) else X.T
        self.centres = np.zeros(n_features)
        if is_centred:
            self.centres = np.where(np.ptp(features, axis=1), features.mean(axis=1), features[:, 0])
            features -= self.centres[:, None]
        self.scales = np.sqrt(np.einsum("ij,ij->i", features, features) / n_rows)
        self.scales[self.scales == 0] = 1.0
        features /= self.scales[:, None]

    def model(self, coefs: Array) -> tuple[Array, Array | float]:
        """Turn coefficients of these columns into those of X, and an intercept."""
        n_features = len(self.scales)
        coef = (coefs[:n_features].T / self.scales).T
        return coef, coefs[n_features:].sum(axis=0) - self.centres @ coef

    def padded(self, by_feature: Array) -> Array:
        """Give the intercept's column a zero."""
        return np.append(by_feature, np.zeros(len(self.columns) - len(by_feature)))


class StandardisedFamily(CoefficientFamily):
    """It declines data on which its systems would cost more than the estimator's own solver."""

    most_columns: ClassVar[float] = np.inf
    rows_per_column: ClassVar[float] = 0.0  # at least, unless there are only a few columns
    strategy: Strategy

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        for fold in folds:
            self._require_a_gain(fold)
        self._designs: dict[int, Standardised] = {}
        self._first_of_same_X = [
            next(k for k, other in enumerate(folds) if other.X is fold.X) for fold in folds
        ]
        n_rows = n_validated(folds)
        self.is_large = min(len(fold.train.ids) for fold in folds) >= _LARGE_ROWS
        if n_rows <= _FEW_ROWS:
            self.strategy = self.strategy._replace(filled_gap=0.15, most_filled=60)

    def _require_a_gain(self, fold: Fold) -> None:
        n_rows, n_features = fold.X.shape
        is_wide = (
            self.rows_per_column * n_features > len(fold.train.ids) and n_features > _FEW_COLUMNS
        )
        if is_wide or n_features > self.most_columns:
            raise NotModelled("with so many columns the estimator's own solver is as quick")
        if not sparse.issparse(fold.X):
            return
        if not get_tags(self.estimator).input_tags.sparse:
            raise NotModelled("the estimator takes no sparse X")
        if n_rows * n_features > max(_MOST_FILL * fold.X.nnz, _SMALL_X):
            raise NotModelled("on so sparse an X the estimator's own solver is as quick")

    def design(self, fold: int) -> Standardised:
        """Return a fold's standardised columns."""
        first = self._first_of_same_X[fold]
        if first not in self._designs:
            fits_intercept = getattr(self.estimator, "fit_intercept", None)
            self._designs[first] = Standardised(
                self.folds[first].X, fits_intercept in (None, True), bool(fits_intercept)
            )
        return self._designs[first]

    def difficulty(self, values: Params) -> float:
        return values["C"] if "C" in values else -values["alpha"]

    @classmethod
    def gains_on_refit(cls, estimator: Estimator, fold: Fold) -> bool:
        return True


class RegressionProblem(FoldProblem):
    """A regression, with y in units of its spread. The validation loss is the squared error."""

    def __init__(self, family: StandardisedFamily, fold: int) -> None:
        self.estimator = family.estimator
        self.fold = data = family.folds[fold]
        self.design = family.design(fold)
        self.total_weight = float(data.train.weights.sum())
        # Each row's share of the training weight, and of the validation weight.
        self.shares = data.train.spread(len(data.y)) / self.total_weight
        self.test_shares = data.test.spread(len(data.y)) / data.test.weights.sum()
        self.mean = self.shares @ data.y
        self.unit = float(np.sqrt(np.mean(self.shares @ (data.y - self.mean) ** 2))) or 1.0
        self.y = data.y / self.unit
        self._error_weight = 1 / self.unit**2
        if family.options.relative_loss and data.test_variance():
            self._error_weight = 1 / data.test_variance()
        # The validation loss is half the sum of these times the squared errors, in that unit.
        self.validation_weights = 2 * self._error_weight * self.unit**2 * self.test_shares

    def model(self, coefs: Array) -> tuple[Array, Array | float]:
        """Turn the solver's coefficients into the user's."""
        return self.design.model(self.unit * coefs)

    def constant(self, value: Array | float) -> Array:
        """Make the solver's coefficients of a constant prediction, or zeros with no intercept."""
        coefs = np.zeros((len(self.design.columns), *self.y.shape[1:]))
        coefs[len(self.design.scales) :] = value / self.unit
        return coefs

    def validation_loss(self, predictions: Array) -> float:
        rows = self.fold.test
        errors = (predictions - self.fold.y[rows.positions]) ** 2
        return float(self._error_weight * np.mean(rows.weights @ errors) / rows.weights.sum())

    @cached_property
    def validation_quadratic(self) -> tuple[Array, Array]:
        """The validation loss as ½ wᵀ quadratic w − linearᵀ w, plus a constant."""
        rows = np.flatnonzero(self.test_shares)
        columns = self.design.columns[:, rows]
        weighted = columns * self.validation_weights[rows]
        return weighted @ columns.T, weighted @ self.y[rows]


def quadratic_at(quadratic: Array, linear: Array, coefs: Array) -> Expansion:
    """Expand ½ tr(wᵀ quadratic w) − tr(linearᵀ w)."""
    linear = linear.reshape(coefs.shape)
    gradient = quadratic @ coefs - linear
    value = 0.5 * np.vdot(coefs, gradient - linear)
    return Expansion(float(value), gradient, lambda chosen: quadratic[chosen][:, chosen])


def elastic_net(alpha: float, ratio: float, l1: float, squares: float) -> tuple[float, Params]:
    """Return an elastic net's penalty, from its two norms, and the derivatives."""
    mixed = ratio * l1 + (1 - ratio) * squares / 2
    return alpha * mixed, {"alpha": mixed, "l1_ratio": alpha * (l1 - squares / 2)}

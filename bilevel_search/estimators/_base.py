"""What our estimators share: checking their input, and turning decision values into classes."""

from typing import ClassVar

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, is_classifier
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ..utils._input_checks import check_indices
from ..utils._sklearn import validate_parameters
from ..utils._typing import Array, Matrix, Params, UserData


class CheckedEstimator(BaseEstimator):
    """An estimator of dense or sparse X."""

    _input: ClassVar[Params] = {"accept_sparse": "csr", "dtype": np.float64}

    def _read_training(self, X: UserData, y: UserData, **options: bool) -> tuple[Matrix, Array]:
        """Check the parameters and the data of `fit`."""
        validate_parameters(self)
        check_indices(X)
        X, y = validate_data(
            self, X, y, y_numeric=not is_classifier(self), **self._input, **options
        )
        if is_classifier(self):
            check_classification_targets(y)
        return X, y

    def _read(self, X: UserData) -> Matrix:
        """Check the rows for which a fitted model is to predict."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **self._input)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def signs_of(y: Array, classes: Array) -> Array:
    """Code labels as ±1, in a column for each class; for two classes, in the second's alone."""
    if len(classes) == 2:
        classes = classes[1:]
    return np.where(y[:, None] == classes, 1.0, -1.0)


class DecidingClassifierMixin(ClassifierMixin):
    """A classifier that predicts the class with the largest decision value."""

    def predict(self, X: UserData) -> Array:
        """Predict the class of each row of X."""
        values = self.decision_function(X)
        if values.ndim == 1:
            return self.classes_[(values > 0).astype(int)]
        return self.classes_[values.argmax(axis=1)]

"""Type aliases shared by the package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a dense array or a scipy sparse matrix
Estimator: TypeAlias = Any  # scikit-learn ships no types
Params: TypeAlias = dict[str, Any]
WarmStart: TypeAlias = Any  # arrays that only the family which made them can read
UserData: TypeAlias = Any  # X, y or metadata, in whatever container the user gave
Scorer: TypeAlias = Any  # one of scikit-learn's scorers, or the user's own callable
Splitter: TypeAlias = Any  # likewise, a cross-validation splitter
Score: TypeAlias = Any  # a number, or a dict of them by the name of the metric
CallbackContext: TypeAlias = Any  # scikit-learn's, which only its newer versions have

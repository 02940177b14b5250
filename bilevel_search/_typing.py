"""Type aliases shared by the package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a dense array or a scipy sparse matrix
Estimator: TypeAlias = Any  # scikit-learn ships no types
Params: TypeAlias = dict[str, Any]

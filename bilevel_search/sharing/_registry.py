"""Which sharer serves which estimator."""

from ..utils._typing import Estimator
from ._boosting import Histograms, LightGBM, ListedTrees, XGBoost
from ._neighbours import Neighbours
from ._sharer import Sharer
from ._trees import Trees
from ._wrappers import Wrappers

SHARERS: list[Sharer] = [
    Trees(),
    ListedTrees(),
    Histograms(),
    XGBoost(),
    LightGBM(),
    Neighbours(),
    Wrappers(),
]


def sharer_of(model: Estimator) -> Sharer | None:
    """Find a model's sharer. None if nothing is known to be shared between its candidates."""
    return next((sharer for sharer in SHARERS if sharer.accepts(model)), None)

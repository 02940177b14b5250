"""A drop-in GridSearchCV that tunes penalised regression and kernel SVMs continuously."""

from ._exceptions import (
    AssumptionError,
    GridOnlyWarning,
    InfeasibleError,
    RefinementWarning,
    SolverError,
)
from .estimators._anisotropic_svc import AnisotropicSVC
from .estimators._groups import GroupByColumn
from .estimators._sparse_group_lasso import SparseGroupLasso
from .search._cv import BilevelSearchCV
from .search._space import Elementwise
from .solver._settings import IPDwCA

__version__ = "0.1.0"
__all__ = [
    "AnisotropicSVC",
    "AssumptionError",
    "BilevelSearchCV",
    "Elementwise",
    "GridOnlyWarning",
    "GroupByColumn",
    "IPDwCA",
    "InfeasibleError",
    "RefinementWarning",
    "SolverError",
    "SparseGroupLasso",
]

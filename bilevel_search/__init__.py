"""A drop-in GridSearchCV that tunes linear and kernel models continuously."""

from ._exceptions import (
    AssumptionError,
    GridOnlyWarning,
    InfeasibleError,
    RefinementWarning,
    SolverError,
)
from .estimators._anisotropic_ridge import AnisotropicKernelRidge
from .estimators._anisotropic_svc import AnisotropicSVC
from .estimators._groups import GroupByColumn
from .estimators._sparse_group_lasso import SparseGroupLasso
from .estimators._sparse_group_logistic import SparseGroupLogisticRegression
from .search._cv import BilevelSearchCV
from .search._space import Elementwise
from .search._twins import GridSearchCV, RandomizedSearchCV
from .solver._settings import IPDwCA

__version__ = "0.1.0"
__all__ = [
    "AnisotropicKernelRidge",
    "AnisotropicSVC",
    "AssumptionError",
    "BilevelSearchCV",
    "Elementwise",
    "GridOnlyWarning",
    "GridSearchCV",
    "GroupByColumn",
    "IPDwCA",
    "InfeasibleError",
    "RandomizedSearchCV",
    "RefinementWarning",
    "SolverError",
    "SparseGroupLasso",
    "SparseGroupLogisticRegression",
]

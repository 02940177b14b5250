"""A drop-in GridSearchCV that tunes linear and kernel models continuously."""

from .estimators._anisotropic_ridge import AnisotropicKernelRidge, AnisotropicKernelRidgeClassifier
from .estimators._anisotropic_svc import AnisotropicSVC
from .estimators._groups import GroupByColumn
from .estimators._sparse_group_lasso import SparseGroupLasso
from .estimators._sparse_group_logistic import SparseGroupLogisticRegression
from .search._curve import validation_curve
from .search._cv import BilevelSearchCV
from .search._halving import HalvingGridSearchCV, HalvingRandomSearchCV
from .search._install import install, uninstall
from .search._install import load_ipython_extension as load_ipython_extension
from .search._install import unload_ipython_extension as unload_ipython_extension
from .search._space import Elementwise
from .search._twins import GridSearchCV, RandomizedSearchCV
from .search.permutation._test import permutation_test_score
from .search.reporting._one_standard_error import OneStandardError
from .solver._settings import IPDwCA
from .utils._config import config_context, get_config, set_config
from .utils._exceptions import (
    AssumptionError,
    GridOnlyWarning,
    InfeasibleError,
    RefinementWarning,
    SolverError,
)
from .utils._report import explain

__version__ = "0.2.0"
__all__ = [
    "AnisotropicKernelRidge",
    "AnisotropicKernelRidgeClassifier",
    "AnisotropicSVC",
    "AssumptionError",
    "BilevelSearchCV",
    "Elementwise",
    "GridOnlyWarning",
    "GridSearchCV",
    "GroupByColumn",
    "HalvingGridSearchCV",
    "HalvingRandomSearchCV",
    "IPDwCA",
    "InfeasibleError",
    "OneStandardError",
    "RandomizedSearchCV",
    "RefinementWarning",
    "SolverError",
    "SparseGroupLasso",
    "SparseGroupLogisticRegression",
    "config_context",
    "explain",
    "get_config",
    "install",
    "permutation_test_score",
    "set_config",
    "uninstall",
    "validation_curve",
]

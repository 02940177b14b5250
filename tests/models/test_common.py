"""The common checks, on every registered model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso, PoissonRegressor, Ridge
from sklearn.svm import SVR
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

from bilevel_search import AnisotropicKernelRidge
from bilevel_search.models._registry import FAMILIES
from tests.models import common_checks as checks

ESTIMATORS = list(dict.fromkeys(family.estimator_type for family in FAMILIES))
ESTIMATORS += [CoxPHSurvivalAnalysis, CoxnetSurvivalAnalysis]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("check", checks.CHECKS)
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_common_checks(kind, check):
    check(kind)


def with_test_rows(folds):
    fold = folds[0]
    return replace(fold, train=type(fold.train)(*map(np.append, fold.train, fold.test)))


def misread_if_sparse(X, *_):
    return abs(X.tocsr()) if sparse.issparse(X) else X


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("check", "kind", "part", "broken"),
    [
        (checks.check_units_of_y, SVR, "models.kernel._svr._FINE_TOL", np.inf),
        (
            checks.check_automatic_range,
            PoissonRegressor,
            "models._ranges.Columns.ridge_range",
            lambda *_: (1e20, 1e24),
        ),
        (
            checks.check_labels_of_noise,
            AnisotropicKernelRidge,
            "search.refinement._learning._on_common_rows",
            with_test_rows,
        ),
        (
            checks.check_folds_with_different_columns,
            AnisotropicKernelRidge,
            "search.grid.convex._fold_vectors.column_names",
            lambda *_: None,
        ),
        (
            checks.check_sparse_against_dense,
            Lasso,
            "search.grid.convex._model_folds._as_matrix",
            misread_if_sparse,
        ),
        (
            checks.check_weights_against_repeated_rows,
            Ridge,
            "search.grid.convex._model_folds._fit_weights",
            lambda _, n_rows: np.ones(n_rows),
        ),
        (checks.check_the_winner, Lasso, "search._refit._adopt", lambda *_: None),
    ],
)
def test_each_check_fails_on_a_broken_copy(check, kind, part, broken, monkeypatch):
    monkeypatch.setattr(f"bilevel_search.{part}", broken)
    with pytest.raises(AssertionError):
        check(kind)

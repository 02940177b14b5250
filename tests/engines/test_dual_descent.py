import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit

from bilevel_search.engines._compiled import linear_loops
from bilevel_search.engines.linear._losses import LOGISTIC
from bilevel_search.engines.linear._packed import PackedRows


@pytest.mark.parametrize("offset", [-40.0, -12.0, -6.2, -4.0, 0.0, 6.0])
def test_each_logistic_row_reaches_its_optimum_from_any_margin(offset):
    costs, ones = np.geomspace(0.01, 1000, 2000), np.ones(2000)
    rows = PackedRows(sparse.csr_array(sparse.eye(2000)), np.arange(2000), 0.0, np.float32).rows
    dual, coef = np.zeros(2000), np.empty(2000, np.float32)
    linear_loops.descend_dual(LOGISTIC, rows, ones, ones, costs, dual, coef, (0.0, offset), 0.0, 20)
    assert_allclose(dual, costs * expit(-(offset + dual)), rtol=2e-3)

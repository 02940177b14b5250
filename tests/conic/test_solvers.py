import cvxpy as cp
import pytest

from bilevel_search import SolverError
from bilevel_search.conic import _solvers as _conic


@pytest.fixture
def problem():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - [1, -2, 3]) + cp.norm1(x)), [x >= 0])


def test_an_inaccurate_solver_hands_over_to_the_next(problem, monkeypatch):
    monkeypatch.setitem(_conic._OPTIONS, "OSQP", {"max_iter": 1})
    _conic.solve(problem, "the test", quadratic=True)
    assert problem.solver_stats.solver_name == "CLARABEL"
    assert problem.value == pytest.approx(7.5)


def test_if_none_is_accurate_the_error_names_the_problem(problem, monkeypatch):
    for name, option in [("OSQP", "max_iter"), ("CLARABEL", "max_iter"), ("ECOS", "max_iters")]:
        monkeypatch.setitem(_conic._OPTIONS, name, {option: 1})
    monkeypatch.setitem(_conic._CAUTIOUS, "max_iter", 1)
    with pytest.raises(SolverError, match=r"the third lower level.*OSQP.*CLARABEL"):
        _conic.solve(problem, "the third lower level", quadratic=True)

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from bilevel_search import AssumptionError, InfeasibleError, IPDwCA
from bilevel_search.program import BilevelProgram, WeaklyConvex

x, y, stranger = cp.Variable(), cp.Variable(), cp.Variable(name="stranger")
KNOWN = {
    "upper_objective": cp.square(x) + cp.square(y - 2),
    "lower_objective": cp.square(y - 3),
    "lower_constraints": [y <= x],
}


@pytest.mark.parametrize("moreau_step", [None, 0.5])
def test_the_known_answer_with_an_active_constraint_that_depends_on_x(moreau_step):
    solver = IPDwCA(moreau_step=moreau_step)
    result = BilevelProgram(x, y, **KNOWN).solve(x0=-2.0, solver=solver)
    assert_allclose([result.x, result.y, result.lower_solution], 1.0, atol=5e-3)
    assert result.upper_objective == pytest.approx(2.0, abs=1e-3)
    assert result.violation < 1e-4
    assert result.stop_reason == "converged"
    assert result.history[-1]["x"] == result.x
    assert x.value is None


def test_an_infinite_step_is_ip_dca():
    program = BilevelProgram(x, y, **KNOWN)
    default, infinite = (
        program.solve(0.0, solver=solver).history
        for solver in (None, IPDwCA(moreau_step=np.inf, envelope_modulus=0))
    )
    assert default == infinite


def test_a_weakly_convex_lower_level_a_subtracted_term_and_bounds():
    # f = y²/2 − xy, so y = x. Then F = (x − 1)² − x is least at 1.5, past the bound.
    program = BilevelProgram(
        x,
        y,
        upper_objective=cp.square(y - 1),
        upper_subtracted=cp.abs(x),
        lower_objective=WeaklyConvex(cp.square(x - y) / 2 + cp.square(y) / 2, 1.0),
        x_bounds=(0.1, 1.3),
    )
    result = program.solve(0.5, solver=IPDwCA(tol=1e-3))
    assert_allclose([result.x, result.lower_solution], 1.3, atol=1e-3)


def test_matrix_variables_keep_their_shape():
    X, Y, target = cp.Variable((2, 3)), cp.Variable((2, 3)), np.arange(6.0).reshape(2, 3)
    program = BilevelProgram(
        X,
        Y,
        upper_objective=cp.sum_squares(Y) + cp.sum_squares(X),
        upper_subtracted=cp.sum(cp.multiply(4 * target, X)),
        lower_objective=cp.sum(cp.abs(Y - X)),
    )
    result = program.solve(np.zeros((2, 3)), solver=IPDwCA(initial_penalty=30.0))
    assert_allclose(result.y, target, atol=0.01)


def test_stopping_at_max_iter_warns_and_says_so():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        result = BilevelProgram(x, y, **KNOWN).solve(-2.0, solver=IPDwCA(max_iter=1))
    assert result.stop_reason == "max_iter"


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"lower_objective": -cp.square(y)}, AssumptionError, "not convex in y"),
        ({"lower_objective": x * y}, AssumptionError, "jointly.*WeaklyConvex"),
        ({"upper_objective": cp.sqrt(x)}, AssumptionError, "upper_objective"),
        ({"upper_subtracted": -cp.abs(x)}, AssumptionError, "upper_subtracted"),
        ({"lower_constraints": [cp.square(y) >= x]}, AssumptionError, r"lower_constraints\[0\]"),
        ({"lower_objective": cp.square(stranger)}, AssumptionError, "stranger"),
        ({"lower_objective": y}, AssumptionError, "lower level.*unbounded"),
        ({"y_bounds": (5, None)}, InfeasibleError, "lower level at x.*infeasible"),
        ({"x_bounds": (1, -1)}, ValueError, "x_bounds is reversed"),
        ({"x_bounds": (1, 2)}, ValueError, "x0"),
    ],
)
def test_a_broken_assumption_is_named(change, error, cause):
    with pytest.raises(error, match=cause):
        BilevelProgram(x, y, **KNOWN | change).solve(0.0)

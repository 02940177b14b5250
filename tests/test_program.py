import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from benchmarks.published_programs import published
from bilevel_search import AssumptionError, InfeasibleError, IPDwCA
from bilevel_search.program import BilevelProgram, WeaklyConvex

x, y, stranger = cp.Variable(), cp.Variable(), cp.Variable(name="stranger")
LITERAL = IPDwCA(accelerate=False)
KNOWN = {
    "upper_objective": cp.square(x) + cp.square(y - 2),
    "lower_objective": cp.square(y - 3),
    "lower_constraints": [y <= x],
}


@pytest.mark.parametrize("moreau_step", [None, 0.5])
def test_the_known_answer_with_an_active_constraint_that_depends_on_x(moreau_step):
    solver = IPDwCA(accelerate=False, moreau_step=moreau_step)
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
        for solver in (LITERAL, IPDwCA(accelerate=False, moreau_step=np.inf, envelope_modulus=0))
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
        ({"lower_objective": (x - y) * y}, AssumptionError, "not convex in y"),
        ({"lower_objective": x * cp.abs(y)}, AssumptionError, "not convex in y.*x_bounds"),
        ({"upper_objective": cp.exp(x * y)}, AssumptionError, "upper_objective.*WeaklyConvex"),
        ({"upper_constraints": [cp.abs(y) >= 1]}, AssumptionError, r"upper_constraints\[0\]"),
        ({"upper_constraints": [y >= x + 1]}, InfeasibleError, "upper_constraints"),
        ({"upper_constraints": [y >= 4]}, InfeasibleError, "upper_constraints"),
        ({"upper_objective": -x}, AssumptionError, "upper_objective is unbounded"),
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
    assert (x.value, y.value) == (None, None)


@pytest.mark.parametrize("problem", published()[::4], ids=lambda problem: problem.name)
def test_a_published_problem_as_printed(problem):
    program = BilevelProgram(
        problem.x,
        problem.y,
        upper_objective=problem.upper,
        lower_objective=problem.lower,
        lower_constraints=problem.lower_constraints,
        upper_constraints=problem.upper_constraints,
        x_bounds=problem.x_bounds,
    )
    result = program.solve()
    assert result.stop_reason == "converged"
    assert result.true_objective <= problem.best_known + 0.01 * max(abs(problem.best_known), 1)
    problem.x.value, problem.y.value = result.x, result.lower_solution
    assert result.true_objective == pytest.approx(problem.upper.value)
    for constraint in (*problem.lower_constraints, *problem.upper_constraints):
        assert np.max(constraint.violation()) < 1e-4


@pytest.mark.parametrize("units", [(1, 1), (1e5, 1), (1e-6, 1), (1, 1e5), (1, 1e-6)])
def test_products_in_any_units(units):
    # The lower level gives y = 50 − x/4. Then F = 3x²/8 − 70x, which is least at 280/3.
    program = BilevelProgram(
        x,
        y,
        upper_objective=units[0] * ((x + y) / 2 - 95) * x,
        lower_objective=units[1] * (y + x / 2 - 100) * y,
        x_bounds=(0, 200),
        y_bounds=(0, None),
    )
    result = program.solve()
    assert_allclose([result.x, result.lower_solution], [280 / 3, 80 / 3], rtol=5e-3)
    assert result.true_objective == pytest.approx(-units[0] * 9800 / 3, rel=1e-4)


@pytest.mark.parametrize("solver", [None, IPDwCA(initial_penalty=10, accelerate=False)])
@pytest.mark.parametrize("lower", [cp.square(y - 2) / 2 + x * cp.abs(y), (y / 2 + x - 2) * y])
def test_a_product_and_a_penalty_by_both_methods(lower, solver):
    """Either lower level gives y = 2 − x."""
    upper = cp.square(y - 1) + cp.square(x - 0.5)
    program = BilevelProgram(x, y, upper_objective=upper, lower_objective=lower, x_bounds=(0, 1.5))
    result = program.solve(0.2, solver=solver)
    assert_allclose([result.x, result.lower_solution], [0.75, 1.25], atol=0.03)


def test_upper_constraints_do_not_bind_the_lower_level():
    # y = x. As a lower constraint, y ≥ 2 would let x stay at 0.
    objectives = {"upper_objective": cp.square(x), "lower_objective": cp.square(y - x)}
    result = BilevelProgram(x, y, **objectives, upper_constraints=[y >= 2]).solve()
    assert_allclose([result.x, result.lower_solution], 2.0, atol=2e-3)


def test_of_several_lower_solutions_the_best_for_the_upper_level():
    # Every y within 1 of x solves the lower level.
    upper, lower = cp.square(x) + cp.square(y - 3), cp.pos(cp.abs(y - x) - 1)
    result = BilevelProgram(x, y, upper_objective=upper, lower_objective=lower).solve()
    assert_allclose([result.x, result.lower_solution, result.true_objective], [1, 2, 2], atol=0.02)


def test_a_huber_lasso_is_tuned_as_well_as_by_a_fine_grid():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((80, 30))
    b, coef = A[:, :4].sum(axis=1) + rng.standard_t(2, 80), cp.Variable(30)
    train, test = (cp.sum(cp.huber(A[k::2] @ coef - b[k::2])) for k in (0, 1))
    lower = train + x * cp.norm1(coef)
    program = BilevelProgram(
        x, coef, upper_objective=test, lower_objective=lower, x_bounds=(0.1, 50)
    )
    result = program.solve()

    def true_loss(strength):
        cp.Problem(cp.Minimize(train + strength * cp.norm1(coef))).solve("CLARABEL")
        return test.value

    assert result.true_objective == pytest.approx(true_loss(float(result.x)), rel=1e-4)
    assert result.true_objective <= 1.002 * min(map(true_loss, np.geomspace(0.1, 50, 30)))


@pytest.mark.parametrize("name", ["moreau_step", "proximal_weight", "memory_budget"])
def test_a_setting_that_would_be_ignored_is_an_error(name):
    x, y = cp.Variable(), cp.Variable()
    program = BilevelProgram(x, y, upper_objective=y**2, lower_objective=(y - x) ** 2)
    with pytest.raises(ValueError, match=f"{name} would have no effect"):
        program.solve(solver=IPDwCA(**{name: 1.0}))

"""Algorithm 1 against the paper's own analysis."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet
from sklearn.svm import SVC

from bilevel_search import AssumptionError, IPDwCA, SparseGroupLasso
from bilevel_search.conic import _solvers
from bilevel_search.conic._backend import literal_model
from bilevel_search.conic.program._literal import ExpressionProgram
from bilevel_search.program import BilevelProgram, WeaklyConvex
from bilevel_search.solver._literal import Literal, envelope_slope
from bilevel_search.solver._loop import iterate
from tests.models.families import family_on, own_values, wide_box
from tests.support import classification, in_pairs, regression

PROGRAMS = ["elastic net", "sparse group lasso", "svm", "own"]
SPLIT = [(np.arange(25), np.arange(25, 50))]


def own_program(settings):
    x, y = cp.Variable(2), cp.Variable(2)
    lower = cp.sum_squares(x + y) / 2 + cp.sum_squares(y - [2, -1]) / 2  # xᵀy + …, convexified
    statement = BilevelProgram(
        x,
        y,
        upper_objective=cp.sum_squares(y - [0.5, 0.2]) + cp.sum_squares(x),
        upper_subtracted=0.5 * cp.norm1(x),
        lower_objective=WeaklyConvex(lower, 1.0),
        lower_constraints=[cp.sum(y) <= x[0]],
    )._statement
    return ExpressionProgram(statement, IPDwCA(**settings)), np.array([0.3, 0.4, 0.5, -1.0])


def program_and_start(name, **settings):
    if name == "own":
        return own_program(settings)
    estimator, vectors = {
        "elastic net": (ElasticNet(0.3), ()),
        "sparse group lasso": (SparseGroupLasso(in_pairs(6), 0.3), ("group_weights",)),
        "svm": (SVC(gamma=0.2), ()),
    }[name]
    data = (classification if name == "svm" else regression)(50)
    family = family_on(estimator, *data, SPLIT, accelerate=False, **settings)
    model = literal_model(family, wide_box(family, vectors), own_values(family))
    return model.program, model.start


def run(name, n_steps, **settings):
    program, start = program_and_start(name, tol=0.0, **settings)
    method, steps = Literal(program, start), []
    iterate(method, n_steps, steps.append)
    return program, steps


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_descent_inequality(name):
    """E_β(z⁺) + α/4 ‖z⁺ − z‖² ≤ E_β(z), with one β on both sides."""
    program, start = program_and_start(name)
    method, alpha = Literal(program, start), program.constants.proximal_weight
    penalty, previous, total_fall = method.first_penalty(), None, 0.0
    for _ in range(12):
        centre = method.z
        step = method.step(penalty)
        if previous is not None:
            # The SVM's j* may have changed, and F with it: take F at the centre anew.
            upper_before = program.upper_objective(centre)
            before = previous.merit + (penalty - previous.penalty) * previous.violation
            before += upper_before - previous.upper_objective
            fall = before - step.merit - alpha / 4 * step.step_length**2
            assert fall >= -1e-6 * (1 + abs(before))
            total_fall += fall
        penalty, previous = method.next_penalty(step), step
    assert total_fall > 1e-3


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_subgradient_of_the_envelope(name):
    program, z = program_and_start(name)
    rng = np.random.default_rng(0)
    z = z + rng.uniform(0, 0.1, len(z))
    slope, identity = envelope_slope(program, z, program.envelope(z)), np.eye(len(z))
    chosen = [*range(program.n_upper), len(z) - 1, len(z) - 2]
    rises = [
        program.envelope(z + 1e-3 * identity[i]).value
        - program.envelope(z - 1e-3 * identity[i]).value
        for i in chosen
    ]
    assert_allclose(slope[chosen], np.divide(rises, 2e-3), rtol=5e-3, atol=2e-3)


@pytest.mark.parametrize("name", ["elastic net", "sparse group lasso"])
def test_a_step_minimises_the_subproblem(name):
    """No feasible neighbour is lower on the subproblem, written out as the paper prints it."""
    program, centre = program_and_start(name)
    constants, envelope = program.constants, program.envelope(centre)
    slope = envelope_slope(program, centre, envelope)

    def objective(z):
        move = z - centre
        excess = program.lower_objective(z) + constants.envelope_modulus / 2 * move @ move
        excess -= envelope.value + slope @ move + constants.constraint_slack
        proximal = constants.proximal_weight / 2 * move @ move
        return program.upper_objective(z) + proximal + max(excess, 0.0)

    method = Literal(program, centre)
    method.step(1.0)
    moves = 1e-3 * np.random.default_rng(0).standard_normal((300, len(centre)))
    moves[:, 1] *= name == "elastic net"  # held, when each group has its own penalty
    assert objective(method.z) < objective(centre)
    assert min(objective(method.z + move) for move in moves) >= objective(method.z) - 1e-6


@pytest.mark.parametrize("accuracy", [1e-2, 1e-8])
def test_the_residual_is_measured_and_the_true_gradient_falls_with_it(accuracy, monkeypatch):
    """On a smooth program with no constraints, against the gradient worked out by hand."""
    loose = {f"tol_{name}": accuracy for name in ("gap_abs", "gap_rel", "feas")}
    monkeypatch.setitem(_solvers._OPTIONS, "CLARABEL", loose)
    x, y = cp.Variable(), cp.Variable()
    objectives = {"upper_objective": cp.exp(x) + cp.square(y - 2)}
    objectives["lower_objective"] = cp.exp(y - x) + cp.square(y)
    program = ExpressionProgram(BilevelProgram(x, y, **objectives)._statement, IPDwCA())
    centre = np.array([0.5, 1.0])
    slope = envelope_slope(program, centre, program.envelope(centre))
    method = Literal(program, centre)
    assert method.step(2.0).violation > 0
    (a, b), rise = method.z, np.exp(method.z[1] - method.z[0])
    gradient = np.array([np.exp(a), 2 * (b - 2)]) + 0.01 * (method.z - centre)
    gradient += 2.0 * (np.array([-rise, rise + 2 * b]) - slope)
    assert np.linalg.norm(gradient) < 30 * accuracy**0.5
    assert accuracy / 1e4 < method.residual < 100 * accuracy


def test_the_penalty_follows_its_rule():
    _, steps = run("elastic net", 25, penalty_increment=0.7, penalty_threshold=0.03)
    raised = []
    for step, following in pairwise(steps):
        raised.append(max(step.penalty, 1 / step.violation) < 0.03 / step.step_length)
        assert following.penalty == step.penalty + 0.7 * raised[-1]
    assert set(raised) == {True, False}


def test_the_defaults_are_the_papers():
    net, groups, svm = (program_and_start(name)[0].constants for name in PROGRAMS[:3])
    assert (net.max_iter, net.penalty_increment, net.proximal_weight) == (200, 1, 0.01)
    assert (groups.max_iter, groups.tol, groups.penalty_increment) == (100, 1, 0.1)
    assert (svm.initial_penalty, svm.upper_modulus, svm.lower_modulus) == (1e-4, 50, 50)
    assert program_and_start("elastic net", coefficient_bound=2)[0].constants.lower_modulus == (
        pytest.approx(2 * np.sqrt(6))
    )
    for constants in (net, groups, svm):
        assert constants.moreau_step == pytest.approx(0.5 / constants.lower_modulus)
        assert constants.envelope_modulus == pytest.approx(2 * constants.lower_modulus)


@pytest.mark.parametrize("setting", [{"moreau_step": np.inf}, {"envelope_modulus": 0.1}])
def test_constants_outside_the_theory_are_refused(setting):
    with pytest.raises(AssumptionError, match=next(iter(setting))):
        program_and_start("elastic net", **setting)

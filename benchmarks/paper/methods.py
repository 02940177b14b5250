"""The rows of the tables. Each method returns its row for one trial."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
import optuna
from sklearn.base import clone

from bilevel_search import IPDwCA
from bilevel_search.conic._solvers import solve
from bilevel_search.program import BilevelProgram
from bilevel_search.solver._literal import Literal
from bilevel_search.solver._loop import iterate

from .experiments import Experiment

optuna.logging.set_verbosity(optuna.logging.ERROR)
Row = dict[str, float]
COLUMNS = ["Time (s)", "Val.", "Test", "Val. infeas.", "Test infeas.", "Feasibility"]
N_DRAWS = 100


def _row(began: float, *figures: float) -> Row:
    return dict(zip(COLUMNS, (perf_counter() - began, *figures)))


def grid(experiment: Experiment, seed: int) -> Row:
    began = perf_counter()
    return _row(began, *experiment.errors_at(experiment.best_of(experiment.grid())))


def random(experiment: Experiment, seed: int) -> Row:
    began, rng = perf_counter(), np.random.default_rng([seed, 1])
    draws = rng.uniform(*experiment.ends, (N_DRAWS, experiment.n_upper))
    return _row(began, *experiment.errors_at(experiment.best_of(list(draws))))


def tpe(experiment: Experiment, seed: int) -> Row:
    def objective(trial: optuna.Trial) -> float:
        x = [trial.suggest_float(f"x{i}", *experiment.ends) for i in range(experiment.n_upper)]
        return experiment.errors_at(np.array(x))[0]

    began, study = (
        perf_counter(),
        optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)),
    )
    study.optimize(objective, n_trials=N_DRAWS)
    return _row(began, *experiment.errors_at(np.array(list(study.best_params.values()))))


def default(experiment: Experiment, seed: int, **options: Any) -> Row:
    began, search = perf_counter(), experiment.default_search(**options)
    best = search.fit(*experiment.sample.part("seen")).best_params_
    model = experiment.trained(clone(search.estimator).set_params(**best))
    return _row(began, *experiment.errors(model))


def ip_dwca(experiment: Experiment, seed: int, early: bool) -> Row:
    began = perf_counter()
    program, start = experiment.program()
    method, limit = Literal(program, start), program.constants.max_iter
    iterate(method, experiment.early_stop if early else limit, lambda step: None)
    z = method.z
    violation = program.lower_objective(z) - program.envelope(z).value
    return _row(
        began,
        *experiment.errors_at(z[: program.n_upper]),
        *experiment.errors(experiment.relaxed(program, z)),
        violation / experiment.sample.size,
    )


def vf_idca(experiment: Experiment, seed: int, early: bool) -> Row:
    """iP-DCA on the bounds r of R(w) ≤ r. The multipliers of those constraints are the λ."""
    began, setup, sample = perf_counter(), experiment.value_function, experiment.sample
    assert setup is not None
    r, w = cp.Variable(experiment.n_upper), cp.Variable(sample.X.shape[1])
    scale = float(sample.size)  # losses as means, with which it does best

    def loss(name: str) -> cp.Expression:
        X, y = sample.part(name)
        triangle = np.linalg.qr(np.c_[X, y], mode="r")  # the same sum of squares, from fewer rows
        return cp.sum_squares(triangle[:, :-1] @ w - triangle[:, -1]) / (2 * scale)

    program = BilevelProgram(
        r,
        w,
        upper_objective=loss("validation"),
        lower_objective=loss("train"),
        lower_constraints=[setup.regularisers(w) <= r],
        x_bounds=(0, 1000),  # the stated 100 cuts off the true coefficients
    )
    solver = IPDwCA(
        accelerate=False,
        max_iter=setup.early_stop if early else setup.max_iter,
        tol=setup.tol,
        relative_violation=True,
        penalty_increment=5.0,
        proximal_weight=1e-4,
        constraint_slack=1e-6,
    )
    result = program.solve(setup.start, solver=solver)
    bounds = setup.regularisers(w) <= result.x
    solve(cp.Problem(cp.Minimize(loss("train")), [bounds]), "the constrained lower level")
    return _row(
        began,
        *experiment.errors_at(scale * np.maximum(bounds.dual_value, 0)),
        *experiment.errors(lambda X: X @ result.y),
        scale * result.violation / sample.size,
    )


SLOW: dict[str, Callable[[Experiment, int], Row]] = {
    "iP-DwCA-E": partial(ip_dwca, early=True),
    "iP-DwCA": partial(ip_dwca, early=False),
    "VF-iDCA-E": partial(vf_idca, early=True),
    "VF-iDCA": partial(vf_idca, early=False),
}
FAST: dict[str, Callable[[Experiment, int], Row]] = {
    "Grid": grid,
    "Random": random,
    "TPE": tpe,
    "Our default": default,
    "Ours, no shrinkage": partial(default, shrinkage=0),
    # This strength was chosen on seeds 1000 to 1029, which the tables do not use.
    "Ours, features too, shrinkage 5e-4": partial(
        default, shrinkage=5e-4, vectors=("group_weights", "feature_weights")
    ),
}

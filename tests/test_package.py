"""The two promises: public names stay, and what was pickled opens."""

import inspect
import io
import pickle

import pandas as pd

import bilevel_search as package
from bilevel_search import plot, program
from tests.support import classification, regression

# These lists may grow. Nothing may leave them, and positional arguments keep their order.
RELEASED = {
    package.AnisotropicSVC: "C gamma feature_weights class_weight tol cache_size max_iter "
    "decision_function_shape break_ties",
    package.BilevelSearchCV: "estimator param_grid scoring n_jobs refit cv verbose pre_dispatch "
    "error_score return_train_score solver",
    package.Elementwise: "low high shrinkage",
    package.GroupByColumn: "columns",
    package.IPDwCA: "max_iter tol accelerate backend n_starts memory_budget keep_relaxed "
    "moreau_step initial_penalty penalty_increment penalty_threshold proximal_weight "
    "constraint_slack upper_modulus lower_modulus envelope_modulus coefficient_bound "
    "relative_violation",
    package.SparseGroupLasso: "groups alpha l1_ratio group_weights feature_weights fit_intercept "
    "positive tol max_iter warm_start",
    program.BilevelProgram: "x y upper_objective lower_objective upper_subtracted "
    "lower_constraints x_bounds y_bounds",
    program.BilevelProgram.solve: "self x0 y0 solver",
    program.WeaklyConvex: "convexified modulus",
    plot.ConvergenceDisplay.from_estimator: "search ax",
    plot.SearchPathDisplay.from_estimator: "search params ax",
    plot.WeightsDisplay.from_estimator: "search param max_entries ax",
}
PICKLED_CLASSES = {
    "bilevel_search.estimators._anisotropic_svc.AnisotropicSVC",
    "bilevel_search.estimators._groups.GroupByColumn",
    "bilevel_search.estimators._sparse_group_lasso.SparseGroupLasso",
    "bilevel_search.search._cv.BilevelSearchCV",
    "bilevel_search.search._space.Elementwise",
    "bilevel_search.solver._settings.IPDwCA",
}


def test_released_arguments_remain():
    for thing, names in RELEASED.items():
        assert list(inspect.signature(thing).parameters)[: len(names.split())] == names.split()


def test_pickles_name_only_the_public_classes_by_their_released_paths():
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    grouped = package.SparseGroupLasso(package.GroupByColumn(list("abcdef")), 0.1)
    for estimator, (X, y) in (
        (grouped, regression()),
        (package.AnisotropicSVC(), classification()),
    ):
        grid = {"feature_weights": package.Elementwise(shrinkage=0.01)}
        search = package.BilevelSearchCV(estimator, grid, solver=package.IPDwCA(keep_relaxed=True))
        Recorder(
            io.BytesIO(pickle.dumps(search.fit(pd.DataFrame(X, columns=[*"abcdef"]), y)))
        ).load()
    assert {name for name in named if name.startswith(("bilevel", "numba"))} == PICKLED_CLASSES

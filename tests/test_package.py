"""The two promises: public names stay, and what was pickled opens."""

import inspect
import io
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.svm import SVC

import bilevel_search as package
from bilevel_search import plot, program
from bilevel_search.checkpoints._files import read_folder
from tests.stored import write_format_1, write_format_2, write_format_3, write_format_4
from tests.support import ROOT, classification, regression

# These lists may grow. Nothing may leave them, and positional arguments keep their order.
RELEASED = {
    package.AnisotropicKernelRidge: "alpha gamma feature_weights fit_intercept n_components kernel "
    "laplacian_gamma mixture",
    package.AnisotropicKernelRidgeClassifier: "alpha gamma feature_weights fit_intercept "
    "n_components kernel laplacian_gamma mixture class_weight",
    package.HalvingGridSearchCV: "estimator param_grid factor",
    package.HalvingRandomSearchCV: "estimator param_distributions n_candidates",
    package.validation_curve: "estimator X y param_name param_range",
    package.permutation_test_score: "estimator X y groups cv n_permutations",
    program.ConvexRegressor.fit: "self X y sample_weight",
    program.ConvexClassifier.fit: "self X y sample_weight",
    package.set_config: "progress checkpoint",
    package.config_context: "progress checkpoint",
    package.explain: "search",
    package.get_config: "",
    package.install: "",
    package.uninstall: "",
    package.SparseGroupLogisticRegression: "groups alpha l1_ratio group_weights feature_weights "
    "fit_intercept class_weight tol max_iter warm_start",
    package.GridSearchCV: "estimator param_grid scoring",
    package.RandomizedSearchCV: "estimator param_distributions n_iter",
    package.AnisotropicSVC: "C gamma feature_weights class_weight tol cache_size max_iter "
    "decision_function_shape break_ties",
    package.BilevelSearchCV: "estimator param_grid scoring n_jobs refit cv verbose pre_dispatch "
    "error_score return_train_score solver keep_predictions n_trials timeout random_state",
    package.OneStandardError: "simpler metric",
    package.Elementwise: "low high shrinkage",
    package.GroupByColumn: "columns",
    package.IPDwCA: "max_iter tol accelerate backend n_starts memory_budget keep_relaxed "
    "moreau_step initial_penalty penalty_increment penalty_threshold proximal_weight "
    "constraint_slack upper_modulus lower_modulus envelope_modulus coefficient_bound "
    "relative_violation",
    package.SparseGroupLasso: "groups alpha l1_ratio group_weights feature_weights fit_intercept "
    "positive tol max_iter warm_start",
    program.BilevelProgram: "x y upper_objective lower_objective upper_subtracted "
    "lower_constraints x_bounds y_bounds upper_constraints",
    program.BilevelProgram.solve: "self x0 y0 solver",
    program.WeaklyConvex: "convexified modulus",
    plot.ConvergenceDisplay.from_estimator: "search ax",
    plot.SearchPathDisplay.from_estimator: "search params ax",
    plot.WeightsDisplay.from_estimator: "search param max_entries ax",
}
PICKLED_CLASSES = {
    "bilevel_search.estimators._anisotropic_ridge.AnisotropicKernelRidgeClassifier",
    "bilevel_search.search._halving.HalvingGridSearchCV",
    "bilevel_search.search._halving.HalvingRandomSearchCV",
    "bilevel_search.estimators._anisotropic_ridge.AnisotropicKernelRidge",
    "bilevel_search.estimators._sparse_group_logistic.SparseGroupLogisticRegression",
    "bilevel_search.search._twins.GridSearchCV",
    "bilevel_search.search._twins.RandomizedSearchCV",
    "bilevel_search.estimators._anisotropic_svc.AnisotropicSVC",
    "bilevel_search.estimators._groups.GroupByColumn",
    "bilevel_search.estimators._sparse_group_lasso.SparseGroupLasso",
    "bilevel_search.search._cv.BilevelSearchCV",
    "bilevel_search.search._space.Elementwise",
    "bilevel_search.search.reporting._one_standard_error.OneStandardError",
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
        (package.AnisotropicKernelRidge(), regression()),
        (package.AnisotropicKernelRidgeClassifier(), classification()),
        (package.SparseGroupLogisticRegression(), classification()),
    ):
        grid = {"feature_weights": package.Elementwise(shrinkage=0.01)}
        search = package.BilevelSearchCV(estimator, grid, solver=package.IPDwCA(keep_relaxed=True))
        Recorder(
            io.BytesIO(pickle.dumps(search.fit(pd.DataFrame(X, columns=[*"abcdef"]), y)))
        ).load()
    options = {"refit": package.OneStandardError(), "keep_predictions": True}
    search = package.BilevelSearchCV(SVC(), {"C": [0.1, 1]}, **options).fit(*classification())
    Recorder(io.BytesIO(pickle.dumps(search))).load()
    halving = package.HalvingGridSearchCV, package.HalvingRandomSearchCV
    for twin in (package.GridSearchCV, package.RandomizedSearchCV, *halving):
        search = twin(SVC(), {"C": np.geomspace(0.1, 10, 10)}).fit(*classification())
        Recorder(io.BytesIO(pickle.dumps(search))).load()
    assert {name for name in named if name.startswith("bilevel")} == PICKLED_CLASSES


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("number", "name"),
    [
        (n, name)
        for n, m in enumerate((write_format_1, write_format_2, write_format_3, write_format_4), 1)
        for name in m.estimators()
    ],
)
def test_what_an_earlier_format_stored_opens_whole(number, name):
    stored = pickle.loads((ROOT / f"tests/stored/format_{number}.pickle").read_bytes())
    (estimator, predictions), (X, y) = stored[name], write_format_1.data()
    assert_allclose(estimator.predict(X), predictions, atol=1e-12)
    again = clone(estimator).fit(X, y)
    assert [key for key in vars(again) if key[0] != "_" and not hasattr(estimator, key)] == []
    if hasattr(estimator, "cv_results_"):
        assert ("kept no record" in str(package.explain(estimator))) == (number < 3)
    assert repr(estimator).startswith(type(estimator).__name__)
    assert again.score(X, y) == pytest.approx(estimator.score(X, y), abs=0.05)


def test_a_released_checkpoint_is_read_and_never_changed(tmp_path):
    shutil.copytree(ROOT / "tests/stored/checkpoint_fb2513f", tmp_path, dirs_exist_ok=True)
    files = {path: path.read_bytes() for path in tmp_path.glob("*/*.jsonl")}
    (folder,) = tmp_path.iterdir()
    entries, _, damaged = read_folder(folder)
    assert {key.split()[0] for key in entries} >= {"fit", "solution", "run"}
    assert damaged == []
    resumed = write_format_4.checkpointed_search(tmp_path)
    assert resumed.best_score_ == pytest.approx(
        write_format_4.checkpointed_search(False).best_score_
    )
    assert all(path.read_bytes() == content for path, content in files.items())

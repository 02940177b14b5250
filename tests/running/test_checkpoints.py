import json
import pickle
import random
import shutil
import sys
import time

import numpy as np
import pytest
from scipy.stats import loguniform
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import ElasticNet, Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import bilevel_search as ours
from bilevel_search.checkpoints import _fingerprint
from bilevel_search.checkpoints._files import read_folder
from bilevel_search.search.grid.convex import _solving
from tests.support import ROOT, assert_same_rows, python_process, regression, run_python

X, Y = regression()
GRID = {"alpha": [0.1, 1, 10]}
SLOW = """
import time, bilevel_search
from sklearn.linear_model import Ridge
from bilevel_search.search.grid.convex import _solving
from tests.support import regression

class Slow(Ridge):
    def fit(self, X, y):
        print("fit", flush=True)
        time.sleep(0.02)
        return super().fit(X, y)

bilevel_search.set_config(checkpoint={folder!r})
search = bilevel_search.GridSearchCV(Slow(), {{"alpha": range(1, 9)}}).fit(*regression())
print(search.cv_results_["mean_test_score"].tolist())
"""


def n_stored(folder, search, X=X, y=Y, **params):
    with ours.config_context(checkpoint=folder):
        search.fit(X, y, **params)
    return search._report["served"].get("from the checkpoint", [0])[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: ours.GridSearchCV(
            Ridge(), GRID, scoring=["r2"], refit="r2", return_train_score=True
        ),
        lambda: ours.GridSearchCV(RandomForestRegressor(), {"n_estimators": [1, 2, 3]}, n_jobs=2),
        lambda: ours.RandomizedSearchCV(
            Ridge(), {"alpha": loguniform(1, 9)}, n_iter=3, random_state=0
        ),
        lambda: ours.BilevelSearchCV(ElasticNet(), GRID),
        lambda: ours.BilevelSearchCV(
            ours.AnisotropicKernelRidge(),
            GRID | {"feature_weights": ours.Elementwise(shrinkage=0.1)},
        ),
    ],
)
def test_a_second_run_ends_with_the_same_table_from_the_stored_fits(tmp_path, make):
    first, second = make(), make()
    assert (n_stored(tmp_path, first), n_stored(tmp_path, second) >= 15) == (0, True)
    assert_same_rows(first, second)
    assert repr(first.best_params_) == repr(second.best_params_)


def test_a_wider_grid_reuses_the_fits_that_it_shares(tmp_path):
    n_stored(tmp_path, ours.GridSearchCV(Ridge(), GRID))
    assert n_stored(tmp_path, ours.GridSearchCV(Ridge(), {"alpha": [0.01, 1, 10]})) == 10


def test_accurately_solved_rows_are_stored_too(tmp_path, monkeypatch):
    model, wide = ours.SparseGroupLasso(np.arange(400) // 8, l1_ratio=0), regression(40, 400)
    first, second = (ours.GridSearchCV(model, {"alpha": np.geomspace(1, 0.05, 12)}) for _ in "ab")
    n_stored(tmp_path, first, *wide)
    (path,) = tmp_path.rglob("*.jsonl")  # as if it had been killed just before it kept the rows
    path.write_text("".join(x for x in path.read_text().splitlines(True) if '"fit ' not in x))
    monkeypatch.setattr(_solving, "_finished", None)
    n_stored(tmp_path, second, *wide)
    assert_same_rows(first, second)
    assert "warm-started paths" in second._report["served"]


def edited(source):
    names = {"__name__": "__main__"}
    exec(f"{source}\ndef step(X):\n    return helper(X)", names)
    return ours.GridSearchCV(
        make_pipeline(FunctionTransformer(names["step"]), Ridge()), {"ridge__alpha": [1]}
    )


def test_a_stored_score_is_never_used_for_anything_else(tmp_path, monkeypatch):
    search, moved = ours.GridSearchCV(Ridge(), GRID), X.copy()
    moved[50, 3] += 1e-9
    n_stored(tmp_path, search)
    assert n_stored(tmp_path, search) == 15
    assert n_stored(tmp_path, search, X=moved) == 0
    assert n_stored(tmp_path, search, y=Y[::-1]) == 0
    assert n_stored(tmp_path, search, sample_weight=np.arange(90.0)) == 0
    for other in (
        {"cv": 4},
        {"scoring": "explained_variance"},
        {"estimator": Ridge(fit_intercept=False)},
    ):
        assert n_stored(tmp_path, ours.GridSearchCV(Ridge(), GRID).set_params(**other)) == 0
    monkeypatch.setattr(np, "__version__", "99")
    assert n_stored(tmp_path, search) == 0


def test_nor_for_edited_code_or_a_changed_global(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", pytest)  # as under an installed launcher
    _fingerprint._library.cache_clear()
    sources = [
        f"power = {p}\ndef helper(X):\n    return X {sign} power"
        for p, sign in ("2+", "2+", "3+", "3*")
    ]
    assert [n_stored(tmp_path, edited(source)) for source in sources] == [0, 5, 0, 0]


def test_where_a_change_cannot_be_told_it_computes_again_and_says_why(tmp_path):
    for _ in range(2):
        with pytest.warns(UserWarning, match="uses eval"):
            assert n_stored(tmp_path, edited("def helper(X):\n    return eval('X')")) == 0


def test_an_unseeded_splitter_is_named_with_the_remedy(tmp_path):
    with pytest.warns(UserWarning, match="cannot resume.*Give KFold a random_state"):
        n_stored(tmp_path, ours.GridSearchCV(Ridge(), GRID, cv=KFold(shuffle=True)))


def test_torn_altered_and_foreign_files_cost_a_warning(tmp_path):
    n_stored(tmp_path, first := ours.GridSearchCV(Ridge(), GRID))
    (path,) = tmp_path.rglob("*.jsonl")
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join([lines[0].replace(b"0.", b"9."), *lines[1:]])[:-9])
    path.with_name("other.jsonl").write_bytes(pickle.dumps(print) + b"\n")
    second = ours.GridSearchCV(Ridge(), GRID)
    with pytest.warns(UserWarning, match="cannot be read"):
        assert n_stored(tmp_path, second) == 9
    assert_same_rows(first, second)


def test_a_folder_that_cannot_be_written_costs_one_warning(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="cannot be written") as caught:
        assert n_stored(tmp_path / "file", ours.GridSearchCV(Ridge(), GRID)) == 0
    assert len(caught) == 1


def test_what_format_1_stored_is_read_whole(tmp_path):
    shutil.copy(ROOT / "tests/stored/checkpoint_1.jsonl", tmp_path)
    entries, _, damaged = read_folder(tmp_path)
    assert (damaged, entries["solution"][1].tolist()) == ([], [[1.5, -2.0]])
    assert (
        json.dumps(entries["fit"]) == '{"fit_error": null, "test_scores": {"r2": 0.25, "f1": NaN}}'
    )


@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
def test_a_search_that_is_killed_at_random_moments_repeats_only_the_fit_in_flight(tmp_path):
    program, chance, n_begun = SLOW.format(folder=str(tmp_path)), random.Random(0), 0
    for signal in (9, 2):
        with python_process(program) as process:
            for _ in range(chance.randint(5, 15)):
                n_begun += process.stdout.readline() == "fit\n"
            time.sleep(chance.uniform(0, 0.03))
            process.send_signal(signal)
            n_begun += process.communicate()[0].splitlines().count("fit")
    *fits, rows = run_python(program).splitlines()
    assert n_begun + len(fits) <= 40 + 1 + 2 + 2 * 8  # the refit, two in flight, and the checks
    expected = ours.GridSearchCV(Ridge(), {"alpha": range(1, 9)}).fit(X, Y).cv_results_
    assert json.loads(rows) == pytest.approx(expected["mean_test_score"])


def test_two_processes_may_share_a_folder(tmp_path):
    processes = [python_process(SLOW.format(folder=str(tmp_path))) for _ in range(2)]
    first, second = (process.communicate()[0].splitlines()[-1] for process in processes)
    assert len(json.loads(first)) == 8
    assert first == second
    assert read_folder(next(tmp_path.iterdir())).damaged == []

"""What a search may not do to the process that calls it, and the libraries around it."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_limits

from bilevel_search import BilevelSearchCV
from bilevel_search.utils._memory import cgroup_limits
from tests.search.test_workers import blas_threads
from tests.support import regression, run_python

GRID = {"alpha": [0.1, 10]}


def test_transformers_and_the_refit_keep_the_callers_connections_and_settings():
    connection, seen = sqlite3.connect(":memory:"), set()

    def spy(X):
        connection.execute("select 1")  # raises in any other thread
        seen.add(joblib.parallel.get_active_backend()[1])
        return X

    pipeline = make_pipeline(FunctionTransformer(spy), Ridge())
    with joblib.parallel_config(backend="sequential", n_jobs=7):
        BilevelSearchCV(pipeline, {"ridge__alpha": [1, 9]}, error_score="raise").fit(*regression())
    connection.close()
    assert seen == {7}


def test_the_blas_limit_is_lifted_after_an_exception():
    search = BilevelSearchCV(Ridge(), GRID, scoring=lambda *_: 1 / 0, error_score="raise")
    with threadpool_limits(2):
        before = blas_threads()
        with pytest.raises(ZeroDivisionError):
            search.fit(*regression())
        assert blas_threads() == before


def test_the_blas_limit_is_lifted_after_searches_that_overlap():
    """The first to start is also the first to end."""
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    def search(began, awaited):
        def scorer(*_):
            began.set()
            return float(awaited.wait(30))

        return BilevelSearchCV(Ridge(), GRID, scoring=scorer).fit(*regression()).best_score_

    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before, first = blas_threads(), pool.submit(search, first_began, second_began)
        first_began.wait(30)
        second = pool.submit(search, second_began, first_ended)
        assert first.result() == 1
        first_ended.set()
        assert (second.result(), blas_threads()) == (1, before)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "512", "a/memory.current": "9"}),
        (
            "4:memory:/a",
            {"memory/a/memory.limit_in_bytes": "512", "memory/a/memory.usage_in_bytes": "9"},
        ),
        ("0::/", {"memory.max": "max", "memory.high": "512", "memory.current": "9"}),
        ("0::/elsewhere", {"memory.max": "512", "memory.current": "9"}),
    ],
)
def test_the_memory_limit_of_a_control_group(line, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": f"3:cpu:/c\n{line}"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert set(cgroup_limits(tmp_path)) == {(512, 9)}


def test_mlflow_logs_the_best_score_and_child_runs(tmp_path):
    pytest.importorskip("mlflow")
    code = f"""
import mlflow
from sklearn.linear_model import Ridge
from bilevel_search import *
from tests.support import regression
mlflow.set_tracking_uri({(tmp_path / "runs").as_uri()!r})
mlflow.sklearn.autolog(log_models=False, log_datasets=False, max_tuning_runs=2, silent=True)
for kind in (BilevelSearchCV, GridSearchCV, RandomizedSearchCV):
    with mlflow.start_run() as run:
        search = kind(Ridge(), dict(alpha=range(1, 20))).fit(*regression())
    client, name = mlflow.MlflowClient(), run.info.run_id
    assert client.get_run(name).data.metrics["best_cv_score"] == search.best_score_
    children = client.search_runs(run.info.experiment_id, f"tags.mlflow.parentRunId = '{{name}}'")
    print("children:", len(children))
"""
    options = {"MLFLOW_ALLOW_FILE_STORE": "true", "MLFLOW_DISABLE_TELEMETRY": "true"}
    assert run_python(code, **options).count("children: 2") == 3


def test_the_winner_converts_to_onnx():
    skl2onnx, runtime = pytest.importorskip("skl2onnx"), pytest.importorskip("onnxruntime")
    X, y = (each.astype(np.float32) for each in regression())
    search = BilevelSearchCV(Ridge(), GRID).fit(X, y)
    model = skl2onnx.to_onnx(search.best_estimator_, X[:1]).SerializeToString()
    (predicted,) = runtime.InferenceSession(model).run(None, {"X": X})
    assert_allclose(predicted.ravel(), search.predict(X), atol=1e-4)

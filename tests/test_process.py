"""What only a fresh interpreter can show: imports, Ctrl-C, memory caps and the disk cache."""

import signal
import sys
import time

import pytest

from bilevel_search import BilevelSearchCV
from tests.support import case, python_process, run_python

posix_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and limits")
SET_UP = """
import sys, numpy as np
from sklearn.linear_model import ElasticNet
from sklearn.svm import SVC
from bilevel_search import *
rng = np.random.default_rng(0)
"""


@pytest.fixture(autouse=True, scope="module")
def _compiled():
    for model in ("ElasticNet", "SVC"):
        estimator, grid, X, y = case(model)
        BilevelSearchCV(estimator, grid).fit(X, y)


def test_a_search_uses_the_cache_and_imports_neither_cvxpy_nor_matplotlib():
    code = """
import logging
logging.basicConfig(level=logging.INFO)
BilevelSearchCV(ElasticNet()).fit(rng.random((30, 3)), rng.random(30))
print("imported:", sorted({"cvxpy", "matplotlib"} & sys.modules.keys()))
"""
    output = run_python(SET_UP + code)
    assert "imported: []" in output
    assert "Compiling" not in output


def test_the_run_that_compiles_gives_the_result_of_later_runs(tmp_path):
    code = """
from tests.support import case
estimator, grid, X, y = case("SparseGroupLasso")
print(BilevelSearchCV(estimator, grid | {"group_weights": Elementwise()}).fit(X, y).history_)
"""
    first, later = (run_python(SET_UP + code, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first == later


@posix_only
@pytest.mark.parametrize(
    "search",
    [
        "BilevelSearchCV(SVC(), {'C': np.logspace(3, 6, 99), 'gamma': [0.1, 1, 9]}, n_jobs=2)",
        "BilevelSearchCV(SVC(), {'C': np.logspace(3, 6, 999)})",
        "BilevelSearchCV(SparseGroupLasso(), {'alpha': np.logspace(-3, -9, 99_999)})",
    ],
)
def test_ctrl_c_ends_a_search_that_would_take_very_long(search):
    code = f"""
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
search = {search}
X = rng.random((6000, 10) if isinstance(search.estimator, SVC) else (500, 3000))
print("ready", flush=True)
search.fit(X, rng.integers(0, 2, len(X)))
"""
    with python_process(SET_UP + code) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[0]
        finally:
            process.kill()


@posix_only
def test_a_job_that_cannot_fit_is_refused_with_the_figure_and_the_cure():
    code = """
import resource
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**31, mapped + 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
X, y = rng.random((60_000, 3)), rng.integers(0, 2, 60_000)
for solver in (IPDwCA(memory_budget=20_000), IPDwCA(backend="cvxpy")):
    try:
        BilevelSearchCV(SVC(), {"C": [1, 2]}, solver=solver).fit(X, y)
    except MemoryError as error:
        print(error)
"""
    kernel, conic = run_python(SET_UP + code, OPENBLAS_NUM_THREADS="1").splitlines()
    assert "needs about 13,733 MiB" in kernel
    assert "memory_budget" in kernel
    assert "Use the default IPDwCA()" in conic


@posix_only
def test_the_cache_works_where_neither_the_package_nor_the_home_is_writable(tmp_path):
    # A file in a directory's place stops even root from writing there.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    source = "from bilevel_search.engines._jit import entry_point\n"
    (tmp_path / "installed.py").write_text(source + "@entry_point\ndef twice(x): return 2 * x\n")
    code = f"""
import sys
sys.path.append({str(tmp_path)!r})
from installed import twice
print(twice(2), len(twice.stats.cache_hits))
"""
    home = str(tmp_path / "home")
    places = {"HOME": home, "XDG_CACHE_HOME": home, "TMPDIR": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    assert [run_python(code, **places) for _ in range(2)] == ["4 0\n", "4 1\n"]

"""What only a fresh interpreter can show: imports, Ctrl-C, memory caps and the choice of build."""

import signal
import sys
import time

import pytest

from tests.support import python_process, run_python

posix_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and limits")
SET_UP = """
import sys, numpy as np
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.svm import SVC
from bilevel_search import *
rng = np.random.default_rng(0)
"""


def test_a_search_is_silent_and_imports_no_heavy_library():
    code = """
import logging
logging.basicConfig(level=logging.INFO)
BilevelSearchCV(ElasticNet()).fit(rng.random((30, 3)), rng.random(30))
print(sorted({"cvxpy", "matplotlib"} & sys.modules.keys()))
"""
    assert run_python(SET_UP + code) == "[]\n"


def test_the_build_for_any_processor_gives_the_same_rows():
    code = """
from bilevel_search.engines._compiled import kernel_loops, linear_loops
from tests.support import MODELS, case
print(kernel_loops.__name__, linear_loops.__name__)
for estimator, grid, X, y in map(case, MODELS):
    print(GridSearchCV(estimator, grid).fit(X, y).cv_results_["mean_test_score"].round(6))
"""
    usual, baseline = (run_python(SET_UP + code, BILEVEL_SEARCH_BASELINE=on) for on in "01")
    assert "_avx" not in baseline
    assert baseline == usual.replace("_avx2", "").replace("_avx512", "")


@posix_only
@pytest.mark.parametrize(
    "search",
    [
        "BilevelSearchCV(SVC(), {'C': np.logspace(3, 6, 99), 'gamma': [0.1, 1, 9]}, n_jobs=2)",
        "BilevelSearchCV(SVC(), {'C': np.logspace(3, 6, 999)})",
        "BilevelSearchCV(SparseGroupLasso(), {'alpha': np.logspace(-3, -9, 99_999)})",
        "GridSearchCV(LogisticRegression(), {'C': np.logspace(-3, 3, 99_999)})",
        "BilevelSearchCV(ElasticNet(), solver=IPDwCA(backend='cvxpy'))",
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
def test_a_job_that_cannot_fit_is_refused_with_the_figure_and_the_remedy():
    code = """
import resource
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**31, mapped + 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
X, y = rng.random((60_000, 3)), rng.integers(0, 2, 60_000)
for kernel, solver in (("poly", IPDwCA(memory_budget=20_000)), ("rbf", IPDwCA(backend="cvxpy"))):
    try:
        BilevelSearchCV(SVC(kernel=kernel), {"C": [1, 2]}, solver=solver).fit(X, y)
    except MemoryError as error:
        print(error)
try:
    BilevelSearchCV(AnisotropicKernelRidge(n_components=None)).fit(X, y)
except MemoryError as error:
    print(error)
"""
    kernel, conic, ridge = run_python(SET_UP + code, OPENBLAS_NUM_THREADS="1").splitlines()
    assert "needs about 13,733 MiB" in kernel
    assert "memory_budget" in kernel
    assert "Use the default IPDwCA()" in conic
    assert "n_components=" in ridge

"""The launcher and the searches leave the process as they found it."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from sklearn.linear_model import LogisticRegression

from bilevel_search import BilevelSearchCV
from tests.support import ROOT, classification, run_python

PROGRAM = """
import atexit, multiprocessing, pickle
from sklearn.datasets import load_iris
from sklearn.model_selection import validation_curve
from sklearn.svm import SVC

class Answer:
    pass

def work():
    return Answer()

if __name__ == "__main__":
    atexit.register(lambda: print("stored", type(pickle.loads(pickle.dumps(Answer()))) is Answer))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print("returned", type(pool.apply(work)) is Answer)
    validation_curve(SVC(), *load_iris(return_X_y=True), param_name="C", param_range=[1, 2])
"""
LATE_THREAD = """
import threading
from sklearn.svm import SVC
from bilevel_search import GridSearchCV
from tests.support import classification

def search():
    threading.main_thread().join()
    search = GridSearchCV(SVC(), {"C": [1, 2], "gamma": [1, 2]}, n_jobs=2)
    print(search.fit(*classification(600)).n_splits_)

threading.Thread(target=search).start()
"""


@pytest.mark.parametrize("how", [["program.py"], ["-m", "program"]])
def test_spawned_workers_exit_handlers_and_a_curve_under_the_launcher(how, tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "bilevel_search", "--explain", *how]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    ended = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert ended.stdout.split() == ["returned", "True", "stored", "True"]
    assert "validation_curve" in ended.stderr


def test_a_search_in_a_thread_that_outlives_the_main_one():
    assert run_python(LATE_THREAD).strip() == "5"


def test_searches_in_threads_leave_convergence_warnings_audible():
    def search(seed):
        BilevelSearchCV(LogisticRegression(), {"C": [0.1, 1]}).fit(*classification(seed=seed))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(search, range(12)))
    with pytest.raises(Warning, match="converge"):  # the suite makes every warning an error
        LogisticRegression(max_iter=1).fit(*classification())

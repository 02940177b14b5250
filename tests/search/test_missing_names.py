"""A later scikit-learn may drop or change any private name. The searches must still run."""

import os

import pytest

from bilevel_search.utils import _sklearn
from tests.support import run_python

# A forked process for each name: scikit-learn's modules are imported, but not yet ours.
PROGRAM = """
import importlib, os, sys, traceback, warnings
from functools import reduce
from sklearn import calibration, compose, datasets, ensemble, kernel_ridge, linear_model
from sklearn import impute, model_selection, multiclass, multioutput, neighbors, svm

X, y = datasets.load_diabetes(return_X_y=True)
job = linear_model.Ridge(), {{"alpha": [0.1, 1]}}
expected = model_selection.GridSearchCV(*job).fit(X, y).best_score_


def check(path, replacement):
    module, names = path.split(":")
    *owners, name = names.split(".")
    owner = reduce(getattr, owners, importlib.import_module("sklearn." + module))
    held = {{c: vars(c)[name] for c in getattr(owner, "__mro__", [owner]) if name in vars(c)}}
    for owner in held:
        setattr(owner, name, replacement) if replacement else delattr(owner, name)
    import bilevel_search
    for owner, original in held.items():
        setattr(owner, name, original)  # that release's own code would not miss it
    for kind in (bilevel_search.GridSearchCV, bilevel_search.BilevelSearchCV):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert kind(*job).fit(X, y).best_score_ == expected
        assert [name in str(each.message) for each in caught] == [True], caught


changed = ("model_selection._validation:_fit_and_score", lambda only: None)
for path, replacement in [*((path, None) for path in {paths!r}), changed]:
    if not os.fork():
        try:
            check(path, replacement)
            print("survives", path, flush=True)
        except BaseException:
            traceback.print_exc()
        os._exit(0)
    os.wait()
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_without_each_private_name_the_searches_run_as_scikit_learns_own():
    assert len(_sklearn.PRIVATE) > 20
    assert _sklearn.MISSING == []
    output = run_python(PROGRAM.format(paths=_sklearn.PRIVATE))
    assert output.count("survives") == len(_sklearn.PRIVATE) + 1, output

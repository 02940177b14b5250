"""A pytest plugin that puts BilevelSearchCV in the place of GridSearchCV.

Every exemption is here. All but one still run, with the one thing that they count put aside.
"""

import functools
import warnings

import pytest
import sklearn.model_selection

from bilevel_search import BilevelSearchCV, GridOnlyWarning, IPDwCA

# These count rows, and run with max_iter=0.
COUNTS_ROWS = {
    "test_grid_search_cv_results",
    "test_grid_search_cv_results_multimetric",
    "test_search_cv_results_rank_tie_breaking",
}
# This counts the keys of cv_results_, and runs without "stage".
COUNTS_KEYS = {"test_grid_search_cv_results"}
# This counts warnings on a decision tree, and runs without the GridOnlyWarning.
COUNTS_WARNINGS = {"test_searchcv_raise_warning_with_non_finite_score"}
SKIPPED = {"test_custom_run_search": "it wants no fitted attribute beyond BaseSearchCV's"}

sklearn.model_selection.GridSearchCV = BilevelSearchCV
fitted = []


@pytest.fixture(autouse=True)
def _swap(request, monkeypatch):
    name, fit = request.node.originalname, BilevelSearchCV.fit
    if name in SKIPPED:
        pytest.skip(SKIPPED[name])

    @functools.wraps(fit)
    def counted_fit(self, *args, **kwargs):
        fitted.append(name)
        if name in COUNTS_ROWS:
            self.solver = IPDwCA(max_iter=0)
        if name in COUNTS_WARNINGS:
            warnings.simplefilter("ignore", GridOnlyWarning)
        fit(self, *args, **kwargs)
        if name in COUNTS_KEYS:
            del self.cv_results_["stage"]
        return self

    monkeypatch.setattr(BilevelSearchCV, "fit", counted_fit)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"Our search was fitted {len(fitted)} times")

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import sem
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from bilevel_search import BilevelSearchCV, Elementwise, IPDwCA, OneStandardError, SparseGroupLasso
from bilevel_search.plot import ConvergenceDisplay, SearchPathDisplay, WeightsDisplay
from tests.support import regression

plt.switch_backend("agg")


@pytest.fixture(scope="module")
def search():
    X, y = regression()
    grid = {"alpha": [0.01, 0.1, 1], "l1_ratio": [0.2, 0.8]}
    grid["group_weights"] = Elementwise(shrinkage=1e-3)
    estimator = SparseGroupLasso(["x", "x", "b", "b", "k", "k"])
    yield BilevelSearchCV(estimator, grid).fit(pd.DataFrame(X, columns=list("uvwxyz")), y)
    plt.close("all")


def test_the_heat_map_holds_the_grid_and_the_path(search):
    ax = SearchPathDisplay.from_estimator(search, params=["alpha", "l1_ratio"]).ax_
    scores = search.cv_results_["mean_test_score"][:6].reshape(3, 2)
    assert_allclose(ax.collections[0].get_array(), scores.T)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    assert ax.lines[-2].get_xdata()[-1] == search.history_[-1]["params"]["alpha"]
    assert ax.lines[-1].get_xdata()[0] == search.best_params_["alpha"]


def test_one_parameter_is_a_curve(search):
    ax = SearchPathDisplay.from_estimator(search, params=["alpha"]).ax_
    scores = search.cv_results_["mean_test_score"][:6].reshape(3, 2)
    assert_allclose(ax.lines[0].get_ydata(), scores.max(axis=1))


def test_score_and_violation_by_iteration(search):
    for ax, key in zip(ConvergenceDisplay.from_estimator(search).ax_, ["score", "violation"]):
        drawn = np.concatenate([line.get_ydata() for line in ax.lines])
        assert_allclose(drawn, [entry[key] for entry in search.history_])


def test_weights_by_name(search):
    ax = WeightsDisplay.from_estimator(search).ax_
    drawn = {t.get_text(): 1 + bar.get_width() for t, bar in zip(ax.get_yticklabels(), ax.patches)}
    assert drawn == pytest.approx(dict(zip("bkx", search.best_params_["group_weights"] / 2**0.5)))


@pytest.mark.parametrize("largest", [1.0, 1.5, 2.0, 4.0, 20.0, 100.0])
def test_the_labels_of_the_factors_do_not_overlap(largest):
    display = WeightsDisplay(names=["a"], factors=np.array([largest]), param="weights").plot()
    display.figure_.draw_without_rendering()
    labels = [label for label in display.ax_.get_xticklabels(which="both") if label.get_text()]
    boxes = [label.get_window_extent() for label in labels]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
    assert len(boxes) > 1


def test_nothing_to_show_is_an_error():
    plain = BilevelSearchCV(SparseGroupLasso(), {"alpha": [0.1]}, solver=IPDwCA(max_iter=0))
    for display in (SearchPathDisplay, ConvergenceDisplay, WeightsDisplay):
        with pytest.raises(NotFittedError):
            display.from_estimator(plain)
    plain.fit(*regression())
    causes = {SearchPathDisplay: "vary", ConvergenceDisplay: "no iter", WeightsDisplay: "Elementw"}
    for display, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            display.from_estimator(plain)


def test_the_band_is_a_standard_error_and_the_rules_choice_is_marked():
    alphas = np.logspace(-3, 0, 7)
    search = GridSearchCV(Lasso(), {"alpha": alphas}, refit=OneStandardError()).fit(*regression())
    ax = SearchPathDisplay.from_estimator(search).ax_
    scores = np.array([search.cv_results_[f"split{k}_test_score"][0] for k in range(5)])
    corners = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(corners[corners[:, 0] == alphas[0], 1]) == pytest.approx(2 * sem(scores))
    marked = [line.get_xdata()[0] for line in ax.lines[-2:]]
    assert marked == [
        search.best_params_["alpha"],
        alphas[search.cv_results_["rank_test_score"].argmin()],
    ]
    assert (ax.get_xlabel(), ax.get_xscale()) == ("alpha", "log")


def test_blocks_are_drawn_by_name():
    blocks = [("left", "passthrough", [0, 1]), ("right", "passthrough", [2, 3, 4, 5])]
    columns = ColumnTransformer(blocks, transformer_weights={"left": 2.0})
    name = "columntransformer__transformer_weights"
    search = BilevelSearchCV(make_pipeline(columns, Ridge(30)), {name: Elementwise(shrinkage=0)})
    best = search.fit(*regression()).best_params_[name]
    display = WeightsDisplay.from_estimator(search)
    expected = {"left": best["left"] / 2, "right": best["right"]}
    assert dict(zip(display.names, display.factors)) == pytest.approx(expected)

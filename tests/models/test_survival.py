"""scikit-survival's Cox models, against its own fits and scores."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import model_selection
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import metrics
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

from bilevel_search import BilevelSearchCV, GridSearchCV, OneStandardError
from bilevel_search.search.scoring._survival_metrics import concordance
from bilevel_search.search.scoring._truth import Truth
from tests.models.problems import survival
from tests.support import counted_fits, regression

pytestmark = pytest.mark.filterwarnings("ignore:all coefficients are zero")
RIDGE = {"alpha": [0.0, 1.0, 300.0]}
NET = {"alphas": [[0.01], [0.05], [5.0]], "l1_ratio": [0.3, 1.0]}
MODELS = [
    (CoxPHSurvivalAnalysis(), RIDGE),
    (CoxPHSurvivalAnalysis(ties="efron"), RIDGE),
    (CoxnetSurvivalAnalysis(fit_baseline_model=True, tol=1e-10), NET),
    (CoxnetSurvivalAnalysis(penalty_factor=[0, 1, 1, 2, 5, 1], tol=1e-10), NET),
    (CoxnetSurvivalAnalysis(normalize=True, tol=1e-10), {"alphas": [[0.001], [0.01]]}),
]


def patients(n_rows=120, n_features=6, seed=0):
    X, risks = regression(n_rows, n_features, seed)
    return 3 * X + 1, survival(risks, seed)


def assert_rows_are_real(search, X, y, tolerance=2e-3):
    rows = [{name: [v] for name, v in params.items()} for params in search.cv_results_["params"]]
    real = model_selection.GridSearchCV(search.estimator, rows, cv=search.cv, refit=False).fit(X, y)
    ours, theirs = (each.cv_results_["mean_test_score"] for each in (search, real))
    assert_allclose(ours, theirs, atol=tolerance)


@pytest.mark.parametrize("kind", [BilevelSearchCV, GridSearchCV])
@pytest.mark.parametrize(("model", "grid"), MODELS)
def test_rows_and_the_winner_are_real_fits(kind, model, grid):
    X, y = patients()
    X = pd.DataFrame(X, columns=list("abcdef"))
    with counted_fits(type(model)) as fits:
        search = kind(model, grid, cv=3).fit(X, y)
    assert len(fits) < 6
    assert_rows_are_real(search, X, y)
    ours = pickle.loads(pickle.dumps(search)).best_estimator_
    real = clone(model).set_params(**search.best_params_).fit(X, y)
    assert vars(ours).keys() == vars(real).keys()
    assert_allclose(ours.predict(X), real.predict(X), atol=2e-3)
    if getattr(model, "fit_baseline_model", True):
        curves = [each.predict_survival_function(X, return_array=True) for each in (ours, real)]
        assert_allclose(*curves, atol=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_the_concordance_under_resamples(seed):
    generator = np.random.default_rng(seed)
    y = survival(generator.normal(size=40), seed)
    risks = generator.integers(8, size=(2, 40)) + generator.normal(0, 1e-10, (2, 40))
    counts = generator.integers(3, size=(3, 40))
    found = concordance(Truth(y, np.ones(40), None, False).resampled(counts), risks).values
    for count, row in zip(counts, found):
        drawn = y.repeat(count)
        for values, score in zip(risks.repeat(count, axis=1), row):
            real = metrics.concordance_index_censored(drawn["died"], drawn["months"], values)
            assert score == pytest.approx(real[0])


@pytest.mark.parametrize("is_outside", [False, True])
@pytest.mark.parametrize("kind", [BilevelSearchCV, GridSearchCV])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: metrics.as_concordance_index_ipcw_scorer(model, tau=30),
        lambda model: metrics.as_integrated_brier_score_scorer(model, times=np.arange(5, 20)),
    ],
)
def test_the_wrappers_that_score(wrap, kind, is_outside):
    X, y = patients()
    y["months"] = np.minimum(y["months"], 40)
    model = CoxPHSurvivalAnalysis()
    if is_outside:
        estimator = wrap(make_pipeline(StandardScaler(), model))
    else:
        estimator = make_pipeline(StandardScaler(), wrap(model))
    name = next(name for name in estimator.get_params() if name.endswith("alpha"))
    with counted_fits(CoxPHSurvivalAnalysis) as fits:
        search = kind(estimator, {name: [0.1, 10.0, 100.0]}, cv=3).fit(X, y)
    assert len(fits) == 2
    assert_rows_are_real(search, X, y)
    assert search.score(X, y) == clone(search.best_estimator_).fit(X, y).score(X, y)


@pytest.mark.parametrize("kind", [BilevelSearchCV, GridSearchCV])
def test_a_fold_with_no_event_scores_as_in_scikit_learn(kind):
    X, y = patients()
    y["died"][:40] = False
    with pytest.warns(UserWarning, match=r"Scoring failed|non-finite"):
        search = kind(CoxPHSurvivalAnalysis(), {"alpha": [1, 10]}, cv=3).fit(X, y)
    assert np.isnan(search.cv_results_["split0_test_score"]).all()
    assert np.isfinite(search.cv_results_["split1_test_score"]).all()


@pytest.mark.parametrize(("model", "grid"), [MODELS[0], MODELS[2]])
def test_reporting(model, grid):
    X, y = patients()
    search = BilevelSearchCV(model, grid, refit=OneStandardError(), keep_predictions=True).fit(X, y)
    scores = search.cv_results_["mean_test_score"]
    assert 0.5 < scores[search.best_index_] <= scores.max()
    low, high = search.corrected_interval_
    assert low < search.corrected_score_ < high
    assert search.cv_predictions_["predict"].shape == (len(scores), len(y))


@pytest.mark.parametrize("seed", range(3))
def test_two_ends_reach_a_fine_grid_on_wide_data(seed):
    X, y = patients(80, 300, seed)
    alphas = np.geomspace(0.2, 3, 25)[:, None].tolist()
    fine = model_selection.GridSearchCV(CoxnetSurvivalAnalysis(), {"alphas": alphas}, cv=3).fit(
        X, y
    )
    search = BilevelSearchCV(CoxnetSurvivalAnalysis(), {"alphas": [[0.2], [3]]}, cv=3).fit(X, y)
    assert search.best_score_ > fine.best_score_ - 0.01


def test_bad_input_gets_the_estimators_own_error():
    X, y = patients()
    search = BilevelSearchCV(CoxPHSurvivalAnalysis(), RIDGE)
    with pytest.raises(ValueError, match="y must be a structured array"):
        search.fit(X, y["months"])
    with pytest.raises(ValueError, match=r"[Ss]parse data was passed"):
        search.fit(sparse.csr_array(X), y)
    with pytest.raises(ValueError, match="penalty_factor must be array of length"):
        BilevelSearchCV(CoxnetSurvivalAnalysis(penalty_factor=[1]), NET).fit(X, y)


def test_scikit_survival_is_not_imported_for_other_models():
    program = (
        "import sys, bilevel_search, sklearn.linear_model as m;"
        "bilevel_search.BilevelSearchCV(m.Ridge(), cv=2).fit([[1], [2], [3], [5]], [1, 2, 3, 4]);"
        "assert not {'sksurv', 'cvxpy'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)

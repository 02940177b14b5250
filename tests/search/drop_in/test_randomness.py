"""A twin draws what scikit-learn would, and leaves each generator where it would."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import loguniform
from sklearn import model_selection
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import Lasso, LogisticRegression, SGDClassifier
from sklearn.pipeline import make_pipeline
from sklearn.random_projection import GaussianRandomProjection
from sklearn.svm import SVC, LinearSVC

import bilevel_search
from bilevel_search.utils._user_code import shared_generator
from tests.support import classification, counted_fits

X, Y = classification()
COSTS = {"C": [0.1, 1, 10]}
SEARCHES = {
    "SVC": lambda seed: (SVC(random_state=seed), COSTS),
    "LinearSVC": lambda seed: (LinearSVC(random_state=seed), COSTS),
    "L-BFGS": lambda seed: (LogisticRegression(random_state=seed), COSTS),
    "Lasso": lambda seed: (Lasso(random_state=seed), {"alpha": [0.01, 0.1]}),
    "forest": lambda seed: (RandomForestClassifier(random_state=seed), {"n_estimators": [2, 4]}),
    "SGD": lambda seed: (SGDClassifier(random_state=seed), {"alpha": [0.01, 0.1]}),
    "a random step": lambda seed: (
        make_pipeline(GaussianRandomProjection(3, random_state=seed), SVC()),
        {"svc__C": [0.1, 1]},
    ),
}


def rows_and_next_draws(module, name, is_shared):
    np.random.seed(0)
    generator = np.random.RandomState(1) if is_shared else None
    cv = model_selection.KFold(3, shuffle=True, random_state=generator)
    search = module.GridSearchCV(*SEARCHES[name](generator), cv=cv).fit(X, Y)
    draws = [np.random.rand(), (generator or np.random).rand()]
    return search.cv_results_["mean_test_score"], draws


@pytest.mark.filterwarnings("ignore:.*checkpoint")
@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("name", SEARCHES)
def test_rows_and_generators_are_scikit_learns(name, is_shared, tmp_path):
    rows, draws = rows_and_next_draws(model_selection, name, is_shared)
    for checkpoint in (False, tmp_path, tmp_path):
        with bilevel_search.config_context(checkpoint=checkpoint):
            our_rows, our_draws = rows_and_next_draws(bilevel_search, name, is_shared)
        assert_allclose(our_rows, rows, atol=2e-3)
        assert our_draws == draws


def test_sampled_candidates_are_scikit_learns():
    def run(module):
        np.random.seed(0)
        search = module.RandomizedSearchCV(SVC(), {"C": loguniform(0.1, 10)}, n_iter=4)
        return search.fit(X, Y).cv_results_["params"], np.random.rand()

    assert run(bilevel_search) == run(model_selection)


def test_a_convex_model_keeps_its_fast_path_under_a_global_seed():
    np.random.seed(0)
    with counted_fits(SVC) as fits:
        bilevel_search.GridSearchCV(SVC(), COSTS, refit=False).fit(X, Y)
    assert fits == []


def test_explain_says_what_to_set_where_a_global_seed_rules_out_sharing():
    np.random.seed(0)
    search = bilevel_search.GridSearchCV(*SEARCHES["forest"](None)).fit(X, Y)
    assert "random_state" in str(bilevel_search.explain(search))


def test_a_shared_generator_is_noticed_among_any_number_of_values():
    generator = np.random.default_rng(0)

    def jitter(X):
        return X + generator.normal(size=X.shape)

    values = [Lasso(), *np.linspace(0.1, 1, 5000)]
    assert shared_generator(values, None) is None
    assert "all the fits share" in shared_generator([*values, jitter], None)

import os

import pytest

import bilevel_search
from bilevel_search.search.grid import _evaluate
from tests.random_searches.comparison import VERDICTS, faults_of, row_faults, their_search
from tests.random_searches.draws import draw
from tests.random_searches.routes import must_be_fast, must_be_real

# Each of these has shown a kind of fault.
HARD_VARIED = [1598, 2940, 5718, 8637, 91166]
HARD = [
    48,
    71,
    287,
    392,
    452,
    932,
    1535,
    1743,
    1835,
    2373,
    2786,
    2955,
    3434,
    3920,
    5100,
    5828,
    6546,
    9711,
]


@pytest.mark.parametrize(
    "seed", [*range(int(os.environ.get("RANDOM_SEARCHES", 100))), *HARD_VARIED]
)
def test_a_random_search_agrees_with_scikit_learn(seed):
    assert [text for verdict, text in faults_of(seed) if verdict in VERDICTS[-2:]] == []


@pytest.mark.parametrize("seed", HARD)
def test_a_hard_search_agrees_with_scikit_learn(seed):
    faults = faults_of(seed, is_varied=False)
    assert [text for verdict, text in faults if verdict in VERDICTS[-2:]] == []


def test_the_first_hundred_draws_have_every_kind_of_case():
    cases = [draw(seed) for seed in range(100)]
    assert len({case.randomness for case in cases}) == 3
    assert sum(map(must_be_fast, cases)) >= 5
    assert any(map(must_be_real, cases))
    assert any(case.is_large for case in cases)


def test_the_comparison_fails_without_the_fast_paths(monkeypatch):
    twins = (seed for seed in range(100) if draw(seed).searcher == "GridSearchCV")
    seed = next(seed for seed in twins if must_be_fast(draw(seed)))
    monkeypatch.setattr(_evaluate, "_share", lambda *_: None)
    assert any("no fast path" in text for _, text in faults_of(seed))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("searcher", ["GridSearchCV", "BilevelSearchCV"])
def test_the_comparison_catches_a_false_row(searcher):
    case = next(
        c
        for c in (draw(seed, is_varied=False) for seed in range(999))
        if repr(c.estimator) == "Ridge()" and c.searcher == searcher
    )
    ours = getattr(bilevel_search, searcher)(case.estimator, case.grid, **case.options).fit(
        case.X, case.y
    )
    expected = their_search(case, ours).fit(case.X, case.y).cv_results_
    scores = ours.cv_results_["split0_test_score"]
    scores[0] += 0.03 * max(abs(scores[0]), 1)
    assert [verdict for verdict, _ in row_faults(case, ours, expected, False)] == ["wrong"]

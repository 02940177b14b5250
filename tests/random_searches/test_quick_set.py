import os

import pytest

import bilevel_search
from tests.random_searches.comparison import VERDICTS, faults_of, row_faults, their_search
from tests.random_searches.draws import draw

# Each of these has shown a kind of fault.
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


@pytest.mark.parametrize("seed", [*range(int(os.environ.get("RANDOM_SEARCHES", 100))), *HARD])
def test_a_random_search_agrees_with_scikit_learn(seed):
    assert [text for verdict, text in faults_of(seed) if verdict in VERDICTS[-2:]] == []


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("searcher", ["GridSearchCV", "BilevelSearchCV"])
def test_the_comparison_catches_a_false_row(searcher):
    case = next(
        c
        for c in map(draw, range(999))
        if repr(c.estimator) == "Ridge()" and c.searcher == searcher
    )
    ours = getattr(bilevel_search, searcher)(case.estimator, case.grid, **case.options).fit(
        case.X, case.y
    )
    expected = their_search(case, ours).fit(case.X, case.y).cv_results_
    scores = ours.cv_results_["split0_test_score"]
    scores[0] += 0.03 * max(abs(scores[0]), 1)
    assert [verdict for verdict, _ in row_faults(case, ours, expected, False)] == ["wrong"]

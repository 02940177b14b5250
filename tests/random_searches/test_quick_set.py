import pytest

from tests.random_searches import comparison
from tests.random_searches.comparison import faults_of
from tests.random_searches.draws import draw

# Each of these has shown a kind of fault.
HARD = [551, 634, 806, 1160, 1519, 1637, 1755]


@pytest.mark.parametrize("seed", [*range(80), *HARD])
def test_a_random_search_agrees_with_scikit_learn(seed):
    assert [text for verdict, text in faults_of(seed) if verdict == "wrong"] == []


@pytest.mark.filterwarnings("ignore")
def test_the_comparison_catches_a_false_row():
    case = draw(0)
    case.search.fit(case.X, case.y, **case.fit_params).cv_results_["split0_test_score"][0] += 9
    assert [verdict for verdict, _ in comparison._row_faults(case)] == ["wrong"]

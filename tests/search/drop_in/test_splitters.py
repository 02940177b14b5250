import numpy as np
import pytest
from sklearn import model_selection as ms

from bilevel_search import BilevelSearchCV
from tests.support import MODELS, assert_drop_in, assert_same_rows, case

ROWS = np.arange(90)
SPLITTERS = {
    "single": ms.ShuffleSplit(1, test_size=0.4, random_state=0),
    "repeated": ms.RepeatedKFold(n_splits=3, n_repeats=2, random_state=0),
    "time series": ms.TimeSeriesSplit(3, gap=2),
    "predefined": ms.PredefinedSplit(ROWS % 3 - 1),
    "masks": [(k != ROWS % 3, k == ROWS % 3) for k in range(3)],
    "bootstrap": [(np.r_[ROWS[:60], ROWS[:20]], ROWS[60:]), (ROWS[30:], np.r_[ROWS[:30], 0, 0])],
    "overlapping": [(ROWS, ROWS[::2])],
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", SPLITTERS)
def test_splitters(model, name):
    assert_drop_in(*case(model), cv=SPLITTERS[name])


def test_leave_one_out():
    estimator, grid, X, y = case("ElasticNet")
    options = {"cv": ms.LeaveOneOut(), "scoring": "neg_mean_squared_error"}
    assert_drop_in(estimator, grid, X[:25], y[:25], **options)


@pytest.mark.parametrize("model", MODELS)
def test_groups_of_rows_are_not_groups_of_features(model):
    assert_drop_in(*case(model), fit_params={"groups": ROWS // 9}, cv=ms.GroupKFold(3))


@pytest.mark.parametrize("model", MODELS)
def test_a_generator(model):
    estimator, grid, X, y = case(model)
    splitters = ms.KFold(3).split(X), ms.KFold(3)
    assert_same_rows(*(BilevelSearchCV(estimator, grid, cv=cv).fit(X, y) for cv in splitters))


class Recording(ms.KFold):
    def split(self, X, y=None, groups=None):
        self.seen.append(list(super().split(X)))
        return iter(self.seen[-1])


@pytest.mark.parametrize("model", MODELS)
def test_shuffling_without_a_seed_is_read_once(model):
    estimator, grid, X, y = case(model)
    cv = Recording(3, shuffle=True)
    cv.seen = []
    search = BilevelSearchCV(estimator, grid, cv=cv).fit(X, y)
    (splits,) = cv.seen
    assert_same_rows(search, BilevelSearchCV(estimator, grid, cv=splits).fit(X, y))

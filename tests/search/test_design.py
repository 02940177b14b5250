"""What docs/architecture.md promises to those who extend the search."""

import ast
from graphlib import TopologicalSorter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import model_selection
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor

from bilevel_search import BilevelSearchCV, GridSearchCV, explain
from bilevel_search.models._coordinates import Domain
from bilevel_search.models._family import Family
from bilevel_search.models._fits import Fits
from bilevel_search.models._parameters import ParameterRule
from bilevel_search.models._registry import FAMILIES
from bilevel_search.search.grid._evaluate import WAYS
from bilevel_search.search.grid._results import Scored, outcome_of
from bilevel_search.sharing._registry import SHARERS
from bilevel_search.sharing._sharer import Responses, Sharer
from tests.support import ROOT, counted_fits, regression

PACKAGE = ROOT / "bilevel_search"


class ShrunkMean(RegressorMixin, BaseEstimator):
    def __init__(self, alpha=1.0):
        self.alpha = alpha

    def fit(self, X, y):
        self.mean_ = y.mean() / (1 + self.alpha)
        return self

    def predict(self, X):
        return np.full(len(X), self.mean_)

    def score(self, X, y):
        return -np.abs(self.predict(X) - y).max()


class MeanFits(Fits):
    def __init__(self, number, fold, alphas):
        self.fold, self._fold, self._means = (
            number,
            fold,
            fold.y[fold.train.ids].mean() / (1 + alphas),
        )
        self.seconds, self.losses, self.warm_starts = 0 * alphas, 0 * alphas, [None] * len(alphas)
        self.converged, self.needs_real_fit = alphas > 0, alphas < 0

    def response(self, method, on_train):
        return np.outer(self._means, np.ones(len(self._fold.scored(on_train).ids)))

    def fill(self, index, estimator):
        estimator.mean_ = self._means[index]


class MeanFamily(Family):
    estimator_type, parameters = ShrunkMean, ParameterRule("alpha", "", "")
    scalars, read_target = {"alpha": Domain()}, staticmethod(np.asarray)

    def solve_path(self, fold, points, start):
        return MeanFits(fold, self.folds[fold], np.array([p["alpha"] for p in points], float))


class Quantiles(Sharer):
    how = "one sort for all quantiles"

    def accepts(self, model):
        return type(model) is DummyRegressor and model.strategy == "quantile"

    def shared(self, model):
        return ["quantile"]

    def respond(self, models, train, Xs, methods):
        values = np.quantile(train[1], [model.quantile for model in models])
        for number, value in enumerate(values):
            answers = [{"predict": np.full(len(X), value)} for X in Xs]
            yield Responses(number, None, answers, 0.0, 0.0)


@pytest.fixture
def added():
    lists = []
    yield lambda listed, entry: (lists.append(listed), listed.insert(0, entry))
    for listed in lists:
        del listed[0]


def rows(kind, estimator, grid, **options):
    return kind(estimator, grid, **options).fit(*regression()).cv_results_["mean_test_score"]


@pytest.mark.parametrize("kind", [GridSearchCV, BilevelSearchCV])
@pytest.mark.parametrize(("scoring", "n_fits"), [("r2", 1), (None, 2)])
def test_a_family_that_offers_only_a_grid(added, kind, scoring, n_fits):
    """Its own `score` is no R², so that needs a real fit as an example."""
    added(FAMILIES, MeanFamily)
    job = ShrunkMean(), {"alpha": [0.1, 1, 5]}
    with counted_fits(ShrunkMean) as fits:
        found = rows(kind, *job, scoring=scoring)
    assert_allclose(found, rows(model_selection.GridSearchCV, *job, scoring=scoring))
    assert len(fits) == n_fits


def test_a_sharer(added):
    added(SHARERS, Quantiles())
    job = DummyRegressor(strategy="quantile"), {"quantile": [0.2, 0.5, 0.7]}
    with counted_fits(DummyRegressor) as fits:
        found = rows(GridSearchCV, *job, scoring="r2")
    assert_allclose(found, rows(model_selection.GridSearchCV, *job, scoring="r2"))
    assert len(fits) == 1


def test_a_way_of_serving_fits(added):
    def first_is_known(request, so_far):
        yield Scored("known", {fit: outcome_of([7.0], 0, 0) for fit in request.fits_of([0])})

    added(WAYS, first_is_known)
    search = GridSearchCV(ShrunkMean(), {"alpha": [1, 2]}).fit(*regression())
    assert search.best_score_ == 7 > 0 > search.cv_results_["mean_test_score"][1]
    assert "known" in str(explain(search))


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for each in (base, *(base / alias.name for alias in node.names)):
                yield from [each.with_suffix(".py")] * each.with_suffix(".py").exists()


def test_no_import_goes_in_a_circle():
    graph = {path: set(imports_of(path)) for path in PACKAGE.rglob("*.py")}
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph) > 100


def test_folds_know_no_model():
    reached, waiting = set(), list((PACKAGE / "search/folds").glob("*.py"))
    while waiting:
        reached.add(path := waiting.pop())
        waiting += set(imports_of(path)) - reached
    assert len(reached) > 6
    assert not {path.parent.name for path in reached} & {"models", "grid"}


def test_one_module_holds_every_import_of_a_private_part_of_scikit_learn():
    names = [
        f"{node.module}.{alias.name}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("sklearn")
        for alias in node.names
    ]
    assert len(names) > 50
    assert [name for name in names if "._" in name] == []

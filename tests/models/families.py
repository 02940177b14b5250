"""Building a model family on folds, as the search does."""

from sklearn.model_selection import KFold

from bilevel_search import IPDwCA
from bilevel_search.conic._backend import on_cvxpy
from bilevel_search.models._coordinates import Axis, Box, Factors
from bilevel_search.models._family import Options
from bilevel_search.models._registry import family_of
from bilevel_search.search.folds._splits import Dataset
from bilevel_search.search.grid.convex._model_folds import shared_folds


def family_on(estimator, X, y, splits=None, **settings):
    settings = IPDwCA(**settings)
    kind, data = (
        family_of(estimator, settings),
        Dataset(X, y, splits or [*KFold(3).split(X)], {}, {}),
    )
    folds = [fold for (fold,) in shared_folds(estimator, kind, data, False, False)]
    if settings.backend == "cvxpy":
        kind = on_cvxpy(kind)
    moving = frozenset(kind.tunable(estimator))
    return kind(estimator, folds, Options(settings, moving=moving))


def own_values(family):
    return family.own_values(family.estimator)


def wide_box(family, vectors=(), shrinkage=0.0):
    axes = {
        name: Axis.spanning([0, 1] if domain.is_ratio else [1e-3, 1e3], domain)
        for name, domain in family.tunable(family.estimator).items()
    }
    factors = {
        name: Factors(
            family.own_vector(family.estimator, family.folds[0], name), 0.01, 100, shrinkage
        )
        for name in vectors
    }
    return Box(axes, factors)

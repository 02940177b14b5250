"""Building a model family on folds, as the search does."""

from sklearn.model_selection import KFold

from bilevel_search import IPDwCA
from bilevel_search.models._coordinates import Axis, Box, Factors
from bilevel_search.models._family import Options
from bilevel_search.models._registry import family_of
from bilevel_search.search._folds import Dataset, build_folds


def family_on(estimator, X, y, splits=None, **settings):
    kind = family_of(estimator)
    data = Dataset(X, y, splits or list(KFold(3).split(X)), {}, {})
    return kind(estimator, build_folds(estimator, kind, data, False), Options(IPDwCA(**settings)))


def wide_box(family, vectors=(), shrinkage=0.0):
    axes = {
        name: Axis.spanning([0, 1] if domain.is_ratio else [1e-3, 1e3], domain)
        for name, domain in family.tunable(family.estimator).items()
    }
    factors = {name: Factors(family.own_vectors(name)[0], 0.01, 100, shrinkage) for name in vectors}
    return Box(axes, factors)

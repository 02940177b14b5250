"""Sorting the candidates into branches: those that differ only in what iP-DwCA can move."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from sklearn import get_config
from sklearn.base import clone, is_classifier

from .._exceptions import NotModelled
from .._sklearn import validate_parameters
from .._typing import Estimator, Params
from ..models._family import Family
from ..models._registry import DOMAINS, family_of, vector_names
from ..solver._settings import IPDwCA
from ._folds import is_pairwise
from ._pipelines import anatomy
from ._scoring import Scoring
from ._space import Elementwise, Grid


@dataclass
class Variant:
    """Candidates that differ only in tunable numbers. `estimator` is set to the first of them."""

    estimator: Estimator
    fixed: Params  # by full name
    rows: list[int] = field(default_factory=list)
    points: list[Params] = field(default_factory=list)  # by the model's own names

    @property
    def model(self) -> Estimator:
        return anatomy(self.estimator).model


@dataclass
class Branch:
    """Variants that are the same model, found by different solvers. They share every solve."""

    family: type[Family]
    prefix: str
    vectors: dict[str, Elementwise]  # by the model's own names
    held: frozenset[str]  # full names of numbers that must not be refined
    variants: list[Variant]

    @property
    def estimator(self) -> Estimator:
        return self.variants[0].estimator

    @property
    def model(self) -> Estimator:
        return self.variants[0].model

    def rows_by_point(self) -> list[tuple[Params, list[int]]]:
        found: dict[Hashable, tuple[Params, list[int]]] = {}
        for variant in self.variants:
            for row, point in zip(variant.rows, variant.points):
                found.setdefault(tuple(point.values()), (point, []))[1].append(row)
        return list(found.values())

    def full_names(self, values: Params) -> Params:
        return {self.prefix + name: value for name, value in values.items()}

    def named(self, values: Params) -> Params:
        """Those of the `values` that the grid names."""
        names = (*self.variants[0].points[0], *self.vectors)
        return {name: values[name] for name in names if name in values}

    def candidate(self, values: Params) -> Params:
        """A row's params at `values`."""
        params = self.variants[0].fixed | self.full_names(self.named(values))
        return {name: params[name] for name in sorted(params)}

    def preprocessing(self) -> Hashable:
        """Equal for branches whose models are handed the same data."""
        # With routing on, the model decides which metadata it gets.
        routed = get_config()["enable_metadata_routing"]
        upstream = [
            (name, value)
            for name, value in self.variants[0].fixed.items()
            if not name.startswith(self.prefix) and (routed or name + "__" != self.prefix)
        ]
        reader = self.family.read_target.__qualname__
        return self.prefix, reader, is_pairwise(self.estimator), _identity(upstream)


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, float | int | Real) and not isinstance(value, bool)
    return is_real and value != math.inf


def _identity(items: Iterable[tuple[str, Any]]) -> Hashable:
    """A key for parameters whose values may be unhashable, or costly to compare."""

    def key(value: Any) -> Hashable:
        if isinstance(value, tuple):
            return tuple(map(key, value))
        return repr(value) if isinstance(value, str | int | float | None) else id(value)

    return tuple((name, key(value)) for name, value in items)


def configured(estimator: Estimator, params: Params) -> Estimator:
    """A clone with `params` set. An unknown name raises scikit-learn's own error."""
    values = {name: v for name, v in params.items() if not isinstance(v, Elementwise)}
    result = clone(estimator).set_params(**clone(values, safe=False))
    if vectors := params.keys() - values.keys():
        known = result.get_params()
        result.set_params(**{name: known.get(name) for name in vectors})
    return result


def _vectors(params: Params, prefix: str, model: Estimator) -> dict[str, Elementwise]:
    vectors = {}
    for name, value in params.items():
        if isinstance(value, Elementwise):
            short = name.removeprefix(prefix)
            if not name.startswith(prefix) or short not in vector_names(model):
                raise ValueError(
                    f"Elementwise is for a vector parameter that can be tuned, and {name!r} is "
                    f"not one: a scalar takes a list or a range. For {type(model).__name__} "
                    f"they are: {', '.join(vector_names(model)) or 'none'}."
                )
            vectors[short] = value
    return vectors


class Planner:
    """Finds the `branches`, and the `reasons` why any other candidates need real fits."""

    def __init__(self, estimator: Estimator, scoring: Scoring, settings: IPDwCA) -> None:
        self._estimator, self._scoring, self._settings = estimator, scoring, settings
        self.branches: list[Branch] = []
        self.reasons: list[str] = []

    def plan(self, grids: list[Grid]) -> None:
        first_row = 0
        merged: dict[Any, Any] = {}
        for grid in grids:
            alike = defaultdict(list)
            for row, params in enumerate(grid.candidates, first_row):
                others = [
                    (name, value)
                    for name, value in params.items()
                    if not (name.rpartition("__")[2] in DOMAINS and _is_number(value))
                ]
                alike[_identity(others)].append((row, params))
            first_row += len(grid.candidates)
            own: dict[Hashable, Branch] = {}
            for members in alike.values():
                for branch in self._split(members, grid.held):
                    _merge(own, _model_key(branch), branch)
            # Sub-grids join only if they have the same points: each has its own box to refine in.
            for key, branch in own.items():
                points = frozenset(tuple(p.values()) for v in branch.variants for p in v.points)
                _merge(merged, (key, points, grid.held), branch)
        self.branches = list(merged.values())

    def _split(self, members: list[tuple[int, Params]], held: frozenset[str]) -> list[Branch]:
        """Branches from candidates that agree on all but numbers named like a tunable one."""
        first = members[0][1]
        estimator = configured(self._estimator, first)
        prefix, model = anatomy(estimator)[:2]
        vectors = _vectors(first, prefix, model)
        try:
            family = family_of(model, self._settings)
            tunable = family.tunable(model)
        except NotModelled as reason:
            self.reasons.append(str(reason))
            return []
        except (LookupError, TypeError, ValueError):  # an invalid setting, for real fits to report
            return []
        domains = {name: d for name, d in tunable.items() if _is_number(first.get(prefix + name))}
        moving = {prefix + name for name in (*domains, *vectors)}
        variants: dict[Hashable, Variant] = {}
        for row, params in members:
            point = {name: params[prefix + name] for name in domains}
            # A value outside its domain gets a real fit, which fails as it does in GridSearchCV.
            if all(domains[name].contains(value) for name, value in point.items()):
                fixed = {name: value for name, value in params.items() if name not in moving}
                if (key := _identity(fixed.items())) not in variants:
                    own = estimator if params is first else configured(self._estimator, params)
                    variants[key] = Variant(own, fixed)
                variants[key].rows.append(row)
                variants[key].points.append(point)
        modelled = (each for each in variants.values() if self._is_modelled(each, family))
        return [Branch(family, prefix, vectors, held, [variant]) for variant in modelled]

    def _is_modelled(self, variant: Variant, family: type[Family]) -> bool:
        parts = anatomy(variant.estimator)
        model, wrapper = parts.model, parts.wrapper
        try:
            validate_parameters(model)
        except ValueError:
            return False
        try:
            if wrapper is not None and is_classifier(model) != hasattr(type(wrapper), "n_classes_"):
                raise NotModelled(f"{type(wrapper).__name__} holds a {type(model).__name__}")
            family.check_estimator(model, self._settings)
            self._scoring.check_estimator(variant.estimator, family)
            own = family.own_values(model)
            for name, domain in family.tunable(model).items():
                if not isinstance(own[name], str | None) and not domain.contains(own[name]):
                    raise NotModelled(f"{name} is {own[name]!r}")
        except NotModelled as reason:
            self.reasons.append(str(reason))
            return False
        return True


def _model_key(branch: Branch) -> Hashable:
    """Equal for branches whose candidates at the same point are the same model."""
    (variant,), family = branch.variants, branch.family
    names, key = family.equivalence(variant.model)
    ignored = {branch.prefix + name for name in names}
    fixed = [(name, value) for name, value in variant.fixed.items() if name not in ignored]
    own = family.own_values(variant.model) | dict.fromkeys(variant.points[0], "moves")
    return family, key, _identity(fixed), frozenset(own.items()), frozenset(branch.vectors.items())


def _merge(branches: dict[Hashable, Branch], key: Hashable, branch: Branch) -> None:
    if branches.setdefault(key, branch) is not branch:
        branches[key].variants += branch.variants

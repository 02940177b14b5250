"""Sorting the candidates into subgrids: those that differ only in what iP-DwCA can move."""

import copy
import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

from sklearn.base import is_classifier

from ....models._family import Family
from ....models._folds import Fold
from ....models._registry import FAMILIES, INVALID_SETTING, domains, family_of, vector_names
from ....solver._settings import IPDwCA
from ....utils._exceptions import NotModelled
from ....utils._sklearn import validate_parameters
from ....utils._typing import Array, Estimator, Params
from ..._space import Elementwise, Grid, without_vectors
from ...folds._blocks import block_holder, check_blocks, is_of_blocks, set_block_weights
from ...folds._steps import Setting, setting_of
from ...folds._structure import configured, identity, structure_of
from ...scoring._scorers import Scoring


@dataclass
class Variant:
    """Candidates that differ only in tunable numbers. `estimator` is set to the first of them."""

    estimator: Estimator
    fixed: Params  # by full name
    params: Params  # of the first candidate
    n_seeds: int = 0  # that each of its real fits would draw from the global generator
    candidates: list[int] = field(default_factory=list)
    points: list[Params] = field(default_factory=list)  # by the model's own names

    @property
    def model(self) -> Estimator:
        return structure_of(self.estimator).model


class TunedVector(NamedTuple):
    """Where `Elementwise` starts, and the names of the first entries, which a row shows."""

    base: Array
    names: list[str]


@dataclass
class Subgrid:
    """Variants that are the same model, found by different solvers. They share every solve."""

    family: type[Family]
    prefix: str
    vectors: dict[str, Elementwise]  # by the model's own names
    grid: Grid  # that it was cut from
    variants: list[Variant]
    block_names: dict[str, list[str]] = field(default_factory=dict)  # by the weights' parameter
    tuned_vectors: dict[str, TunedVector] = field(default_factory=dict)  # the model's own
    whole: list[Fold] = field(default_factory=list)  # for those: all the rows, for each model

    @property
    def estimator(self) -> Estimator:
        return self.variants[0].estimator

    @property
    def model(self) -> Estimator:
        return self.variants[0].model

    @property
    def candidates(self) -> list[int]:
        return [number for variant in self.variants for number in variant.candidates]

    def candidates_by_point(self) -> list[tuple[Params, list[int]]]:
        by_point: dict[Hashable, tuple[Params, list[int]]] = {}
        for variant in self.variants:
            for number, point in zip(variant.candidates, variant.points):
                by_point.setdefault(tuple(point.values()), (point, []))[1].append(number)
        return list(by_point.values())

    def full_names(self, values: Params) -> Params:
        """Put the model's prefix before its own names. A block's weights have their full name."""
        return {
            name if is_of_blocks(name) else self.prefix + name: value
            for name, value in values.items()
        }

    def of_model(self, values: Params) -> Params:
        """Pick those of the `values` that the grid names, and that are the model's own."""
        return {name: value for name, value in self.named(values).items() if not is_of_blocks(name)}

    def with_block_weights(self, steps: Estimator, values: Params) -> Estimator:
        """Return the fitted steps, or a copy of them that has any tuned weights of blocks."""
        if not self.block_names:
            return steps
        steps = copy.deepcopy(steps)
        for name in self.block_names.keys() & values.keys():
            set_block_weights(steps, name, self._as_dict(name, values[name]))
        return steps

    def _as_dict(self, name: str, weights: Array) -> Params:
        given = block_holder(self.estimator, name).transformer_weights or {}
        return given | dict(zip(self.block_names[name], weights.tolist()))

    def as_params(self, values: Params) -> Params:
        """Name some values as the user's estimator takes them."""
        values = dict(values)
        for name in self.tuned_vectors.keys() & values.keys():
            values[name] = values[name][: len(self.tuned_vectors[name].names)].copy()
        params = self.full_names(values)
        for name in self.block_names.keys() & params.keys():
            params[name] = self._as_dict(name, params[name])
        return params

    def named(self, values: Params) -> Params:
        """Those of the `values` that the grid names."""
        names = (*self.variants[0].points[0], *self.vectors)
        return {name: values[name] for name in names if name in values}

    def candidate(self, values: Params) -> Params:
        """A candidate's params at `values`."""
        params = self.variants[0].fixed | self.as_params(self.named(values))
        return {name: params[name] for name in sorted(params)}

    def setting(self, base: Estimator) -> Setting:
        """Return its steps. The key is equal for subgrids whose models are handed the same data."""
        return setting_of(base, without_vectors(self.variants[0].params), self.estimator, True)


def _is_number(value: object) -> bool:
    is_real = isinstance(value, float | int | Real) and not isinstance(value, bool)
    return is_real and value != math.inf


def _vectors(params: Params, estimator: Estimator) -> dict[str, Elementwise]:
    prefix, model = structure_of(estimator)[:2]
    vectors = {}
    for name, value in params.items():
        if isinstance(value, Elementwise) and is_of_blocks(name):
            if not isinstance(model, tuple(family.estimator_type for family in FAMILIES)):
                raise ValueError(
                    f"Elementwise on {name!r} needs a linear or kernel model after the blocks, "
                    f"and {type(model).__name__} is none."
                )
            check_blocks(estimator, name)
            vectors[name] = value
        elif isinstance(value, Elementwise):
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
    """Finds the `subgrids`, and for any other candidates the reason why they are in none."""

    def __init__(self, estimator: Estimator, scoring: Scoring, settings: IPDwCA) -> None:
        self._estimator = estimator
        self._scoring = scoring
        self._settings = settings
        self.subgrids: list[Subgrid] = []
        self.left: list[tuple[list[int], str]] = []

    def plan(self, grids: list[Grid]) -> None:
        first = 0
        tunable = domains()
        merged: dict[Hashable, Subgrid] = {}
        for grid in grids:
            alike = defaultdict(list)
            for number, params in enumerate(grid.candidates, first):
                others = [
                    (name, value)
                    for name, value in params.items()
                    if not (name.rpartition("__")[2] in tunable and _is_number(value))
                ]
                alike[identity(others)].append((number, params))
            first += len(grid.candidates)
            of_grid: dict[Hashable, Subgrid] = {}
            for members in alike.values():
                for subgrid in self._split(members, grid):
                    _merge(of_grid, _model_key(subgrid), subgrid)
            # Each grid has its own box to refine in, so two join only if they have the same points.
            for key, subgrid in of_grid.items():
                points = frozenset(tuple(p.values()) for v in subgrid.variants for p in v.points)
                _merge(merged, (key, points, grid.held, grid.is_automatic), subgrid)
        self.subgrids = list(merged.values())

    def _split(self, members: list[tuple[int, Params]], grid: Grid) -> list[Subgrid]:
        """From candidates that agree on all but numbers named like a tunable one."""
        first = members[0][1]
        estimator = configured(self._estimator, first)
        prefix, model = structure_of(estimator)[:2]
        vectors = _vectors(first, estimator)
        try:
            family = family_of(model, self._settings)
            tunable = family.tunable(model)
        except NotModelled as reason:
            self.left.append(([number for number, _ in members], str(reason)))
            return []
        except INVALID_SETTING:  # for real fits to report
            return []
        moved = {name: d for name, d in tunable.items() if _is_number(first.get(prefix + name))}
        moving = {prefix + name for name in (*moved, *vectors)} | vectors.keys()
        variants: dict[Hashable, Variant] = {}
        for number, params in members:
            point = {name: params[prefix + name] for name in moved}
            # A value outside its domain gets a real fit, which fails as it does in GridSearchCV.
            if all(moved[name].contains(value) for name, value in point.items()):
                fixed = {name: value for name, value in params.items() if name not in moving}
                key = identity(fixed.items())
                if key not in variants:
                    if params is first:
                        instance = estimator
                    else:
                        instance = configured(self._estimator, params)
                    variants[key] = Variant(instance, fixed, params)
                variants[key].candidates.append(number)
                variants[key].points.append(point)
        modelled = (variant for variant in variants.values() if self._is_modelled(variant, family))
        return [Subgrid(family, prefix, vectors, grid, [variant]) for variant in modelled]

    def _is_modelled(self, variant: Variant, family: type[Family]) -> bool:
        parts = structure_of(variant.estimator)
        model = parts.model
        wrapper = parts.wrapper
        try:
            validate_parameters(model)
        except ValueError:
            return False
        try:
            if wrapper is not None and is_classifier(model) != hasattr(type(wrapper), "n_classes_"):
                raise NotModelled(f"{type(wrapper).__name__} holds a {type(model).__name__}")
            if wrapper is not None and type(model).__init__ is not family.estimator_type.__init__:  # type: ignore[misc]
                raise NotModelled(f"{type(model).__name__} has an __init__ that each clone runs")
            family.check_estimator(model, self._settings)
            self._check_scorer(variant.estimator, family)
            if not getattr(model, "copy_X", True) and (wrapper or self._scoring.with_train):
                raise NotModelled("copy_X=False changes rows that are then read again")
            own_values = family.own_values(model)
            for name, domain in family.tunable(model).items():
                if not isinstance(own_values[name], str | None) and not domain.contains(
                    own_values[name]
                ):
                    raise NotModelled(f"{name} is {own_values[name]!r}")
        except NotModelled as reason:
            self.left.append((variant.candidates, str(reason)))
            return False
        return True

    def _check_scorer(self, estimator: Estimator, family: type[Family]) -> None:
        methods = self._scoring.read(estimator)
        may_read = "predict_proba" in methods or (
            None in methods and hasattr(estimator, "predict_proba")
        )
        if may_read and not family.gives_probabilities:
            raise NotModelled("the scorer may use probabilities, which only a real fit gives")


def _model_key(subgrid: Subgrid) -> Hashable:
    """Equal for subgrids whose candidates at the same point are the same model."""
    (variant,) = subgrid.variants
    family = subgrid.family
    names, key = family.equivalence(variant.model)
    ignored = {subgrid.prefix + name for name in names}
    fixed = [(name, value) for name, value in variant.fixed.items() if name not in ignored]
    held = family.own_values(variant.model) | dict.fromkeys(variant.points[0], "moves")
    return family, key, identity(fixed), frozenset(held.items()), frozenset(subgrid.vectors.items())


def _merge(subgrids: dict[Hashable, Subgrid], key: Hashable, subgrid: Subgrid) -> None:
    if subgrids.setdefault(key, subgrid) is not subgrid:
        subgrids[key].variants += subgrid.variants

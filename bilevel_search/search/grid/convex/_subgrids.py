"""Sorting the candidates into subgrids: those that differ only in what iP-DwCA can move."""

import copy
import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import numpy as np
from sklearn.base import is_classifier

from ....models._coordinates import number_in
from ....models._family import Family
from ....models._folds import Fold
from ....models._registry import INVALID_SETTING, domains, families_of, family_of
from ....utils._exceptions import AssumptionError, NotModelled
from ....utils._sklearn import validate_parameters
from ....utils._typing import Array, Estimator, Params
from ..._space import Elementwise, Grid, without_vectors
from ...folds._blocks import block_holder, check_blocks, is_of_blocks, set_block_weights
from ...folds._steps import Setting, setting_of
from ...folds._structure import configured, identity, structure_of
from .._results import Request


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

    def _as_taken(self, values: Params) -> Params:
        domains = self.family.scalars
        return values | {
            name: domains[name].as_param(values[name]) for name in domains.keys() & values.keys()
        }

    def of_model(self, values: Params) -> Params:
        """Pick those of the `values` that the grid names, and that are the model's own."""
        named = self._as_taken(self.named(values))
        return {name: value for name, value in named.items() if not is_of_blocks(name)}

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
        values = self._as_taken(values)
        for name in self.tuned_vectors.keys() & values.keys():
            values[name] = values[name][: len(self.tuned_vectors[name].names)].copy()
        params = self.full_names(values)
        for name in self.block_names.keys() & params.keys():
            params[name] = self._as_dict(name, params[name])
        return params

    def named(self, values: Params) -> Params:
        """Pick those of the `values` that the grid names."""
        names = (*self.variants[0].points[0], *self.vectors)
        return {name: values[name] for name in names if name in values}

    def candidate(self, values: Params) -> Params:
        """Return a candidate's params at `values`."""
        params = self.variants[0].fixed | self.as_params(self.named(values))
        return {name: params[name] for name in sorted(params)}

    def setting(self, base: Estimator) -> Setting:
        """Return its steps. The key is equal for subgrids whose models are handed the same data."""
        return setting_of(base, without_vectors(self.variants[0].params), self.estimator, True)


def _is_number(value: object) -> bool:
    value = number_in(value)
    is_real = isinstance(value, float | int | Real) and not isinstance(value, bool)
    return is_real and value != math.inf


def _vectors(
    params: Params, estimator: Estimator, family: type[Family] | None
) -> dict[str, Elementwise]:
    """Pick the `Elementwise` parameters. Raises ValueError for one that cannot be tuned."""
    prefix, model = structure_of(estimator)[:2]
    owner = type(model).__name__
    kinds = [family] if family else families_of(model)
    names = [prefix + name for kind in kinds for name in getattr(kind, "vectors", ())]
    vectors = {name: value for name, value in params.items() if isinstance(value, Elementwise)}
    for name in vectors:
        if is_of_blocks(name) and not kinds:
            raise ValueError(
                f"Elementwise on {name!r} needs a linear or kernel model after the blocks, "
                f"and {owner} is none."
            )
        if is_of_blocks(name):
            check_blocks(estimator, name)
        elif name not in names:
            choice = f"For {owner} use {' or '.join(names)}." if names else f"{owner} has none."
            raise ValueError(
                f"Elementwise is for a vector parameter that can be tuned, and {name!r} is not "
                f"one. {choice} Give a number a list or a range."
            )
    return {
        name if is_of_blocks(name) else name.removeprefix(prefix): spec
        for name, spec in vectors.items()
    }


def tunable_names(estimator: Estimator, candidates: list[Params]) -> set[str]:
    """Name the numbers that might move, in the estimator's model or one that replaces it."""
    values = {id(value): value for params in candidates for value in params.values()}
    names = set(domains())
    for value in (estimator, *values.values()):
        if hasattr(value, "get_params"):
            model = structure_of(value).model
            for family in families_of(model):
                names.update(family.possible_scalars(model))
    return names


class Planner:
    """Finds the `subgrids`, and for any other candidates the reason why they are in none."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._estimator = request.estimator
        self._scoring = request.scoring
        self._settings = request.settings
        self.broken_assumption: AssumptionError | None = None
        self.subgrids: list[Subgrid] = []
        self.left: list[tuple[list[int], str]] = []

    def plan(self, grids: list[Grid]) -> None:
        first = 0
        merged: dict[Hashable, Subgrid] = {}
        for grid in grids:
            tunable = tunable_names(self._estimator, grid.candidates)
            alike = defaultdict(list)
            for number, params in enumerate(grid.candidates, first):
                others = [
                    (name, value)
                    for name, value in params.items()
                    if not (name.rpartition("__")[2] in tunable and _is_number(value))
                ]
                alike[frozenset(params), identity(others)].append((number, params))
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

    def _n_features(self, params: Params, estimator: Estimator) -> int:
        """Count the columns that reach the model on the first split."""
        setting = setting_of(self._estimator, without_vectors(params), estimator, True)
        inputs = self._request.folds.inputs(setting, self._request.splits[0])
        if isinstance(inputs, Exception):
            raise inputs if isinstance(inputs, NotModelled) else ValueError(inputs)
        return np.shape(inputs.fitted_on[0].X)[1]

    def _split(self, members: list[tuple[int, Params]], grid: Grid) -> list[Subgrid]:
        """Make subgrids of candidates that agree on all but numbers named like a tunable one."""
        first = members[0][1]
        estimator = configured(self._estimator, first)
        prefix, model = structure_of(estimator)[:2]
        try:
            family = family_of(model, self._settings, lambda: self._n_features(first, estimator))
            tunable = family.tunable(model)
        except AssumptionError as error:
            self.broken_assumption = error
            return []
        except (NotModelled, *INVALID_SETTING) as error:  # real fits report an invalid setting
            _vectors(first, estimator, None)
            if isinstance(error, NotModelled):
                self.left.append(([number for number, _ in members], str(error)))
            return []
        vectors = _vectors(first, estimator, family)
        moved = {name: d for name, d in tunable.items() if _is_number(first.get(prefix + name))}
        moving = {prefix + name for name in (*moved, *vectors)} | vectors.keys()
        variants: dict[Hashable, Variant] = {}
        for number, params in members:
            point = {name: number_in(params[prefix + name]) for name in moved}
            # A value outside its domain gets a real fit, which fails as it does in GridSearchCV.
            if all(domain.admits(params[prefix + name]) for name, domain in moved.items()):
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
    """Make a key that is equal for subgrids whose candidates at one point are one model."""
    (variant,) = subgrid.variants
    family = subgrid.family
    names, key = family.equivalence(variant.model)
    ignored = {subgrid.prefix + name for name in names}
    fixed = [(name, value) for name, value in variant.fixed.items() if name not in ignored]
    held = family.own_values(variant.model) | dict.fromkeys(variant.points[0], "moves")
    vectors = frozenset(subgrid.vectors.items())
    return id(family), key, identity(fixed), frozenset(held.items()), vectors


def _merge(subgrids: dict[Hashable, Subgrid], key: Hashable, subgrid: Subgrid) -> None:
    if subgrids.setdefault(key, subgrid) is not subgrid:
        subgrids[key].variants += subgrid.variants

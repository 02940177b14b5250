"""Sorting the candidates into branches: those that differ only in what iP-DwCA can move."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from sklearn import get_config
from sklearn.base import clone

from .._exceptions import NotModelled
from .._sklearn import validate_parameters
from .._typing import Estimator, Params
from ..models._family import Family
from ..models._registry import DOMAINS, family_of, vector_names
from ..solver._settings import IPDwCA
from ._pipelines import final_step
from ._scoring import Scoring
from ._space import Elementwise


@dataclass
class Branch:
    """Candidates on the fast path. `estimator` is set to the first of them."""

    estimator: Estimator
    family: type[Family]
    prefix: str
    fixed: Params  # by full name
    vectors: dict[str, Elementwise]  # by the final estimator's name, as are the points
    rows: list[int] = field(default_factory=list)
    points: list[Params] = field(default_factory=list)

    @property
    def final(self) -> Estimator:
        return final_step(self.estimator)[1]

    def full_names(self, values: Params) -> Params:
        return {self.prefix + name: value for name, value in values.items()}

    def candidate(self, values: Params) -> Params:
        """A row's params at `values`: those that the grid names, and no others."""
        named = (name for name in (*self.points[0], *self.vectors) if name in values)
        params = self.fixed | self.full_names({name: values[name] for name in named})
        return {name: params[name] for name in sorted(params)}

    def preprocessing(self) -> Hashable:
        """Equal for branches whose final estimators are handed the same data."""
        # With routing on, the final step decides which metadata it gets.
        routed = get_config()["enable_metadata_routing"]
        upstream = [
            (name, value)
            for name, value in self.fixed.items()
            if not name.startswith(self.prefix) and (routed or name + "__" != self.prefix)
        ]
        return self.prefix, self.family.read_target.__qualname__, _identity(upstream)


def _is_number(value: Any) -> bool:
    return isinstance(value, float | int | Real) and not isinstance(value, bool)


def _identity(items: Iterable[tuple[str, Any]]) -> Hashable:
    """A key for parameters whose values may be unhashable, or costly to compare."""
    simple = (str, int, float, tuple, type(None))
    return tuple((name, repr(v) if isinstance(v, simple) else id(v)) for name, v in items)


def configured(estimator: Estimator, params: Params) -> Estimator:
    """A clone with `params` set. An unknown name raises scikit-learn's own error."""
    values = {name: v for name, v in params.items() if not isinstance(v, Elementwise)}
    result = clone(estimator).set_params(**clone(values, safe=False))
    if vectors := params.keys() - values.keys():
        known = result.get_params()
        result.set_params(**{name: known.get(name) for name in vectors})
    return result


def _vectors(params: Params, prefix: str, final: Estimator) -> dict[str, Elementwise]:
    vectors = {}
    for name, value in params.items():
        if isinstance(value, Elementwise):
            short = name.removeprefix(prefix)
            if not name.startswith(prefix) or short not in vector_names(final):
                raise ValueError(
                    f"Elementwise is for a vector parameter that can be tuned, and {name!r} is "
                    f"not one: a scalar takes a list or a range. For {type(final).__name__} "
                    f"they are: {', '.join(vector_names(final)) or 'none'}."
                )
            vectors[short] = value
    return vectors


def plan_branches(
    estimator: Estimator,
    grids: list[list[Params]],
    scoring: Scoring,
    settings: IPDwCA,
) -> tuple[list[Branch], list[str]]:
    """The branches, and the reasons why any other candidates need real fits."""
    alike = defaultdict(list)
    numbered = ((n, params) for n, grid in enumerate(grids) for params in grid)
    for row, (grid_number, params) in enumerate(numbered):
        held = [
            (name, value)
            for name, value in params.items()
            if not (name.rpartition("__")[2] in DOMAINS and _is_number(value))
        ]
        alike[grid_number, _identity(held)].append((row, params))
    branches, reasons = [], []
    for members in alike.values():
        try:
            branches += _split(estimator, members, scoring, settings)
        except NotModelled as reason:
            reasons.append(str(reason))
    return branches, reasons


def _split(
    estimator: Estimator, members: list[tuple[int, Params]], scoring: Scoring, settings: IPDwCA
) -> list[Branch]:
    """Branches from candidates that agree on all but numbers named like a tunable one."""
    first = members[0][1]
    prefix, final = final_step(configured(estimator, first))
    vectors, family = _vectors(first, prefix, final), family_of(final)
    domains = {
        name: domain
        for name, domain in family.tunable(final).items()
        if _is_number(first.get(prefix + name))
    }
    moving = {prefix + name for name in (*domains, *vectors)}
    branches: dict[Hashable, Branch] = {}
    for row, params in members:
        point = {name: params[prefix + name] for name in domains}
        # A value outside its domain gets a real fit, which fails as it does in GridSearchCV.
        if all(domains[name].contains(value) for name, value in point.items()):
            fixed = {name: value for name, value in params.items() if name not in moving}
            key = _identity(fixed.items())
            if key not in branches:
                branches[key] = Branch(
                    configured(estimator, params), family, prefix, fixed, vectors
                )
            branches[key].rows.append(row)
            branches[key].points.append(point)
    return [branch for branch in branches.values() if _is_modelled(branch, scoring, settings)]


def _is_modelled(branch: Branch, scoring: Scoring, settings: IPDwCA) -> bool:
    """False if the estimator is invalid. Raises NotModelled if it is valid, yet out of reach."""
    final = branch.final
    try:
        validate_parameters(final)
    except ValueError:
        return False
    branch.family.check_estimator(final, settings)
    scoring.check_estimator(final)
    for name, domain in branch.family.tunable(final).items():
        value = getattr(final, name)
        if not isinstance(value, str) and not domain.contains(value):
            raise NotModelled(f"{name} is {value!r}")
    return True

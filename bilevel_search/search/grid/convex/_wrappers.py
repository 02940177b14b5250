"""One-vs-rest, several outputs and a transformed target: a family made of the inner models'."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.multiclass import OneVsRestClassifier

from ....models._family import Family, Path, Walk
from ....models._fits import Fits
from ....models._folds import Fold
from ....models._responses import near_ties
from ....solver._relaxation import FoldRelaxation
from ....utils._meta_estimators import only_scores
from ....utils._typing import Array, Estimator, Params, UserData, WarmStart
from ...folds._structure import structure_of

_SOLVER_NOISE = 2e-3  # in a decision value of libsvm or liblinear


def inner_targets(wrapper: Estimator | None, y: UserData) -> list[UserData]:
    """Split `y` into the target of each inner model of a fitted meta-estimator."""
    if wrapper is None or only_scores(wrapper):
        return [y]
    if isinstance(wrapper, OneVsRestClassifier):
        return list(wrapper.label_binarizer_.transform(y).toarray().T)
    columns = np.asarray(y).reshape(len(y), -1)
    if isinstance(wrapper, TransformedTargetRegressor):
        return [wrapper.transformer_.transform(columns)]
    return list(columns.T)


class WrappedFits(Fits):
    """For each inner model, the batches in which it walked the same candidates."""

    def __init__(self, batches: list[list[Fits]], folds: list[Fold]) -> None:
        self._batches = batches
        self._folds = folds
        self.fold = batches[0][0].fold
        self._wrapper: Estimator = structure_of(folds[0].steps).wrapper
        self.classes = getattr(self._wrapper, "classes_", None)
        self.seconds = self._of("seconds").sum(axis=0)
        self.losses = self._of("losses").mean(axis=0)
        self.converged = np.all(self._of("converged"), axis=0)
        self.needs_real_fit = np.any(self._of("needs_real_fit"), axis=0)
        starts = ([start for fits in batch for start in fits.warm_starts] for batch in batches)
        self.warm_starts = list(zip(*starts))
        if batches[0][0].iterations is not None:
            self.iterations = self._of("iterations").max(axis=0)
        if batches[0][0].is_quick is not None:
            self.is_quick = np.all(self._of("is_quick"), axis=0)
        if self._picks_the_largest():
            # Each model has made sure of its signs, but not of how it compares with the others.
            values = self._stacked("decision_function", False).transpose(0, 2, 1)
            self.needs_real_fit |= near_ties(values, _SOLVER_NOISE, least_rows=2)

    def _of(self, name: str) -> Array:
        return np.array([np.concatenate([getattr(f, name) for f in fs]) for fs in self._batches])

    def _picks_the_largest(self) -> bool:
        return self.classes is not None and self._wrapper.label_binarizer_.y_type_ == "multiclass"

    def _stacked(self, method: str, on_train: bool) -> Array:
        by_member = [
            np.concatenate([f.response(method, on_train) for f in fs]) for fs in self._batches
        ]
        return np.stack(by_member, axis=-1)

    def response(self, method: str, on_train: bool) -> Array:
        if self.classes is not None:
            return self._one_vs_rest(method, on_train)
        values = self._stacked(method, on_train)
        if only_scores(self._wrapper):
            return values[..., 0]
        if not isinstance(self._wrapper, TransformedTargetRegressor):
            return values
        by_row = values.reshape(*values.shape[:2], -1)
        undo = self._wrapper.transformer_
        for index in np.flatnonzero(~self.needs_real_fit):
            try:
                by_row[index] = np.reshape(undo.inverse_transform(by_row[index]), by_row.shape[1:])
            except Exception:  # a real fit will meet it again, and report it in its place
                self.needs_real_fit[index] = True
        return by_row[..., 0] if by_row.shape[2] == 1 else by_row

    def _one_vs_rest(self, method: str, on_train: bool) -> Array:
        if method == "predict_proba":
            chances = self._stacked(method, on_train)[:, :, 1]
            if chances.shape[2] == 1:
                return np.concatenate([1 - chances, chances], axis=2)
            if self._picks_the_largest():
                return chances / np.maximum(chances.sum(axis=2, keepdims=True), 1e-300)
            return chances
        values = self._stacked("decision_function", on_train)
        values = values[..., 0] if values.shape[2] == 1 else values
        if method == "decision_function":
            return values
        if self._picks_the_largest():
            return values.argmax(axis=2)
        return (values > 0).astype(int)

    def pieces(self, index: int) -> Iterator[tuple[Fits, int, Fold]]:
        """Yield where each inner model of a candidate is found."""
        for batches, fold in zip(self._batches, self._folds):
            ends = np.cumsum([len(fits.losses) for fits in batches])
            which = int(np.searchsorted(ends, index, side="right"))
            yield batches[which], index - int(ends[which]) + len(batches[which].losses), fold

    def fill(self, index: int, estimator: Estimator) -> None:
        raise TypeError("A meta-estimator is assembled from its pieces.")


@dataclass
class _JoinedRelaxation(FoldRelaxation):
    parts: Sequence[FoldRelaxation]


class WrappedFamily(Family):
    """Its members, one for each inner model, share their hyperparameters."""

    def __init__(self, members: Sequence[Any]) -> None:
        self.members = members
        first = members[0]
        super().__init__(first.estimator, first.folds, first.options)
        self.is_large = first.is_large
        if all(member.strategy for member in members):
            self.strategy = first.strategy._replace(steering_rows=math.inf)

    def state_size(self) -> int:
        return sum(member.state_size() for member in self.members)

    def safeguards(self, values: Params) -> Params:
        return self.members[0].safeguards(values)

    def difficulty(self, values: Params) -> float:
        return self.members[0].difficulty(values)

    def is_within_reach(self, values: Params) -> bool:
        return all(member.is_within_reach(values) for member in self.members)

    def usual_grid(self) -> dict[str, list[float]]:
        first, *others = (member.usual_grid() for member in self.members)
        for name, levels in first.items():
            domain = self.members[0].scalars[name]
            if others and not domain.is_ratio:
                every = levels + [value for grid in others for value in grid[name]]
                first[name] = domain.levels(min(every), max(every))
        return first

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        paths, *_ = (member.paths(candidates) for member in self.members)  # it also prepares them
        return [Path(path.candidates, [fold]) for path in paths for fold in path.folds]

    def _joined(self, batches: list[list[Fits]]) -> Fits:
        return WrappedFits(batches, [member.folds[batches[0][0].fold] for member in self.members])

    def walk(self, path: Path, candidates: Sequence[Params], **options: Any) -> Walk:
        size = max(2**22 * len(self.folds) // self.state_size(), 4)
        for first in range(0, len(path.candidates), size):
            part = Path(path.candidates[first : first + size], path.folds)
            walks = [list(member.walk(part, candidates)) for member in self.members]
            indices = [index for some, _ in walks[0] for index in some]
            yield indices, self._joined([[fits for _, fits in walk] for walk in walks])

    def relax(
        self, values: Params, states: Sequence[WarmStart], penalty: float, moving: Collection[str]
    ) -> list[FoldRelaxation]:
        by_fold = [
            state.parts if isinstance(state, _JoinedRelaxation) else state for state in states
        ]
        by_member = [
            member.relax(values, [parts and parts[k] for parts in by_fold], penalty, moving)
            for k, member in enumerate(self.members)
        ]
        return [
            _JoinedRelaxation(
                self._joined([[part.lower] for part in parts]),
                self._joined([[part.relaxed] for part in parts]),
                sum(part.violation for part in parts) / len(parts),
                {name: sum(part.gradient[name] for part in parts) / len(parts) for name in moving},
                parts,
            )
            for parts in zip(*by_member)
        ]


def members_of(family: Family) -> Sequence[Any]:
    """List the family of each model inside a meta-estimator, or else the family itself."""
    if isinstance(family, WrappedFamily):
        return family.members
    return [family]


def on_other_folds(family: Family, by_member: Sequence[Sequence[Fold]]) -> Any:
    """Make the same family on other folds, which are given for each of its members."""
    members = [member.on_folds(folds) for member, folds in zip(members_of(family), by_member)]
    return WrappedFamily(members) if isinstance(family, WrappedFamily) else members[0]

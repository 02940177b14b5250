"""The grid stage: every seed on the fast path, keeping the leading branches for refinement."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.utils import assert_all_finite

from .._exceptions import NotModelled
from .._sklearn import Callbacks
from .._typing import Params
from ..models._coordinates import Axis, Box, Factors
from ..models._family import Family, Fold, Options
from ._branches import Branch
from ._evaluator import Cell, Evaluator
from ._folds import Dataset, build_folds
from ._progress import Progress
from ._scoring import Scoring
from ._space import expand, seeds
from ._table import Table
from ._workers import Workers

LEADING_BRANCHES = 3


@dataclass
class Leader:
    """A branch that is worth refining. `ranking` lists its candidates, best first."""

    evaluator: Evaluator
    box: Box
    cells: list[list[Cell]]
    ranking: list[int]
    score: float


def box_of(branch: Branch, family: Family) -> Box:
    axes = {}
    for name in branch.points[0]:
        values = [point[name] for point in branch.points]
        if min(values) < max(values):
            axes[name] = Axis.spanning(values, branch.family.scalars[name])
    vectors = {}
    for name, spec in branch.vectors.items():
        bases = family.own_vectors(name)
        if len(lengths := sorted({len(base) for base in bases})) > 1:
            raise ValueError(
                f"Elementwise needs {branch.prefix + name} to have one length, but it differs "
                f"between folds: {lengths}. Fix the number of columns, for instance by giving "
                "OneHotEncoder its categories."
            )
        strength = 0.0 if spec.shrinkage == "auto" else float(spec.shrinkage)
        vectors[name] = Factors(bases[0].copy(), float(spec.low), float(spec.high), strength)
    return Box(axes, vectors)


class GridStage:
    """Fills the table's grid rows, as far as the fast path reaches."""

    def __init__(
        self,
        data: Dataset,
        table: Table,
        scoring: Scoring,
        options: Options,
        workers: Workers,
        progress: Progress,
        callbacks: Callbacks,
    ) -> None:
        self.data, self.table, self.scoring, self.options = data, table, scoring, options
        self.workers, self.progress, self.callbacks = workers, progress, callbacks
        self.leaders: list[Leader] = []
        self.reasons: list[str] = []  # why real fits are needed
        self.errors: list[str] = []  # what went wrong, and should go wrong in real fits too
        self.unconverged: list[str] = []  # advice, once for each such fit
        self.axes_of_row: dict[int, dict[str, Axis]] = {}

    def run(self, branches: Sequence[Branch], automatic: bool) -> None:
        if branches and (target := np.asarray(self.data.y)).dtype.kind == "f":
            assert_all_finite(target, input_name="y")  # no step of a pipeline can mend y
        by_preprocessing = defaultdict(list)
        for branch in branches:
            by_preprocessing[branch.preprocessing()].append(branch)
        for alike in by_preprocessing.values():
            folds = self._folds(alike[0])
            for branch in alike if folds else ():
                if (found := self._family(branch, folds)) is not None:
                    if automatic:
                        self._seed_usual_ranges(branch, found[0])
                    self._evaluate(branch, *found)

    def _folds(self, branch: Branch) -> list[Fold | Exception]:
        try:
            return build_folds(branch.estimator, branch.family, self.data, self.scoring.with_train)
        except NotModelled as reason:
            self.reasons.append(str(reason))
        except (ValueError, TypeError) as error:
            if not branch.prefix:  # no step could mend the data, so every fit would fail
                raise
            self.errors.append(str(error))
        return []

    def _family(
        self, branch: Branch, folds: Sequence[Fold | Exception]
    ) -> tuple[Family, list[int]] | None:
        usable = {
            split: fold
            for split, fold in enumerate(folds)
            if isinstance(fold, Fold) and branch.family.can_fit(fold)
        }
        try:
            if usable:
                return branch.family(branch.final, list(usable.values()), self.options), list(
                    usable
                )
            failures = (str(fold) for fold in folds if isinstance(fold, Exception))
            self.errors.append(next(failures, "no fold has enough rows or classes"))
        except NotModelled as reason:
            self.reasons.append(str(reason))
        except (ValueError, TypeError) as error:
            self.errors.append(str(error))
        return None

    def _seed_usual_ranges(self, branch: Branch, family: Family) -> None:
        ranges = family.usual_ranges()
        (branch.points,) = expand(
            {name: seeds(name, *ends, False) for name, ends in ranges.items()}
        )
        branch.rows = list(range(len(branch.points)))
        self.table.extend([branch.full_names(point) for point in branch.points], "grid")
        self.progress.start(self.table.n_splits, len(branch.points))

    def _evaluate(self, branch: Branch, family: Family, splits: list[int]) -> None:
        box = box_of(branch, family)
        evaluator = Evaluator(branch, family, splits, self.scoring)
        axes = branch.full_names(box.axes)
        for row in branch.rows:
            self.axes_of_row[row] = axes
            for name, factors in box.vectors.items():
                self.table.params[row][branch.prefix + name] = factors.base.copy()
        cells: list[list[Cell]] = [[] for _ in branch.rows]
        for found in self.workers.map(
            Evaluator.walk, evaluator, family.paths(evaluator.candidates)
        ):
            if self.workers.are_remote:
                self.progress.fits_done(len(found))
            for index, cell in found:
                cells[index].append(cell)
                self._record(branch.rows[index], cell, family)
        if box.axes or box.vectors:
            self._offer(evaluator, box, cells)
        else:
            self.workers.forget(evaluator)

    def _record(self, row: int, cell: Cell, family: Family) -> None:
        number = self.table.put(row, cell)
        if cell.outcome is None:
            return
        if not cell.converged:
            self.unconverged.append(family.advice)
        self.callbacks.fit_done(number)
        if self.progress.verbose > 1:
            params: Params = self.table.params[row]
            self.progress.cell(
                cell.split, self.table.n_splits, params, cell.score, cell.outcome["fit_time"]
            )

    def _offer(self, evaluator: Evaluator, box: Box, cells: list[list[Cell]]) -> None:
        """Keep the branch, and so its data, only while it is among the leaders."""
        for row in cells:
            row.sort(key=lambda cell: cell.split)
        scores, losses = (
            np.array([[(c.score, c.loss) for c in row] for row in cells]).mean(axis=1).T
        )
        scores = np.where(np.isnan(scores), -math.inf, scores)
        ranking = np.lexsort((losses, -scores.round(12))).tolist()
        self.leaders.append(Leader(evaluator, box, cells, ranking, scores[ranking[0]]))
        self.leaders.sort(key=lambda leader: -leader.score)
        # Seeds say little of what tuning a vector will gain, so the best such branch stays.
        with_vectors = next((leader for leader in self.leaders if leader.box.vectors), None)
        for leader in self.leaders[LEADING_BRANCHES:]:
            if leader is not with_vectors:
                self.workers.forget(leader.evaluator)
                self.leaders = [other for other in self.leaders if other is not leader]

"""The grid stage: every seed on the fast path, keeping the leading branches for refinement."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import assert_all_finite

from .._exceptions import NotModelled
from .._typing import Params
from ..models._coordinates import Axis, Box, Factors
from ..models._family import MayStopShort, Options, Relaxable, WithVectors
from ..models._folds import Fold
from ._branches import Branch, configured
from ._evaluator import Cell, Evaluator
from ._folds import Dataset, FoldMaker, Split, transformed_splits
from ._pipelines import anatomy
from ._progress import Progress
from ._refusals import Refusals
from ._scoring import Scoring
from ._space import Elementwise, expand, seeds
from ._table import Origin, Table
from ._workers import Workers
from ._wrappers import WrappedFamily, members_of

LEADING_BRANCHES = 3


@dataclass
class Leader:
    """A branch that is worth refining. `ranking` lists its candidates, best first."""

    evaluator: Evaluator
    box: Box
    cells: list[list[Cell]]
    ranking: list[int]
    score: float
    origin: Origin


def _factors(name: str, spec: Elementwise, family: Any, prefix: str) -> Factors:
    bases = family.own_vectors(name)
    if len(lengths := sorted({len(base) for base in bases})) > 1:
        raise ValueError(
            f"Elementwise needs {prefix + name} to have one length, but it differs "
            f"between folds: {lengths}. Fix the number of columns, for instance by giving "
            "OneHotEncoder its categories."
        )
    factors = Factors(bases[0].copy(), float(spec.low), float(spec.high))
    if spec.shrinkage == "prior":
        return factors._replace(shrinkage=_prior_pull(members_of(family)[0]), relative=True)
    return (
        factors if spec.shrinkage == "auto" else factors._replace(shrinkage=float(spec.shrinkage))
    )


def _prior_pull(family: WithVectors) -> float:
    """The more rows validate, the less a prior counts."""
    return family.prior / family.n_validated()


def box_of(evaluator: Evaluator) -> Box:
    branch, axes = evaluator.branch, {}
    for name in branch.variants[0].points[0]:
        values = [candidate[name] for candidate in evaluator.candidates]
        if min(values) < max(values) and branch.prefix + name not in branch.held:
            axes[name] = Axis.spanning(values, branch.family.scalars[name])
    specs = branch.vectors.items()
    return Box(axes, {n: _factors(n, spec, evaluator.family, branch.prefix) for n, spec in specs})


class GridStage:
    """Fills the table's grid rows, as far as the fast path reaches.

    If it is `exact`, nothing will be refined, and all errors are left to real fits.
    """

    def __init__(
        self, table: Table, scoring: Scoring, options: Options, workers: Workers, exact: bool
    ) -> None:
        self.table, self.scoring, self.options, self.workers = table, scoring, options, workers
        self.data: Dataset = scoring.data
        self.progress: Progress = workers.progress
        self._exact, self._automatic = exact, False
        self.leaders: list[Leader] = []
        self.reasons: list[str] = []  # why real fits are needed
        self.errors: list[str] = []  # what went wrong, and should go wrong in real fits too
        self.unconverged: list[str] = []  # advice, once for each such fit

    def run(self, branches: Sequence[Branch], automatic: bool) -> None:
        self._automatic = automatic
        if branches and not self._exact and (y := np.asarray(self.data.y)).dtype.kind == "f":
            assert_all_finite(y, input_name="y")  # no step of a pipeline can mend y
        by_preprocessing = defaultdict(list)
        for branch in branches:
            by_preprocessing[branch.preprocessing()].append(branch)
        transformed = []
        for alike in by_preprocessing.values():
            maker = FoldMaker(
                alike[0].estimator, alike[0].family, self.data, self.scoring.with_train
            )
            if maker.shares_its_rows():
                self._on_splits(alike, self._shared_folds(maker, alike[0]))
            else:
                transformed.append((maker, alike))
        made = transformed_splits([maker for maker, _ in transformed], self.workers.n_jobs)
        for (_, alike), splits in zip(transformed, made):
            self._on_splits(alike, splits)

    def _shared_folds(self, maker: FoldMaker, branch: Branch) -> list[Split]:
        try:
            return maker.shared_folds()
        except NotModelled as reason:
            return [reason]
        except (ValueError, TypeError) as error:
            if not (branch.prefix or self._exact):  # nothing could mend the data: every fit fails
                raise
            return [error]

    def _on_splits(self, branches: list[Branch], splits: list[Split]) -> None:
        if reasons := [str(split) for split in splits if isinstance(split, NotModelled)]:
            self.reasons += reasons
            return
        for branch in branches:
            usable = _usable(branch, splits)
            if not usable:
                failures = (str(split) for split in splits if isinstance(split, Exception))
                self.errors.append(next(failures, "no fold has enough rows or classes"))
            elif self._drop_refused(branch, list(usable.values())):
                family = self._family(branch, list(usable.values()))
                if family is not None and self._automatic:
                    family = self._seed_usual_ranges(branch, family, list(usable.values()))
                if family is not None:
                    self._evaluate(Evaluator(branch, family, list(usable), self.scoring))

    def _drop_refused(self, branch: Branch, splits: list[list[Fold]]) -> bool:
        """Leave the variants that the estimator refuses to real fits. False if none remains."""
        refusals, accepted = Refusals(branch.family, splits[0][0]), []
        for variant in branch.variants:
            if not refusals.refuses(variant.model):
                accepted.append(variant)
            elif not self._automatic and len(splits) == self.table.n_splits:
                self.table.doomed.append(variant.rows)
        branch.variants = accepted
        return bool(accepted)

    def _family(self, branch: Branch, splits: list[list[Fold]]) -> Relaxable | None:
        points = [point for variant in branch.variants for point in variant.points]
        moving = {name for name in points[0] if any(p[name] != points[0][name] for p in points)}
        is_wrapped = anatomy(branch.estimator).wrapper is not None
        options = self.options._replace(
            moving=frozenset(branch.family.tunable(branch.model) if self._automatic else moving),
            reads_values=self.scoring.reads_values(branch.estimator),
        )
        try:
            if is_wrapped and not options.settings.accelerate:
                raise NotModelled("accelerate=False does not reach inside a meta-estimator")
            kind: Any = branch.family
            members = [kind(branch.model, folds, options) for folds in zip(*splits)]
            return WrappedFamily(members) if is_wrapped else members[0]
        except NotModelled as reason:
            self.reasons.append(str(reason))
        except (ValueError, TypeError) as error:
            self.errors.append(str(error))
        return None

    def _seed_usual_ranges(
        self, branch: Branch, family: Relaxable, splits: list[list[Fold]]
    ) -> Relaxable | None:
        (variant,) = branch.variants
        if settings := branch.full_names(family.usual_settings()):
            variant.fixed, variant.estimator = settings, configured(variant.estimator, settings)
            if (found := self._family(branch, splits)) is None:
                return None
            family = found
        ranges = family.usual_ranges()
        if usual := getattr(branch.family, "usual_vectors", ()):
            # The tied optimum is then only a place to start from, so less is spent on it.
            lines = {name: np.geomspace(*ends, 4).tolist() for name, ends in ranges.items()}
            family.n_starts = 1
        else:
            lines = {name: seeds(name, *ends, False) for name, ends in ranges.items()}
        (grid,) = expand(lines)
        variant.points, variant.rows = grid.candidates, list(range(len(grid.candidates)))
        branch.vectors = {name: Elementwise(shrinkage="prior") for name in usual}
        self.table.extend([branch.candidate(point) for point in variant.points], "grid")
        self.progress.start(self.table.n_splits, len(variant.points))
        return family

    def _evaluate(self, evaluator: Evaluator) -> None:
        branch, family, table = evaluator.branch, evaluator.family, self.table
        box = box_of(evaluator)
        for name, factors in box.vectors.items():
            for row in (row for rows in evaluator.rows for row in rows):
                table.params[row][branch.prefix + name] = factors.base.copy()
        cells: list[list[Cell]] = [[] for _ in evaluator.rows]

        def receive(found: list[tuple[int, Cell]]) -> None:
            if self.workers.are_remote:
                self.progress.fits_done(len(found))
            for index, cell in found:
                cells[index].append(cell)
                for row in evaluator.rows[index]:
                    table.put(row, cell)
                if not cell.converged:
                    self.unconverged.append(family.advice)

        self.workers.for_each(
            Evaluator.walk, evaluator, family.paths(evaluator.candidates), receive
        )
        allowances = [m.allowance(1.0) for m in members_of(family) if isinstance(m, MayStopShort)]
        origin = Origin(branch.family, branch.full_names(box.axes), allowances)
        for values, rows, own in zip(evaluator.candidates, evaluator.rows, cells):
            loss = sum(cell.loss for cell in own) / len(own)
            table.origins |= dict.fromkeys(rows, Origin(*origin[:3], loss, rows))
            if any(cell.outcome is None for cell in own) and (more := family.safeguards(values)):
                table.safeguards |= dict.fromkeys(rows, branch.full_names(more))
        if (box.axes or box.vectors) and family.is_convex and not self._exact:
            variants: list[Params] = [variant.fixed for variant in branch.variants]
            self._offer(evaluator, box, cells, origin._replace(variants=variants))
        else:
            self.workers.forget(evaluator)

    def _offer(
        self, evaluator: Evaluator, box: Box, cells: list[list[Cell]], origin: Origin
    ) -> None:
        """Keep the branch, and so its data, only while it is among the leaders."""
        for row in cells:
            row.sort(key=lambda cell: cell.split)
        with np.errstate(invalid="ignore"):
            scores, losses = np.array([[c[2:4] for c in row] for row in cells]).mean(axis=1).T
        scores = np.where(np.isnan(scores), -math.inf, scores)
        ranking = np.lexsort((losses, -scores.round(12))).tolist()
        self.leaders.append(Leader(evaluator, box, cells, ranking, scores[ranking[0]], origin))
        self.leaders.sort(key=lambda leader: -leader.score)
        # Seeds say little of what tuning a vector will gain, so the best such branch stays.
        with_vectors = next((leader for leader in self.leaders if leader.box.vectors), None)
        for leader in self.leaders[LEADING_BRANCHES:]:
            if leader is not with_vectors:
                self.workers.forget(leader.evaluator)
                self.leaders = [other for other in self.leaders if other is not leader]


def _usable(branch: Branch, splits: list[Split]) -> dict[int, list[Fold]]:
    """By split. They all have as many models; one that lacks a class may have fewer."""
    made = {number: split for number, split in enumerate(splits) if isinstance(split, list)}
    usual = Counter(map(len, made.values())).most_common(1)
    return {
        number: folds
        for number, folds in made.items()
        if len(folds) == usual[0][0] and all(map(branch.family.can_fit, folds))
    }

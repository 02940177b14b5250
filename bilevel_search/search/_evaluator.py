"""A branch with its data: it turns hyperparameters into scored cells of the results."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any, NamedTuple

from sklearn.base import clone

from .._typing import Estimator, Params
from ..models._family import Family, Fits, Fold, Path
from ._branches import Branch
from ._pipelines import with_final_step
from ._progress import Progress
from ._scoring import Scoring


class Cell(NamedTuple):
    """One candidate on one split."""

    split: int
    outcome: Params | None  # as scikit-learn records a fit; None asks for a real one
    score: float
    loss: float
    converged: bool
    warm_start: Any


class Evaluator:
    """Threads share it, and a Dask cluster is sent it once."""

    def __init__(self, branch: Branch, family: Family, splits: list[int], scoring: Scoring) -> None:
        self.branch, self.family, self.splits, self.scoring = branch, family, splits, scoring
        own = family.own_values()
        self.candidates = [own | point for point in branch.points]
        lower_level_size = sum(sum(fold.X.shape) for fold in family.folds)
        self._keeps_starts = len(self.candidates) * lower_level_size < 2e6

    def estimator(self, fits: Fits, index: int, values: Params, fold: Fold) -> Estimator:
        """The user's estimator, as if it had been fitted on the fold."""
        final = clone(self.branch.final).set_params(**values)
        fits.fill(index, final)
        if not hasattr(final, "n_features_in_"):
            final.n_features_in_ = fold.X.shape[1]
        if fold.feature_names is not None:
            final.feature_names_in_ = fold.feature_names
        return with_final_step(fold.pipeline, final)

    def scores(self, fits: Fits, values: Sequence[Params], fold: Fold, on_train: bool) -> list[Any]:
        return self.scoring.scores(
            fits, fold, on_train, lambda index: self.estimator(fits, index, values[index], fold)
        )

    def cells(self, fits: Fits, values: Sequence[Params], keep_starts: bool = False) -> list[Cell]:
        fold, began = self.family.folds[fits.fold], perf_counter()
        tests = self.scores(fits, values, fold, on_train=False)
        score_time = (perf_counter() - began) / len(values)
        trains = self.scores(fits, values, fold, on_train=True) if self.scoring.with_train else None
        split, primary, cells = self.splits[fits.fold], self.scoring.primary, []
        facts = zip(tests, fits.seconds.tolist(), fits.losses.tolist(), fits.converged.tolist())
        for index, (test, seconds, loss, converged) in enumerate(facts):
            outcome = None
            if not fits.needs_real_fit(index):
                outcome = {"fit_error": None, "test_scores": test}
                outcome["fit_time"], outcome["score_time"] = seconds, score_time
                if trains is not None:
                    outcome["train_scores"] = trains[index]
            start = fits.warm_starts[index] if keep_starts else None
            cells.append(Cell(split, outcome, primary(test), loss, converged, start))
        return cells

    def walk(self, path: Path, progress: Progress) -> list[tuple[int, Cell]]:
        """Solve and score a path. Each cell comes with its candidate's index in the branch."""
        found: list[tuple[int, Cell]] = []
        for indices, fits in self.family.walk(path, self.candidates):
            values = [self.candidates[index] for index in indices]
            found += zip(indices, self.cells(fits, values, self._keeps_starts))
            progress.fits_done(len(indices))
        return found

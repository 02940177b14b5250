"""A branch with its data: it turns hyperparameters into scored cells of the results."""

import math
from collections.abc import Sequence
from time import perf_counter
from traceback import format_exc
from typing import Any, NamedTuple

from sklearn.base import clone

from .._exceptions import SolverError
from .._typing import Estimator, Params
from ..models._family import Fits, Path, Relaxable
from ..models._folds import Fold
from ._branches import Branch
from ._pipelines import assembled
from ._progress import Progress
from ._scoring import Judge, Scoring
from ._wrappers import WrappedFits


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

    def __init__(
        self, branch: Branch, family: Relaxable, splits: Sequence[int], scoring: Scoring
    ) -> None:
        self.branch, self.family, self.splits, self.scoring = branch, family, splits, scoring
        self._judge = Judge(scoring, branch.estimator, branch.model)
        own, points = branch.family.own_values(branch.model), branch.rows_by_point()
        self.candidates = [own | point for point, _ in points]
        self.rows = [rows for _, rows in points]  # of the table, for each candidate
        self._keeps_starts = len(self.candidates) * family.state_size() < 2e6

    def _model(self, values: Params, fits: Fits, index: int, fold: Fold) -> Estimator:
        model = clone(self.branch.model).set_params(**self.branch.named(values))
        fits.fill(index, model)
        if not hasattr(model, "n_features_in_"):
            model.n_features_in_ = fold.X.shape[1]
        if fold.feature_names is not None:
            model.feature_names_in_ = fold.feature_names
        return model

    def estimator(self, fits: Fits, index: int, values: Params) -> Estimator:
        """The user's estimator, as if it had been fitted on the fold."""
        fold = self.family.folds[fits.fold]
        pieces = fits.pieces(index) if isinstance(fits, WrappedFits) else [(fits, index, fold)]
        return assembled(fold.shell, (self._model(values, *piece) for piece in pieces))

    def scores(self, fits: Fits, values: Sequence[Params], on_train: bool) -> list[Any]:
        fold = self.family.folds[fits.fold]
        return self._judge.scores(
            fits, fold, on_train, lambda i: self.estimator(fits, i, values[i])
        )

    def cells(self, fits: Fits, values: Sequence[Params], keep_starts: bool = False) -> list[Cell]:
        began = perf_counter()
        tests = self.scores(fits, values, on_train=False)
        score_time = (perf_counter() - began) / len(values)
        trains = self.scores(fits, values, on_train=True) if self.scoring.with_train else None
        split, primary, cells = self.splits[fits.fold], self.scoring.primary, []
        arrays = fits.seconds, fits.losses, fits.converged, fits.handed_back
        facts = zip(tests, *(array.tolist() for array in arrays))
        for index, (test, seconds, loss, converged, handed_back) in enumerate(facts):
            outcome = None
            if not handed_back:
                outcome = {"fit_error": None, "test_scores": test}
                outcome["fit_time"], outcome["score_time"] = seconds, score_time
                if trains is not None:
                    outcome["train_scores"] = trains[index]
            start = fits.warm_starts[index] if keep_starts and not handed_back else None
            cells.append(Cell(split, outcome, primary(test), loss, converged or handed_back, start))
        return cells

    def walk(self, path: Path, progress: Progress) -> list[tuple[int, Cell]]:
        """Solve and score a path. Each cell comes with its candidate's index in the branch."""
        found: list[tuple[int, Cell]] = []
        began = perf_counter()
        try:
            for indices, fits in self.family.walk(path, self.candidates):
                values = [self.candidates[index] for index in indices]
                found += zip(indices, self.cells(fits, values, self._keeps_starts))
                progress.fits_done(len(indices))
        except SolverError:
            if self.scoring.error_score == "raise":
                raise
            if len(path.candidates) == len(path.folds) == 1:
                return [(path.candidates[0], self._failure(path.folds[0], perf_counter() - began))]
            singles = (Path([index], [fold]) for index in path.candidates for fold in path.folds)
            return [each for single in singles for each in self.walk(single, progress)]
        return found

    def _failure(self, fold: int, seconds: float) -> Cell:
        outcome = {"fit_error": format_exc(), "test_scores": self.scoring.failed()}
        outcome |= {"fit_time": seconds, "score_time": 0.0}
        if self.scoring.with_train:
            outcome["train_scores"] = self.scoring.failed()
        return Cell(self.splits[fold], outcome, math.nan, math.inf, True, None)

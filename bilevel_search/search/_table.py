"""The rows of `cv_results_` while they are being filled."""

from collections.abc import Sequence

from .. import _sklearn
from .._memory import require_memory
from .._typing import Estimator, Params
from ._evaluator import Cell
from ._folds import Dataset

_BYTES_PER_CELL = 700


class Table:
    """An outcome for each candidate and split. What the fast path leaves empty gets a real fit."""

    def __init__(self, n_splits: int) -> None:
        self.n_splits = n_splits
        self.params: list[Params] = []
        self.stages: list[str] = []
        self.outcomes: list[Params | None] = []
        self._n_handed_back = 0

    def extend(self, candidates: Sequence[Params], stage: str) -> None:
        n_cells = len(candidates) * self.n_splits
        require_memory(
            n_cells * _BYTES_PER_CELL,
            f"Recording {n_cells:,} fits",
            "Use fewer splits, or ranges in place of long lists.",
        )
        self.params += candidates
        self.stages += [stage] * len(candidates)
        self.outcomes += [None] * n_cells

    def put(self, row: int, cell: Cell) -> int:
        number = row * self.n_splits + cell.split
        self.outcomes[number] = cell.outcome
        self._n_handed_back += cell.outcome is None
        return number

    def add_refined(self, params: Params, cells: Sequence[Cell]) -> None:
        self.extend([dict(params)], "bilevel")
        for cell in cells:
            self.put(len(self.params) - 1, cell)

    def copy_scores(self, source: int, row: int) -> None:
        def outcomes(row: int) -> slice:
            return slice(row * self.n_splits, (row + 1) * self.n_splits)

        self.outcomes[outcomes(row)] = self.outcomes[outcomes(source)]

    def fit_the_rest(
        self, search: Estimator, scorer: object, data: Dataset, callbacks: _sklearn.Callbacks
    ) -> list[Params]:
        """Make the real fits that are still missing, and return their outcomes."""
        missing = [number for number, outcome in enumerate(self.outcomes) if outcome is None]
        jobs = [
            {
                "parameters": self.params[row],
                "train": data.splits[split][0],
                "test": data.splits[split][1],
                "scorer": scorer,
                "fit_params": data.fit_params,
                "score_params": data.score_params,
                "split_progress": (split, self.n_splits),
                "candidate_progress": (row, len(self.params)),
                **callbacks.for_fit(row * self.n_splits + split),
            }
            for row, split in (divmod(number, self.n_splits) for number in missing)
        ]
        few = self._n_handed_back >= len(jobs)
        outcomes = _sklearn.fit_and_score(search, data.X, data.y, jobs, few) if jobs else []
        for number, outcome in zip(missing, outcomes):
            self.outcomes[number] = outcome
        return outcomes

    def filled(self) -> list[Params]:
        return [outcome for outcome in self.outcomes if outcome is not None]

"""The rows of `cv_results_` while they are being filled."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

from .. import _sklearn
from .._callbacks import Callbacks
from .._memory import require_memory
from .._typing import Estimator, Params
from ..models._coordinates import Axis
from ..models._family import Family
from ._evaluator import Cell
from ._folds import Dataset
from ._progress import Progress

_BYTES_PER_CELL = 700


class Origin(NamedTuple):
    """What the refit needs to know of a row on the fast path."""

    family: type[Family]
    axes: dict[str, Axis]  # by full name
    allowances: list[float]  # for each model inside the estimator, per unit of `loss`
    loss: float = 0.0
    tied: Sequence[int] = ()  # grid rows that share this one's solve, itself included
    variants: Sequence[Params] = ()  # for a refined row: the fixed parameters that it could have


class Table:
    """An outcome for each candidate and split. What the fast path leaves empty gets a real fit."""

    def __init__(
        self,
        search: Estimator,
        scorer: Any,
        data: Dataset,
        progress: Progress,
        callbacks: Callbacks,
    ) -> None:
        self._search, self._scorer, self._data = search, scorer, data
        self._progress, self._callbacks, self.n_splits = progress, callbacks, len(data.splits)
        self.params: list[Params] = []
        self.stages: list[str] = []
        self.outcomes: list[Params | None] = []
        self.origins: dict[int, Origin] = {}
        self.safeguards: dict[int, Params] = {}  # by row, for its real fits
        self.doomed: list[list[int]] = []  # groups of rows that should all fail in one way
        self.n_capped = 0
        self._real: set[int] = set()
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

    def _numbers(self, row: int) -> range:
        return range(row * self.n_splits, (row + 1) * self.n_splits)

    def put(self, row: int, cell: Cell) -> None:
        if cell.outcome is None:
            self._n_handed_back += 1
        else:
            self._store(row * self.n_splits + cell.split, cell.outcome)

    def _store(self, number: int, outcome: Params) -> None:
        self.outcomes[number] = outcome
        if self._callbacks.are_listening or self._progress.verbose > 1:
            row, split = divmod(number, self.n_splits)
            if self.stages[row] == "grid":
                self._callbacks.fit_done(number, self._data.splits[split][0], self._data.fit_params)
                self._progress.cell(split, row, self.params[row], outcome)

    def add_refined(self, params: Params, cells: Sequence[Cell], origin: Origin) -> None:
        self.extend([dict(params)], "bilevel")
        self.origins[len(self.params) - 1] = origin
        for cell in cells:
            self.put(len(self.params) - 1, cell)

    def is_mostly_real(self, row: int) -> bool:
        return 2 * len(self._real.intersection(self._numbers(row))) > self.n_splits

    def refit_really(self, rows: Sequence[int]) -> None:
        """Replace the fast path's outcomes in these rows."""
        for number in {number for row in rows for number in self._numbers(row)} - self._real:
            self.outcomes[number] = None
            self._n_handed_back += 1
        self.fit_the_rest()

    def fit_the_rest(self) -> list[Params]:
        """Make the real fits that are still missing, and return their outcomes."""
        doomed, self.doomed = self.doomed, []
        self._n_handed_back += len(doomed)
        firsts = self._fit([rows[0] * self.n_splits for rows in doomed])
        for rows, outcome in zip(doomed, firsts):
            others = [number for row in rows for number in self._numbers(row)][1:]
            for number in others if outcome["fit_error"] is not None else ():
                self._store(number, dict(outcome))
        return self._fit(
            [number for number, outcome in enumerate(self.outcomes) if outcome is None]
        )

    def _fit(self, numbers: list[int]) -> list[Params]:
        if not numbers:
            return []
        data = self._data
        jobs = [
            {
                "parameters": self.params[row] | self.safeguards.get(row, {}),
                "train": data.splits[split][0],
                "test": data.splits[split][1],
                "scorer": self._scorer,
                "fit_params": data.fit_params,
                "score_params": data.score_params,
                "split_progress": (split, self.n_splits),
                "candidate_progress": (row, len(self.params)),
                **self._callbacks.for_fit(row * self.n_splits + split),
            }
            for row, split in (divmod(number, self.n_splits) for number in numbers)
        ]
        few = self._n_handed_back >= len(jobs)
        is_capped = any(number // self.n_splits in self.safeguards for number in numbers)
        with self._counting_capped_fits() if is_capped else nullcontext():
            outcomes = _sklearn.fit_and_score(self._search, data.X, data.y, jobs, few)
        for number, outcome in zip(numbers, outcomes):
            self.outcomes[number] = outcome
        self._real.update(numbers)
        return outcomes

    @contextmanager
    def _counting_capped_fits(self) -> Iterator[None]:
        """libsvm's own warning would name a max_iter that the user never set."""
        text, show = "Solver terminated early", warnings.showwarning

        def count(message: Any, *details: Any, **named: Any) -> None:
            if str(message).startswith(text):
                self.n_capped += 1
            else:
                show(message, *details, **named)

        with warnings.catch_warnings():
            warnings.filterwarnings("always", text)
            warnings.showwarning = count
            yield

    def drop_data(self) -> None:
        """The splits of a long table would add to the refit's memory. Ties may yet need them."""
        if all(len(origin.tied) < 2 for origin in self.origins.values()):
            del self._data, self._progress  # which holds the scorer, and so the data

    def filled(self) -> list[Params]:
        return [outcome for outcome in self.outcomes if outcome is not None]

"""Telling whoever listens how the search goes: `verbose`, the bar, and scikit-learn's callbacks."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter

import numpy as np
from joblib.logger import short_format_time

from ..utils._bar import Bar
from ..utils._callbacks import Callbacks
from ..utils._typing import CallbackContext, Params, Score
from .folds._splits import Dataset

_IN_PLACE_EVERY = 0.2
_IN_A_LOG_EVERY = 2.0  # seconds between status lines


def describe(params: Params) -> str:
    """Describe a candidate in one short line."""

    def short(value: object) -> str:
        if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size:
            return f"[{value.size} values, {value.min():.3g} to {value.max():.3g}]"
        if isinstance(value, float):
            return f"{value:.4g}"
        return str(value)

    return ", ".join(f"{name}={short(params[name])}" for name in sorted(params))


def _scores_text(outcome: Params) -> str:
    """Write the scores in scikit-learn's format, which scripts parse."""
    test = outcome["test_scores"]
    train = outcome.get("train_scores")
    if not isinstance(test, dict):
        if train is None:
            return f", score={test:.3f}"
        return f", score=({train=:.3f}, {test=:.3f})"
    trains = {name: "" if train is None else f"train={train[name]:.3f}, " for name in test}
    return "".join(f" {name}: ({trains[name]}test={test[name]:.3f})" for name in sorted(test))


class Progress:
    """`verbose` prints as in scikit-learn. Given the `primary` score, it shows the solver too."""

    def __init__(
        self,
        verbose: int = 0,
        callbacks: Callbacks | None = None,
        primary: Callable[[Score], float] | None = None,
        bar: Bar | None = None,
    ) -> None:
        self.verbose = int(verbose)
        self._callbacks = callbacks
        self._primary = primary
        self._bar = bar
        self.shows_time_left = bar is not None
        self._candidates: list[Params] = []
        self._data: Dataset | None = None
        self._n_trials: int | None = None
        self._n_splits = self._n_done = self._width = 0
        self._began = self._shown = perf_counter()

    @contextmanager
    def evaluating(
        self, candidates: list[Params], data: Dataset, context: CallbackContext = None
    ) -> Iterator[None]:
        """Surround one call of `evaluate_candidates`. `context` is the callbacks' task for it."""
        self._candidates = candidates
        self._data = data
        self._n_splits = len(data.splits)
        self._n_done = 0
        if self._callbacks is not None:
            self._callbacks.evaluating(context)
        if self._bar is not None:
            self._bar.expect(self._n_splits * len(candidates))
        try:
            yield
        finally:
            self._candidates = []
            self._data = None
            self._clear()
            if self._callbacks is not None:
                self._callbacks.evaluating(None)

    def announce(self, n_splits: int, n_candidates: int) -> None:
        self.line(1, f"Fitting {n_splits} folds for each of {n_candidates} candidates, "
                     f"totalling {n_splits * n_candidates} fits")  # fmt: skip

    def expect_trials(self, n_trials: int | None, n_splits: int) -> None:
        """Announce a search by trials. Each counts as one fit for each split."""
        self._n_trials = n_trials
        if n_trials is None:
            limit = "as many trials as the time allows"
        else:
            limit = f"{n_trials} trials"
        self.line(1, f"Fitting up to {n_splits} folds for each of {limit}")
        if self._bar is not None and n_trials is not None:
            self._bar.expect(n_trials * n_splits)

    def trials_done(self, count: int, n_splits: int, total: int, best_score: float) -> None:
        """Tell of `count` more trials, which make `total`."""
        if self._bar is not None:
            if self._n_trials is None:
                self._bar.expect(count * n_splits)
            self._bar.advance(count * n_splits, is_work=True)
        text = f"trial {total}: best score={best_score:.5g}"
        self.status(text)
        self.line(2, text)

    def callback_arguments(self, fit: tuple[int, int]) -> Params:
        """Return the arguments that make scikit-learn report a real fit."""
        number = fit[0] * self._n_splits + fit[1]
        if self._callbacks is None:
            return {}
        return self._callbacks.for_fit(number)

    def fits_done(
        self, outcomes: Mapping[tuple[int, int], Params], are_announced: bool, is_work: bool
    ) -> None:
        if not self._candidates:  # they are the refinement's
            return
        self._n_done += len(outcomes)
        if self._bar is not None:
            self._bar.advance(len(outcomes), is_work)
        if are_announced:
            return
        self.status(f"grid: {self._n_done}/{self._n_splits * len(self._candidates)} fits")
        callbacks = self._callbacks
        data = self._data
        if callbacks is not None and callbacks.are_listening and data is not None:
            for candidate, split in outcomes:
                number = candidate * self._n_splits + split
                callbacks.fit_done(number, data.splits[split][0], data.fit_params)
        if self.verbose > 1:
            for fit, outcome in outcomes.items():
                self._print_fit(*fit, outcome)

    def _print_fit(self, candidate: int, split: int, outcome: Params) -> None:
        params = self._candidates[candidate]
        place = f" {split + 1}/{self._n_splits}"
        if self.verbose == 2 and self._primary is not None:
            score = self._primary(outcome["test_scores"])
            self.line(2, f"[CV{place}] END {describe(params)}; score={score:.3f} "
                         f"total time={outcome['fit_time']:.1f}s")  # fmt: skip
            return
        if self.verbose <= 2:
            place = ""
        if self.verbose > 9:
            place += f"; {candidate + 1}/{len(self._candidates)}"
        text = ", ".join(f"{name}={params[name]}" for name in sorted(params))
        self.line(10, f"[CV{place}] START {text}".ljust(80, "."))
        if text:
            text += ";"
        if self.verbose > 2:
            text += _scores_text(outcome)
        text += f" total time={short_format_time(outcome['fit_time'] + outcome['score_time'])}"
        self.line(2, f"[CV{place}] END ".ljust(80 - len(text), ".") + text)

    def iteration(self, number: int, entry: Params, params: Params) -> None:
        if self.verbose or self._bar is not None:
            text = f"iP-DwCA iteration {number}: score={entry['score']:.5g}"
            self.status(text)
            state = "violation={violation:.2g} penalty={penalty:.3g} step={step_length:.2g}"
            self.line(2, f"{text} {state.format(**entry)}; {describe(params)}")

    def status(self, text: str) -> None:
        """Show a line: in place in a terminal or a notebook, and now and then in a log."""
        if self._bar is not None:
            self._bar.say("" if self._candidates else text)
        if self.verbose != 1 or self._primary is None or self._bar is not None:
            return
        in_place = "ipykernel" in sys.modules or getattr(sys.stdout, "isatty", bool)()
        now = perf_counter()
        if now - self._shown >= (_IN_PLACE_EVERY if in_place else _IN_A_LOG_EVERY):
            self._shown = now
            text = f"{text} ({now - self._began:.0f}s)"
            if in_place:
                print("\r" + text.ljust(self._width), end="", flush=True)
                self._width = len(text)
            else:
                print(text, flush=True)

    def line(self, level: int, text: str) -> None:
        if self.verbose >= level:
            self._clear()
            print(text, flush=True)

    def _clear(self) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", flush=True)
            self._width = 0

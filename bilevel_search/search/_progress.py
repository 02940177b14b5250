"""What `verbose` prints."""

import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from joblib.logger import short_format_time

from .._typing import Params


def describe(params: Params) -> str:
    def short(value: Any) -> str:
        if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size:
            return f"[{value.size} values, {value.min():.3g} to {value.max():.3g}]"
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{name}={short(params[name])}" for name in sorted(params))


def _scores_text(outcome: Params) -> str:
    """In scikit-learn's format, which scripts parse."""
    test, train = outcome["test_scores"], outcome.get("train_scores")
    if not isinstance(test, dict):
        return f", score={test:.3f}" if train is None else f", score=({train=:.3f}, {test=:.3f})"
    trains = {name: "" if train is None else f"train={train[name]:.3f}, " for name in test}
    return "".join(f" {name}: ({trains[name]}test={test[name]:.3f})" for name in sorted(test))


class Progress:
    """Level 1 keeps a status line up to date. Higher levels print each fit and iteration."""

    def __init__(
        self, verbose: int, primary: Callable[[Any], float] = float, as_sklearn: bool = False
    ) -> None:
        self.verbose, self._primary, self._as_sklearn = int(verbose), primary, as_sklearn
        self._n_splits = self._n_candidates = 0
        self._n_fits = self._n_done = self._width = 0
        self._began = self._shown = perf_counter()

    def start(self, n_splits: int, n_candidates: int) -> None:
        self._n_splits, self._n_candidates = n_splits, n_candidates
        self._n_fits = n_splits * n_candidates
        self.line(1, f"Fitting {n_splits} folds for each of {n_candidates} candidates, "
                     f"totalling {self._n_fits} fits")  # fmt: skip

    def fits_done(self, count: int) -> None:
        if self.verbose:
            self._n_done += count
            self.status(f"grid: {self._n_done}/{self._n_fits} fits")

    def cell(self, split: int, row: int, params: Params, outcome: Params) -> None:
        seconds, place = outcome["fit_time"], f" {split + 1}/{self._n_splits}"
        if self.verbose == 2 and not self._as_sklearn:
            score = self._primary(outcome["test_scores"])
            self.line(2, f"[CV{place}] END {describe(params)}; score={score:.3f} "
                         f"total time={seconds:.1f}s")  # fmt: skip
            return
        place = place * (self.verbose > 2) + f"; {row + 1}/{self._n_candidates}" * (
            self.verbose > 9
        )
        text = ", ".join(f"{name}={params[name]}" for name in sorted(params))
        self.line(10, f"[CV{place}] START {text}".ljust(80, "."))
        text += ";" * bool(text) + (_scores_text(outcome) if self.verbose > 2 else "")
        text += f" total time={short_format_time(seconds + outcome['score_time'])}"
        self.line(2, f"[CV{place}] END ".ljust(80 - len(text), ".") + text)

    def iteration(self, number: int, entry: Params) -> None:
        if self.verbose:
            text = f"iP-DwCA iteration {number}: score={entry['score']:.5g}"
            self.status(text)
            state = "violation={violation:.2g} penalty={penalty:.3g} step={step_length:.2g}"
            self.line(2, f"{text} {state.format(**entry)}; {describe(entry['params'])}")

    def status(self, text: str) -> None:
        """Rewritten in place in a terminal or a notebook; an occasional line in a log."""
        if self.verbose != 1 or self._as_sklearn:
            return
        in_place = "ipykernel" in sys.modules or getattr(sys.stdout, "isatty", bool)()
        now = perf_counter()
        if now - self._shown >= (0.2 if in_place else 2.0):
            self._shown, text = now, f"{text} ({now - self._began:.0f}s)"
            if in_place:
                print("\r" + text.ljust(self._width), end="", flush=True)
                self._width = len(text)
            else:
                print(text, flush=True)

    def line(self, level: int, text: str) -> None:
        if self.verbose >= level:
            self.clear()
            print(text, flush=True)

    def clear(self) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", flush=True)
            self._width = 0

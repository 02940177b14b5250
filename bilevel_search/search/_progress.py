"""What `verbose` prints."""

import sys
from time import perf_counter
from typing import Any

import numpy as np

from .._typing import Params


def describe(params: Params) -> str:
    def short(value: Any) -> str:
        if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size:
            return f"[{value.size} values, {value.min():.3g} to {value.max():.3g}]"
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{name}={short(params[name])}" for name in sorted(params))


class Progress:
    """Level 1 keeps a status line up to date. Higher levels print each fit and iteration."""

    def __init__(self, verbose: int) -> None:
        self.verbose = int(verbose)
        self._n_fits = self._n_done = self._width = 0
        self._began = self._shown = perf_counter()

    def start(self, n_splits: int, n_candidates: int) -> None:
        self._n_fits = n_splits * n_candidates
        self.line(1, f"Fitting {n_splits} folds for each of {n_candidates} candidates, "
                     f"totalling {self._n_fits} fits")  # fmt: skip

    def fits_done(self, count: int) -> None:
        if self.verbose:
            self._n_done += count
            self.status(f"grid: {self._n_done}/{self._n_fits} fits")

    def cell(self, split: int, n_splits: int, params: Params, score: float, seconds: float) -> None:
        self.line(2, f"[CV {split + 1}/{n_splits}] END {describe(params)}; score={score:.3f} "
                     f"total time={seconds:.1f}s")  # fmt: skip

    def iteration(self, number: int, entry: Params) -> None:
        if self.verbose:
            text = f"iP-DwCA iteration {number}: score={entry['score']:.5g}"
            self.status(text)
            state = "violation={violation:.2g} penalty={penalty:.3g} step={step_length:.2g}"
            self.line(2, f"{text} {state.format(**entry)}; {describe(entry['params'])}")

    def status(self, text: str) -> None:
        """Rewritten in place in a terminal or a notebook; an occasional line in a log."""
        if self.verbose != 1:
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

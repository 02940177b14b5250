"""A search's progress with the time left: a bar for a person, and occasional lines for a log."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from time import perf_counter
from typing import Any

from ._config import get_config

_FORMAT = (
    "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} fits, {elapsed} gone, {remaining} left{postfix}"
)
_IN_A_LOG = _FORMAT.replace("|{bar}|", ",")
_SECONDS_BETWEEN_LINES = 10.0


class Bar:
    """tqdm draws it. Fits that took no work, such as stored ones, do not count in the speed."""

    def __init__(self, title: str) -> None:
        from tqdm import tqdm  # only now, to spare every other program the import

        self._title = title
        self._format_meter = tqdm.format_meter
        self._total = self._n_done = self._n_free = 0
        self._began = perf_counter()
        self._logged = -_SECONDS_BETWEEN_LINES
        self._note = ""
        self._drawn: Any = None
        is_notebook = "ipykernel" in sys.modules
        if is_notebook and find_spec("ipywidgets"):
            from tqdm.notebook import tqdm
        is_watched = is_notebook or getattr(sys.stderr, "isatty", bool)()
        self._kind = tqdm if is_watched else None

    def expect(self, count: int) -> None:
        self._total += count
        if self._kind is not None and self._drawn is None:
            options = {"bar_format": _FORMAT, "smoothing": 0, "miniters": 0, "leave": None}
            self._drawn = self._kind(desc=self._title, total=self._total, **options)
        self._show()

    def advance(self, count: int, is_work: bool) -> None:
        self._n_done += count
        self._n_free += 0 if is_work else count
        self._show()

    def say(self, note: str) -> None:
        """What is going on besides the fits that are counted."""
        is_news = note[:6] != self._note[:6]
        self._note = note
        self._show(is_news and self._drawn is not None)

    def _show(self, at_once: bool = False) -> None:
        drawn = self._drawn
        if drawn is not None:
            drawn.total = self._total
            drawn.initial = self._n_free
            drawn.set_postfix_str(self._note, refresh=at_once)
            drawn.update(self._n_done - drawn.n)
            return
        elapsed = perf_counter() - self._began
        if self._total and (at_once or elapsed - self._logged >= _SECONDS_BETWEEN_LINES):
            self._logged = elapsed
            options = {"postfix": self._note, "initial": self._n_free}
            line = self._format_meter(
                self._n_done,
                self._total,
                elapsed,
                None,
                self._title,
                bar_format=_IN_A_LOG,
                **options,
            )
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        self._note = ""
        self._show(at_once=self._drawn is None)
        if self._drawn is not None:
            self._drawn.close()


@contextmanager
def progress_bar(title: str) -> Iterator[Bar | None]:
    """None unless the settings ask for one."""
    if get_config()["progress"] and sys.stderr is not None:
        bar = Bar(title)
    else:
        bar = None
    try:
        yield bar
    finally:
        if bar is not None:
            bar.close()

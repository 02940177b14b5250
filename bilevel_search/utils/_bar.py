"""A search's progress with the time left: a bar for a person, and occasional lines for a log."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial

from ._config import get_config

_FORMAT = (
    "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} fits, {elapsed} gone, {remaining} left{postfix}"
)
_IN_A_LOG = _FORMAT.replace("|{bar}|", ",")
_SECONDS_BETWEEN_LINES = 10.0


class Bar:
    """Fits that took no work, such as stored ones, do not count in the speed."""

    def __init__(self, title: str) -> None:
        from tqdm.auto import tqdm  # only now, to spare every other program the import

        class Lines(tqdm):
            status_printer = staticmethod(lambda file: partial(print, file=file, flush=True))

        options = {"desc": title, "total": 0, "smoothing": 0, "miniters": 0, "delay": 1e-6}
        if "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)():
            self._tqdm = tqdm(bar_format=_FORMAT, **options)
        else:
            self._tqdm = Lines(
                bar_format=_IN_A_LOG, mininterval=_SECONDS_BETWEEN_LINES, position=0, **options
            )

    def expect(self, count: int) -> None:
        self._tqdm.total += count

    def advance(self, count: int, is_work: bool) -> None:
        if not is_work:
            self._tqdm.initial += count
        self._tqdm.update(count)

    def say(self, note: str) -> None:
        """Show what is going on besides the fits that are counted."""
        self._tqdm.set_postfix_str(note, refresh=False)
        self._tqdm.update(0)

    def close(self) -> None:
        self._tqdm.set_postfix_str("", refresh=False)
        self._tqdm.delay = 0
        self._tqdm.close()


@contextmanager
def progress_bar(title: str) -> Iterator[Bar | None]:
    """Yield a bar, or None unless the settings ask for one."""
    if not get_config()["progress"] or sys.stderr is None:
        yield None
        return
    with closing(Bar(title)) as bar:
        yield bar

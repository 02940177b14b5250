"""The end of a search's `timeout`."""

import math
from time import time


class OutOfTime(Exception):
    """Work is abandoned because the deadline has passed. It never reaches users."""


class Deadline:
    """It binds only once the search has a row. Its clock is one that other machines share."""

    def __init__(self, seconds: float | None) -> None:
        self.is_set = seconds is not None
        self._end = math.inf if seconds is None else time() + seconds
        self._binds = False

    def note_a_row(self) -> None:
        """Record that some candidate has a score on every split."""
        self._binds = self.is_set

    @property
    def seconds_left(self) -> float:
        return self._end - time()

    @property
    def has_passed(self) -> bool:
        return self._binds and time() > self._end

    def check(self) -> None:
        """Raise OutOfTime if it has passed."""
        if self.has_passed:
            raise OutOfTime


NO_DEADLINE = Deadline(None)

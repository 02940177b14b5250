"""Stored results, found by a digest of all that they depend on."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import sklearn

from ..utils import _randomness
from ..utils._config import get_config
from ..utils._exceptions import warn
from ..utils._typing import Array, Estimator, Params, Splitter
from ._files import Writer, discarding, encoded, read_folder
from ._fingerprint import Fingerprinter, Untellable

_AGAIN = "The checkpoint cannot serve {}, because it could not tell if anything had changed: {}."
_FOR_THE_EYE = ("display", "print_changed_only")


class _Folder:
    """The files of one search. No trouble here stops the search."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries, self.files, damaged = read_folder(path)
        self.verified: set[str | None] = set()
        self.writer: Writer | None = Writer(path)
        self.has_warned = False
        self.is_refused = False
        if damaged:
            names = ", ".join(damaged)
            warn(UserWarning, f"Parts of {names} in {path} cannot be read, and are passed over.")

    def write(self, entries: Params) -> None:
        if not entries or self.writer is None:
            return
        try:
            self.writer.write(entries)
        except OSError as error:
            self.writer = None
            text = f"The checkpoint in {self.path.parent} cannot be written ({error})."
            warn(UserWarning, f"{text} The search goes on, but stores no more.")


class Checkpoint:
    """The results of one estimator, scorer and dataset, on one list of splits."""

    def __init__(
        self, folder: _Folder, splits: Sequence[tuple[Array, Array]], fingerprint: Fingerprinter
    ) -> None:
        self._folder = folder
        self._fingerprint = fingerprint
        self._splits = [fingerprint(split) for split in splits]
        self._names: dict[int, tuple[Params, str | None]] = {}

    def name_of(self, params: Params) -> str | None:
        """Return the digest of some parameters, or None if they cannot be told apart."""
        if id(params) not in self._names:
            name = None
            try:
                name = self._fingerprint([(key, params[key]) for key in sorted(params)])
            except Untellable as reason:
                if not self._folder.has_warned:
                    warn(UserWarning, _AGAIN.format("some candidates", reason))
                self._folder.has_warned = True
            self._names[id(params)] = params, name  # it holds `params`, so that the id stays taken
        return self._names[id(params)][1]

    def _key(self, params: Params, split: int | Sequence[int], kind: str) -> str | None:
        name = self.name_of(params)
        if name is None:
            return None
        if isinstance(split, int):
            return f"{kind} {name} {self._splits[split]}"
        return f"{kind} {name} {self._fingerprint([self._splits[number] for number in split])}"

    def get(self, params: Params, split: int | Sequence[int], kind: str = "fit") -> Any:
        """Return what is stored for a candidate on one split or on several, or None."""
        return self._folder.entries.get(self._key(params, split, kind) or "")

    def put(
        self, results: Iterable[tuple[Params, int | Sequence[int], object]], kind: str = "fit"
    ) -> None:
        """Store some results together."""
        entries = {}
        for params, split, value in results:
            key = self._key(params, split, kind)
            if key is not None:
                with suppress(TypeError):  # a score of some other type is computed again
                    entries[key] = encoded(value)
        self._folder.write(entries)

    def is_first_use(self, params: Params) -> bool:
        """Tell whether this search has not asked about these parameters before."""
        name = self.name_of(params)
        is_first = name not in self._folder.verified
        self._folder.verified.add(name)
        return is_first

    def discard(self, reason: str) -> None:
        """Drop what earlier runs stored, for later runs too. Their files stay as they are."""
        folder = self._folder
        folder.entries.clear()
        folder.write(discarding(folder.files))
        warn(UserWarning, f"The checkpoint's scores are stale and are computed again: {reason}.")

    def refuse(self, reason: str) -> None:
        """Stop serving and storing, and say why."""
        folder = self._folder
        if not folder.is_refused:
            warn(UserWarning, f"This search cannot resume from its checkpoint, because {reason}.")
        folder.is_refused = True
        folder.entries.clear()
        folder.writer = None


class Store:
    """The user's folder, in which each search has its own. With no `root`, nothing is stored."""

    def __init__(self, root: Path | None, settings: object) -> None:
        self._root = root
        self._settings = settings
        self._fingerprint = Fingerprinter()
        self._folder: _Folder | None = None

    def checkpoint(
        self, estimator: Estimator, given: object, splits: Sequence[tuple[Array, Array]]
    ) -> Checkpoint | None:
        """Open the results. `given` is the data and the scorers, the same in each call."""
        if self._root is not None and self._folder is None:
            versions = [
                sys.version_info[:2],
                np.__version__,
                scipy.__version__,
                sklearn.__version__,
            ]
            config = {k: v for k, v in sklearn.get_config().items() if k not in _FOR_THE_EYE}
            if _randomness.is_seeded():
                state = _randomness.get_state()
            else:
                state = None
            parts = [Store, versions, config, state, estimator, given, self._settings]
            try:
                self._folder = _Folder(self._root / self._fingerprint(parts))
            except Untellable as reason:
                self._root = None
                warn(UserWarning, _AGAIN.format("this search", reason))
        if self._folder is None:
            return None
        return Checkpoint(self._folder, splits, self._fingerprint)


def _unseeded(search: Estimator, cv: Splitter) -> list[str]:
    """Name the parts of a search that would draw other splits or candidates in each run."""
    names: list[str] = []
    if _randomness.is_seeded():
        return names
    if getattr(cv, "random_state", 0) is None and getattr(cv, "shuffle", True):
        names.append(type(cv).__name__)
    draws = hasattr(search, "param_distributions") or getattr(search, "resource", "") == "n_samples"
    if draws and getattr(search, "random_state", 0) is None:
        names.append(type(search).__name__)
    return names


def open_checkpoint(search: Estimator, cv: Splitter, settings: object = None) -> Store:
    """Open the folder that the configuration names, if it names one."""
    folder = get_config()["checkpoint"]
    if not folder:
        return Store(None, settings)
    unseeded = " and ".join(_unseeded(search, cv))
    if unseeded:
        warn(
            UserWarning,
            f"This search cannot resume from its checkpoint, because {unseeded} would draw anew. "
            f"Give {unseeded} a random_state, such as random_state=0.",
        )
    return Store(Path(folder).expanduser().absolute(), settings)

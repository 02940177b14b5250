"""Format 1 of a checkpoint's files. Reading one never runs code.

A file is lines of text. A line is the SHA-256 of its rest, a space, and a JSON object:
``{"format": 1, "entries": {key: value}}``. Within a value, a dict is ``{"dict": {...}}`` and an
array is ``{"array": base64, "dtype": ..., "shape": [...]}``. Each writer has a file of its own.
The entry "discarded" lists files whose scores were found to be stale.
"""

import base64
import hashlib
import json
import os
import uuid
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from ..utils._typing import Params

FORMAT = 1
_DISCARDED = "discarded"
_SECONDS_BETWEEN_SYNCS = 2.0  # what a lost machine may cost; each sync waits for the disk


def encoded(value: Any) -> Any:
    """Encode numbers, text, arrays of numbers and containers. Raises TypeError for the rest."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        text = base64.b64encode(value.tobytes()).decode()
        return {"array": text, "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encoded(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [encoded(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    raise TypeError(f"a {type(value).__name__} has no plain form")


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "dict" in value:
        return {key: _decoded(item) for key, item in value["dict"].items()}
    array = np.frombuffer(base64.b64decode(value["array"]), np.dtype(value["dtype"]))
    return array.reshape(value["shape"]).astype(array.dtype.newbyteorder("="))


def _checksum(text: bytes) -> bytes:
    return hashlib.sha256(text).hexdigest().encode()


class Contents(NamedTuple):
    """What a folder holds."""

    entries: Params  # the sound ones, from the files that no run has discarded
    files: list[str]
    damaged: list[str]  # the files that hold anything else


def _read_file(path: Path) -> tuple[Params, bool]:
    """Return the sound entries, and whether there was anything else."""
    try:
        # What follows the last line end was being written when its process stopped.
        if path.is_file():
            lines = path.read_bytes().split(b"\n")[:-1]
        else:
            lines = [b""]
    except OSError:
        return {}, True
    entries: Params = {}
    is_damaged = False
    for line in lines:
        checksum, _, text = line.partition(b" ")
        try:
            record = json.loads(text) if checksum == _checksum(text) else {}
            if record["format"] != FORMAT:
                raise ValueError
            entries |= {key: _decoded(value) for key, value in record["entries"].items()}
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            is_damaged = True
    return entries, is_damaged


def read_folder(folder: Path) -> Contents:
    """Read every file of one search."""
    files = {path.name: _read_file(path) for path in sorted(folder.glob("*.jsonl"))}
    discarded = set()
    for file_entries, _ in files.values():
        discarded.update(file_entries.pop(_DISCARDED, ()))
    entries: Params = {}
    for name, (file_entries, _) in files.items():
        if name not in discarded:
            entries |= file_entries
    damaged = [name for name, (_, is_damaged) in files.items() if is_damaged]
    return Contents(entries, list(files), damaged)


def discarding(files: list[str]) -> Params:
    """Make the entry by which later runs pass over these files."""
    return {_DISCARDED: files}


class Writer:
    """Appends to a new file. Raises OSError."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"{uuid.uuid4().hex}.jsonl"
        self._synced = monotonic()

    def write(self, entries: Params) -> None:
        """Append `encoded` values, which are read back together or not at all."""
        text = json.dumps({"format": FORMAT, "entries": entries}).encode()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("ab") as file:
            file.write(_checksum(text) + b" " + text + b"\n")
            if monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
                file.flush()
                os.fsync(file.fileno())
                self._synced = monotonic()

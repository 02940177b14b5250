"""How much memory a search may take, and refusing a job that cannot fit before it starts."""

import multiprocessing
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import joblib

MIB = 2**20
DEFAULT_BUDGET_MIB = 512.0
_ALWAYS_FITS = 64 * MIB
_V1_LIMIT = "memory.limit_in_bytes"
_V2_LIMITS = ["memory.max", "memory.high"]  # above the second, a process is throttled
_NO_LIMIT = 2**60  # as v1 writes it
_SHARE_OF_FREE = 0.6  # the rest is for the solvers' vectors, the refit and other programs


def _group_usage(folder: Path, is_v1: bool) -> int:
    """Read the bytes that all of a group's processes hold, less files that can be dropped."""
    try:
        used = int((folder / ("memory.usage_in_bytes" if is_v1 else "memory.current")).read_text())
    except (OSError, ValueError):
        return 0
    prefix = "total_" if is_v1 else ""
    with suppress(OSError, ValueError):
        stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= sum(int(stats.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return used


@lru_cache(maxsize=1)
def _limit_files(root: Path, listing: str) -> list[Path]:
    """List where a limit may be, from the lines that name a process's control groups."""
    lines = ["0::/", "0:memory:/"]  # a container may see its own group as the root
    lines += listing.splitlines()
    places = set()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own_group = Path(group.lstrip("/"))
            places |= {(controllers, folder) for folder in (own_group, *own_group.parents)}
    files = []
    for controllers, group_path in places:
        names = [_V1_LIMIT] if controllers else _V2_LIMITS
        files += [root / "sys/fs/cgroup" / controllers / group_path / name for name in names]
    return files


def cgroup_limits(root: Path = Path("/")) -> Iterator[tuple[int, int]]:
    """Yield the limit and the usage of this process's control group, and of those above it.

    It reads v1 and v2. Neither psutil nor joblib reads them.
    """
    listing = ""
    with suppress(OSError):
        listing = (root / "proc/self/cgroup").read_text()
    for file in _limit_files(root, listing):
        with suppress(OSError, ValueError):  # in v2, "max" means no limit
            limit = int(file.read_bytes())
            if limit < _NO_LIMIT:
                yield limit, _group_usage(file.parent, file.name == _V1_LIMIT)


def _room() -> float:
    """Count the bytes that this process may still take, as far as the system tells."""
    import psutil

    used = psutil.Process().memory_info()
    limits = [psutil.virtual_memory().available]
    own = used.rss - getattr(used, "shared", 0)  # the pages of mapped files can be dropped
    limits += [limit - max(usage, own) for limit, usage in cgroup_limits()]
    if sys.platform != "win32":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append(address_space - used.vms)
    return max(min(limits), 0)


def affordable(n_bytes: float) -> float:
    """Return as much of `n_bytes` as a search should take, unasked, of what is free."""
    if n_bytes <= _ALWAYS_FITS:
        return n_bytes
    # A worker's siblings may be asking at this very moment.
    if multiprocessing.parent_process() is None:
        n_sharing = 1
    else:
        n_sharing = joblib.cpu_count()
    return min(n_bytes, max(_SHARE_OF_FREE * _room() / n_sharing, _ALWAYS_FITS))


def require_memory(n_bytes: float, purpose: str, remedy: str) -> None:
    """Raise MemoryError, with the figure and the remedy, if `n_bytes` more cannot be had."""
    if n_bytes <= _ALWAYS_FITS:
        return
    room = _room()
    if n_bytes > room:
        raise MemoryError(
            f"{purpose} needs about {n_bytes / MIB:,.0f} MiB, and this process can take only "
            f"{room / MIB:,.0f} MiB more. {remedy}"
        )

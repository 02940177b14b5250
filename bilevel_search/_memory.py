"""Refusing a job that cannot fit, before it starts."""

import os
import sys
from contextlib import suppress
from pathlib import Path

MIB = 2**20
DEFAULT_BUDGET_MIB = 512.0
_ALWAYS_FITS = 64 * MIB


def _room() -> float:
    """Bytes that this process may still take, as far as the system tells."""
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        mapped = resident = 0
        with suppress(OSError):
            mapped, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
        limits.append((os.sysconf("SC_PHYS_PAGES") - resident) * page)
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append(address_space - mapped * page)
        with suppress(OSError, ValueError):  # "max" means no limit
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - resident * page)
    return max(min(limits), 0)


def require_memory(n_bytes: float, purpose: str, cure: str) -> None:
    """Raise MemoryError, with the figure and the cure, if `n_bytes` more cannot be had."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (room := _room()):
        raise MemoryError(
            f"{purpose} needs about {n_bytes / MIB:,.0f} MiB, and this process can take only "
            f"{room / MIB:,.0f} MiB more. {cure}"
        )

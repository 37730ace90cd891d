"""Refusing work that will not fit in memory, before any of it is done."""

from contextlib import suppress
from pathlib import Path

import psutil

from pyro_cg.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 2**26


def memory_at_hand() -> int:
    """The bytes that this process can still take: the least that machine, container or cap allow."""
    process = psutil.Process()
    held, room = process.memory_info(), [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            room.append(int(Path(path).read_text()) - held.rss)
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(cap - held.vms)
    return max(min(room), 0)


def check_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse work that needs more bytes than are at hand."""
    if needed > _ALWAYS_FITS and needed > (room := memory_at_hand()):
        raise InputError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB are at "
            f"hand; {remedy}"
        )

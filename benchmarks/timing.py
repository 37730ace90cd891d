"""Timing on one core. Import this first: it sets the number of threads."""

import os
import time
from collections.abc import Callable
from typing import Any

for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{library}_NUM_THREADS"] = "1"


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """The shortest processor time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def peak_gigabytes() -> float:
    """The most memory that this process has held, on Linux."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e6


def ratio(what: str, slow: float, fast: float) -> None:
    """Print one comparison."""
    print(f"{what:62}{slow:9.3g} s /{fast:9.3g} s = {slow / fast:7.1f}", flush=True)

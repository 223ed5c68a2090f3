"""How a process uses its machine: the cores it may take, its waiting threads, and its memory."""

import ctypes
import math
import os
import platform
import sys
import time
from contextlib import suppress
from pathlib import Path

SPIN_VARIABLES = {"GOMP_SPINCOUNT": "3000", "KMP_BLOCKTIME": "0"}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8
_MOST_TILE_THREADS = 16
_CPU_SECONDS_BETWEEN_TRIMS = 20.0  # of each thread, which then needs its memory zeroed anew
_trimmed_at = 0.0


def cpu_quota(cgroup: Path = Path("/sys/fs/cgroup")) -> float:
    """The cores' worth of time that this container may use; infinite if it has no limit."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no limit is written as "max", or as -1
            quota, period = (int(n) for name in names for n in (cgroup / name).read_text().split())
            if quota > 0:
                return quota / period
    return math.inf


def usable_cores() -> int:
    """Within this process's affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return max(1, int(min(cores, cpu_quota())))


def tile_threads() -> int:
    """How many tiles to compute at once: one for each core, or for each of OMP_NUM_THREADS.

    Ray sets that variable to the CPUs of a task. Each thread needs the memory of a tile, so their
    number is limited, and further cores work within the tiles.
    """
    asked = os.environ.get("OMP_NUM_THREADS", "")
    limit = int(asked) if asked.isdecimal() and int(asked) else _MOST_TILE_THREADS
    return min(usable_cores(), limit, _MOST_TILE_THREADS)


def limit_spinning() -> None:
    """Make OpenMP's threads sleep soon when they wait. It acts only before torch is imported.

    By default they spin for milliseconds. When another process takes a core, a spinning thread
    keeps off the remaining one the very thread that it waits for.
    """
    if "OMP_WAIT_POLICY" not in os.environ:
        for name, value in SPIN_VARIABLES.items():
            os.environ.setdefault(name, value)


def keep_freed_memory(of_any_size: bool = False) -> None:
    """Make glibc keep up to 2 GiB of freed memory, which the kernel would zero anew at every step.

    That holds for blocks of up to 32 MiB, or with `of_any_size` for a large tile's tensors too,
    whose gaps `trim_memory` must then give back.

    This lasts as long as the process, so SARForge calls it only in processes of its own.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        if of_any_size:
            mallopt(_M_MMAP_MAX, 0)
            mallopt(_M_ARENA_MAX, 1)  # a thread's own arena holds no block over 64 MiB


def trim_memory() -> None:
    """Give freed memory back to the system, unless that was done a moment ago.

    Small blocks that outlive a tile split the freed ones, so a heap that is kept would slowly grow.
    """
    global _trimmed_at
    if time.process_time() - _trimmed_at >= _CPU_SECONDS_BETWEEN_TRIMS * tile_threads():
        _trimmed_at = time.process_time()
        if platform.libc_ver()[0] == "glibc":
            ctypes.CDLL(None).malloc_trim(0)

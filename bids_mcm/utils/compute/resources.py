"""The cores and memory that this process is allowed, which may be far less than the host has."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
# The cores that SGE, PBS Pro, Torque and LSF grant.
CORE_VARIABLES = ("NSLOTS", "NCPUS", "PBS_NP", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC")
# `ulimit -v` also counts addresses that hold no data: libraries, and each thread's stack and heap.
LIBRARY_ADDRESSES_MB, THREAD_ADDRESSES_MB = 350, 72


def allowed_cores() -> int:
    """Return the number of cores that this process may use.

    It is the least of the CPU affinity, the cgroup quotas, the job scheduler's grant and the number
    of threads that `ulimit -v` leaves room for.
    """
    limits = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    limits += _from_environment("SLURM_CPUS_PER_TASK") or _from_environment("SLURM_CPUS_ON_NODE")
    limits += [count for name in CORE_VARIABLES for count in _from_environment(name)]
    # Threads get at most a quarter of the addresses, which leaves the rest to the data.
    limits += [max(size // (4 * THREAD_ADDRESSES_MB), 1) for size in _ulimit_mb("RLIMIT_AS")]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(
            folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"
        )
        if len(quota) == 2 and min(quota) > 0:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def allowed_memory_mb() -> int | None:
    """Return the memory in MB that this process may use, or None if no limit is known.

    It is the least of the physical memory, the cgroup limits, Slurm's grant, `ulimit -v` and
    `ulimit -d`.
    """
    limits = _from_environment("SLURM_MEM_PER_NODE")
    limits += [each * allowed_cores() for each in _from_environment("SLURM_MEM_PER_CPU")]
    unused = LIBRARY_ADDRESSES_MB + THREAD_ADDRESSES_MB * allowed_cores()
    limits += [max(size - unused, 1) for size in _ulimit_mb("RLIMIT_AS")] + _ulimit_mb(
        "RLIMIT_DATA"
    )
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") >> 20)
    for folder in _cgroup_folders("memory"):
        limits += [
            size >> 20
            for name in ("memory.max", "memory.limit_in_bytes")
            for size in _numbers(folder / name)
        ]
    return min(limits, default=None)


def _from_environment(name: str) -> list[int]:
    """Return an environment variable's positive integer in a list, which is empty if it
    has none.
    """
    value = os.environ.get(name, "")
    return [int(value)] if value.isdecimal() and int(value) > 0 else []


def _ulimit_mb(name: str) -> list[int]:
    """Return a `ulimit` in MB as a list of one number, which is empty if there is no limit."""
    try:
        import resource
    except ImportError:  # Windows
        return []
    size = resource.getrlimit(getattr(resource, name))[0]
    return [] if size == resource.RLIM_INFINITY else [size >> 20]


def _numbers(*files: Path) -> list[int]:
    """Read the integers in some files. The list is empty if a file is missing or says "max"."""
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's Linux control group (cgroup) and of its ancestors.

    Any of them may limit the `controller`, "cpu" or "memory". Versions 1 and 2 are both covered.
    """
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                for mount in _mounts(controller) if controllers else [CGROUP_ROOT]:
                    yield from (mount / part for part in (own, *own.parents))


def _mounts(controller: str) -> list[Path]:
    """Find the mount points of a cgroup version 1 controller, such as "cpu,cpuacct" for "cpu"."""
    return [folder for folder in CGROUP_ROOT.iterdir() if controller in folder.name.split(",")]

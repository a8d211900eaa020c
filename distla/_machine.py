"""The cores and memory that this process may use: the machine's, its cgroup's, and Slurm's."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MIB = 2**20


def machine_memory() -> int:
    limits = [psutil.virtual_memory().total]
    for folder in _cgroups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    # Many sites have no cgroups, and kill a job that polling finds to be over its memory.
    granted = _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE")
    return min(filter(None, [*limits, granted * _MIB // _tasks_on_node()]))


def machine_cores() -> int:
    from dask.system import CPU_COUNT  # which heeds the affinity, and so a cpuset

    limits = [CPU_COUNT, math.ceil(_slurm("CPUS_ON_NODE") / _tasks_on_node())]
    for folder in _cgroups("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        match [number for name in files for number in _numbers(folder / name)]:
            case [quota, period]:
                limits.append(math.ceil(quota / period))
    return min(filter(None, limits))


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup, v1 or v2, and of all above it: each sets a limit."""
    lines = ["0::/", f"1:{controller}:/"]  # in a container, its own cgroup is mounted as the root
    with contextlib.suppress(OSError):
        lines = _OWN_CGROUPS.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(path.lstrip("/"))
            root = _CGROUPS / controller if controllers else _CGROUPS
            yield from (root / group for group in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """No limit is written as ``max`` or -1, and gives no number."""
    try:
        return [int(word) for word in file.read_text().split() if word.isdigit()]
    except OSError:
        return []


def _slurm(name: str) -> int:
    """A variable's first number, or 0. In salloc's shell, the variables are of other machines."""
    found = re.match(r"\d+", os.environ.get(f"SLURM_{name}", ""))
    return int(found[0]) if found and "SLURMD_NODENAME" in os.environ else 0


def is_own_step() -> bool:
    """Whether srun started this program, which then has that step's share and not the whole job.

    A shell from ``srun --pty`` stands for the whole job.
    """
    if "SLURM_STEP_NUM_TASKS" not in os.environ or "SLURM_PTY_PORT" in os.environ:
        return False
    # A job that was submitted from a step inherits its variables. slurmstepd's title is current.
    with contextlib.suppress(psutil.Error, KeyError, ValueError):
        starter = psutil.Process(int(os.environ["SLURM_TASK_PID"])).parent()
        return not (starter and ".batch]" in " ".join(starter.cmdline()))
    return True


def _tasks_on_node() -> int:
    return max(1, _slurm("STEP_TASKS_PER_NODE")) if is_own_step() else 1

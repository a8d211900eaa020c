"""How many workers a machine or a Slurm allocation gets, and how much memory each."""

import os
import re
from typing import NamedTuple

from distla._cluster.slurm import megabytes, memory_granted, step_memory
from distla._errors import InputError
from distla._machine import is_own_step, machine_cores, machine_memory
from distla._units import MB, format_bytes

#: Python with NumPy, SciPy and Dask loaded takes most of this; Dask would kill a smaller worker.
LEAST_WORKER = 200 * MB
#: If Slurm grants less memory per core than this, run fewer workers with more threads each.
_TARGET_WORKER = 400 * MB
#: Memory reserved on each node for the processes that supervise its workers.
_SUPERVISOR = 150 * MB
#: Reserved for the scheduler and the command: 10% of the first node's memory, at least 300 MB.
_CLIENT_PART, _LEAST_CLIENT = 0.1, 300 * MB
#: The fraction of a machine's memory that local workers share by default.
_LOCAL_PART = 0.8


class Shape(NamedTuple):
    workers: int
    threads: int  # in each worker
    memory: int  # of each worker


def local_shape(workers: int | None, threads: int | None, memory: str | None) -> Shape:
    threads = threads or 1
    workers = workers or max(1, machine_cores() // threads)
    if memory is not None:
        each = parse_bytes(memory)
        if each < LEAST_WORKER:
            raise InputError(
                f"memory is {format_bytes(each)}, and a worker needs at least "
                f"{format_bytes(LEAST_WORKER)}. Write it with a unit, like 2GB."
            )
        return Shape(workers, threads, each)
    total = machine_memory()
    if cpus := os.environ.get("SLURM_CPUS_ON_NODE"):
        total = min(total, *_granted_memory([int(cpus)]))
    each = int(_LOCAL_PART * total) // workers
    if each < LEAST_WORKER:
        raise InputError(
            f"{workers} workers do not fit in {format_bytes(total)} of memory: each needs at "
            f"least {format_bytes(LEAST_WORKER)}. Ask for fewer (--workers)."
        )
    return Shape(workers, threads, each)


def allocated_nodes(threads: int | None) -> list[Shape]:
    """The workers on each node of the Slurm allocation or the step that this process is in."""
    nodes, counts = [], cpus_by_node()
    grants = list(zip(counts, _granted_memory(counts), strict=True))
    if is_own_step():
        grants = [_step_grant(*max(grants))]
    for index, (cpus, granted) in enumerate(grants):
        client = max(_LEAST_CLIENT, int(_CLIENT_PART * granted)) if index == 0 else 0
        usable = granted - _SUPERVISOR - client
        workers = max(1, cpus // threads if threads else min(cpus, usable // _TARGET_WORKER))
        if usable // workers < LEAST_WORKER:
            needed = granted - usable + workers * _TARGET_WORKER
            raise InputError(
                f"Slurm gave this job {format_bytes(granted)} on a node, too little for "
                f"{workers} worker(s). Ask for at least --mem={megabytes(needed)}."
            )
        nodes.append(Shape(workers, min(threads or cpus, cpus // workers), usable // workers))
    return nodes


def _step_grant(job_cpus: int, job_memory: int) -> tuple[int, int]:
    """Unless the step has memory of its own, it shares the node's with others, by their CPUs."""
    cpus, asked = int(os.environ.get("SLURM_CPUS_ON_NODE") or job_cpus), step_memory()
    memory = asked if 0 < asked < job_memory else job_memory * cpus // job_cpus
    return cpus, min(memory, machine_memory())


def cpus_by_node() -> list[int]:
    """Slurm writes three nodes with 4, 4 and 2 CPUs as ``4(x2),2``."""
    text = os.environ.get("SLURM_JOB_CPUS_PER_NODE")
    if text is None:
        raise InputError(
            "This process is not in a Slurm allocation (SLURM_JOB_CPUS_PER_NODE is not set). "
            "Run it from an sbatch script or under salloc."
        )
    cpus: list[int] = []
    for part in text.split(","):
        if not (match := re.fullmatch(r"([1-9]\d*)(?:\(x([1-9]\d{0,5})\))?", part)):
            raise InputError(f"Cannot read SLURM_JOB_CPUS_PER_NODE={text!r}.")
        cpus += [int(match[1])] * int(match[2] or 1)
    return cpus


def _granted_memory(counts: list[int]) -> list[int]:
    """Each node's memory according to Slurm, since Dask may not detect the job's cgroup limit."""
    per_node, per_cpu = memory_granted()
    if not (per_node or per_cpu):
        per_cpu = machine_memory() // max(os.cpu_count() or 1, *counts)
    return [per_node or per_cpu * cpus for cpus in counts]


def parse_bytes(size: str | int) -> int:
    """Read a size such as ``2GB``, ``512 MiB`` or a number of bytes."""
    from dask.utils import parse_bytes as parse

    try:
        count = parse(size) if any(character.isdigit() for character in str(size)) else 0
    except (ValueError, OverflowError):
        count = 0
    if count <= 0:
        raise InputError(f"{size!r} is not a memory size. Write it like 2GB or 512MiB.")
    return count

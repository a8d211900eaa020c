"""The cores and memory that a job has, and how much of them a task may use."""

from __future__ import annotations

from dataclasses import dataclass

from distla._errors import InputError
from distla._machine import machine_cores, machine_memory
from distla._tuning import TUNING
from distla._units import MB, format_bytes

# Dask starts to spill at 70% of a worker's limit, and kills the worker at 95%.
_COMFORTABLE, _FATAL = 0.70, 0.95
# What a task is planned for even when the baseline alone nearly fills the worker.
_LEAST_BUDGET = 8 * MB
# A running total, a panel's result, a neighbour's awaiting the merge, and one being sent.
_SMALL_COPIES = 4
#: What makes a low-rank job smaller.
LOWER_RANK = "ask for a lower rank or a looser tolerance"


@dataclass(frozen=True)
class Resources:
    workers: int
    threads: int  # in each worker
    memory: int  # of each worker
    is_cluster: bool = True  # else threads of the caller's process

    @property
    def cores(self) -> int:
        return self.workers * self.threads

    @property
    def memory_budget(self) -> int:
        """The bytes that one task may plan on."""
        return max(_LEAST_BUDGET, (self.comfortable - TUNING.baseline_bytes) // self.threads)

    @property
    def comfortable(self) -> int:
        """The bytes in one worker up to which Dask takes no action."""
        return int(_COMFORTABLE * self.memory)

    @property
    def limit(self) -> int:
        """The bytes in one worker past which a job is refused."""
        return int(_FATAL * self.memory)

    @classmethod
    def of_this_process(cls) -> Resources:
        from dask import config

        threads = config.get("num_workers", None) or machine_cores()
        # The other half is left to the caller, whose process and machine this is.
        return cls(1, threads, machine_memory() // 2, False)


def worker_bytes(resources: Resources, block: int, small: int) -> int:
    """The peak memory of a worker whose tasks hold ``block`` bytes of rows each.

    ``small`` is the size of a pass's operands and of one result.
    """
    return TUNING.baseline_bytes + resources.threads * (block + _SMALL_COPIES * small)


def task_fits(block: int, small: int, memory_budget: int) -> bool:
    """Whether a job with such tasks is sure not to be refused."""
    return block + _SMALL_COPIES * small <= memory_budget * _FATAL / _COMFORTABLE


def shortage(needed: int, resources: Resources, cure: str = LOWER_RANK) -> str:
    """Why a worker cannot have that many bytes; empty if it can."""
    if needed <= resources.limit:
        return ""
    fewer = f" or fewer than {resources.threads} threads" * (resources.threads > 1)
    return (
        f"The job does not fit: a pass needs about {format_bytes(needed)} of memory in each "
        f"worker, and one may use {format_bytes(resources.limit)} of its "
        f"{format_bytes(resources.memory)}. Give workers more memory (--memory){fewer}, {cure}, or "
        "store the matrix in smaller chunks (distla convert)."
    )


def check_memory(needed: int, resources: Resources) -> None:
    if reason := shortage(needed, resources):
        raise InputError(reason)

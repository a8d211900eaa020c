"""Cluster profiles: the Slurm jobs that ``--cluster`` submits, with dask-jobqueue's keys."""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, get_type_hints

from distla._cluster.plain_yaml import options_from, read_mapping
from distla._cluster.sizing import LEAST_WORKER, Shape, parse_bytes
from distla._cluster.slurm import Line, Time
from distla._errors import InputError
from distla._options import Count, Help
from distla._units import format_bytes


@dataclass(frozen=True)
class Profile:
    cores: Count  # of each job
    memory: str  # of each job
    jobs: Count = 1
    processes: Count | None = None  # workers in each job; by default one per core
    queue: Line | None = None
    account: Line | None = None
    walltime: Time | None = None
    job_name: Line = "distla-workers"
    interface: Line | None = None
    scheduler_interface: Line | None = None  # a login node's may differ from a compute node's
    local_directory: Line | None = None
    log_directory: Annotated[Line | None, Help("Where the jobs' logs are kept.", path=True)] = None
    python: Line = sys.executable
    # These two are the user's own directives and commands, and go in as written.
    job_extra_directives: list[Line] = field(default_factory=list)
    job_script_prologue: list[Line] = field(default_factory=list)

    @property
    def shape(self) -> Shape:
        """The workers of one job."""
        workers = self.processes or self.cores
        return Shape(workers, self.cores // workers, parse_bytes(self.memory) // workers)


def read_profile(file: str) -> Profile:
    path = Path(file).expanduser().absolute()
    values = read_mapping(path)
    for level in ("jobqueue", "slurm"):  # as dask-jobqueue's own configuration nests them
        if list(values) == [level] and isinstance(values[level], dict):
            values = values[level]
    try:
        options = options_from(values, get_type_hints(Profile, include_extras=True), path.parent)
        if not {"cores", "memory"} <= set(options):
            raise InputError("a profile needs cores and memory, both per job.")
        profile = Profile(**options)
        if not profile.shape.threads:
            raise InputError("processes cannot be more than cores.")
        if profile.shape.memory < LEAST_WORKER:
            raise InputError(
                f"memory is for a whole job, and leaves {format_bytes(profile.shape.memory)} "
                f"for each worker. One needs at least {format_bytes(LEAST_WORKER)}."
            )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return profile

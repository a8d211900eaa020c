"""Workers as Slurm jobs of their own, submitted by dask-jobqueue from a login node."""

import contextlib
import logging
import math
import shlex
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker

from distla._cluster import slurm
from distla._cluster.credentials import job_folder, security_in
from distla._cluster.node import Orders, node_command
from distla._cluster.open_files import allow_open_files
from distla._cluster.profile import Profile, read_profile
from distla._cluster.scheduler import client_of, closing, wait_for_workers
from distla._cluster.settings import configured, own_address, scheduler_options
from distla._cluster.signals import keeping_handlers
from distla._cluster.sizing import parse_bytes
from distla._errors import InputError, RunError, require

logger = logging.getLogger("distla")
#: How long to wait for the first worker, and then for the rest. Late workers can still join.
_QUEUE_SECONDS, _STRAGGLER_SECONDS = 3600.0, 30.0
#: The interval between calls of squeue grows from the first value to the second.
_FIRST_LOOK_SECONDS, _LAST_LOOK_SECONDS = 1.0, 30.0
_LOG_TAIL = 600
_COUNT_SECONDS = 0.2
_OUT_OF_TIME = "reached its time limit"
#: The states of a job that has or may yet have workers. A job that is ending may be requeued.
_LIVE = ("PENDING", "CONFIGURING", "RUNNING", "SUSPENDED", "STOPPED", "COMPLETING", "REQUEUE")


def worker_script(profile: Profile, folder: Path, logs: Path, name: str) -> str:
    """One job's script. dask-jobqueue's template does no quoting, and opens HTTP ports."""
    options = {
        "job_name": profile.job_name,
        "partition": profile.queue,
        "account": profile.account,
        "time": profile.walltime,
        "nodes": 1,
        "ntasks": 1,
        "cpus_per_task": profile.cores,
        "mem": slurm.megabytes(parse_bytes(profile.memory)),
        "output": slurm.log_pattern(logs, _log_name("%j")),
    }
    lines = [
        "#!/bin/bash",
        *slurm.directives(options),
        *(f"#SBATCH {directive}" for directive in profile.job_extra_directives),
        *profile.job_script_prologue,
        "exec " + slurm.one_line(shlex.join([*node_command(folder, profile.python), name])),
    ]
    return "\n".join(lines) + "\n"


@contextlib.contextmanager
def jobqueue_cluster(
    file: str, interface: str | None, dashboard: str | None, timeout: float | None
) -> Iterator[Client]:
    profile = read_profile(file)
    with keeping_handlers():  # its import would make Ctrl-C exit with status 0
        jobqueue = require("dask_jobqueue.slurm", "slurm", "--cluster")
    expected = profile.jobs * profile.shape.workers
    allow_open_files(scheduled=expected)
    slurm.executable("sbatch")
    interface = interface or profile.interface
    peer = slurm.node_address(slurm.call("sinfo", "--noheader", "--format=%N").strip())
    host = own_address(profile.scheduler_interface or interface, peer or socket.gethostname())

    with configured(dashboard), job_folder() as folder:
        logs = Path(profile.log_directory or folder)
        slurm.make_log_folder(logs)

        class Job(jobqueue.SLURMJob):  # type: ignore[name-defined]
            def job_script(self) -> str:
                return worker_script(profile, folder, logs, self.name)

        size = {"cores": profile.cores, "memory": profile.memory}
        size["processes"] = profile.shape.workers
        cluster = jobqueue.SLURMCluster(
            job_cls=Job,
            security=security_in(folder),
            scheduler_options=scheduler_options(host, dashboard),
            silence_logs=False,
            **size,
        )
        jobs: list[Any] = []
        with closing(cluster):
            try:
                address, scratch = cluster.scheduler_address, profile.local_directory
                Orders(address, [profile.shape], interface, scratch).write(folder)
                _submit(cluster, profile.jobs, lambda name: Job(address, name, **size), jobs)
                _await_first(cluster, _ids(jobs), logs, timeout or _QUEUE_SECONDS)
                if (came := wait_for_workers(cluster, expected, _STRAGGLER_SECONDS)) < expected:
                    logger.warning("Starting with %d of %d workers.", came, expected)
                with (
                    client_of(cluster, dashboard) as client,
                    _Watch(cluster, _ids(jobs)).running(client.close),
                ):
                    yield client
            except Exception as error:
                if not isinstance(error, InputError):
                    _keep_logs(_ids(jobs), logs, folder.parent if logs == folder else logs)
                raise
            finally:
                if _ids(jobs):
                    with contextlib.suppress(RunError):
                        slurm.call("scancel", *_ids(jobs))


def _ids(jobs: list[Any]) -> list[str]:
    return [job.job_id for job in jobs if job.job_id]


def _log_name(job: str) -> str:
    return f"distla-workers-{job}.out"


def _keep_logs(ids: list[str], logs: Path, target: Path) -> None:
    kept = False
    for name in map(_log_name, ids):
        with contextlib.suppress(OSError):
            kept = bool((logs / name).rename(target / name))
    if kept:
        logger.warning("The workers' logs are kept: %s", target / _log_name("*"))


class _Watch:
    """Asks Slurm why workers have gone. To Dask, they all look as if they had crashed."""

    def __init__(self, cluster: Any, ids: list[str]) -> None:
        self._cluster, self._ids = cluster, ids
        self._ended: dict[str, str] = {}  # how, by job
        self._asking, self._over = threading.Lock(), threading.Event()

    @contextlib.contextmanager
    def running(self, on_end: Callable[[], object]) -> Iterator[None]:
        """Call ``on_end`` once all jobs have ended, and put the true cause in the error."""
        threading.Thread(target=self._watch, args=[on_end], daemon=True).start()
        try:
            yield
        except Exception as error:
            self._ask()
            cure = "Run the same command again to resume."
            if _OUT_OF_TIME in self._ended.values():
                cure += " For longer runs, raise the profile's walltime, or use distla submit."
            # Otherwise the error is its own cause, unless Dask took the lost workers for crashes.
            if self._all_ended() or (self._ended and isinstance(error.__cause__, KilledWorker)):
                ends = ", ".join(f"job {job} {how}" for job, how in self._ended.items())
                raise RunError(f"Slurm ended the workers: {ends}. {cure}") from error
            raise
        finally:
            self._over.set()

    def _all_ended(self) -> bool:
        return len(self._ended) == len(self._ids)

    def _watch(self, on_end: Callable[[], object]) -> None:
        count, pause, due = len(self._cluster.scheduler.workers), 0.0, math.inf
        while not self._over.wait(_COUNT_SECONDS):
            before, count = count, len(self._cluster.scheduler.workers)
            if count < before or (not count and due == math.inf):
                pause = _FIRST_LOOK_SECONDS
                due = min(due, time.monotonic() + pause)
            if time.monotonic() >= due:
                self._ask()
                if self._all_ended():
                    with contextlib.suppress(Exception):
                        on_end()
                    return
                pause = min(1.5 * pause, _LAST_LOOK_SECONDS)
                due = time.monotonic() + pause

    def _ask(self) -> None:
        with self._asking, contextlib.suppress(RunError):
            queue = slurm.call("squeue", "--noheader", "--me", "--states=all", "--format=%i %T %r")
            states = {words[0]: words[1:] for words in map(str.split, queue.splitlines())}
            for job in (job for job in self._ids if job not in self._ended):
                state, reason = states.get(job, ["gone", ""])[:2]
                if state == "TIMEOUT" or reason == "TimeLimit":
                    self._ended[job] = _OUT_OF_TIME
                elif not state.startswith(_LIVE):
                    self._ended[job] = f"is {state}"
                else:
                    continue
                logger.warning("The workers' job %s %s.", job, self._ended[job])


def _submit(cluster: Any, count: int, new_job: Callable[[str], Any], jobs: list[Any]) -> None:
    """Submit one job after another. ``cluster.scale`` would hide sbatch's errors."""

    async def submit(name: str) -> None:
        jobs.append(new_job(name))
        await jobs[-1].start()

    try:
        for index in range(count):
            cluster.sync(submit, f"job{index}")
    except RuntimeError as error:
        said = str(error).rpartition("stderr:")[2].strip()
        raise RunError(f"Slurm refused the workers' job: {said}") from error
    logger.info("Waiting for Slurm to start job(s) %s", ", ".join(_ids(jobs)))


def _await_first(cluster: Any, ids: list[str], logs: Path, seconds: float) -> None:
    deadline, pause = time.monotonic() + seconds, _FIRST_LOOK_SECONDS
    while not wait_for_workers(cluster, 1, min(pause, deadline - time.monotonic())):
        pause = min(1.5 * pause, _LAST_LOOK_SECONDS)
        try:
            queue = slurm.call("squeue", "--noheader", "--me", "--format=%i is %T (%R)")
            states = [line for line in queue.splitlines() if line.split()[0] in ids]
        except RunError as error:
            states = [str(error)]
        if states and time.monotonic() < deadline:
            continue
        why = f"No worker connected in {seconds:g} s (--worker-timeout): job {'; '.join(states)}."
        if not states:
            why = "The workers' jobs ended before any worker reached the scheduler."
        with contextlib.suppress(OSError):
            log = (logs / _log_name(ids[0])).read_text(errors="replace").strip()
            why += f" The log of job {ids[0]} ends:\n{log[-_LOG_TAIL:]}" if log else ""
        raise RunError(why)

"""A cluster on every node of the current Slurm allocation."""

from __future__ import annotations

import collections
import contextlib
import logging
import os
import re
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from distla._cluster import slurm
from distla._cluster.credentials import job_folder, security_in
from distla._cluster.node import TERMINATED, WARNED, Orders, node_command
from distla._cluster.open_files import allow_open_files
from distla._cluster.settings import LOOPBACK, configured, own_address
from distla._cluster.sizing import Shape, allocated_nodes, cpus_by_node
from distla._errors import InputError, RunError
from distla._machine import is_own_step
from distla._options import Count, Positive, checked
from distla._units import format_bytes

if TYPE_CHECKING:
    from distributed import Client, SpecCluster

logger = logging.getLogger("distla")
#: Many nodes importing NumPy from one shared file system can take minutes.
_ARRIVAL_SECONDS = 300.0
_EXIT_SECONDS = 3.0
_LINES_KEPT = 12
_FAILURE = re.compile(r"srun: error: \S+: tasks? ([\d,-]+): ")
#: Hidden from srun, which would read them as options that conflict with one task per node.
_TASK_VARIABLES = (
    "SLURM_NTASKS",
    "SLURM_NPROCS",
    "SLURM_CPUS_PER_TASK",
    "SRUN_CPUS_PER_TASK",
    "SLURM_TRES_PER_TASK",
    "SLURM_CPU_BIND",
    "SLURM_DISTRIBUTION",
    "SLURM_EXACT",
)


@contextlib.contextmanager
def slurm_allocation(
    *,
    threads: int | None = None,
    interface: str | None = None,
    dashboard: str | int | None = None,
    worker_timeout: float | None = None,
) -> Iterator[Client]:
    """Run a Dask cluster on every node of the current Slurm allocation.

    The scheduler runs in this process, and ``srun`` starts the workers, sized from the job's
    CPUs and memory. Connections use TLS, with credentials made for this cluster in a private
    folder under the current one. Leaving the block stops everything and removes them.

    A program that ``srun -n1`` started gets only that step's CPUs and memory.

    Parameters
    ----------
    threads : int, optional
        Threads in each worker. By default one, or more if one worker per CPU would have under
        400 MB each.
    interface : str, optional
        The network interface between the nodes, such as ``"ib0"``. By default, the one by which
        Slurm reaches them.
    dashboard : int or str, optional
        Serve Dask's dashboard on this port of the loopback interface, or at ``"host:port"``.
    worker_timeout : float, optional
        Seconds to wait for all workers, 300 by default. After that the job continues if more
        than half of them have connected.

    Yields
    ------
    distributed.Client
        The current client, which distla's functions then use.

    Raises
    ------
    InputError
        Outside an allocation, or in one with too little memory.
    RunError
        If too few workers connect. The message includes the output of ``srun`` and the nodes.

    Examples
    --------
    In a script that ``sbatch`` runs, without ``srun``:

    >>> with distla.slurm_allocation():  # doctest: +SKIP
    ...     distla.svd("X.zarr", tol=1e-3, out="result.zarr")
    """
    nodes = allocated_nodes(checked("threads", threads, Count | None))
    seconds = checked("worker_timeout", worker_timeout, Positive | None) or _ARRIVAL_SECONDS
    dashboard = None if dashboard is None else str(dashboard)
    _check_launch(nodes)
    allow_open_files(scheduled=sum(node.workers for node in nodes))
    if len(nodes) == 1 and "SLURMD_NODENAME" in os.environ:  # unset in salloc's shell
        host, interface = LOOPBACK, None
    else:
        peer = slurm.node_address(os.environ.get("SLURM_JOB_NODELIST", ""))
        host = own_address(interface, peer or socket.gethostname())

    from distla._cluster.scheduler import client_of, scheduler_at

    with (
        configured(dashboard),
        job_folder() as folder,
        scheduler_at(host, dashboard, security_in(folder)) as cluster,
    ):
        Orders(cluster.scheduler_address, nodes, interface, exit_on_eof=True).write(folder)
        with contextlib.closing(_Step(len(nodes), folder)) as step:
            _await_workers(cluster, nodes, step, seconds)
            with client_of(cluster, dashboard) as client, step.watched(client.close):
                yield client


def _check_launch(nodes: list[Shape]) -> None:
    """Refuse to run in several copies, and name any part of the job that stays idle."""
    copies = int(os.environ.get("SLURM_STEP_NUM_TASKS") or 1)
    # Of the tasks of ``srun --pty``, only the first has the terminal.
    if copies > 1 and (is_own_step() or os.environ.get("SLURM_PROCID", "0") != "0"):
        raise InputError(
            f"srun started {copies} copies of this program, and each would take the whole "
            "allocation. Run it once, without srun: it starts its own workers."
        )
    used, cpus = nodes[0].workers * nodes[0].threads, sum(cpus_by_node())
    if is_own_step() and int(os.environ.get("SLURM_CPUS_ON_NODE") or cpus) < cpus:
        logger.warning(
            "This srun step uses %d of the job's %d CPUs. For all, run without srun.", used, cpus
        )
    elif (parts := int(os.environ.get("SLURM_HET_SIZE") or 1)) > 1:
        logger.warning(
            "This job is heterogeneous, and only one of its %d components gets workers, since "
            "Slurm treats each as a job. To use all the nodes, ask for them in one component.",
            parts,
        )


def _await_workers(cluster: SpecCluster, nodes: list[Shape], step: _Step, seconds: float) -> None:
    """Wait for all workers. Fail unless more than half connect: a few bad nodes are tolerated."""
    from distla._cluster.scheduler import wait_for_workers

    def no_more_can_come() -> bool:
        alive = sum(node.workers for task, node in enumerate(nodes) if task not in step.failed)
        return step.has_ended() or len(cluster.scheduler.workers) >= alive or 2 * alive <= expected

    expected, start = sum(node.workers for node in nodes), time.monotonic()
    came = wait_for_workers(cluster, expected, seconds, no_more_can_come)
    count = f"{came} of {expected} workers reached the scheduler at {cluster.scheduler_address}"
    if step.has_ended() or 2 * came <= expected:
        cure = (
            " If the nodes are slow to start, allow longer (--worker-timeout). If they cannot "
            "reach that address, name another interface (--interface)."
        )
        waited = time.monotonic() - start
        raise RunError(
            f"Only {count} in {waited:.0f} s.{cure if waited >= seconds else ''} {step.output()}"
        )
    if came < expected:
        logger.warning("Only %s; continuing with those. %s", count, step.output())
    least = format_bytes(min(node.memory for node in nodes))
    logger.info("%d worker(s) on %d node(s), with %s or more each", came, len(nodes), least)


def _srun(nodes: int) -> list[str]:
    return [
        slurm.executable("srun"),
        *(f"--nodes={nodes}", f"--ntasks={nodes}", "--ntasks-per-node=1"),
        # Each task may use all of the job's CPUs on its node, even if other steps run.
        *("--overlap", "--cpu-bind=none"),
        # The others carry on when a node or its task is lost.
        *("--no-kill", "--kill-on-bad-exit=0", "--wait=0"),
        *("--job-name=distla-workers", "--export=ALL", "--mpi=none", "--input=all"),
    ]


def _pass_on(number: signal.Signals) -> None:
    """Give this process a signal that was meant for the whole job, if it has a handler."""
    if callable(signal.getsignal(number)):
        os.kill(os.getpid(), number)


class _Step:
    """One ``srun``, with a task on each node; or the one task alone, in a step that exists.

    The tasks exit when its standard input closes, and so also if this process is killed.
    """

    def __init__(self, nodes: int, folder: Path) -> None:
        command = [*([] if is_own_step() else _srun(nodes)), *node_command(folder)]
        self._nodes, self._terminated = nodes, set[str]()
        self._process = subprocess.Popen(
            command,
            env={k: v for k, v in os.environ.items() if not k.startswith(_TASK_VARIABLES)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            start_new_session=True,  # so that Ctrl-C does not reach srun
        )
        self._said: collections.deque[str] = collections.deque(maxlen=_LINES_KEPT)
        self.failed: set[int] = set()  # task numbers, which are also node indices
        self._on_end: Callable[[], object] | None = None
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for line in lines:
                self._said.append(line.rstrip())
                if WARNED in line:
                    _pass_on(signal.SIGUSR1)
                if TERMINATED in line:
                    self._terminated.add(line)
                    # To one node of many, it means only that the node is shutting down.
                    if 2 * len(self._terminated) > self._nodes - len(self.failed):
                        _pass_on(signal.SIGTERM)
                if failure := _FAILURE.match(line):
                    for first, last in re.findall(r"(\d+)(?:-(\d+))?", failure[1]):
                        self.failed.update(range(int(first), int(last or first) + 1))
                if self._on_end:
                    logger.warning("%s", line.rstrip())
        if on_end := self._on_end:
            logger.warning("srun has exited, so all workers are gone.")
            with contextlib.suppress(Exception):
                on_end()

    @contextlib.contextmanager
    def watched(self, on_end: Callable[[], object]) -> Iterator[None]:
        """Log the nodes' output, and call ``on_end`` if srun exits, which ends all workers."""
        self._on_end = on_end
        try:
            yield
        finally:
            self._on_end = None

    def has_ended(self) -> bool:
        return not self._listener.is_alive()

    def output(self) -> str:
        said = list(self._said)
        return "Output of srun:\n  " + "\n  ".join(said) if said else "srun printed nothing."

    def close(self) -> None:
        assert self._process.stdin is not None
        for end in (self._process.stdin.close, self._process.terminate, self._process.kill):
            end()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_EXIT_SECONDS)
                return

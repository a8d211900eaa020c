"""A cluster on all of the Slurm allocation that this process runs in."""

from __future__ import annotations

import collections
import contextlib
import logging
import os
import socket
import subprocess
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from distla._cluster import slurm
from distla._cluster.credentials import job_folder, security_in
from distla._cluster.node import Orders, node_command
from distla._cluster.settings import configured, own_address
from distla._cluster.sizing import allocated_nodes
from distla._errors import InputError, RunError
from distla._options import Count, Positive, checked
from distla._units import format_bytes

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("distla")
#: Many nodes importing NumPy from one shared file system can take minutes.
_ARRIVAL_SECONDS = 300.0
_EXIT_SECONDS = 3.0
_LINES_KEPT = 12
#: srun reads these as options, and they describe the job's tasks, not one task a node.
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

    Parameters
    ----------
    threads : int, optional
        Threads in each worker. By default one, or more where memory is too short for a worker
        on each CPU.
    interface : str, optional
        The network interface between the nodes, such as ``"ib0"``. By default, the one by which
        Slurm reaches them.
    dashboard : int or str, optional
        Serve Dask's dashboard on this port of the loopback interface, or at ``"host:port"``.
    worker_timeout : float, optional
        Seconds to wait for all workers, 300 by default. After that the job goes on with those
        that came.

    Yields
    ------
    distributed.Client
        The current client, which distla's functions then use.

    Raises
    ------
    InputError
        Outside an allocation, or in one with too little memory.
    RunError
        If no worker came. The message has what ``srun`` and the nodes said.

    Examples
    --------
    In a script that ``sbatch`` runs, without ``srun``:

    >>> with distla.slurm_allocation():  # doctest: +SKIP
    ...     distla.svd("X.zarr", tol=1e-3, out="result.zarr")
    """
    nodes = allocated_nodes(checked("threads", threads, Count | None))
    seconds = checked("worker_timeout", worker_timeout, Positive | None) or _ARRIVAL_SECONDS
    dashboard = None if dashboard is None else str(dashboard)
    if (copies := int(os.environ.get("SLURM_STEP_NUM_TASKS") or 1)) > 1:
        raise InputError(
            f"srun started {copies} copies of this program, and each would take the whole "
            "allocation. Run it once, without srun: it starts its own workers."
        )
    peer = slurm.node_address(os.environ.get("SLURM_JOB_NODELIST", ""))
    host = own_address(interface, peer or socket.gethostname())

    from distla._cluster.scheduler import client_of, scheduler_at, wait_for_workers

    with (
        configured(dashboard),
        job_folder() as folder,
        scheduler_at(host, dashboard, security_in(folder)) as cluster,
    ):
        Orders(cluster.scheduler_address, nodes, interface, tethered=True).write(folder)
        with contextlib.closing(_Step(len(nodes), folder)) as step:
            expected = sum(node.workers for node in nodes)
            came = wait_for_workers(cluster, expected, seconds, step.has_ended)
            if step.has_ended():
                raise RunError(f"srun ended before the workers were ready. {step.account()}")
            if not came:
                raise RunError(
                    f"No worker reached the scheduler at {cluster.scheduler_address} in "
                    f"{seconds:g} s. If the nodes are slow to start, allow longer "
                    "(--worker-timeout); if they cannot reach that address, name another "
                    f"interface (--interface). {step.account()}"
                )
            if came < expected:
                logger.warning("Only %d of %d workers came. %s", came, expected, step.account())
            least = format_bytes(min(node.memory for node in nodes))
            logger.info("%d worker(s) on %d node(s), with %s or more each", came, len(nodes), least)
            with client_of(cluster) as client, step.watched(client.close):
                yield client


class _Step:
    """One ``srun``, with a task on each node. The tasks end when its input closes.

    So they also end if this process is killed.
    """

    def __init__(self, nodes: int, folder: Path) -> None:
        command = [
            slurm.executable("srun"),
            *(f"--nodes={nodes}", f"--ntasks={nodes}", "--ntasks-per-node=1"),
            # Each task has all of the job's CPUs on its node, whatever other steps there are.
            *("--overlap", "--cpu-bind=none"),
            # The others carry on when a node or its task is lost.
            *("--no-kill", "--kill-on-bad-exit=0", "--wait=0"),
            *("--job-name=distla-workers", "--export=ALL", "--mpi=none", "--input=all"),
            *node_command(folder),
        ]
        self._process = subprocess.Popen(
            command,
            env={k: v for k, v in os.environ.items() if not k.startswith(_TASK_VARIABLES)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            start_new_session=True,  # Ctrl-C is for this process to act on
        )
        self._said: collections.deque[str] = collections.deque(maxlen=_LINES_KEPT)
        self._on_end: Callable[[], object] | None = None
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for line in lines:
                self._said.append(line.rstrip())
                if self._on_end:
                    logger.warning("%s", line.rstrip())
        if on_end := self._on_end:
            logger.warning("srun has ended, and with it every worker.")
            with contextlib.suppress(Exception):
                on_end()

    @contextlib.contextmanager
    def watched(self, on_end: Callable[[], object]) -> Iterator[None]:
        """Pass on what the nodes say, and call ``on_end`` if srun ends: no worker can come then."""
        self._on_end = on_end
        try:
            yield
        finally:
            self._on_end = None

    def has_ended(self) -> bool:
        return not self._listener.is_alive()

    def account(self) -> str:
        said = list(self._said)
        return "srun and the nodes said:\n  " + "\n  ".join(said) if said else "srun said nothing."

    def close(self) -> None:
        assert self._process.stdin is not None
        for end in (self._process.stdin.close, self._process.terminate, self._process.kill):
            end()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_EXIT_SECONDS)
                return

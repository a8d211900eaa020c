"""Which workers a cluster has, and which of them can be given work."""

from __future__ import annotations

import concurrent.futures
import logging
import math
import threading
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from distributed import Client, Future

from distla._errors import RunError
from distla._tuning import TUNING
from distla._units import format_duration

_log = logging.getLogger("distla")
# A worker that is behind the others' heartbeats gets this much more for each worker there is,
# since Dask spaces them out on a large cluster.
_SILENCE_PER_WORKER = 0.01
_NAMED = 3
_CLOSED = "The Dask client is closed, or has lost its scheduler."


class Roster:
    """A worker that was late is avoided until it has run a trivial task on each of its threads."""

    def __init__(self, client: Client) -> None:
        self.client = client
        #: The node of each worker that has said it.
        self.nodes: dict[str, str] = {}
        self._probes: dict[str, list[Future]] = {}
        self._heartbeat, self._silent_since = -1.0, math.inf

    def present(self) -> dict[str, Any]:
        """All that the scheduler knows of each worker."""
        # Without its scheduler, a client answers from what it last heard.
        info = self.client.scheduler_info(n_workers=-1)
        self.check_open()
        return info.get("workers", {})

    def check_open(self) -> None:
        if self.client.status != "running":
            raise RunError(_CLOSED)

    def threads(self, without: Iterable[str] = ()) -> dict[str, int]:
        """Of each worker that is not avoided. If that leaves none, there is no choice."""
        try:
            every = dict(sorted(self.client.nthreads().items()))
        except (OSError, AttributeError) as error:
            raise RunError(_CLOSED) from error
        for unwanted in (self.avoided().union(without), self.avoided()):
            if some := {worker: n for worker, n in every.items() if worker not in unwanted}:
                return some
        return every

    def avoided(self) -> set[str]:
        self._probes = {w: own for w, own in self._probes.items() if not all(f.done() for f in own)}
        return set(self._probes)

    def avoid(self, workers: Iterable[str], present: dict[str, Any]) -> None:
        """The probes also keep the scheduler from taking such a worker for idle."""
        for worker in set(workers) - self.avoided():
            probe = partial(self.client.submit, int, workers=[worker], pure=False)
            self._probes[worker] = [probe() for _ in range(present[worker]["nthreads"])]

    def names(self, workers: Iterable[str], present: dict[str, Any]) -> str:
        names = [f"{w} on {self.nodes.get(w) or present[w]['host']}" for w in sorted(workers)]
        more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
        return f"the worker{'s' * (len(names) > 1)} at {', '.join(names[:_NAMED])}{more}"

    def tell_of_silence(self, present: dict[str, Any]) -> None:
        """Say once that no worker at all has been heard from, since nobody can take over."""
        if (latest := _latest_heartbeat(present)) != self._heartbeat:
            self._heartbeat, self._silent_since = latest, time.monotonic()
        elif time.monotonic() - self._silent_since > TUNING.late_seconds:
            self._silent_since = math.inf
            if present:
                _log.warning("No answer from %s. Waiting.", self.names(present, present))
            else:
                wait = format_duration(TUNING.workerless_seconds)
                _log.warning("The cluster has no workers. Waiting up to %s for one.", wait)


def _latest_heartbeat(present: dict[str, Any]) -> float:
    return max((worker["last_seen"] for worker in present.values()), default=0)


def silent(present: dict[str, Any], patience: float = 1) -> set[str]:
    """The workers whose heartbeats have stopped. Only the others' tell that: the scheduler itself
    may have been held up."""
    latest = _latest_heartbeat(present)
    allowed = patience * (TUNING.late_seconds + _SILENCE_PER_WORKER * len(present))
    return {address for address, w in present.items() if latest - w["last_seen"] > allowed}


def paused(present: dict[str, Any]) -> set[str]:
    return {address for address, worker in present.items() if worker.get("status") == "paused"}


def clogged(present: dict[str, Any]) -> set[str]:
    """Those whose threads are all in tasks that were given up. Dask takes them for idle."""
    return {address for address, w in present.items() if _tasks(w, "cancelled") >= w["nthreads"]}


def executing(worker: dict[str, Any]) -> int:
    return _tasks(worker, "executing")


def _tasks(worker: dict[str, Any], state: str) -> int:
    return int(worker["metrics"].get("task_counts", {}).get(state, 0))


def is_stalled(present: dict[str, Any]) -> bool:
    """Whether there is no worker; or nothing runs, and a paused one may be sitting on tasks."""
    return not present or bool(paused(present) and not any(map(executing, present.values())))


def check_stall(workers: dict[str, Any], since: float) -> None:
    seconds = time.monotonic() - since
    if not workers and seconds > TUNING.workerless_seconds:
        raise RunError(f"The cluster has had no workers for {seconds:.0f} s. Look at their logs.")
    if workers and seconds > TUNING.paused_seconds:
        raise RunError(
            f"Nothing has run for {seconds:.0f} s, since Dask has paused workers whose memory is "
            "nearly full. Give each worker more memory (--memory), or free what else they hold."
        )


def in_background(action: Callable[[], Any]) -> concurrent.futures.Future[Any]:
    """Like a thread pool's ``submit``, but an action that hangs does not hold up the exit."""
    outcome: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def act() -> None:
        try:
            outcome.set_result(action())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=act, daemon=True).start()
    return outcome

"""Seeing work through on a cluster, though workers hang or join.

A *round* is one graph. While tasks keep ending, Dask alone shares them out. Once half of the cores
have waited too long for the rest, the round is given up. Its finished results are kept, its running
tasks save what they have and stop, and the blocks that are left are cut anew for the next round.
No result of a task that was given up is ever used, so each block counts once.
"""

from __future__ import annotations

import concurrent.futures
import contextlib
import logging
import queue
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from distributed import Future, KilledWorker

from distla._engine import graph, process, tally
from distla._engine.graph import Graph, Work
from distla._engine.progress import Gauge
from distla._engine.roster import (
    Roster,
    check_stall,
    clogged,
    executing,
    in_background,
    is_stalled,
    paused,
    silent,
)
from distla._errors import RunError
from distla._tuning import TUNING

_log = logging.getLogger("distla")
# A task is late once it has taken this much longer than those that ended, and ``late_seconds``.
_LATE_SHARE = 0.5
# How many times ``late_seconds`` the first task may take, with none to compare it with.
_FIRST_TASK = 60
# How long tasks that are given up get to save their work and end.
_SAVING_SECONDS = 2.0
# With more workers than this, a look at them all is dear, and is taken less often.
_POLLED_WORKERS = 1000


@dataclass
class _Standing:
    """What one round hands to the next."""

    finished: dict[range, Future] = field(default_factory=dict)
    late: set[str] = field(default_factory=set)
    #: The time that a task usually takes, by the first round in which any ended.
    usual: float | None = None
    #: It doubles with each round, so that a task that is merely long does end.
    patience: float = 1
    has_killed: bool = False


def see_through(
    roster: Roster, work: Work, cores: int, gauge: Gauge
) -> tuple[Any, list[Future], list[range]]:
    """The merged result, futures for what stays on the workers, and the shares that gave those.

    ``cores`` stands in for a cluster that has none just now.
    """
    standing = _Standing()
    try:
        while True:
            with contextlib.closing(_Round(roster, work, cores, standing, gauge)) as round:
                if round.wait():
                    return round.result()
                round.give_up()
    finally:
        for future in standing.finished.values():
            future.release()


class _Round:
    def __init__(
        self, roster: Roster, work: Work, cores: int, standing: _Standing, gauge: Gauge
    ) -> None:
        self._roster, self._work, self._standing, self._gauge = roster, work, standing, gauge
        self._threads = roster.threads(standing.late)
        line = [worker for worker, count in self._threads.items() for _ in range(count)]
        self._cores = len(line) or cores
        self._graph = graph.build(work, self._cores, len(self._threads), standing.finished)
        if work.receipts:
            work.receipts.lease(self._graph.round)
        own = self._graph
        self._tally = counts = dict[str, int]()
        gauge.begin_round(own.shares, own.done_before, lambda: sum(list(counts.values())))
        roster.check_open()
        keys = list(dict.fromkeys([*own.leaves, *own.merged, *own.held, own.root]))
        keys = [key for key in keys if key in own.nodes]
        if not roster.avoided():
            # If all workers die, Dask keeps a ready task for its home, though that never returns.
            # Only this one is ready then.
            del own.places[own.operands]
        with large_graphs():
            futures = roster.client.get(_layered(work, own, line), keys, sync=False) if keys else []
        #: Of each task whose result is still needed, so that a later round could start from it.
        self._futures = {f.key: f for f in (*standing.finished.values(), *futures)}
        standing.finished, self._reading = {}, set(own.leaves)
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(lambda future, put=self._ended.put: put(future.key))
        self._fetch = in_background(self._futures[own.root].result)
        self._fetch.add_done_callback(lambda _, put=self._ended.put: put(None))  # type: ignore[misc]
        self._started = self._heard = time.monotonic()
        self._present: dict[str, Any] = {}
        #: The workers that hold the round up; and those with them whose tasks are to be stopped.
        self._late: set[str] = set()
        self._stopped: set[str] = set()
        self._is_told, self._times_tasks = False, standing.usual is None

    def wait(self) -> bool:
        """Until the result is fetched, or the round is better given up."""
        own, awaited = self._graph, {None, *self._graph.held}
        poll = TUNING.poll_seconds * max(1, len(self._threads) / _POLLED_WORKERS)
        moving = time.monotonic()
        while awaited and not (self._fetch.done() and self._fetch.exception()):
            try:
                awaited.discard(key := self._ended.get(timeout=poll))
            except queue.Empty:
                self._present = self._roster.present()
                self._roster.tell_of_silence(self._present)
                self._tally.update(tally.of_workers(own.round, self._present.values()))
                if self._is_held_up():
                    return False
                if is_stalled(self._present):
                    check_stall(self._present, moving)
                    continue
            else:
                if self._note_end(key):
                    self._gauge.end_task(own.spans[key])
            moving = time.monotonic()
        return not self._deserves_another_round(self._fetch.done() and self._fetch.exception())

    def _deserves_another_round(self, error: object) -> bool:
        if isinstance(error, KilledWorker) and self._work.can_repeat:
            # As the workers of one node die, Dask may hand a task from each to the next.
            is_first, self._standing.has_killed = not self._standing.has_killed, True
            return is_first
        # After a death Dask may also run a task of an earlier round again, which ends at once.
        has_earlier_results = any(key not in self._graph.nodes for key in self._graph.spans)
        return isinstance(error, process.Ended) and has_earlier_results

    def _note_end(self, key: Any) -> bool:
        """Let go of what is no longer needed. Returns whether the task was a leaf."""
        own, self._heard = self._graph, time.monotonic()
        has_failed = key in self._futures and self._futures[key].status == "error"
        spent = own.merged.get(key, []) * (not has_failed) if self._work.can_repeat else [key]
        for future in filter(None, map(self._futures.get, spent)):
            if future.key != own.root and future.key not in own.held:
                self._futures.pop(future.key).release()
        if key not in self._reading:
            return False
        self._reading.remove(key)
        if key not in own.recalled and self._times_tasks:
            done = len(own.leaves) - len(self._reading) - len(own.recalled)
            self._standing.usual = (self._heard - self._started) / max(1, done / self._cores)
        return True

    def _is_held_up(self) -> bool:
        present, standing, avoided = self._present, self._standing, self._roster.avoided()
        away = (silent(present, standing.patience) | paused(present) | clogged(present)) - avoided
        ready = {a: w for a, w in present.items() if a not in away and a not in avoided}
        busy = {address for address, worker in ready.items() if executing(worker)}
        cores = sum(worker["nthreads"] for worker in ready.values())
        is_idle = cores and 2 * sum(map(executing, ready.values())) <= cores
        has_grown = cores >= 2 * self._cores
        is_stranded = not (busy or self._threads.keys() <= present.keys())
        usual = standing.usual
        is_first = usual is None and not (has_grown or is_stranded)
        allowed = TUNING.late_seconds * (_FIRST_TASK if is_first else 1)
        allowed = standing.patience * (allowed + _LATE_SHARE * (usual or 0))
        # A merge may be long. It is late only if it waits, as on an avoided worker after a death.
        is_waiting = not (busy or self._futures[self._graph.root].done())
        is_late = (self._reading or is_waiting) and time.monotonic() - self._heard > allowed
        if not (is_idle and (is_late or (away and not busy))):
            return False
        self._late, self._stopped = away | (set() if has_grown else busy), away | busy
        if not self._work.can_repeat and self._late and not self._is_told:
            _log.warning("Waiting for %s, which may hold the only copy of data.", self._names())
            self._is_told = True
        return self._work.can_repeat

    def _names(self) -> str:
        return self._roster.names(self._late, self._present)

    def give_up(self) -> None:
        roster, standing, own = self._roster, self._standing, self._graph
        if self._late:
            _log.warning("Late: %s. The others take over its blocks.", self._names())
        self._present = self._present if self._stopped else roster.present()
        standing.finished = self._within_reach()
        self.close()
        in_background(partial(roster.client.run, process.stop, own.round, on_error="ignore"))
        roster.avoid(self._stopped, self._present)
        standing.late |= self._late
        standing.patience *= 2
        deadline = time.monotonic() + min(_SAVING_SECONDS, TUNING.late_seconds)
        while self._stopped & roster.avoided() and time.monotonic() < deadline:
            time.sleep(_SAVING_SECONDS / 100)

    def _within_reach(self) -> dict[range, Future]:
        """The largest finished results that lie on workers which still answer."""
        own, kept = self._graph, {}
        done = [future for future in self._futures.values() if future.status == "finished"]
        holders = self._roster.client.who_has(done) if done else {}
        reachable = set(self._present) - silent(self._present)
        waiting = [own.root]
        while waiting:
            if reachable.isdisjoint(holders.get(key := waiting.pop(), ())):
                waiting += own.merged.get(key, [])
            else:
                kept[own.spans[key]] = self._futures.pop(key)
        return kept

    def result(self) -> tuple[Any, list[Future], list[range]]:
        own = self._graph
        try:
            value = self._fetch.result()
        except KilledWorker as error:
            raise RunError(
                "Workers died again and again on the same task, most likely for lack of memory. "
                "Give each worker more memory (--memory), or fewer threads. If something else "
                "ended them, such as preemption, run the job again."
            ) from error
        except concurrent.futures.CancelledError as error:
            self._roster.check_open()
            raise RunError(f"The cluster dropped the job's tasks: {error}") from error
        return value, [self._futures.pop(key) for key in own.held], own.shares

    def close(self) -> None:
        """Callbacks and tracebacks refer to the futures, and would keep their tasks going."""
        while self._futures:
            self._futures.popitem()[1].release()


def _layered(work: Work, own: Graph, line: list[str]) -> HighLevelGraph:
    name = f"distla-{own.round}"
    if work.arrays:
        arrays = dask.optimize(*work.arrays)
        return HighLevelGraph.from_collections(name, own.nodes, dependencies=arrays)
    # Left alone, the scheduler would queue every task on the one worker that has the operands.
    # This spreads them, and sends a block to the same worker (and its cache) in every pass. The
    # restriction is loose: idle workers steal, and dead ones are replaced.
    homes = {key: line[int(place * len(line))] for key, place in own.places.items() if line}
    placed = {"workers": homes.get, "allow_other_workers": True} if homes else {}
    # Merges free memory, so they go before queued reads.
    urgency = dict.fromkeys(own.nodes, 1) | dict.fromkeys(own.leaves, 0)
    layer = MaterializedLayer(own.nodes, annotations=placed | {"priority": urgency.get})
    return HighLevelGraph({name: layer}, {name: set()})


@contextlib.contextmanager
def large_graphs() -> Iterator[None]:
    """Operands go through the scheduler on purpose: that is how they outlive a worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield

"""The Dask graph of a pass: tasks over runs of blocks, and a tree that merges their results."""

from __future__ import annotations

import bisect
import itertools
import math
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from distla._engine.checkpoint.receipts import Receipts
from distla._matrix.composite import dask_arrays_of
from distla._matrix.prepared import Matrix
from distla._units import GB, MB

# Results that one task merges: it holds them all, so large ones are merged in pairs.
_FAN_IN, _LARGE_RESULT = 8, 8 * MB
# The workers that fetch one copy of the operands, and the copies that are made from one.
_WORKERS_PER_COPY, _FAN_OUT = 16, 8
# Several tasks for each core let the others make up for a slow one.
_TASKS_PER_CORE = 3
# But a result over this size is dear to send. A core then gets only one task, unless it reads this
# many times as much.
_DEAR_RESULT, _BRIEF_PER_RESULT = MB // 4, 100
# A task that would read more is split, to bound what a dead worker loses; but it reads this many
# times the size of its result, so that saving that costs little.
_TASK_BYTES, _READ_PER_RESULT = 2 * GB, 2000
# What a scheduler handles in a few seconds. With more cores than this, each gets one task.
_MOST_TASKS = 4096

Rectangle = tuple[slice, slice]


@dataclass(frozen=True)
class Work:
    """``function(shared, share, round, own)`` for shares of ``runs``, and ``merge(shared, ...)``.

    A *round* is one graph. If some of its tasks are late, what is left goes into another.
    """

    shared: Any
    runs: Sequence[range]
    function: Callable[..., Any]
    merge: Callable[..., Any]
    #: Cuts runs into shares, for so many cores.
    cut: Callable[[Sequence[range], int], list[range]]
    #: Gives ``own``, which only the task of that share gets. The flag is set if it has a receipt.
    own: Callable[[range, bool], Any] = lambda *_: None
    #: The Dask arrays whose chunks those refer to.
    arrays: Sequence[Any] = ()
    result_bytes: int = 0
    #: The first picks what is merged of a task's result, and the others what stays on the workers.
    split: Sequence[Callable[[Any], Any]] = ()
    receipts: Receipts | None = None
    #: Every share starts at a multiple of this.
    step: int = 1
    #: The blocks that the tasks will find done, though those have no receipt.
    done_before: int = 0

    @property
    def can_repeat(self) -> bool:
        """Not if data lies on the workers, since a late one may have the only copy."""
        return not (self.arrays or self.split)


@dataclass
class Graph:
    round: str = field(default_factory=lambda: uuid.uuid4().hex)
    nodes: dict[Any, Any] = field(default_factory=dict)
    #: The first and the last task.
    operands: Any = None
    root: Any = None
    #: The tasks that read, in row order; and those of them that have a receipt to start from.
    leaves: list[Any] = field(default_factory=list)
    recalled: set[Any] = field(default_factory=set)
    #: How many of their blocks need no work.
    done_before: int = 0
    #: The blocks that each leaf or merge spans, and what each merge takes.
    spans: dict[Any, range] = field(default_factory=dict)
    merged: dict[Any, list[Any]] = field(default_factory=dict)
    #: Where in the line of cores, from 0 to 1, each node should run.
    places: dict[Any, float] = field(default_factory=dict)
    #: Further keys whose values stay on the workers.
    held: list[Any] = field(default_factory=list)

    @property
    def shares(self) -> list[range]:
        return [self.spans[leaf] for leaf in self.leaves]

    def add(self, name: str, place: float, function: Callable[..., Any], *arguments: Any) -> Any:
        key = (f"distla-{name}-{self.round}", len(self.nodes))
        self.nodes[key], self.places[key] = Task(key, function, *arguments), place
        return key


def dask_arrays(A: Matrix) -> list[Any]:
    """The Dask arrays whose chunks a pass over ``A`` needs."""
    return [array for part in A.parts for array in dask_arrays_of(part.source)]


def runs_of(blocks: Iterable[int]) -> list[range]:
    """Ascending block numbers as runs of consecutive ones."""
    if isinstance(blocks, range):
        return [blocks]
    numbers = np.fromiter(blocks, np.int64)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [range(run[0], run[-1] + 1) for run in runs if len(run)]


def tasks_per_core(cores: int, wanted: int = _TASKS_PER_CORE) -> int:
    return max(1, min(wanted, _MOST_TASKS // cores))


def share_out(
    A: Matrix, runs: Sequence[range], cores: int, result_bytes: int, step: int = 1, of: int = 0
) -> list[range]:
    """Split runs of blocks into tasks of about equal length. A has ``of`` blocks, or just these."""
    blocks = sum(map(len, runs))
    if dask_arrays(A):
        return evenly(runs, blocks, step)  # Dask hands a task all of its chunks at once
    size = A.nbytes * blocks // max(of, blocks, 1)
    by_size = size // max(_TASK_BYTES, _READ_PER_RESULT * result_bytes) // cores
    is_brief = result_bytes > _DEAR_RESULT and size < _BRIEF_PER_RESULT * result_bytes * cores
    wanted = max(by_size, 1 if is_brief or result_bytes > _LARGE_RESULT else _TASKS_PER_CORE)
    return evenly(runs, cores * tasks_per_core(cores, wanted), step)


def evenly(runs: Sequence[range], tasks: int, step: int = 1) -> list[range]:
    """About so many shares, which start at multiples of ``step`` as the runs do."""
    shares, blocks = [], sum(map(len, runs))
    for run in runs:
        steps = -(-len(run) // step)
        count = max(1, min(steps, round(tasks * len(run) / blocks)))
        edges = (steps * i // count * step for i in range(count + 1))
        shares += [run[low:high] for low, high in itertools.pairwise(edges)]
    return shares


def _without(runs: Sequence[range], taken: Iterable[range]) -> list[range]:
    """Both are disjoint, and the runs ascend."""
    spans, left = sorted(taken, key=lambda span: span.start), []
    for run in runs:
        start = run.start
        for span in spans[bisect.bisect_right(spans, start, key=lambda span: span.stop) :]:
            if span.start >= run.stop:
                break
            left.append(range(start, span.start))
            start = span.stop
        left.append(range(start, run.stop))
    return list(filter(None, left))


def _recalled(work: Work, runs: list[range]) -> tuple[list[range], int]:
    """Disjoint shares of the runs, for tasks that go on from a receipt; and the blocks saved."""
    shares: list[range] = []
    blocks = 0
    for saved in work.receipts.saved() if work.receipts and runs else ():
        run = runs[max(0, bisect.bisect_right(runs, saved.start, key=lambda r: r.start) - 1)]
        is_free = saved.start in run and saved.stop <= run.stop and not saved.start % work.step
        if is_free and (not shares or shares[-1].stop <= saved.start):
            shares.append(
                range(saved.start, min(run.stop, -(-saved.stop // work.step) * work.step))
            )
            blocks += len(saved)
    return shares, blocks


def build(work: Work, cores: int, workers: int, finished: Mapping[range, TaskRef]) -> Graph:
    """A round for all but the spans whose results are ``finished``.

    ``shared`` is a node, which the scheduler can give out again if a worker dies.
    """
    graph, left = Graph(), _without(work.runs, finished)
    graph.operands = graph.add("operands", 0, _same, DataNode(None, work.shared))
    copies = [graph.operands]
    for i in range(1, count := math.ceil(workers / _WORKERS_PER_COPY)):
        copies.append(graph.add("copy", i / count, _same, TaskRef(copies[(i - 1) // _FAN_OUT])))

    def add(name: str, span: range, place: float, function: Any, *arguments: Any) -> Any:
        operands = TaskRef(copies[int(place * len(copies))])
        graph.spans[key := graph.add(name, place, function, operands, *arguments)] = span
        return key

    recalled, saved = _recalled(work, left)
    graph.done_before = work.done_before + saved
    fresh = work.cut(rest, cores) if (rest := _without(left, recalled)) else []
    places = {s: (i + 0.5) / len(some) for some in (recalled, fresh) for i, s in enumerate(some)}
    level, with_receipt = [], set(recalled)
    for span in sorted([*places, *finished], key=lambda span: span.start):
        if span in finished:
            graph.spans[finished[span].key] = span
            level.append(finished[span])
            continue
        own = work.own(span, span in with_receipt)
        leaf = add("read", span, places[span], work.function, span, graph.round, own)
        graph.leaves.append(leaf)
        graph.recalled.update([leaf] * (span in with_receipt))
        level.append(TaskRef(leaf))

    for j, pick in enumerate(work.split):
        parts = [graph.add(f"part{j}", graph.places[k], pick, TaskRef(k)) for k in graph.leaves]
        if j:
            graph.held += parts
        else:
            graph.spans |= dict(zip(parts, map(graph.spans.__getitem__, graph.leaves), strict=True))
            level = list(map(TaskRef, parts))

    def merged(group: list[TaskRef], rank: float) -> TaskRef:
        if len(group) == 1:
            return group[0]
        keys = [part.key for part in group]
        span = range(graph.spans[keys[0]].start, graph.spans[keys[-1]].stop)
        key = add("merge", span, graph.places.get(keys[len(keys) // 2], rank), work.merge, *group)
        graph.merged[key] = keys
        return TaskRef(key)

    fan_in = 2 if work.result_bytes > _LARGE_RESULT else _FAN_IN
    while (count := len(level)) > 1:
        level = [merged(level[i : i + fan_in], i / count) for i in range(0, count, fan_in)]
    graph.root = level[0].key
    return graph


def _same(value: Any) -> Any:
    return value


def chunks_of(A: Matrix, rectangle: Callable[[int], Rectangle], share: range) -> Task | None:
    """The chunks of any Dask arrays that a share needs, by their keys."""
    if not dask_arrays(A):
        return None
    keys = [
        key
        for block in share
        for source, rows, columns in A.rectangles(*rectangle(block))
        for key in source.chunk_keys(rows, columns)
    ]
    # A key inside a literal stays a literal; only a TaskRef is replaced by its value.
    return Task(None, _by_key, DataNode(None, keys), *map(TaskRef, keys))


def _by_key(keys: list[Any], *chunks: Any) -> dict[Any, Any]:
    return dict(zip(keys, chunks, strict=True))

"""From a planned pass to its result: the graph, the backend, and where the outputs lie."""

from __future__ import annotations

import contextlib
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from distla._engine import graph, outputs, process, task
from distla._engine.access import Access
from distla._engine.backend import Backend
from distla._engine.checkpoint.receipts import Receipts
from distla._engine.checkpoint.signature import operand_bytes
from distla._engine.chunks import Chunks
from distla._engine.display import title
from distla._engine.folder import Folder
from distla._engine.layout import block_bytes
from distla._engine.progress import Gauge, Listener
from distla._engine.resources import check_memory, worker_bytes
from distla._engine.sweep import Pass, Total, merge
from distla._engine.threads import Threads
from distla._errors import InputError, RunError
from distla._matrix.arrays import InMemory
from distla._matrix.prepared import Matrix
from distla._matrix.scratch import Scratch
from distla._matrix.source import Source
from distla._tuning import TUNING

# Tiles for each core if blocks are cached: a tile that spans two workers' blocks reads some again.
_TILES_OF_CACHED = 12
# A merge is worth saving if its blocks are this many times the size of its result.
_SAVED_MERGE = 64

#: It gets the title of what begins, and whether that is a working copy which the pass needs first.
Note = Callable[[str, bool], None]


class _Current(NamedTuple):
    """What the user is told of the pass under way."""

    number: int
    read: int | None
    after: int
    source: Source
    nbytes: int
    note: Note


class Dispatcher:
    """Runs one job's passes on one backend."""

    def __init__(
        self,
        backend: Backend,
        memory_budget: int,
        cache: int,
        scratch: Any,
        listener: Listener | None,
    ) -> None:
        self._backend, self._cache = backend, cache
        self._scratch, self._listener = scratch, listener
        self._tile_bytes = block_bytes(memory_budget)
        self._in_process = isinstance(backend, Threads)
        self._current: _Current | None = None
        self._spill: tuple[Folder, Scratch] | None = None
        #: What the job's tasks and cached blocks are known by in the workers.
        self.token = uuid.uuid4().hex
        self.access = Access(backend, self.token, memory_budget, scratch, self._execute)

    def recache(self, cache: int, spill: int, is_stale: bool) -> None:
        if self._cache and (is_stale or not cache):
            self._backend.end(self.token, False)
        self._cache, self._spill = cache, None
        with contextlib.suppress(InputError):  # no room: the blocks are read again
            found = outputs.temporary_folder(self._scratch, spill) if spill else None
            self._spill = found if found and not self._backend.unseen([found[0].url]) else None

    def keeps_blocks(self, A: Matrix) -> bool:
        """Whether the input's blocks are kept from one pass for the next."""
        return bool(self._cache or self._spill) and not A.as_read.cheap

    def has_room(self, size: int) -> bool:
        """Whether scratch can take an output that the job could do without."""
        try:
            return size <= TUNING.in_memory_bytes or bool(Scratch(self._scratch, size))
        except InputError:
            return False

    def end(self, interrupted: bool) -> None:
        self.access.close()
        self._spill = self._current = None  # each may own a scratch folder
        if interrupted or self._cache:
            self._backend.end(self.token, interrupted)

    def blocks_in_tile(self, sweep: Pass) -> int:
        """How many blocks of a writing pass make a tile, so that those have a size of their own."""
        A, cores = sweep.matrix, self._backend.resources.cores
        is_sent = not self._in_process and any(part.source.local for part in A.parts)
        if graph.dask_arrays(A) or is_sent:
            return 1  # a task would hold the chunks for all of them at once
        least = _TILES_OF_CACHED if self.keeps_blocks(A) else graph.tasks_per_core(cores)
        return outputs.blocks_in_tile(sweep, self._tile_bytes, cores, least)

    def temporary_sinks(self, sweep: Pass) -> tuple[Chunks, ...] | None:
        """Folders in scratch; None if the rows are better kept in memory, here or on workers."""
        m, specs = sweep.matrix.shape[0], sweep.outputs
        size = outputs.size_of(specs, sweep.layout, m)
        if not specs or (self._in_process and size <= TUNING.in_memory_bytes):
            return None
        folder, owner = outputs.temporary_folder(self._scratch, size)
        if self._backend.unseen([folder.url]):
            return None
        return outputs.make_sinks(sweep, folder, "output", owner)

    def without_checkpoint(self, sweep: Pass) -> Pass:
        """With places for its outputs. On a cluster, a late task must be kept from writing."""
        if (sinks := self.temporary_sinks(sweep)) is None:
            return replace(sweep, tile_blocks=1)
        if self._in_process:
            return replace(sweep, sinks=sinks)
        receipts = Receipts(Folder(f"{sinks[0].folder.url}.receipts"), leases=True)
        receipts.folder.make()
        return replace(sweep, sinks=sinks, receipts=receipts)

    def compute(
        self,
        sweep: Pass,
        blocks: Sequence[int],
        note: Note = lambda *_: None,
        *,
        number: int,
        read: int | None,
        after: int,
    ) -> tuple[tuple[Source, ...], Total]:
        """Pass ``number`` over ascending ``blocks``: what it wrote, and its total.

        ``read`` counts the passes over the input, and is None for one over a factor, which
        comes ``after`` so many.
        """
        source, resources = sweep.matrix.source, self._backend.resources
        nbytes = source.nbytes * len(blocks) // max(1, sweep.layout.blocks)
        if sweep.sample:
            nbytes = nbytes * sweep.sample.taken // sweep.sample.height
        self._current = _Current(number, read, after, source, nbytes, note)
        result_bytes = sweep.kernel.result_bytes(sweep.matrix.shape[1])
        small = operand_bytes(sweep.matrix, sweep.kernel) + result_bytes
        check_memory(worker_bytes(resources, sweep.layout.nbytes, small), resources)

        A = self.access.readable(sweep.matrix, sweep.layout.height)
        runs, step = graph.runs_of(blocks), sweep.tile_blocks

        def cut(runs: Sequence[range], cores: int) -> list[range]:
            return graph.share_out(A, runs, cores, result_bytes, step, sweep.layout.blocks)

        is_alone = self._in_process and len(cut(runs, resources.cores)) == 1
        sweep, arrays = replace(sweep, matrix=A, alone=is_alone), graph.dask_arrays(A)
        if arrays and not sweep.outputs:
            least = _SAVED_MERGE * result_bytes * sweep.layout.blocks / max(1, A.as_read.nbytes)
            sweep = replace(sweep, merges_save=(time.time() + TUNING.save_seconds / 4, least))
        is_whole = not sweep.sample or sweep.sample.reads_blocks
        if read is not None and is_whole and not A.as_read.cheap:
            sweep = replace(sweep, cache=self._cache, spill=self._spill[0] if self._spill else None)
        if not self._in_process:
            paths = (path for part in A.parts for path in part.source.paths()[:1])
            sweep = replace(sweep, paths=tuple(path for path in paths if "://" not in path))
        unsunk = sweep.outputs if sweep.sinks is None else ()

        def own(share: range, has_receipt: bool) -> Any:
            if not arrays or (has_receipt and task.is_saved(sweep, share)):
                return None
            return graph.chunks_of(A, lambda block: (sweep.rows(block), A.whole[1]), share)

        split = outputs.splitters(unsunk) if unsunk and not self._in_process else ()
        work = graph.Work(
            sweep, runs, task.run_blocks, merge, cut, own, arrays, result_bytes, split
        )
        try:
            total, held, shares = self._execute(
                replace(work, receipts=sweep.receipts, step=step), sweep.label
            )
        except process.Ended:
            raise RunError(
                "The folder that the job writes to was removed, or another job has taken over."
            ) from None

        if not unsunk or total.overflowed:
            return sweep.sinks or (), total
        if self._in_process:
            return tuple(InMemory(outputs.joined(total, j)) for j in range(len(unsunk))), total
        return _held_outputs(sweep, shares, held), total

    def _execute(self, work: graph.Work, label: str) -> tuple[Any, list[Any], list[range]]:
        assert self._current is not None
        number, read, after, source, nbytes, note = self._current
        if read is not None:  # only now is it known whether staging has taken a read
            read += self.access.spent_reads(source)
        note(title(label, read) + f" (after read {after})" * (read is None), work.receipts is None)
        gauge = Gauge(self._listener, number, label, read, nbytes)
        result = self._backend.compute(work, gauge)
        gauge.end()
        return result


def _held_outputs(sweep: Pass, shares: list[range], futures: list[Any]) -> tuple[Source, ...]:
    """The outputs that stayed on the workers, from a future for each output and share."""
    from distla._engine.workers import held_matrix

    m = sweep.matrix.shape[0]
    return tuple(
        held_matrix(
            futures[j * len(shares) : (j + 1) * len(shares)],
            [outputs.rows_of(spec, sweep.layout, m, share) for share in shares],
            spec.columns,
            spec.dtype,
        )
        for j, spec in enumerate(sweep.outputs)
    )

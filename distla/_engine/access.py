"""Making a matrix readable, in slabs of rows, by the tasks of a pass."""

from __future__ import annotations

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from distla._engine import graph
from distla._engine.backend import Backend
from distla._engine.chunks import Chunks
from distla._engine.folder import Folder
from distla._engine.layout import block_bytes, needs_staging
from distla._engine.staging import cell_of, stage_cells
from distla._engine.threads import Threads
from distla._errors import InputError
from distla._matrix.composite import Composite
from distla._matrix.kept import Keeper, KeptFolder
from distla._matrix.prepared import Matrix
from distla._matrix.source import Source, digest
from distla._units import format_bytes

_log = logging.getLogger("distla")
# With more paths than this, every worker looks for just one in each folder.
_CHECKED_PATHS = 64


def check_seen(backend: Backend, paths: list[str]) -> None:
    """Refuse a cluster on which a worker cannot see one of ``paths``."""
    if len(paths) > _CHECKED_PATHS:
        paths = list({os.path.dirname(path): path for path in paths}.values())
    for path, workers in backend.unseen(paths).items():
        raise InputError(
            f"{len(workers)} worker(s), such as {workers[0]}, cannot see {path}. Keep the input, "
            "out and scratch (--scratch) on storage that every worker has under the same path."
        )


class Access:
    """Replaces, once a run, each source that tasks cannot use as it is."""

    def __init__(
        self,
        backend: Backend,
        run: str,
        memory_budget: int,
        scratch: Any,
        execute: Callable[[graph.Work, str], Any],
    ) -> None:
        self._backend, self._run, self._memory_budget = backend, run, memory_budget
        self._scratch, self._execute = scratch, execute
        self._replaced: dict[tuple[Source, int], Source] = {}
        self._undecoded: dict[Source, Source] = {}
        self._staging_reads: Counter[Source] = Counter()
        self._spared_reads: dict[Source, float] = defaultdict(float)

    def readable(self, A: Matrix, height: int) -> Matrix:
        """``A``, over sources from which a task can read blocks of ``height`` rows."""
        key = A.source, int(A.transposed)
        if key not in self._replaced:
            self._replaced[key] = self._replacement(*key, height)
        steps = tuple(
            replace(step, other=self.readable(step.other, height)) if step.other else step  # type: ignore[type-var]
            for step in A.steps
        )
        source = self._replaced[key]
        if all(step.takes_codes for step in A.as_read.steps):
            source = self._undecoded[source] = self._undecoded.get(source) or source.undecoded()
        return replace(A, source=source, steps=steps)

    def _replacement(self, source: Source, axis: int, height: int) -> Source:
        ready = source.along(axis)
        if ready is not source:
            check_seen(self._backend, ready.paths())
            self._staging_reads[source] += ready.spent_reads
            self._spared_reads[source] += ready.spared_reads
        if needs_staging(ready, axis, self._memory_budget):
            ready, found = self._staged(ready)
            self._staging_reads[source] += 1
            self._spared_reads[source] += found
        return self._sent(ready, axis, height)

    def _sent(self, source: Source, axis: int, height: int) -> Source:
        """With what only this process can read put on the workers, and no more than that."""
        if not source.local or isinstance(self._backend, Threads):
            return source
        if isinstance(source, Composite) and not all(leaf.local for leaf in source.leaves()):
            return source.mapped(lambda part, axis: self._sent(part, axis, height), axis)
        return self._backend.send(source, axis, height)

    def spent_reads(self, source: Source) -> int:
        """The reads of ``source`` that went into opening and staging it."""
        return source.spent_reads + self._staging_reads[source]

    def spared_reads(self, source: Source) -> float:
        """How much of that was done by earlier attempts."""
        return source.spared_reads + self._spared_reads[source]

    def close(self) -> None:
        """Free the copies now, and not whenever the garbage collector comes by."""
        self._replaced.clear()
        self._undecoded.clear()

    def _staged(self, A: Source) -> tuple[Source, float]:
        """The copy, and the share of it that earlier attempts made."""
        _log.info(
            "The chunks (%d × %d) are too large to read in slabs, so an uncompressed copy (%s) is "
            "staged once. `distla convert` writes a layout that needs none.",
            *A.grid,
            format_bytes(A.nbytes),
        )
        is_kept = isinstance(self._scratch, Keeper)
        key = digest(A.fingerprint(), str((A.paths(), A.grid, A.dtype))) if is_kept else None
        owner = KeptFolder(self._scratch, key, A.nbytes)
        folder = Folder(str(owner.path))
        check_seen(self._backend, [folder.url])
        copy = Chunks(folder, A.shape, A.dtype, A.grid, owner)
        cells = range(-(-A.shape[0] // copy.tile[0]) * -(-A.shape[1] // copy.tile[1]))
        stored, found = Matrix(A), len(copy.tile_names())
        work = graph.Work(
            (self._run, A, copy, block_bytes(self._memory_budget)),
            [cells],
            stage_cells,
            _nothing,
            lambda runs, cores: graph.share_out(stored, runs, cores, 0, 1, len(cells)),
            lambda share, _: graph.chunks_of(stored, lambda cell: cell_of(copy, cell)[2:], share),
            graph.dask_arrays(stored),
            done_before=found,
        )
        try:
            self._execute(work, "stage")
        finally:
            owner.reached(len(copy.tile_names()))
        return copy, found / len(cells)


def _nothing(*_: object) -> None:
    return None

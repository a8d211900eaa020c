"""The pass executor: the one thing that algorithms call."""

from __future__ import annotations

import logging
import time
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from distla._engine import graph, outputs, task
from distla._engine.access import Access
from distla._engine.backend import Backend
from distla._engine.chunks import Chunks
from distla._engine.journal import Journal
from distla._engine.layout import Layout, lay_out, leaf_of, stored_parts
from distla._engine.packing import operand_bytes, signature
from distla._engine.progress import Listener, ticking
from distla._engine.resources import check_memory, worker_bytes
from distla._engine.survey import check_range
from distla._engine.task import Sweep, Tally
from distla._engine.threads import Threads
from distla._errors import RunError
from distla._kernels.base import Copy, Kernel, Output, TakeRows, Writer
from distla._kernels.blocks import Array
from distla._matrix.arrays import InMemory
from distla._matrix.base import Matrix
from distla._matrix.views import Scaled, View, Zipped

T = TypeVar("T")

_log = logging.getLogger("distla")


class Run:
    """One job's passes over one input, and over what it writes along the way.

    ``room`` is the memory that blocks are planned for; ``cache`` the bytes of decoded blocks
    that a worker may keep.
    """

    def __init__(
        self,
        source: Matrix,
        backend: Backend,
        *,
        seed: int = 0,
        room: int | None = None,
        cache: int = 0,
        scratch: Any = None,
        journal: Journal | None = None,
        listener: Listener | None = None,
    ) -> None:
        self.seed, self.room = seed, room or backend.resources.room
        #: What the user's matrix was divided by. Factors that carry its units are multiplied by it.
        self.unit = 1.0
        #: One entry a pass, for the report.
        self.history: list[dict[str, Any]] = []
        self.hosts: set[str] = set()
        self._token, self._source = uuid.uuid4().hex, leaf_of(source)[0]
        self._backend, self._cache, self._scratch = backend, cache, scratch
        self._journal, self._listener = journal, listener
        self._access = Access(backend, self._token, self.room, scratch, self._execute)
        self._norms: dict[Matrix, float] = {}
        self._own: set[Matrix] = set()  # written by this run, and so in no need of checking
        self._rows_swept = self._rows_read = 0.0  # as fractions of the input
        self._last_name, self._kept = "start", 0

    def __enter__(self) -> Run:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None or self._cache:
            self._backend.end(self._token, kind is not None)

    def reduce(self, A: Matrix, kernel: Kernel[T]) -> T:
        """One pass: the kernel's result over all rows of ``A``."""
        return self._pass(A, kernel)[1]

    def write(
        self, A: Matrix, writer: Writer[T], height: int | None = None
    ) -> tuple[tuple[Matrix, ...], T]:
        """One pass: the writer's outputs, stored, and its result. ``height`` fixes the blocks."""
        return self._pass(A, writer, writer.outputs(), height)

    def store(self, A: Matrix, height: int | None = None) -> Matrix:
        """One pass: a stored, dense copy of ``A``, which is usually a view."""
        return self.write(A, Copy(A.shape[1], A.dtype), height)[0][0]

    def take(self, A: Matrix, indices: Array) -> Array:
        """``A[indices]``, dense, from a pass over only the blocks that hold those rows."""
        wanted, order = np.unique(indices, return_inverse=True)
        found, rows = self._pass(A, TakeRows(wanted), only=wanted)[1]
        return rows[np.argsort(found)][order]

    def keep(self, value: Array) -> Array:
        """``value``, or on resuming the array that this call returned the first time.

        Another processor rounds differently, and a pass is recalled only for the very same
        operands. So an operand that is computed between passes goes through here.
        """
        if self._journal is None:
            return value
        self._kept += 1
        name = f"kept-{signature(self._last_name, self._kept, value.shape, value.dtype)}"
        if (recalled := self._journal.recall(name)) is not None:
            return recalled
        self._journal.record(name, value)
        return value

    def norm(self, A: Matrix) -> float:
        """The Frobenius norm of the stored matrix under ``A``, known after a whole pass over it."""
        return self._norms[leaf_of(A)[0]]

    def check_range(self) -> None:
        """Start over in other units if squares of the input would overflow or underflow.

        Passes do this themselves, unless their kernel takes ``any_scale``.
        """
        if self._source in self._norms:
            check_range(self._norms[self._source], self._source.dtype)

    def note(self, **figures: float) -> None:
        """Add figures, such as the error so far, to the report's entry for the last pass."""
        self.history[-1].update({name: np.asarray(value).item() for name, value in figures.items()})

    def layout(self, A: Matrix, kernel: Kernel[Any], height: int | None = None) -> Layout:
        least = kernel.least_rows(A.shape[1])
        whole = kernel.whole_blocks
        return lay_out(A, self.room, least, dense=kernel.dense, whole_blocks=whole, height=height)

    def rescale(self, A: Matrix, exponent: int) -> Matrix:
        """The input in units of ``2**exponent``, for a fresh start of the algorithm."""
        self.unit *= 2.0**exponent
        self._norms[self._source] *= 2.0 ** -(exponent // 2)
        self._norms[self._source] *= 2.0 ** (exponent // 2 - exponent)
        return Scaled(A, exponent)

    @property
    def passes(self) -> int:
        """How often the input was gone through, a part counting as a whole."""
        return int(np.ceil(self._rows_swept - 1e-9)) + self._access.spent_reads(self._source)

    @property
    def reads(self) -> float:
        """How much of that came from storage in this attempt, and not from a cache."""
        return self._rows_read + self._access.spent_reads(self._source)

    def _pass(
        self,
        A: Matrix,
        kernel: Kernel[T],
        specs: tuple[Output, ...] = (),
        height: int | None = None,
        only: Array | None = None,
    ) -> tuple[tuple[Matrix, ...], T]:
        started, leaves = time.perf_counter(), [leaf_of(part)[0] for part in stored_parts(A)]
        is_input = leaves[0] is self._source
        guarded = is_input and not kernel.any_scale
        if guarded:
            self.check_range()
        layout = self.layout(A, kernel, height)
        blocks = range(layout.blocks) if only is None else np.unique(only // layout.height)
        names = ["the matrix"] + [getattr(_zipped(A), "name", "the matrix")] * (len(leaves) - 1)
        unchecked = tuple(
            None if leaf in self._norms or leaf in self._own else name
            for leaf, name in zip(leaves, names, strict=True)
        )
        sweep = Sweep(self._token, A, kernel, layout, unchecked, guarded and only is None, specs)
        self.history.append(
            {"label": kernel.label, "input": is_input, "dtype": str(A.dtype), "resumed": False}
        )

        written, tally = self._recall_or_compute(sweep, blocks, is_input)

        self.history[-1]["seconds"] = time.perf_counter() - started
        self.hosts |= tally.hosts
        self._own.update(written)
        if is_input:
            self._rows_swept += min(1.0, len(blocks) * layout.height / A.shape[0])
            self._rows_read += tally.rows_read / A.shape[0]
        if only is None:
            found = zip(leaves, tally.norms, unchecked, strict=True)
            self._norms.update({leaf: norm for leaf, norm, name in found if name})
        if guarded:
            self.check_range()
        return written, kernel.finish(tally.value[0])

    def _recall_or_compute(
        self, sweep: Sweep, blocks: range | Array, is_input: bool
    ) -> tuple[tuple[Matrix, ...], Tally]:
        A, kernel, journal = sweep.matrix, sweep.kernel, self._journal
        specs = sweep.outputs
        if journal is None:
            if specs:
                sweep = replace(sweep, sinks=self._temporary_sinks(sweep))
            return self._compute(sweep, _runs(blocks), is_input)

        name = f"pass-{len(self.history):03}-{signature(A, kernel, specs and sweep.layout.height)}"
        self._last_name, self._kept = name, 0
        sinks = outputs.make_sinks(specs, sweep.layout, A.shape[0], journal.folder, name)
        if (recorded := journal.recall(name)) and all(sink.is_whole() for sink in sinks):
            self.history[-1]["resumed"] = True
            _log.info("pass %d (%s): from the checkpoint", len(self.history), kernel.label)
            return sinks, Tally(*recorded)
        finished = journal.finished_runs(name, sinks) if specs else []
        if specs:
            sweep = replace(sweep, sinks=sinks, receipts=journal.receipts(name))
        tallies = [tally for _, tally in finished]
        if left := _runs(sorted(set(blocks).difference(*(run for run, _ in finished)))):
            tallies.append(self._compute(sweep, left, is_input)[1])
        tally = task.merge(replace(sweep, alone=True), *tallies)
        if not all(sink.is_whole() for sink in sinks):
            raise RunError(
                f"Chunks that the workers wrote are missing from {journal.folder}. "
                "Run the job again to write them anew."
            )
        journal.record(name, tally.recorded())
        return sinks, tally

    def _temporary_sinks(self, sweep: Sweep) -> tuple[Chunks, ...] | None:
        """Folders in scratch; None if the rows are better kept in memory, here or on workers."""
        m, specs = sweep.matrix.shape[0], sweep.outputs
        size = outputs.size_of(specs, sweep.layout, m)
        if isinstance(self._backend, Threads) and size <= outputs.IN_MEMORY_BYTES:
            return None
        folder, owner = outputs.temporary_folder(self._scratch, size)
        if self._backend.unseen([folder.url]):
            return None
        return outputs.make_sinks(specs, sweep.layout, m, folder, "output", owner)

    def _compute(
        self, sweep: Sweep, runs: Sequence[range], is_input: bool
    ) -> tuple[tuple[Matrix, ...], Tally]:
        kernel, layout, resources = sweep.kernel, sweep.layout, self._backend.resources
        result_bytes = kernel.result_bytes(sweep.matrix.shape[1])
        small = operand_bytes(sweep.matrix, kernel) + result_bytes
        check_memory(worker_bytes(resources, layout.nbytes, small), resources)

        A = self._access.prepared(sweep.matrix, layout.height)
        shares = graph.share_out(A, runs, resources.cores, result_bytes)
        in_process, first = isinstance(self._backend, Threads), stored_parts(A)[0]
        sweep = replace(sweep, matrix=A, alone=in_process and len(shares) == 1)
        if is_input and self._cache and not first.cheap:
            sweep = replace(sweep, cache=(f"{self.unit} {leaf_of(first)[1]}", self._cache))
        specs = sweep.outputs if sweep.sinks is None else ()
        tasks = graph.build(
            A,
            sweep,
            shares,
            lambda block: (sweep.rows(block), A.whole[1]),
            task.sweep_blocks,
            task.merge,
            result_bytes,
            split=outputs.splitters(specs) if specs and not in_process else (),
        )
        tally, held = self._execute(tasks, kernel.label)

        if not specs or tally.overflowed:
            return sweep.sinks or (), tally
        if in_process:
            return tuple(InMemory(outputs.joined(tally, j)) for j in range(len(specs))), tally
        from distla._engine.workers import held_matrix

        return tuple(
            held_matrix(
                held[j * len(shares) : (j + 1) * len(shares)],
                [outputs.rows_of(spec, layout, A.shape[0], share) for share in shares],
                spec.columns,
                spec.dtype,
            )
            for j, spec in enumerate(specs)
        ), tally

    def _execute(self, tasks: graph.Graph, label: str) -> tuple[Any, list[Any]]:
        with ticking(self._listener, len(self.history), label, len(tasks.leaves)) as advance:
            return self._backend.compute(tasks, advance)


def _runs(blocks: Iterable[Any]) -> list[range]:
    """Ascending block numbers as runs of consecutive ones."""
    if isinstance(blocks, range):
        return [blocks]
    numbers = np.fromiter(blocks, np.int64)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [range(run[0], run[-1] + 1) for run in runs if len(run)]


def _zipped(A: Matrix) -> Zipped | None:
    while isinstance(A, View):
        A = A.base
    return A if isinstance(A, Zipped) else None

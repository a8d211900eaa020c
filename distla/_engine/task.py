"""What one task of a pass does: read a run of blocks, use each and drop it."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from distla._engine import process, tally
from distla._engine.checkpoint.receipts import saving_seconds
from distla._engine.chunks import OpenTile
from distla._engine.folder import Folder
from distla._engine.panels import panels_of
from distla._engine.reading import Reader, Runs
from distla._engine.sweep import Pass, Total, merge_two
from distla._errors import RunError
from distla._kernels.blocks import Array, Block
from distla._kernels.compiled.library import in_use
from distla._matrix.arrays import supplied_chunks
from distla._retrying import retrying

# A save that takes this many times the expected met a stall, which says nothing of the next.
_STALLED = 10


def run_blocks(sweep: Pass, blocks: range, round: str, chunks: Mapping[Any, Any] | None) -> Total:
    """Run the kernel on ``blocks``. ``chunks`` holds what they need of any Dask array."""
    for path in sweep.paths:
        if not Folder(path).exists():  # Zarr would take its chunks for absent, and fill them in
            raise RunError(
                f"A worker on {process.host()} cannot see {path}. Keep it on storage that every "
                "worker has under the same path, and run the job again."
            )
    task, supplied = _Task(sweep, blocks, round), supplied_chunks.set(chunks)
    try:
        with (
            process.task_of(sweep.run, sweep.alone),
            process.on_stop(task.save_on_stop, sweep.run, round),
            contextlib.closing(task.reader),
            np.errstate(all="ignore"),
        ):
            total = task.run()
    finally:
        supplied_chunks.reset(supplied)
    total.span = blocks
    total.hosts, total.builds = frozenset([process.host()]), frozenset([in_use()])
    return total


def is_saved(sweep: Pass, blocks: range) -> bool:
    """Whether the task for these blocks would find them all done, and read nothing."""
    (task := _Task(sweep, blocks, "")).recall()
    return task.reached == blocks.stop


class _Task:
    """It goes on from its receipt, if it has one, and saves a new one from time to time."""

    def __init__(self, sweep: Pass, blocks: range, round: str) -> None:
        self.sweep, self.blocks, self.round = sweep, blocks, round
        self.reader = Reader(sweep, blocks.stop)
        #: The blocks before ``reached`` are in ``total``, and those before ``saved`` in a receipt.
        self.total, self.reached, self.saved = _nothing(sweep), blocks.start, blocks.start
        #: The tiles that are being written, and what a receipt had of them.
        self.tiles: list[OpenTile] = []
        self.begun: tuple[Array, ...] = ()
        # It is free only during a read, when all of the above agree.
        self.lock, self.is_reading = threading.Lock(), False
        self.saved_at = time.monotonic()
        self.cost = self.expected_cost = saving_seconds(
            sweep.kernel.result_bytes(sweep.matrix.shape[1])
        )

    def run(self) -> Total:
        with self.lock:
            self.recall()
            while self.reached < self.blocks.stop:
                if self.sweep.sinks:
                    retrying(self._write_tiles)
                else:
                    self._take_block()
                self._between_blocks()
        return self.total

    def _take_block(self) -> None:
        sweep, (block, rows_read) = self.sweep, self._read()
        self.total.rows_read += rows_read
        total = _nothing(sweep) if sweep.outputs else self.total
        for panel, start, record in panels_of(sweep, block, total):
            if sweep.receipts is None:  # else the block is finished, so that it can be saved
                process.check_alive(sweep.run, self.round)
            if sweep.outputs:
                self._write(panel, start, record, total)
            elif total.value:
                total.value = (sweep.kernel.fold(total.value[0], panel, start),)
            else:
                total.value = (sweep.kernel.leaf(panel, start),)
        self.total = merge_two(sweep.kernel, self.total, total) if sweep.outputs else total
        self.reached += 1
        tally.count(self.round)

    def _read(self) -> tuple[Runs, int]:
        process.check_alive(self.sweep.run, self.round)
        self.is_reading = True
        self.lock.release()
        try:
            return self.reader.read(self.reached)
        finally:
            self.lock.acquire()
            self.is_reading = False

    def _write(self, panel: Block, start: int, record: list[Array], total: Total) -> None:
        sweep, writer = self.sweep, self.sweep.kernel
        outputs, value = writer.apply(panel, start)
        outputs = (*outputs, np.hstack(record)) if sweep.records else outputs
        total.value = (writer.merge(total.value[0], value) if total.value else value,)
        if sweep.sinks is None:
            pairs = zip(outputs, sweep.outputs, strict=True)
            total.pieces.append(tuple(np.array(rows, spec.dtype) for rows, spec in pairs))
        else:
            for tile, rows in zip(self.tiles, outputs, strict=True):
                tile.append(rows)

    def _write_tiles(self) -> None:
        """One tile of each output. If that fails, the task is as it was before."""
        sweep, before = self.sweep, (self.total, self.reached)
        index = self.reached // sweep.tile_blocks
        stop = min((index + 1) * sweep.tile_blocks, self.blocks.stop)
        try:
            with contextlib.ExitStack() as stack:
                self.tiles = [
                    stack.enter_context(sink.writing(index)) for sink in sweep.sinks or ()
                ]
                for tile, rows in zip(self.tiles, self.begun, strict=False):
                    tile.append(rows)
                self._take_block()
                while self.reached < stop:
                    self._between_blocks()
                    self._take_block()
                if sweep.receipts and not sweep.receipts.is_leased(self.round):
                    raise process.Ended  # another task has these blocks now
        except BaseException:
            self.total, self.reached = before
            raise
        finally:
            self.tiles = []
        self.begun = ()

    def _between_blocks(self) -> None:
        if (receipts := self.sweep.receipts) is None:
            return
        is_last = self.reached == self.blocks.stop
        is_due = receipts.is_due(time.monotonic() - self.saved_at, self.cost, is_last)
        if (
            is_due
            or process.has_ended(self.sweep.run, self.round)
            or (is_last and self.sweep.sinks)
        ):
            self._save()

    def save_on_stop(self) -> None:
        """For another thread, since a read may be slow or hang."""
        with self.lock:
            if self.is_reading:
                self._save()

    def _save(self) -> None:
        if (receipts := self.sweep.receipts) is None or self.reached <= self.saved:
            return
        started, is_within = time.monotonic(), self.reached % self.sweep.tile_blocks
        with contextlib.suppress(OSError):  # the pass can do without, and tries again later
            begun = tuple(tile.so_far() for tile in self.tiles if is_within)
            done = range(self.blocks.start, self.reached)
            receipts.save(done, self.saved, self.total.recorded(), begun)
            self.saved = self.reached
        self.saved_at = time.monotonic()
        self.cost = min(self.saved_at - started, _STALLED * self.expected_cost)

    def recall(self) -> None:
        sweep = self.sweep
        if not (found := sweep.receipts and sweep.receipts.load(self.blocks)):
            return
        reached, recorded, begun = found
        step = sweep.tile_blocks
        tiles = range(self.blocks.start // step, (reached + (0 if begun else step - 1)) // step)
        if all(sink.has_tile(i) for sink in sweep.sinks or () for i in tiles):
            self.total, self.begun = Total(*recorded), begun
            self.reached = self.saved = reached


def _nothing(sweep: Pass) -> Total:
    return Total((0.0,) * len(sweep.unchecked))

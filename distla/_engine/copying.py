"""Copying a matrix, including any NaN, into files that are the chunks of Zarr arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from distla._engine.chunks import chunk_box
from distla._engine.folder import Folder
from distla._engine.layout import block_bytes, lay_out
from distla._engine.progress import Gauge, Listener
from distla._kernels.base import Kernel
from distla._kernels.blocks import Array
from distla._matrix.prepared import Matrix
from distla._retrying import retrying
from distla._tuning import TUNING

#: Higher levels cost several times the time, and floating-point data gains next to nothing.
ZSTD_LEVEL = 1


def write_chunk(folder: Folder, name: str, values: Array, compress: bool) -> None:
    data: Any = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
    if compress:
        import zstandard

        data = zstandard.ZstdCompressor(ZSTD_LEVEL).compress(data)
    folder.write(name, data)


@dataclass(frozen=True)
class WriteSlabs(Kernel[None]):
    """Write the rows, which unfold to ``shape``, as Zarr chunks that cover ``box`` rows each."""

    folder: Folder
    shape: tuple[int, ...]
    box: tuple[int, ...]
    #: How many dimensions the columns have, and whether they are stored before the rows'.
    others: int
    transposed: bool
    dtype: np.dtype[Any]
    compress: bool

    key = "WriteSlabs"
    label = "copy"
    whole_blocks = any_scale = True

    def leaf(self, panel: Array, start: int) -> None:
        height = math.prod(self.box)
        for low in range(0, len(panel), height):
            slab = panel[low : low + height].astype(self.dtype, copy=False)
            if len(slab) < height:
                slab = np.pad(slab, ((0, height - len(slab)), (0, 0)))
            place = np.array(np.unravel_index(start + low, self.shape)) // self.box
            index = [list(map(str, place)), ["0"] * self.others][:: -1 if self.transposed else 1]
            name = ".".join(["c", *index[0], *index[1]])
            write_chunk(self.folder, name, slab.T if self.transposed else slab, self.compress)


def slabs(A: Matrix, shape: tuple[int, ...], memory_budget: int) -> tuple[tuple[int, ...], int]:
    """The chunk shape for ``A``'s rows, which unfold to ``shape``, and the block height to read."""
    most = max(1, block_bytes(memory_budget) * A.shape[0] // A.nbytes)
    height = lay_out(A, memory_budget).height
    # A block that is as tall as a large stored chunk is written as several equal chunks.
    pieces = 1 if height <= 2 * most else -(-height // most)
    even = (height // k for k in range(pieces, 2 * pieces + 1) if height % k == 0)
    box = chunk_box(shape, next(even, most), exact=True)
    return box, math.prod(box) * max(1, round(height / math.prod(box)))


class Appender:
    """A one-dimensional array that is written a chunk at a time, as it grows."""

    def __init__(self, folder: Folder, dtype: Any, expected: int, compress: bool) -> None:
        self.dtype, self.size = np.dtype(dtype), 0
        self.chunk = min(max(1, expected), TUNING.sparse_chunk)
        self._folder, self._compress = folder, compress
        self._buffer = np.zeros(self.chunk, dtype)
        folder.make()

    def extend(self, values: Array) -> None:
        while len(values):
            filled = self.size % self.chunk
            part, values = values[: self.chunk - filled], values[self.chunk - filled :]
            self._buffer[filled : filled + len(part)] = part
            self.size += len(part)
            if self.size % self.chunk == 0:
                self._flush()

    def close(self) -> None:
        if filled := self.size % self.chunk:
            self._buffer[filled:] = 0
            self._flush()

    def _flush(self) -> None:
        name = f"c.{(self.size - 1) // self.chunk}"
        write_chunk(self._folder, name, self._buffer, self._compress)


def copy_sparse(
    A: Matrix, folder: Folder, compress: bool, memory_budget: int, show: Listener | None
) -> dict[str, Appender]:
    """Write CSR's three arrays. This is serial: a block's offset depends on all earlier ones."""
    A = replace(A, source=A.source.along(int(A.transposed)))
    (m, n), entries = A.shape, A.nonzeros or 0
    index = np.int32 if n <= np.iinfo(np.int32).max else np.int64
    data = Appender(folder / "data", A.dtype, entries, compress)
    indices = Appender(folder / "indices", index, entries, compress)
    indptr = Appender(folder / "indptr", np.int64, m + 1, compress)
    indptr.extend(np.zeros(1, np.int64))
    height = lay_out(A, memory_budget).height
    slabs = [range(start, min(start + height, m)) for start in range(0, m, height)]
    gauge = Gauge(show, 1, WriteSlabs.label, 1 + A.source.spent_reads, A.nbytes)
    gauge.begin_round(slabs)
    for slab in slabs:
        rows = slice(slab.start, slab.stop)
        block = scipy.sparse.csr_array(retrying(partial(A.read, rows, A.whole[1])))
        indptr.extend(block.indptr[1:].astype(np.int64) + data.size)
        data.extend(block.data[: block.nnz])
        indices.extend(block.indices[: block.nnz])
        gauge.end_task(slab)
    gauge.end()
    arrays = {"data": data, "indices": indices, "indptr": indptr}
    for array in arrays.values():
        array.close()
    return arrays

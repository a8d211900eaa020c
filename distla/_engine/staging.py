"""The tasks that copy stored chunks, which are too large to read in slabs, to raw tiles."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from distla._engine import process, tally
from distla._engine.chunks import Chunks
from distla._matrix.arrays import supplied_chunks
from distla._matrix.source import Source
from distla._retrying import retrying


def stage_cells(
    shared: tuple[str, Source, Chunks, int],
    cells: range,
    round: str,
    chunks: Mapping[Any, Any] | None,
) -> None:
    """Decode some of a matrix's stored chunks to the same tiles of an uncompressed copy."""
    run, source, copy, slab_bytes = shared

    def stage(cell: int) -> None:
        i, j, rows, columns = cell_of(copy, cell)
        if copy.has_tile(i, j):  # from an earlier attempt
            return
        with copy.writing(i, j) as tile:
            height = max(1, slab_bytes // (copy.tile[1] * copy.dtype.itemsize))
            for slab in source.stream(rows, columns, height):
                process.check_alive(run, round)
                tile.append(slab)
        tally.count(round)

    supplied = supplied_chunks.set(chunks)
    try:
        with process.task_of(run):
            for cell in cells:
                process.check_alive(run, round)
                retrying(partial(stage, cell))
    finally:
        supplied_chunks.reset(supplied)


def cell_of(copy: Chunks, cell: int) -> tuple[int, int, slice, slice]:
    (m, n), (height, width) = copy.shape, copy.tile
    i, j = divmod(cell, -(-n // width))
    rows = slice(i * height, min((i + 1) * height, m))
    return i, j, rows, slice(j * width, min((j + 1) * width, n))

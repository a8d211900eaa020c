"""Cutting a matrix into blocks and panels, and what that costs in memory.

A *block* is the run of rows that is read at once, and one chunk of any output. A *panel* is
the part of a block that a kernel sees at once, small enough to stay in the processor's cache.
"""

from __future__ import annotations

from dataclasses import dataclass

from distla._matrix.composite import grid_of
from distla._matrix.prepared import Matrix
from distla._matrix.source import Source
from distla._tuning import TUNING
from distla._units import MB

# Sums within a panel are in its own precision, and over more rows single would lose digits.
_SUMMED_ROWS = 16_384
# A small matrix is still cut into this many blocks, to spread it over the workers.
_SPREAD = 16
# A stored chunk of this size is a block by itself: joining several would cost a copy.
_ALONE_BYTES = 4 * MB
# Decoding holds the encoded bytes, the decoded chunk and the assembled block; and a remote
# store or a Dask graph has the next block on its way.
_DECODING_COPIES = 4
# Products of a panel that a kernel holds at once, each taken to be as large as the panel.
_PANEL_COPIES = 6
# Panels grow with the budget only so far that all those copies take under a twentieth of it.
_PANELS_IN_BUDGET = 128


@dataclass(frozen=True)
class Layout:
    height: int  # rows in a block
    panel: int  # rows in a panel, at most
    blocks: int
    nbytes: int  # held by a task for its block and its panels


def needs_staging(source: Source, axis: int, memory_budget: int) -> bool:
    """Whether slabs along ``axis`` cut across chunks that are too large to decode together."""
    if source.sparse or source.local or source.grid[axis] == 1:
        return False
    slab = source.nbytes * min(source.grid[axis], source.shape[axis]) // source.shape[axis]
    divisible = source.grid[1 - axis] < source.shape[1 - axis] or source.streams
    return divisible and slab > min(memory_budget // _DECODING_COPIES, TUNING.largest_slab_bytes)


def staging_bytes(source: Source, memory_budget: int) -> int:
    """What a task holds while it decodes one stored chunk to scratch."""
    cell = min(source.grid[0], source.shape[0]) * min(source.grid[1], source.shape[1])
    if source.streams:
        return min(cell * source.dtype.itemsize, block_bytes(memory_budget)) * _DECODING_COPIES
    return cell * source.dtype.itemsize * (_DECODING_COPIES - 1)


def block_bytes(memory_budget: int) -> int:
    return min(TUNING.block_bytes, memory_budget // (3 * _DECODING_COPIES))


def _panel_bytes(memory_budget: int) -> int:
    most = TUNING.panel_bytes
    return min(most, max(most // 4, memory_budget // _PANELS_IN_BUDGET))


def lay_out(
    A: Matrix,
    memory_budget: int,
    least_rows: int = 1,
    *,
    dense: bool = False,
    whole_blocks: bool = False,
    height: int | None = None,
    written: int = 0,
) -> Layout:
    """Plan a pass that writes ``written`` bytes for each row.

    The plan depends on ``memory_budget``, never on the number of workers.
    """
    m, parts = A.shape[0], [part.as_read for part in A.parts]
    row_bytes = max(1, sum(part.nbytes for part in parts) // m)
    dense_row_bytes = max(row_bytes, A.shape[1] * A.dtype.itemsize)
    source, axis = A.source, int(A.transposed)
    staged = needs_staging(source, axis, memory_budget)
    dense = dense or any(step.densifies for step in A.steps)
    if height is None:
        size = min(
            block_bytes(memory_budget), max(row_bytes * m // _SPREAD, TUNING.least_block_bytes)
        )
        wanted = max(size // (dense_row_bytes if whole_blocks else row_bytes), least_rows, 1)
        height = wanted if staged else _aligned(source, axis, wanted, least_rows, row_bytes)
    height = min(height, m)

    panel_row_bytes = dense_row_bytes if dense or not parts[0].sparse else row_bytes
    if whole_blocks:
        panel = height
    elif parts[0].sparse and not dense:
        # Slicing copies a sparse block, but its dense products must stay of bounded size.
        panel = min(height, max(A.shape[1], 16 * TUNING.panel_rows, least_rows))
    else:
        efficient = min(TUNING.panel_rows, block_bytes(memory_budget) // panel_row_bytes)
        cached = min(_panel_bytes(memory_budget) // max(panel_row_bytes, written), _SUMMED_ROWS)
        panel = min(height, max(cached, efficient, least_rows, 1))

    plain = staged or all(p.cheap and p.source.dask_array is None for p in parts)
    held = max(height, 1 if staged else min(grid_of(Matrix(source))[axis], m)) * row_bytes
    copies = 3 if whole_blocks else _PANEL_COPIES
    nbytes = held * (2 if plain else _DECODING_COPIES) + copies * panel * panel_row_bytes
    if staged:
        nbytes = max(nbytes, staging_bytes(source, memory_budget))
    return Layout(height, panel, -(-m // height), nbytes)


def _aligned(source: Source, axis: int, wanted: int, least_rows: int, row_bytes: int) -> int:
    """A height near ``wanted`` at which no stored chunk is decoded twice, nor copied."""
    step = grid_of(Matrix(source))[axis]
    divisible = step == 1
    if divisible:
        step = source.preferred[axis]
    if step > wanted:
        if not divisible:
            return step
        pieces = -(-step // wanted)
        exact = (step // k for k in range(pieces, 2 * pieces + 1) if step % k == 0)
        return next((height for height in exact if height >= least_rows), wanted)
    if step * row_bytes >= _ALONE_BYTES and step >= least_rows:
        return step
    return step * max(wanted // step, -(-least_rows // step))

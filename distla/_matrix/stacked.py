"""Several matrices as one: one above the other, or side by side."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from distla._kernels.blocks import Array, Block, dense
from distla._matrix.carry import Carry
from distla._matrix.composite import Composite, empty, grid_of, joined, slab_axis
from distla._matrix.prepared import Matrix
from distla._matrix.raw import uneven_overlaps
from distla._matrix.source import Source, digest, size_in_memory
from distla._spread import in_threads, spread


class Stacked(Composite):
    """``parts`` of any lengths, joined along ``axis``. Errors call them by their ``names``."""

    def __init__(self, parts: list[Matrix], axis: int, names: list[str]) -> None:
        self.axis, self.names = axis, names
        self.edges = [0, *itertools.accumulate(part.shape[axis] for part in parts)]
        self.shape = self._pair(self.edges[-1], parts[0].shape[1 - axis])
        self._hold(parts)

    def _pair(self, stacked: Any, shared: Any) -> tuple[Any, Any]:
        return (shared, stacked) if self.axis else (stacked, shared)

    def _hold(self, parts: list[Matrix]) -> None:
        super()._hold(parts)
        stored = sum(math.prod(A.shape) if A.nonzeros is None else A.nonzeros for A in parts)
        sizes = [size_in_memory(self.shape, self.dtype, count) for count in (stored, None)]
        self.nonzeros = stored if all(A.sparse for A in parts) or sizes[0] < sizes[1] else None
        down, across = zip(*map(grid_of, parts), strict=True)
        self.grid = max(down), max(across)
        chunked = [A for A in parts if grid_of(A) != (1, 1)]
        self.streams = not self.axis and bool(chunked) and all(map(_streams, chunked))
        # A slab along the stack ends in one part's chunks; a slab across it, in those of each.
        self._along, self._across = Carry(), [Carry() for _ in parts]

    def behind(self, rows: slice, columns: slice) -> Iterator[tuple[int, slice, slice]]:
        stacked, shared = self._pair(rows, columns)
        for i, span in uneven_overlaps(stacked, self.edges):
            yield i, *self._pair(span, shared)

    def read(self, rows: slice, columns: slice) -> Block:
        if (nothing := empty(self, rows, columns)) is not None:
            return nothing
        slabs = slab_axis(self, rows, columns)
        pieces = [self._read(slabs, *piece) for piece in self.behind(rows, columns)]
        return joined(pieces, self.axis, self, slabs)

    def _read(self, slabs: int, i: int, rows: slice, columns: slice) -> Block:
        A = self.parts[i]
        if A.cheap or A.sparse or A.grid[slabs] == 1:
            return A.read(rows, columns)
        carry = self._along if slabs == self.axis else self._across[i]
        if slabs:
            pieces = [piece.T for piece in carry.rows(A.T, columns, rows, _all_of(A, 1))]
        else:
            pieces = list(carry.rows(A, rows, columns, _all_of(A, 0)))
        return joined(pieces, slabs, self, slabs)

    def undecoded(self) -> Source:
        other = self.mapped(lambda source, _: source.undecoded(), 0)
        codings = {None if A.steps else (A.source.coding, A.dtype) for A in other.parts}
        if len(codings) > 1 or None in codings:
            return self
        other.coding = other.parts[0].source.coding
        return other

    def stream(self, rows: slice, columns: slice, height: int) -> Iterator[Array]:
        if not self.streams or rows.stop - rows.start <= height:
            yield self.read(rows, columns)
            return
        for i, down, across in self.behind(rows, columns):
            A, starts = self.parts[i], range(down.start, down.stop, height)
            if _streams(A):
                slabs = A.source.stream(down, across, height)
            else:
                slabs = (A.read(slice(k, min(k + height, down.stop)), across) for k in starts)
            yield from (dense(slab).astype(self.dtype, copy=False) for slab in slabs)

    def _name(self, part: int) -> list[str]:
        return [self.names[part]]

    def fingerprint(self) -> str:
        # A part that has yet to count its chunks warns here, and spreads its own listing.
        stay = [
            A.source.local or A.source.dask_array is not None or any(A.uncounted())
            for A in self.parts
        ]
        here = iter(_fingerprints(list(itertools.compress(self.parts, stay))))
        others = [A for A, stays in zip(self.parts, stay, strict=True) if not stays]
        there = itertools.chain.from_iterable(spread(_fingerprints, others))
        stamps = (next(here if stays else there) for stays in stay)
        # With the names, since files of one size that were written together have the same stamp.
        return digest(f"stacked along {self.axis}", *self.names, *stamps)

    def describe(self) -> dict[str, Any]:
        """The first part's layout, without what it says of values that may differ in the others."""
        layout = self.parts[0].describe()
        layout.pop("nonzeros", None)
        stored = layout.pop("stored_dtype", None)
        if stored and np.dtype(stored).kind in "biu":  # `convert` keeps such a type
            others = (part.describe() for part in self.parts)
            if all(x.get("stored_dtype") == stored and "decoding" not in x for x in others):
                layout["stored_dtype"] = stored
        files = {path for leaf in self.leaves() for path in leaf.paths()[:1]}
        layout |= {"files": len(files), "stack": ("rows", "columns")[self.axis]}
        return layout | super().describe() | ({"nonzeros": self.nonzeros} if self.sparse else {})


def _fingerprints(parts: Sequence[Matrix]) -> list[str]:
    if any("://" in path for A in parts[:1] for path in A.paths()):
        return in_threads(Matrix.fingerprint, parts)
    return [A.fingerprint() for A in parts]


def _all_of(A: Matrix, axis: int) -> int:
    """A count of lines that is no limit, even when it is rounded down to whole chunks."""
    return A.shape[axis] + A.grid[axis]


def _streams(A: Matrix) -> bool:
    return A.source.streams and not (A.transposed or A.steps)


class Raveled(Composite):
    """A matrix as one row, in C order."""

    def __init__(self, matrix: Matrix) -> None:
        self.shape = 1, math.prod(matrix.shape)
        self._hold([matrix])

    def _hold(self, parts: list[Matrix]) -> None:
        super()._hold(parts)
        (A,), (height, width) = parts, grid_of(parts[0])
        self.nonzeros, self._whole_rows = A.nonzeros, height > 1
        self.grid = 1, height * A.shape[1] if self._whole_rows else width

    def _axis_in_parts(self, axis: int) -> int:
        return 0

    def behind(self, rows: slice, columns: slice) -> Iterator[tuple[int, slice, slice]]:
        start, n = columns.start, self.parts[0].shape[1]
        while start < columns.stop:
            i, j = divmod(start, n)
            count = max(1, 0 if j else (columns.stop - start) // n)
            width = min(n - j, columns.stop - start)
            yield 0, slice(i, i + count), slice(j, j + width)
            start += count * width

    def read(self, rows: slice, columns: slice) -> Block:
        if (nothing := empty(self, rows, columns)) is not None:
            return nothing
        A, n = self.parts[0], self.parts[0].shape[1]
        if self._whole_rows and not self.cheap:  # a partial row would decode its chunks again
            first = columns.start // n
            row = A.read(slice(first, -(-columns.stop // n)), A.whole[1]).reshape((1, -1))
            return joined([row], 1, self, 0)[
                :, columns.start - first * n : columns.stop - first * n
            ]
        pieces = [A.read(*piece).reshape((1, -1)) for _, *piece in self.behind(rows, columns)]
        return joined(pieces, 1, self, 0)

    def fingerprint(self) -> str:
        return digest(self.parts[0].fingerprint(), "raveled")

    def describe(self) -> dict[str, Any]:
        return self.parts[0].describe() | super().describe()

"""Subsampled randomized transforms of any length: trigonometric (SRTT) and Hadamard (SRHT).

``S = [S₁ S₂ …]`` has one block for each tile of consecutive coordinates, as in the block SRHT of
Balabanov, Beaupère, Grigori and Lederer (2022), so ``S @ A`` needs one tile of ``A`` at a time.
A block signs its coordinates and shuffles them, transforms them, and keeps ``size`` signed
outputs. Unlike in that paper, each tile shuffles, and draws its own outputs: with those left in
order, neighbouring coordinates give nearly parallel columns.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg  # scipy.fft is loaded on first use

from distla._kernels.blocks import Array, real
from distla._kernels.random import generator

# Long enough to hide the cost of drawing a tile. It is part of the definition of S.
_LEAST_TILE = 1024
# Butterflies of this many points are one small matrix product, which is several times as fast
# as four sweeps of NumPy's additions.
_RADIX = 16
# Entries that are transformed at once, so that each stage finds them in the processor's cache.
_STRIP_ENTRIES = 1 << 16


def walsh_hadamard(X: Array) -> Array:
    """``H @ X`` for Sylvester's ±1 matrix of a power-of-two order n, in O(n log n) a column."""
    shape, done = X.shape, 1
    while done < shape[0]:
        radix = min(_RADIX, shape[0] // done)
        X = _butterfly(radix, X.dtype) @ X.reshape(done, radix, -1)
        done *= radix
    return X.reshape(shape)


@functools.cache
def _butterfly(radix: int, dtype: np.dtype[Any]) -> Array:
    return scipy.linalg.hadamard(radix, dtype)


class Tile(NamedTuple):
    #: The transform's length. Places that no coordinate has hold zeros.
    order: int
    #: For each coordinate, its place in the transform's input, and its sign.
    places: Array
    signs: Array
    #: For each row of S, the output that it keeps, and ±1/√size.
    outputs: Array
    scales: Array


@dataclass(frozen=True)
class Subsampled(ABC):
    """A real ``size``×``length`` matrix S, with ``SᵀS = I`` on average."""

    size: int
    length: int
    seed: int

    @abstractmethod
    def _order(self, least: int) -> int:
        """The length of the shortest transform with that many points."""

    @abstractmethod
    def _transform(self, X: Array) -> Array:
        """``F @ X``, where ``FᵀF = order·I``."""

    @abstractmethod
    def _entries(self, i: Array, j: Array, order: int) -> Array:
        """``F[i, j]``."""

    @property
    def _step(self) -> int:
        return max(_LEAST_TILE, 1 << (self.size - 1).bit_length())

    @property
    def _last(self) -> int:
        """The last tile takes the coordinates that are left over, so that none is too short."""
        return max(1, self.length // self._step) - 1

    @property
    def longest_order(self) -> int:
        return self._order(max(self.size, self.length - self._last * self._step))

    def tile(self, index: int) -> Tile:
        return _draw_tile(self, index)

    def pieces(self, start: int, count: int) -> Iterator[tuple[int, slice, slice]]:
        """Each tile that some coordinates meet: its index, and where, in it and among them."""
        low, stop = start, start + count
        while low < stop:
            index = min(low // self._step, self._last)
            first = index * self._step
            high = stop if index == self._last else min(stop, first + self._step)
            yield index, slice(low - first, high - first), slice(low - start, high - start)
            low = high

    def columns(self, start: int, count: int, dtype: np.dtype[Any]) -> Array:
        """``S[:, start : start + count]``, entry by entry: for sparse blocks and test matrices."""
        St = np.empty((count, self.size), real(dtype))
        for index, inside, among in self.pieces(start, count):
            tile = self.tile(index)
            F = self._entries(tile.outputs, tile.places[inside, None], tile.order)
            St[among] = F * tile.scales * tile.signs[inside, None]
        return St.T

    def scatter(self, X: Array, index: int, inside: slice, spread: Array | None) -> Array:
        """Put the rows ``X`` of a tile, signed, in their places in ``spread``, or in a new one."""
        tile = self.tile(index)
        if spread is None:
            spread = np.zeros((tile.order, X.shape[1]), X.dtype)
        spread[tile.places[inside]] = X * tile.signs[inside, None]
        return spread

    def gather(self, spread: Array, index: int) -> Array:
        """A tile's share of ``S @ X``, from what ``scatter`` made of its rows."""
        tile, parts = self.tile(index), spread.view(real(spread.dtype))
        SX, width = np.empty((self.size, parts.shape[1]), parts.dtype), _strip(tile.order)
        scales = tile.scales.astype(parts.dtype)[:, None]
        for j in range(0, parts.shape[1], width):
            kept = self._transform(parts[:, j : j + width])[tile.outputs]
            np.multiply(kept, scales, out=SX[:, j : j + width])
        return SX.view(spread.dtype)

    def times(self, X: Array) -> Array:
        """``S @ X``."""
        shares = (
            self.gather(self.scatter(X[among], index, inside, None), index)
            for index, inside, among in self.pieces(0, self.length)
        )
        return functools.reduce(np.add, shares)


class Trigonometric(Subsampled):
    """By the discrete cosine transform of type II."""

    key = "Trigonometric"

    def _order(self, least: int) -> int:
        return least

    def _transform(self, X: Array) -> Array:
        Y = scipy.fft.dct(X, axis=0, norm="ortho")
        Y *= math.sqrt(len(X))
        return Y

    def _entries(self, i: Array, j: Array, order: int) -> Array:
        cosines = math.sqrt(2) * np.cos(np.arange(4 * order) * (np.pi / (2 * order)))
        return np.where(i == 0, 1.0, cosines[i * (2 * j + 1) % (4 * order)])


class Hadamard(Subsampled):
    """By the Walsh–Hadamard transform, padded with zeros to a power of two."""

    key = "Hadamard"

    def _order(self, least: int) -> int:
        return 1 << (least - 1).bit_length()

    def _transform(self, X: Array) -> Array:
        return walsh_hadamard(X)

    def _entries(self, i: Array, j: Array, order: int) -> Array:
        return 1.0 - 2 * (np.bitwise_count(i & j) & 1)


@functools.lru_cache(maxsize=32)
def _draw_tile(S: Subsampled, index: int) -> Tile:
    count = S._step if index < S._last else S.length - index * S._step
    order, stream = S._order(max(count, S.size)), generator(S.seed, "transform", index)
    signs = 1 - 2 * stream.integers(0, 2, count + S.size, np.int8)
    places, outputs = stream.permutation(order)[:count], stream.permutation(order)[: S.size]
    return Tile(order, places, signs[:count], outputs, signs[count:] / math.sqrt(S.size))


def _strip(order: int) -> int:
    return max(_RADIX, _STRIP_ENTRIES // order)

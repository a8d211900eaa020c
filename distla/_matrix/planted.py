"""``A = U·diag(s)·Vᴴ`` for given ``s``, a few rows at a time, without storing ``U`` or ``A``.

``U`` is a stack of tiles, each with at least as many rows as there are values. Tile t is
``G·H·diag(w)``. ``H`` has random rows and columns of the orthogonal Hartley matrix, whose
entries are a table look-up; ``G`` rotates pairs of rows at random, so that no entry repeats;
and the ``|w|²`` of a column add up to 1 over the tiles. Hence ``UᴴU = Σ diag(|w|²) = I``.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads scipy.fft on first use

from distla._kernels.blas import householder_qr
from distla._kernels.blocks import Array, double, epsilon
from distla._kernels.random import gaussian, generator
from distla._matrix.generated import ByLine
from distla._tuning import TUNING

# How far a tile's share of a singular value may differ from its share of the rows. At 0, all
# tiles would have the same spectrum, and a test could not detect a block that is read twice.
_UNEVENNESS = 0.5
# Up to this rank a product with V is cheaper than two cosine transforms.
_HELD_RANK = 256


class Planted(ByLine):
    def __init__(
        self, shape: tuple[int, int], dtype: np.dtype[Any], seed: int, values: Array
    ) -> None:
        super().__init__(shape, dtype)
        values = np.pad(np.sort(values)[::-1], (0, self._width - len(values)))
        values.flags.writeable = False
        self.singular_values: Array = values
        # Smaller values than these change no entry, and subnormal numbers are slow.
        significant = values > values[0] * epsilon(np.dtype(float)) ** 2
        self._seed, self._rank = seed, max(1, int(significant.sum()))

    def _panel(self, start: int, stop: int) -> Array:
        m, n, rank, dtype = self._length, self._width, self._rank, double(self.dtype)
        height = max(TUNING.planted_tile_rows, 1 << (rank - 1).bit_length())
        index = min(start // height, max(1, m // height) - 1)
        tile = _tile(self._seed, m, height, index, rank, dtype)
        US = tile.rows(start - index * height, stop - index * height)
        US *= tile.weights * self.singular_values[:rank]
        if rank <= _HELD_RANK and rank * n <= TUNING.planted_held_entries:
            return US @ _orthonormal_rows(self._seed, rank, n, dtype)
        return _scrambled(US, self._seed, n)


class _Tile(NamedTuple):
    table: Array
    row_numbers: Array
    column_numbers: Array
    rotations: Array
    weights: Array

    def rows(self, start: int, stop: int) -> Array:
        """Rows of ``G·H``, from an even ``start``. An unpaired last row is not rotated."""
        phases, h = self.row_numbers[start:stop, None] * self.column_numbers, len(self.table)
        phases = phases & (h - 1) if h & (h - 1) == 0 else phases - phases // h * h
        H = self.table.take(phases).astype(self.rotations.dtype, copy=False)
        pairs = len(H) // 2
        paired = H[: 2 * pairs].reshape(pairs, 2, H.shape[1])
        GH = (self.rotations[start // 2 :][:pairs] @ paired).reshape(2 * pairs, H.shape[1])
        return np.vstack([GH, H[-1:]]) if len(H) % 2 else GH


@lru_cache(maxsize=4)
def _tile(seed: int, m: int, height: int, index: int, rank: int, dtype: np.dtype[Any]) -> _Tile:
    """The last tile takes the rows that are left over, so that none is too short."""
    count, stream = max(1, m // height), generator(seed, "gallery tile", index)
    h = height if index < count - 1 else m - index * height
    a, b = gaussian(stream, (2, h // 2), dtype)
    a, b = (a, b) / np.hypot(abs(a), abs(b))
    rotations = np.stack([a, b, -b.conj(), a.conj()], axis=1).reshape(-1, 2, 2)

    shares = np.full(rank, float(h))
    if count > 1:  # each cosine has a whole number of periods over the tiles, so it sums to zero
        waves = generator(seed, "gallery weights")
        turns = waves.integers(1, count, rank) * index % count / count + waves.random(rank)
        shares += _UNEVENNESS * height * np.cos(2 * np.pi * turns)
    weights = np.sqrt(shares / m) * _phases(stream, rank, dtype)
    columns = stream.choice(h, rank, replace=False)
    return _Tile(_hartley_table(h), stream.permutation(h), columns, rotations, weights)


@lru_cache(maxsize=2)
def _hartley_table(h: int) -> Array:
    """Entry (i, j) of the orthogonal Hartley matrix is entry ``i·j mod h`` of this."""
    angles = np.arange(h) * (2 * np.pi / h)
    return (np.cos(angles) + np.sin(angles)) / np.sqrt(h)


@lru_cache(maxsize=2)
def _orthonormal_rows(seed: int, rank: int, n: int, dtype: np.dtype[Any]) -> Array:
    """Uniformly distributed, and the same under any LAPACK's choice of signs."""
    Q, R = householder_qr(gaussian(generator(seed, "gallery basis"), (n, rank), dtype))
    return np.ascontiguousarray((Q * np.sign(np.diagonal(R).real)).T)


def _scrambled(X: Array, seed: int, n: int) -> Array:
    """``X @ Vᴴ``, where ``Vᴴ`` is the first rows of two rounds of shuffle, signs and DCT."""
    if X.shape[1] < n:
        X = np.pad(X, ((0, 0), (0, n - X.shape[1])))
    for order, phases in _rounds(seed, n, X.dtype):
        X = X.take(order, axis=1)
        X *= phases
        X = scipy.fft.dct(X, norm="ortho", axis=1, overwrite_x=True)
    return X


@lru_cache(maxsize=2)
def _rounds(seed: int, n: int, dtype: np.dtype[Any]) -> list[tuple[Array, Array]]:
    stream = generator(seed, "gallery basis")
    return [(stream.permutation(n), _phases(stream, n, dtype)) for _ in range(2)]


def _phases(stream: np.random.Generator, count: int, dtype: np.dtype[Any]) -> Array:
    """Random numbers of modulus 1."""
    if dtype.kind == "c":
        return np.exp(2j * np.pi * stream.random(count))
    return stream.choice([-1.0, 1.0], count)

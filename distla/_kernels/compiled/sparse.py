"""Products and sums of a sparse panel, in CSR or CSC form. The twins are SciPy's own products.

Neither adds more than a few dozen terms one by one in single precision. If the terms are equal, so
are their rounding errors, and a sum of k would be about k/8 eps off.
"""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from distla._errors import InputError
from distla._kernels.compiled.library import call, lanes, padded, plain, rounded_up, zeros

Array = np.ndarray[Any, np.dtype[Any]]

# The longest sum that the twins leave in single precision.
_SEQUENTIAL_TERMS = 64
# The rows of a tile, and HELD in sparse.c.
_TILE_ROWS, _HELD = 4096, 8
_MOST_INDICES = np.iinfo(np.int32).max


class _Rows(ctypes.Structure):
    """``Sparse`` in sparse.c: a CSR matrix, or the transpose of a CSC one."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in ("rows", "columns", "stored")),
        *((name, ctypes.c_void_p) for name in ("starts", "indices", "entries")),
    )

    def __init__(self, S: Any, dtype: np.dtype[Any]) -> None:
        shape = S.shape if S.format == "csr" else S.shape[::-1]
        if len(S.indptr) != shape[0] + 1:
            raise _damaged()
        self.arrays = _narrow(S.indptr), _narrow(S.indices), plain(S.data, dtype)
        stored = min(len(S.indices), len(S.data))
        super().__init__(*shape, stored, *(array.ctypes.data for array in self.arrays))


class _Tile(ctypes.Structure):
    """``Tile`` in sparse.c, for products of ``width`` columns."""

    _fields_ = (("width", ctypes.c_int64), ("height", ctypes.c_int64), ("Y", ctypes.c_void_p))

    def __init__(self, S: _Rows, width: int, dtype: np.dtype[Any]) -> None:
        self.array = zeros(max(1, min(_TILE_ROWS, S.rows)), width, dtype)
        super().__init__(width, len(self.array), self.array.ctypes.data)


def _narrow(indices: Array) -> Array:
    """In 32 bits. One that does not fit stays out of range."""
    fitting = indices if indices.dtype == np.int32 else indices.clip(-1, _MOST_INDICES)
    return plain(fitting, np.int32)


def _damaged() -> InputError:
    return InputError("A sparse matrix has an index out of range. Restore it, or make it again.")


def _run(name: str, dtype: np.dtype[Any], *arguments: Any) -> None:
    if not call(name, dtype, *arguments):
        raise _damaged()


def _lanes(S: Any, dtype: np.dtype[Any]) -> int:
    fits = S.format in ("csr", "csc") and max(*S.shape, len(S.data)) < _MOST_INDICES
    return lanes(dtype) if fits else 0


def _double(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.result_type(dtype, np.float64)


def _sums(Z: Array, dtype: np.dtype[Any]) -> tuple[Any, ...]:
    """The arguments for ``Sums`` in sparse.c."""
    if dtype == Z.dtype:
        return Z, None, None
    (n, width), held = Z.shape, _HELD * lanes(dtype)
    return Z, zeros(n, width, dtype), np.zeros((-(-width // held), n), np.uint8)


def times(S: Any, W: Array) -> Array:
    """``S @ W``."""
    dtype = np.result_type(S.dtype, W.dtype)
    if not (step := _lanes(S, dtype)) or W.ndim != 2 or len(W) != S.shape[1] or not W.size:
        return (_widened(S, dtype) @ W).astype(dtype, copy=False)
    (m, _), k, rows = S.shape, W.shape[1], _Rows(S, dtype)
    tile = _Tile(rows, width := rounded_up(k, step), dtype)
    if S.format == "csr":
        Y = np.empty((m, k), dtype)
        _run("sparse_times", dtype, rows, tile, padded(W, width, dtype), k, Y)
        return Y
    Z, W = zeros(m, width, np.float64), plain(W, dtype)
    _run("sparse_adjoint_times", dtype, rows, tile, *_sums(Z, dtype), k, W)
    return np.ascontiguousarray(Z[:, :k], dtype)


def _widened(S: Any, dtype: np.dtype[Any]) -> Any:
    """``S``, in double precision if its product with a matrix would have long sums."""
    if dtype == _double(dtype):
        return S
    terms = np.diff(S.indptr) if S.format == "csr" else np.bincount(S.indices)
    if terms.max(initial=0) <= _SEQUENTIAL_TERMS:
        return S
    return type(S)((S.data.astype(_double(S.dtype)), S.indices, S.indptr), shape=S.shape)


def times_sparse(T: Any, S: Any) -> Array:
    """``T @ S`` for two sparse matrices, as a dense one."""
    dtype = np.result_type(T.dtype, S.dtype)
    is_by_rows = (T.format, S.format) == ("csc", "csr") and T.shape[1] == S.shape[0]
    if not (is_by_rows and _lanes(S, dtype) and _lanes(T, dtype)):
        return (_widened(T, dtype) @ S).toarray().astype(dtype, copy=False)
    Z = np.zeros((T.shape[0], S.shape[1]))
    _run("sparse_sketch", dtype, _Rows(S, dtype), _Rows(T, dtype), Z)
    return Z.astype(dtype, copy=False)


def power_step(
    S: Any, W: Array, total: Array | None, shift: tuple[Array, Array] | None = None
) -> Array:
    """``total + Dᴴ(DW)`` in double precision, for ``D = S − u·vᵀ`` if ``shift`` is ``(u, v)``.

    It may overwrite ``total``.
    """
    dtype, (n, k) = np.result_type(S.dtype, W.dtype), W.shape
    if S.format != "csr" or not (step := _lanes(S, dtype)) or n != S.shape[1] or not W.size:
        Z = _power_step_by_halves(S, W, shift)
        return Z if total is None else np.add(Z, total, out=Z)
    width = rounded_up(k, step)
    Z = zeros(n, width, np.float64) if total is None else padded(total, width, np.float64)
    vectors: tuple[Any, ...] = (None,) * 4
    if shift:
        u, v = (plain(np.broadcast_to(*each), float) for each in zip(shift, S.shape, strict=True))
        vectors = u, v, padded((v.astype(S.dtype) @ W)[None], width, float), np.zeros(width)
    rows, arguments = _Rows(S, dtype), (*_sums(Z, dtype), padded(W, width, dtype), *vectors)
    _run("sparse_power_step", dtype, rows, _Tile(rows, width, dtype), *arguments)
    return Z[:, :k]


def _power_step_by_halves(S: Any, W: Array, shift: tuple[Array, Array] | None) -> Array:
    Y = times(S, W)
    if shift:
        u, v = shift
        Y -= np.multiply.outer(u.astype(Y.dtype), v.astype(S.dtype) @ W)
    Z = times(S.T, Y.conj()).conj().astype(_double(Y.dtype), copy=False)
    return np.subtract(Z, np.multiply.outer(v.conj(), u.conj() @ Y), out=Z) if shift else Z


def shifted(S: Any, shift: Array, fill: Array) -> Any:
    """``S`` with each column's ``shift`` taken from its stored entries, and its ``fill`` stored in
    place of its absent ones, unless that is 0."""
    (m, n), full = S.shape, np.flatnonzero(fill)
    kind, most = type(S), len(S.data) + m * len(full)
    if S.format == "csr" and _lanes(S, S.dtype) and most < _MOST_INDICES:
        found = np.empty(m + 1, np.int32), np.empty(most, np.int32), np.empty(most, S.dtype)
        given = plain(shift, S.dtype), plain(np.append(full, n), np.int32), plain(fill, S.dtype)
        if call("sparse_shift", S.dtype, _Rows(S, S.dtype), *given, *found):
            starts, indices, entries = found
            return kind((entries[: starts[-1]], indices[: starts[-1]], starts), shape=S.shape)
    each = shift[S.indices] if S.format == "csr" else shift.repeat(np.diff(S.indptr))
    less = kind(((S.data - each).astype(S.dtype), S.indices, S.indptr), shape=S.shape)
    if not len(full):
        return less
    pattern = kind((np.ones(len(S.data), bool), S.indices, S.indptr), shape=S.shape)
    i, j = np.nonzero(~pattern[:, full].toarray())
    i, j = i.astype(S.indices.dtype), full[j].astype(S.indices.dtype)  # or SciPy widens them all
    return less + kind((fill[j].astype(S.dtype), (i, j)), shape=S.shape)


def column_moments(S: Any, u: Array | None = None) -> tuple[Array, Array, Array]:
    """Each column's count of stored entries; ``u @ S``, by default its sum; and its sum of squares.

    The sums are in double precision.
    """
    m, n = S.shape
    if S.format == "csr" and _lanes(S, S.dtype) and (u is None or np.isrealobj(u)):
        u = None if u is None else plain(np.broadcast_to(u, m), np.float64)
        _run("sparse_moments", S.dtype, _Rows(S, S.dtype), u, moments := np.zeros((n, 3)))
        return moments[:, 0], moments[:, 1], moments[:, 2]
    entries = S.data.astype(_double(S.dtype), copy=False)
    D, squares = (
        type(S)((values, S.indices, S.indptr), shape=S.shape)
        for values in (entries, np.abs(entries) ** 2)
    )
    return _counts(S), (np.ones(m) if u is None else u) @ D, np.ones(m) @ squares


def column_sums(S: Any) -> Array:
    if S.format == "csr":
        return column_moments(S)[1]
    sums = np.zeros(S.shape[1], _double(S.dtype))
    if _lanes(S, S.dtype):
        _run("sparse_row_sums", S.dtype, _Rows(S, S.dtype), sums)
    else:
        is_stored = np.diff(S.indptr) > 0
        sums[is_stored] = np.add.reduceat(S.data, S.indptr[:-1][is_stored], dtype=sums.dtype)
    return sums


def column_counts(S: Any) -> Array:
    return column_moments(S)[0] if S.format == "csr" and _lanes(S, S.dtype) else _counts(S)


def _counts(S: Any) -> Array:
    return np.bincount(S.indices, minlength=S.shape[1]) if S.format == "csr" else np.diff(S.indptr)

"""BLAS and LAPACK routines that NumPy lacks, called without the GIL and without copies.

SciPy's Python wrappers of these hold the GIL, so Dask's threads would run one at a time.
Its Cython interface gives the same routines as plain C functions.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from distla._kernels.blocks import Array, gram, real

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
# Columns that a blocked Householder QR reflects at once; measured best at 16 for narrow
# matrices, and at 32 to 64 for those of many hundreds of columns.
_NARROW, _NARROW_BLOCK, _WIDE_BLOCK = 256, 16, 48

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    declaration = _name_of(capsule)
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (declaration.count(b",") + 1))
    return signature(_pointer_of(capsule, declaration))


def _call(name: str, dtype: np.dtype[Any], *arguments: str | int | Array) -> None:
    """Call a routine, as Fortran does: with every argument by address.

    An integer is passed in 64 bits, whose low half is its value to a 32-bit little-endian BLAS.
    """
    held = [
        ctypes.c_char(a.encode())
        if isinstance(a, str)
        else a
        if isinstance(a, np.ndarray)
        else ctypes.c_int64(a)
        for a in arguments
    ]
    addresses = (a.ctypes.data if isinstance(a, np.ndarray) else ctypes.addressof(a) for a in held)
    _routine(_PREFIXES[dtype.char] + name)(*addresses)


def apply_triangle(routine: str, X: Array, R: Array) -> None:
    """Overwrite ``X`` with ``X @ inv(R)`` by "trsm", or with ``X @ R`` by "trmm"."""
    (m, n), one = X.shape, np.ones(1, X.dtype)
    if X.flags.f_contiguous:
        U = np.asfortranarray(R, X.dtype)
        _call(routine, X.dtype, "R", "U", "N", "N", m, n, one, U, n, X, m)
    else:  # Fortran sees the transposes
        L = np.ascontiguousarray(R, X.dtype)
        _call(routine, X.dtype, "L", "L", "N", "N", n, m, one, L, n, X, n)


def add_gram(G: Array, P: Array) -> None:
    """Add ``Pᴴ P`` to ``G``, which is in C order and of ``P``'s dtype. Only the upper triangle
    is right."""
    (m, n), is_complex = P.shape, P.dtype.kind == "c"
    if n <= _NARROW and not is_complex:  # it is faster here, and n² is small
        G += gram(P)
        return
    name, one = "herk" if is_complex else "syrk", np.ones(1, real(P.dtype))
    step = P.strides[1] // P.itemsize
    if not is_complex and P.strides[0] == P.itemsize and step >= m and P.flags.aligned:
        _call(name, P.dtype, "L", "T", n, m, one, P, step, one, G, n)
    else:
        _call(name, P.dtype, "L", "N", n, m, one, np.require(P, None, ["C", "A"]), n, one, G, n)


def _block_size(n: int) -> int:
    return min(n, _NARROW_BLOCK if n <= _NARROW else _WIDE_BLOCK)


def absorb_rows(R: Array, P: Array, triangular: bool = False) -> None:
    """Overwrite the square, Fortran-ordered ``R`` with the triangular factor of ``[R; P]``."""
    (m, n), nb = P.shape, _block_size(P.shape[1])
    V, (T, work) = np.array(P, R.dtype, order="F"), np.empty((2, nb * n), R.dtype)
    _call("tpqrt", R.dtype, m, n, n if triangular else 0, nb, R, n, V, m, T, nb, work, 0)


def householder_qr(P: Array) -> tuple[Array, Array]:
    """The thin QR factorization, several times faster than ``numpy.linalg.qr`` on tall input."""
    (m, n), k = P.shape, min(P.shape)
    V, nb = np.array(P, order="F"), min(k, 2 * _block_size(k))
    T, work = np.empty((2, nb * n), V.dtype)
    _call("geqrt", V.dtype, m, n, nb, V, m, T, nb, work, 0)
    Q = np.eye(m, k, dtype=V.dtype, order="F")
    # Last reflectors first: each block of them touches only the trailing part of the identity.
    for j in reversed(range(0, k, nb)):
        width = min(nb, k - j)
        arguments = (V[j:, j:], m, T[j * nb :], nb, Q[j:, j:], m, work, 0)
        _call("gemqrt", V.dtype, "L", "N", m - j, k - j, width, width, *arguments)
    return Q, np.triu(V[:k])

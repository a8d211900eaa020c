"""Products of a dense panel with a narrow matrix. The twins are BLAS's."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from distla._kernels.compiled.library import call, lanes, rounded_up, zeros

Array = np.ndarray[Any, np.dtype[Any]]

# With fewer columns than these most of a vector is idle, and with more BLAS has caught up.
_NARROW, _NARROW_GRAM = range(6, 129), range(20, 257)
# A smaller panel is not worth the call.
_LEAST_ENTRIES = 1 << 15
# Vectors of fewer bytes cannot keep up with BLAS.
_LEAST_VECTOR = 32
# The terms that are summed in a register: along a row of the panel, and down a column.
_ALONG, _DOWN = 512, 128


class Dense(ctypes.Structure):
    """``Dense`` in dense.h."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in ("rows", "columns", "down", "across")),
        ("entries", ctypes.c_void_p),
    )

    def __init__(self, X: Array) -> None:
        self.array = X
        super().__init__(*X.shape, *(step // X.itemsize for step in X.strides), X.ctypes.data)


def _is_compiled(A: Array, B: Array, columns: range) -> bool:
    if A.size < _LEAST_ENTRIES or A.ndim != 2 or B.ndim != 2 or A.shape[1] != len(B):
        return False
    is_suited = A.dtype == B.dtype and A.flags.aligned and B.shape[1] in columns
    return is_suited and lanes(A.dtype) * A.itemsize >= _LEAST_VECTOR


def _product(A: Array, B: Array, is_symmetric: bool = False) -> Array:
    depth = _DOWN if A.strides[0] == A.itemsize else _ALONG
    C = np.zeros((len(A), B.shape[1]), A.dtype)
    width = rounded_up(B.shape[1], lanes(A.dtype))
    tile = zeros(depth, width, A.dtype)
    B = B if B.flags.aligned else B.copy()  # as an operand may be that came over the network
    call("dense_product", A.dtype, Dense(A), Dense(B), Dense(tile), is_symmetric, C)
    return C


def times(A: Array, B: Array) -> Array:
    """``A @ B``."""
    return _product(A, B) if _is_compiled(A, B, _NARROW) else A @ B


def adjoint_times(A: Array, Y: Array) -> Array:
    """``Aᴴ @ Y``, without conjugating or copying A."""
    return _product(A.T, Y) if _is_compiled(A.T, Y, _NARROW) else (Y.conj().T @ A).conj().T


def gram(A: Array) -> Array:
    """``Aᴴ @ A``. In single precision BLAS is as fast."""
    if A.dtype == np.float64 and _is_compiled(A.T, A, _NARROW_GRAM):
        return _product(A.T, A, is_symmetric=True)
    A = A if A.flags.forc else np.ascontiguousarray(A)  # or NumPy may sum it without BLAS
    return A.conj().T @ A

"""Solving with a triangle from the right. The twin is BLAS's ``trsm``, slow on narrow panels."""

from __future__ import annotations

import numpy as np

from distla._kernels.blas import apply_triangle
from distla._kernels.blocks import Array
from distla._kernels.compiled.dense import Dense
from distla._kernels.compiled.library import call, lanes, rounded_up, zeros

# Past this many columns a triangle leaves the second-level cache, and BLAS has caught up.
_NARROW = 256
# LINES in dense.h, and the most that its HELD can be.
_LINES, _HELD = 6, 4


class RightSolver:
    """``P ↦ P @ inv(R)`` by substitution; and that times ``then``. Both are upper triangular."""

    def __init__(self, R: Array, then: Array | None = None) -> None:
        self._R, self._then, n = R, then, len(R)
        self._span = _HELD * lanes(R.dtype) if 0 < n <= _NARROW else 0
        if not self._span:
            return
        self._width = rounded_up(n, _LINES)
        self._reciprocals = np.zeros(self._width, R.dtype)
        with np.errstate(all="ignore"):
            self._reciprocals[:n], N = 1 / np.diagonal(R), -np.triu(R, 1) / np.diagonal(R)
        self._N, self._T = self._in_strips(N), None if then is None else self._in_strips(then)

    def _in_strips(self, U: Array) -> Array:
        square, n = np.zeros((self._width, self._width), self._R.dtype), len(self._R)
        square[:n, :n] = np.triu(U)
        return np.ascontiguousarray(square.reshape(self._width, -1, _LINES).swapaxes(0, 1))

    def __call__(self, P: Array) -> Array:
        dtype = self._R.dtype
        if not self._span or P.dtype != dtype or P.shape[1] != len(self._R) or not P.flags.aligned:
            apply_triangle("trsm", X := np.array(P, order="K"), self._R)
            if self._then is not None:
                apply_triangle("trmm", X, self._then)
            return X
        X, tile = np.empty(P.shape, dtype), zeros(self._width, self._span, dtype)
        triangles = self._width, self._reciprocals, self._N, self._T
        call("solve_right", dtype, Dense(P), *triangles, tile, X)
        return X


def solve_right(P: Array, R: Array, then: Array | None = None) -> Array:
    """The same for a single ``P``, in its precision."""
    return RightSolver(R.astype(P.dtype, copy=False), then)(P)

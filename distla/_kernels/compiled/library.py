"""Loading the build that suits this processor, and calling it. A call releases the GIL."""

from __future__ import annotations

import contextlib
import ctypes
import mmap
import os
from functools import cache
from typing import Any

import numpy as np

from distla._errors import InputError
from distla._kernels.compiled.build import BUILDS, REALS, library

#: What runs where no build does.
TWINS = "numpy"
# The bytes in a line of the cache, which a vector should not straddle.
_LINE = 64
# The bytes in a huge page, and in a matrix that is worth one.
_HUGE_PAGE, _LARGE = 1 << 21, 1 << 20


def usable() -> list[str]:
    """The builds that are installed and that this processor can run, the fastest last."""
    try:
        widest = _loaded("baseline", "d").widest()
    except OSError:
        return [TWINS]
    names = (name for name, (size, _) in BUILDS.items() if size <= widest)
    return [TWINS, *(name for name in names if all(library(name, r).exists() for r in REALS))]


@cache
def in_use() -> str:
    """The fastest build; or the fastest up to the one that ``DISTLA_KERNELS`` names."""
    order = [TWINS, *BUILDS]
    if (most := os.environ.get("DISTLA_KERNELS", "").strip().lower() or order[-1]) not in order:
        raise InputError(f"DISTLA_KERNELS cannot be {most!r:.80}. Use one of: {', '.join(order)}.")
    return [name for name in usable() if order.index(name) <= order.index(most)][-1]


@cache
def _loaded(build: str, real: str) -> ctypes.CDLL:
    return ctypes.CDLL(str(library(build, real)))


def lanes(dtype: np.dtype[Any]) -> int:
    """The entries in a vector; 0 if the twins must be used, as for complex numbers."""
    if in_use() != TWINS and dtype.char in REALS and dtype.isnative:
        with contextlib.suppress(OSError):
            return _loaded(in_use(), dtype.char).lanes()
    return 0


def call(name: str, dtype: np.dtype[Any], *arguments: Any) -> bool:
    """Whether the loop found its input in order. Arrays and structures go by address."""
    return not getattr(_loaded(in_use(), dtype.char), name)(*map(_argument, arguments))


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, ctypes.Structure):
        return ctypes.byref(value)
    return value if value is None else ctypes.c_int64(value)


def plain(X: Any, dtype: Any) -> Any:
    """``X`` as C expects an array: in C order, and aligned to its entries."""
    return np.require(X, dtype, ["C", "A"])


def zeros(rows: int, columns: int, dtype: Any) -> Any:
    """A matrix in C order that starts on a line of the cache; a large one, on a huge page.

    On small pages, rows that are visited at random take up to twice as long.
    """
    size, boundary = rows * columns * np.dtype(dtype).itemsize, _LINE
    if size >= _LARGE and hasattr(mmap, "MADV_HUGEPAGE"):
        pages = mmap.mmap(-1, size + 2 * (boundary := _HUGE_PAGE), mmap.MAP_PRIVATE)
        with contextlib.suppress(OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
        memory = np.frombuffer(pages, np.uint8)
    else:
        memory = np.zeros(size + boundary, np.uint8)
    start = -memory.ctypes.data % boundary
    return memory[start : start + size].view(dtype).reshape(rows, columns)


def padded(X: Any, columns: int, dtype: Any) -> Any:
    """``X`` as such a matrix, with zeros up to that many columns. It is copied only if need be."""
    is_ready = X.shape[1] == columns and X.dtype == dtype and X.flags.c_contiguous
    if is_ready and not X.ctypes.data % _LINE:
        return X
    copy = zeros(len(X), columns, dtype)
    copy[:, : X.shape[1]] = X
    return copy


def rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple

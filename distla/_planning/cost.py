"""The cost model behind ``method="auto"``, in flops of one core's matrix product in float64.

``python -m workflows.benchmarks.rates`` measures the rates. They are constants, and not timed as a
job runs, so that one seed gives one result on a busy machine and on an idle one.
"""

from __future__ import annotations

import numpy as np

from distla._kernels.blocks import double
from distla._kernels.compiled.library import lanes
from distla._kernels.products import SPARSE_GRAM_TERM
from distla._linalg.rounding import Precision
from distla._matrix.prepared import Matrix
from distla._units import GB

# A byte that is read from a disk; and one of a matrix small enough to stay in the system's cache.
_DISK_BYTE, _CACHED_BYTE, _CACHED = 30.0, 8.0, 2 * GB
#: How many times slower than in a matrix product a flop is in Householder QR.
HOUSEHOLDER = 2.5
# The same in a product with a narrow block.
_NARROW = 1.1
# A sparse power step: each nonzero, and each of its products in float64, compiled and by the twin.
_NONZERO, _COMPILED_TERM, _TWIN_TERM = 200.0, 14.0, 60.0
# An entry that is only copied, cast or added.
_ENTRY = 40.0
# An entry in one step of ``prepare``.
_SWEEP = 100.0
# The n³ flops for the eigenpairs of a real Gram matrix, and for an SVD.
_GRAM_EIGH, _SVD = 8.0, 20.0
#: The same for ``eig``: of a Hermitian matrix, and of any other.
EIGH, SCHUR = 12.0, 60.0
# The flops between passes for each entry of the basis: times its width, times the block's, and for
# its copies.
_RITZ, _ORTHONORMALIZING, _COPIES = 8.0, 20.0, 1000.0
# The cores that the work between passes keeps busy.
_CALLER_CORES = 1.5
#: Scheduling a pass on a cluster, and on threads.
PASS, _LEAST_PASS = 1e9, 8e8


def read(A: Matrix) -> float:
    return _DISK_BYTE * A.nbytes


def _pass(A: Matrix, cores: int) -> float:
    """What any pass costs before its arithmetic: the read, and the steps of ``prepare``."""
    entries = A.shape[0] * A.shape[1] if A.nonzeros is None else A.nonzeros
    steps = sum(step.sweeps for step in A.steps)
    if steps and A.source.undecoded().coding:  # they then work on four values a variant
        steps = 0
    is_cached = A.nbytes <= _CACHED and not A.source.remote
    reading = _CACHED_BYTE * A.nbytes if is_cached else read(A)
    return _LEAST_PASS + (reading + _SWEEP * steps * entries) / cores


def _flop(dtype: np.dtype) -> float:
    """A multiplication or an addition: a half in float32, and 4 in complex128."""
    return np.finfo(dtype).bits / 64 * (4 if dtype.kind == "c" else 1)


def direct(A: Matrix, precision: Precision, cores: int) -> float:
    """The time of the direct route's first pass, and of the work after it."""
    (m, n), flop, small = A.shape, _flop(precision.dtype), _flop(double(A.dtype))
    if precision.stable:
        shared, serial = HOUSEHOLDER * 2 * m * n**2 * flop, _SVD * n**3 * small
    else:
        shared, serial = m * n**2 * flop, _GRAM_EIGH * n**3 * small + 10 * _ENTRY * n**2
        if A.nonzeros is not None:
            shared = min(shared + _ENTRY * m * n, SPARSE_GRAM_TERM * A.nonzeros**2 / m)
    return _pass(A, cores) + shared / cores + serial / _CALLER_CORES


def krylov(
    A: Matrix, precision: Precision, cores: int, known: int, block: int, passes: int, most: int
) -> float:
    """The time to add ``passes`` blocks to ``known`` columns, with a restart at ``most``."""
    (m, n), flop, total = A.shape, _flop(precision.dtype), passes * _pass(A, cores)
    for step in range(1, passes + 1):
        width = min(n, most, known + step * block)
        serial = n * width * (_RITZ * width + _ORTHONORMALIZING * block + _COPIES)
        serial += 2 * _GRAM_EIGH * width**3
        if precision.stable:
            shared = (6 * m * n * width + HOUSEHOLDER * 4 * m * width**2) * flop
            serial += _SVD * n * width**2
        elif A.nonzeros is None:
            shared = m * n * (_NARROW * 4 * block * flop + _ENTRY * precision.is_lower_than(A))
        else:
            term = _COMPILED_TERM if lanes(precision.dtype) else _TWIN_TERM
            shared = A.nonzeros * (_NONZERO + term * block * flop)
        serial *= _flop(double(A.dtype)) / _CALLER_CORES
        total += shared / cores + serial
    return total

"""The few products that kernels need, for dense, sparse and implicit blocks alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from distla._kernels.compiled import dense as narrow, sparse

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
#: A NumPy array, a SciPy CSR or CSC array, or an ``Implicit`` block.
Block: TypeAlias = Any

# Entries in one dot product. BLAS keeps 32 or more partial sums, so each has few terms.
_DOT_LENGTH = 1 << 10


class Implicit(ABC):
    """A block that is dense on paper but never formed, such as a centred sparse one."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    #: The entries that it stores, as for a sparse block.
    nnz: int

    @abstractmethod
    def __matmul__(self, W: Array) -> Array: ...

    @abstractmethod
    def __getitem__(self, rows: slice) -> Implicit: ...

    @abstractmethod
    def adjoint_times(self, Y: Array) -> Array: ...

    def power_step(self, W: Array, total: Array | None) -> Array:
        return _added(total, self.adjoint_times(self @ W))

    @abstractmethod
    def gram(self) -> Array: ...

    @abstractmethod
    def squared_norm(self) -> float: ...

    @abstractmethod
    def toarray(self) -> Array: ...

    @abstractmethod
    def astype(self, dtype: np.dtype[Any]) -> Implicit: ...


class Pair(NamedTuple):
    """The same rows of two matrices."""

    left: Block
    right: Block

    def astype(self, dtype: np.dtype[Any]) -> Pair:
        """As for a matrix with another beside it, the dtype is that of the first."""
        return Pair(self.left.astype(dtype), self.right)


def adjoint(X: Array) -> Array:
    return X.conj().T if X.dtype.kind == "c" else X.T


def double(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The double-precision dtype of the same kind: long sums and small matrices are kept in it."""
    return np.result_type(dtype, np.float64)


def single(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


def real(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.finfo(dtype).dtype


def epsilon(dtype: np.dtype[Any]) -> float:
    return float(np.finfo(dtype).eps)


def dense(block: Block) -> Array:
    return block if isinstance(block, np.ndarray) else block.toarray()


def rows_of(block: Block, low: int, high: int) -> Block:
    """``block[low:high]``. SciPy's own slicing of CSR would look at every column index."""
    if (low, high) == (0, block.shape[0]):
        return block
    if getattr(block, "format", None) != "csr":
        return block[low:high]
    starts = block.indptr[low : high + 1]
    entries = slice(starts[0], starts[-1])
    arrays = detached(block.data[entries]), detached(block.indices[entries]), starts - starts[0]
    return scipy.sparse.csr_array(arrays, shape=(high - low, block.shape[1]))


def taken(block: Block, positions: Array, axis: int) -> Block:
    """Some rows or columns. A dense block keeps its order in memory, which indexing would not."""
    if not isinstance(block, np.ndarray):
        return block[:, positions] if axis else block[positions]
    if abs(block.strides[0]) < abs(block.strides[1]):
        return taken(block.T, positions, 1 - axis).T
    return block.take(positions, axis) if axis else block[positions]


def detached(array: Array) -> Array:
    """The same memory without a base array. SciPy copies a small view of a large array."""
    return np.frombuffer(np.ascontiguousarray(array).data, array.dtype)


def times(block: Block, W: Block) -> Array:
    """``block @ W``. Use it wherever the block may be sparse."""
    if isinstance(block, np.ndarray) and isinstance(W, np.ndarray):
        return narrow.times(block, W)
    if not scipy.sparse.issparse(block):
        return dense(block @ W)
    return sparse.times_sparse(block, W) if scipy.sparse.issparse(W) else sparse.times(block, W)


def adjoint_times(block: Block, Y: Array) -> Array:
    """``blockᴴ @ Y``, without conjugating or copying the block."""
    if isinstance(block, Implicit):
        return block.adjoint_times(Y)
    if isinstance(block, np.ndarray):
        return narrow.adjoint_times(block, Y)
    return times(block.T, Y.conj()).conj()


def power_step(block: Block, W: Array, total: Array | None = None) -> Array:
    """``blockᴴ @ (block @ W)``, added to any ``total`` of double precision, which it overwrites."""
    if isinstance(block, Implicit):
        return block.power_step(W, total)
    if scipy.sparse.issparse(block):
        return sparse.power_step(block, W, total)
    return _added(total, adjoint_times(block, times(block, W)))


def _added(total: Array | None, Z: Array) -> Array:
    return Z.astype(double(Z.dtype), copy=False) if total is None else np.add(total, Z, out=total)


def gram(block: Block) -> Array:
    """``blockᴴ @ block``."""
    if isinstance(block, Implicit):
        return block.gram()
    return narrow.gram(block) if isinstance(block, np.ndarray) else times(adjoint(block), block)


def squared_norm(block: Block) -> float:
    """The squared Frobenius norm, summed in double precision."""
    if isinstance(block, Implicit):
        return block.squared_norm()
    values = (block.data if scipy.sparse.issparse(block) else block).ravel(order="K")
    runs, rest = np.split(values, [len(values) - len(values) % _DOT_LENGTH])
    runs = runs.reshape(-1, _DOT_LENGTH)
    with np.errstate(all="ignore"):  # callers look for overflow themselves
        return float(np.vecdot(runs, runs).real.sum(dtype=float) + np.vdot(rest, rest).real)

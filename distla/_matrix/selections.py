"""Views made from some of a tall matrix's own columns."""

from __future__ import annotations

import numpy as np

from distla._kernels.blocks import Array, Block, Implicit, dense, double
from distla._matrix.base import Matrix
from distla._matrix.views import View


def selection(n: int, indices: Array, dtype: np.dtype) -> Array:
    """The matrix ``W`` with ``A @ W = A[:, indices]``."""
    W = np.zeros((n, len(indices)), dtype)
    W[indices, np.arange(len(indices))] = 1
    return W


def columns_of(panel: Block, indices: Array) -> Array:
    if isinstance(panel, Implicit):
        return panel @ selection(panel.shape[1], indices, panel.dtype)
    return dense(panel[:, indices])


class Columns(View):
    """``base[:, indices]``, dense."""

    def __init__(self, base: Matrix, indices: Array) -> None:
        super().__init__(base)
        self.shape, self.nonzeros, self.indices = (base.shape[0], len(indices)), None, indices

    def transform(self, panel: Block, start: int) -> Array:
        return columns_of(panel, self.indices)


class Remainder(View):
    """``base − base[:, left] @ right``, or ``base − base @ left @ right`` if ``left`` is a matrix.

    With ``middle``, that stands between them. The left factor is rounded to the dtype of
    ``base``, the products are in the dtype of their operands, and the difference is in double.
    """

    densifies = True

    def __init__(
        self, base: Matrix, left: Array, right: Array, middle: Array | None = None
    ) -> None:
        super().__init__(base)
        self.left, self.middle, self.right = left, middle, right
        self.dtype, self.nonzeros = double(base.dtype), None

    def transform(self, panel: Block, start: int) -> Array:
        panel = dense(panel)
        C = panel[:, self.left] if self.left.ndim == 1 else (panel @ self.left).astype(panel.dtype)
        if self.middle is not None:
            C = C @ self.middle
        return np.subtract(panel, C @ self.right, dtype=self.dtype)

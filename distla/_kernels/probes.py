"""Random test matrices on the short side, as dense arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from distla._kernels.blocks import Array
from distla._kernels.random import gaussian, generator
from distla._kernels.sparse_sign import SparseSign


def draw(kind: str, n: int, columns: int, seed: int, dtype: np.dtype[Any]) -> Array:
    """An n×``columns`` test matrix of one of the sketch kinds."""
    if kind == "sparse_sign":
        return SparseSign(columns, seed).columns(0, n, dtype).T.toarray().astype(dtype)
    if kind == "gaussian":
        return gaussian(generator(seed, "test matrix"), (n, columns), dtype)
    raise NotImplementedError(kind)

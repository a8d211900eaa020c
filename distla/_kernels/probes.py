"""Random test matrices on the short side, as dense arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from distla._kernels.blocks import Array, dense
from distla._kernels.random import gaussian, generator
from distla._kernels.sketches import embedding


def draw(kind: str, n: int, columns: int, seed: int, dtype: np.dtype[Any]) -> Array:
    """An n×``columns`` test matrix of one of the sketch kinds.

    Gaussian entries have variance 1, and are complex for a complex dtype, as error bounds assume.
    """
    if kind == "gaussian":
        return gaussian(generator(seed, "test matrix"), (n, columns), dtype)
    return dense(embedding(kind, columns, n, seed).columns(0, n, dtype).T).astype(dtype)

"""The results of ``eig`` and ``schur``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distla._kernels.blocks import Array
from distla._results.base import Result
from distla._results.low_rank import TALL

EACH = ("component",)


@dataclass(frozen=True, eq=False, repr=False)
class Eigenpairs(Result):
    """``A @ vectors ≈ vectors * values``, with the norm of each column of the difference."""

    kind, unpacks = "eig", ("values", "vectors")
    dims = {"values": EACH, "vectors": TALL, "residual_norms": EACH}  # noqa: RUF012

    values: Array
    vectors: Any
    residual_norms: Array


@dataclass(frozen=True, eq=False, repr=False)
class Schur(Result):
    """``A @ Z ≈ Z @ T``, with the norm of each column of the difference."""

    kind, unpacks = "schur", ("T", "Z")
    dims = {"T": ("component", "image"), "Z": TALL, "residual_norms": EACH}  # noqa: RUF012

    T: Array
    Z: Any
    residual_norms: Array

    @property
    def values(self) -> Array:
        """The eigenvalues: the diagonal of ``T``."""
        return np.diagonal(self.T)

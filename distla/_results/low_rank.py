"""The results of ``svd``, ``qb`` and ``qr``."""

from dataclasses import dataclass
from typing import Any

from distla._kernels.blocks import Array
from distla._results.base import Result

TALL, SHORT = ("row", "component"), ("component", "column")


@dataclass(frozen=True, eq=False, repr=False)
class SVD(Result):
    """``A ≈ (U * s) @ Vh``."""

    kind, unpacks = "svd", ("U", "s", "Vh")
    dims = {"U": TALL, "s": ("component",), "Vh": SHORT}  # noqa: RUF012

    U: Any
    s: Array
    Vh: Any


@dataclass(frozen=True, eq=False, repr=False)
class QB(Result):
    """``A ≈ Q @ B``, with ``Q`` orthonormal and ``B = QᴴA``."""

    kind, unpacks = "qb", ("Q", "B")
    dims = {"Q": TALL, "B": SHORT}  # noqa: RUF012

    Q: Any
    B: Any


@dataclass(frozen=True, eq=False, repr=False)
class QR(Result):
    """``A = Q @ R``, with ``Q`` orthonormal and ``R`` upper triangular."""

    kind, unpacks = "qr", ("Q", "R")
    dims = {"Q": TALL, "R": SHORT}  # noqa: RUF012

    Q: Any
    R: Any

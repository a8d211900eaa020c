"""The results of ``pivoted_qr``, ``interpolative`` and ``cur``."""

from dataclasses import dataclass
from typing import Any

from distla._kernels.blocks import Array
from distla._results.base import Result
from distla._results.low_rank import TALL


@dataclass(frozen=True, eq=False, repr=False)
class PivotedQR(Result):
    """``A[:, perm] ≈ Q @ R``, with ``Q`` orthonormal and ``R`` upper triangular."""

    kind, unpacks = "pivoted_qr", ("Q", "R", "perm")
    dims = {"Q": TALL, "R": ("component", "pivot"), "perm": ("pivot",)}  # noqa: RUF012
    indexes = {"perm": "column"}  # noqa: RUF012

    Q: Any
    R: Any
    perm: Array


@dataclass(frozen=True, eq=False, repr=False)
class Interpolative(Result):
    """``A ≈ X @ A[indices]``; or ``A ≈ A[:, indices] @ X`` if ``report.axis`` is "columns"."""

    kind, unpacks = "interpolative", ("indices", "X")
    dims = {"indices": ("component",), "X": TALL}  # noqa: RUF012
    indexes = {"indices": "row"}  # noqa: RUF012

    indices: Array
    X: Any


@dataclass(frozen=True, eq=False, repr=False)
class CUR(Result):
    """``A ≈ A[:, columns] @ U @ A[rows]``."""

    kind, unpacks = "cur", ("columns", "U", "rows")
    dims = {  # noqa: RUF012
        "columns": ("chosen_column",),
        "U": ("chosen_column", "chosen_row"),
        "rows": ("chosen_row",),
    }
    indexes = {"columns": "column", "rows": "row"}  # noqa: RUF012

    columns: Array
    U: Array
    rows: Array

"""The result of ``lstsq``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distla._results.base import Result


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquares(Result):
    """``A @ x + intercept ≈ b``. For a vector b, x is a vector, and the others are numbers."""

    kind, unpacks = "lstsq", ("x", "residual_norm", "rank")
    dims = {"x": ("column", "rhs"), "residual_norm": ("rhs",), "intercept": ("rhs",)}  # noqa: RUF012

    x: Any
    residual_norm: Any
    #: None unless it was asked for.
    intercept: Any

    def __post_init__(self) -> None:
        for name in ("residual_norm", "intercept"):
            if isinstance(value := getattr(self, name), np.ndarray):
                object.__setattr__(self, name, value[()])  # a number, if it has no dimensions

    @property
    def rank(self) -> int:
        """The numerical rank of A; with an intercept, of the centred A."""
        return self.report.rank

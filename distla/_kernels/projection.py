"""Kernels that project centred data on known components."""

from __future__ import annotations

from dataclasses import dataclass

from distla._kernels.base import Output, Summing, Writer
from distla._kernels.blocks import Array, Block, adjoint_times, energy
from distla._kernels.centring import squares


@dataclass(frozen=True)
class Scores(Writer[tuple[float, float]]):
    """Write ``unit·YV``, and return ``‖Y‖²_F`` and ``‖YV‖²_F``."""

    V: Array
    unit: float
    label = "scores"
    any_scale = True  # the view is in the model's units already

    def outputs(self) -> tuple[Output, ...]:
        return (Output(self.V.shape[1], self.V.dtype),)

    def apply(self, panel: Block, start: int) -> tuple[tuple[Array, ...], tuple[float, float]]:
        scores = panel @ self.V
        return (scores * self.unit,), (energy(panel), energy(scores))


@dataclass(frozen=True)
class LongScores(Summing[tuple[Array, float]]):
    """``LᴴR`` and ``‖L‖²_F``, in a pass over ``L`` with ``R`` beside it."""

    components: int
    label = "scores"
    any_scale = True

    def leaf(self, panel: Block, start: int) -> tuple[Array, float]:
        return adjoint_times(panel.left, panel.right), energy(panel.left)

    def result_bytes(self, columns: int) -> int:
        return 8 * columns * self.components


@dataclass(frozen=True)
class ScoreSquares(Summing[Array]):
    """The sum of squares of each column of ``YV``."""

    V: Array
    label = "variances"

    def leaf(self, panel: Block, start: int) -> Array:
        return squares(panel @ self.V)

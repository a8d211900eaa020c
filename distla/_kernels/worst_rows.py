"""The first power step from a sampled start, which also looks for what the sample missed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distla._kernels.base import Kernel, add
from distla._kernels.blocks import Array, Block, adjoint_times, double, times

#: ``Aᴴ(AW)``, ``‖A‖²_F``, the worst rows, and the squared length of each outside W's span.
Found = tuple[Array, float, Array, Array]


@dataclass(frozen=True)
class PowerStepAndWorstRows(Kernel[Found]):
    """For a dense matrix and an orthonormal ``W``."""

    W: Array
    count: int
    key = "PowerStepAndWorstRows"
    label = "power step"
    is_gram_form = True

    def leaf(self, panel: Block, start: int) -> Found:
        Y = times(panel, self.W)
        squares = np.vecdot(panel, panel).real
        outside = squares - np.vecdot(Y, Y).real
        worst = np.argsort(-outside)[: self.count]
        return (
            adjoint_times(panel, Y),
            float(squares.sum(dtype=float)),
            panel[worst],
            outside[worst],
        )

    def merge(self, upper: Found, lower: Found) -> Found:
        return self._joined(upper, lower, overwrite=False)

    def fold(self, total: Found, panel: Block, start: int) -> Found:
        return self._joined(total, self.leaf(panel, start), overwrite=True)

    def _joined(self, upper: Found, lower: Found, overwrite: bool) -> Found:
        rows, outside = np.vstack([upper[2], lower[2]]), np.append(upper[3], lower[3])
        worst = np.argsort(-outside)[: self.count]
        image, squared_norm = add(upper[:2], lower[:2], overwrite)
        return image, squared_norm, rows[worst], outside[worst]

    def finish(self, total: Found) -> Found:
        return total[0].astype(double(total[0].dtype), copy=False), total[1], total[2], total[3]

    def result_bytes(self, columns: int) -> int:
        return (self.W.size + self.count * columns) * double(self.W.dtype).itemsize

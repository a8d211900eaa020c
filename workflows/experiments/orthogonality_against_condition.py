"""Loss of orthogonality against the condition number, for the three QR methods.

python workflows/experiments/orthogonality_against_condition.py [PICTURE.png]
"""

import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import distla

METHODS: dict[str, dict[str, Any]] = {
    "cholesky": {"label": "Cholesky QR", "color": "#D55E00", "marker": "s"},
    "randomized_cholesky": {"label": "Randomized Cholesky QR", "color": "#0072B2", "marker": "o"},
    "tsqr": {"label": "TSQR", "color": "#009E73", "marker": "^"},
}


class Point(NamedTuple):
    condition: float
    loss: float
    residual: float
    #: Whether distla warned of the loss.
    warned: bool


def factor(A: np.ndarray, condition: float, method: Any) -> Point | None:
    """None if the method broke down, or handed the matrix to another."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distla.AccuracyWarning)  # the report has it too
        try:
            result = distla.qr(A, method=method, seed=0)
        except distla.InputError:
            return None
    Q, report = np.asarray(result.Q), result.report
    if report.method != method:
        return None
    loss = np.linalg.norm(Q.T @ Q - np.eye(A.shape[1]), 2)
    residual = np.linalg.norm(A - Q @ result.R) / np.linalg.norm(A)
    return Point(condition, float(loss), float(residual), bool(report.warnings))


def measure(
    m: int = 20_000, n: int = 64, conditions: Sequence[float] = tuple(10.0 ** np.arange(17))
) -> dict[str, list[Point]]:
    points: dict[str, list[Point]] = {method: [] for method in METHODS}
    for condition in conditions:
        A = np.asarray(distla.gallery.conditioned(m, n, condition=condition))
        for method in METHODS:
            if point := factor(A, condition, method):
                points[method].append(point)
    return points


def draw(points: dict[str, list[Point]]) -> Figure:
    figure = Figure((7.5, 4.4), dpi=90, layout="constrained")
    axes, ends = figure.subplots(), np.array([1, 1e8])
    axes.loglog(ends, np.finfo(float).eps * ends**2, ":", color="0.4", label="eps·κ²")
    for method, style in METHODS.items():
        conditions, losses, *_ = zip(*points[method], strict=True)
        axes.loglog(conditions, losses, markersize=5, **style)
    last = points["cholesky"][-1]
    axes.annotate(
        "Past here it breaks down,\nand raises InputError",
        last[:2],
        (12, -16),
        textcoords="offset points",
    )
    axes.set(xlabel="Condition number κ", ylabel="‖QᵀQ − I‖₂")
    axes.grid(color="0.92")
    axes.legend(loc="center right")
    return figure


if __name__ == "__main__":
    found = measure()
    picture = sys.argv[1] if len(sys.argv) > 1 else "orthogonality-against-condition.png"
    draw(found).savefig(picture)
    print(f"{'':<22}{'largest κ':>12}{'worst loss':>12}{'worst residual':>16}{'warns from κ':>14}")
    for name, series in found.items():
        condition, loss, residual = np.max([point[:3] for point in series], axis=0)
        warns = next((f"{point.condition:.0e}" for point in series if point.warned), "never")
        print(f"{name:<22}{condition:>12.0e}{loss:>12.1e}{residual:>16.1e}{warns:>14}")

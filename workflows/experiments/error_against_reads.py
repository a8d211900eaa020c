"""Error against reads of the matrix, for block Krylov, subspace iteration and blocked randQB.

python workflows/experiments/error_against_reads.py [PICTURE.png]
"""

import sys
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import distla

METHODS: dict[str, dict[str, Any]] = {
    "blocked": {"label": "Blocked randQB", "color": "#D55E00", "marker": "s"},
    "subspace": {"label": "Subspace iteration", "color": "#009E73", "marker": "^"},
    "krylov": {"label": "Block Krylov", "color": "#0072B2", "marker": "o"},
}
SPECTRA: dict[str, tuple[str, dict[str, float]]] = {
    r"Slow decay: $\sigma_j = j^{-1/2}$": ("power_law", {"exponent": 0.5}),
    r"Faster: $\sigma_j = e^{-(j-1)/20}$": ("exponential", {"rate": 0.05}),
}
OVERSAMPLING = 10

#: For each spectrum and each method: the worst relative error of a singular value, by reads.
Errors = dict[str, dict[str, dict[int, float]]]


def converge(A: np.ndarray, s: np.ndarray, method: Any, most_reads: int) -> dict[int, float]:
    """One run for each number of power steps. All methods have as many random columns."""
    width = len(s) + OVERSAMPLING
    block = width // 2 if method == "blocked" else width  # with one block it is subspace iteration
    knobs: dict[str, Any] = {"oversampling": OVERSAMPLING, "block_size": block, "seed": 0}
    errors: dict[int, float] = {}
    for steps in range(most_reads):
        result = distla.svd(A, len(s), method=method, power_iterations=steps, **knobs)
        if result.report.passes > most_reads:
            break
        errors[result.report.passes] = float(abs(result.s / s - 1).max())
    return errors


def measure(m: int = 4000, n: int = 500, rank: int = 20, most_reads: int = 11) -> Errors:
    errors: Errors = {}
    for title, (family, options) in SPECTRA.items():
        planted = getattr(distla.gallery, family)(m, n, **options)
        A, s = np.asarray(planted), planted.singular_values[:rank]
        errors[title] = {method: converge(A, s, method, most_reads) for method in METHODS}
    return errors


def draw(errors: Errors) -> Figure:
    figure = Figure((9, 4), dpi=90, layout="constrained")
    row = figure.subplots(1, len(errors), sharey=True)
    for (title, curves), axes in zip(errors.items(), row, strict=True):
        axes.axhline(0.01, linestyle=":", color="0.4", label="1%")
        for method, curve in curves.items():
            axes.semilogy(list(curve), list(curve.values()), markersize=5, **METHODS[method])
        reads = sorted({count for curve in curves.values() for count in curve})
        axes.set(title=title, xlabel="Reads, with the one that writes U", xticks=reads)
        axes.grid(color="0.92")
    row[0].set_ylabel("Worst relative error of a singular value")
    row[0].legend(loc="lower left")
    return figure


if __name__ == "__main__":
    found = measure()
    draw(found).savefig(sys.argv[1] if len(sys.argv) > 1 else "error-against-reads.png")
    for (family, _), curves in zip(SPECTRA.values(), found.values(), strict=True):
        for name, curve in curves.items():
            print(f"{family:<12}{name:<9}", *(f"{reads}: {e:.1e} " for reads, e in curve.items()))

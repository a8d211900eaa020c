"""Error against rank for the SVD, pivoted QR, subspace iteration and ALORA, on classic matrices.

python workflows/experiments/error_against_rank.py [PICTURE.png]
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure

import distla

MATRICES = {"Kahan": "kahan", "GKS": "gks", "Shaw": "shaw", "Uniform on [0, 1]": "uniform"}
#: Few steps, as in the classic experiment. By default distla iterates until it has converged.
KNOBS: dict[str, Any] = {"power_iterations": 1, "oversampling": 3}
#: Errors under this are rounding, and their ratios mean nothing.
ROUNDING = 1e-14

#: For each matrix and each method, the relative spectral error at each rank.
Errors = dict[str, dict[str, np.ndarray]]


def by_lapack(A: np.ndarray, rank: int) -> np.ndarray:
    Q, R, perm = scipy.linalg.qr(A, pivoting=True)
    return (Q[:, :rank] @ R[:rank])[:, np.argsort(perm)]


def by_pivoted_qr(A: np.ndarray, rank: int) -> np.ndarray:
    Q, R, perm = map(np.asarray, distla.pivoted_qr(A, rank, seed=0))
    return (Q @ R)[:, np.argsort(perm)]


def by_subspace_iteration(A: np.ndarray, rank: int) -> np.ndarray:
    Q, B = map(np.asarray, distla.qb(A, rank, method="subspace", seed=0, **KNOBS))
    return Q @ B


def by_alora(A: np.ndarray, rank: int, **options: Any) -> np.ndarray:
    centroid, Q, B = map(np.asarray, distla.alora(A, rank, seed=0, **options))
    return centroid[:, None] + Q @ B


METHODS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "LAPACK's pivoted QR": by_lapack,
    "Pivoted QR": by_pivoted_qr,
    "ALORA, pivoted QR": lambda A, rank: by_alora(A, rank, method="pivoted_qr"),
    "Subspace iteration": by_subspace_iteration,
    "ALORA, subspace": lambda A, rank: by_alora(A, rank, method="subspace", **KNOBS),
}
STYLES: dict[str, dict[str, Any]] = {
    "SVD (optimal)": {"color": "0.75", "linewidth": 4},
    "LAPACK's pivoted QR": {"color": "0.2", "linestyle": ":"},
    "Pivoted QR": {"color": "#D55E00"},
    "ALORA, pivoted QR": {"color": "#E69F00", "linestyle": "--"},
    "Subspace iteration": {"color": "#0072B2"},
    "ALORA, subspace": {"color": "#009E73", "linestyle": "--"},
}


def measure(n: int = 256, ranks: Sequence[int] = range(1, 33)) -> Errors:
    """NumPy measures every error from the factors, and gives the optimal one."""
    errors: Errors = {}
    for title, family in MATRICES.items():
        A = np.asarray(getattr(distla.gallery, family)(n))
        s = np.linalg.svd(A, compute_uv=False)
        errors[title] = {"SVD (optimal)": s[list(ranks)] / s[0]}
        for name, method in METHODS.items():
            norms = [np.linalg.norm(A - method(A, rank), 2) for rank in ranks]
            errors[title][name] = np.array(norms) / s[0]
    return errors


def draw(errors: Errors, ranks: Sequence[int] = range(1, 33)) -> Figure:
    figure = Figure((11, 5.8), dpi=90, layout="constrained")
    grid = figure.subplots(2, len(errors), sharex=True)
    for (title, curves), top, bottom in zip(errors.items(), *grid, strict=True):
        optimal = curves["SVD (optimal)"]
        for name, curve in curves.items():
            top.semilogy(ranks, curve, label=name, **STYLES[name])
            ratio = np.where(optimal > ROUNDING, curve / np.maximum(optimal, ROUNDING), np.nan)
            bottom.semilogy(ranks, ratio, **STYLES[name])
        top.set_title(title)
        if optimal[-1] > 0.02:  # too few decades for a logarithmic axis to be labelled
            top.set_yscale("linear")
            top.set_ylim(bottom=0)
        bottom.set(xlabel="Rank", xticks=[1, 8, 16, 24, 32], ylim=(0.9, 18))
        bottom.set_yticks([1, 2, 4, 8, 16], ["1", "2", "4", "8", "16"])
        bottom.minorticks_off()
        for axes in top, bottom:
            axes.grid(color="0.92")
    grid[0, 0].set_ylabel("Relative spectral error")
    grid[1, 0].set_ylabel("Error ÷ optimal error")
    figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


if __name__ == "__main__":
    found = measure()
    draw(found).savefig(sys.argv[1] if len(sys.argv) > 1 else "error-against-rank.png")
    print(f"{'Error ÷ optimal: mean, worst':<30}" + "".join(f"{name:>21}" for name in METHODS))
    for title, curves in found.items():
        best = curves["SVD (optimal)"]
        ratios = [(curves[name] / best)[best > ROUNDING] for name in METHODS]
        print(f"{title:<30}" + "".join(f"{r.mean():>14.2f},{r.max():>6.2f}" for r in ratios))

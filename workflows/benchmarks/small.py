"""A small job with no cluster, where only overheads count."""

from __future__ import annotations

import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

import distla


def small_jobs(repeats: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((10_000, 100)), rng.standard_normal(10_000)
    jobs: dict[str, tuple[Callable[[], Any], Callable[[], Any]]] = {
        "svd": (lambda: np.asarray(distla.svd(A).U), lambda: np.linalg.svd(A, full_matrices=False)),
        "qr": (lambda: np.asarray(distla.qr(A).Q), lambda: np.linalg.qr(A)),
        "lstsq": (lambda: distla.lstsq(A, b), lambda: np.linalg.lstsq(A, b)),
    }
    rows = []
    for name, pair in jobs.items():
        ours, numpy = (
            float(np.median(timeit.repeat(f, number=1, repeat=5 * repeats))) for f in pair
        )
        rows.append({"job": name, "distla": ours, "numpy": numpy, "allowed": 2 * numpy + 0.05})
    return rows

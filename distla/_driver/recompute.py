"""What results share when ``verify`` recomputes their figures."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from distla._driver.recipe import Recipe
from distla._engine.access import check_seen
from distla._engine.backend import backend_for
from distla._engine.display import listener
from distla._engine.run import Run
from distla._errors import InputError
from distla._formats.open import open_matrix
from distla._kernels.blocks import double
from distla._kernels.products import Gram
from distla._kernels.small import orthogonality_loss
from distla._linalg.norms import measure
from distla._linalg.target import Target
from distla._matrix.axes import naming_entries
from distla._matrix.prepared import Matrix
from distla._matrix.products import residual
from distla._planning.low_rank import LowRank

T = TypeVar("T")


def with_passes(
    A: Matrix, work: Callable[[Run, Matrix], T], client: Any = None, progress: Any = None
) -> T:
    """``work(run, A)`` outside a job: with no plan, no checkpoint and no report."""
    backend = backend_for(client)
    check_seen(backend, A.paths())
    with listener(progress) as show, Run(A, backend, listener=show, any_scale=True) as run:
        return run.in_range(A, lambda A: work(run, A))


def fitted_alone(recipe: Recipe, client: Any = None, progress: Any = None) -> Matrix:
    """The prepared matrix, outside a job. It can be read in any way, and is sparse or dense."""
    backend = backend_for(client, [recipe.raw])
    check_seen(backend, recipe.raw.paths())
    with (
        naming_entries(recipe.raw),
        listener(progress) as show,
        Run(recipe.raw, backend, listener=show) as run,
    ):
        return recipe.fit(run, lambda _: None, may_shift=False)


def present(factor: Any, name: str) -> Any:
    if factor is None:
        raise InputError(f"This result has no {name}, so its error cannot be recomputed from it.")
    return factor


def product_error(run: Run, A: Matrix, L: Any, R: Any, norm: str) -> dict[str, Any]:
    """The relative error of ``A ≈ L @ R``. The factor on A's long side may be a Dask array."""
    if A.shape[0] < A.shape[1]:
        A, L, R = A.T, R.T, L.T
    return relative_error(run, A, residual(A, open_matrix(L), np.asarray(R)), norm)


def relative_error(run: Run, A: Matrix, E: Matrix, norm: str) -> dict[str, Any]:
    """``‖E‖/‖A‖``, for tall matrices."""
    error = measure(run, E, norm)
    if norm == "fro":
        size = run.norm(A)
    else:
        problem = LowRank(Target(rank=1))
        size = problem.truncation(
            run, A, problem.choose(A, run.memory_budget, run.cores)
        ).spectrum.s[0]
    return {"error": error.value / float(size or 1.0), "error_kind": error.kind}


def orthogonality(run: Run, *factors: Any) -> dict[str, float]:
    """The largest ``‖QᴴQ − I‖₂`` among matrices with orthonormal columns."""
    matrices = [open_matrix(Q) for Q in factors if Q.shape[1]]
    grams = (run.reduce(Q.astype(double(Q.dtype)), Gram()) for Q in matrices)
    return {"orthogonality": max(map(orthogonality_loss, grams), default=0.0)}

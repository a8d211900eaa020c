"""What users run today. Dask's peers go from Zarr to Zarr on the cluster, with the input's own
chunks and no compression, as distla does. In-memory peers use every core through BLAS."""

from __future__ import annotations

from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.linalg
import zarr


def _stored(tall: Any, out: str, *small: Any) -> tuple[Any, ...]:
    """Write the tall factor and compute the small ones, in one graph."""
    target: Any = zarr.create_array(
        out, shape=tall.shape, chunks=tall.chunksize, dtype=tall.dtype, compressors=None
    )
    written = da.store(tall, target, lock=False, compute=False)
    return (target, *dask.compute(written, *small)[1:])


def dask_tsqr(path: str, out: str) -> tuple[Any, ...]:
    Q, R = da.linalg.tsqr(da.from_zarr(path))
    return _stored(Q, out, R)


def dask_lstsq(path: str, rhs: str) -> Any:
    return da.linalg.lstsq(da.from_zarr(path), da.from_zarr(rhs))[0].compute()


def dask_svd_compressed(path: str, out: str, rank: int) -> Any:
    U, s, Vh = da.linalg.svd_compressed(da.from_zarr(path), rank, n_power_iter=4, seed=0)
    return _stored(U, out, s, Vh)[1]


def dask_blocked_randqb(path: str, out: str, tol: float, block: int = 20) -> tuple[Any, ...]:
    """Blocked randQB with one power step, in the form that never updates A (Yu, Gu and Li, 2018).

    Narrow tall matrices are held in memory, so that each block costs its four products with A and
    nothing more.
    """
    A, rng = da.from_zarr(path), np.random.default_rng(0)

    def orth(Y: Any) -> Any:
        return scipy.linalg.qr(Y, mode="economic", check_finite=False)[0]

    def adjoint_times(Y: Any) -> Any:
        return (A.T @ da.from_array(Y, (A.chunks[0], -1), name=False)).compute()

    Q, B = np.empty((A.shape[0], 0)), np.empty((0, A.shape[1]))
    left = total = float((A * A).sum().compute())
    while left > tol**2 * total:
        omega = rng.standard_normal((A.shape[1], block))
        Qi = orth((A @ omega).compute() - Q @ (B @ omega))
        Z = orth(adjoint_times(Qi) - B.T @ (Q.T @ Qi))
        Qi = orth((A @ Z).compute() - Q @ (B @ Z))
        Qi = orth(Qi - Q @ (Q.T @ Qi))
        Bi = adjoint_times(Qi).T
        Q, B, left = np.hstack([Q, Qi]), np.vstack([B, Bi]), left - float(np.vdot(Bi, Bi))
    U, s, Vh = np.linalg.svd(B, full_matrices=False)
    chunks = (A.chunksize[0], len(s))
    return zarr.create_array(out, data=Q @ U, chunks=chunks, compressors=None), s, Vh


def dask_ml_pca(path: str, out: str, rank: int) -> Any:
    from dask_ml.decomposition import PCA

    model = PCA(rank, svd_solver="randomized", random_state=0)
    _stored(model.fit_transform(da.from_zarr(path)), out)
    return model.explained_variance_


def sklearn_pca(X: Any, rank: int, solver: str) -> Any:
    from sklearn.decomposition import PCA

    model = PCA(rank, svd_solver=solver, random_state=0, copy=False)
    model.fit_transform(X)
    return model.explained_variance_


def sklearn_randomized_svd(X: Any, rank: int) -> Any:
    from sklearn.utils.extmath import randomized_svd

    return randomized_svd(X, rank, random_state=0)[1]


def scipy_qr(X: Any, pivoting: bool = False) -> tuple[Any, ...]:
    return scipy.linalg.qr(X, mode="economic", pivoting=pivoting, check_finite=False)

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import (
    Counted,
    doubled,
    gaussian,
    orthogonality_loss,
    planted,
    relative_error,
    run_command,
    to_zarr,
)

import distla

TALL, WIDE = (200, 30), (30, 200)
shapes = pytest.mark.parametrize("shape", [TALL, WIDE], ids=["tall", "wide"])


def data(shape, dtype=np.float64):
    """Correlated columns: one common column, and a decaying spectrum about it."""
    A = planted(*shape, 10 * 0.7 ** np.arange(min(shape)), dtype)
    return A + gaussian(shape[0], 1, dtype, 7)


def centred(A):
    return doubled(A) - doubled(A).mean(axis=1, keepdims=True)


def true_error(A, result):
    centroid, Q, B = map(doubled, result)
    return relative_error(A, centroid[:, None] + Q @ B)


@shapes
@pytest.mark.parametrize("method", ["auto", "subspace", "pivoted_qr"])
@pytest.mark.parametrize(
    ("dtype", "form"),
    [(np.complex128, np.asarray), (np.float32, np.asarray), (np.float64, scipy.sparse.csr_array)],
)
def test_factors_and_true_error(shape, method, dtype, form):
    A, eps = data(shape, dtype), np.finfo(dtype).eps
    result = distla.alora(form(A), 6, method=method, seed=0)
    centroid, Q, B = map(np.asarray, result)
    assert (Q.shape, B.shape) == ((shape[0], 5), (5, shape[1]))
    assert centroid.dtype == Q.dtype == B.dtype == dtype
    np.testing.assert_allclose(centroid, doubled(A).mean(axis=1), atol=20 * eps)
    assert orthogonality_loss(Q) < 100 * eps
    np.testing.assert_allclose(B, Q.conj().T @ centred(A), atol=1000 * eps)
    assert result.report.error == pytest.approx(true_error(A, result), 1e-3)
    assert result.report.rank == 6 and result.report.method == method.replace("auto", "direct")
    best = np.linalg.norm(np.linalg.svd(centred(A), compute_uv=False)[5:]) / np.linalg.norm(A)
    assert result.report.error <= best * (2 if method == "pivoted_qr" else 1.005)


def test_pivoted_qr_takes_lapacks_columns():
    A = data(TALL)
    Q = scipy.linalg.qr(centred(A), mode="economic", pivoting=True)[0][:, :5]
    found = np.asarray(distla.alora(A, 6, method="pivoted_qr").Q)
    np.testing.assert_allclose(found @ found.T, Q @ Q.T, atol=1e-10)


@shapes
@pytest.mark.parametrize("method", ["auto", "subspace", "pivoted_qr"])
def test_rank_one_is_the_centroid_alone(shape, method, small_blocks):
    A = data(shape)
    result = distla.alora(A, 1, method=method)
    assert (result.Q.shape, result.B.shape) == ((shape[0], 0), (0, shape[1]))
    assert isinstance(result.Q if shape == TALL else result.B, da.Array)
    assert result.report.error == pytest.approx(np.linalg.norm(centred(A)) / np.linalg.norm(A))
    assert result.report.passes == 1


@shapes
def test_the_centroid_estimates_the_largest_singular_value(shape):
    A = np.random.default_rng(0).random(shape)
    estimate, largest = distla.alora(A, 3).report.sigma1_estimate, np.linalg.norm(A, 2)
    assert estimate == pytest.approx(np.sqrt(shape[1]) * np.linalg.norm(A.mean(axis=1)))
    assert 0.99 * largest < estimate <= largest


@shapes
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_centred_singular_values_interlace(shape, dtype):
    A = data(shape, dtype)[:, :-1] + 0.01 * gaussian(shape[0], shape[1] - 1, dtype, 3)
    k = min(A.shape) - 1
    of_A = distla.svd(A).s
    of_Y = np.linalg.norm(np.asarray(distla.alora(A, k + 1, method="direct").B), axis=1)
    assert (of_Y[1:] <= of_A[1:k] * (1 + 1e-12)).all()
    assert (of_A[1:] <= of_Y * (1 + 1e-12)).all()
    np.testing.assert_allclose(of_Y, np.linalg.svd(centred(A), compute_uv=False)[:k], 1e-10)


@shapes
@pytest.mark.parametrize("method", ["auto", "subspace", "pivoted_qr"])
def test_awkward_values(shape, method):
    exact = planted(*shape, [3, 2]) + gaussian(shape[0], 1)
    for A in (np.zeros(shape), exact):
        result = distla.alora(A, 8, method=method, seed=0)
        assert max(result.report.error, true_error(A, result)) < 1e-13
        assert orthogonality_loss(result.Q) < 1e-13
    for A in (data(shape) * 1e200, data(shape) * 1e-200, data(shape) + 1e8):
        result = distla.alora(A, 4, method=method, seed=0)
        assert result.report.error == pytest.approx(true_error(A, result), 1e-3, 0)
        assert distla.verify(result, A)["ok"]


@pytest.mark.parametrize("shape", [(1, 7), (7, 1), (1, 1), (2, 2), (3, 9)])
@pytest.mark.parametrize("method", ["auto", "pivoted_qr"])
def test_the_smallest_shapes(shape, method):
    A = gaussian(*shape)
    result = distla.alora(A, min(shape), method=method)
    assert result.report.error == pytest.approx(true_error(A, result), abs=1e-14)
    with pytest.raises(distla.InputError, match="at most"):
        distla.alora(A, min(shape) + 1)


@shapes
def test_the_centroid_costs_no_read(shape, tmp_path, client):
    A = data(shape)
    path = to_zarr(tmp_path / "A.zarr", A, (30, 30))
    result = distla.alora(Counted.array(path), 4, cache=False, client=client)
    assert Counted.reads(path) == result.report.passes == 2
    np.testing.assert_allclose(result.centroid, A.mean(axis=1))


@shapes
@pytest.mark.parametrize(("rank", "method"), [(1, "auto"), (4, "pivoted_qr")])
def test_the_command(shape, rank, method, tmp_path):
    A, out = data(shape), tmp_path / "out"
    source = to_zarr(tmp_path / "A.zarr", A, (30, 30))
    options = "--rank", rank, "--method", method, "--out", out, "--json"
    report = run_command("alora", source, *options).json
    assert report["error"] == pytest.approx(true_error(A, distla.load(out)))
    assert run_command("verify", out, source, "--json").json["ok"]
    assert not distla.verify(out, A + 1)["ok"]

"""Any layout and any dtype give the same factors; bad input is refused before a pass."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from helpers import Counted, gaussian, planted, relative_error, to_zarr

import distla
from distla._engine.backend import backend_for
from distla._engine.run import Run

A = planted(1200, 40, 0.8 ** np.arange(40))


def factors(source, **options):
    svd = distla.svd(source, 6, method="krylov", seed=3, **options)
    qr = distla.qr(source, seed=3, **options)
    return [np.asarray(factor) for factor in (*svd, *qr)]


def assert_same(source, clean, **options):
    for found, expected in zip(factors(source, **options), factors(clean), strict=True):
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("chunks", [(100, 7), (1200, 3), (1200, 40), (9, 13), (13, 40), (1199, 40)])
@pytest.mark.parametrize("codec", ["auto", None])
@pytest.mark.parametrize("wide", [False, True])
def test_any_chunk_grid(tmp_path, small_blocks, chunks, codec, wide):
    clean, chunks = (A.T, chunks[::-1]) if wide else (A, chunks)
    assert_same(to_zarr(tmp_path / "A.zarr", clean, chunks, compressors=codec), clean)


@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.parametrize(
    "chunks", [((7, 0, 4, 1189), (40,)), ((0, 600, 600, 0), (11, 0, 29)), (25, 40), (1200, 9)]
)
def test_dask_arrays_with_odd_chunks(small_blocks, chunks, on_cluster, request):
    options = {"client": request.getfixturevalue("client")} if on_cluster else {}
    assert_same(da.from_array(A, chunks), A, **options)


def test_unknown_chunk_sizes(small_blocks):
    x = da.from_array(A, (100, 40))
    filtered = x[x[:, 0] > 0]
    assert_same(filtered, A[A[:, 0] > 0])
    assert np.isnan(filtered.shape[0]), "the caller's array is left as it was"
    assert distla.qr(filtered, mode="r").report.passes == 2


@pytest.mark.parametrize("dtype", ["i1", "u1", "?", ">f8", ">i4", "u8"])
@pytest.mark.parametrize("order", "CF")
def test_integers_byte_orders_and_memory_orders(tmp_path, small_blocks, dtype, order):
    data = np.random.default_rng(0).integers(0, 2 if dtype == "?" else 128, (900, 30))
    stored = np.array(data, dtype, order=order)
    np.save(tmp_path / "A.npy", stored)
    assert_same(stored, data.astype(float))
    assert_same(tmp_path / "A.npy", data.astype(float))


@pytest.mark.parametrize(
    ("given", "kept"), [("f2", "f4"), ("f4", "f4"), ("c8", "c8"), ("i2", "f8")]
)
def test_precision_is_kept(given, kept):
    U, s, Vh = distla.svd((100 * A).astype(given), 3)
    assert U.dtype == Vh.dtype == kept and s.dtype == np.finfo(kept).dtype


def test_long_sums_of_single_precision_are_kept_in_double():
    column = np.broadcast_to(np.float32(1.1), (20_000_000, 1))
    for method in ("cholesky", "tsqr"):
        R = distla.qr(column, method=method, mode="r").R
        assert R[0, 0] == pytest.approx(np.float32(1.1) * 20_000_000**0.5, rel=1e-5)


def test_more_than_two_to_the_31_entries(tmp_path):
    """A sparse file of 8.6 GB, whose only nonzero row lies past every 32-bit offset."""
    m, n = 2**31 // 64 + 1000, 64
    stored = np.lib.format.open_memmap(tmp_path / "A.npy", "w+", np.float32, (m, n))
    stored[-1] = 1
    stored.flush()
    matrix = distla.open_matrix(tmp_path / "A.npy")
    assert matrix.nbytes == 4 * m * n
    with Run(matrix, backend_for()) as run:
        np.testing.assert_array_equal(run.take(matrix, np.array([m - 1, 5])), stored[[-1, 5]])
    A = scipy.sparse.coo_array(([3.0, 4.0], ([5, 2**21 - 1], [0, 2**11])), shape=(2**21, 2**11 + 1))
    np.testing.assert_allclose(distla.svd(A, 2, method="direct", compute_u=False).s, [4, 3])


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("form", [np.asarray, np.transpose, scipy.sparse.csr_array])
@pytest.mark.parametrize("call", [distla.qr, distla.svd])
def test_nan_and_infinity_are_located(tmp_path, small_blocks, value, form, call):
    bad = A.copy()
    bad[777, 13] = value
    where = "row 13, column 777" if form is np.transpose else "row 777, column 13"
    with pytest.raises(distla.InputError, match=where):
        call(form(bad), out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_masked_entries_are_not_taken_for_data():
    with pytest.raises(distla.InputError, match="row 3, column 1"):
        distla.svd(np.ma.masked_equal(np.arange(20).reshape(10, 2), 7))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank cannot be 0"),
        ({"rank": -2}, "rank cannot be -2"),
        ({"rank": 41}, "rank 40 at most"),
        ({"rank": 2.5}, "rank cannot be 2.5"),
        ({"rank": True}, "rank cannot be True"),
        ({"tol": -1e-3}, "tol cannot be"),
        ({"tol": float("nan")}, "tol cannot be nan"),
        ({"tol": 1e-17}, "under the precision of float64"),
        ({"atol": 0}, "atol cannot be 0"),
        ({"method": "lanczos"}, "krylov"),
        ({"norm": "nuc"}, "'fro' or '2'"),
        ({"seed": -1}, "seed cannot be"),
        ({"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
    ],
)
def test_bad_options_are_refused_before_any_read(tmp_path, options, message):
    path = to_zarr(tmp_path / "A.zarr", A, (300, 40))
    with pytest.raises(distla.InputError, match=message):
        distla.svd(Counted.array(path), out=tmp_path / "out", **options)
    assert Counted.reads(path) == 0 and not (tmp_path / "out").exists()


def test_numpy_numbers_are_good_options():
    result = distla.svd(A, np.int64(9), tol=np.float32(0.5), norm=2, seed=np.uint8(1))
    assert result.report.rank == 4 and result.report.options["rank"] == 9


def test_a_misspelt_keyword_names_the_nearest():
    with pytest.raises(TypeError, match="Did you mean 'rank'"):
        distla.svd(A, rnak=3)


@pytest.mark.parametrize(
    "bad", [np.empty((0, 5)), np.empty((5, 0)), np.full((3, 3), "a"), np.ones(4)]
)
def test_what_is_no_matrix_is_refused(bad):
    with pytest.raises(distla.InputError):
        distla.svd(bad)


def test_a_tolerance_under_single_precision_is_explained():
    with pytest.raises(distla.InputError, match=r"precision of float32.*float64"):
        distla.svd(A.astype(np.float32), tol=1e-9)


@pytest.mark.parametrize(
    ("dtype", "unit"), [("f8", 1e200), ("f8", 1e-200), ("f4", 1e30), ("f4", 1e-30)]
)
@pytest.mark.parametrize("method", ["auto", "tsqr", "cholesky", "randomized_cholesky"])
@pytest.mark.parametrize("wide", [False, True])
def test_qr_at_extreme_units(small_blocks, dtype, unit, method, wide):
    X = (gaussian(500, 8) * unit).astype(dtype)
    X = X.T if wide else X
    Q, R = map(np.asarray, distla.qr(X, method=method))
    assert relative_error(X, Q @ R) < 10 * np.finfo(dtype).eps


def test_a_job_that_cannot_fit_is_refused_at_once(tmp_path, client):
    def empty(name, shape):
        zarr.create_array(tmp_path / name, shape=shape, chunks=(100, 100), dtype="f8")
        with pytest.warns(distla.InputWarning):
            return distla.open_matrix(tmp_path / name)

    with pytest.raises(distla.InputError, match=r"GB of memory in each worker.*--memory"):
        distla.qr(empty("square", (100_000, 50_000)), client=client)
    with pytest.raises(distla.InputError, match=r"PB of disk.*is free"):
        distla.qr(empty("long", (10**13, 100)), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()

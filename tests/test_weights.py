"""Weighted and whitened PCA, and every way to give weights."""

import tracemalloc

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray
from helpers import (
    Counted,
    doubled,
    forbid_dense_panels,
    gaussian,
    planted,
    relative_error,
    run_command,
    to_zarr,
)
from numpy.testing import assert_allclose
from test_pca import TALL, WIDE, data, shapes, stop_in, thinned

import distla
from distla._tuning import TUNING


@pytest.fixture(autouse=True)
def _gram_route(monkeypatch):
    monkeypatch.setattr(TUNING, "small_qr_flops", 0)
    monkeypatch.setattr(TUNING, "small_qr_columns", 0)


def weights_for(m):
    """With a run of zeros that covers whole panels."""
    return np.random.default_rng(2).lognormal(size=m) * (np.arange(m) >= m // 4)


def check(A, w, result, tol):
    A, V = doubled(A), doubled(result.components).conj().T
    Y = A - A[-1] - np.average(A - A[-1], axis=0, weights=w)
    assert_allclose(result.mean, A[-1] - Y[-1], rtol=tol, atol=tol)
    if result.scale is not None:
        deviation = np.sqrt(np.average(np.abs(Y) ** 2, axis=0, weights=w))
        assert_allclose(result.scale, deviation := np.where(deviation > 0, deviation, 1), tol)
        Y = Y / deviation
    variances = np.linalg.eigvalsh(np.cov(Y.T, aweights=w))[::-1]
    within = 100 * tol if result.report.method == "direct" else 0.01
    assert_allclose(result.explained_variance, variances[: V.shape[1]], within)
    assert_allclose(result.explained_variance_ratio[0], variances[0] / variances.sum(), within)
    scores, roots = np.asarray(result.scores) / result._score_scale, np.sqrt(w)[:, None]
    assert_allclose(scores, Y @ V, atol=100 * tol * np.abs(scores).max())
    error = relative_error(roots * Y, roots * scores @ V.conj().T)
    assert result.report.error == pytest.approx(error, 1e-3)


@shapes
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(
    ("form", "dtype", "method", "size"),
    [
        (np.asarray, np.float64, "direct", 1e300),
        (np.asarray, np.float32, "krylov", 1e-300),
        (np.asarray, np.complex128, "subspace", 1),
        (np.asarray, np.float64, "blocked", 1),
        (scipy.sparse.csr_array, np.float32, "direct", 1e300),
        (scipy.sparse.csc_array, np.complex128, "krylov", 1),
        (scipy.sparse.csr_array, np.float64, "adaptive", 1),
    ],
)
def test_as_numpy_cov(shape, scale, form, dtype, method, size, monkeypatch):
    monkeypatch.setattr(TUNING, "least_block_bytes", 4096)
    forbid_dense_panels(monkeypatch)
    A, w = data(shape, dtype), weights_for(shape[0])
    A[:, 20:] = thinned(A[:, 20:]) * (scale or 0.1)
    A[w > 0, 2], A[:, 3] = 0.1, 0
    result = distla.pca(form(A), 3, weights=w * size, scale=scale, method=method)
    assert result.scores.dtype == dtype
    check(A, w, result, 20 * np.finfo(dtype).eps if dtype == np.float32 else 1e-12)


@shapes
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_large_mean_in_the_rows_that_count(shape, form, small_blocks):
    A, w = data(shape), weights_for(shape[0]) * (np.arange(shape[0]) % 2)
    A[:, 0] += 1e9
    A[w == 0, :2] = 0, 1e12
    result = distla.pca(form(A), 3, weights=w, method="direct")
    kept = distla.pca(A[w > 0], 3, weights=w[w > 0], method="direct")
    assert_allclose(result.singular_values, kept.singular_values, 1e-11)
    assert_allclose(result.scores[w > 0], kept.scores, atol=1e-9)
    check(A[w > 0], w[w > 0], kept, 1e-12)


@shapes
@pytest.mark.parametrize("norm", ["fro", "2"])
def test_verify(shape, norm):
    A, w = data(shape) * 1e100, weights_for(shape[0])
    result = distla.pca(A, tol=0.2, norm=norm, weights=w, whiten=True)
    figures = distla.verify(result, A, weights=w)
    assert figures["ok"] and figures["error"] == pytest.approx(result.report.error, 1e-6)
    assert not distla.verify(result, A, weights=w[::-1])["ok"]
    with pytest.raises(distla.InputError, match="give its weights"):
        distla.verify(result, A)
    with pytest.raises(distla.InputError, match="without weights"):
        distla.verify(distla.pca(A, 2), A, weights=w)


@pytest.mark.parametrize(("shape", "least", "extra"), [(TALL, 0, 0), (WIDE, 1, 0), (WIDE, 0, 1)])
def test_reads_on_a_cluster(shape, least, extra, client, tmp_path, small_blocks):
    A, w = data(shape), weights_for(shape[0]) + least
    path, weights = to_zarr(tmp_path / "A", A, (50, 100)), to_zarr(tmp_path / "w", w, w.shape)
    options = {"method": "direct", "scale": True, "whiten": True, "cache": False, "client": client}
    out = tmp_path / "out"
    result = distla.pca(Counted.array(path), 3, weights=Counted.array(weights), out=out, **options)
    assert Counted.reads(path) == result.report.passes == 2 + extra
    assert Counted.reads(weights) == 2  # to check them; then to copy or to hold their one chunk
    check(A, w, result, 1e-12)


def test_weights_are_not_held(monkeypatch):
    monkeypatch.setattr(TUNING, "block_bytes", 1 << 18)
    m, rng = 2_000_000, dask.array.random.default_rng(0)
    A, w = rng.random((m, 2), chunks=(25_000, 2)), rng.random(m, chunks=25_000)
    distla.pca(A[:9], 1, weights=w[:9])
    tracemalloc.start()
    result = distla.pca(A, 1, weights=w, compute_scores=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * m and result.explained_variance[0] == pytest.approx(1 / 12, 0.01)


@shapes
@pytest.mark.parametrize("method", ["direct", "subspace"])
@pytest.mark.parametrize("weighted", [False, True])
def test_whitened_scores_have_variance_1(shape, method, weighted, tmp_path):
    A, w = data(shape), weights_for(shape[0]) if weighted else None
    options = {"weights": w, "method": method, "seed": 0}
    result = distla.pca(A, 5, whiten=True, out=tmp_path / "out", **options)
    plain = distla.pca(A, 5, **options)
    assert_allclose(np.cov(np.asarray(result.scores).T, aweights=w).diagonal(), 1, 1e-11)
    assert_allclose(result.scores, plain.scores * result._score_scale, atol=1e-11)
    assert_allclose(result.inverse_transform(result.scores), plain.inverse_transform(plain.scores))
    assert (plain._score_scale == 1).all() and result.report.passes == plain.report.passes


@shapes
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(("dtype", "unit"), [("f4", 1e-12), ("f4", 1e6), ("f8", 1e100)])
def test_whitened_scores_are_0_past_the_rank(shape, scale, dtype, unit):
    A = ((planted(*shape, [90, 30]) + 100) * unit).astype(dtype)
    result = distla.pca(A, 5, whiten=True, scale=scale)
    assert_allclose(np.asarray(result.scores).var(axis=0, ddof=1), [1, 1, 0, 0, 0], 1e-4)
    assert distla.verify(result, A)["ok"]


def test_whitening_keeps_columns_in_small_units():
    A = gaussian(500, 3) * [1e9, 1, 1e-9]
    assert_allclose(np.cov(distla.pca(A, whiten=True).scores.T), np.eye(3), atol=1e-9)


@pytest.fixture
def frame():
    frame = pd.DataFrame(data((60, 3)), [f"r{i}" for i in range(60)], ["a", "b", "c"])
    return frame.assign(w=weights_for(60))[["a", "w", "b", "c"]]


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
@pytest.mark.parametrize("reading", [{}, {"usecols": ["a", "b", "c"]}, {"exclude": "w"}])
def test_a_column(frame, form, reading, tmp_path):
    source = frame
    if form != "frame":
        getattr(frame, f"to_{form}")(source := tmp_path / f"table.{form}")
    result = distla.pca(source, 2, weights="w", **reading)
    check(frame[["a", "b", "c"]], frame.w.to_numpy(), result, 1e-12)
    assert list(result.to_xarray().column.values) == ["a", "b", "c"]
    assert distla.verify(result, source)["ok"]
    with pytest.raises(distla.InputError, match=r"weights 'ww' cannot be taken.*Did you mean 'w'"):
        distla.pca(source, 2, weights="ww")


@pytest.mark.parametrize("row_dim", ["y", "x,y", "y,x"])
def test_a_row_annotation(row_dim, tmp_path, monkeypatch):
    monkeypatch.setattr(TUNING, "labels_at_once", 8)
    monkeypatch.setattr(TUNING, "loaded_labels", 4)
    values, area = data((60, 3)).reshape(12, 5, 3), weights_for(12)
    field = xarray.DataArray(values, {"area": ("y", area)}, ("y", "x", "t"), "v")
    field.to_netcdf(path := tmp_path / "field.nc")
    rows = field.stack(row=row_dim.split(",")).transpose("row", ...)
    for source in (field, path):
        result = distla.pca(source, 2, weights="area", row_dim=row_dim)
        check(rows.values.reshape(len(rows), -1), rows.area.values, result, 1e-12)
        assert distla.verify(result, source)["ok"]
    with pytest.raises(distla.InputError, match="row annotations are: area"):
        distla.pca(path, 2, weights="aera")


def test_weights_are_matched_by_label(frame):
    with pytest.warns(distla.InputWarning, match="weights has A's rows in another order"):
        result = distla.pca(frame[["a", "b", "c"]], 2, weights=frame.w.sort_values())
    check(frame[["a", "b", "c"]], frame.w.to_numpy(), result, 1e-12)


@pytest.mark.parametrize("weights", ["w", "w.npy"])
def test_job_files(frame, weights, tmp_path):
    frame.drop(columns=["w"] * (weights != "w")).to_csv(tmp_path / "table.csv")
    np.save(tmp_path / "w.npy", frame.w)
    (tmp_path / "w").mkdir()  # it does not take the column's place
    job = f"command: lstsq\ninput: table.csv\nrhs_columns: c\nweights: {weights}\nout: fit\n"
    (tmp_path / "job.yaml").write_text(job)
    assert run_command("run", tmp_path / "job.yaml").status == 0
    expected = distla.lstsq(frame[["a", "b"]], frame.c, weights=frame.w)
    assert_allclose(distla.load(tmp_path / "fit").x, expected.x)
    assert distla.verify(tmp_path / "fit", tmp_path / "table.csv")["ok"]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda w: np.where(np.arange(300) >= 217, -w, w), "row 217 .* negative"),
        (lambda w: np.where(np.arange(300) == 5, np.nan, w), "row 5 .* missing"),
        (lambda w: np.where(np.arange(300) == 299, np.inf, w), "row 299 .* infinite"),
        (lambda w: 0 * w, "Every weight is 0"),
        (lambda w: w[1:], "300 rows, and weights is 299"),
        (lambda w: 1j * w, "complex"),
        (lambda w: "absent.npy", "no such file"),
    ],
)
def test_bad_weights_are_refused(wrong, message, small_blocks):
    A, w = data(TALL), wrong(weights_for(300))
    with pytest.raises(distla.InputError, match=message):
        distla.pca(A, 2, weights=w)
    with pytest.raises(distla.InputError, match=message):
        distla.lstsq(A, A[:, 0], weights=w)


def test_a_variance_that_would_underflow_is_refused():
    A, w = data(TALL, np.float32), weights_for(300)
    with pytest.raises(distla.InputError, match="one row has nearly all the weight"):
        distla.pca(A, 2, weights=np.eye(300)[7])
    A[0] = 1e36
    with pytest.raises(distla.InputError, match="fill value"):
        distla.pca(A, 2, weights=w)


def test_a_checkpoint_refuses_other_weights(tmp_path):
    A, w, out = data(TALL), weights_for(300), tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        distla.pca(A, 2, weights=w, out=out, progress=stop_in(3))
    for other in (w[::-1], None):
        with pytest.raises(distla.InputError, match="input has changed"):
            distla.pca(A, 2, weights=other, out=out)
    assert distla.pca(A, 2, weights=w, out=out).report.resumed_passes == 1

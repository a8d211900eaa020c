"""Each build of the compiled loops, and their NumPy twins, against plain dense arithmetic."""

import ctypes
import functools
import shutil

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import gaussian, planted, run_command, to_zarr
from numpy.testing import assert_allclose, assert_array_equal

import distla
from distla._kernels import logarithms
from distla._kernels.compiled import build, codes, dense, library, sparse, triangle

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
reals = pytest.mark.parametrize("dtype", [np.float32, np.float64])
# AVX-512's vectors, which any processor can run in pieces.
WIDEST = "64 bytes"


@pytest.fixture(scope="module")
def widest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loops")
    for real in build.REALS:
        assert not build.compile_to(folder / real, real, ["-O1", "-DVECTOR_BYTES=64"])
    return lambda _, real: ctypes.CDLL(str(folder / real))


@pytest.fixture(params=[*library.usable(), pytest.param(WIDEST, marks=needs_compiler)])
def loops(request, monkeypatch):
    if request.param == WIDEST:
        monkeypatch.setattr(library, "_loaded", request.getfixturevalue("widest"))
    monkeypatch.setattr(library, "in_use", lambda: request.param)
    return request.param


@functools.cache
def entries(m, n):
    return gaussian(m, n) * (gaussian(m, n, seed=1) > 1)


def counts(m, n, dtype, form="csr"):
    """With empty lines, full ones, and so sums of any length."""
    X = entries(m, n).copy()
    X[3], X[:, 2], X[5], X[:, 4] = 0, 0, 1.5, 0.7
    X = X.astype(dtype)
    return scipy.sparse.csr_array(X).asformat(form), X.astype(float)


def assert_near(found, expected, dtype):
    """Only sums in double precision are sequential: 4,500 terms lose about 67 eps."""
    error = np.finfo(dtype).eps * (16 if dtype == np.float32 else 2 * 67)
    assert_allclose(found, expected, 0, error * np.abs(expected).max())


@needs_compiler
def test_an_install_with_a_compiler_has_the_loops():
    assert "baseline" in library.usable()


@reals
@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("k", [1, 7, 16, 56, 64, 129, 200])
def test_sparse_products(loops, dtype, form, k):
    (S, X), W = counts(4500, 150, dtype, form), gaussian(150, k, dtype)
    Y = sparse.times(S, W)
    assert Y.dtype == dtype
    assert_near(Y, X @ W, dtype)
    assert_near(sparse.times(S.T, Y), X.T @ Y, dtype)
    assert_near(Z := sparse.power_step(S, W, None), X.T @ (X @ W), dtype)
    u, v = gaussian(4500, 1)[:, 0], X.mean(axis=0)
    D, before = X - np.outer(u, v), Z.copy()
    assert_near(sparse.power_step(S, W, Z, (u, v)), before + D.T @ (D @ W), dtype)


@reals
def test_sparse_moments_and_sketch(loops, dtype):
    (S, X), (T, Y) = counts(300, 90, dtype), counts(300, 20, dtype)
    u = gaussian(300, 1)[:, 0]
    for weights, sums in ((None, X.sum(axis=0)), (u, u @ X)):
        expected = (X != 0).sum(axis=0), sums, (X**2).sum(axis=0)
        assert_allclose(sparse.column_moments(S, weights), expected, 0, 1e-11)
    assert_near(sparse.times_sparse(T.T, S), Y.T @ X, dtype)


@reals
@pytest.mark.parametrize("is_sorted", [True, False])
def test_sparse_products_of_long_rows(loops, dtype, is_sorted):
    (S, X), W = counts(1100, 1500, dtype), gaussian(1500, 64, dtype)
    if not is_sorted:
        S, X = S[:, np.arange(1500)[::-1]], X[:, ::-1]
    assert_near(sparse.times(S, W), X @ W, dtype)
    assert_near(sparse.power_step(S, W, None), X.T @ (X @ W), dtype)


@reals
@pytest.mark.parametrize("form", ["csr", "csc", "unsorted"])
def test_shifting_and_filling_columns(loops, dtype, form):
    S, X = counts(50, 30, dtype, form.replace("unsorted", "csr"))
    if form == "unsorted":
        S, X = S[:, np.arange(30)[::-1]], X[:, ::-1]
    shift, fill = gaussian(2, 30, dtype)
    fill[1:-1:2] = 0
    expected = np.where(X != 0, X.astype(dtype) - shift, fill)
    assert_array_equal(sparse.shifted(S, shift, fill).toarray(), expected)
    assert_allclose(sparse.column_sums(S), X.sum(axis=0), 0, 1e-13)


def test_logarithms_in_single_precision():
    x = np.float32(
        [0, np.inf, np.nan, *np.geomspace(1e-30, 80, 10_001), *np.linspace(0, 2, 10_001)]
    )
    assert_allclose(logarithms.log1p(x), np.log1p(x, dtype=float), 5e-7)
    assert_allclose(logarithms.expm1(x), np.expm1(x, dtype=float), 5e-7)


@pytest.mark.parametrize("k", [3, 150])
def test_long_sums_of_equal_terms_keep_single_precision(loops, k):
    S = scipy.sparse.csr_array(np.full((100_000, 2), 0.1, np.float32))
    exact = 100_000 * float(np.float32(0.1))
    for each in (S.T, S.T.tocsr()):
        assert_allclose(sparse.times(each, np.ones((100_000, k), np.float32)), exact, 1e-6)
    assert_allclose(sparse.power_step(S, np.full((2, k), 5, np.float32), None), exact, 1e-6)


@reals
@pytest.mark.parametrize(
    ("array", "value"),
    [("indices", 30), ("indices", -1), ("indices", 2**32 + 1), ("indptr", 10**6), ("indptr", -5)],
)
def test_an_index_out_of_range_is_refused(loops, dtype, array, value):
    if loops == library.TWINS:
        pytest.skip("the readers check the indices that SciPy gets")
    (S, _), (T, _) = counts(40, 30, dtype), counts(40, 9, dtype)
    setattr(S, array, getattr(S, array).astype(np.int64))
    getattr(S, array)[20] = value
    for loop in (
        lambda: sparse.times(S, np.ones((30, 3), dtype)),
        lambda: sparse.power_step(S, np.ones((30, 3), dtype), None),
        lambda: sparse.column_moments(S),
        lambda: sparse.times_sparse(T.T, S),
    ):
        with pytest.raises(distla.InputError, match="index out of range"):
            loop()


def assert_product(found, X, W):
    assert found.dtype == W.dtype
    assert (np.abs(found - X @ W) <= 16 * np.finfo(W.dtype).eps * (np.abs(X) @ np.abs(W))).all()


def laid_out(X, order):
    if order == "strided":
        return X.repeat(2, axis=1)[::-1].copy()[::-1, ::2]
    if order == "unaligned":
        return np.frombuffer(b"\0" + X.tobytes(), X.dtype, offset=1).reshape(X.shape)
    return np.asarray(X, order=order)


@reals
@pytest.mark.parametrize("shape", [(61, 1100), (1201, 37), (131, 256)])
@pytest.mark.parametrize("order", ["C", "F", "strided", "unaligned"])
def test_narrow_dense_products(loops, dtype, shape, order, monkeypatch):
    calls, call = [], dense.call
    monkeypatch.setattr(dense, "call", lambda *given: calls.append(call(*given)))
    (m, n), A = shape, laid_out(gaussian(*shape, dtype), "C" if order == "unaligned" else order)
    X, widths = A.astype(float), (6, 16, 33, 50, 72, 128)
    for k in widths:
        W, Y = (laid_out(gaussian(rows, k, dtype, seed=1), order) for rows in (n, m))
        assert_product(dense.times(A, W), X, W)
        assert_product(dense.adjoint_times(A, Y), X.T, Y)
    assert len(calls) == 2 * len(widths) * (loops not in (library.TWINS, "baseline"))
    if n <= 256:
        assert_product(G := dense.gram(A), X.T, A)
        assert_array_equal(G, G.T)


def test_a_gap_in_a_dense_panel_stays_in_its_row(loops):
    (A := gaussian(100, 400))[7, 3] = np.nan
    rows = np.isnan(dense.times(A, gaussian(400, 10))).sum(axis=1)
    assert_array_equal(rows, 10 * (np.arange(100) == 7))


@reals
@pytest.mark.parametrize(
    "shape", [(1, 1), (5, 3), (61, 33), (131, 7), (13, 100), (20, 256), (20, 257)]
)
@pytest.mark.parametrize("order", ["C", "F", "strided"])
def test_a_triangular_solve_is_backward_stable(loops, dtype, shape, order):
    (m, n), eps = shape, np.finfo(dtype).eps
    R = scipy.linalg.qr(planted(n, n, np.geomspace(1, 100 * eps, n)))[1].astype(dtype)
    P = laid_out(gaussian(m, n, dtype) @ R, order)
    before, X = P.copy(), triangle.solve_right(P, R).astype(float)
    assert (np.abs(X @ R - P) <= (n + 2) * eps * (np.abs(X) @ np.abs(R))).all()
    T = np.triu(gaussian(n, n, dtype))
    assert_near(triangle.solve_right(P, R, T), X @ T, dtype)
    assert_array_equal(P, before)


@reals
@pytest.mark.parametrize("shape", [(1, 1), (3, 70), (700, 5), (300, 1000)])
@pytest.mark.parametrize("axis", [0, 1])
def test_genotype_codes(loops, dtype, shape, axis):
    kinds = np.random.default_rng(0).choice(4, shape, p=[0.9, 0.04, 0.04, 0.02])
    G, values = np.uint8(codes.CODES)[kinds], gaussian(4, shape[axis], dtype)
    lines = np.expand_dims(np.arange(shape[axis]), 1 - axis)
    for stored in (G, np.asfortranarray(G), G.repeat(2, axis=1)[:, ::2]):
        assert_array_equal(codes.decode(stored, axis, values), values[kinds, lines])
        assert_array_equal(
            codes.count(stored, axis), [(kinds == i).sum(1 - axis) for i in range(4)]
        )
    table = np.random.default_rng(1).integers(256, size=(256, 4), dtype=np.uint8)
    assert_array_equal(codes.unpack(G, table), table[G].reshape(len(G), -1))


@pytest.mark.parametrize("operation", ["pca", "svd"])
@pytest.mark.parametrize("shape", [(40, 300), (300, 40)])
@pytest.mark.parametrize("prepare", [None, "binomial", "standardize(clip=1.5)", "normalize, log1p"])
@pytest.mark.parametrize("largest", [2, 5])
def test_bytes_give_what_their_numbers_give(tmp_path, operation, shape, prepare, largest):
    G = np.random.default_rng(0).binomial(2, 0.3, shape).astype(np.int8)
    G[:, 3], G[7, 9] = 1, 2 if prepare == "binomial" else largest
    ours, plain = (
        getattr(distla, operation)(X, 3, prepare=prepare, method="direct")
        for X in (to_zarr(tmp_path / "G.zarr", G, (16, 16)), G.astype(float))
    )
    name = "s" if operation == "svd" else "singular_values"
    assert_allclose(getattr(ours, name), getattr(plain, name), 1e-5)
    assert ours.report.error == pytest.approx(plain.report.error, 1e-5)


@needs_compiler
def test_a_loop_releases_the_gil():
    assert not library._loaded("baseline", "f").sparse_times._flags_ & ctypes._FUNCFLAG_PYTHONAPI


@pytest.mark.parametrize("name", library.usable())
def test_the_report_says_which_loops_ran(name, monkeypatch, request, tmp_path):
    monkeypatch.setenv("DISTLA_KERNELS", name)
    library.in_use.cache_clear()
    request.addfinalizer(library.in_use.cache_clear)
    S, X = counts(2000, 300, np.float32)
    result = distla.pca(S, 3, method="krylov")
    assert result.report.kernels == name
    assert_allclose(result.singular_values, scipy.linalg.svdvals(X - X.mean(axis=0))[:3], 1e-3)
    path = to_zarr(tmp_path / "X.zarr", X)
    assert f"kernels  {name}" in run_command("qr", path, "--out", tmp_path / "R.zarr").stdout


def test_an_unknown_build_is_refused(monkeypatch, request):
    monkeypatch.setenv("DISTLA_KERNELS", "fast")
    library.in_use.cache_clear()
    request.addfinalizer(library.in_use.cache_clear)
    with pytest.raises(distla.InputError, match="DISTLA_KERNELS cannot be 'fast'"):
        distla.svd(np.eye(3))

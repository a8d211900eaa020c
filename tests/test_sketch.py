import math
import pickle
import tracemalloc

import dask.array
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import zarr
from helpers import Counted, gaussian, planted, relative_error, run_command, to_zarr
from hypothesis import given, strategies as st

import distla
from distla._kernels import probes, sketches, transforms
from distla._tuning import TUNING

KINDS = ["gaussian", "sparse_sign", "srtt", "srht"]
each_kind = pytest.mark.parametrize("kind", KINDS)
each_side = pytest.mark.parametrize("side", ["left", "right"])


def sketch(A, size, **options):
    return np.asarray(distla.sketch(A, size, **{"seed": 0} | options))


def matrix_of(kind, size, length, seed=0):
    return sketch(scipy.sparse.eye_array(length, format="csr"), size, kind=kind, seed=seed)


def expected(A, size, kind, side):
    if side == "left":
        return matrix_of(kind, size, A.shape[0]) @ A
    return A @ matrix_of(kind, size, A.shape[1]).T


def assert_close(Y, reference):
    assert Y.shape == reference.shape
    assert relative_error(reference, Y) <= 50 * np.finfo(Y.dtype).eps


@pytest.mark.parametrize("n", [1, 2, 8, 16, 32, 512])
def test_the_fast_transform_is_sylvesters_matrix(n):
    X = gaussian(n, 3)
    assert_close(transforms.walsh_hadamard(X), scipy.linalg.hadamard(n) @ X)


@each_kind
@given(
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    size=st.integers(1, 150),
    side=st.sampled_from(["left", "right"]),
    dtype=st.sampled_from(["float64", "float32", "complex128", "complex64"]),
)
def test_a_sketch_is_the_product_with_the_sketch_of_the_identity(kind, shape, size, side, dtype):
    A = gaussian(*shape, dtype)
    Y = distla.sketch(A, size, kind=kind, side=side, seed=0)
    is_small = (shape[0] >= shape[1]) == (side == "left")
    assert isinstance(Y, np.ndarray if is_small else dask.array.Array) and Y.dtype == dtype
    assert_close(np.asarray(Y), expected(A, size, kind, side))


@each_kind
@each_side
def test_no_layout_changes_the_sketch(kind, side, small_blocks, tmp_path):
    """3,300 coordinates are three tiles, whose edges no panel shares."""
    A = gaussian(3300, 6, complex) * (gaussian(3300, 6, seed=1) > 0.5)
    reference = expected(A, 20, kind, side)
    layouts = [
        A,
        np.asfortranarray(A),
        scipy.sparse.csr_array(A),
        scipy.sparse.csc_array(A),
        dask.array.from_array(A, ((7, 0, 1500, 1793), (2, 4))),
        to_zarr(tmp_path / "A.zarr", A, (1111, 4)),
    ]
    for source in layouts:
        assert_close(sketch(source, 20, kind=kind, side=side), reference)
    other = "right" if side == "left" else "left"
    assert_close(sketch(A.T.copy(), 20, kind=kind, side=other), reference.T)


@pytest.mark.parametrize("kind", ["srtt", "srht"])
def test_several_tiles_along_the_short_side(kind):
    A = gaussian(2100, 2050, np.float32)
    assert_close(sketch(A, 9, kind=kind, side="right"), expected(A, 9, kind, "right"))


@each_kind
def test_drawing_in_pieces_changes_nothing(kind, monkeypatch):
    A = scipy.sparse.csr_array(gaussian(1500, 4))
    whole = sketch(A, 10, kind=kind)
    monkeypatch.setattr(TUNING, "drawn_entries", 1)
    assert_close(sketch(dask.array.from_array(A, (700, 4), asarray=False), 10, kind=kind), whole)


@pytest.mark.parametrize("kind", ["srtt", "srht"])
@each_side
def test_a_dense_matrix_is_transformed_once_and_never_meets_the_entries(
    kind, side, small_blocks, monkeypatch
):
    family, transformed = type(sketches.embedding(kind, 1, 1, 0)), []
    transform = family._transform
    monkeypatch.setattr(family, "_entries", None)
    monkeypatch.setattr(
        family, "_transform", lambda S, X: transformed.append(X.size) or transform(S, X)
    )
    A = gaussian(32_768, 4)
    with dask.config.set(num_workers=1):
        sketch(A, 3, kind=kind, side=side)
    assert A.size <= sum(transformed) <= 1.1 * A.size  # a tile that tasks share counts twice


def test_each_kind_has_its_structure():
    S = matrix_of("sparse_sign", 50, 700)
    assert ((S != 0).sum(axis=0) == 8).all() and np.allclose(abs(S[S != 0]), 8**-0.5)
    np.testing.assert_allclose(abs(matrix_of("srht", 50, 700)), 50**-0.5)
    assert abs(matrix_of("srtt", 50, 700)).max() <= (2 / 50) ** 0.5 * (1 + 1e-14)
    for kind, length in ("srtt", 701), ("srtt", 3333), ("srht", 512), ("srht", 3072):
        S = matrix_of(kind, 50, length)
        np.testing.assert_allclose(S @ S.T * 50 / length, np.eye(50), atol=1e-14)
    for kind, size in ("srtt", 37), ("srtt", 50), ("srht", 64):  # every output is kept
        S = matrix_of(kind, size, 37)
        np.testing.assert_allclose(S.T @ S, np.eye(37), atol=1e-14)


@each_kind
@pytest.mark.parametrize(("size", "length"), [(3, 5), (12, 2500)])
def test_norms_are_kept_on_average(kind, size, length):
    X = np.stack([np.ones(length), np.eye(1, length, length - 1)[0], np.arange(length)], axis=1)
    X /= np.linalg.norm(X, axis=0)
    draws = [sketches.embedding(kind, size, length, seed) for seed in range(250)]
    squares = np.array([((S.columns(0, length, X.dtype) @ X) ** 2).sum(axis=0) for S in draws])
    standard_error = math.sqrt(2 / size / len(draws))
    assert abs(squares.mean(axis=0) - 1).max() < 3.5 * standard_error


@each_kind
@pytest.mark.parametrize("subspace", ["first rows", "one row a tile", "walsh", "cosines"])
def test_coherent_subspaces_are_embedded_as_well_as_by_a_gaussian(kind, subspace):
    m, d, size = 8192, 32, 256
    Q = np.zeros((m, d))
    if subspace == "first rows":
        Q[:d] = np.eye(d)
    elif subspace == "one row a tile":
        Q[:: m // d] = np.eye(d)
    elif subspace == "walsh":
        Q = np.tile(scipy.linalg.hadamard(d), (m // d, 1)) / math.sqrt(m)
    else:
        Q = scipy.fft.idct(np.eye(m, d), axis=0, norm="ortho")
    for seed in range(3):
        s = np.linalg.svd(sketch(Q, size, kind=kind, seed=seed), compute_uv=False)
        # A Gaussian's values lie within 1 ± √(d/size), give or take a few times 1/√size.
        assert abs(s - 1).max() < math.sqrt(d / size) + 1.5 / math.sqrt(size)


def range_error(A, Y, order):
    Q = np.linalg.qr(Y)[0]
    return np.linalg.norm(A - Q @ (Q.conj().T @ A), order)


@pytest.mark.parametrize("through", ["sketch", "qb"])
@pytest.mark.parametrize("decay", ["slow", "fast", "cliff"])
def test_gaussian_sampling_meets_the_bounds_of_halko_martinsson_and_tropp(through, decay):
    m, n, k, p, j = 120, 60, 8, 5, np.arange(60.0)
    s = {"slow": 1 / (1 + j), "fast": 2**-j, "cliff": np.where(j < k, 1, 1e-6)}[decay]
    A, errors = planted(m, n, s), []
    for seed in range(12):
        if through == "sketch":
            Y = sketch(A, k + p, kind="gaussian", side="right", seed=seed)
        else:
            knobs = {"oversampling": 0, "power_iterations": 0, "sketch": "gaussian"}
            Y = np.asarray(distla.qb(A, k + p, method="subspace", seed=seed, **knobs).Q)
        errors.append((range_error(A, Y, 2), range_error(A, Y, "fro")))
    (spectral, frobenius), tail = np.mean(errors, axis=0), np.linalg.norm(s[k:])
    assert s[k + p] <= spectral <= (1 + 4 * math.sqrt((k + p) * min(m, n)) / (p - 1)) * s[k]
    # Their theorems 10.5 and 10.6, of which that is a loose corollary.
    assert frobenius <= math.sqrt(1 + k / (p - 1)) * tail
    assert spectral <= (1 + math.sqrt(k / (p - 1))) * s[k] + math.e * math.sqrt(k + p) / p * tail
    plain = np.mean([range_error(A, A @ gaussian(n, k + p, seed=100 + i), 2) for i in range(50)])
    assert spectral < 1.6 * plain
    if through == "sketch":  # qb does better: the pass that writes Q multiplies by A once more
        assert spectral > plain / 1.6


@each_kind
@pytest.mark.parametrize("dtype", [float, complex])
def test_each_kind_starts_a_factorization_even_of_a_coherent_matrix(kind, dtype):
    s = 0.7 ** np.arange(150)
    A = np.linalg.qr(gaussian(400, 150, dtype))[0] * s  # its right vectors are coordinates
    for method in "krylov", "subspace":
        result = distla.svd(A, 10, method=method, sketch=kind, seed=0)
        np.testing.assert_allclose(result.s, s[:10], rtol=1e-3)


@pytest.mark.parametrize("kind", ["sparse_sign", "srht"])
def test_a_singular_test_matrix_loses_no_direction(kind):
    """Signs on so few coordinates are often linearly dependent."""
    A = planted(30, 3, [3, 2, 1])
    for seed in range(6):
        result = distla.svd(A, 3, method="subspace", power_iterations=0, sketch=kind, seed=seed)
        np.testing.assert_allclose(result.s, [3, 2, 1])


@each_side
def test_masked_columns_are_left_out(side):
    A = gaussian(40, 6)
    Y = sketch(np.insert(A, 2, np.nan, axis=1), 4, side=side, drop_nan_columns=True)
    whole = sketch(A, 4, side=side)
    np.testing.assert_allclose(Y, np.insert(whole, 2, np.nan, axis=1) if side == "left" else whole)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_test_matrix_is_the_sketchs_own(kind):
    drawn = probes.draw(kind, 90, 12, 0, np.dtype(complex))
    assert drawn.dtype == complex
    assert_close(drawn, sketch(np.eye(90), 12, kind=kind, side="right"))


@each_kind
@each_side
def test_any_scale_takes_one_pass(kind, side):
    A = gaussian(200, 10)
    reference = sketch(A, 5, kind=kind, side=side)
    for scale in 1e200, 1e-200, 0.0:
        Y = distla.sketch(A * scale, 5, kind=kind, side=side, seed=0)
        assert Y.report.passes == 1
        assert_close(np.asarray(Y), reference * scale)


@each_side
def test_integers_do_not_overflow_and_floats_that_do_are_refused(side):
    A = np.full((300, 200), 255, np.uint8)
    assert_close(sketch(A, 4, side=side), expected(A.astype(float), 4, "sparse_sign", side))
    with pytest.raises(distla.InputError, match="too large for float32"):
        sketch(np.full((300, 200), 3e38, np.float32), 4, side=side)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"size": 0}, "size"),
        ({"size": 2.5}, "size"),
        ({"size": 5, "kind": "fourier"}, "srtt"),
        ({"size": 5, "side": "top"}, "left"),
        ({"size": 5}, "NaN in the matrix at row 7, column 2"),
        ({"size": 5, "side": "right"}, "NaN in the matrix at row 7, column 2"),
        *(({"size": 10**12, "kind": kind}, "memory") for kind in KINDS),
        *(({"size": 10**12, "kind": kind, "side": "right"}, "memory") for kind in KINDS),
    ],
)
def test_bad_input_is_refused(options, cause):
    A = gaussian(20, 4)
    A[7, 2] = np.nan
    with pytest.raises(distla.InputError, match=cause):
        distla.sketch(A, **options)


@each_side
def test_the_reported_seed_repeats_the_sketch(side):
    A = gaussian(50, 9)
    Y = distla.sketch(A, 4, side=side)
    assert (Y.report.method, Y.report.rank, Y.report.error) == ("sparse_sign", 4, None)
    assert np.array_equal(np.asarray(Y), sketch(A, 4, side=side, seed=Y.report.seed))
    assert not np.allclose(Y, sketch(A, 4, side=side, seed=Y.report.seed + 1))


def test_a_small_sketch_behaves_as_a_plain_array():
    Y = distla.sketch(gaussian(50, 9), 4)
    for made in Y + 1, Y @ Y.T, np.linalg.qr(Y)[0], Y.sum(axis=0), pickle.loads(pickle.dumps(Y)):
        assert type(made) is np.ndarray
    assert type(Y.sum()) is np.float64 and repr(Y) == repr(np.array(Y))
    Y *= 0
    assert not Y.any()


@each_kind
@each_side
def test_a_cluster_reads_once_and_gives_the_same(kind, side, client, small_blocks, tmp_path):
    A = gaussian(2600, 8)
    path = to_zarr(tmp_path / "A.zarr", A, (650, 8))
    Y = distla.sketch(Counted.array(path), 12, kind=kind, side=side, seed=0, client=client)
    assert_close(np.asarray(Y), expected(A, 12, kind, side))
    assert Counted.reads(path) == Y.report.passes == 1


@each_side
@pytest.mark.parametrize("shape", [(1500, 8), (8, 1500)])
def test_the_command_stores_the_sketch(side, shape, small_blocks, tmp_path):
    A, out = gaussian(*shape, np.complex64), tmp_path / "Y.zarr"
    words = (to_zarr(tmp_path / "A.zarr", A), "--size", 5, "--kind", "srht", "--side", side)
    assert run_command("sketch", *words, "--plan", "--json").json["passes"] == [1, 1]
    report = run_command("sketch", *words, "--seed", 0, "--out", out, "--json").json
    assert (report["method"], report["side"], report["passes"]) == ("srht", side, 1)
    reference, loaded = expected(A, 5, "srht", side), distla.load(out)
    assert (loaded.shape, loaded.dtype) == (reference.shape, A.dtype)
    for Y in loaded, loaded.sketch, zarr.open(out)["sketch"]:
        assert_close(np.asarray(Y), reference)
    again = distla.sketch(A, 5, kind="srht", side=side, seed=0, out=out, overwrite=True)
    assert_close(np.asarray(again), reference)
    assert again.report.seed == 0


def peak_bytes(A, size, **options):
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=1):
            distla.sketch(A, size, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@each_kind
def test_memory_is_flat_and_a_sparse_matrix_stays_sparse(kind):
    distla.sketch(np.eye(3), 2, kind=kind)  # so that imports are not counted
    assert peak_bytes(np.ones((100_000, 1)), 64, kind=kind) < 15e6  # S would take 51 MB
    A = scipy.sparse.random_array((20_000, 10_000), density=1e-4, format="csr", rng=0)
    for side in "left", "right":
        assert peak_bytes(A, 8, kind=kind, side=side) < 15e6  # a tile would take 80 MB


def test_a_sketch_much_wider_than_the_matrix_is_made_a_few_rows_at_a_time(tmp_path):
    A = gaussian(16_000, 8)
    whole = len(A) * 1500 * A.itemsize
    options = {"kind": "gaussian", "side": "right", "seed": 0}
    assert distla.plan(distla.sketch, A, 1500, out=tmp_path / "Y", **options).fits
    tracemalloc.start()
    try:
        Y = distla.sketch(A, 1500, out=tmp_path / "Y", **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < whole / 4
    last = distla.sketch(A[-9:], 1500, **options)
    assert np.allclose(Y[-9:], last, rtol=0, atol=1e-14)

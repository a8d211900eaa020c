"""Least squares from files, through the command, and on public problems with certified answers."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg
import zarr
from helpers import Counted, gaussian, run_command, to_zarr
from numpy.testing import assert_allclose

import distla

#: The degree of each set's polynomial; None if it is linear in several variables.
NIST = {"Norris": 1, "Pontius": 2, "NoInt1": 1, "Longley": None, "Wampler1": 5}


def nist(shared_data, name):
    path = shared_data / "nist" / f"{name}.dat"
    found = re.findall(r"^\s+B(\d)\s+(\S+)", path.read_text(), re.MULTILINE)
    data = np.loadtxt(path, skiprows=60)
    X = data[:, 1:] if NIST[name] is None else data[:, 1:] ** np.arange(1, NIST[name] + 1)
    A = np.column_stack([np.ones(len(X)), X]) if found[0][0] == "0" else X
    certified = np.array([float(value) for _, value in found])
    assert len(certified) == A.shape[1]
    return path, A, data[:, 0], certified


def digits(x, certified):
    return -np.log10(max(np.abs(x / certified - 1).max(), 1e-15))


def householder_digits(A, b, certified):
    Q, R = np.linalg.qr(A)
    return digits(scipy.linalg.solve_triangular(R, Q.T @ b), certified)


@pytest.mark.parametrize("method", ["auto", "sketch"])
@pytest.mark.parametrize("name", NIST)
def test_nist(shared_data, name, method):
    _, A, b, certified = nist(shared_data, name)
    x, _, rank = distla.lstsq(A, b, method=method, seed=0)
    assert rank == len(certified)
    assert digits(x, certified) > householder_digits(A, b, certified) - 1.5


@pytest.mark.parametrize("name", ["Norris", "NoInt1", "Longley"])
def test_nist_through_the_command(shared_data, name, tmp_path):
    path, A, b, certified = nist(shared_data, name)
    flags = ["--rhs-columns", "y", *["--intercept"] * (name != "NoInt1")]
    assert run_command("lstsq", path, path, *flags, "--out", tmp_path / "x").status == 0
    result = distla.load(tmp_path / "x")
    x = result.x if result.intercept is None else np.r_[result.intercept, result.x]
    assert digits(x, certified) > householder_digits(A, b, certified) - 1.5
    deviation = re.search(r"Residual\s+Standard Deviation\s+(\S+)", path.read_text())[1]
    assert result.residual_norm / np.sqrt(len(b) - len(x)) == pytest.approx(float(deviation), 1e-9)


@pytest.mark.parametrize(
    ("name", "method"), [("well1850", "auto"), ("illc1033", "auto"), ("illc1033", "sketch")]
)
def test_harwell_boeing_through_the_command(shared_data, name, method, tmp_path):
    paths = [shared_data / "matrix-market" / f"{name}{end}.mtx.gz" for end in ("", "_rhs1")]
    A, b = scipy.io.mmread(paths[0]).toarray(), scipy.io.mmread(paths[1])[:, 0]
    flags = ["--method", method, "--seed", 0, "--out", tmp_path / "x", "--json"]
    report = run_command("lstsq", *paths, *flags).json
    expected, squares, rank, s = np.linalg.lstsq(A, b)
    x, residual_norm, found = distla.load(tmp_path / "x")
    assert np.linalg.norm(x - expected) < 1e-11 * np.linalg.norm(expected)
    assert_allclose(residual_norm**2, squares, rtol=1e-9)
    assert found == rank
    assert report["condition"] == pytest.approx(s[0] / s[-1], rel=0.1 if method == "auto" else 0.7)
    assert run_command("verify", tmp_path / "x", paths[0], "--json").json["ok"]
    np.save(tmp_path / "other.npy", b[::-1])
    assert (
        run_command("verify", tmp_path / "x", paths[0], "--rhs", tmp_path / "other.npy").status == 1
    )


@pytest.mark.parametrize("method", ["tsqr", "sketch"])
@pytest.mark.parametrize("shape", [(600, 6), (6, 600)], ids=["tall", "wide"])
def test_reads_on_a_cluster(method, shape, client, tmp_path, small_blocks):
    A, b = gaussian(*shape), gaussian(shape[0], 1, seed=1)[:, 0]
    paths = to_zarr(tmp_path / "A", A, (100, 100)), to_zarr(tmp_path / "b", b, b.shape)
    options = {"method": method, "cache": False, "client": client, "seed": 0}
    result = distla.lstsq(*map(Counted.array, paths), **options, out=tmp_path / "x")
    assert result.x.shape == (shape[1],)
    assert_allclose(result.x, np.linalg.lstsq(A, b)[0], atol=1e-14)
    assert Counted.reads(paths[0]) == result.report.passes
    assert Counted.reads(paths[1]) == 1  # its one chunk lies beside every block of A
    least, most = distla.plan(distla.lstsq, *paths, **options).passes
    assert least <= result.report.passes <= (least if method == "tsqr" else most)


@pytest.fixture
def table():
    frame = pd.DataFrame(gaussian(50, 4), columns=["a", "y", "b", "z"])
    return frame, np.linalg.lstsq(frame[["a", "b"]], frame[["y", "z"]])[0]


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
def test_both_sides_from_one_table(table, form, tmp_path):
    source, expected = table
    if form != "frame":
        getattr(source, f"to_{form}")(path := tmp_path / f"table.{form}", index=False)
        source = path
    assert_allclose(distla.lstsq(source, source, rhs_columns=["y", "z"]).x, expected)
    result = distla.lstsq(source, source, rhs_columns="z", exclude="y")
    assert_allclose(result.x, expected[:, 1])
    assert distla.verify(result, source, source)["ok"]
    assert result.to_xarray().x.sel(column="b") == result.x[1]


def test_two_tables_share_their_dialect(table, tmp_path):
    frame, expected = table
    frame[["a", "b"]].to_csv(tmp_path / "A.csv", sep=";", decimal=",", index=False)
    frame.to_csv(tmp_path / "b.csv", sep=";", decimal=",", index=False)
    x = distla.lstsq(tmp_path / "A.csv", tmp_path / "b.csv", rhs_columns="y", decimal=",").x
    assert_allclose(x, expected[:, 0])


def test_both_sides_from_one_group(tmp_path):
    A, group, path = gaussian(40, 3), zarr.create_group(tmp_path / "g"), tmp_path / "g"
    group["X"], group["y"] = A, A @ [1.0, 2.0, 3.0]
    assert_allclose(distla.lstsq(path, path, key="X", rhs_key="y").x, [1, 2, 3])
    refused = run_command("lstsq", path, path, "--key", "X", "--out", tmp_path / "x")
    assert refused.status == 2 and "--rhs-key" in refused.stderr
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize("shape", [(60, 5), (5, 60)], ids=["tall", "wide"])
@pytest.mark.parametrize("stored", [False, True])
def test_nan_columns_come_back_as_nan(shape, stored, tmp_path):
    A, b = gaussian(*shape), gaussian(shape[0], 1, seed=1)[:, 0]
    out = tmp_path / "x" if stored else None
    x = distla.lstsq(np.insert(A, 2, np.nan, axis=1), b, drop_nan_columns=True, out=out).x
    assert_allclose(x, np.insert(np.linalg.lstsq(A, b)[0], 2, np.nan))


@pytest.mark.parametrize("shape", [(60, 5), (5, 60)], ids=["tall", "wide"])
@pytest.mark.parametrize("options", [{}, {"ridge": 2.0, "intercept": True}])
def test_verify(shape, options, tmp_path):
    A, path = gaussian(*shape, complex), tmp_path / "b.npy"
    np.save(path, gaussian(shape[0], 1, seed=1)[:, 0])
    result = distla.lstsq(A, path, **options, out=tmp_path / "x")
    figures = distla.verify(tmp_path / "x", A)
    assert figures["ok"]
    assert figures["relative_residual"] == pytest.approx(result.report.error, abs=1e-14)
    assert not distla.verify(result, A + 0.3 * gaussian(*shape, seed=2))["ok"]


def test_verify_needs_a_right_hand_side_that_was_in_memory():
    A, b = gaussian(30, 3), gaussian(30, 2, seed=1)
    result = distla.lstsq(A, b)
    assert distla.verify(result, A, b)["ok"]
    assert not distla.verify(replace(result, x=result.x + 1e-6), A, b)["ok"]
    with pytest.raises(distla.InputError, match="give its right-hand side"):
        distla.verify(result, A)
    with pytest.raises(distla.InputError, match="qr has no right-hand side"):
        distla.verify(distla.qr(A), A, b)

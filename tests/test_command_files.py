"""The command from several files to an export, and what it says on the way."""

import os
import re
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import run_command

import distla
from distla._driver.result import Result
from distla._engine import display, progress
from distla._tuning import TUNING

X = np.random.default_rng(0).standard_normal((90, 6)) * 0.5 ** np.arange(6)
PARTS = ["a0.npy", "a1.npy", "a2.npy"]
PCA = ["pca", *PARTS, "--rank", 2]


@pytest.fixture(autouse=True)
def parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, part in zip(PARTS, np.split(X, [20, 55]), strict=True):
        np.save(name, part)


@pytest.fixture
def fields():
    time = pd.date_range("2000-01-01", periods=90)
    coords = {"time": time, "lat": [0.0, 60.0], "lon": [10, 20, 30]}
    field = xarray.DataArray(X.reshape(90, 2, 3), coords, name="sst")
    field[:40].to_netcdf("sst_1.nc")
    field[40:].to_netcdf("sst_2.nc")
    return field


def succeed(*words):
    done = run_command(*words)
    assert done.status == 0, done.stderr
    return done


def made():
    return sorted(set(os.listdir()) - set(PARTS))


def check_scores(file, rank=2):
    U, s, _ = np.linalg.svd(X - X.mean(0), full_matrices=False)
    scores = pd.read_csv(file).filter(like="PC")
    np.testing.assert_allclose(abs(scores), abs(U * s)[:, :rank], atol=1e-9)


def interrupt_export(monkeypatch, suffix, error):
    """The next export to that suffix fails."""
    export, errors = Result.export, [error]

    def failing(self, path, overwrite):
        if Path(path).suffix == suffix and errors:
            raise errors.pop()
        export(self, path, overwrite)

    monkeypatch.setattr(Result, "export", failing)


def test_every_command_takes_several_inputs():
    succeed(*PCA, "--out", "model")
    assert succeed("verify", "model", *PARTS, "--json").json["ok"]
    succeed("project", *PARTS, "model", "--export", "new.csv")
    check_scores("new.csv")
    succeed("export", "model", "own.csv")
    check_scores("own.csv")
    assert run_command("export", "model", "own.csv").status == 2
    succeed("convert", *PARTS, "X.zarr")
    np.testing.assert_array_equal(xarray.open_zarr("X.zarr").X, X)
    assert succeed("info", *PARTS, "--json").json["parts"] == PARTS


@pytest.mark.parametrize(
    "files",
    [
        ["t0.csv", "t1.csv", "t2.csv", "--rhs-columns", "y"],
        ["t?.csv", "--rhs-columns", "y"],
        ["A.csv", "b.csv", "--rhs-columns", "y"],
        ["A0.csv", "A1.csv", "y.npy"],
    ],
)
def test_the_files_of_lstsq(files):
    table = pd.DataFrame(X, columns=list("pqrsty"))
    A = table.drop(columns="y")
    tables = {f"t{i}": table[30 * i : 30 * i + 30] for i in range(3)}
    for name, part in (tables | {"A": A, "b": table, "A0": A[:9], "A1": A[9:]}).items():
        part.to_csv(f"{name}.csv", index=False)
    np.save("y.npy", X[:, 5])
    said = succeed("lstsq", *files, "--export", "fit.csv").stdout
    x = np.linalg.lstsq(X[:, :5], X[:, 5])[0]
    np.testing.assert_allclose(pd.read_csv("fit.csv").coefficient, x)
    assert re.search(rf"\np +{x[0]:.7g} ", said) and "standard error" in said


def test_an_export_needs_no_out_and_leaves_only_itself():
    assert succeed(*PCA, "--export", "s.csv", "--export", "s.nc", "--json").json["rank"] == 2
    check_scores("s.csv")
    assert made() == ["s.csv", "s.nc"]
    succeed("pca", *PARTS, "--rank", 3, "--export", "s.csv", "--overwrite")
    check_scores("s.csv", 3)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["svd", *PARTS, "--export", "s.csv"], "has no .csv form"),
        ([*PCA, "--export", "s.cvs"], "Did you mean '.csv'"),
        ([*PCA, "--export", "t.csv"], "exists already"),
        ([*PCA, "--export", "s3://bucket/s.csv"], "a local file"),
        ([*PCA, "--export", "s.csv", "--out", "s.csv"], "are both"),
        (["pca", "t.csv", "--export", "t.csv", "--overwrite"], "is the job's input"),
        ([*PCA, "--prepare", "log1p", "--export", "new/s.csv"], "negative"),
        ([*PCA, "--no-compute-scores", "--export", "new/s.csv"], "no scores"),
    ],
)
def test_bad_input_leaves_nothing(words, cause):
    Path("t.csv").write_text("1,2\n3,5\n")
    failed = run_command(*words)
    assert failed.status == 2 and cause in failed.stderr
    assert "read 1" not in failed.stderr or cause == "no scores"
    assert made() == ["t.csv"] and Path("t.csv").read_text() == "1,2\n3,5\n"


def test_a_stopped_job_resumes_from_its_hidden_folder(monkeypatch):
    def stop(event):
        if event.number == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(display, "_show", stop)
        assert run_command(*PCA, "--export", "s.csv").status == 75
    assert made() == [".s.csv.zarr"]
    done = succeed(*PCA, "--export", "s.csv")
    assert done.stderr.startswith("read 1 (factoring): from the checkpoint\nread 2 (")
    assert "2 reads of the input (1 from the checkpoint)" in done.stdout
    check_scores("s.csv")
    assert made() == ["s.csv"]


@pytest.mark.parametrize("out", [[], ["--out", "model"]])
def test_a_job_that_is_stopped_while_it_exports_computes_nothing_again(monkeypatch, out):
    words = [*PCA, "--export", "s.nc", "--export", "s.csv", *out]
    interrupt_export(monkeypatch, ".csv", KeyboardInterrupt())
    assert run_command(*words).status == 75
    assert "read " not in succeed(*words).stderr
    check_scores("s.csv")
    assert made() == [*out[1:], "s.csv", "s.nc"] and not os.path.exists("model/.distla")


@pytest.mark.parametrize("change", ["option", "input"])
def test_the_hidden_result_of_another_job_is_never_exported(monkeypatch, change):
    if change == "input":
        np.save("a0.npy", 2 * X[:20])
    interrupt_export(monkeypatch, ".csv", KeyboardInterrupt())
    rank = 1 if change == "option" else 2
    assert run_command("pca", *PARTS, "--rank", rank, "--export", "s.csv").status == 75
    if change == "input":
        np.save("a0.npy", X[:20])
    succeed(*PCA, "--export", "s.csv")
    check_scores("s.csv")


def test_a_failed_export_says_where_the_result_is(monkeypatch):
    interrupt_export(monkeypatch, ".csv", distla.RunError("The disk is full."))
    failed = run_command(*PCA, "--out", "model", "--export", "s.csv")
    assert failed.status == 1 and "stored in model" in failed.stderr
    succeed(*failed.stderr.rpartition("run: distla ")[2].split())
    check_scores("s.csv")


@pytest.mark.parametrize("rows", ["time", "lat,lon"])
def test_reconstruct_gives_the_labelled_matrix_back(fields, rows):
    fields.to_netcdf("sst.nc")
    succeed("pca", "sst.nc", "--row-dim", rows, "--prepare", "standardize", "--out", "model")
    succeed("reconstruct", "model", "--out", "X.zarr", "--export", "X.nc")
    for found in (xarray.open_zarr("X.zarr").X, xarray.load_dataset("X.nc").X):
        xarray.testing.assert_allclose(found.transpose(*fields.dims), fields)
    for out in ("X.zarr", "X.nc", "model", "X.csv"):
        assert run_command("reconstruct", "model", "--out", out).status == 2
    assert run_command("reconstruct", "model", "--out", "sst.nc", "--overwrite").status == 2


def test_reconstruct_takes_scores_and_a_rank():
    np.save("X.npy", X)
    model = distla.svd("X.npy", out="model")
    np.save("scores.npy", np.eye(4))
    succeed("reconstruct", "model", "--scores", "scores.npy", "--rank", 2, "--out", "X.nc")
    expected = np.vstack([model.Vh[:2], np.zeros((2, 6))])
    np.testing.assert_allclose(xarray.load_dataset("X.nc").X, expected)


def test_info_names_what_the_files_hold(fields):
    said = re.sub(" +", " ", succeed("info", "sst_*.nc").stdout)
    for line in (
        "format netCDF-4",
        "columns lat (2) × lon (3)",
        " lat 0.0, 60.0",
        " lon 10, 20, 30",
    ):
        assert f"{line}\n" in said
    assert " time 2000-01-01, 2000-01-02, 2000-01-03, …" in said and "sst_1.nc, sst_2.nc" in said


def test_the_summary_has_the_answer():
    said = succeed(*PCA, "--prepare", "columns('0:4')", "--out", "model").stdout
    variances = np.linalg.eigvalsh(np.cov(X[:, :4].T))
    first = f" 1 {variances[-1]:.6g} {variances[-1] / variances.sum():.2%}"
    for text in (said, succeed("info", "model").stdout):
        text = re.sub(" +", " ", text)
        assert first in text and "steps columns('0:4')\nkept 90 × 4\n" in text
        assert "frobenius norm" not in text
    assert f"{np.linalg.norm(X, 2):.6g}" in succeed("svd", *PARTS, "--out", "svd").stdout
    np.save("D.npy", np.diag([3.0, -7.5, 1.0]))
    for name in ("eig", "schur"):
        assert re.search(r"1 +-7\.5", succeed(name, "D.npy", "--rank", 2, "--out", name).stdout)


@pytest.mark.parametrize(("file", "first"), [("wide.npy", 1), ("wide.csv", 2)])
def test_progress_counts_reads_as_the_summary_does(file, first):
    np.save("wide.npy", abs(X.T))
    np.savetxt("wide.csv", abs(X.T), delimiter=",")
    done = succeed("pca", file, "--rank", 2, "--prepare", "normalize", "--out", "model", "--json")
    reads = re.findall(r"(?m)^read (\d+) \((.*)\): done in .*B/s$", done.stderr)
    assert [int(n) for n, _ in reads] == list(range(first, done.json["passes"] + 1))
    assert reads[0][1] == "fitting normalize" and "arrange" not in done.stderr
    said = succeed("convert", file, "X.zarr", "--prepare", "normalize").stderr
    assert re.findall(r"(?m)^read (\d+)", said) == [str(first), str(first + 1)]


def test_a_long_read_says_how_much_is_left(capsys, monkeypatch):
    monkeypatch.setattr(TUNING, "log_seconds", 0.05)
    monkeypatch.setattr(progress.Gauge, "seconds", 60.0)
    with display.listener(True) as show:
        gauge = progress.Gauge(show, 5, "Gram matrix, mean, norm", 2, 24 * 10**9)
        gauge.begin_round([range(8)], counted=lambda: 2)
        while "read 2" not in (said := capsys.readouterr().err):  # though no task ends
            time.sleep(0.01)
        monkeypatch.setattr(progress.Gauge, "seconds", 2.0)
        gauge = progress.Gauge(show, 6, "arrange")
        gauge.begin_round([range(8)])
        gauge.end()
    assert re.search(
        r"(?m)^read 2 \(factoring\): 25%, 3 min left, 100 MB/s; .* s into the job$", said
    )
    assert "writing: done in 2.0 s" in capsys.readouterr().err.splitlines()


def test_steps_are_listed_and_shown():
    listed = succeed("steps").stdout
    for name in distla.steps.__all__:
        whole = succeed("steps", name).stdout
        assert whole.splitlines()[0] in listed.splitlines()
        assert max(map(len, (listed + whole).splitlines())) <= 80
    assert "Did you mean 'impute'" in run_command("steps", "imput").stderr

"""What each file of a stack costs, in calls; and that every file is still checked."""

# ruff: noqa: F811
import logging
import shutil
import threading
import warnings
from collections import Counter

import anndata
import h5py
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse
import xarray as xr
from helpers import exact_values, gaussian
from web_server import web  # noqa: F401

import distla
from distla import InputError, InputWarning, RunError, open_matrix
from distla._errors import warn, withholding, without_library_warnings
from distla._formats.groups import hdf5, hdf5_nodes
from distla._formats.many import processes
from distla._formats.zarr import tree as zarr_tree
from distla._matrix import scratch

FILES = 6
M = gaussian(4 * FILES, 6)
GENES = [f"g{j}" for j in range(6)]


def field(i, units="K"):
    time = xr.date_range(f"{2000 + i}", periods=4)
    coords = {"time": time, "lat": [0.0, 1.0], "lon": [0.0, 1.0, 2.0]}
    values = xr.DataArray(M[4 * i :][:4].reshape(4, 2, 3), coords, attrs={"units": units})
    return xr.Dataset({"tas": values}, attrs={f"note{j}": "text" for j in range(30)})


def write(kind, path, i, **options):
    rows, names = M[4 * i :][:4], [f"c{4 * i + j}" for j in range(4)]
    if kind == "netcdf4":
        field(i, **options).to_netcdf(path, unlimited_dims=["time"])
    elif kind == "classic":
        field(i, **options).to_netcdf(path, format="NETCDF3_64BIT", unlimited_dims=["time"])
    elif kind in ("zarr2", "zarr3"):
        with warnings.catch_warnings(action="ignore"):
            field(i, **options).to_zarr(path, zarr_format=int(kind[-1]), mode="w")
    elif kind == "h5ad":
        obs = pd.DataFrame({"type": pd.Categorical(list("abab")), "size": rows[:, 0]}, names)
        var = pd.DataFrame({"gene_ids": GENES, "mean": M[0]}, GENES)
        anndata.AnnData(scipy.sparse.csr_matrix(rows), obs, var).write_h5ad(path)
    elif kind == "10x":
        X = scipy.sparse.csr_array(rows)
        arrays = {"data": X.data, "indices": X.indices, "indptr": X.indptr, "shape": [6, 4]}
        texts = {"barcodes": names, "features/name": GENES, "features/id": GENES}
        with h5py.File(path, "w") as file:
            for name, values in (arrays | {n: np.array(v, "S") for n, v in texts.items()}).items():
                file.create_dataset(f"matrix/{name}", data=values, compression="gzip")
    else:
        pd.DataFrame(rows, names, GENES).to_csv(path)


def written(kind, folder):
    for i in range(FILES):
        write(kind, folder / f"part{i}", i)
    return str(folder / "part*")


@pytest.fixture
def count(monkeypatch):
    """``count(owner, name)`` adds the calls of that function to ``count.calls[name]``."""

    def count(owner, name):
        function = getattr(owner, name)

        def counted(*arguments, **options):
            count.calls[name] += 1
            return function(*arguments, **options)

        monkeypatch.setattr(owner, name, counted)

    count.calls = Counter()
    return count


@pytest.mark.parametrize(
    ("kind", "nodes", "attributes"), [("netcdf4", 8, 9), ("h5ad", 18, 14), ("10x", 10, 0)]
)
def test_an_hdf5_file_is_opened_once(kind, nodes, attributes, count, tmp_path):
    pattern = written(kind, tmp_path)
    count(hdf5, "open_file")
    count(hdf5_nodes.Node, "__init__")
    count(hdf5_nodes.Attributes, "read")
    A = open_matrix(pattern)
    labels = {name: np.asarray(c[1]) for axis in A.axes for name, c in axis.coords.items()}
    assert count.calls["open_file"] == FILES
    assert count.calls["__init__"] <= nodes * FILES
    assert count.calls["read"] <= attributes * FILES
    assert labels["file"].tolist() == [f"part{i // 4}" for i in range(len(M))]
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
    np.testing.assert_allclose(distla.svd(A, 3).s, exact_values(M)[:3])


@pytest.mark.parametrize("kind", ["classic", "zarr2", "zarr3"])
def test_times_are_decoded_once_and_a_folder_is_read_directly(kind, count, tmp_path):
    pattern = written(kind, tmp_path)
    count(xr.coding.times, "decode_cf_datetime")
    count(zarr_tree, "sync")
    count(zarr_tree, "collected")
    A = open_matrix(pattern)
    assert count.calls == {"decode_cf_datetime": FILES}
    assert A.axes[0].coords["time"][1][5] == np.datetime64("2001-01-02")
    np.testing.assert_array_equal(A.read(slice(3, 9), slice(1, 5)), M[3:9, 1:5])


@pytest.mark.parametrize("kind", ["csv", "h5ad"])
def test_staging_many_files_sweeps_once_and_says_so_once(kind, count, caplog, tmp_path):
    pattern = written(kind, tmp_path)
    count(scratch, "_sweep")
    with caplog.at_level(logging.INFO, "distla"):
        source = open_matrix(pattern, scratch=tmp_path / "scratch").source.along(1)
    assert source.spent_reads == count.calls["_sweep"] == caplog.text.count("Staging") == 1


@pytest.fixture
def two_processes(monkeypatch):
    monkeypatch.setattr(processes, "OPENED_HERE", 1)
    monkeypatch.setattr("dask.system.CPU_COUNT", 2)
    before = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= before


def test_other_processes_give_the_same_matrix(request, count, tmp_path):
    paths = [tmp_path / f"part{i}" for i in range(FILES)]
    for i, path in enumerate(paths):
        write("netcdf4", path, FILES - 1 - i)  # so that one of theirs comes first
    here = open_matrix(tmp_path)
    request.getfixturevalue("two_processes")
    count(hdf5, "open_file")
    A = open_matrix(tmp_path)
    assert count.calls["open_file"] == 1
    assert (A.fingerprint(), A.describe()) == (here.fingerprint(), here.describe())
    for ours, theirs in zip(A.axes, here.axes, strict=True):
        np.testing.assert_equal(dict(ours.coords), dict(theirs.coords))
    np.testing.assert_array_equal(A.read(*A.whole), M)


def test_other_processes_lose_no_warning_or_error(two_processes, tmp_path):
    pattern = written("10x", tmp_path)
    with h5py.File(tmp_path / "part2", "w") as file:
        file.create_dataset("X", (4, 6), float, chunks=(2, 6))[:2] = 1
    write("csv", tmp_path / "part3", 3)
    (tmp_path / "part4").write_bytes((tmp_path / "part4").read_bytes()[:900])
    with (
        pytest.warns(InputWarning, match="1 of the 2 chunks of X in .*part2"),
        pytest.raises(InputError, match="part4 is truncated"),
    ):
        open_matrix(pattern)


@pytest.mark.parametrize("program", [None, "#!/bin/sh\necho no pickle\n"])
def test_processes_that_fail_are_done_without(program, two_processes, monkeypatch, tmp_path):
    if program:
        (tmp_path / "python").write_text(program)
        (tmp_path / "python").chmod(0o700)
    monkeypatch.setattr("sys.executable", str(tmp_path / "python"))
    np.testing.assert_allclose(distla.svd(written("10x", tmp_path), 3).s, exact_values(M)[:3])


def test_a_stack_of_stacks_holds_few_files_open(monkeypatch, tmp_path):
    monkeypatch.setattr("distla._formats.many.shelf.SHORT_PART", 0)
    monkeypatch.setattr(distla._tuning.TUNING, "loaded_labels", 0)
    inner = open_matrix(written("10x", tmp_path))
    monkeypatch.undo()
    opened, counts = hdf5.open_file, []

    def watched(path):
        counts.append(sum(str(tmp_path) in f.path for f in psutil.Process().open_files()))
        return opened(path)

    monkeypatch.setattr(hdf5, "open_file", watched)
    assert open_matrix([inner, tmp_path / "part0"]).shape == (len(M) + 4, 6)
    assert len(counts) > FILES and max(counts) <= 2


@pytest.mark.parametrize("kind", ["netcdf4", "classic", "zarr2", "zarr3"])
def test_files_in_other_units_are_refused(kind, tmp_path):
    pattern = written(kind, tmp_path)
    write(kind, tmp_path / "other", FILES - 1, units="degC")
    with pytest.raises(InputError, match="item 1 is in units of 'degC', and item 0 in 'K'"):
        open_matrix([open_matrix(pattern), field(0, "degC")])
    shutil.move(tmp_path / "other", tmp_path / "part9")
    with pytest.raises(InputError, match="part9 is in units of 'degC', and part5 in 'K'"):
        open_matrix(pattern)


def test_a_thread_silences_no_other():
    is_inside = threading.Event()

    def other():
        is_inside.wait()
        warn("absent chunks", InputWarning)

    with warnings.catch_warnings(record=True, action="always") as caught:
        thread = threading.Thread(target=other)
        thread.start()
        with withholding("labels") as withheld:
            with without_library_warnings():
                is_inside.set()
                thread.join(0.05)
                warnings.warn("a library's", stacklevel=1)
            thread.join()
            warn("of labels", InputWarning)
            warn("of data", InputWarning)
    assert [str(each.message) for each in caught] == ["absent chunks", "of data"]
    assert withheld == ["of labels"]


def test_a_stack_of_urls_shows_no_secret(web):
    web.has_pages = True
    for i in range(2):
        np.save(web.folder / f"{i}.npy", M)
    url = web.url.replace("://", "://user:SECRET@")
    for source in (f"{url}/*.npy", [f"{url}/{i}.npy?token=SECRET" for i in range(2)]):
        result = distla.svd(source, 2, storage_options={"headers": {"X-Key": "SECRET"}})
        assert set(result.to_xarray().file.values) == {"0.npy", "1.npy"}
        assert "SECRET" not in str(vars(result.report))
    names = open_matrix([f"{url}/0.npy?token=SECRET", xr.DataArray(M), web.folder / "1.npy"])
    assert names.axes[0].coords["file"][1][0] == f"{web.url}/0.npy"
    for status, pattern in ((None, "*.nc"), (403, "*.npy"), (503, "*.npy")):
        web.fault = lambda request, status=status: status
        with pytest.raises(RunError if status == 503 else InputError, match=web.url) as caught:
            open_matrix(f"{url}/{pattern}")
        assert "SECRET" not in str(caught.value)


@pytest.mark.filterwarnings("ignore:b has A's rows in another order")
@pytest.mark.parametrize("form", ["list", "glob", "parquet", "b as a glob", "b reversed"])
def test_a_regression_on_tables_with_columns_in_different_orders(form, tmp_path):
    table = pd.DataFrame(M[:, :4], [f"r{i}" for i in range(len(M))], ["u", "y", "v", "w"])
    table["w"] = np.abs(table.w)
    paths = [tmp_path / f"{name}.{'parquet' if form == 'parquet' else 'csv'}" for name in "ab"]
    for part, path in zip((table[:10], table[10:].iloc[:, ::-1]), paths, strict=True):
        (part.to_parquet if form == "parquet" else part.to_csv)(path)
    A = str(tmp_path / "*.csv") if form == "glob" else paths
    b = {"b as a glob": str(tmp_path / "*.csv"), "b reversed": paths[::-1]}.get(form)
    fit = distla.lstsq(A, b, rhs_columns="y", weights="w", out=tmp_path / "fit.zarr")
    X, root = table[["u", "v"]].to_numpy(), np.sqrt(table.w.to_numpy())
    np.testing.assert_allclose(fit.x[:], np.linalg.lstsq(X * root[:, None], table.y * root)[0])
    assert fit.report.details.get("inputs") == (None if form == "glob" else list(map(str, paths)))
    given = {"b": b} if form == "b reversed" else {}
    assert distla.verify(tmp_path / "fit.zarr", A, **given)["ok"]
    if b is None:
        assert distla.verify(fit, X)["ok"]
        with pytest.raises(InputError, match="A and b are the same file"):
            distla.lstsq(A, A)

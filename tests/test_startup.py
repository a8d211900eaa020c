"""A command imports only the libraries that it needs, and still cleans up as it exits."""

import json
import os
import pickle
import subprocess
import sys

import anndata
import dask.array
import numpy as np
import pytest
import scipy.sparse
import zarr

import distla

HEAVY = {
    *("dask.array", "dask.dataframe", "distributed", "pandas", "xarray", "anndata", "pyarrow"),
    *("h5py", "numba", "sklearn", "matplotlib", "bokeh", "rich", "aiohttp", "cryptography"),
    *("scipy.stats", "scipy.optimize", "scipy.sparse.linalg", "scipy.io"),
    *("scipy.special", "scipy.fft"),
    *("numpy.f2py.crackfortran", "numpy.testing._private", "distla._report.page"),
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    X = rng.poisson(0.5, (400, 20)).astype(np.float32)
    zarr.create_array(folder / "x.zarr", data=X)
    anndata.AnnData(scipy.sparse.csr_matrix(X)).write_h5ad(folder / "x.h5ad")
    codes = rng.choice([0, 2, 3], (400, 5, 4)) @ [1, 4, 16, 64]  # 400 variants of 20 people
    (folder / "x.bed").write_bytes(b"\x6c\x1b\x01" + codes.astype(np.uint8).tobytes())
    (folder / "x.bim").write_text("".join(f"1 v{i} 0 {i + 1} A G\n" for i in range(400)))
    (folder / "x.fam").write_text("".join(f"f{i} p{i} 0 0 1 -9\n" for i in range(20)))
    return folder


@pytest.mark.parametrize(
    ("command", "needed"),
    [
        ("svd x.zarr --out a.zarr", set()),
        ("svd x.zarr --out b.zarr --workers 2", {"distributed"}),
        ("pca x.h5ad --out c.zarr --export c.h5ad --export c.csv", {"h5py"}),
        ("pca x.bed --prepare binomial --export d.eigenvec", set()),
    ],
)
def test_a_command_and_its_workers_import_no_heavy_library_in_vain(
    inputs, tmp_path, command, needed
):
    done = subprocess.run(
        [sys.executable, "-m", "distla", *command.split(), "--rank", "3", "--json"],
        cwd=inputs,
        env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1", "TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    assert json.loads(done.stdout)["rank"] == 3
    # What ``import_module`` loads is not listed, but its submodules are.
    lines = [line.rpartition("| ")[2].strip() + "." for line in done.stderr.splitlines()]
    assert {name for name in HEAVY if any(x.startswith(f"{name}.") for x in lines)} == needed
    assert not [*tmp_path.glob(".distla*"), *inputs.glob(".*")]


def test_numpys_postponed_packages_and_the_plugins_are_still_there():
    code = """
import gc, importlib.metadata
from distla._cluster.imports import importing, skip_needless_work
scripts = importlib.metadata.entry_points(group="console_scripts").names
with importing():
    skip_needless_work()
from numpy.testing import assert_equal
assert_equal(importlib.metadata.entry_points(group="console_scripts").names, scripts)
assert scripts and gc.isenabled()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_stored_long_factor_is_one_dask_array_also_after_pickling(tmp_path):
    result = distla.svd(np.eye(50, 4), out=tmp_path / "result.zarr")
    copy = pickle.loads(pickle.dumps(result))
    assert isinstance(copy.U, dask.array.Array) and copy.U is copy.U
    np.testing.assert_allclose((copy.U * copy.s) @ copy.Vh, np.eye(50, 4), atol=1e-14)

"""A wheel, and an install from a git URL, run the main job without extras outside the checkout.

They do so on the lowest declared versions of the dependencies, and on the newest.
"""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
UV = Path(sys.executable).with_name("uv")
pytestmark = [
    pytest.mark.packaging,
    pytest.mark.skipif(
        not os.environ.get("DISTLA_PACKAGING_TESTS"),
        reason="installs from the package index; set DISTLA_PACKAGING_TESTS=1",
    ),
]


def run(*words, cwd=None, status=0, **changes):
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "VIRTUAL_ENV")}
    environment |= changes
    done = subprocess.run(
        list(map(str, words)), cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def interpreter(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for path in (*pyenv.glob(f"versions/{version}.*/bin/python"), shutil.which(f"python{version}")):
        if path and not subprocess.run([path, "-c", ""], capture_output=True).returncode:
            return path
    pytest.skip(f"Python {version} is not installed")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(UV, "build", "--wheel", "--python", sys.executable, "--out-dir", folder, ROOT)
    (wheel,) = folder.glob("*.whl")
    needed = {"distla/py.typed", "distla/__init__.pyi", "distla/_report/page.css"}
    names = zipfile.ZipFile(wheel).namelist()
    assert needed <= set(names)
    assert any(name.endswith(".so.1") for name in names)
    return wheel


@pytest.mark.parametrize(
    ("version", "resolution"), [("3.11", "lowest-direct"), ("3.13", "highest")]
)
def test_the_main_job_runs_from_an_install(tmp_path, wheel, version, resolution):
    python, distla = tmp_path / "env/bin/python", tmp_path / "env/bin/distla"
    run(UV, "venv", "--python", interpreter(version), tmp_path / "env")
    # Only here are the dependencies direct ones. The installs below keep the versions they find.
    needs = ["--resolution", resolution, "--requirements", ROOT / "pyproject.toml", "pytest>=8"]
    run(UV, "pip", "install", "--python", python, *needs, cwd=tmp_path)
    for source in (wheel, f"git+{ROOT.as_uri()}"):
        install = ["--reinstall-package", "distla", f"distla @ {source}"]
        # The wheel has the loops. The other install finds no compiler, and must do without.
        run(UV, "pip", "install", "--python", python, *install, cwd=tmp_path, CC="false")
        matrix = ["exponential", "X.zarr", "--rows", 20_000, "--columns", 100, "--compress"]
        run(distla, "generate", *matrix, "--overwrite", cwd=tmp_path)
        job = ["X.zarr", "--tol", 1e-3, "--out", "result.zarr", "--workers", 2, "--overwrite"]
        done = run(distla, "svd", *job, "--json", cwd=tmp_path)
        assert json.loads(done.stdout)["rank"] == 70 and "warning" not in done.stderr.lower()
        assert (json.loads(done.stdout)["kernels"] == "numpy") == (source != wheel)
        run(distla, "verify", "result.zarr", "X.zarr", cwd=tmp_path)
    tests = [ROOT / "tests/formats" / f"test_{name}.py" for name in ("zarr_private", "rectilinear")]
    options = ["--noconftest", "-o", "pythonpath=", "-p", "no:cacheprovider", "-k", "not workers"]
    done = run(python, "-m", "pytest", *options, *tests, cwd=tmp_path)
    assert resolution != "highest" or "has no rectilinear chunks" not in done.stdout
    run(distla, "report", "result.zarr", "--html", "result.html", cwd=tmp_path)
    (tmp_path / "X.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(100))
    assert "hdf5" in run(distla, "info", "X.h5", cwd=tmp_path, status=2).stderr

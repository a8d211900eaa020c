import json
import os
import pty
import re
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
import xarray
import zarr
from helpers import planted, relative_error, run_command, to_zarr

import distla
from distla import _log
from distla._cli.commands import OPERATIONS, TOOLS
from distla._errors import warn

A = planted(3000, 40, 0.7 ** np.arange(40))


@pytest.fixture
def path(tmp_path):
    return to_zarr(tmp_path / "A.zarr", A, (500, 40))


def test_the_main_job_on_a_local_cluster(tmp_path, path):
    out = tmp_path / "result.zarr"
    words = [
        "svd",
        path,
        "--tol",
        "1e-3",
        "--out",
        out,
        "--workers",
        "2",
        "--memory",
        "1GB",
        "--json",
    ]
    done = subprocess.run([sys.executable, "-m", "distla", *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert (report["rank"], report["workers"], report["error_kind"]) == (20, 2, "exact")
    assert all(": done in " in line for line in done.stderr.splitlines()), done.stderr
    group = zarr.open_group(out, mode="r")
    error = relative_error(A, (group["U"][:] * group["s"][:]) @ group["Vh"][:])
    assert error <= 1e-3 and report["error"] == pytest.approx(error)
    assert group.attrs["distla"]["format"] == 1 and group.attrs["distla"]["report"] == report
    assert run_command("info", out, "--json").json == report
    assert run_command("verify", out, path, "--json").json["error"] == pytest.approx(error)


@pytest.mark.parametrize("name", ["svd", "qb", "qr"])
@pytest.mark.parametrize("data", [A, A.T, A + 1j * A[::-1]], ids=["tall", "wide", "complex"])
def test_a_stored_result_is_the_returned_one(tmp_path, small_blocks, name, data, recwarn):
    path, out = to_zarr(tmp_path / "A.zarr", data), tmp_path / "out"
    options = {} if name == "qr" else {"rank": 4}
    done = run_command(
        name, path, "--out", out, "--seed", 1, *(f"--{k}={v}" for k, v in options.items())
    )
    assert done.status == 0 and "passes" in done.stdout
    expected, loaded = getattr(distla, name)(path, seed=1, **options), distla.load(out)
    opened = xarray.open_zarr(out)
    for factor in expected.unpacks:
        assert type(getattr(loaded, factor)) is type(getattr(expected, factor))
        np.testing.assert_allclose(getattr(loaded, factor), getattr(expected, factor), atol=1e-12)
        np.testing.assert_array_equal(opened[factor], getattr(loaded, factor))
    assert opened[expected.unpacks[0]].dims == ("row", "component") and not recwarn
    assert run_command("verify", out, path).status == 0


def test_verify_fails_on_other_factors_and_other_matrices(tmp_path, path):
    out = tmp_path / "out"
    run_command("svd", path, "--tol", 1e-3, "--norm", 2, "--out", out)
    assert run_command("verify", out, path).status == 0
    assert run_command("verify", out, to_zarr(tmp_path / "B.zarr", A[::-1])).status == 1
    assert run_command("verify", out, to_zarr(tmp_path / "C.zarr", A[1:])).status == 2
    zarr.open_array(out / "U")[7, -1] += 1e-6
    failed = run_command("verify", out, path, "--json")
    assert failed.status == 1 and json.loads(failed.stdout)["orthogonality"] > 1e-9


def test_a_result_with_a_missing_chunk_does_not_load(tmp_path, path):
    distla.svd(path, 3, out=tmp_path / "out")
    (tmp_path / "out/U/c.0.0").unlink()
    with pytest.raises(distla.InputError, match="damaged"):
        distla.load(tmp_path / "out")


def test_nothing_but_a_distla_result_is_ever_replaced(tmp_path, path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/thesis.tex").write_text("mine")
    (tmp_path / "file").write_text("mine")
    (tmp_path / "link").symlink_to(path)
    result = tmp_path / "result"
    distla.qr(path, out=result)

    def contents():
        return {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    before = contents()
    for out in ("folder", "file", "link", "A.zarr", "A.zarr/inside", "."):
        refused = run_command("svd", path, "--out", tmp_path / out, "--overwrite")
        assert refused.status == 2 and "Choose another out" in refused.stderr
    assert run_command("svd", result / "Q", "--out", result, "--overwrite").status == 2
    assert "--overwrite" in run_command("qr", path, "--out", result).stderr
    assert contents() == before


def test_a_plan_runs_nothing(tmp_path, path):
    words = ["qr", path, "--mode", "r", "--out", tmp_path / "out", "--plan"]
    plan = run_command(*words, "--workers", 64, "--memory", "2GB", "--json").json
    assert (plan["method"], plan["passes"], plan["workers"]) == ("tsqr", [1, 1], 64)
    assert "a worker" in run_command(*words).stdout
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--rank", "ten"], "rank cannot be 'ten'"),
        (["--rank", "0"], "rank cannot be '0'"),
        (["--tol", "-1"], "tol cannot be"),
        (["--method", "magic"], "krylov"),
        (["--rank", "2", "--memory", "lots"], "not a memory size"),
        (["--rnak", "2"], "--rank"),
    ],
)
def test_bad_usage_is_status_2(tmp_path, path, words, message):
    failed = run_command("svd", path, "--out", tmp_path / "out", *words)
    assert failed.status == 2 and message in failed.stderr and "Traceback" not in failed.stderr
    assert not failed.stdout and not (tmp_path / "out").exists()


def test_a_traceback_needs_debug(tmp_path):
    words = ["svd", tmp_path / "absent.zarr", "--out", tmp_path / "out"]
    assert "Traceback" not in run_command(*words).stderr
    assert "Traceback" in run_command(*words, "--debug").stderr
    assert "--out" in run_command("svd", tmp_path / "absent.zarr").stderr


def test_a_missed_tolerance_is_said_and_stored(tmp_path, path):
    words = ["svd", path, "--rank", "2", "--tol", "1e-6", "--out", tmp_path / "out", "--json"]
    done = subprocess.run([sys.executable, "-m", "distla", *words], capture_output=True, text=True)
    assert done.returncode == 0 and "distla: warning: The tolerance was missed" in done.stderr
    assert "missed" in json.loads(done.stdout)["warnings"][0]


def test_a_terminal_gets_bars(tmp_path, path):
    leader, follower = pty.openpty()
    words = [sys.executable, "-m", "distla", "svd", path, "--out", tmp_path / "out"]
    environment = os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"}
    with subprocess.Popen(words, stderr=follower, stdout=follower, env=environment):
        os.close(follower)
        screen = b""
        while b"Stored in" not in screen:
            screen += os.read(leader, 4096)
    os.close(leader)
    assert "━" in screen.decode() and b"100%" in screen


def test_a_screens_line_fits_and_makes_way_for_others(monkeypatch, capsys):
    monkeypatch.setattr(_log, "is_screen", lambda: True)
    monkeypatch.setattr(_log, "columns", lambda: 16)
    with _log.never_silent():
        _log.doing(1, lambda: "read 1: 5%, 270 MB/s")
        while not (drawn := capsys.readouterr().err):
            time.sleep(0.01)
        _log.say("news")
    assert set(drawn.split("\r")) == {"", "read 1: 5%"}
    after = capsys.readouterr().err.replace("\rread 1: 5%", "")
    assert re.fullmatch(r"\r {10}\rnews\n(\r {10}\r)?", after)


def test_a_narrow_screen_cuts_the_title_before_the_share():
    line = "read 2 (fitting most_variable, standardize): 45%, 3 s left"
    assert _log._shortened(line, 50) == "read 2 (fitting most_variable, standardize): 45%"
    assert _log._shortened(line, 23) == "read 2 (fitting...: 45%"


def test_a_warning_starts_a_line_of_its_own(monkeypatch, capsys):
    monkeypatch.setattr(_log, "is_screen", lambda: True)
    with _log.never_silent(), warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: sys.stderr.write(f"{message}\n")
        _log.doing(1, lambda: "busy")
        while not capsys.readouterr().err:
            time.sleep(0.01)
        warn("news", distla.InputWarning)
    assert "\r    \rnews\n" in capsys.readouterr().err


@pytest.mark.parametrize("name", [*OPERATIONS, *TOOLS])
def test_every_command_has_help(name):
    assert name in run_command("--help").stdout
    done = run_command(name, "--help")
    assert done.status == 0 and f"Examples:\n  distla {name} " in done.stdout
    assert max(map(len, done.stdout.splitlines())) <= 80 and "…" not in done.stdout
    headings = [line for line in done.stdout.splitlines() if re.fullmatch(r"\w.*:", line)]
    assert headings[0] == "Examples:" and "Rarely needed:" not in headings[:-1]
    examples = done.stdout.split("\n\n")[1]
    assert all(f"\n  {flag}" in done.stdout for flag in re.findall(r"--[a-z-]+", examples))


def test_help_imports_nothing_heavy():
    code = "import sys; from distla._cli.main import main; main(['--help']); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "typer" in modules.split()
    assert not {"numpy", "scipy", "dask", "distributed", "zarr", "pydantic"} & set(modules.split())

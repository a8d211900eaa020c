"""What a release promised keeps working: its signatures, its flags, and what it stored.

``python tests/test_released.py`` adds what is new to ``tests/released/``. It never replaces.
"""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer.main

import distla
from distla._cli.commands import OPERATIONS, TOOLS
from distla._cli.main import _application
from distla._results.store import FORMAT

RELEASED = Path(__file__).with_name("released")
FORMATS = range(1, FORMAT + 1)
# Whole numbers, so that the matrix, and with it the checkpoint's fingerprint, is the same anywhere.
I, J = np.ogrid[:60, :24]
A = ((I * I + 3 * I * J + J**3) % 17 - 8.0) * 2.0 ** -(J // 2)
JOB = {"rank": 3, "method": "subspace", "power_iterations": 3, "oversampling": 5}


def signatures():
    """Each public callable's parameters, as [name, kind, default]."""
    found = {}
    for module in (distla, distla.gallery, distla.estimators):
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item) and not (isinstance(item, type) and issubclass(item, Exception)):
                found[f"{module.__name__}.{name}"] = [
                    [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
                    for p in inspect.signature(item).parameters.values()
                ]
    return found


def flags():
    """Each command's arguments and flags. An operation's are also the keys of its job files."""
    found = {}
    for name in (*OPERATIONS, *TOOLS):
        command = typer.main.get_command(_application(name)).commands[name]
        found[name] = [word for p in command.params for word in (*p.opts, *p.secondary_opts)]
    return found


def pinned(name):
    return json.loads((RELEASED / f"{name}.json").read_text())


def test_released_signatures_still_hold():
    now = signatures()
    for name, parameters in pinned("signatures").items():
        positional = [p for p in parameters if p[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        assert not [p for p in parameters if p not in now[name]], name
        added = [p for p in now[name] if p not in parameters]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


def test_released_flags_still_exist():
    now = flags()
    for name, words in pinned("flags").items():
        assert [w for w in now[name] if w[0] != "-"] == [w for w in words if w[0] != "-"], name
        assert not set(words) - set(now[name]), name


def check(result):
    U, s, Vh = map(np.asarray, result)
    np.testing.assert_allclose(s, np.linalg.svd(A, compute_uv=False)[:3], rtol=1e-6)
    error = np.linalg.norm(A - (U * s) @ Vh) / np.linalg.norm(A)
    report = result.report
    assert report.error == pytest.approx(error)
    assert (report.method, report.rank, report.seed, report.passes) == ("subspace", 3, 7, 5)


@pytest.mark.parametrize("version", FORMATS)
def test_a_released_result_opens(version):
    check(distla.load(RELEASED / f"result-{version}.zarr"))


@pytest.mark.parametrize("version", FORMATS)
def test_a_released_checkpoint_resumes(version, tmp_path):
    out = shutil.copytree(RELEASED / f"checkpoint-{version}.zarr", tmp_path / "out")
    with pytest.raises(distla.InputError, match="unfinished"):
        distla.load(out)
    result = distla.svd(A, out=out, **JOB)
    check(result)
    assert result.report.resumed_passes == 2


def record():
    def stop(event):
        if event.number == 3:
            raise KeyboardInterrupt

    for name, now in (("signatures", signatures()), ("flags", flags())):
        path = RELEASED / f"{name}.json"
        old = pinned(name) if path.exists() else {}
        merged = {
            k: old.get(k, []) + [x for x in v if x not in old.get(k, [])] for k, v in now.items()
        }
        lines = (
            f" {json.dumps(key)}: {json.dumps(value)}" for key, value in (old | merged).items()
        )
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    if not (out := RELEASED / f"result-{FORMAT}.zarr").exists():
        distla.svd(A, out=out, seed=7, **JOB)
    if not (out := RELEASED / f"checkpoint-{FORMAT}.zarr").exists():
        with pytest.raises(KeyboardInterrupt):
            distla.svd(A, out=out, seed=7, progress=stop, **JOB)


if __name__ == "__main__":
    record()

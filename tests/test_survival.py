"""Dead workers, killed jobs, rival jobs and failing disks."""

import errno
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import zarr
from dask.system import CPU_COUNT
from helpers import Counted, local_cluster, planted, run_command, to_zarr

import distla
from distla._engine.checkpoint import claim
from distla._engine.chunks import Chunks
from distla._tuning import TUNING

A = planted(2400, 48, 0.75 ** np.arange(48))
JOBS = {
    # Sums in another order move the last vector by about eps/tol², which must be well under 1e-8.
    "svd": (distla.svd, {"tol": 1e-3, "method": "krylov", "block_size": 6}),
    "qr": (distla.qr, {}),
    "tsqr": (distla.qr, {"method": "tsqr"}),
}


@pytest.fixture
def path(tmp_path, small_blocks):
    return to_zarr(tmp_path / "A.zarr", A, (150, 48))


def assert_equal_to_rounding(result, expected):
    assert result.report.rank == expected.report.rank
    for name in expected.unpacks:
        found, wanted = np.asarray(getattr(result, name)), np.asarray(getattr(expected, name))
        np.testing.assert_allclose(found, wanted, atol=1e-8 * np.abs(wanted).max())


def stop_at(number, done=0):
    def progress(event):
        if event.number == number and event.done >= done:
            raise KeyboardInterrupt

    return progress


def interrupted(call, *arguments, number=3, done=0, **options):
    with pytest.raises(KeyboardInterrupt):
        call(*arguments, progress=stop_at(number, done), **options)


def doomed_job(name, path, out, moment, log):
    """Run a job, and kill -9 this process just before its ``moment``-th change to a file."""
    TUNING.least_block_bytes, TUNING.panel_bytes, TUNING.panel_rows = 512, 2048, 24
    TUNING.save_seconds = TUNING.save_thrift = 0
    changes = []

    def hook(event, arguments):
        is_change = event in ("os.rename", "os.remove", "os.rmdir")
        if is_change and "claim" not in str(arguments):
            changes.append(f"{event} {arguments[:2]}")
            if len(changes) == moment:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)
    call, options = JOBS[name]
    call(Counted.array(path), out=out, cache=False, seed=5, overwrite=True, **options)
    Path(log).write_text("\n".join(changes))


def in_another_process(*arguments):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["test_survival"])
    process = context.Process(target=doomed_job, args=arguments)
    process.start()
    process.join(120)
    return process.exitcode


@pytest.mark.parametrize(("name", "moments"), [("svd", 20), ("qr", 4), ("tsqr", 4)])
def test_a_job_killed_at_any_moment_resumes(tmp_path, path, name, moments):
    call, options = JOBS[name]
    log = tmp_path / "changes"
    assert in_another_process(name, path, tmp_path / "calm", 0, log) == 0
    expected, changes = distla.load(tmp_path / "calm"), log.read_text().splitlines()
    finish = next(
        i
        for i, line in enumerate(changes, 1)
        if f"'{tmp_path}/calm/zarr.json')" in line and "rename" in line
    )
    records = [i for i, line in enumerate(changes, 1) if "rename" in line and ".npz" in line]
    rng = np.random.default_rng(0)
    chosen = [finish, finish + 1, *rng.choice(records, moments // 4, replace=False)]
    sums = [i for i, line in enumerate(changes, 1) if "rename" in line and "/sums-" in line]
    chosen += list(rng.choice(sums, moments // 4, replace=False)) if sums else []
    chosen += list(rng.choice(np.arange(1, finish), moments - len(chosen), replace=False))

    for i, moment in enumerate(chosen):
        out, before = tmp_path / f"out{i}", Counted.reads(path)
        assert in_another_process(name, path, out, moment, log) == -signal.SIGKILL
        if moment <= finish:
            with pytest.raises(distla.InputError, match=r"unfinished|not a distla result"):
                distla.load(out)
            with pytest.raises(FileNotFoundError):
                zarr.open_group(out, mode="r")
        seed = {} if (out / ".distla/job.json").exists() else {"seed": 5}
        result = call(Counted.array(path), out=out, cache=False, **options, **seed)
        assert_equal_to_rounding(result, expected)
        assert result.report.seed == 5 and result.report.passes == expected.report.passes
        assert Counted.reads(path) - before <= expected.report.passes + CPU_COUNT / 16, (
            "a block each"
        )
        assert sorted(os.listdir(out)) == sorted(os.listdir(tmp_path / "calm"))


def test_an_overwritten_result_stays_until_the_new_one_is_whole(tmp_path, path):
    out = tmp_path / "out"
    old = distla.svd(path, 2, out=out)
    (out / "notes.txt").write_text("mine")
    interrupted(distla.qr, path, number=3, done=1, out=out, overwrite=True)
    np.testing.assert_array_equal(distla.load(out).U, old.U)
    assert distla.qr(path, out=out, overwrite=True).report.resumed_passes == 2
    assert sorted(os.listdir(out)) == ["Q", "R", "notes.txt", "zarr.json"]


class Mortal(Counted):
    """A store that takes its worker down, once, at the read that a file names."""

    async def get(self, key, prototype, byte_range=None):
        fuse = Path(f"{self._store.root}.fuse")
        if key == "c/9/0" and fuse.exists():
            fuse.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return await super().get(key, prototype, byte_range)


def test_a_worker_killed_in_each_phase(tmp_path, path):
    options = {"seed": 5, "cache": False}
    expected = distla.qr(path, **options)
    with local_cluster() as client:
        for phase in (1, 2, 3):  # the sketch, the Gram matrix, and the writing of Q

            def light_fuse(event, phase=phase):
                if (event.number, event.done) == (phase, 0):
                    Path(f"{path}.fuse").touch()

            client.wait_for_workers(2)
            before, workers = Counted.reads(path), set(client.nthreads())
            out = tmp_path / f"out{phase}"
            result = distla.qr(
                Mortal.array(path), client=client, out=out, progress=light_fuse, **options
            )
            assert not workers <= set(client.nthreads())
            assert_equal_to_rounding(result, expected)
            assert Counted.reads(path) - before <= expected.report.passes + 1


def test_a_job_resumes_on_other_workers_and_by_finished_block(tmp_path, path, client):
    call, options = JOBS["qr"]
    source, out = Counted.array(path), tmp_path / "out"
    interrupted(call, source, number=3, done=3, out=out, cache=False)
    assert run_command("info", out, "--json").json["passes_done"] == 2
    before = Counted.reads(path)
    result = call(source, out=out, cache=False, client=client, **options)
    assert Counted.reads(path) - before < 0.75
    assert_equal_to_rounding(result, call(A, seed=result.report.seed))


def test_a_job_resumes_on_a_processor_that_rounds_differently(tmp_path, path, monkeypatch):
    from distla._kernels import small

    call, options = JOBS["svd"]
    interrupted(call, path, number=4, out=tmp_path / "out", **options)
    extension = small.extension
    monkeypatch.setattr(small, "extension", lambda *arguments: -extension(*arguments))
    result = call(path, out=tmp_path / "out", **options)
    assert result.report.resumed_passes == 3
    assert distla.verify(result, path)["ok"]


@pytest.mark.parametrize("victim", ["pass-001*.npz", "pass-003*.0/[0-9]*.0"])
def test_a_damaged_checkpoint_is_computed_again(tmp_path, path, victim):
    out = tmp_path / "out"
    interrupted(distla.qr, path, number=3, done=5, out=out, seed=1)
    file = min((out / ".distla").glob(victim))
    file.write_bytes(file.read_bytes()[:100])
    assert_equal_to_rounding(distla.qr(path, out=out), distla.qr(A, seed=1))


def test_another_job_is_refused_and_leaves_the_checkpoint(tmp_path, path):
    out, options = tmp_path / "out", {"method": "krylov", "power_iterations": 2}
    interrupted(distla.svd, path, 5, out=out, seed=1, **options)
    for change, message in [({"rank": 6}, "rank was 5"), ({"rank": 5, "seed": 2}, "seed was 1")]:
        with pytest.raises(distla.InputError, match=message):
            distla.svd(path, out=out, **options, **change)
    with pytest.raises(distla.InputError, match="a job of svd"):
        distla.qr(path, out=out)
    zarr.open_array(path)[1000, 3] = 7.0
    with pytest.raises(distla.InputError, match="input has changed"):
        distla.svd(path, 5, out=out, **options)
    assert run_command("info", out, "--json").json["passes_done"] == 2
    assert distla.svd(path, 5, out=out, overwrite=True, **options).s[0] > 7


def test_an_input_that_changes_during_the_job_is_noticed(tmp_path, path):
    def meddle(event):
        if (event.number, event.done) == (2, 0):
            zarr.open_array(path)[0, 0] = 9.0

    with pytest.raises(distla.InputError, match="changed while"):
        distla.svd(path, 5, out=tmp_path / "out", progress=meddle)


@pytest.mark.parametrize("locks", [True, False])
def test_a_second_job_is_refused_while_the_first_runs(tmp_path, path, monkeypatch, locks):
    if not locks:
        monkeypatch.setattr(claim.Claim, "_take_lock", lambda self: False)
    out, refusals = tmp_path / "out", []

    def rival(event):
        if (event.number, event.done) == (2, 0):
            with pytest.raises(distla.InputError, match="Another job") as refusal:
                distla.svd(path, 3, out=out, overwrite=True)
            refusals.append(refusal)

    assert distla.verify(distla.svd(path, 5, out=out, progress=rival), path)["ok"] and refusals


def test_the_claim_of_a_dead_job_on_another_host_is_taken_over(tmp_path, path, monkeypatch):
    monkeypatch.setattr(TUNING, "stale_claim_seconds", 0.3)
    out = tmp_path / "out"
    interrupted(distla.qr, path, out=out)
    (out / ".distla/claim.json").write_text('{"id": "1", "host": "elsewhere", "pid": 1, "beat": 0}')
    assert distla.qr(path, out=out).report.resumed_passes == 2


def test_a_job_that_was_taken_for_dead_stops(tmp_path, path, monkeypatch):
    monkeypatch.setattr(TUNING, "heartbeat_seconds", 60)
    out = tmp_path / "out"

    def usurp(event):
        (out / ".distla/claim.json").write_text('{"id": "successor"}')

    with pytest.raises(distla.RunError, match="taken over"):
        distla.qr(path, out=out, progress=usurp)
    assert (out / ".distla/job.json").exists() and not (out / "zarr.json").exists()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_stops_the_command_with_status_75(tmp_path, path, number):
    out = tmp_path / "out"
    words = ["svd", path, "--rank", "2", "--method", "subspace", "--power-iterations", "99999"]
    words += ["--out", out, *["--workers", "1"] * (number == signal.SIGINT)]
    with subprocess.Popen(
        [sys.executable, "-m", "distla", *words],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as job:
        try:
            next(line for line in job.stderr if line.startswith("read 4"))
            os.killpg(job.pid, number)  # as a terminal and Slurm do: the workers get it too
            assert "Traceback" not in job.communicate(timeout=30)[1]
        finally:
            job.kill()
    assert job.returncode == 75
    assert run_command("info", out, "--json").json["passes_done"] >= 3


def test_a_full_disk_is_a_clear_error_and_the_job_resumes(tmp_path, path, monkeypatch):
    out = tmp_path / "out"
    old = distla.svd(path, 2, out=out)
    writing = Chunks.writing

    def full(self, i, j=0):
        if i > 4:
            raise OSError(errno.ENOSPC, "No space left on device")
        return writing(self, i, j)

    with monkeypatch.context() as patch:
        patch.setattr(Chunks, "writing", full)
        failed = run_command("qr", path, "--out", out, "--overwrite")
    assert failed.status == 1 and "disk is full" in failed.stderr
    np.testing.assert_array_equal(distla.load(out).U, old.U)
    assert (
        run_command("qr", path, "--out", out, "--overwrite", "--json").json["resumed_passes"] == 2
    )


def test_an_unwritable_out_is_a_clear_error(tmp_path, path):
    (tmp_path / "file").write_text("mine")
    for out in (tmp_path / "file" / "out", "/proc/distla/out"):
        failed = run_command("qr", path, "--out", out)
        assert failed.status == 2 and "Cannot write to" in failed.stderr


class Flaky(Counted):
    failures = 0
    lock = threading.Lock()

    async def get(self, key, prototype, byte_range=None):
        with Flaky.lock:
            if key == "c/5/0" and Flaky.failures:
                Flaky.failures -= 1
                raise ConnectionResetError("the store is away")
        return await super().get(key, prototype, byte_range)


def test_a_store_that_fails_for_a_moment_is_retried(tmp_path, path, monkeypatch):
    monkeypatch.setattr(TUNING, "retry_delays", (0.0,) * 4)
    writing, faults = Chunks.writing, [OSError(errno.EIO, "Input/output error")] * 2

    def flaky(self, i, j=0):
        if i == 3 and faults:
            raise faults.pop()
        return writing(self, i, j)

    monkeypatch.setattr(Chunks, "writing", flaky)
    Flaky.failures = 3
    result = distla.qr(Flaky.array(path), seed=0, out=tmp_path / "out")
    assert not Flaky.failures and not faults
    assert_equal_to_rounding(result, distla.qr(A, seed=0))
    Flaky.failures = 100
    with pytest.raises(distla.RunError, match="the store is away"):
        distla.qr(Flaky.array(path))

"""Passes that outlast an attempt, workers that hang or join, and very many blocks."""

import asyncio
import dataclasses
import errno
import itertools
import json
import logging
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr
from helpers import (
    Counted,
    gaussian,
    local_cluster,
    orthogonality_loss,
    planted,
    run_command,
    to_zarr,
)
from test_dask_clusters import eventually
from test_survival import assert_equal_to_rounding, interrupted

import distla
from distla._engine import display, graph, progress
from distla._engine.checkpoint.journal import latest_pass
from distla._engine.checkpoint.receipts import Receipts
from distla._engine.dispatch import Dispatcher
from distla._engine.folder import Folder
from distla._engine.resources import Resources
from distla._engine.roster import Roster, clogged
from distla._engine.threads import Threads
from distla._spread import spreading_by
from distla._store.destination import saved_work
from distla._tuning import TUNING

A = planted(4800, 24, 0.75 ** np.arange(24))


@pytest.fixture
def path(tmp_path, monkeypatch):
    """48 blocks of one chunk each."""
    monkeypatch.setattr(TUNING, "block_bytes", 100 * 24 * 8)
    return to_zarr(tmp_path / "A.zarr", A, (100, 24))


class Trapped(Counted):
    """At the chunk that a file names, one read hangs, stops or kills its process, or interrupts."""

    async def get(self, key, prototype, byte_range=None):
        trap = Path(f"{self._store.root}.{key.replace('/', '.')}")
        if trap.exists():
            trap.rename(sprung := Path(f"{trap}.{os.getpid()}"))
            if (action := sprung.read_text()) in ("SIGSTOP", "SIGKILL"):
                os.kill(os.getpid(), getattr(signal, action))
            if action == "interrupt":
                signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR2)
            while action != "SIGSTOP" and sprung.exists():
                await asyncio.sleep(0.02)
        return await super().get(key, prototype, byte_range)


def set_trap(path, chunk, action):
    Path(f"{path}.c.{chunk}.0").write_text(action)


def release(path):
    for sprung in Path(path).parent.glob("A.zarr.c.*.0.*"):
        if sprung.read_text() == "SIGSTOP":
            os.kill(int(sprung.suffix[1:]), signal.SIGCONT)
        sprung.unlink()


def at_pass(number, action):
    return lambda event: (event.number, event.done) == (number, 0) and action()


@pytest.mark.parametrize("number", [1, 2], ids=["reducing", "writing"])
def test_a_stop_saves_all_that_was_read_though_a_read_hangs(tmp_path, path, monkeypatch, number):
    """One thread, whose first task has 16 blocks. Block 13 is within a tile of U."""
    monkeypatch.setattr(TUNING, "save_thrift", 0)
    monkeypatch.setattr(Resources, "of_this_process", lambda: Resources(1, 1, 10**9, False))
    monkeypatch.setattr("distla._engine.process._STOP_SECONDS", 0.01)
    options = {"rank": 3, "method": "direct", "cache": False, "out": tmp_path / "out"}
    stamps = []

    def spring():
        stamps.append(saved_work(Folder.at(options["out"])))
        set_trap(path, 13, "interrupt")

    usual = signal.signal(signal.SIGUSR2, signal.default_int_handler)  # SIGINT may be ignored
    try:
        with pytest.raises(KeyboardInterrupt):
            distla.svd(Trapped.array(path), progress=at_pass(number, spring), **options)
        eventually(lambda: list(options["out"].glob(".distla/*.receipts/0-13")))
        eventually(lambda: saved_work(Folder.at(options["out"])) != stamps[0])
        result = distla.svd(Counted.array(path), **options)
        assert Counted.reads(path) == 2, "no block is read twice"
    finally:
        signal.signal(signal.SIGUSR2, usual)
        release(path)
    assert_equal_to_rounding(result, distla.svd(A, 3, method="direct"))


def test_a_pass_that_takes_many_attempts_on_changing_workers(tmp_path, path, eager_saves, four):
    options, attempts = {"mode": "r", "cache": False, "out": tmp_path / "out"}, 0
    for place in itertools.cycle([None, four]):
        before, attempts = Counted.reads(path), attempts + 1

        def expire(event, before=before):
            if event.done < event.total and Counted.reads(path) > before:
                raise KeyboardInterrupt

        try:
            result = distla.qr(Counted.array(path), client=place, progress=expire, **options)
            break
        except KeyboardInterrupt:
            assert attempts <= 48
    assert attempts > 1 and Counted.reads(path) == 1
    np.testing.assert_allclose(result.R.T @ result.R, A.T @ A, atol=1e-14)


def test_staged_chunks_are_kept_for_a_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(TUNING, "largest_slab_bytes", 1000)
    monkeypatch.setattr(Resources, "of_this_process", lambda: Resources(1, 1, 10**9, False))
    path, out = to_zarr(tmp_path / "A.zarr", A, (4800, 2)), tmp_path / "out"
    before = saved_work(Folder.at(out))
    interrupted(distla.qr, Counted.array(path), mode="r", number=1, done=1, out=out)
    assert saved_work(Folder.at(out)) != before and 0 < (first := Counted.reads(path)) < 1
    result = distla.qr(Counted.array(path), mode="r", out=out)
    assert Counted.reads(path) == 1 and sorted(os.listdir(out)) == ["R", "zarr.json"]
    assert result.report.reads == pytest.approx(2 - first, abs=1e-3)
    np.testing.assert_allclose(result.R.T @ result.R, A.T @ A, atol=1e-14)


def test_a_brief_pass_saves_nothing(tmp_path, path, monkeypatch):
    monkeypatch.setattr(TUNING, "save_thrift", 1e6)
    monkeypatch.setattr(Receipts, "save", lambda *_: pytest.fail("it was not worth its cost"))
    assert distla.qr(path, mode="r", out=tmp_path / "out").report.passes == 1


def test_the_merges_of_a_dask_array_are_saved(tmp_path, path, monkeypatch):
    monkeypatch.setattr(TUNING, "save_seconds", 0)
    monkeypatch.setattr(TUNING, "save_thrift", 1e6)
    monkeypatch.setattr("distla._engine.dispatch._SAVED_MERGE", 1)
    computed = []
    x = da.from_array(A, (100, 24)).map_blocks(lambda c: (computed.append(1), c)[1], meta=A[:0])
    interrupted(distla.qr, x, mode="r", number=1, done=47, out=tmp_path / "out")
    computed.clear()
    R = distla.qr(x, mode="r", out=tmp_path / "out").R
    assert len(computed) <= 24
    np.testing.assert_allclose(R.T @ R, A.T @ A, atol=1e-14)


def wait_for_four(client):
    """Until each has a free thread and its imports, so that none is late without a trap."""
    client.wait_for_workers(4)
    client.run(lambda: __import__("test_long_passes") and None)
    client.gather([client.submit(int, workers=[w], pure=False) for w in client.nthreads()])
    eventually(lambda: not clogged(Roster(client).present()))  # as of their last heartbeats


@pytest.fixture(scope="module")
def four():
    with local_cluster(n_workers=4) as client:
        wait_for_four(client)
        yield client


@pytest.mark.parametrize(
    ("action", "number", "is_stored"),
    [("SIGSTOP", 2, False), ("SIGSTOP", 3, True), ("hang", 1, True), ("hang", 3, False)],
)
def test_a_late_workers_blocks_go_to_the_others(
    tmp_path, path, four, monkeypatch, caplog, action, number, is_stored
):
    monkeypatch.setattr(TUNING, "late_seconds", 1.5)
    monkeypatch.setattr(TUNING, "poll_seconds", 0.1)
    options = {"method": "randomized_cholesky", "seed": 1, "cache": False}
    place = {"out": tmp_path / "out"} if is_stored else {"scratch": tmp_path / "out"}
    spring = at_pass(number, lambda: set_trap(path, 22, action))
    try:
        result = distla.qr(Trapped.array(path), client=four, progress=spring, **options, **place)
        (sprung,) = tmp_path.glob("A.zarr.c.22.0.*")  # and it still holds, through the next call
        assert distla.qr(path, mode="r", client=four).report.passes == 1
        tiles = {f: f.stat().st_ino for f in (tmp_path / "out").rglob("*[0-9].0") if f.is_file()}
    finally:
        release(path)
    assert_equal_to_rounding(result, distla.qr(A, **options))
    assert orthogonality_loss(result.Q) < 1e-14
    (late,) = (w for w, pid in four.run(os.getpid).items() if sprung.suffix == f".{pid}")
    assert re.search(rf"Late: .*{late} on {os.uname().nodename}", caplog.text)
    four.submit(int, workers=[late], pure=False).result()  # its task has woken, and ended
    assert tiles and tiles == {file: file.stat().st_ino for file in tiles}


def test_a_death_and_a_stop_during_the_repeated_tasks(
    tmp_path, path, four, monkeypatch, eager_saves
):
    monkeypatch.setattr(TUNING, "late_seconds", 1.5)
    monkeypatch.setattr(TUNING, "poll_seconds", 0.1)
    options = {"mode": "r", "cache": False, "client": four}

    class Springing(logging.Handler):
        def emit(self, record):
            if "Late" in record.getMessage() and next_action:
                set_trap(path, 23, next_action.pop())

    logging.getLogger("distla").addHandler(handler := Springing())
    try:
        next_action = ["SIGKILL"]
        set_trap(path, 22, "hang")
        survived = distla.qr(Trapped.array(path), out=tmp_path / "1", **options)
        assert [f.read_text() for f in tmp_path.glob("A.zarr.c.23.0.*")] == ["SIGKILL"]
        release(path)
        wait_for_four(four)

        def stop_once_trapped(*_):
            """Nobody is late until all else is saved, since on a busy machine anybody may be."""
            if list(tmp_path.glob("A.zarr.c.23.0.*")):
                raise KeyboardInterrupt
            is_ready = next_action and latest_pass(Folder.at(tmp_path / "2/.distla"))[1] >= 46 / 48
            TUNING.late_seconds = late_seconds if is_ready else 100
            return False

        next_action, late_seconds, TUNING.late_seconds = ["hang"], TUNING.late_seconds, 100
        set_trap(path, 22, "hang")
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr("distla._engine.rounds.is_stalled", stop_once_trapped)
            patch.setattr("distla._engine.workers._FAREWELL_SECONDS", 0.1)
            distla.qr(Trapped.array(path), out=tmp_path / "2", **options)
        resumed = distla.qr(path, mode="r", out=tmp_path / "2")
    finally:
        logging.getLogger("distla").removeHandler(handler)
        release(path)
    blocks = round(48 * resumed.report.reads)  # the report has three digits
    assert 0 < blocks <= 2, "blocks 22 and 23, of the task for 20 to 23"
    for R in (survived.R, resumed.R):
        np.testing.assert_allclose(R.T @ R, A.T @ A, atol=1e-14)


@pytest.fixture(scope="module")
def lone():
    """Its nanny replaces a dead worker, under another address."""
    with local_cluster(n_workers=1) as client:
        yield client


@pytest.mark.parametrize("is_shared", [True, False], ids=["stored", "held by the workers"])
def test_a_job_goes_on_when_all_its_workers_are_replaced(
    tmp_path, path, lone, monkeypatch, is_shared
):
    options, place = {"method": "tsqr", "cache": False}, {"out": tmp_path / "out"}
    if not is_shared:
        monkeypatch.setattr(Dispatcher, "temporary_sinks", lambda *_: None)
        place = {}
    set_trap(path, 3, "SIGKILL")
    kill = at_pass(2, partial(kill_workers, lone))
    Q, R = distla.qr(Trapped.array(path), client=lone, progress=kill, **options, **place)
    assert list(tmp_path.glob("A.zarr.c.3.0.*")), "the worker was killed within the first pass"
    if not is_shared:
        kill_workers(lone)
    np.testing.assert_allclose(lone.compute(Q).result() @ R, A, atol=1e-14)


def kill_workers(client):
    pids = client.run(os.getpid)
    for pid in pids.values():
        os.kill(pid, signal.SIGKILL)
    eventually(lambda: pids.keys().isdisjoint(client.nthreads()))


def test_the_log_names_a_stopped_worker_that_has_no_others(path, lone, monkeypatch, caplog):
    monkeypatch.setattr(TUNING, "late_seconds", 1.5)
    monkeypatch.setattr(TUNING, "poll_seconds", 0.1)
    lone.wait_for_workers(1)
    set_trap(path, 3, "SIGSTOP")
    line = f"No answer from the worker at {min(lone.nthreads())} on {os.uname().nodename}"
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(distla.qr, Trapped.array(path), mode="r", client=lone)
        try:
            eventually(lambda: list(Path(path).parent.glob("A.zarr.c.3.0.*")))
            eventually(lambda: line in caplog.text)
        finally:
            release(path)
    np.testing.assert_allclose(job.result().R.T @ job.result().R, A.T @ A, atol=1e-14)


def test_the_log_says_once_that_there_are_no_workers(monkeypatch, caplog):
    monkeypatch.setattr(TUNING, "late_seconds", -1)
    roster = Roster(None)
    for _ in range(4):
        roster.tell_of_silence({})
    assert caplog.messages == ["The cluster has no workers. Waiting up to 10 min for one."]


def test_newcomers_get_work_within_the_pass_and_are_counted_at_the_next(path, monkeypatch):
    monkeypatch.setattr(TUNING, "late_seconds", 0.3)
    monkeypatch.setattr(TUNING, "poll_seconds", 0.05)
    totals = {}
    with local_cluster(None, processes=False, n_workers=1) as client:

        def grow(event):
            totals[event.number] = event.total
            if (event.number, event.done) == (1, 0):  # the pass has been cut for one worker
                client.cluster.scale(3)
                client.wait_for_workers(3)
                set_trap(path, 0, "hang")

        try:
            result = distla.svd(Trapped.array(path), 3, client=client, progress=grow, cache=False)
        finally:
            release(path)
    assert totals[1] == 3 and totals[2] >= 6 and result.report.workers >= 2
    np.testing.assert_allclose(result.s, 0.75 ** np.arange(3))


def work_of(runs, **options):
    def cut(runs, cores):
        return graph.evenly(runs, 3 * cores, options.get("step", 1))

    return graph.Work(None, runs, print, print, cut, **options)


@pytest.mark.parametrize("seed", range(30))
def test_any_receipts_leave_each_block_in_one_task(tmp_path, seed):
    rng, receipts = np.random.default_rng(seed), Receipts(Folder(str(tmp_path)))
    step, runs = int(rng.choice([1, 4])), [range(0, 40), range(48, 101)]
    for start in rng.integers(0, 100, 12).tolist():  # overlapping, and not aligned
        receipts.save(range(start, start + int(rng.integers(1, 30))), 0, (), ())
    finished = {range(12, 24): graph.TaskRef("a"), range(36, 52): graph.TaskRef("b")}
    built = graph.build(work_of(runs, receipts=receipts, step=step), 3, 3, finished)
    assert [i for share in built.shares for i in share] == [
        *range(12),
        *range(24, 36),
        *range(52, 101),
    ]
    assert not any(share.start % step for share in built.shares)


def test_a_hundred_nodes_get_few_tasks_and_operands_by_a_tree():
    matrix, cores = distla.open_matrix(np.broadcast_to(1.0, (1_250_000_000, 1000))), 6400  # 10 TB
    work = graph.Work(
        None, [range(312_500)], print, print, lambda *given: graph.share_out(matrix, *given, 0)
    )
    built = graph.build(work, cores, cores, {})
    assert len(built.leaves) == cores and len(built.nodes) < 1.25 * cores
    takers = Counter(key for node in built.nodes.values() for key in node.dependencies)
    assert max(takers.values()) <= 16 + 8 + 8, "its workers, further copies, and some merges"


def test_a_factors_files_are_sized_by_its_own_bytes(tmp_path, path, monkeypatch):
    monkeypatch.setattr(Resources, "of_this_process", lambda: Resources(1, 1, 10**9, False))
    result = distla.svd(path, 3, out=tmp_path / "out", cache=False)
    sizes = [file.stat().st_size for file in (tmp_path / "out/U").glob("c*")]
    assert sizes == [TUNING.block_bytes] * 6, "an eighth of the input's 48 blocks"
    assert_equal_to_rounding(result, distla.svd(A, 3))


def test_the_caller_does_not_touch_each_file_of_a_factor(tmp_path, monkeypatch, four):
    monkeypatch.setattr(TUNING, "block_bytes", 8 * 4 * 8)
    monkeypatch.setattr(TUNING, "save_thrift", 1e6)
    calls = []

    def counting(usual):
        return lambda *given, **options: calls.append(str(given[0])) or usual(*given, **options)

    for name in ("stat", "lstat", "replace", "unlink", "open"):
        monkeypatch.setattr(os, name, counting(getattr(os, name)))

    def count(blocks):
        np.save(path := tmp_path / f"{blocks}.npy", X := gaussian(8 * blocks, 4))
        calls.clear()
        R = distla.qr(path, method="randomized_cholesky", client=four, out=f"{path}.out").R
        found = sum(
            str(tmp_path) in call and "claim" not in call and "partial" not in call
            for call in calls
        )
        assert len(os.listdir(f"{path}.out/Q")) == blocks + 1
        np.testing.assert_allclose(zarr.open_array(f"{path}.out/Q")[:] @ R, X, atol=1e-13)
        return found

    assert count(300) <= count(70) + 10


def test_a_late_worker_cannot_remove_what_has_replaced_a_folder(tmp_path):
    def fill():
        (tmp_path / "Q").mkdir()
        for i in range(100):
            (tmp_path / f"Q/c.{i}.0").touch()

    late = []
    fill()
    with spreading_by(lambda function, batches: late.extend((function, b) for b in batches)):
        Folder(str(tmp_path)).remove("Q")
    fill()
    for function, batch in late:
        function(batch)
    assert late and os.listdir(tmp_path) == ["Q"] and len(os.listdir(tmp_path / "Q")) == 100


@pytest.mark.parametrize("operation", ["lstat", "replace", "unlink", "listdir"])
def test_a_stale_handle_at_each_file_of_the_output_is_harmless(tmp_path, monkeypatch, operation):
    usual, met = getattr(os, operation), set()

    def stale_once(path, *given, **options):
        name = str(given[0] if given else path)
        if "out.zarr/" in name and name not in met and ".partial" not in name:
            met.add(name)
            raise OSError(errno.ESTALE, "Stale file handle")
        return usual(path, *given, **options)

    monkeypatch.setattr(TUNING, "retry_delays", (0.0,) * 4)
    monkeypatch.setattr(os, operation, stale_once)
    Q, R = distla.qr(A, out=tmp_path / "out.zarr")
    assert met and sorted(os.listdir(tmp_path / "out.zarr")) == ["Q", "R", "zarr.json"]
    np.testing.assert_allclose(Q @ R, A, atol=1e-14)


def test_an_error_after_a_pass_keeps_it_and_more_memory_then_helps(tmp_path, monkeypatch):
    def memory(megabytes):
        monkeypatch.setattr(TUNING, "baseline_bytes", 0)
        monkeypatch.setattr(Resources, "memory_budget", int(megabytes * 1e6))

    monkeypatch.setattr("distla._linalg.low_rank.schedule._MOST_SUBSPACE_STEPS", 3)
    X, options = gaussian(400, 200), {"tol": 0.3, "method": "subspace", "out": tmp_path / "out"}
    memory(0.9)
    with pytest.raises(distla.InputError, match="Give workers more"):
        distla.svd(X, **options)
    memory(9)
    report = distla.svd(X, **options).report
    assert report.resumed_passes >= 3 and report.error <= 0.3


def test_a_log_has_times_the_attempt_and_the_nodes(tmp_path, path):
    interrupted(distla.qr, path, number=2, out=tmp_path / "out")
    with open(tmp_path / "log", "w") as log:
        words = [sys.executable, "-m", "distla", "qr", path, "--out", tmp_path / "out"]
        subprocess.run(words, stderr=log, check=True, env=os.environ | {"SLURMD_NODENAME": "n7"})
    lines = (tmp_path / "log").read_text().splitlines()
    assert all(time.strptime(line[:19], "%Y-%m-%d %H:%M:%S") for line in lines)
    assert re.fullmatch(r"Attempt 2, with \d+% of read 2 .* saved: .* on n7\.", lines[0][20:])


def test_info_and_the_log_tell_how_much_of_a_pass_is_saved(
    tmp_path, path, monkeypatch, eager_saves, capsys
):
    """One thread, with three tasks of 16 blocks. The log speaks before any has ended."""
    monkeypatch.setattr(TUNING, "log_seconds", 0.02)
    monkeypatch.setattr(Resources, "of_this_process", lambda: Resources(1, 1, 10**9, False))
    options, save = {"mode": "r", "out": tmp_path / "out", "progress": True}, Receipts.save

    def save_and_stop(receipts, done, *rest):
        save(receipts, done, *rest)
        if len(done) == 12:
            eventually(lambda: "read 1 (factoring): 25%, " in capsys.readouterr().err)
            raise distla.RunError("the time is up")

    with monkeypatch.context() as patch, pytest.raises(distla.RunError):
        patch.setattr(Receipts, "save", save_and_stop)
        distla.qr(path, **options)
    state = run_command("info", options["out"], "--json").json
    assert (state["passes_done"], state["saved_of_it"]) == (0, 0.25)
    said = run_command("info", options["out"]).stdout
    assert re.search(r"latest pass +read 1 \(factoring\)\nsaved of it +25%", said)
    assert distla.qr(path, **options).report.reads == 0.75
    assert re.search(r"done in .*B/s, 25% from the checkpoint\n", capsys.readouterr().err)


def test_a_resumed_pass_has_no_pace_until_it_moves_and_is_whole_only_at_its_end():
    for saved in range(1, 48):
        (gauge := progress.Gauge(nbytes=10**9)).begin_round([range(48)], saved)
        assert display._pace(gauge) == f"{saved / 48:.0%} from the checkpoint"
    gauge.begin_round([range(48)], counted=lambda: 60)  # a worker died, and its blocks came again
    assert gauge.share == 47 / 48


def test_the_pace_of_a_resumed_pass_is_that_of_its_own_work(monkeypatch):
    monkeypatch.setattr(progress.Gauge, "seconds", 10.0)
    gauge, shares = progress.Gauge(nbytes=10**9), [range(50), range(50, 60), range(60, 100)]

    def pace():
        assert json.dumps(dataclasses.asdict(gauge.event()))  # users log them so
        return display._pace(gauge)

    gauge.begin_round(shares, done_before=50)
    gauge.end_task(shares[0])
    assert pace() == "50% from the checkpoint"
    gauge.end_task(shares[1])
    assert pace() == "40.0 s left, 10 MB/s, 50% from the checkpoint"


@pytest.mark.parametrize("on_workers", [False, True])
def test_the_log_counts_the_blocks_of_a_task_that_has_not_ended(
    path, request, monkeypatch, capsys, on_workers
):
    """All but block 47 are read, and no task has saved anything."""
    monkeypatch.setattr(TUNING, "log_seconds", 0.05)
    monkeypatch.setattr(TUNING, "poll_seconds", 0.05)
    monkeypatch.setattr(TUNING, "late_seconds", 1000)
    client = request.getfixturevalue("four") if on_workers else None
    if not on_workers:
        monkeypatch.setattr("distla._driver.execute.backend_for", lambda *_: Threads())
    set_trap(path, 47, "hang")
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(distla.qr, Trapped.array(path), mode="r", client=client, progress=True)
        try:
            eventually(lambda: "read 1 (factoring): 98%, " in capsys.readouterr().err)
        finally:
            release(path)
        assert job.result().report.passes == 1


@pytest.mark.parametrize(
    ("read", "told"),
    [(1, ["read 1 (making a working copy)", None]), (2, ["read 2 (factoring)", 0])],
)
def test_info_counts_a_working_copy_as_the_log_does(tmp_path, monkeypatch, read, told):
    def stop(event):
        if event.read == read:
            raise KeyboardInterrupt

    monkeypatch.setattr(TUNING, "largest_slab_bytes", 1000)
    path = to_zarr(tmp_path / "columns.zarr", A, (len(A), 6))
    with pytest.raises(KeyboardInterrupt):
        distla.qr(path, mode="r", out=tmp_path / "out", progress=stop)
    state = run_command("info", tmp_path / "out", "--json").json
    assert [state["latest_pass"], state["saved_of_it"]] == told
    assert told[0] in run_command("info", tmp_path / "out").stdout

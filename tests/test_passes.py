"""Few reads and flat memory, measured from outside."""

import asyncio
import gc
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from helpers import Counted, local_cluster, orthogonality_loss, planted, relative_error, to_zarr

import distla
from distla._engine import layout, process
from distla._engine.resources import Resources
from distla._engine.workers import Workers
from distla._tuning import TUNING

A = planted(4000, 120, np.arange(1, 121) ** -1.0)
CALLS = {
    "tsqr, R only": (distla.qr, {"mode": "r"}, 1),
    "tsqr": (distla.qr, {"method": "tsqr"}, 1),
    "randomized Cholesky": (distla.qr, {"method": "randomized_cholesky"}, 3),
    "direct": (distla.svd, {"tol": 0.1, "method": "direct"}, 2),
    "direct, no U": (distla.svd, {"rank": 5, "method": "direct", "compute_u": False}, 1),
    "krylov": (distla.svd, {"rank": 5, "method": "krylov", "power_iterations": 2}, 4),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("on_cluster", [False, True])
def test_the_reported_passes_are_the_reads(tmp_path, small_blocks, request, name, on_cluster):
    call, options, reads = CALLS[name]
    path = to_zarr(tmp_path / "A.zarr", A, (250, 50))
    client = request.getfixturevalue("client") if on_cluster else None
    report = call(Counted.array(path), cache=False, client=client, **options).report
    assert Counted.reads(path) == report.passes == report.reads == reads


def test_decoded_blocks_are_cached_and_dropped_at_the_end(tmp_path, small_blocks, client):
    path = to_zarr(tmp_path / "A.zarr", A, (250, 120))
    options = {"method": "subspace", "power_iterations": 6}
    report = distla.svd(Counted.array(path), 5, **options).report
    assert (report.passes, report.reads, Counted.reads(path)) == (8, 1, 1)
    assert not process._cache
    report = distla.svd(Counted.array(path), 5, client=client, **options).report
    assert report.reads == pytest.approx(Counted.reads(path) - 1, abs=1e-3)
    assert report.reads <= 2, "a block is decoded again only by a worker that steals it"
    assert not any(client.run(lambda: len(process._cache)).values())


def test_a_dask_chunk_is_computed_once_a_pass(small_blocks):
    computed = []
    x = da.from_array(A, (333, 50)).map_blocks(lambda c: (computed.append(1), c)[1], meta=A[:0])
    report = distla.svd(x, 5, method="krylov").report
    assert len(computed) == report.passes * x.npartitions


@pytest.fixture
def little_memory(monkeypatch):
    """Two threads with 8 MB to plan on, and no factor kept in memory."""
    monkeypatch.setattr(Resources, "of_this_process", lambda: Resources(1, 2, 260 * 10**6))
    monkeypatch.setattr(TUNING, "in_memory_bytes", 0)


def traced_peak(action):
    gc.collect()
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("chunks", [(60_000, 2), (60_000, 40)])
def test_chunks_too_large_to_decode_together_are_staged_once(tmp_path, little_memory, chunks):
    X = planted(60_000, 40, 0.7 ** np.arange(40))
    path = to_zarr(tmp_path / "X.zarr", X, chunks)
    source = Counted.array(path) if chunks[1] == 2 else path
    result, peak = traced_peak(lambda: distla.svd(source, 5, method="krylov", seed=0))
    assert peak < 0.8 * X.nbytes
    assert Counted.reads(path) == (chunks[1] == 2)
    np.testing.assert_allclose(result.s, distla.svd(X, 5, method="krylov", seed=0).s, rtol=1e-12)


@pytest.mark.parametrize("name", CALLS)
def test_memory_does_not_grow_with_the_rows(tmp_path, little_memory, name):
    call, options, _ = CALLS[name]

    def peak(rows):
        X = to_zarr(tmp_path / f"{rows}.zarr", np.tile(A[:, :30], (rows // 4000, 1)), (2000, 30))
        return traced_peak(lambda: call(X, cache=False, **options))[1]

    peak(20_000)  # imports
    assert peak(320_000) <= 1.25 * peak(32_000) + 500_000


def test_a_matrix_four_times_the_workers_memory_is_factored_without_spilling(tmp_path):
    rows, repeats = planted(40_000, 100, 0.8 ** np.arange(100)), 80
    stored = zarr.create_array(
        tmp_path / "X.zarr",
        shape=(len(rows) * repeats, 100),
        chunks=rows.shape,
        dtype="f8",
        compressors=None,
    )
    stored[: len(rows)] = rows
    for i in range(1, repeats):  # 2.56 GB to read, and 32 MB of disk
        (tmp_path / f"X.zarr/c/{i}").mkdir()
        (tmp_path / f"X.zarr/c/{i}/0").hardlink_to(tmp_path / "X.zarr/c/0/0")

    def state(dask_worker):
        with open("/proc/self/status") as status:
            peak = next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))
        assert dask_worker.data.cumulative_metrics["memory-read", "count"]
        return peak, dask_worker.data.cumulative_metrics["disk-write", "count"]

    options = {"tol": 0.1, "method": "krylov", "block_size": 20, "seed": 0}
    with local_cluster(memory_limit="320MB") as client:
        workers = set(client.nthreads())
        plan = distla.plan(distla.svd, stored, client=client, **options)
        result = distla.svd(stored, client=client, out=tmp_path / "out", **options)
        states = client.run(state)
    assert set(states) == workers, "no worker was restarted"
    for peak, spilled in states.values():
        assert not spilled
        assert plan.memory / 2 <= peak <= plan.memory <= 320e6
    projected = rows @ result.Vh.T @ result.Vh
    assert relative_error(rows, projected) == pytest.approx(result.report.error, rel=1e-9)
    assert result.report.error <= 0.1
    assert 11 <= len(result.s) <= 13, "the least rank, and 5% + 2 above it"
    np.testing.assert_allclose(result.s[:11], repeats**0.5 * 0.8 ** np.arange(11), rtol=0.01)


def test_the_task_count_does_not_grow_with_the_blocks():
    from distla._engine.graph import share_out

    matrix = distla.open_matrix(np.broadcast_to(1.0, (12_500_000_000, 1000)))  # 100 TB
    blocks = layout.lay_out(matrix, 10**9).blocks
    shares = share_out(matrix, [range(blocks)], 1000, 0)
    assert blocks > 10**6 and len(shares) <= 4096
    assert [share.start for share in shares[1:]] == [share.stop for share in shares[:-1]]
    assert (shares[0].start, shares[-1].stop) == (0, blocks)


@pytest.mark.parametrize(
    ("rows", "result_bytes", "tasks"), [(12_800, 10**6, 2), (12_800, 10**4, 6), (200_000, 10**6, 6)]
)
def test_a_brief_pass_with_a_large_result_has_one_task_for_each_core(rows, result_bytes, tasks):
    from distla._engine.graph import share_out

    matrix = distla.open_matrix(np.broadcast_to(np.float32(1), (rows, 2000)))
    assert len(share_out(matrix, [range(16)], 2, result_bytes)) == tasks


@pytest.mark.parametrize("method", ["tsqr", "auto"])
def test_factors_stay_on_workers_that_share_no_folder(small_blocks, client, monkeypatch, method):
    monkeypatch.setattr(Workers, "unseen", lambda self, paths: {path: ["w"] for path in paths})
    Q, R = distla.qr(A[:, :20], method=method, client=client)
    Q = client.compute(Q).result()
    assert orthogonality_loss(Q) < 1e-13 and relative_error(A[:, :20], Q @ R) < 1e-14


def test_temporary_factors_last_as_long_as_their_array(tmp_path, small_blocks, client):
    U = distla.svd(A, 5, client=client, scratch=tmp_path).U
    part = U[1234:50:-7, 1]
    expected = np.asarray(U)[1234:50:-7, 1]
    del U
    gc.collect()
    np.testing.assert_array_equal(part, expected)
    del part
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_the_current_client_is_used_with_one_blas_thread(client, tmp_path):
    from dataclasses import dataclass

    import threadpoolctl

    from distla._engine.backend import backend_for
    from distla._engine.run import Run
    from distla._kernels.base import Kernel

    def threads():
        return max(
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        )

    @dataclass(frozen=True)
    class Threads(Kernel):
        def leaf(self, panel, start):
            return threads()

        def merge(self, upper, lower):
            return max(upper, lower)

    client.run(lambda: threadpoolctl.threadpool_limits(2) and None)
    try:
        with client.as_current(), Run(matrix := distla.open_matrix(A), backend_for()) as run:
            assert distla.svd(A, 2).report.workers == 2
            assert run.reduce(matrix, Threads()) == 1
        assert set(client.run(threads).values()) == {2}, "the workers' own setting is restored"
    finally:
        client.run(lambda: threadpoolctl.threadpool_limits(1) and None)


def test_workers_with_another_version_or_none_are_refused(client):
    def pretend(version):
        import sys

        module = sys.modules.get("distla") or sys.modules["hidden"]
        sys.modules["hidden"], module.__version__ = module, version
        sys.modules["distla"] = module if version else None

    client.run(lambda: distla.__version__)
    try:
        for version, message in (("0.0.1", "has distla 0.0.1"), (None, "has no distla")):
            client.run(pretend, version)
            with pytest.raises(distla.InputError, match=message):
                distla.svd(A, 2, client=client)
    finally:
        client.run(pretend, distla.__version__)


def test_workers_that_cannot_see_the_input_are_refused(client, tmp_path):
    matrix = distla.open_matrix(to_zarr(tmp_path / "A.zarr", A))
    (tmp_path / "A.zarr").rename(tmp_path / "elsewhere.zarr")
    with pytest.raises(distla.InputError, match=r"cannot see .*A\.zarr"):
        distla.svd(matrix, 2, client=client)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_progress_goes_from_nothing_to_all_in_each_pass(small_blocks, request, on_cluster):
    events, client = [], request.getfixturevalue("client") if on_cluster else None
    report = distla.svd(A, 5, method="krylov", progress=events.append, client=client).report
    for number in range(1, len(report.history) + 1):
        done = [event.done / event.total for event in events if event.number == number]
        assert done == sorted(done) and (done[0], done[-1]) == (0, 1)
    assert any(0 < event.done < event.total for event in events)


class Slow(Counted):
    async def get(self, key, prototype, byte_range=None):
        await asyncio.sleep(0.25 * key.startswith("c/"))
        return await super().get(key, prototype, byte_range)


def test_progress_on_a_cluster_moves_while_reads_are_still_queued(client, tmp_path, small_blocks):
    path, seen = to_zarr(tmp_path / "A.zarr", A, (250, 120)), []
    distla.qr(
        Slow.array(path),
        mode="r",
        client=client,
        progress=lambda event: event.done == 1 and seen.append(Counted.reads(path)),
    )
    assert seen and seen[0] < 1


def test_a_file_that_is_compressed_across_the_pass_is_still_cut_into_blocks(tmp_path):
    A = scipy.sparse.random_array((200_000, 50), density=0.1, format="csc", rng=0)
    scipy.sparse.save_npz(tmp_path / "A.npz", A, compressed=False)
    assert distla.plan(distla.svd, tmp_path / "A.npz", 2).blocks > 4

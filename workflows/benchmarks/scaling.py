"""How time, memory and the scheduler's load change with rows, workers and blocks.

python -m workflows.benchmarks.scaling [--data FOLDER]
"""

from __future__ import annotations

import argparse
import contextlib
import itertools
import os
import pickle
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client

import distla
from distla._engine import graph
from distla._engine.checkpoint.receipts import Receipts
from distla._engine.folder import Folder
from distla._engine.reading import Reader
from distla._tuning import TUNING
from workflows.benchmarks import measure
from workflows.benchmarks.__main__ import warm_up
from workflows.benchmarks.data import Data


def median_usage(
    client: Client, call: Any, *arguments: Any, **options: Any
) -> tuple[float, int, int]:
    """Seconds; and the peak bytes of all processes together, and of the largest worker."""
    warm_up(client)
    usages = []
    for _ in range(3):
        measure.read_seconds(client, arguments[0])
        with tempfile.TemporaryDirectory() as folder, measure.measured(client) as usage:
            call(*arguments, out=f"{folder}/out", seed=0, **options)
        usages.append(usage)
    total, worker = (
        max(u.here + sum(u.workers) for u in usages),
        max(max(u.workers) for u in usages),
    )
    return float(np.median([u.seconds for u in usages])), total, worker


def with_more_rows(folder: Path) -> None:
    print("Ten times the rows")
    small, large = Data(folder / "scale-0.1", 0.1), Data(folder / "scale-1")
    jobs: dict[str, Any] = {
        "qr": (distla.qr, Data.product, {}),
        "svd": (distla.svd, lambda data: data.slow_decay()[0], {"rank": 50}),
        "pca": (distla.pca, Data.images, {"rank": 50}),
    }
    for name, (call, matrix, options) in jobs.items():
        found = []
        for path in (matrix(small), matrix(large)):
            with measure.cluster(memory="2GB") as client:
                plan = distla.plan(call, path, **options)
                found.append((*median_usage(client, call, path, **options), plan.memory))
        (t0, m0, w0, p0), (t1, m1, w1, p1) = found
        print(
            f"  {name}: time {t0:.2f} → {t1:.2f} s (×{t1 / t0:.1f}); "
            f"memory in all {m0 / 1e6:.0f} → "
            f"{m1 / 1e6:.0f} MB (×{m1 / m0:.2f}); a worker {w0 / 1e6:.0f} and {w1 / 1e6:.0f} MB, "
            f"planned {p0 / 1e6:.0f} and {p1 / 1e6:.0f}",
            flush=True,
        )


def with_two_workers(folder: Path) -> None:
    path, seconds = Data(folder / "scale-1").images(), []
    for workers in (1, 2):
        with measure.cluster(workers, "2GB") as client:
            seconds.append(median_usage(client, distla.pca, path, rank=50)[0])
    print(
        f"PCA on one worker {seconds[0]:.2f} s, on two {seconds[1]:.2f} s: "
        f"×{seconds[0] / seconds[1]:.2f}"
    )


def scheduler_load(folder: Path, workers: int, blocks: int, tasks: int | None = None) -> None:
    """One TSQR pass over a file of zeros, in blocks of 32 rows: all is overhead."""
    A = folder / "zeros.npy"
    np.lib.format.open_memmap(A, "w+", np.float64, (32 * blocks, 8))
    sizes, build, settings = [], graph.build, (TUNING.block_bytes, graph._TASKS_PER_CORE)

    def spy(*arguments: Any, **options: Any) -> Any:
        built = build(*arguments, **options)
        sizes.append((len(built.nodes), len(pickle.dumps(built.nodes))))
        return built

    def moved(dask_worker: Any) -> int:
        return dask_worker.transfer_outgoing_bytes_total

    with measure.cluster(workers, "1GB") as client:
        warm_up(client)
        distla.qr(A, mode="r")
        TUNING.block_bytes, graph.build = 32 * 8 * 8, spy
        graph._TASKS_PER_CORE = tasks // workers if tasks else settings[1]
        try:
            assert distla.plan(distla.qr, A, mode="r").blocks == blocks
            before, cpu = sum(client.run(moved).values()), time.process_time()
            seconds = distla.qr(A, mode="r").report.seconds
            cpu, after = time.process_time() - cpu, sum(client.run(moved).values())
        finally:
            graph.build, (TUNING.block_bytes, graph._TASKS_PER_CORE) = build, settings
    print(
        f"{blocks:,} blocks on {workers} workers: "
        f"{sizes[0][0]} graph nodes, {sizes[0][1] / 1e3:.0f} kB; "
        f"scheduler and client {cpu:.2f} s of CPU in a pass of {seconds:.1f} s; "
        f"{(after - before) / 1e3:.0f} kB between workers",
        flush=True,
    )


def _pass_seconds(client: Client, path: str, out: str, progress: Any = None) -> float:
    result = distla.qr(path, mode="r", client=client, out=out, overwrite=True, progress=progress)
    return float(result.report.history[0]["seconds"])


@contextlib.contextmanager
def _stopped_worker(client: Client) -> Iterator[Any]:
    """Gives a ``progress`` that stops a worker as the pass starts, so that all its work is lost."""
    victim = min(client.run(os.getpid).values())
    try:
        yield lambda event: os.kill(victim, signal.SIGSTOP)
    finally:
        os.kill(victim, signal.SIGCONT)


@contextlib.contextmanager
def _hung_read(client: Client) -> Iterator[None]:
    """The next read of one worker never ends."""

    def set_trap() -> None:
        usual = Reader.read

        def hang(*_: Any) -> Any:
            Reader.read = usual  # type: ignore[method-assign]
            threading.Event().wait()

        Reader.read = hang  # type: ignore[method-assign,assignment]

    client.run(set_trap, workers=[min(client.nthreads())])
    yield


def with_a_late_worker(folder: Path, scratch: str) -> None:
    """The usual time is the median of three passes on the same cluster, just before."""
    data, out = Data(folder / "scale-1"), f"{scratch}/out"
    faults: Any = {"one of four workers stopped": _stopped_worker, "one read hung": _hung_read}
    for path, name in itertools.product((data.product(), data.images()), faults):
        with measure.cluster(4, "2GB") as client:
            warm_up(client)
            measure.read_seconds(client, path)
            usual = np.median([_pass_seconds(client, path, out) for _ in range(3)])
            with faults[name](client) as progress:
                seconds = _pass_seconds(client, path, out, progress)
        print(f"A pass of {usual:.1f} s takes {seconds:.1f} s with {name}", flush=True)


def cost_of_saving(scratch: str) -> None:
    receipts = Receipts(Folder(scratch))
    for name, shape in (("1,000×64", (1000, 64)), ("5,000×5,000", (5000, 5000))):
        total, seconds = np.ones(shape), []
        for stop in (1, 2, 3):
            started = time.perf_counter()
            receipts.save(range(stop), stop - 1, (total,), ())
            seconds.append(time.perf_counter() - started)
        print(f"Saving a sum of {name} takes {np.median(seconds):.4f} s")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="keep the matrices here, for the next run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.data or Path(scratch)).absolute()
        with_more_rows(folder)
        with_two_workers(folder)
        with_a_late_worker(folder, scratch)
        cost_of_saving(scratch)
        scheduler_load(Path(scratch), 2, 100_000)
        scheduler_load(Path(scratch), 16, 100_000)
        scheduler_load(Path(scratch), 16, 100_000, tasks=4096)


if __name__ == "__main__":
    main()

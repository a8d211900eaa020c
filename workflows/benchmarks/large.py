"""Factor matrices larger than the machine's memory, on small workers, and check each answer.

    python -m workflows.benchmarks.large FOLDER [narrow] [rank-50] [--scale 0.1]

narrow    four jobs on 12,500,000×300 (30 GB), with 2 GB a worker
rank-50   the SVD of 2,000,000×2,000 (32 GB), with 1 GB a worker

It needs that much free disk and 15% more, and removes all that it writes.
"""

from __future__ import annotations

import argparse
import math
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from distributed import Client

import distla
from distla import gallery
from distla._store.convert import export
from workflows.benchmarks import measure
from workflows.benchmarks.data import CHUNK_BYTES

TOL = 0.15
#: The chunks of different rows that the rank-50 matrix is dealt from: 640 MB.
POOLED_CHUNKS = 10

#: For each job: its function, its arguments and options, and the check of its result.
Jobs = dict[str, tuple[Any, ...]]


def _worst(found: Any, values: Any) -> float:
    return float(np.abs(found / values[: len(found)] - 1).max())


def _by_rank(path: str, rank: int, values: Any) -> Jobs:
    def check(result: Any) -> tuple[bool, str]:
        verified, error = distla.verify(result, path)["ok"], _worst(result.s, values)
        return verified and error <= 0.01, f"worst σ off by {error:.1e}"

    return {f"svd, rank {rank}": (distla.svd, (path, rank), {}, check)}


def narrow(client: Client, path: str, rows: int, columns: int) -> Jobs:
    A: Any = gallery.power_law(rows, columns, exponent=1.0)
    rhs, values = f"{path}.b.zarr", A.singular_values
    export(A, path, client=client, progress=True)
    export(distla.open_matrix(A.to_dask().sum(axis=1, keepdims=True)), rhs, client=client)

    def by_tolerance(result: Any) -> tuple[bool, str]:
        tails = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
        least, found = np.count_nonzero(tails > TOL * tails[0]), distla.verify(result, path)
        ok = found["ok"] and found["error"] <= TOL and len(result.s) <= 1.05 * least + 2
        return bool(ok), f"rank {len(result.s)} (least {least}), true error {found['error']:.5f}"

    def triangle(result: Any) -> tuple[bool, str]:
        error = _worst(np.linalg.svd(result.R, compute_uv=False), values)
        return error < 1e-10, f"worst σ of R off by {error:.1e}"

    def solution(result: Any) -> tuple[bool, str]:
        error = float(np.abs(result.x - 1).max())
        return error < 1e-9, f"x off by {error:.1e}"

    return _by_rank(path, 20, values) | {
        f"svd, tol {TOL}": (distla.svd, (path,), {"tol": TOL}, by_tolerance),
        "qr, mode r": (distla.qr, (path,), {"mode": "r"}, triangle),
        "lstsq": (distla.lstsq, (path, rhs), {}, solution),
    }


def write_shuffled_copies(path: str, rows: int, columns: int) -> Any:
    """Write at least so many rows with σⱼ = j^−½, at the disk's speed. Returns those values.

    The matrix is c copies of a pool P of rows, each in another order, over √c. So AᵀA = PᵀP, while
    a chunk or a sample of rows is as far from that as in any random matrix.
    """
    step = CHUNK_BYTES // (8 * columns)
    pooled = min(POOLED_CHUNKS, math.ceil(rows / step))
    copies = math.ceil(rows / (pooled * step))
    P: Any = gallery.power_law(pooled * step, columns, exponent=0.5)
    pool, rng = np.asarray(P) / copies**0.5, np.random.default_rng(0)
    order = np.concatenate([rng.permutation(len(pool)) for _ in range(copies)]).reshape(-1, step)
    shape = (order.size, columns)
    zarr.create_array(path, shape=shape, chunks=(step, columns), dtype="<f8", compressors=None)

    def write(i: int) -> None:  # an uncompressed chunk is its bytes, which zarr would copy twice
        (folder := Path(path, "c", str(i))).mkdir(parents=True)
        with open(folder / "0", "wb") as chunk:
            for some in np.array_split(order[i], 32):  # each part stays in the processor's cache
                chunk.write(pool[some])

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(write, range(len(order))))
    return P.singular_values


def rank_50(_: Client, path: str, rows: int, columns: int) -> Jobs:
    return _by_rank(path, 50, write_shuffled_copies(path, rows, columns))


#: What writes the matrix and gives its jobs; the full shape; and a worker's memory.
CASES = {"narrow": (narrow, 12_500_000, 300, "2GB"), "rank-50": (rank_50, 2_000_000, 2000, "1GB")}


def run(client: Client, folder: Path, path: str, jobs: Jobs) -> bool:
    A = distla.open_matrix(path)
    print("{:,} × {:,}, {:.1f} GB".format(*A.shape, A.nbytes / 1e9))
    measure.evict(path)
    one_read = measure.read_seconds(client, path)
    print(f"reading it from the disk, and nothing else: {one_read:.1f} s", flush=True)

    all_right = True
    for i, (name, (call, arguments, options, check)) in enumerate(jobs.items()):
        client.restart()
        measure.evict(path)
        plan = distla.plan(call, *arguments, **options)
        with measure.measured(client) as usage:
            result = call(*arguments, out=folder / f"out{i}", **options)
        ok, finding = check(result)
        passes = [f"{entry['seconds']:.1f}" for entry in result.report.history if entry["input"]]
        print(
            f"{name} ({result.report.method}): {usage.seconds:.1f} s, "
            f"{usage.seconds / one_read:.1f} times one read; {result.report.reads:.2f} reads, "
            f"passes of {', '.join(passes)} s; "
            f"peak {max(usage.workers) / 1e6:.0f} MB a worker (planned {plan.memory / 1e6:.0f}), "
            f"{(usage.here + sum(usage.workers)) / 1e6:.0f} MB in all; "
            f"{finding}{'' if ok else ' WRONG'}",
            flush=True,
        )
        all_right &= ok
        shutil.rmtree(folder / f"out{i}")
    return all_right


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help=f"any of: {' '.join(CASES)}")
    parser.add_argument("--scale", type=float, default=1.0, help="the part of the rows to use")
    options, all_right = parser.parse_intermixed_args(), True
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.cases or CASES:
        make, rows, columns, memory = CASES[name]
        rows = max(columns, int(options.scale * rows))
        needed, free = 1.15 * 8 * rows * columns, shutil.disk_usage(options.folder).free
        if needed > free:
            sys.exit(
                f"This needs {needed / 1e9:.0f} GB in {options.folder}, "
                f"which has {free / 1e9:.0f} GB free."
            )
        with (
            tempfile.TemporaryDirectory(dir=options.folder.absolute()) as folder,
            measure.cluster(memory=memory) as client,
        ):
            path = f"{folder}/A.zarr"
            all_right &= run(client, Path(folder), path, make(client, path, rows, columns))
    sys.exit(not all_right)


if __name__ == "__main__":
    main()

"""Each field's job on input of over three times the workers' memory: killed once, and resumed.

python -m workflows.benchmarks.fields FOLDER     # five minutes, and 3 GB of disk
"""

from __future__ import annotations

import argparse
import contextlib
import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

import distla
from workflows.examples import cell_counts_pca, fares_regression, genotype_pca, sea_temperature_eofs

WORKERS, MEMORY = 2, 350_000_000
GENES = 3000

#: For each field: what writes so many tenths of its files, its input, and the rest of the command.
JOBS: dict[str, tuple[Callable[[Path, int], Any], str, list[str]]] = {
    "climate": (
        lambda folder, tenths: sea_temperature_eofs.make_files(
            folder, 44, 0.138 * (10 / tenths) ** 0.5
        ),
        "sst_*.nc",
        ["pca", "--rank=2", f"--prepare={sea_temperature_eofs.PREPARE}", "--export=eofs.nc"],
    ),
    "cells": (
        lambda folder, tenths: cell_counts_pca.make_files(folder, 5 * tenths, 10_000, GENES),
        "sample*.h5ad",
        ["pca", "--rank=2", f"--prepare={cell_counts_pca.recipe(GENES)}", "--export=cells.h5ad"],
    ),
    "genotypes": (
        lambda folder, tenths: genotype_pca.make_files(folder, 2 * tenths, 1000, 27_000),
        "chr*.bed",
        ["pca", "--rank=2", "--prepare=binomial", "--export=cohort.eigenvec"],
    ),
    "regression": (
        lambda folder, tenths: fares_regression.make_files(folder, 5 * tenths, 900_000),
        "trips",
        ["lstsq", "--rhs-columns=fare", "--intercept", "--weights=w", "--export=fit.csv"],
    ),
}


def attempt(folder: Path, words: list[str], killed_when: Callable[[], bool]) -> dict[str, Any]:
    """Run the command. Returns its report, its seconds and the peaks of its processes."""
    command = [sys.executable, "-m", "distla", *words, "--out=out.zarr", "--json", "--no-progress"]
    command += [f"--workers={WORKERS}", f"--memory={MEMORY}"]
    peaks: dict[psutil.Process, int] = {}
    with tempfile.TemporaryFile() as printed:
        started, job = time.perf_counter(), psutil.Popen(command, cwd=folder, stdout=printed)
        while job.poll() is None:
            with contextlib.suppress(psutil.Error, OSError, IndexError):
                for process in (job, *job.children(recursive=True)):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peaks[process] = 1024 * int(status.split("VmHWM:")[1].split()[0])
            for process in peaks if killed_when() else ():
                with contextlib.suppress(psutil.Error):
                    process.kill()
            time.sleep(0.05)
        printed.seek(0)
        report = json.loads(printed.read() or "{}")
    figures = {"caller": peaks.pop(job), "worker": max(peaks.values())}
    return report | figures | {"wall": time.perf_counter() - started, "status": job.returncode}


def run(name: str, folder: Path, tenths: int, kills: bool) -> bool:
    make, source, (operation, *words) = JOBS[name]
    make(folder, tenths)
    size, words = distla.open_matrix(folder / source).nbytes, [operation, source, *words]

    def has_checkpoint() -> bool:  # a fit has only one pass, so it is killed in that
        job = folder / "out.zarr" / ".distla" / "job.json"
        if operation == "lstsq":
            return job.exists() and time.time() - job.stat().st_mtime > 2
        return any(job.parent.glob("pass-*.npz"))

    attempts = [attempt(folder, words, has_checkpoint)] if kills else []
    attempts.append(last := attempt(folder, words, lambda: False))
    if last["status"] or (kills and not attempts[0]["status"]):
        print(f"{name}: the attempts ended with {[each['status'] for each in attempts]}")
        return False
    result = distla.load(folder / "out.zarr")
    values = result.x if operation == "lstsq" else result.explained_variance_ratio
    worker, caller = (max(each[who] for each in attempts) / 1e6 for who in ("worker", "caller"))
    print(
        "{}, {:,} × {:,}: ".format(name, *last["shape"]),
        f"{size / 1e9:.2f} GB in memory, {size / WORKERS / MEMORY:.1f} times the workers';",
        " + ".join(f"{each['wall']:.0f}" for each in attempts),
        f"s; {last['passes']} passes, {last['resumed_passes']} from the checkpoint;",
        f"peaks of {worker:.0f} MB a worker and {caller:.0f} MB in the caller; {values.round(4)}",
        flush=True,
    )
    return True


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("jobs", nargs="*", help=f"any of: {' '.join(JOBS)}")
    options, all_right = parser.parse_args(), True
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.jobs or JOBS:
        for tenths in (2, 10):
            with tempfile.TemporaryDirectory(dir=options.folder) as folder:
                all_right &= run(name, Path(folder).absolute(), tenths, kills=tenths == 10)
    sys.exit(not all_right)


if __name__ == "__main__":
    main()

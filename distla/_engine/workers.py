"""Running a pass on the workers of a ``distributed`` cluster."""

from __future__ import annotations

import concurrent.futures
import contextlib
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import DataNode
from distributed import Client, Future

from distla._engine import graph, process
from distla._engine.graph import Work
from distla._engine.progress import Gauge
from distla._engine.resources import Resources
from distla._engine.roster import Roster, check_stall, in_background, silent
from distla._engine.rounds import large_graphs, see_through
from distla._errors import InputError
from distla._kernels.blocks import Array
from distla._matrix.arrays import DaskSource
from distla._matrix.source import Source
from distla._tuning import TUNING
from distla._version import __version__

# A question to all workers may hang on one that is cut off; it is given up after this long.
_QUESTION_SECONDS, _FAREWELL_SECONDS = 120.0, 6.0


class Workers:
    def __init__(self, client: Client) -> None:
        self.client, self._roster = client, Roster(client)
        workers = self._roster.present()
        if not workers:  # an adaptive cluster starts workers only when it has a task
            first_task, since = client.submit(int, pure=False), time.monotonic()
            while not (workers := self._roster.present()):
                self._roster.tell_of_silence(workers)
                check_stall(workers, since)
                time.sleep(0.1)
            del first_task
        threads = max(worker["nthreads"] for worker in workers.values())
        limits = [worker["memory_limit"] for worker in workers.values() if worker["memory_limit"]]
        memory = min(limits, default=Resources.of_this_process().memory // len(workers))
        self.resources = Resources(len(workers), threads, int(memory))

    def unseen(self, paths: list[str]) -> dict[str, list[str]]:
        """The workers that cannot see each path. Refuses workers without this version of distla."""

        # Nested, so that it is sent by value to workers that may lack distla.
        def look(paths: list[str]) -> tuple[str, str, list[str]]:
            import importlib
            import os

            try:
                distla = importlib.import_module("distla")
            except ImportError:
                return "no distla", "", []
            node = os.environ.get("SLURMD_NODENAME") or os.uname().nodename
            return f"distla {distla.__version__}", node, [p for p in paths if not os.path.exists(p)]

        answers = self._ask(_QUESTION_SECONDS, look, [path for path in paths if "://" not in path])
        unseen: dict[str, list[str]] = {}
        for worker, (version, node, missing) in answers.items():
            self._roster.nodes[worker] = node
            if version != f"distla {__version__}":
                raise InputError(
                    f"The worker at {worker} has {version}, and this process has distla "
                    f"{__version__}. Install the same version on every worker, and restart them."
                )
            for path in missing:
                unseen.setdefault(path, []).append(worker)
        return unseen

    def _ask(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """The answers of the workers that are alive and not avoided."""
        deadline, answers = time.monotonic() + seconds, None
        with contextlib.suppress(Exception):
            while (left := deadline - time.monotonic()) > 0:
                if answers is None:
                    asked = list(self._roster.threads())
                    run = partial(self.client.run, workers=asked, on_error="ignore")
                    answers = in_background(partial(run, function, *arguments))
                if concurrent.futures.wait([answers], min(left, TUNING.poll_seconds)).done:
                    return answers.result()
                if away := silent(present := self._roster.present()).intersection(asked):
                    self._roster.avoid(away, present)
                    answers = None
        return {}

    @property
    def nodes(self) -> list[str]:
        return sorted(set(self._roster.nodes.values()))

    def recount(self) -> None:
        """Take in the workers that have joined or left."""
        if threads := self._roster.threads():
            self.resources = replace(self.resources, workers=len(threads))

    def compute(self, work: Work, gauge: Gauge) -> tuple[Any, list[Future], list[range]]:
        """See ``see_through``."""
        self._roster.check_open()
        return see_through(self._roster, work, self.resources.cores, gauge)

    def spread(self, function: Callable[[Any], Any], batches: list[Sequence[Any]]) -> list[Any]:
        work = Work(
            function,
            [range(len(batches))],
            _each_batch,
            _joined,
            lambda runs, cores: graph.evenly(runs, cores * graph.tasks_per_core(cores)),
            lambda share, _: DataNode(None, batches[share.start : share.stop]),
        )
        return self.compute(work, Gauge())[0]

    def send(self, A: Source, axis: int, height: int) -> Source:
        """Put a matrix that only this process has on the workers, in slabs along ``axis``."""
        import dask.array

        name, nodes, sizes = f"distla-input-{uuid.uuid4().hex}", {}, []
        for i, start in enumerate(range(0, A.shape[axis], height)):
            span = slice(start, min(start + height, A.shape[axis]))
            key = (name, 0, i) if axis else (name, i, 0)
            block = A.read(A.whole[0], span) if axis else A.read(span, A.whole[1])
            nodes[key] = DataNode(key, block)
            sizes.append(span.stop - span.start)
        chunks = ((A.shape[0],), tuple(sizes)) if axis else (tuple(sizes), (A.shape[1],))
        with large_graphs():
            array = self.client.persist(dask.array.Array(nodes, name, chunks, meta=_meta(A.dtype)))
        return DaskSource(array, A.nonzeros)

    def end(self, run: str, interrupted: bool) -> None:
        if self.client.status == "running":
            if avoided := list(self._roster.avoided()):
                tell = partial(self.client.run, workers=avoided, on_error="ignore")
                in_background(partial(tell, process.end, run, interrupted))
            self._ask(_FAREWELL_SECONDS, process.end, run, interrupted)


def _each_batch(function: Callable[[Any], Any], _: range, round: str, batches: Any) -> list[Any]:
    return list(map(function, batches))


def _joined(_: Any, *lists: list[Any]) -> list[Any]:
    return [item for items in lists for item in items]


def held_matrix(futures: list[Future], heights: list[int], columns: int, dtype: np.dtype) -> Source:
    """The matrix whose runs of rows are these futures."""
    import dask.array

    name = f"distla-factor-{uuid.uuid4().hex}"
    nodes = {(name, i, 0): future for i, future in enumerate(futures)}
    return DaskSource(
        dask.array.Array(nodes, name, (tuple(heights), (columns,)), meta=_meta(dtype))
    )


def _meta(dtype: np.dtype) -> Array:
    return np.empty((0, 0), dtype)

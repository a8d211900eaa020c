"""Running a pass on Dask's threads, in this process."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import dask
import dask.threaded

from distla._engine import process, tally
from distla._engine.graph import Work, build
from distla._engine.progress import Gauge
from distla._engine.resources import Resources
from distla._spread import in_threads


class Threads:
    def __init__(self) -> None:
        self.resources = Resources.of_this_process()

    @property
    def nodes(self) -> list[str]:
        return [process.host()]

    def recount(self) -> None:
        pass

    def compute(self, work: Work, gauge: Gauge) -> tuple[Any, list[Any], list[range]]:
        """In a single round."""
        graph = build(work, self.resources.cores, 1, {})
        if work.receipts:
            work.receipts.lease(graph.round)
        nodes, leaves = dict(graph.nodes), set(graph.leaves)
        for array in dask.optimize(*work.arrays) if work.arrays else ():
            nodes.update(array.__dask_graph__())

        def after_task(key: Any, *_: Any) -> None:
            if key in leaves:
                gauge.end_task(graph.spans[key])

        gauge.begin_round(graph.shares, graph.done_before, partial(tally.here, graph.round))
        pool = ThreadPoolExecutor(self.resources.threads)
        try:
            hooks = [(None, None, None, after_task, None)]
            return (
                dask.threaded.get(nodes, graph.root, pool=pool, callbacks=hooks),
                [],
                graph.shares,
            )
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    spread = staticmethod(in_threads)

    def unseen(self, paths: list[str]) -> dict[str, list[str]]:
        return {}

    def end(self, run: str, interrupted: bool) -> None:
        process.end(run, interrupted)

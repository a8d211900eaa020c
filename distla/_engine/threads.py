"""Running a pass on Dask's threads, in this process."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.threaded

from distla._engine import process
from distla._engine.graph import Graph
from distla._engine.resources import Resources


class Threads:
    def __init__(self) -> None:
        self.resources = Resources.of_this_process()

    def compute(self, graph: Graph, advance: Callable[[], None] | None) -> tuple[Any, list[Any]]:
        """The value of the graph's root. ``advance`` is called as each leaf ends."""
        nodes, leaves = dict(graph.nodes), set(graph.leaves)
        for array in dask.optimize(*graph.arrays) if graph.arrays else ():
            nodes.update(array.__dask_graph__())

        def after_task(key: Any, *_: Any) -> None:
            if advance and key in leaves:
                advance()

        pool = ThreadPoolExecutor(self.resources.threads)
        try:
            hooks = [(None, None, None, after_task, None)]
            return dask.threaded.get(nodes, graph.root, pool=pool, callbacks=hooks), []
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def unseen(self, paths: list[str]) -> dict[str, list[str]]:
        return {}

    def end(self, run: str, interrupted: bool) -> None:
        process.end(run, interrupted)

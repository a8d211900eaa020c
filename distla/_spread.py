"""File operations on many files at once: on a job's workers if it has any, and else in threads."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

#: Gives ``function(batch)`` for each batch, in order.
Runner = Callable[[Callable[[Any], Any], list[Sequence[Any]]], list[Any]]

#: Up to this many items are done on the spot, and no batch has fewer.
FEW = 64
_MOST_BATCHES = 1024
#: Requests to a file system that are under way at once, to hide its latency.
REQUESTS = 16


def in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    pool = ThreadPoolExecutor(REQUESTS)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


_runner: ContextVar[Runner] = ContextVar("runner", default=in_threads)


def spread(function: Callable[[Sequence[T]], R], items: Sequence[T]) -> list[R]:
    """``function`` of each batch of the items, in order.

    It must pickle and give a small result. It may be run twice, if a worker is late or dies.
    """
    if len(items) <= FEW:
        return [function(items)]
    size = max(FEW, -(-len(items) // _MOST_BATCHES))
    return _runner.get()(function, [items[i : i + size] for i in range(0, len(items), size)])


@contextlib.contextmanager
def spreading_by(runner: Runner) -> Iterator[None]:
    token = _runner.set(runner)
    try:
        yield
    finally:
        _runner.reset(token)

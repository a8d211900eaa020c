"""How many blocks the tasks of a round have done. A worker tells that with its heartbeat."""

from __future__ import annotations

import contextlib
import json
import os
import sys
import threading
from collections.abc import Iterable
from typing import Any

from distla._engine import process

# Several jobs may share a worker.
_KEPT_ROUNDS = 8
_METRIC = "distla"

_lock = threading.Lock()
_blocks: dict[str, int] = {}


def count(round: str) -> None:
    """A task has done one more block."""
    with _lock:
        _blocks[round] = _blocks.get(round, 0) + 1
        if len(_blocks) > _KEPT_ROUNDS:
            del _blocks[next(iter(_blocks))]
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError, AttributeError):  # this is no worker
            if _METRIC not in (worker := distributed.get_worker()).metrics:
                worker.metrics = worker.metrics | {_METRIC: _as_text}  # a heartbeat may be in it


def here(round: str) -> int:
    return _blocks.get(round, 0)


def _as_text(_worker: Any) -> str:
    """With the name of the process, in which there may be several workers."""
    with _lock:
        return json.dumps([f"{process.host()} {os.getpid()}", _blocks])


def of_workers(round: str, workers: Iterable[Any]) -> dict[str, int]:
    """By process, from what the scheduler knows of each worker."""
    told = (json.loads(text) for w in workers if (text := w["metrics"].get(_METRIC)))
    return {name: blocks[round] for name, blocks in told if round in blocks}

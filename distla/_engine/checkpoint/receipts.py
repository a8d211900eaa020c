"""Checkpoints inside a pass: each task's result so far, under the number of its first block.

A task reads only its own receipt. So that a later attempt can give it the same first block, an
empty file ``START-STOP`` tells how far each has come. That is only a hint: whatever the tasks of a
pass find here, they have disjoint blocks, and so no block is counted twice.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from distla._engine.checkpoint.packing import pack, read_packed
from distla._engine.folder import Folder
from distla._kernels.blocks import Array
from distla._tuning import TUNING
from distla._units import MB

_HINT, _LEASE = re.compile(r"(\d+)-(\d+)"), "lease-"
# What saving is taken to cost until it has been timed: seconds, and bytes a second.
_LATENCY, _BANDWIDTH = 0.004, 200 * MB


def saving_seconds(size: int) -> float:
    return _LATENCY + size / _BANDWIDTH


@dataclass(frozen=True)
class Receipts:
    folder: Folder
    #: Whether the pass writes tiles, which only the tasks of the current round may.
    leases: bool = False
    seconds: float = field(default_factory=lambda: TUNING.save_seconds)
    thrift: float = field(default_factory=lambda: TUNING.save_thrift)

    def is_due(self, unsaved: float, cost: float, is_last: bool) -> bool:
        """Whether to spend ``cost`` seconds on saving the work of so many."""
        return unsaved >= max(self.thrift * cost, 0 if is_last else self.seconds)

    def save(self, done: range, before: int, recorded: Any, begun: tuple[Array, ...]) -> None:
        """``begun`` has the rows of tiles that are not yet whole; ``before``, the last stop."""
        self.folder.write(f"{done.start}-{done.stop}", b"")
        self.folder.write(str(done.start), pack((done.start, done.stop, recorded, *begun)))
        if before > done.start:
            self.folder.remove(f"{done.start}-{before}")

    def load(self, blocks: range) -> tuple[int, Any, tuple[Array, ...]] | None:
        """The stop, the result and the begun tiles of a task that had no more than these blocks."""
        found = read_packed(self.folder, str(blocks.start))
        is_usable = found and found[0] == blocks.start and found[1] <= blocks.stop
        return (found[1], found[2], found[3:]) if is_usable else None

    def saved(self) -> list[range]:
        """The runs of blocks that probably have a receipt, by their first. They may overlap."""
        names, stops = self.folder.names(), dict[int, int]()
        for hint in filter(None, map(_HINT.fullmatch, names)):
            start, stop = map(int, hint.groups())
            stops[start] = max(stop, stops.get(start, 0))
        starts = sorted(int(name) for name in names if name.isdigit())
        for start in set(starts) - set(stops):  # the first release left no hints
            stops[start] = (read_packed(self.folder, str(start)) or (0, 0))[1]
        return [range(start, stops[start]) for start in starts if stops[start] > start]

    def share(self, blocks: int) -> float:
        """About how much is saved of a pass over so many blocks."""
        count = reached = 0
        for run in self.saved():
            count, reached = count + len(run[max(0, reached - run.start) :]), max(reached, run.stop)
        return min(1.0, count / max(1, blocks))

    def lease(self, round: str) -> None:
        """From now on only the tasks of this round put tiles in place.

        So one that was given up for hung, and wakes, cannot replace its successor's.
        """
        if self.leases:
            for name in self.folder.names():
                if name.startswith(_LEASE):
                    self.folder.remove(name)
            self.folder.write(_LEASE + round, b"")

    def is_leased(self, round: str) -> bool:
        try:
            self.folder.read(_LEASE + round)  # NFS may answer a mere look-up from its cache
        except FileNotFoundError:
            return False
        return True

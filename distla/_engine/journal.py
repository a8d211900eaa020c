"""The checkpoint: the result of every finished pass, under a hash of its operands.

Resuming runs the algorithm again from its first line. A pass whose operands have the recorded
hash returns the recorded result at once; any other pass is run. So algorithms hold no
checkpoint code, and a record can never be applied to operands that it does not belong to.
"""

from __future__ import annotations

from typing import Any

from distla._engine.chunks import Chunks
from distla._engine.claim import Claim
from distla._engine.folder import Folder
from distla._engine.packing import Damaged, pack, unpack
from distla._engine.task import Tally


def passes_done(folder: Folder) -> int:
    """How many passes a checkpoint has recorded."""
    names = (name for name in folder.sizes() if name.startswith("pass-") and name.endswith(".npz"))
    return len({name.split("-")[1] for name in names})


class Journal:
    def __init__(self, folder: Folder, claim: Claim) -> None:
        self.folder, self._claim = folder, claim

    def recall(self, name: str) -> Any:
        """What was recorded under ``name``; None if nothing was, or if it is damaged."""
        return _read(self.folder, f"{name}.npz")

    def record(self, name: str, value: Any) -> None:
        self._claim.check()
        self.folder.write(f"{name}.npz", pack(value))

    def receipts(self, name: str) -> Folder:
        """The folder in which the tasks of a writing pass say how far they have come."""
        folder = self.folder / f"{name}.receipts"
        folder.make()
        return folder

    def finished_runs(self, name: str, sinks: tuple[Chunks, ...]) -> list[tuple[range, Tally]]:
        """Disjoint runs of blocks that an earlier attempt wrote whole, with their results."""
        folder = self.receipts(name)
        receipts = [_read(folder, file) for file in folder.sizes() if file.isdigit()]
        if not any(receipts):
            return []
        written = set.intersection(*(sink.written() for sink in sinks))
        runs: list[tuple[range, Tally]] = []
        for start, stop, recorded in sorted(filter(None, receipts), key=lambda r: r[0]):
            blocks = range(start, stop)
            if written.issuperset(blocks) and (not runs or start >= runs[-1][0].stop):
                runs.append((blocks, Tally(*recorded)))
        return runs


def _read(folder: Folder, name: str) -> Any:
    try:
        return unpack(folder.read(name))
    except (FileNotFoundError, Damaged):
        return None

"""The checkpoint: the result of every finished pass, under a hash of its operands.

Resuming runs the algorithm again from its first line. A pass whose operands have the recorded
hash returns the recorded result at once; any other pass is run. So an algorithm saves no state of
its own, and a record can never be applied to operands that it does not belong to.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from distla._engine.checkpoint.claim import Claim
from distla._engine.checkpoint.packing import pack, read_packed
from distla._engine.checkpoint.receipts import Receipts
from distla._engine.checkpoint.signature import signature
from distla._engine.chunks import Chunks
from distla._engine.folder import Folder
from distla._engine.outputs import make_sinks
from distla._engine.sweep import Pass, Total
from distla._errors import RunError
from distla._kernels.blocks import Array
from distla._matrix.source import digest

_ATTEMPTS, _LATEST = "attempts.json", "latest.json"


def _is_pass(name: str) -> bool:
    return name.startswith("pass-") and name.endswith(".npz")


def passes_done(folder: Folder) -> int:
    """How many passes a checkpoint has recorded."""
    return len({name.split("-")[1] for name in folder.names() if _is_pass(name)})


def latest_pass(folder: Folder) -> tuple[str, float | None] | None:
    """The title of the pass that was begun last, and the share that the checkpoint has of it.

    That is None for a working copy, which lies in scratch.
    """
    try:
        title, name, receipts, blocks = json.loads(folder.read(_LATEST))
    except (FileNotFoundError, ValueError, TypeError):
        return None
    if receipts is None:
        return title, None
    return title, 1.0 if folder.exists(f"{name}.npz") else Receipts(folder / receipts).share(blocks)


def stamp(folder: Folder) -> str:
    """A hash of the names of all finished passes, and of how far the others have come."""
    names = sorted(folder.names())
    done = [name for name in names if _is_pass(name)]
    receipts = (folder / name for name in names if name.endswith(".receipts"))
    return digest(*done, *(str(run) for each in receipts for run in Receipts(each).saved()))


class Journal:
    """One attempt's view of the checkpoint."""

    def __init__(self, folder: Folder, claim: Claim, room: int) -> None:
        self._folder, self._claim = folder, claim
        self._last_pass, self._kept = "start", 0
        #: For each attempt: the passes that were saved before it, and its tasks' memory.
        self._attempts = [*(folder.read_json(_ATTEMPTS) or ()), [passes_done(folder), room]]
        folder.write(_ATTEMPTS, json.dumps(self._attempts).encode())
        self.attempt, self.found = len(self._attempts), latest_pass(folder)

    def room_after(self, passes: int) -> int:
        """The most memory of the attempts that decided what follows so many passes."""
        return max((room for first, room in self._attempts if first <= passes), default=0)

    def keep(self, value: Array) -> Array:
        """``value``, or what an earlier attempt had in its place."""
        self._kept += 1
        return self._settled(self._kept_name(self._kept, value.shape, value.dtype), value)

    def decide(self, question: str, answer: Any) -> Any:
        """The same for a choice, which is known by its name and by the pass that it follows."""
        return self._settled(f"choice-{signature(self._last_pass, question)}", answer)

    def has_kept(self, shape: tuple[int, ...], dtype: Any) -> bool:
        """Whether the next array that an earlier attempt kept is of this kind."""
        return f"{self._kept_name(self._kept + 1, shape, dtype)}.npz" in self._folder.names()

    def has_pass(self, number: int) -> bool:
        return any(name.startswith(f"pass-{number:03}-") for name in self._folder.names())

    def _kept_name(self, count: int, shape: tuple[int, ...], dtype: Any) -> str:
        return f"kept-{signature(self._last_pass, count, shape, dtype)}"

    def _settled(self, name: str, value: Any) -> Any:
        if (recalled := self._recall(name)) is not None:
            return recalled
        self._record(name, value)
        return value

    def complete(
        self,
        sweep: Pass,
        blocks: Sequence[int],
        number: int,
        compute: Callable[[Pass, Sequence[int], Callable[[str, bool], None]], tuple[Any, Total]],
    ) -> tuple[tuple[Chunks, ...], Total, bool]:
        """Compute what is missing of a pass: its outputs, its result, and if all was recalled."""
        A, specs = sweep.matrix, sweep.outputs
        operands: Any = A, sweep.kernel, specs and sweep.layout.height, sweep.sample or ()
        operands += (sweep.tile_blocks,) * (sweep.tile_blocks > 1)
        name = f"pass-{number:03}-{signature(*operands)}"
        self._last_pass, self._kept = name, 0
        sinks = make_sinks(sweep, self._folder, name)
        if (recorded := self._recall(name)) and all(sink.is_whole() for sink in sinks):
            return sinks, Total(*recorded), True

        # A reduction's hash leaves out the height, by which its receipts count blocks.
        own = f"{name}.receipts" if specs else f"sums-{name}-{sweep.layout.height}.receipts"
        receipts = Receipts(self._folder / own, leases=bool(specs))
        receipts.folder.make()

        def note(title: str, is_copy: bool) -> None:
            latest = [title, name, None if is_copy else own, len(blocks)]
            self._folder.write(_LATEST, json.dumps(latest).encode())

        total = compute(replace(sweep, sinks=sinks or None, receipts=receipts), blocks, note)[1]
        if not all(sink.is_whole() for sink in sinks):
            raise RunError(
                f"Chunks that the workers wrote are missing from {self._folder}. "
                "Run the job again to write them anew."
            )
        self._record(name, total.recorded())
        if not specs:  # a writer's are small, and save the rest if one tile is damaged
            with contextlib.suppress(OSError):
                receipts.folder.remove()
        return sinks, total, False

    def _recall(self, name: str) -> Any:
        return read_packed(self._folder, f"{name}.npz")

    def _record(self, name: str, value: Any) -> None:
        self._claim.check()
        self._folder.write(f"{name}.npz", pack(value))

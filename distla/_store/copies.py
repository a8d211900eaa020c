"""Where a job with ``out`` keeps its staged copies until it has finished.

They are made before the job is known well enough to claim its checkpoint, and exports need them
after that is gone. So they have a folder of their own in ``out``, with a claim of its own. With
an explicit ``scratch``, that folder has only the claim and the marks of progress.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
import threading
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from distla._engine.checkpoint.claim import Claim
from distla._engine.folder import Folder
from distla._engine.outputs import scratch_beside
from distla._errors import RunError
from distla._matrix.kept import Keeper
from distla._matrix.scratch import check_scratch_space
from distla._matrix.source import digest
from distla._version import __version__

COPIES = ".distla-staged"
# Empty files, named after a copy and the most of it that was ever saved. So a job that loses its
# scratch after each attempt does not seem to advance.
_MARKS = "marks"
# Every explicit scratch that the attempts have had.
_PLACES = "scratch.json"


def staged_work(out: Folder) -> str:
    """A stamp that changes whenever staging for ``out`` gets further than it has been."""
    return digest(*sorted(_marks(out / COPIES)))


def staged_bytes(out: Folder) -> int:
    """What is saved of the copies that opening the input makes, before there is a checkpoint."""
    return sum(_amounts(out / COPIES).values())


class Copies(Keeper):
    """Nothing is written before the first copy, and nothing at all unless ``is_ours()``."""

    def __init__(self, out: Folder, scratch: Any, is_ours: Callable[[], bool]) -> None:
        default = scratch_beside(out.url) or tempfile.gettempdir()
        super().__init__(os.fspath(scratch or default))
        self._out, self._home, self._is_ours = out, out / COPIES, is_ours
        self._given = os.path.abspath(scratch) if scratch else None
        self._lock, self._may_claim = threading.Lock(), True
        self._claim: Claim | None = None
        self._asked: Counter[str] = Counter()
        self._used: set[Path] = set()
        self._new: set[Path] = set()
        self._marks: dict[str, int] = {}
        self._places: list[str] = []
        self._new_parents: list[Path] = []
        self._had_home = self._home.exists()
        #: Whether the checkpoint in ``out`` is this job's.
        self.is_adopted = False
        if self._had_home:  # refuse a rival at once, also one that stages nothing
            self._claimed()

    def _claimed(self) -> bool:
        if self._may_claim and self._is_ours():
            if self._out.is_local:
                self._new_parents = [p for p in Path(self._home.url).parents if not p.exists()]
            with contextlib.suppress(OSError):  # claiming the checkpoint will say what is wrong
                self._claim = Claim(self._home)
                (self._home / _MARKS).make()
                self._marks = _amounts(self._home)
                self._places = self._home.read_json(_PLACES) or []
        self._may_claim = False
        return self._claim is not None

    def _root(self, scratch: str | None) -> Path:
        if scratch is None:
            return Path(self._home.path("copies"))
        return Path(scratch, f"{COPIES}-{digest(self._out.url)}")

    def folder(self, key: str, size: int) -> Path | None:
        with self._lock:  # the parts of a stack may be opened in threads
            if not ((self._given or self._out.is_local) and self._claimed()):
                return None
            if self._given and self._given not in self._places:
                self._places.append(self._given)
                self._home.write_json(_PLACES, self._places)
            root = self._root(self._given)
            try:
                root.mkdir(0o700, parents=True, exist_ok=True)
            except OSError:  # a temporary folder will say what is wrong
                return None
            if root.stat().st_uid != os.getuid() and os.stat(root.parent).st_mode & 0o002:
                return None  # anyone may have put it there
            self._asked[key] += 1
            path = root / digest(key, str(self._asked[key]), __version__)
            if not path.exists():
                check_scratch_space(root.parent, size)
                path.mkdir()
                self._new.add(path)
            self._used.add(path)
            return path

    def reached(self, folder: Path, amount: int) -> None:
        assert self._claim
        self._claim.check()
        if amount > (most := self._marks.get(folder.name, 0)):
            (self._home / _MARKS).write(f"{folder.name}-{amount}", b"")
            self._unmark(folder.name, most)
            self._marks[folder.name] = amount

    def _unmark(self, name: str, amount: int) -> None:
        if amount:
            (self._home / _MARKS).remove(f"{name}-{amount}")

    def holds(self, path: str) -> bool:
        return Path(path).is_relative_to(self._root(self._given))

    def adopt(self, is_resumed: bool) -> None:
        """The checkpoint is this job's. If it starts over, only the copies that it reads stay."""
        self.is_adopted = True
        if self._claim and not is_resumed:
            self._remove({path for root in self._roots() for path in root.glob("*")} - self._used)

    def _roots(self) -> list[Path]:
        return [self._root(place) for place in [None] * self._out.is_local + [*self._places]]

    def _remove(self, folders: set[Path]) -> None:
        for path in folders:
            shutil.rmtree(path, ignore_errors=True)
            self._unmark(path.name, self._marks.pop(path.name, 0))

    def discard(self, only_new: bool = False) -> None:
        """Remove the copies; or only those that this attempt has begun."""
        if self._claim is None:
            return
        with contextlib.suppress(OSError, RunError):
            if self._home.exists():  # an export may have removed its hidden out
                self._claim.check()
                if only_new and self._had_home:
                    return self._remove(self._new)
            for root in self._roots():
                shutil.rmtree(root, ignore_errors=True)
            self._claim.release(remove_folder=True)
            for parent in self._new_parents:
                parent.rmdir()  # only if it is empty

    def close(self) -> None:
        if self._claim:
            self._claim.release()
        self._claim, self._may_claim = None, False


def _amounts(home: Folder) -> dict[str, int]:
    marks = (name.partition("-") for name in _marks(home))
    return dict(sorted((name, int(most)) for name, _, most in marks if most.isdigit()))


def _marks(home: Folder) -> list[str]:
    return [name for name in (home / _MARKS).names() if not name.startswith(".")]

"""Folders that a job with ``out`` finds again when it resumes, and the copies that are in them.

Such a job passes a ``Keeper`` around as its ``scratch``. With any other ``scratch`` the same code
gets a temporary folder, so a reader need not know which it has.
"""

from __future__ import annotations

import contextlib
import json
import os
import time
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from distla._errors import InputWarning, RunError, warn, withholding
from distla._log import doing
from distla._matrix.scratch import Scratch
from distla._matrix.source import digest
from distla._units import format_bytes, format_share

#: A copy that is being made is saved this often. Each time, it waits for the disk.
SAVE_SECONDS = 20.0
#: A file of this size is forced to disk, and then trusted for as long as its size and time stay.
#: For a smaller one, checking its sum on a resume is cheaper.
TRUSTED_BYTES = 1 << 22

_RECORD = ".copy.json"
_SUMMED_AT_ONCE = 1 << 20


class Keeper(ABC):
    """The path of a job's scratch space, which also gives out folders that outlive the process."""

    def __init__(self, scratch: str) -> None:
        self._scratch = scratch

    @abstractmethod
    def folder(self, key: str, size: int) -> Path | None:
        """The folder for ``key``; if it is new, with room for ``size`` bytes. None if not kept."""

    @abstractmethod
    def reached(self, folder: Path, amount: int) -> None:
        """Note how much work is saved in a folder."""

    def __fspath__(self) -> str:
        return self._scratch

    def __str__(self) -> str:
        return self._scratch

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self._scratch,)  # only the job's own process keeps anything


class KeptFolder:
    """A folder for ``size`` bytes, as an earlier attempt of the job left it under ``key``.

    The key must change with anything that the contents depend on. One that is asked for twice in
    an attempt gives two folders. If ``scratch`` is no ``Keeper``, or there is no key, the folder
    is new, and lives as long as this object.
    """

    def __init__(self, scratch: Any, key: str | None, size: int = 0) -> None:
        path = scratch.folder(key, size) if key and isinstance(scratch, Keeper) else None
        self.is_kept = path is not None
        self._owner: Any = scratch if path else Scratch(scratch, size)
        self.path: Path = path or self._owner.path

    def reached(self, amount: int) -> None:
        """Say how much is saved here, in any unit. More than ever before counts as progress."""
        if self.is_kept:
            self._owner.reached(self.path, amount)

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path, "is_kept": False}


class Copy(KeptFolder):
    """Files that only grow, with a record of how far they are good.

    On opening, they are cut back to the last ``save``, whose ``state`` says where to go on. If
    they are damaged, they are removed, and the state is empty. Unless the copy ``is_whole``, write
    the rest inside ``making``.
    """

    def __init__(self, scratch: Any, key: str | None, size: int = 0) -> None:
        super().__init__(scratch, key, size)
        record = self._restored() if self.is_kept else {}
        self.is_whole: bool = record.get("is_whole", False)
        #: JSON values, which are saved with the files.
        self.state: dict[str, Any] = record.get("state", {})
        self._files: dict[str, list[int]] = record.get("files", {})
        self._warnings: list[str] = record.get("warnings", [])
        #: The bytes that earlier attempts wrote and saved; and the same with this one's.
        self.found = self.written = int(record.get("written", 0))
        #: How much of the source has been read. A reader that knows sets it.
        self.share: Callable[[], float | None] = lambda: None
        self._saved_at = time.monotonic()
        if self.is_whole:
            self._warn()

    @property
    def is_due(self) -> bool:
        """Whether it is time to ``save``."""
        return self.is_kept and time.monotonic() - self._saved_at >= SAVE_SECONDS

    @contextlib.contextmanager
    def making(self) -> Iterator[None]:
        """The copy is whole when this ends. Its warnings are given then, and at each reuse."""
        doing(self, lambda: self._progress(self.share()))
        try:
            with self._keeping() if self.is_kept else contextlib.nullcontext():
                yield
        finally:
            doing(self, None)

    @contextlib.contextmanager
    def _keeping(self) -> Iterator[None]:
        try:
            with withholding() as messages:
                messages += self._warnings
                self._warnings = messages
                yield
            self.is_whole = True
            self.save()
        finally:
            self._warn()

    def _progress(self, share: float | None) -> str:
        parts = [] if share is None else [format_share(share)]
        parts += [f"{format_bytes(self.written)} saved"] * bool(self.written)
        return f"staging a copy: {', '.join(parts)}" if parts else "staging a copy"

    def save(self, **state: Any) -> None:
        """Record the files, which must be closed or flushed, and changes to the state."""
        self.state |= state
        before, self._files = self._files, {}
        for name in set(os.listdir(self.path)) - {_RECORD}:
            with open(self.path / name, "rb") as file:
                status, (done, crc, _) = os.fstat(file.fileno()), before.get(name, (0, 0, 0))
                crc = _checksum(file, done, status.st_size, crc)
                self.written += status.st_size - done
                if status.st_size >= TRUSTED_BYTES:
                    os.fsync(file.fileno())
            self._files[name] = [status.st_size, crc, status.st_mtime_ns]
        self.reached(self.written)  # before the record: it fails if another job has taken over
        record = {"is_whole": self.is_whole, "state": self.state, "files": self._files}
        text = json.dumps(record | {"warnings": self._warnings, "written": self.written})
        with open(partial := self.path / f"{_RECORD}.partial", "w") as target:
            target.write(f"{digest(text)}\n{text}")
            if self.written >= TRUSTED_BYTES:
                target.flush()
                os.fsync(target.fileno())
        os.replace(partial, self.path / _RECORD)
        self._saved_at = time.monotonic()

    def expect(self, path: str | Path, size: int) -> None:
        """Check a file that was appended to. A job that was taken for dead may have woken."""
        if self.is_kept and size and os.path.getsize(path) != size:
            (self.path / _RECORD).unlink(missing_ok=True)
            raise RunError(f"Another job has written to the staged copy {path}. Run this again.")

    def _restored(self) -> dict[str, Any]:
        record: dict[str, Any] = {}
        with contextlib.suppress(FileNotFoundError):  # any other fault may pass
            check, _, text = (self.path / _RECORD).read_text(errors="replace").partition("\n")
            found = json.loads(text) if check == digest(text) else {"files": {}}
            if all(_cut_back(self.path / name, *saved) for name, saved in found["files"].items()):
                record = found
        good = {_RECORD, *record["files"]} if record else set()
        for name in set(os.listdir(self.path)) - good:
            os.unlink(self.path / name)
        return record

    def _warn(self) -> None:
        for message in dict.fromkeys(self._warnings):
            warn(message, InputWarning)


class Bookmark:
    """Where a reader is to start in its source, and where it has got to, as JSON values."""

    def __init__(self, start: Any = None) -> None:
        self.start = start
        #: The reader sets this. It gives the ``start`` that follows the last batch, or None.
        self.place: Callable[[], Any] = lambda: None
        #: How much of the source it has read, if it knows.
        self.share: float | None = None


def spared(folders: list[Any]) -> float:
    """The share of the copies among ``folders`` that earlier attempts made."""
    copies = [folder for folder in folders if isinstance(folder, Copy)]
    return sum(copy.found for copy in copies) / max(1, sum(copy.written for copy in copies))


def unkept(scratch: Any) -> Any:
    """The same scratch space, for copies that no later attempt could recognize."""
    return os.fspath(scratch) if isinstance(scratch, Keeper) else scratch


def _cut_back(path: Path, size: int, crc: int, changed: int) -> bool:
    """Whether a file starts with the bytes that were saved. If so, it loses any others."""
    with open(path, "rb") as file:
        status = os.fstat(file.fileno())
        is_trusted = size >= TRUSTED_BYTES and status.st_mtime_ns == changed
        if status.st_size < size or not (is_trusted or _checksum(file, 0, size, 0) == crc):
            return False
    if status.st_size > size:
        os.truncate(path, size)
    return True


def _checksum(file: Any, start: int, stop: int, crc: int) -> int:
    file.seek(start)
    for at in range(start, stop, _SUMMED_AT_ONCE):
        crc = zlib.crc32(file.read(min(_SUMMED_AT_ONCE, stop - at)), crc)
    return crc

"""The few file operations that results and checkpoints need, on a disk or an object store."""

from __future__ import annotations

import contextlib
import errno
import io
import json
import os
import shutil
import stat
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from distla._errors import InputError, RunError
from distla._retrying import is_of_the_path, retrying
from distla._spread import FEW, spread
from distla._urls import shown


@contextlib.contextmanager
def storage_errors(then: str) -> Iterator[None]:
    """Turn an OSError into a RunError. ``then`` says what to do once the storage is fixed."""
    try:
        yield
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "The disk is full" if is_full else "Reading or writing failed"
        cure = "Free some space" if is_full else "Check the storage"
        raise RunError(f"{cause} ({error}). {cure}, and {then}.") from error


@dataclass(frozen=True)
class Folder:
    """A local folder (an absolute path) or a prefix in an object store (a URL)."""

    url: str

    @classmethod
    def at(cls, where: str | os.PathLike[str]) -> Folder:
        if not isinstance(where, str | os.PathLike) or not os.fspath(where):
            raise InputError(f"{where!r:.80} is not a path or a URL.")
        url = os.fspath(where).removeprefix("file://")
        return cls(url.rstrip("/") if "://" in url else str(Path(url).expanduser().resolve()))

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    def __truediv__(self, name: str) -> Folder:
        return Folder(self.path(name)) if name else self

    def __str__(self) -> str:
        return shown(self.url)

    def path(self, name: str) -> str:
        return f"{self.url}/{name}"

    @property
    def _fs(self) -> Any:
        import fsspec

        try:
            fs = fsspec.url_to_fs(self.url)[0]
        except (ImportError, ValueError) as error:
            raise InputError(
                f"Cannot open {self}: {error}. For s3:// install distla's extra 's3'."
            ) from error
        fs.invalidate_cache()  # other processes write here too
        return fs

    def make(self) -> None:
        if self.is_local:
            os.makedirs(self.url, exist_ok=True)

    def exists(self, name: str = "") -> bool:
        """A fault of the storage is retried and raised, and never taken for an absence."""
        if not self.is_local:
            return retrying(lambda: self._fs.exists(self.path(name).rstrip("/")))
        try:
            retrying(partial(os.lstat, self.path(name).rstrip("/") or "/"))
        except OSError as error:
            if not is_of_the_path(error):
                raise
            return False
        return True

    def names(self) -> list[str]:
        """What is in this folder, from one listing. A folder that is absent has nothing."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return retrying(partial(os.listdir, self.url)) if self.is_local else list(self.sizes())
        return []

    def sizes(self) -> dict[str, int]:
        """The names in this folder, with their sizes."""
        if self.is_local:
            names = self.names()
            found = {k: v for batch in spread(self._sizes, names) for k, v in batch.items()}
            return found | self._sizes([name for name in names if name not in found])
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            listing = retrying(lambda: self._fs.ls(self.url, detail=True))
            return {e["name"].rstrip("/").rpartition("/")[2]: e["size"] for e in listing}
        return {}

    def _sizes(self, names: Sequence[str]) -> dict[str, int]:
        return {name: size for name in names if (size := self.size(name)) is not None}

    def size(self, name: str) -> int | None:
        """None if there is no such file."""
        with contextlib.suppress(FileNotFoundError):
            if self.is_local:
                return retrying(partial(os.lstat, self.path(name))).st_size
            return retrying(lambda: self._fs.size(self.path(name)))
        return None

    def read(self, name: str, start: int | None = None, stop: int | None = None) -> bytes:
        if self.is_local:
            return retrying(Path(self.path(name)).read_bytes)[start:stop]
        return retrying(lambda: self._fs.cat_file(self.path(name), start=start, end=stop))

    def read_json(self, name: str) -> Any:
        """A JSON file's value, or None if it is absent or damaged."""
        try:
            return json.loads(self.read(name))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return None

    @contextlib.contextmanager
    def writing(self, name: str, size: int = 0, durable: bool = False) -> Iterator[IO[bytes]]:
        """Write a file piece by piece, padded with zeros to ``size``. It appears atomically.

        The folder is not created here, so that a task that outlives its job cannot recreate it.
        """
        if not self.is_local:
            yield (data := io.BytesIO())
            self._fs.pipe_file(self.path(name), data.getvalue().ljust(size, b"\0"))
            return
        draft = self.path(f".{uuid.uuid4().hex}.partial")
        try:
            with open(draft, "w+b") as file:
                yield file
                if file.tell() < size:
                    file.truncate(size)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(draft, self.path(name))
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(draft)
            raise

    def write(self, name: str, data: bytes, durable: bool = False) -> None:
        def once() -> None:
            with self.writing(name, durable=durable) as file:
                file.write(data)

        retrying(once)

    def write_json(self, name: str, value: Any) -> None:
        self.write(name, json.dumps(value, indent=1).encode(), durable=True)

    def move(self, names: dict[str, str], to: Folder) -> None:
        """Move files of this folder to new names in another."""
        pairs = list(names.items())
        if len(pairs) > FEW:
            spread(partial(self._move_any, to), pairs)
            pairs = [(old, names[old]) for old in self.names() if old in names]
        self._move(to, pairs)

    def _move_any(self, to: Folder, pairs: Sequence[tuple[str, str]]) -> None:
        with contextlib.suppress(FileNotFoundError):  # it ran before, or cannot see the folder
            self._move(to, pairs)

    def _move(self, to: Folder, pairs: Sequence[tuple[str, str]]) -> None:
        old, new = [self.path(name) for name, _ in pairs], [to.path(name) for _, name in pairs]
        if self.is_local:
            for paths in zip(old, new, strict=True):
                _rename(*paths)
        elif pairs:
            retrying(lambda: self._fs.copy(old, new))
            retrying(lambda: self._fs.rm(old))

    def remove(self, name: str = "", by_way_of: Folder | None = None) -> None:
        """Remove the file or subfolder ``name``, if it exists. By default, remove this folder.

        A large one first gets a name of its own, in ``by_way_of`` or beside it: a worker that is
        late must not remove what has since been written under the old name.
        """
        path = self.path(name).rstrip("/")
        with contextlib.suppress(FileNotFoundError):
            if not self.is_local:
                retrying(lambda: self._fs.rm(path, recursive=True))
            elif stat.S_ISDIR(retrying(partial(os.lstat, path)).st_mode):
                if len(names := Folder(path).names()) > FEW:
                    parent = by_way_of or Folder(os.path.dirname(path))
                    _rename(path, path := parent.path(f".{uuid.uuid4().hex}.removed"))
                spread(partial(Folder(path)._remove_each, by_way_of), names)
                retrying(lambda: shutil.rmtree(path))  # with whatever the workers could not see
            else:
                retrying(partial(os.unlink, path))

    def _remove_each(self, by_way_of: Folder | None, names: Sequence[str]) -> None:
        for name in names:
            self.remove(name, by_way_of)


def _rename(old: str, new: str) -> None:
    has_tried = False

    def once() -> None:
        nonlocal has_tried
        was_tried, has_tried = has_tried, True
        try:
            os.replace(old, new)
        except FileNotFoundError:
            if not (was_tried and os.path.lexists(new)):  # else only the answer was lost
                raise

    retrying(once)

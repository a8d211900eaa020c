"""An array of any number of dimensions, as a format stores it."""

from __future__ import annotations

import contextlib
import errno
import gzip
import itertools
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from distla._errors import InputError, RunError
from distla._formats.storage import Url
from distla._kernels.blocks import Array
from distla._matrix.arrays import slabs_to_hash
from distla._matrix.raw import overlaps
from distla._matrix.scratch import Scratch
from distla._matrix.source import digest, uncounted_in
from distla._retrying import is_of_the_path, retrying

T = TypeVar("T")

#: One slice for each dimension, each with a start and a stop, and no step.
Box: TypeAlias = tuple[slice, ...]


class Stored(ABC):
    """An array that is read a box at a time. Like a ``Source``, it is a small handle."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    #: The shape of a stored chunk; None if the array is stored in one piece.
    chunks: tuple[int, ...] | None = None
    #: Whether part of a chunk can be read without decoding all of it.
    seekable: bool = False
    #: What the format gives for entries that were never written, if it says.
    fill: Any = None
    #: Whether ``unpacked`` works.
    unpackable: bool = False
    cheap: bool = False
    remote: bool = False
    local: bool = False

    @abstractmethod
    def read(self, box: Box) -> Array:
        """A box that is not empty, in the stored dtype."""

    @abstractmethod
    def fingerprint(self) -> str: ...

    def uncounted(self) -> Iterator[Any]:
        return uncounted_in(vars(self).values())

    def prefetch(self, box: Box) -> None:  # noqa: B027
        """Hint that a box is read next."""

    def unpacked(self, box: Box, parent: Any) -> tuple[Stored, Scratch]:
        """A seekable copy of the chunks that ``box`` overlaps, made with little memory."""
        raise NotImplementedError

    def undecoded(self) -> tuple[Stored, bool] | None:
        """The array as bytes, if its entries fit them; and whether −1 then stands for NaN."""
        return (self, False) if self.dtype in (np.int8, np.uint8) else None

    def paths(self) -> list[str]:
        return []

    def describe(self) -> dict[str, Any]:
        return {}

    @property
    def whole(self) -> Box:
        return tuple(slice(0, size) for size in self.shape)


class Resident(Stored):
    """A NumPy array."""

    seekable = cheap = local = True

    def __init__(self, array: Array) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def read(self, box: Box) -> Array:
        return self.array[box]

    def fingerprint(self) -> str:
        return digest(*map(digest, slabs_to_hash(self.array)))


def extent(box: Box) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in box)


def cells(box: Box, chunks: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Box, Box]]:
    """The chunks that a box overlaps: index, part of the chunk, part of the box."""
    for cell in itertools.product(*map(overlaps, box, chunks)):
        index, within, target = zip(*cell, strict=True)
        yield index, within, target


def file_stamp(*paths: str) -> str:
    """A fingerprint of local files from their sizes and times, so that they may be moved."""
    found = (patiently(partial(os.stat, path)) for path in paths)
    return digest(*(f"{status.st_size}:{status.st_mtime_ns}" for status in found))


def patiently(look: Callable[[], T]) -> T:
    """List or look at an input's files. A fault of the storage is retried, then a ``RunError``."""

    def once() -> T:
        try:
            return look()
        except OSError as error:
            if is_of_the_path(error):
                raise InputError(_cannot_read(error)) from error
            raise

    try:
        return retrying(once)
    except OSError as error:
        cure = "Check the storage, and run the job again: with out, it resumes."
        raise RunError(f"{_cannot_read(error)} {cure}") from error


def kind_of(error: OSError) -> type[Exception]:
    """``RunError`` for a fault of the storage. A decoder's complaint has no number."""
    return RunError if error.errno and not is_of_the_path(error) else InputError


def _cannot_read(error: OSError) -> str:
    return f"Cannot read {error.filename or 'the input'}: {error.strerror or error}."


def source_stamp(sources: Iterable[str | Url], options: str = "") -> str:
    """A fingerprint of local files or URLs, and of the options that they are read with."""
    stamps = (
        info_stamp(retrying(s.info)) if isinstance(s, Url) else file_stamp(s) for s in sources
    )
    return digest(*stamps, options)


def info_stamp(info: dict[str, Any]) -> str:
    """What identifies a version of a file, from fsspec's description of it."""
    names = ("ETag", "etag", "CRC", "Last-Modified", "last_modified", "mtime", "created")
    return f"{info.get('size')}:{next((info[name] for name in names if name in info), '')}"


def damaged(what: str, reason: object) -> InputError:
    return InputError(
        f"{what} is truncated or corrupt ({str(reason).rstrip('.'):.200}). "
        "Restore it, or write it again."
    )


def is_transient(error: BaseException) -> bool:
    """Whether an error comes from the machine or the network, rather than from damaged data."""
    # EINVAL comes from seeking to an invalid offset that a damaged header gave.
    if isinstance(error, gzip.BadGzipFile) or getattr(error, "errno", None) == errno.EINVAL:
        return False
    return isinstance(error, OSError | MemoryError | RunError) or type(error).__module__.startswith(
        ("aiohttp", "botocore", "aiobotocore", "obstore")
    )


@contextlib.contextmanager
def reporting_damage(
    what: str, transient: Callable[[Exception], bool] = is_transient
) -> Iterator[None]:
    """Turn a decoder's errors into an ``InputError`` that names ``what``, unless transient."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if transient(error):
            raise
        raise damaged(what, error) from error

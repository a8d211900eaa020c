"""A table's numbers and labels, copied once to raw files in scratch space."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from distla._errors import InputError
from distla._formats.dense.raw_file import RawFile
from distla._formats.dense.stored import Box, file_stamp, info_stamp
from distla._formats.groups.labels import labels_of
from distla._formats.storage import Url
from distla._formats.tables.options import TableReading
from distla._kernels.blocks import Array
from distla._matrix.kept import Copy
from distla._matrix.source import digest

# Labels become integers only if nothing is lost: 007 stays text.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_OFFSET = np.dtype(np.int64)

#: Whether a table is opened only for its layout, so that a reader that can should not copy it.
is_describing: ContextVar[bool] = ContextVar("is_describing", default=False)


@contextlib.contextmanager
def describing() -> Iterator[None]:
    token = is_describing.set(True)
    try:
        yield
    finally:
        is_describing.reset(token)


def stage_rows(
    batches: Iterable[tuple[Array, Sequence[Array]]],
    dtype: np.dtype[Any],
    copy: Copy,
    place: Callable[[], Any] = lambda: True,
) -> tuple[RawFile, list[Any]]:
    """Store batches of rows, each with its columns of labels. Returns the rows and the labels.

    The batches are those after the ``rows`` and the ``place`` in the copy's state. ``place()`` says
    where the reader is in its source, or gives None if it could not go on from there.
    """
    path, state = str(copy.path / "rows"), copy.state
    rows, width = state.get("rows", 0), state.get("width", 0)
    columns = [_LabelFile(copy, j, *saved) for j, saved in enumerate(state.get("labels", ()))]

    def note(place: Any) -> None:
        state.update(rows=rows, width=width, labels=[c.saved() for c in columns], place=place)

    if not copy.is_whole:
        with copy.making():
            for values, labels in batches:
                if not rows:
                    columns = [_LabelFile(copy, j, part.dtype) for j, part in enumerate(labels)]
                append(path, np.ascontiguousarray(values, dtype))
                for column, part in zip(columns, labels, strict=True):
                    column.extend(part)
                rows, width = rows + len(values), values.shape[1]
                if copy.is_due and (here := place()):
                    note(here)
                    copy.save()
            copy.expect(path, rows * width * dtype.itemsize)
            for column in columns:
                column.check(rows)
            note(None)
    return RawFile(path, (rows, width), dtype), [
        labels_of((rows,), column.read) for column in columns
    ]


def append(path: str, values: Array) -> None:
    try:
        with open(path, "ab") as file:
            file.write(values.reshape(-1).view(np.uint8).data)
    except OSError as error:
        raise InputError(
            f"Cannot write the staged copy {path}: {error.strerror}. "
            "Set scratch (--scratch) to a larger disk."
        ) from error


def key_of(sources: Iterable[str | Url], options: str) -> str | None:
    """The key of a copy of files. None if a server says nothing that would show a change."""
    parts = [options]
    for source in sources:
        if not isinstance(source, Url):
            parts += [source, file_stamp(source)]
        elif (version := info_stamp(source.info())).endswith(":"):
            return None
        else:  # a URL prints without its query, which may choose the file
            parts += [str(source), source.given.partition("?")[2], version]
    return digest(*parts)


def options_of(reading: TableReading) -> str:
    return repr([reading.get(name) for name in TableReading.__annotations__])


class _LabelFile:
    """A column of labels that grows. Text is stored as UTF-8, with the offset of each label."""

    def __init__(
        self, copy: Copy, number: int, dtype: Any, size: int = 0, integers: bool = True
    ) -> None:
        self.copy = copy  # labels may outlive their matrix
        self.path = str(copy.path / f"labels-{number}")
        self.dtype, self._size, self._integers = np.dtype(dtype), size, integers
        if not os.path.exists(f"{self.path}.offsets"):
            append(f"{self.path}.offsets", np.zeros(1, _OFFSET))

    def saved(self) -> list[Any]:
        """The last arguments with which it is opened again."""
        return [self.dtype.str, self._size, self._integers]

    def check(self, rows: int) -> None:
        if self.dtype.kind != "O":
            return self.copy.expect(self.path, rows * self.dtype.itemsize)
        self.copy.expect(self.path, self._size)
        self.copy.expect(f"{self.path}.offsets", (rows + 1) * _OFFSET.itemsize)

    def extend(self, labels: Array) -> None:
        if self.dtype.kind != "O":
            append(self.path, np.ascontiguousarray(labels, self.dtype))
            return
        self._integers = self._integers and all(map(_INTEGER.fullmatch, labels))
        encoded = [label.encode(errors="replace") for label in labels]
        ends = self._size + np.cumsum([len(label) for label in encoded], dtype=_OFFSET)
        append(self.path, np.frombuffer(b"".join(encoded), np.uint8))
        append(f"{self.path}.offsets", ends)
        self._size = int(ends[-1])

    def read(self, box: Box) -> Array:
        start, count = box[0].start, box[0].stop - box[0].start
        if self.dtype.kind != "O":
            return np.fromfile(self.path, self.dtype, count, offset=start * self.dtype.itemsize)
        edges = np.fromfile(f"{self.path}.offsets", _OFFSET, count + 1, offset=8 * start)
        data = np.fromfile(self.path, np.uint8, edges[-1] - edges[0], offset=edges[0]).tobytes()
        labels = [data[a:b].decode() for a, b in itertools.pairwise((edges - edges[0]).tolist())]
        return np.array(labels, np.int64 if self._integers else object)

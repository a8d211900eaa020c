"""Taking columns out of a table that was staged whole, so that its text is parsed only once."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from distla._errors import InputError, InputWarning, warn, withholding
from distla._formats.files import header_of
from distla._formats.many.listing import files_of
from distla._formats.many.opening import items_of
from distla._formats.open import open_matrix, path_or_object
from distla._formats.readers import reader_of_object
from distla._formats.right_hand_side import is_path
from distla._formats.tables.columns import Header, positions, table_axes
from distla._kernels.blocks import Array
from distla._matrix.prepared import Matrix
from distla._matrix.source import Axis, Source, digest

# A position or a range. It counts the table's columns of labels too, which the matrix lacks.
_BY_POSITION = re.compile(r"(^|,)[-0-9: ]*(,|$)")
#: Entries of the table that are read at once, however few of its columns are wanted.
PIECE_ENTRIES = 1 << 19


def column_names(axis: Axis | None) -> list[str] | None:
    """The labels of an axis that has one dimension."""
    if axis is None or len(axis.dims) != 1 or axis.dims[0] not in axis.coords:
        return None
    labels = np.asarray(axis.coords[axis.dims[0]][1][:])
    return [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in labels]


def lacking_columns(source: Any, reading: Any, names: list[str], weights: str | None) -> list[str]:
    """Those that the files' headers show to be absent, before a copy is staged in vain."""
    lacking = names
    for path in _local_files(source, reading) if lacking else ():
        if path is None or (header := header_of(path, reading)) is None:
            return []
        lacking = [name for name in lacking if not _is_in(header, reading, name, name == weights)]
        if not lacking:
            break
    return lacking


def _local_files(source: Any, reading: Any) -> Iterator[str | None]:
    """None stands for any other kind of input."""
    for item in map(path_or_object, items_of(source, reading.get("stack")) or [source]):
        is_local = isinstance(item, str) and "://" not in item
        yield from (files_of(item, reading) or [item]) if is_local else [None]


def _is_in(header: Header, reading: Any, name: str, may_be_labels: bool) -> bool:
    """Whether it can mean a column of numbers. Of two with one name, one may become the labels."""
    names = header.names
    if named := {j for j, each in enumerate(names) if each == name}:
        if not (numeric := named.difference(header.text)):
            raise InputError(f"Column {name!r:.80} holds text. Name a column of numbers.")
        return len(numeric) == 1 or bool(reading.get("label_column") or reading.get("exclude"))
    as_labels = table_axes(0, [(each, None) for each in ("", *names)], None)[0]
    if may_be_labels and as_labels and name in as_labels.coords:
        return True
    try:
        return bool(positions([name], names))
    except InputError:
        return False


class Whole:
    """A source, opened with the columns ``names`` still in it. That may turn out to be of no use,
    so its warnings wait until it is taken."""

    def __init__(self, source: Any, reading: Any, names: list[str]) -> None:
        options = dict(reading)
        if options.get("usecols"):
            options["usecols"] = [*options["usecols"], *names]
        if options.get("exclude"):
            options["exclude"] = [name for name in options["exclude"] if name not in names] or None
        with withholding() as self._warnings:
            self.matrix = open_matrix(source, **options)

    @staticmethod
    def may_serve(source: Any, names: list[str]) -> bool:
        """Not for a data frame, whose columns cost nothing to take one by one."""
        is_frame = not is_path(source) and "usecols" in reader_of_object(source).options
        return not (is_frame or any(map(_BY_POSITION.search, names)))

    def taken(self) -> Matrix:
        for message in self._warnings:
            warn(message, InputWarning)
        return self.matrix

    def split(self, wanted: Mapping[str, list[str]]) -> tuple[Matrix, dict[str, Matrix]] | None:
        """The other columns, and each group of ``wanted`` ones. None but for a staged table."""
        A, table = self.matrix, self.matrix.source
        is_staged = table.spent_reads and table.cheap and table.dask_array is None
        is_table = A.axes[1] and A.axes[1].dims == ("column",) and not (A.transposed or A.sparse)
        names = column_names(A.axes[1]) if is_staged and is_table else None
        if not names or A.steps or A.dtype.kind == "c":
            return None
        try:
            groups = {title: positions(group, names) for title, group in wanted.items()}
        except InputError:  # the reader knows all of the table's columns, and can say why
            return None
        if not (rest := sorted(set(range(len(names))).difference(*groups.values()))):
            return None
        self.taken()
        sides = {title: Matrix(_Columns(table, group, names)) for title, group in groups.items()}
        return Matrix(_Columns(table, rest, names)), sides


class _Columns(Source):
    """Some columns of a dense table."""

    def __init__(self, table: Source, chosen: list[int], names: list[str]) -> None:
        self.table, self.chosen = table, np.array(chosen)
        self.shape, self.dtype = (table.shape[0], len(chosen)), table.dtype
        self.cheap, self.local, self.spent_reads = table.cheap, table.local, table.spent_reads
        self.assumed_labels, self.spared_reads = table.assumed_labels, table.spared_reads
        self.axes = table.axes[0], table_axes(0, (), [names[j] for j in chosen])[1]

    def read(self, rows: slice, columns: slice) -> Array:
        chosen, step = self.chosen[columns], max(1, PIECE_ENTRIES // self.table.shape[1])
        block = np.empty((rows.stop - rows.start, len(chosen)), self.dtype)
        for i in range(rows.start, rows.stop if len(chosen) else 0, step):
            span = slice(int(chosen.min()), int(chosen.max()) + 1)
            piece = self.table.read(slice(i, min(i + step, rows.stop)), span)
            block[i - rows.start :][:step] = piece[:, chosen - span.start]
        return block

    def fingerprint(self) -> str:
        return digest(self.table.fingerprint(), self.chosen)

    def paths(self) -> list[str]:
        return self.table.paths()

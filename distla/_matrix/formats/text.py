"""CSV, TSV and whitespace tables: parsed once, a batch of lines at a time, into a raw copy."""

from __future__ import annotations

import contextlib
import itertools
import logging
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from distla._errors import InputError, InputWarning, warn
from distla._kernels.blocks import Array
from distla._matrix.base import Matrix
from distla._matrix.formats.flattened import Flattened
from distla._matrix.formats.staged import Staged, announce
from distla._matrix.formats.table_columns import table_axes
from distla._matrix.formats.table_staging import options_of, stage_rows, table_stamp
from distla._matrix.formats.text_cells import SPACE, Dialect, Row, is_comment, records
from distla._matrix.formats.text_layout import TextLayout, find_layout, fitted, is_row
from distla._matrix.formats.text_lines import batches_of_lines
from distla._matrix.scratch import Scratch

Batch: TypeAlias = tuple[Sequence[int], list[str]]
Parsed: TypeAlias = tuple[Array, list[Array]]

_log = logging.getLogger("distla")
# The layout is found from this many lines, or from fewer if they are long: (lines, characters).
_SAMPLES = ((1000, 0), (12, 1 << 16), (4, 1 << 20))
# It ends here even among comments and empty lines, so that memory stays flat.
_SAMPLED_BATCHES = 4
_SWAP_MARKS = str.maketrans(".,", ",.")
_NIST_RANGE = re.compile(r"\s*Data\s+\(lines ([0-9]{1,9}) to [0-9]+\)")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def open_text(source: str, reading: Any) -> Matrix:
    """A text table, at a path or a URL."""
    with contextlib.closing(batches_of_lines(source, reading.get("encoding"))) as lines:
        batches = records(source, lines, reading.get("skip_rows") or 0)
        seen, sample = _sample(batches)
        layout = find_layout(source, _past_certificate(sample), reading)
        _log.info("%s: %s", source, _decisions(layout))
        announce(source, "text is slow to parse", reading.get("scratch"))
        scratch, parser = Scratch(reading.get("scratch")), _Parser(source, layout)
        rows, labels = stage_rows(parser.all(itertools.chain(seen, batches)), parser.dtype, scratch)

    names, columns = layout.names, layout.columns
    stamp = partial(table_stamp, [source], options_of(reading))
    matrix = Staged(Flattened(rows), scratch, stamp, [source], _description(layout))
    headed = layout.header_line is not None
    matrix.axes = table_axes(
        matrix.shape[0],
        [(names[j] * headed, values) for j, values in zip(columns.labels, labels, strict=True)],
        [names[j] for j in columns.data] if headed else None,
    )
    last = str(labels[0][-1:][0]) if labels else ""
    if _SUMMARY.fullmatch(last) and reading.get("label_column") is None:
        raise InputError(
            f"{source}: the last row is labelled {last!r}, as a summary of the others is. Remove "
            f"it or, if it is data, set label_column={columns.labels[0]} (--label-column)."
        )
    return matrix


def _sample(batches: Iterator[Batch]) -> tuple[list[Batch], list[tuple[int, str]]]:
    """The first lines that are not empty, and the batches that were read to find them."""
    seen: list[Batch] = []
    sample: list[tuple[int, str]] = []
    count = size = 0
    for numbers, texts in batches:
        if any(map(str.strip, texts)) or sample:
            seen.append((numbers, texts))
        for number, text in zip(numbers, texts, strict=True):
            if text.strip():
                sample.append((number, text))
                count, size = count + (not is_comment(text)), size + len(text)
                if any(count >= lines and size >= least for lines, least in _SAMPLES):
                    return seen, sample
        if len(seen) > _SAMPLED_BATCHES:
            break
    return seen, sample


def _past_certificate(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """NIST's reference data sets say where their data start, under tables of other numbers."""
    if lines and lines[0][1].startswith("NIST/ITL StRD"):
        for _, text in lines:
            if found := _NIST_RANGE.match(text):
                return [line for line in lines if line[0] >= int(found[1]) - 1]
    return lines


def _description(layout: TextLayout) -> dict[str, Any]:
    return {
        "format": "text",
        "codec": "none",
        "delimiter": {SPACE: "space", "\t": "tab"}.get(d := layout.dialect.delimiter, d),
        "decimal": layout.dialect.decimal,
        "header_line": layout.header_line,
        "first_data_line": layout.first_line,
    }


def _decisions(layout: TextLayout) -> str:
    found = _description(layout)
    said = [f"delimiter {found['delimiter']!r}", f"decimal mark {found['decimal']!r}"]
    if layout.dialect.thousands:
        said.append(f"thousands mark {layout.dialect.thousands!r}")
    if layout.title_lines:
        said.append(f"title lines skipped: {layout.title_lines}")
    said.append(f"header on line {layout.header_line}" if layout.header_line else "no header")
    return ", ".join([*said, f"data from line {layout.first_line}"])


class _Parser:
    """Turns lines into numbers and labels: by NumPy's parser if it can, else cell by cell."""

    def __init__(self, source: str, layout: TextLayout) -> None:
        self.source, self.layout, self.dialect = source, layout, layout.dialect
        self.dtype = np.dtype(np.complex128 if layout.is_complex else np.float64)
        self.data, self.labels = layout.columns.data, layout.columns.labels
        self.width, self.labelled = len(layout.names), 0 not in self.data
        self.record, self.fields, self.order = self._record()
        self.comments = 0
        #: Lines of nothing but delimiters, since the last row, and the first one between rows.
        self.gap = self.inner_gap = 0

    def _record(self) -> tuple[np.dtype[Any], list[str], Array]:
        """A row as a record, with a field for each run of numbers, so that widths are checked."""
        data = set(self.data)
        record: list[Any] = []
        for is_data, run in itertools.groupby(range(self.width), data.__contains__):
            columns = list(run)
            if is_data:
                record.append((str(columns[0]), self.dtype, (len(columns),)))
            else:
                record += [(str(j), object) for j in columns]
        fields = [field[0] for field in record if len(field) == 3]
        return np.dtype(record), fields, np.searchsorted(sorted(data), self.data)

    def all(self, batches: Iterator[Batch]) -> Iterator[Parsed]:
        for numbers, texts in batches:
            if texts and numbers[0] < self.layout.first_line:
                start = sum(number < self.layout.first_line for number in numbers)
                numbers, texts = numbers[start:], texts[start:]
            if texts:
                parsed = self._at_once(texts) or self._cell_by_cell(numbers, texts)
                if len(parsed[0]):
                    yield parsed
        if self.comments:
            _log.info("%s: comment lines skipped among the rows: %d", self.source, self.comments)
        if self.inner_gap:
            warn(
                f"{self.source}: empty rows are skipped, the first on line {self.inner_gap:,}. "
                "Write NaN in their cells if they stand for missing values.",
                InputWarning,
            )

    def _at_once(self, texts: list[str]) -> Parsed | None:
        """None if any line is out of the ordinary."""
        if self.width > 1:
            texts = list(filter(None, texts))
        if not texts or not texts[0].strip() or self.gap:
            return None
        if self.labelled and any(map(is_comment, texts)):
            return None
        if any("\n" in text for text in texts):
            return None
        swap = _SWAP_MARKS if self.dialect.decimal == "," else {}
        delimiter = self.dialect.delimiter.translate(swap)
        try:
            table = np.loadtxt(
                "\n".join(texts).translate(swap).split("\n") if swap else texts,
                self.record,
                comments=None,
                delimiter=None if delimiter == SPACE else delimiter,
                quotechar='"',
                ndmin=1,
            )
        except ValueError:
            return None
        if len(table) != len(texts) or any(table[str(j)].any() for j in self.layout.blank):
            return None
        values = np.hstack([table[field] for field in self.fields])
        labels = [[cell.strip() for cell in table[str(j)]] for j in self.labels]
        if swap:
            labels = [[cell.translate(swap) for cell in cells] for cells in labels]
        return values.take(self.order, axis=1), [np.array(cells, object) for cells in labels]

    def _cell_by_cell(self, numbers: Sequence[int], texts: list[str]) -> Parsed:
        values, labels = [], []
        for number, text in zip(numbers, texts, strict=True):
            row = Row(number, text, fitted(self.dialect.split(text), self.width, self.dialect))
            if not any(row.cells) and text.strip() != '""':
                if text.strip() or self.width == 1:
                    self.gap = self.gap or number
            elif not is_row(row, self.width, self.dialect, self.labelled):
                self.comments += 1
            else:
                self.inner_gap, self.gap = self.inner_gap or self.gap, 0
                cells = self._whole(row)
                values.append(self._numbers(row, cells))
                labels.append([cells[j] for j in self.labels])
        columns = [np.array(cells, object) for cells in zip(*labels, strict=True)]
        return np.array(values, self.dtype), columns

    def _whole(self, row: Row) -> list[str]:
        cells = row.cells
        if self.layout.least_cells <= len(cells) <= self.width:
            cells = cells + [""] * (self.width - len(cells))
            if not any(cells[j] for j in self.layout.blank):
                return cells
        count = sum(map(bool, cells)) if len(cells) == self.width else len(cells)
        if not any(map(self.dialect.is_number, cells)):
            cure = "If it is a note, remove it or start it with #."
        elif len(row.cells) < self.width:
            cure = "The file may be cut short. Complete the row, with NaN for missing values."
        else:
            cure = "Remove the extra cell, or quote a cell that has the delimiter in it."
        raise InputError(
            f"{self.source}, line {row.line:,} ({row.text.strip()!r:.60}) has {count:,} cells, "
            f"where the table has {self.width - len(self.layout.blank):,}. {cure}"
        )

    def _numbers(self, row: Row, cells: list[str]) -> list[Any]:
        values = [self.dialect.value(cells[j]) for j in self.data]
        kinds = set(map(type, values)) - {float, complex if self.layout.is_complex else float}
        if kinds:
            j = next(j for j, value in zip(self.data, values, strict=True) if type(value) in kinds)
            name = self.layout.names[j] if self.layout.header_line else ""
            raise InputError(
                f"{self.source}, line {row.line:,}, column {j}{f' ({name!r:.40})' * bool(name)}: "
                f"{cells[j]!r:.60} is not a number{self._cure(row, cells[j], j)}"
            )
        return values

    def _cure(self, row: Row, cell: str, j: int) -> str:
        dialect, mark = self.dialect, self.dialect.decimal
        other = mark.translate(_SWAP_MARKS)
        if isinstance(dialect.value(cell), complex):
            return " like the real ones above it. Write those of the first row as complex: 1+0j."
        cures = []
        if Dialect(dialect.delimiter, other).is_number(cell):
            cures.append(f"decimal={other!r} (--decimal {other})")
        if Dialect(dialect.delimiter, mark, other).is_number(cell):
            cures.append(f"thousands={other!r} (--thousands {other})")
        if cures:
            return f" with the decimal mark {mark!r}. Write all alike, or set {' or '.join(cures)}."
        if not any(map(dialect.is_number, row.cells)):
            return (
                ", and the line has none. If it is the header, set skip_rows="
                f"{row.line - 1} (--skip-rows); if a note or a second header, remove it."
            )
        return (
            ". Write it as a plain number, with no unit or symbol, or as NaN if it is missing; or "
            f"set the column aside with exclude={j} (--exclude {j}) or label_column={j}."
        )

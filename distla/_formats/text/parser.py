"""From the lines of a text table, whose layout is known, to numbers and labels."""

from __future__ import annotations

import importlib.util
import itertools
import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import numpy as np

from distla._errors import InputError, InputWarning, warn
from distla._formats.text.cells import MISSING, SPACE, Dialect, Row, is_comment
from distla._formats.text.layout import TextLayout, fitted
from distla._formats.text.rows import is_row
from distla._kernels.blocks import Array
from distla._tuning import TUNING

Batch: TypeAlias = tuple[Sequence[int], list[str]]
Parsed: TypeAlias = tuple[Array, list[Array]]

_log = logging.getLogger("distla")
_SWAP_MARKS = str.maketrans(".,", ",.")


class Parser:
    """Turns lines into numbers and labels: by a compiled parser if it can, else cell by cell."""

    def __init__(self, source: str, layout: TextLayout) -> None:
        self.source, self.layout, self.dialect = source, layout, layout.dialect
        self.dtype = np.dtype(np.complex128 if layout.is_complex else np.float64)
        self.data, self.labels = layout.columns.data, layout.columns.labels
        self.width, self.labelled = len(layout.names), 0 not in self.data
        self.record, self.fields, self.order = self._record()
        self.arrow_fits = (
            self.width <= TUNING.arrow_columns
            and self.dialect.delimiter != SPACE
            and self.dialect.delimiter.isascii()
            and not layout.is_complex
        )
        self.comments = 0
        #: Line numbers, or 0: the first empty row since the last row of data, and the first empty
        #: row that had data after it.
        self.gap = self.inner_gap = 0
        #: The number of the line after those that are parsed.
        self.next_line = 0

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
        for count, (numbers, texts) in enumerate(batches):
            if texts and numbers[0] < self.layout.first_line:
                start = sum(number < self.layout.first_line for number in numbers)
                numbers, texts = numbers[start:], texts[start:]
            if texts:
                parsed = self._at_once(texts, count == 0) or self._cell_by_cell(numbers, texts)
                self.next_line = numbers[-1] + texts[-1].count("\n") + 1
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

    def _at_once(self, texts: list[str], first: bool) -> Parsed | None:
        """Parse with NumPy or Arrow. None if any line needs the cell-by-cell parser."""
        if self.width > 1:
            texts = list(filter(None, texts))
        if not texts or not texts[0].strip() or self.gap:
            return None
        text = "\n".join(texts)
        if text.count("\n") >= len(texts):  # a quoted cell spans lines
            return None
        if self.labelled and ("#" in text or "%" in text) and any(map(is_comment, texts)):
            return None
        try:
            # NumPy parses the first batch, which takes less time than importing Arrow.
            by_arrow = self.arrow_fits and not first and importlib.util.find_spec("pyarrow")
            values, others = self._by_arrow(text) if by_arrow else self._by_numpy(text)
        except ValueError:
            return None
        blank = self.layout.blank
        if len(values) != len(texts) or any(any(others[j]) for j in blank):
            return None
        return values, [np.array([cell.strip() for cell in others[j]], object) for j in self.labels]

    def _by_numpy(self, text: str) -> tuple[Array, dict[int, list[str]]]:
        """The numbers, and the cells of the label and blank columns."""
        # Swap points and commas, so that a point among decimal commas is still refused.
        swap = _SWAP_MARKS if self.dialect.decimal == "," else {}
        delimiter = self.dialect.delimiter.translate(swap)
        table = np.loadtxt(
            (text.translate(swap) if swap else text).split("\n"),
            self.record,
            comments=None,
            delimiter=None if delimiter == SPACE else delimiter,
            quotechar='"',
            ndmin=1,
        )
        values = np.hstack([table[field] for field in self.fields]).take(self.order, axis=1)
        others = {j: table[str(j)].tolist() for j in (*self.labels, *self.layout.blank)}
        if swap:
            others = {j: [cell.translate(swap) for cell in cells] for j, cells in others.items()}
        return values, others

    def _by_arrow(self, text: str) -> tuple[Array, dict[int, list[str]]]:
        """The same, faster on long numbers, and with missing values too."""
        import pyarrow as pa
        from pyarrow import csv

        others, encoded = (*self.labels, *self.layout.blank), text.encode()
        types = {str(j): pa.float64() for j in self.data} | {str(j): pa.string() for j in others}
        arguments = (
            pa.BufferReader(encoded),
            csv.ReadOptions(
                use_threads=False,
                block_size=len(encoded) + 1,
                column_names=list(map(str, range(self.width))),
            ),
            csv.ParseOptions(delimiter=self.dialect.delimiter),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[*MISSING, *map(str.upper, MISSING)],
                decimal_point=self.dialect.decimal,
            ),
        )
        # In the main thread Arrow puts in signal handlers of its own, which can lose a signal.
        with ThreadPoolExecutor(1) as aside:
            table = aside.submit(csv.read_csv, *arguments).result()
        values = np.stack([table[str(j)].to_numpy() for j in self.data], axis=1)
        if np.isnan(values).all(axis=1).any():
            raise ValueError("a row may be empty")
        return values, {j: table[str(j)].to_pylist() for j in others}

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
            f"{self.source}, {row.shown} has {count:,} cells, "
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

"""Where a text table starts, and what its columns are, found from its first lines."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from distla._errors import InputError
from distla._formats.tables.columns import Columns, are_whole, choose_columns
from distla._formats.tables.options import TableReading
from distla._formats.text.cells import MISSING, SPACE, Dialect, Row, is_comment
from distla._formats.text.dialect import (
    DELIMITERS,
    find_delimiter,
    find_marks,
    named_delimiter,
)
from distla._formats.text.rows import WITH_UNIT, divide, is_amount

#: The most columns in a text table. Each is a Python object while the first lines are examined.
MAX_COLUMNS = 250_000

_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_DATE_OR_TIME = re.compile(r"[0-9]{1,4}([-/.])[0-9]{1,2}(\1[0-9]{2,4}\b.*)?|[0-9]+:[0-9]{2}.*")


@dataclass(frozen=True)
class TextLayout:
    dialect: Dialect
    #: The name of each column, or its position if there is no header.
    names: list[str]
    header_line: int | None
    first_line: int
    title_lines: int
    columns: Columns
    #: Columns with no name and no values, caused by extra delimiters.
    blank: list[int]
    #: The fewest cells that a row may have: trailing blank columns may be omitted.
    least_cells: int
    is_complex: bool


class Head(NamedTuple):
    """What the first lines show, whichever columns are chosen."""

    dialect: Dialect
    names: list[str]
    header: Row | None
    first_line: int
    title_lines: int
    #: The cells of each column; the columns that have a name or a cell; and those of text.
    samples: list[tuple[str, ...]]
    filled: list[int]
    text: list[int]


def find_head(source: str, lines: list[tuple[int, str]], reading: TableReading) -> Head:
    """``lines`` are the first that are not empty, with their numbers."""
    dialect, rows = _split(source, lines, reading)
    width, numeric = _measure(source, rows, dialect)
    rows = [row._replace(cells=fitted(row.cells, width, dialect)) for row in rows]
    header, titles, body = divide(source, rows, width, numeric, dialect, reading.get("header"))
    whole = [row.cells for row in body if len(row.cells) == width] or [[""] * width]
    samples = list(zip(*whole, strict=True))

    names = [str(j) for j in range(width)]
    if header:
        names = _names(source, header, body[0], samples[0], dialect, reading)
    filled = [j for j in range(width) if any(samples[j]) or (header and names[j])]
    text = [
        j
        for j in sorted(set(filled).difference(numeric))
        if _are_labels(samples[j], dialect, leading=j == filled[0])
    ]
    return Head(dialect, names, header, body[0].line, len(titles), samples, filled, text)


def find_layout(source: str, head: Head, reading: TableReading) -> TextLayout:
    dialect, names, header, first_line, title_lines, samples, filled, text = head
    empty = sorted(set(range(len(samples))).difference(filled))
    blank = [j for j in empty if header or not filled[0] < j < filled[-1]]

    def is_whole(j: int) -> bool:
        return are_whole([dialect.value(cell) for cell in samples[j]])

    columns = choose_columns(source, names, reading, text=text, blank=blank, is_whole=is_whole)
    cells = (cell for j in columns.data for cell in samples[j] if cell.endswith(("j", "i", ")")))
    return TextLayout(
        dialect,
        names,
        header.line if header else None,
        first_line,
        title_lines,
        columns,
        sorted(set(blank).difference(columns.data)),
        filled[-1] + 1,
        any(isinstance(dialect.value(cell), complex) for cell in cells),
    )


def _split(
    source: str, lines: list[tuple[int, str]], reading: TableReading
) -> tuple[Dialect, list[Row]]:
    name = reading.get("delimiter")
    if lines and (declared := _DECLARED_DELIMITER.fullmatch(lines[0][1].strip(" "))):
        name, lines = name or declared[1], lines[1:]
    if not lines:
        cure = "Check skip_rows." if reading.get("skip_rows") else "Check that it was saved whole."
        raise InputError(f"{source} has no rows. {cure}")
    for number, text in lines:
        if len(text) > MAX_COLUMNS and _too_wide(text, name):
            raise InputError(
                f"{source}, line {number:,} has more than the limit of {MAX_COLUMNS:,} columns. "
                "Write the table transposed, or store the matrix as .npy or Zarr."
            )
    delimiter = (
        named_delimiter(name)
        if name is not None
        else find_delimiter(source, lines, reading.get("decimal"))
    )
    splitter = Dialect(delimiter)
    rows = [Row(number, text, splitter.split(text)) for number, text in lines]
    rows = [row for row in rows if any(row.cells) or row.text.strip() == '""']
    uncommented = (row for row in rows if not is_comment(row.text))
    return find_marks(source, uncommented, delimiter, reading), rows


def _too_wide(text: str, name: str | None) -> bool:
    given = DELIMITERS if name is None else named_delimiter(name).strip(SPACE)
    if any(text.count(delimiter) >= MAX_COLUMNS for delimiter in given):
        return True
    return len(text.split(None, MAX_COLUMNS)) > MAX_COLUMNS


def _measure(source: str, rows: list[Row], dialect: Dialect) -> tuple[int, list[int]]:
    """The commonest width of the rows that hold numbers, and the columns that mostly do."""
    holding = [row for row in rows if any(map(dialect.is_number, row.cells))]
    holding = [row for row in holding if not is_comment(row.text)] or holding
    if not holding:
        shown = f", such as {rows[-1].shown}" if rows else ""
        raise InputError(
            f"{source} has no numbers in its first lines{shown}. Write plain numbers; or set "
            "skip_rows (--skip-rows), delimiter or decimal if the table is there."
        )
    width = Counter(len(row.cells) for row in reversed(holding)).most_common(1)[0][0]
    usual = [row.cells for row in holding if len(row.cells) == width]
    numeric = []
    for j, cells in enumerate(zip(*usual, strict=True)):
        if dialect.are_real(cells) or _are_mostly_numbers(cells, dialect):
            numeric.append(j)
    return width, numeric or list(range(width))


def _are_mostly_numbers(cells: Sequence[str], dialect: Dialect) -> bool:
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return bool(present) and 2 * sum(map(dialect.is_number, present)) >= len(present)


def fitted(cells: list[str], width: int, dialect: Dialect) -> list[str]:
    """Cells without a comment, or spare delimiters, after the last column."""
    extra = cells[width:]
    is_spare = extra and (not any(extra) or (dialect.delimiter == SPACE and extra[0][:1] == "#"))
    return cells[:width] if is_spare else cells


def _names(
    source: str,
    header: Row,
    first: Row,
    leading: Sequence[str],
    dialect: Dialect,
    reading: TableReading,
) -> list[str]:
    """A name for each column. R writes no name for the column of row names."""
    names, width = header.cells, len(first.cells)
    used = max(j for j, cell in enumerate(first.cells) if cell or not j) + 1
    if len(names) == width + 1 and names[0].endswith(":"):
        return names[1:]
    if used < width and not any(names[used - 1 :]):
        names = names[: used - 1]  # a trailing delimiter hides that the header is one name short
    if used <= len(names) <= width:
        return names + [""] * (width - len(names))
    are_row_names = (
        not any(map(dialect.is_number, leading))
        or first.text.lstrip().startswith('"')
        or list(leading) == [str(i + 1) for i in range(len(leading))]
        or reading.get("label_column") == "0"
    )
    if len(names) == used - 1 and are_row_names:
        return ["", *names] + [""] * (width - used)
    raise InputError(
        f"{source}, line {header.line:,} names {len(names):,} columns, but {first.shown} "
        f"has {width:,} cells. If numbers have commas in them, quote "
        "them or use another delimiter; if the first cell is a row's name, set label_column=0 "
        f"(--label-column 0); if line {header.line:,} is a title, set skip_rows={header.line}."
    )


def _are_labels(cells: Sequence[str], dialect: Dialect, leading: bool) -> bool:
    """Whether a column holds words or dates only. Any other is read as numbers, or refused."""
    present = [cell for cell in cells if cell.lower() not in MISSING]
    if not present or any(map(dialect.is_number, present)):
        return False
    undated = [cell for cell in present if not _DATE_OR_TIME.fullmatch(cell) or _is_decimal(cell)]
    amounts = sum(
        (is_amount(cell) and not (leading and re.fullmatch(r"\d+([-/]\d+)+", cell)))
        or (not leading and bool(WITH_UNIT.fullmatch(cell)))
        for cell in undated
    )
    return 2 * amounts < len(present)


def _is_decimal(cell: str) -> bool:
    return bool(re.fullmatch(r"\d+\.\d+", cell))

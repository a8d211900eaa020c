"""Where a text table starts, and what its columns are, found from its first lines."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from distla._errors import InputError, InputWarning, warn
from distla._matrix.formats.table_columns import Columns, choose_columns
from distla._matrix.formats.table_options import TableReading
from distla._matrix.formats.text_cells import MISSING, SPACE, Dialect, Row, is_comment
from distla._matrix.formats.text_dialect import (
    DELIMITERS,
    find_delimiter,
    find_marks,
    named_delimiter,
)
from distla._matrix.formats.text_header import ask_for_header, is_ordered, numbers_are_names

#: Columns in a text table. Each is a Python object while the first lines are examined.
MAX_COLUMNS = 250_000

_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_INDEX_NAME = re.compile(r"|#|Unnamed: 0(\.[0-9]+)?")
_COUNTER_NAME = re.compile(
    r"(.*[ _])?(id|idx|index|row|no\.?|nr\.?|obs|date|timestamp)", re.IGNORECASE
)
_DATE_OR_TIME = re.compile(r"[0-9]{1,4}([-/.])[0-9]{1,2}(\1[0-9]{2,4}\b.*)?|[0-9]+:[0-9]{2}.*")
# What a person would call a number, and so must not be set aside as a label without a word.
_AMOUNT = re.compile(
    r"[-+−–(<>~=\"' ]*(?:[$€£¥₹]|[A-Z]{3} )?[-+−( ]*[.,]?\d[-+−\d.,'’\s/eE]*[%‰$€£¥₹°)*\" ]*"
)
_WITH_UNIT = re.compile(r"[-+−]?[.,]?\d[\d.,]*\s?[^\d\s]{1,4}")


@dataclass(frozen=True)
class TextLayout:
    dialect: Dialect
    #: One a column; positions where there is no header.
    names: list[str]
    header_line: int | None
    first_line: int
    title_lines: int
    columns: Columns
    #: Columns with no name and no values, which spare delimiters leave.
    blank: list[int]
    #: Cells in a row that must be there: blank ones at the end may be left off.
    least_cells: int
    is_complex: bool


def find_layout(source: str, lines: list[tuple[int, str]], reading: TableReading) -> TextLayout:
    """``lines`` are the first that are not empty, with their numbers."""
    dialect, rows = _split(source, lines, reading)
    width, numeric = _measure(source, rows, dialect)
    rows = [row._replace(cells=fitted(row.cells, width, dialect)) for row in rows]
    header, titles, body = _divide(source, rows, width, numeric, dialect, reading.get("header"))
    whole = [row.cells for row in body if len(row.cells) == width] or [[""] * width]
    samples = list(zip(*whole, strict=True))

    names = [str(j) for j in range(width)]
    if header:
        names = _names(source, header, body[0], samples[0], dialect, reading)
    empty = [j for j in range(width) if not any(samples[j]) and not (header and names[j])]
    filled = sorted(set(range(width)).difference(empty))
    blank = [j for j in empty if header or not filled[0] < j < filled[-1]]
    index = []
    for j in filled[:-1] if header else ():
        if not _INDEX_NAME.fullmatch(names[j]):
            break
        index.append(j)
    text = [
        j
        for j in sorted(set(filled).difference(numeric))
        if _are_labels(samples[j], dialect, leading=j == filled[0])
    ]
    columns = choose_columns(source, names, reading, index=index, text=text, blank=blank)
    if header and reading.get("usecols") is None and reading.get("label_column") is None:
        _warn_of_counter(source, names[columns.data[0]], samples[columns.data[0]])
    cells = (cell for j in columns.data for cell in samples[j] if cell.endswith(("j", "i", ")")))
    return TextLayout(
        dialect,
        names,
        header.line if header else None,
        body[0].line,
        len(titles),
        columns,
        sorted(set(blank).difference(columns.data)),
        filled[-1] + 1,
        any(isinstance(dialect.value(cell), complex) for cell in cells),
    )


def is_row(row: Row, width: int, dialect: Dialect, labelled: bool) -> bool:
    """Whether a line is part of the table, and not a comment. Its first cell may be ``#1``."""
    if not is_comment(row.text) or dialect.value(row.cells[0]) is not None:
        return True
    mark_of_label = labelled and re.match(r"[#%][^\s#%]", row.cells[0])
    if row.cells[0].endswith(("!", "?")) and row.cells[0].isupper():  # a spreadsheet's #DIV/0!
        return True
    return (
        bool(mark_of_label) and len(row.cells) == width and any(map(dialect.is_number, row.cells))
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
        shown = f", such as line {rows[-1].line:,} ({rows[-1].text.strip()!r:.60})" if rows else ""
        raise InputError(
            f"{source} has no numbers in its first lines{shown}. Write plain numbers; or set "
            "skip_rows (--skip-rows), delimiter or decimal if the table is there."
        )
    width = Counter(len(row.cells) for row in reversed(holding)).most_common(1)[0][0]
    usual = [row.cells for row in holding if len(row.cells) == width]
    numeric = []
    for j, cells in enumerate(zip(*usual, strict=True)):
        present = [cell for cell in cells if cell.lower() not in MISSING]
        if present and 2 * sum(map(dialect.is_number, present)) >= len(present):
            numeric.append(j)
    return width, numeric or list(range(width))


def fitted(cells: list[str], width: int, dialect: Dialect) -> list[str]:
    """Cells without a comment, or spare delimiters, after the last column."""
    extra = cells[width:]
    is_spare = extra and (not any(extra) or (dialect.delimiter == SPACE and extra[0][:1] == "#"))
    return cells[:width] if is_spare else cells


def _divide(
    source: str,
    rows: list[Row],
    width: int,
    numeric: list[int],
    dialect: Dialect,
    has_header: bool | None,
) -> tuple[Row | None, list[Row], list[Row]]:
    """The header, the title lines and the rows of data."""

    def is_data(row: Row) -> bool:
        cells = [row.cells[j] for j in numeric if j < len(row.cells)]
        if len(row.cells) < width:  # a short row of numbers is an error, and never a title
            return bool(cells) and all(map(dialect.is_number, filter(None, cells))) and any(cells)
        return any(cells) and all(dialect.value(cell) is not None for cell in cells)

    def is_setting(row: Row) -> bool:
        """Whether it is a line such as ``Year,2024``."""
        few = sum(map(bool, row.cells)) <= 2 < width
        return few and dialect.value(row.cells[0]) is None

    comments = [row for row in rows if not is_row(row, width, dialect, numeric[0] > 0)]
    commented = {row.line for row in comments}
    rows = [row for row in rows if row.line not in commented]
    start = next((i for i, row in enumerate(rows) if is_data(row) and not is_setting(row)), None)
    if start is None:
        holding = (i for i, row in enumerate(rows) if any(map(dialect.is_number, row.cells)))
        start = next(holding, 0)
    while start and is_data(rows[start - 1]):
        start -= 1
    # Under a header, a line with nothing but a label is a row of missing values, not a title.
    named = (i for i in reversed(range(start)) if _could_name(rows[i], width, numeric, dialect))
    last_named = next(named, start)
    if last_named < start and all(len(row.cells) == width for row in rows[last_named:start]):
        start = last_named + 1
    above, body = rows[:start], rows[start:]
    if not body:
        raise InputError(f"{source} has only comments in its first lines. Set skip_rows past them.")

    header = None
    if has_header is False:
        wide = next((i for i, row in enumerate(above) if len(row.cells) == width), len(above))
        if any(sum(map(bool, row.cells)) > 1 or width == 1 for row in above[wide:]):
            above, body = above[:wide], above[wide:] + body
    elif above and _could_name(above[-1], width, numeric, dialect):
        header = above.pop()
        if has_header is None:
            _check_names(source, header, body[0], numeric, dialect)
        if above and len(numeric) > 1 and _is_twin(above[-1], header, numeric):
            warn(
                f"{source}: line {header.line:,} ({header.text.strip()!r:.60}) is taken for a "
                "second line of the header, such as units, and is skipped.",
                InputWarning,
            )
            _check_names(source, above[-1], body[0], numeric, dialect)
            header = above.pop()
    elif has_header or (
        len(body[0].cells) == width
        and numbers_are_names(source, [r for r in body if len(r.cells) == width], numeric, dialect)
    ):
        header = body.pop(0)
    elif len(body[0].cells) == width - 1 and len(body) > 1 and numeric[0] > 0:
        raise ask_for_header(source, body[0])
    if not body:
        raise InputError(f"{source} has a header and no rows. Check that it was saved whole.")

    for row in above:
        _check_title(source, row, header, body[0], dialect)
    if above and not header and numeric[0] > 0 and len(above[-1].cells) == width:
        warn(
            f"{source}: line {above[-1].line:,} ({above[-1].text.strip()!r:.60}) has no values, "
            "and is skipped as a title. Write NaN in its cells if it is a row.",
            InputWarning,
        )
    last = next((row for row in reversed(comments) if row.line < body[0].line), None)
    if header is None and has_header is None and last:
        header = _commented_header(last, width, dialect)
    return header, above, body


def _could_name(row: Row, width: int, numeric: list[int], dialect: Dialect) -> bool:
    """Whether the row above the data is more than a title, which has one cell, or a sentence."""
    if dialect.delimiter == SPACE:
        return width - 1 <= len(row.cells) <= width + row.cells[0].endswith(":") and (
            len(row.cells) > 1 or width == 1 or numeric[0] > 0
        )
    return sum(map(bool, row.cells)) > 1 or (len(numeric) == 1 and len(row.cells) == width)


def _is_twin(upper: Row, header: Row, numeric: list[int]) -> bool:
    if len(upper.cells) != len(header.cells) or numeric[-1] >= len(upper.cells):
        return False
    spaced = upper.text.split() == upper.cells  # a title of as many words as there are columns
    return not spaced and all(upper.cells[j] for j in numeric)


def _check_names(
    source: str, header: Row, first: Row, numeric: list[int], dialect: Dialect
) -> None:
    """Refuse to take a row of data with a faulty cell for the header."""
    cells = header.cells
    if len(cells) == len(first.cells):
        cells = [cells[j] for j in numeric if j < len(cells)]
    values = [dialect.value(cell) for cell in cells if dialect.is_number(cell)]
    words = [cell for cell in cells if dialect.value(cell) is None]
    whole = [value for value in values if isinstance(value, float) and value.is_integer()]
    are_names = all(re.search(r"[^\W\d]", word) and not _is_amount(word) for word in words)
    if not values:
        faulty = all(
            _is_amount(w) or _WITH_UNIT.fullmatch(w) or not re.search(r"\w", w) for w in words
        )
    else:
        real = [value.real for value in values if value is not None]
        in_order = len(real) > 1 and is_ordered(real) and dialect.value(cells[0]) is None
        few = len(whole) == len(values) < len(words)
        counting = real == [0] or (len(whole) == len(real) and in_order) or len(real) >= 9
        faulty = not are_names or not (few or (counting and (in_order or real == [0])))
    if faulty and words:
        raise InputError(
            f"{source}, line {header.line:,}: {words[0]!r:.40} is not a number, but the line "
            f"({header.text.strip()!r:.60}) looks like data. Correct the value; or set "
            "header=True (--header) if it names the columns, or skip_rows if it is a title."
        )


def _check_title(source: str, row: Row, header: Row | None, first: Row, dialect: Dialect) -> None:
    """Refuse to skip a line that may be a damaged row of data."""
    cells = [cell for cell in row.cells if cell]
    numbers = sum(map(dialect.is_number, cells))
    if (numbers >= 2 and 2 * numbers >= len(cells)) or (not header and 2 * numbers > len(cells)):
        raise InputError(
            f"{source}, line {row.line:,} ({row.text.strip()!r:.60}) holds numbers, but is not a "
            f"row like line {first.line:,}. Correct it or, if it is part of a title, set "
            f"skip_rows={(header or first).line - 1} (--skip-rows)."
        )


def _commented_header(row: Row, width: int, dialect: Dialect) -> Row | None:
    """The names in a comment, where NumPy's ``savetxt`` puts them."""
    names = dialect.split(row.text.lstrip("#% "))
    if names[:1] == [""]:
        names = row.cells  # the mark is itself a name, that of a column of row numbers
    if len(names) != width or any(map(dialect.is_number, names)):
        return None
    return row._replace(cells=names)


def _names(
    source: str,
    header: Row,
    first: Row,
    leading: Sequence[str],
    dialect: Dialect,
    reading: TableReading,
) -> list[str]:
    """A name for each column. R leaves out that of its row names."""
    names, width = header.cells, len(first.cells)
    used = max(j for j, cell in enumerate(first.cells) if cell or not j) + 1
    if len(names) == width + 1 and names[0].endswith(":"):
        return names[1:]
    if used <= len(names) <= width:
        return names + [""] * (width - len(names))
    are_row_names = (
        not any(map(dialect.is_number, leading))
        or first.text.lstrip().startswith('"')
        or list(leading) == [str(i + 1) for i in range(len(leading))]
        or reading.get("label_column") == "0"
    )
    if len(names) == width - 1 and are_row_names:
        return ["", *names]
    raise InputError(
        f"{source}, line {header.line:,} names {len(names):,} columns, but line {first.line:,} "
        f"({first.text.strip()!r:.60}) has {width:,} cells. If numbers have commas in them, quote "
        "them or use another delimiter; if the first cell is a row's name, set label_column=0 "
        f"(--label-column 0); if line {header.line:,} is a title, set skip_rows={header.line}."
    )


def _is_amount(cell: str) -> bool:
    return bool(_AMOUNT.fullmatch(cell))


def _are_labels(cells: Sequence[str], dialect: Dialect, leading: bool) -> bool:
    """Whether a column holds words or dates only. Any other is read as numbers, or refused."""
    present = [cell for cell in cells if cell.lower() not in MISSING]
    if not present or any(map(dialect.is_number, present)):
        return False
    undated = [cell for cell in present if not _DATE_OR_TIME.fullmatch(cell) or _is_decimal(cell)]
    amounts = sum(
        (_is_amount(cell) and not (leading and re.fullmatch(r"\d+([-/]\d+)+", cell)))
        or (not leading and bool(_WITH_UNIT.fullmatch(cell)))
        for cell in undated
    )
    return 2 * amounts < len(present)


def _is_decimal(cell: str) -> bool:
    return bool(re.fullmatch(r"\d+\.\d+", cell))


def _warn_of_counter(source: str, name: str, cells: Sequence[str]) -> None:
    if _COUNTER_NAME.fullmatch(name) and all(map(str.isdigit, cells)):
        warn(
            f"{source}: column {name!r:.40} is read as data. If it only numbers or dates the "
            "rows, set label_column (--label-column) to it; if it is data, to 'none'.",
            InputWarning,
        )

"""CSV, TSV and whitespace tables: parsed once, a batch of lines at a time, into a raw copy."""

from __future__ import annotations

import contextlib
import itertools
import logging
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from distla._errors import InputError
from distla._formats.dense.flattened import Flattened
from distla._formats.dense.stored import source_stamp
from distla._formats.tables.columns import Header, label_table, mark_vector
from distla._formats.tables.staging import key_of, options_of, stage_rows
from distla._formats.text.cells import SPACE, is_comment, records
from distla._formats.text.layout import TextLayout, find_head, find_layout
from distla._formats.text.lines import batches_of_lines
from distla._formats.text.parser import Batch, Parser
from distla._matrix.kept import Bookmark, Copy
from distla._matrix.source import Source
from distla._matrix.staged import Staged, announce

_log = logging.getLogger("distla")
# The layout is detected from a sample, which ends on reaching any of these (lines, characters).
_SAMPLES = ((1000, 0), (12, 1 << 16), (4, 1 << 20))
# The sample also ends after this many batches, to bound memory if they are all comments.
_SAMPLED_BATCHES = 4
_NIST_RANGE = re.compile(r"\s*Data\s+\(lines ([0-9]{1,9}) to [0-9]+\)")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def open_text(source: str, reading: Any, vector: bool) -> Source:
    """A text table in a local file."""
    stamp, bookmark = partial(source_stamp, [source], options_of(reading)), Bookmark()
    with contextlib.ExitStack() as stack:

        def batches_from(bookmark: Bookmark) -> Iterator[Batch]:
            lines = batches_of_lines(source, reading.get("encoding"), bookmark)
            stack.callback(lines.close)
            return records(source, lines, reading.get("skip_rows") or 0)

        seen, sample = _sample(batches := batches_from(bookmark))
        head = find_head(source, _skip_nist_preamble(sample), reading)
        layout = find_layout(source, head, reading)
        _log.info("%s: %s", source, _decisions(layout))
        copy = Copy(reading.get("scratch"), key_of([source], f"{options_of(reading)} {layout}"))
        parser = Parser(source, layout)
        announce(source, "text is slow to parse", copy)
        if saved := copy.state.get("place"):
            start, parser.comments, parser.gap, parser.inner_gap = saved
            seen, batches = [], batches_from(bookmark := Bookmark(start))

        def place() -> list[Any] | None:
            # The parser lags behind within the sample, and within a cell that spans lines.
            is_level = (start := bookmark.place()) and start["line"] == parser.next_line
            return [start, parser.comments, parser.gap, parser.inner_gap] if is_level else None

        copy.share = lambda: bookmark.share
        parsed = parser.all(itertools.chain(seen, batches))
        rows, labels = stage_rows(parsed, parser.dtype, copy, place)

    names, columns = layout.names, layout.columns
    matrix = Staged(Flattened(rows), copy, stamp, [source], _description(layout))
    headed = layout.header_line is not None
    label_table(
        matrix,
        [(names[j] * headed, values) for j, values in zip(columns.labels, labels, strict=True)],
        [names[j] for j in columns.data] if headed else None,
        [names[j] * headed for j in columns.assumed],
    )
    last = str(labels[0][-1:][0]) if labels else ""
    if _SUMMARY.fullmatch(last) and reading.get("label_column") is None:
        raise InputError(
            f"{source}: the last row is labelled {last!r}, as a summary of the others is. Remove "
            f"it or, if it is data, set label_column={columns.labels[0]} (--label-column)."
        )
    return mark_vector(matrix, vector)


def header_of(source: str, reading: Any) -> Header:
    with contextlib.closing(batches_of_lines(source, reading.get("encoding"), Bookmark())) as lines:
        sample = _sample(records(source, lines, reading.get("skip_rows") or 0))[1]
    head = find_head(source, _skip_nist_preamble(sample), reading)
    return Header(head.names, head.text)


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


def _skip_nist_preamble(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """A NIST reference data set has other numbers at the top, and states its first data line."""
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

"""Which columns of a table are data and which are labels, for every kind of table."""

from __future__ import annotations

import difflib
import itertools
import logging
import operator
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distla._errors import InputError, InputWarning, warn
from distla._formats.tables.options import TableReading
from distla._matrix.source import Axis, Source
from distla._options import unknown

_log = logging.getLogger("distla")
_POSITION = re.compile(r"-?[0-9]{1,18}")
_RANGE = re.compile(r"(-?[0-9]{1,18})?:(-?[0-9]{1,18})?")
_DECIMAL = re.compile(r" *[-+]?[0-9]*\.[0-9]+([eE][-+]?[0-9]+)? *")
_NAMES_SHOWN = 5
#: The rows that are looked at to tell what a column holds.
SAMPLED_ROWS = 1000
# What pandas and Dask call an index with no name in Arrow and Parquet. It may be at any position.
_STORED_INDEX = re.compile(r"__index_level_[0-9]+__|__null_dask_index__")
# What such an index is called in a CSV file, or after it has been through one. It comes first.
_LEADING_INDEX = re.compile(r"|#|Unnamed: 0(\.[0-9]+)?")
_COUNTER = re.compile(
    r"(?i:#?(.*[ _.])?([fi]?id|idx|index|row|no\.?|nr\.?|obs|date|timestamp))|.*[a-z]I[Dd]"
)


@dataclass(frozen=True)
class Columns:
    """Positions in a table: of the matrix's columns, in order, and of the rows' labels."""

    data: list[int]
    labels: list[int]
    #: The labels that are leading columns of text, of which no option or warning has spoken.
    assumed: list[int]


@dataclass(frozen=True)
class Header:
    """The names of all of a table's columns, and the positions of those that hold text."""

    names: list[str]
    text: list[int]


def choose_columns(
    source: str,
    names: Sequence[str],
    reading: TableReading,
    *,
    index: Sequence[int] = (),
    text: Sequence[int] = (),
    blank: Collection[int] = (),
    is_whole: Callable[[int], bool],
) -> Columns:
    """Apply the options to a table with an ``index``, columns of ``text`` and ``blank`` ones.

    ``is_whole(j)`` says whether column j starts with whole numbers, as one of identifiers does.
    """
    index = list(dict.fromkeys([*index, *_index_by_name(names, blank)]))
    assumed: list[int] = []
    chosen = reading.get("label_column")
    if chosen is not None and chosen.lower() == "none" and chosen not in names:
        labels, text = [], []
    else:
        labels = list(index) if chosen is None else positions([chosen], names)
        labels += [j for j in index if j not in labels]
    excluded = set(positions(reading.get("exclude") or (), names))
    text = [j for j in text if j not in labels and j not in excluded]

    if (wanted := reading.get("usecols")) is not None:
        data = [j for j in positions(wanted, names) if j not in excluded]
        labels += [j for j in text[:1] if j == 0 and not labels]
        labels = [j for j in labels if j not in excluded and j not in data]
    else:
        if amid := [j for i, j in enumerate(sorted({*labels, *text})) if i != j and j in text]:
            warn(
                f"{source}: {listed(names, amid)} text, not numbers: kept as labels of the rows, "
                "and left out of the matrix. Set exclude (--exclude) or usecols to say so.",
                InputWarning,
            )
        assumed = [j for j in text if j not in amid]
        labels = [j for j in (*labels, *text) if j not in excluded]
        left_out = {*labels, *excluded, *blank}
        data = [j for j in range(len(names)) if j not in left_out]
        if len(names) > 1:
            _warn_of_counters(source, names, data, chosen, is_whole)
    if not data:
        raise InputError(
            f"{source} has no column of numbers left, among {', '.join(names[:_NAMES_SHOWN]):.200}"
            ". Check usecols, exclude and label_column, and how the numbers are written."
        )
    if labels:
        _log.info("%s: %s the labels of the rows", source, listed(names, labels))
    return Columns(data, labels, assumed)


def _index_by_name(names: Sequence[str], blank: Collection[int]) -> list[int]:
    filled = sorted(set(range(len(names))).difference(blank))
    leading = itertools.takewhile(lambda j: _LEADING_INDEX.fullmatch(names[j]), filled[:-1])
    return [*leading, *(j for j in filled if _STORED_INDEX.fullmatch(names[j]))]


def _warn_of_counters(
    source: str,
    names: Sequence[str],
    data: Sequence[int],
    label_column: str | None,
    is_whole: Callable[[int], bool],
) -> None:
    """Warn if the matrix starts with columns that are named and filled like identifiers."""

    def is_counter(j: int) -> bool:
        # label_column settles it, except that PLINK names a row with two columns, FID and IID.
        paired = {names[j].upper(), (label_column or "").upper()} == {"FID", "IID"}
        is_open = label_column is None or paired
        return is_open and bool(_COUNTER.fullmatch(names[j])) and is_whole(j)

    found = list(itertools.takewhile(is_counter, data))
    if len(found) == 1 and label_column is None:
        warn(
            f"{source}: column {names[found[0]]!r:.40} is read as data. If it only numbers or "
            "dates the rows, set label_column (--label-column) to it; if it is data, to 'none'.",
            InputWarning,
        )
    elif found:
        warn(
            f"{source}: column {names[found[0]]!r:.40} is read as data. If "
            f"{listed(names, found)} only identifiers, set exclude (--exclude) to say so; if "
            "data, name the columns with usecols.",
            InputWarning,
        )


def are_whole(values: Any) -> bool:
    """Whether some values are present, and all of those are whole numbers."""
    values = np.asarray(values)
    if values.dtype.kind not in "iuf":
        return False
    present = values[np.isfinite(values)]
    return bool(present.size) and not (present % 1).any()


def label_table(
    matrix: Source,
    labels: Sequence[tuple[str, Any]],
    names: Sequence[str] | None,
    assumed: Collection[str],
) -> None:
    """Give a matrix the named ``labels`` of its rows, and the ``names`` of its columns."""
    titled = [("" if _STORED_INDEX.fullmatch(name) else name, values) for name, values in labels]
    matrix.axes = table_axes(matrix.shape[0], titled, names)
    matrix.assumed_labels = tuple(
        (name, partial(operator.getitem, values, slice(SAMPLED_ROWS)))
        for name, values in labels
        if name in assumed
    )
    warn_of_numbers(matrix)


def warn_of_numbers(matrix: Source) -> None:
    """Warn if a leading column of text, which became labels, is mostly measurements."""
    for name, first_values in matrix.assumed_labels:
        texts = list(map(str, first_values()))
        if 2 * len(numbers := list(filter(_DECIMAL.fullmatch, texts))) > len(texts):
            warn(
                f"Column {name!r:.40} is stored as text, and so labels the rows, but holds numbers "
                f"such as {numbers[0]:.40}. To factor it, convert it to numbers; if it is labels, "
                "set label_column (--label-column) to it.",
                InputWarning,
            )


def positions(wanted: Iterable[str], names: Sequence[str]) -> list[int]:
    """Columns by name or, failing that, by position, by range or in a list with commas."""
    places: dict[str, list[int]] = {}
    for j, name in enumerate(names):
        places.setdefault(name, []).append(j)
    found: list[int] = []
    for entry in map(str, wanted):
        for item in [entry] if entry in places else map(str.strip, entry.split(",")):
            if len(places.get(item, ())) > 1:
                raise InputError(
                    f"The columns at positions {places[item][:_NAMES_SHOWN]} are all named "
                    f"{item!r:.80}. Give a position."
                )
            if item in places:
                found += places[item]
            elif ends := _RANGE.fullmatch(item):
                start, stop = (int(end) if end else None for end in ends.groups())
                if max(abs(start or 0), abs(stop or 0)) > len(names):
                    raise _beyond(item, len(names))
                found += range(len(names))[start:stop]
            elif not _POSITION.fullmatch(item):
                raise unknown("column", item, names if len(names) <= 50 else _near(item, names))
            elif -len(names) <= int(item) < len(names):
                found.append(int(item) % len(names))
            else:
                raise _beyond(item, len(names))
    return list(dict.fromkeys(found))


def listed(names: Sequence[str], chosen: Sequence[int]) -> str:
    """``column 'a' holds``, or ``columns 'a', 'b' hold``."""
    shown = ", ".join(f"{names[j]!r:.40}" if names[j] else str(j) for j in chosen[:_NAMES_SHOWN])
    if len(chosen) > _NAMES_SHOWN:
        shown += f" and {len(chosen) - _NAMES_SHOWN:,} more"
    return f"column {shown} holds" if len(chosen) == 1 else f"columns {shown} hold"


def table_axes(
    rows: int, labels: Sequence[tuple[str, Any]], names: Sequence[str] | None
) -> tuple[Axis | None, Axis | None]:
    """The first labels are the coordinate ``row``, and the names the coordinate ``column``."""
    coords: dict[str, tuple[tuple[str, ...], Any, Mapping[str, Any]]] = {}
    for i, (name, values) in enumerate(labels):
        # The name becomes a folder beside the factors, so it gets a prefix and safe characters.
        key = "row_" + re.sub(r"\W", "_", name, flags=re.ASCII)[:60] if i else "row"
        attributes = {"long_name": name} if name else {}
        coords[f"{key}_{i}" if key in coords else key] = (("row",), values, attributes)
    down = Axis(("row",), (rows,), coords) if coords else None
    if names is None:
        return down, None
    named = {"column": (("column",), np.array(names, dtype=object), dict[str, Any]())}
    return down, Axis(("column",), (len(names),), named)


def mark_vector(table: Source, vector: bool) -> Source:
    """A table is always two-dimensional, so one column counts as a vector where one is wanted."""
    table.is_vector = vector and table.shape[1] == 1
    return table


def not_numbers(source: str, name: str, kind: object) -> InputError:
    return InputError(
        f"Column {name!r:.80} of {source} holds {kind}, not numbers. Convert it, or leave it out "
        "with exclude (--exclude) or usecols."
    )


def _near(item: str, names: Sequence[str]) -> list[str]:
    """A short list to choose from, for a table of too many columns to print."""
    return difflib.get_close_matches(item, names, n=1) or [*names[:_NAMES_SHOWN], "…"]


def _beyond(item: str, count: int) -> InputError:
    return InputError(
        f"There is no column {item}: the table has {count:,}, at positions 0 to {count - 1:,}."
    )

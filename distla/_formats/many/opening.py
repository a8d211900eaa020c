"""Opening a glob, a folder, a list, or several variables, as one matrix."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

from distla._errors import InputError, InputWarning, warn
from distla._formats.holding import holding_files
from distla._formats.many.joining import Part, Stack, as_snapshot
from distla._formats.many.processes import in_processes, process_count
from distla._formats.many.shelf import Shelf
from distla._formats.readers import ARRAY, is_instance, reader_of_object
from distla._log import doing
from distla._matrix.arrays import is_sparse
from distla._matrix.prepared import Matrix
from distla._matrix.source import Source
from distla._matrix.staged import Staged, without_notes
from distla._spread import REQUESTS
from distla._urls import shown

#: Opens one path or object, with reading options.
Opener: TypeAlias = Callable[[Any, Mapping[str, Any]], Matrix]

# The start of a file, which holds the metadata of most formats.
_HEAD_BYTES = 1 << 16


def items_of(source: Any, stack: str | None = None) -> list[Any] | None:
    """The parts that a list stands for. None for one input, as a list of plain arrays is."""
    if is_instance(source, "anndata.experimental", "AnnCollection"):
        is_plain = source.convert is None and all(each is None for each in source.adatas_vidx)
        return list(source.adatas) if is_plain else None
    if not isinstance(source, list | tuple) or not source:
        return None
    kinds = {type(item): item for item in source}.values()
    return list(source) if stack or any(map(_is_part, kinds)) else None


def _is_part(item: Any) -> bool:
    if isinstance(item, str | os.PathLike | Matrix | Source) or is_sparse(item):
        return True
    is_bare = is_instance(item, "zarr", "Array") or is_instance(item, "h5py", "Dataset")
    if reader_of_object(item) is ARRAY or is_bare:
        return False
    return not hasattr(type(item), "shape") or len(item.shape) > 1  # series are rows, as in NumPy


def open_many(
    items: list[Any], reading: Mapping[str, Any], opener: Opener, by_coordinate: bool
) -> Matrix:
    """The paths or objects stacked, for each key; and then the keys side by side."""
    names, keys = _names(items), reading.get("key")
    _warn_of_repeats(items, names)
    shelf = Shelf(reading.get("scratch"))

    def stacked(reading: Mapping[str, Any], lacking: dict[str, InputError] | None) -> Part:
        with contextlib.closing(_opened(items, names, reading, opener, lacking)) as parts:
            return _stacked(parts, reading.get("stack"), shelf, by_coordinate)

    if not isinstance(keys, list):
        return _labelled(stacked(reading, None))
    variables, unused = Stack(1, shelf), dict.fromkeys(names)
    for key in keys:
        lacking: dict[str, InputError] = {}
        part = stacked({**reading, "key": key}, lacking)
        is_one_file = len(items) - len(lacking) == 1 and isinstance(items[0], str)
        name = f"{key} in {part.name}" if is_one_file else key
        variables.add(replace(part, name=name, variable=key))
        unused = {name: None for name in unused if name in lacking}
    for name in unused:
        raise InputError(f"{name} has none of the variables {', '.join(keys)}. Leave it out.")
    return variables.as_variables().matrix


def _stacked(parts: Iterator[Part], how: str | None, shelf: Shelf, by_coordinate: bool) -> Part:
    stack, first, is_vector = None, None, True
    for part in parts:
        if stack is None:
            axis = int(how == "columns") if how else getattr(part.matrix.source, "stacks_along", 0)
            stack, first = Stack(axis, shelf), part
        is_vector &= part.matrix.source.is_vector
        stack.add(as_snapshot(part) if how == "snapshots" else part)
    assert stack and first
    if len(stack.parts) == 1 and how != "snapshots":
        return first
    whole = stack.joined(by_coordinate)
    whole.matrix.source.is_vector = is_vector and how != "snapshots" and not stack.axis
    return whole


def _labelled(part: Part) -> Matrix:
    A = part.matrix
    A.source.axes = part.axes[::-1] if A.transposed else part.axes
    return A


def _opened(
    items: list[Any],
    names: list[str],
    reading: Mapping[str, Any],
    opener: Opener,
    lacking: dict[str, InputError] | None,
) -> Generator[Part]:
    """Each item in turn. Given ``lacking``, those that lack the key are put there instead."""
    openers = [
        partial(_part, item, name, reading, opener, i > 0)
        for i, (item, name) in enumerate(zip(items, names, strict=True))
    ]
    count = process_count(items)
    ready = in_processes(items, openers, count) if count else _ahead(items, openers)
    with contextlib.closing(ready), contextlib.ExitStack() as stack:
        stack.callback(doing, ready, None)
        for i, (name, open_part) in enumerate(zip(names, ready, strict=True), 1):
            doing(ready, partial(str, f"opening file {i:,} of {len(names):,}"))
            try:
                with holding_files():  # until the caller has compared and taken its labels
                    yield open_part()
            except InputError as error:
                text = str(error)
                is_absent = text.startswith("There is no") and reading.get("key", "")[:70] in text
                if lacking is not None and is_absent:
                    lacking[name] = error
                elif len(items) == 1 or name in text:
                    raise
                else:
                    raise InputError(f"{text} This is about {name}.") from error
    if lacking and len(lacking) == len(set(names)):
        raise lacking[names[0]]


def _ahead(
    items: list[Any], openers: Sequence[Callable[[], Part]]
) -> Generator[Callable[[], Part]]:
    """The openers, with the waiting for the next few files done meanwhile in threads.

    A URL is opened in its thread. Opening a local file is work for the interpreter, which threads
    would not share, so they only bring its start into the system's cache.
    """
    waiting: deque[Callable[[], Part]] = deque()
    pool = ThreadPoolExecutor(REQUESTS)
    try:
        for item, open_part in zip(items, openers, strict=True):
            if isinstance(item, str) and "://" in item:
                future: Future[Part] = pool.submit(copy_context().run, open_part)
                open_part = future.result
            elif isinstance(item, str):
                pool.submit(_touch, item)
            waiting.append(open_part)
            if len(waiting) > REQUESTS:
                yield waiting.popleft()
        yield from waiting
    finally:
        pool.shutdown(cancel_futures=True)


def _touch(path: str) -> None:
    if os.path.isfile(path):
        with open(path, "rb", buffering=0) as file:
            file.read(_HEAD_BYTES)


def _part(item: Any, name: str, reading: Mapping[str, Any], opener: Opener, is_later: bool) -> Part:
    with without_notes(is_later):
        A = opener(item, reading)
    if A.steps:
        raise InputError(
            "A matrix that has been prepared, or has had columns dropped, cannot be stacked. "
            "Give those options for the whole stack."
        )
    key, labels = reading.get("key"), A.axes
    variable = key
    if key is None and reading.get("stack") == "columns":  # only then: it may open the file again
        variable = A.source.describe().get("key")
    if is_instance(item, "xarray", "Dataset") and (key in item or len(item.data_vars) == 1):
        item = item[key if key in item else next(iter(item.data_vars))]
    if is_instance(item, "xarray", "DataArray"):
        variable = None if item.name is None else str(item.name)
    if isinstance(item, str):
        _forget_labels(A.source)
    return Part(name, A, labels, variable, A.source.units)


def _forget_labels(source: Source) -> None:
    source.axes = None, None
    if isinstance(source, Staged):
        _forget_labels(source._copy.source)


def _names(items: list[Any]) -> list[str]:
    """A file's path below the folder that all share. An object's position."""
    paths = {i: item for i, item in enumerate(items) if isinstance(item, str)}
    for i, path in paths.items():
        is_url = "://" in path
        paths[i] = _bare_url(path) if is_url else os.path.abspath(os.path.expanduser(path))
    folders = zip(*(path.split("/")[:-1] for path in paths.values()), strict=False)
    shared = itertools.takewhile(lambda level: len(set(level)) == 1, folders)
    start = sum(len(level[0]) + 1 for level in shared)
    return [paths[i][start:] if i in paths else f"item {i}" for i in range(len(items))]


def _bare_url(url: str) -> str:
    """Without what may be secret: a result keeps these names."""
    links = shown(url).split("::")
    return next((link for link in links if "://" in link), links[0]).rstrip("/")


def _warn_of_repeats(items: list[Any], names: list[str]) -> None:
    seen: dict[Any, int] = {}
    for i, item in enumerate(items):
        is_path = isinstance(item, str)
        identity = (item if "://" in item else os.path.realpath(item)) if is_path else id(item)
        if (first := seen.setdefault(identity, i)) != i:
            also = "" if names[first] == names[i] else f" (also as {names[first]})"
            warn(f"{names[i]} is given twice{also}, and counts twice.", InputWarning)
            return

"""A local glob. Python's own passes over a folder that it fails to list, and rows would be lost."""

from __future__ import annotations

import fnmatch
import glob
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from distla._retrying import is_of_the_path

T = TypeVar("T")


def matches(path: str, pattern: Sequence[str]) -> Iterator[str]:
    """What ``glob`` finds under a path, given the pattern's levels. A storage fault is raised."""
    if not pattern:
        yield path
    elif not glob.has_magic(level := pattern[0]):
        if _unless_unreachable(os.lstat, inner := os.path.join(path, level)):
            yield from matches(inner, pattern[1:])
    else:
        if level == "**" and _is_folder(path):
            yield from matches(path, pattern[1:])
        for name in fnmatch.filter(_unless_unreachable(os.listdir, path) or [], level):
            if name[0] != "." or level[0] == ".":
                inner = os.path.join(path, name)
                goes_on = level == "**" and _is_folder(inner)
                yield from matches(inner, pattern if goes_on else pattern[1:])


def _is_folder(path: str) -> bool:
    status = _unless_unreachable(os.stat, path)
    return status is not None and stat.S_ISDIR(status.st_mode)


def _unless_unreachable(look: Callable[[str], T], path: str) -> T | None:
    try:
        return look(path)
    except OSError as error:
        if is_of_the_path(error):
            return None
        raise

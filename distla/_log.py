"""Lines for the user, on standard error. A log has times, and is never silent for long.

A screen has instead one line for what is under way, which is drawn again and again.
"""

from __future__ import annotations

import contextlib
import logging
import os
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from distla._tuning import TUNING
from distla._units import format_duration

# Lines to a pipe get their times once a job has run this long.
_BRIEF_SECONDS = 60.0
_REDRAW_SECONDS, _USUAL_COLUMNS = 0.25, 80


@dataclass
class _Watch:
    started: float
    said: float
    #: What is under way, by who does it. The first and the latest are said if nothing else is.
    doing: dict[object, Callable[[], str]] = field(default_factory=dict)
    #: The length of the line that is drawn on the screen.
    drawn: int = 0


_watch: _Watch | None = None
_writing = threading.RLock()


def is_screen() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


def columns() -> int:
    with contextlib.suppress(OSError, ValueError):
        return os.get_terminal_size(sys.stderr.fileno()).columns or _USUAL_COLUMNS
    return _USUAL_COLUMNS


def is_log() -> bool:
    """Whether the lines will be read later, rather than as they come."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        if stat.S_ISREG(os.fstat(sys.stderr.fileno()).st_mode):
            return True
    is_long = _watch is not None and time.monotonic() - _watch.started > _BRIEF_SECONDS
    return is_long and not is_screen()


@contextlib.contextmanager
def own_line() -> Iterator[None]:
    """What is written meanwhile starts on a clean line."""
    with _writing:
        if watch := _watch:
            _draw(watch, "")
        yield


def say(text: str) -> None:
    with own_line():
        if watch := _watch:
            watch.said = time.monotonic()
        sys.stderr.write(f"{time.strftime('%Y-%m-%d %H:%M:%S ') * is_log()}{text}\n")
        sys.stderr.flush()


def _draw(watch: _Watch, line: str) -> None:
    """In place of the last one. Notebooks know no way to erase a line but to write over it."""
    if line or watch.drawn:
        line = _shortened(line, width := columns() - 1)
        sys.stderr.write(f"\r{line.ljust(min(watch.drawn, width))}" + "\r" * (not line))
        sys.stderr.flush()
        watch.drawn = len(line)


def _shortened(line: str, width: int) -> str:
    """Half a number would mislead, so whole figures go: all but the first, and then the title."""
    title, _, figures = line.partition(": ")
    while len(line) > width and ", " in figures:
        figures = figures.rpartition(", ")[0]
        line = f"{title}: {figures}"
    tail = f"...: {figures}" if figures else "..."
    return line if len(line) <= width else (title[: max(0, width - len(tail))] + tail)[:width]


class Saying(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError, ValueError):
            say(self.format(record))


def doing(who: object, describe: Callable[[], str] | None) -> None:
    """``describe`` tells what is under way, until it is replaced by None."""
    if watch := _watch:
        with _writing, contextlib.suppress(OSError, ValueError):
            watch.doing.pop(who, None)
            if describe:
                watch.doing[who] = describe
            elif not watch.doing:
                _draw(watch, "")


@contextlib.contextmanager
def never_silent(is_wanted: bool = True) -> Iterator[None]:
    """Say what is going on whenever nothing has been said for a while."""
    global _watch
    if _watch is not None or not is_wanted:
        yield
        return
    watch, ended = _Watch(time.monotonic(), time.monotonic()), threading.Event()

    def state() -> str:
        busy = list(watch.doing.values())
        return ", ".join(describe() for describe in busy[:1] + busy[1:][-1:])

    def keep_talking() -> None:
        while not ended.wait(watch.said + TUNING.log_seconds - time.monotonic()):
            if (now := time.monotonic()) >= watch.said + TUNING.log_seconds:
                watch.said, age = now, format_duration(now - watch.started)
                with contextlib.suppress(OSError, ValueError):
                    say(f"{state() or 'working'}; {age} into the job")

    def keep_drawing() -> None:
        while not ended.wait(_REDRAW_SECONDS):
            line = state()
            with _writing, contextlib.suppress(OSError, ValueError):
                _draw(watch, line if watch.doing else "")

    _watch = watch
    threading.Thread(target=keep_drawing if is_screen() else keep_talking, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        with _writing, contextlib.suppress(OSError, ValueError):
            _watch = None
            watch.doing.clear()
            _draw(watch, "")

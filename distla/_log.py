"""Lines for the user, on standard error. A log has times, and is never silent for long."""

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

# Lines to a pipe or a terminal get their times once a job has run this long.
_BRIEF_SECONDS = 60.0


@dataclass
class _Watch:
    started: float
    said: float
    #: What is under way, by who does it. The latest is said if nothing else is.
    doing: dict[object, Callable[[], str]] = field(default_factory=dict)


_watch: _Watch | None = None


def is_log() -> bool:
    """Whether the lines will be read later, rather than as they come."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        if stat.S_ISREG(os.fstat(sys.stderr.fileno()).st_mode):
            return True
    return _watch is not None and time.monotonic() - _watch.started > _BRIEF_SECONDS


def say(text: str) -> None:
    if watch := _watch:
        watch.said = time.monotonic()
    sys.stderr.write(f"{time.strftime('%Y-%m-%d %H:%M:%S ') * is_log()}{text}\n")
    sys.stderr.flush()


class Saying(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError, ValueError):
            say(self.format(record))


def doing(who: object, describe: Callable[[], str] | None) -> None:
    """``describe`` tells what is under way, until it is replaced by None."""
    if watch := _watch:
        watch.doing.pop(who, None)
        if describe:
            watch.doing[who] = describe


@contextlib.contextmanager
def never_silent() -> Iterator[None]:
    """Say what is going on whenever nothing has been said for a while."""
    global _watch
    if _watch is not None:
        yield
        return
    watch, ended = _Watch(time.monotonic(), time.monotonic()), threading.Event()

    def keep_talking() -> None:
        while not ended.wait(watch.said + TUNING.log_seconds - time.monotonic()):
            if (now := time.monotonic()) >= watch.said + TUNING.log_seconds:
                with contextlib.suppress(OSError, ValueError):
                    state = busy[-1]() if (busy := list(watch.doing.values())) else "working"
                    say(f"{state}; {format_duration(now - watch.started)} so far")

    _watch, talker = watch, threading.Thread(target=keep_talking, daemon=True)
    talker.start()
    try:
        yield
    finally:
        _watch = None
        ended.set()

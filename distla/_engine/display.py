"""Showing how far a pass has come: a bar on a terminal, plain lines anywhere else."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from distla._engine.progress import Gauge, Listener, Progress
from distla._log import columns, doing, is_screen, never_silent, say
from distla._units import format_bytes, format_duration, format_share

# A job has several passes over its factors. One that takes less than this is not worth a line.
_BRIEF_SECONDS = 1.0
_BAR, _COLUMNS_FOR_BAR = 10, 80

# What a pass is for, by its kernel's label. If it does several things, the first here names it.
_PURPOSES = {
    "writing the scores": ("scores",),
    "predicting": ("predictions",),
    "writing the factors": ("tall factor", "long factor", "write and check", "coefficients"),
    "writing the solution": ("solution",),
    "refining": ("power step", "iteration", "multiply", "stable projection", "null vectors"),
    "factoring": ("Gram matrix", "triangular factor", "QR of blocks"),
    "sketching": ("sketch",),
    "choosing pivots": ("tournament",),
    "fetching the chosen lines": ("pick rows",),
    "measuring the error": ("residuals", "error by rank", "rounding of scores"),
    "choosing signs": ("largest entries", "signs"),
    "writing": ("write", "arrange", "copy"),
    "making a working copy": ("stage",),
    "checking the weights": ("weights",),
    "finding the means": ("mean",),
    "measuring": ("norm", "column norms", "variances", "statistics", "balance"),
}


def title(label: str, read: int | None) -> str:
    """What the user is told of a pass."""
    parts = set(label.split(", "))
    purpose = next((text for text, own in _PURPOSES.items() if parts & set(own)), "computing")
    if label.startswith("fit "):
        purpose = f"fitting {label.removeprefix('fit ')}"
    return purpose if read is None else f"read {read} ({purpose})"


@contextlib.contextmanager
def listener(progress: bool | Callable[[Progress], None] | None) -> Iterator[Listener | None]:
    if isinstance(progress, _OneCount):
        yield progress
    elif callable(progress):
        yield lambda gauge: progress(gauge.event())
    elif not progress:
        yield None
    else:
        with never_silent():
            try:
                yield _show
            finally:
                doing(_show, None)


@contextlib.contextmanager
def one_count() -> Iterator[Any]:
    """``progress`` for a command that makes several runs: each counts on from the reads before."""
    with listener(True) as show:
        assert show is not None
        yield _OneCount(show)


class _OneCount:
    def __init__(self, show: Listener) -> None:
        self._show, self._last, self._earlier = show, (0, 0), 0

    def __call__(self, gauge: Gauge) -> None:
        if gauge.read is not None and not gauge.done:
            number, read = self._last
            if gauge.number <= number and gauge.read <= read:
                self._earlier += read + 1 - gauge.read
            self._last = gauge.number, gauge.read
            gauge.read += self._earlier
        self._show(gauge)


def _pace(gauge: Gauge) -> str:
    """The time left or taken, and the throughput, from this attempt's work alone."""
    share, recalled, seconds, parts = gauge.share, gauge.recalled, gauge.seconds, []
    is_moving = share > recalled and seconds > 0
    if gauge.is_over:
        parts.append(f"done in {format_duration(seconds)}")
    elif is_moving:
        parts.append(f"{format_duration(seconds * (1 - share) / (share - recalled))} left")
    if is_moving and gauge.nbytes:
        parts.append(f"{format_bytes((share - recalled) * gauge.nbytes / seconds)}/s")
    return ", ".join(parts + [f"{format_share(recalled)} from the checkpoint"] * bool(recalled))


def _show(gauge: Gauge) -> None:
    doing(_show, None if gauge.is_over else partial(_line, gauge))
    if gauge.is_over and (gauge.read is not None or gauge.seconds >= _BRIEF_SECONDS):
        say(_line(gauge))


def _line(gauge: Gauge) -> str:
    name, pace = title(gauge.label, gauge.read), _pace(gauge)
    state = ", ".join(filter(None, [format_share(gauge.share), pace]))
    if is_screen() and columns() >= _COLUMNS_FOR_BAR:
        full, empty = "━─" if "utf" in str(sys.stderr.encoding).lower() else "#-"
        line = f"{name}: {(full * int(gauge.share * _BAR)).ljust(_BAR, empty)} {state}"
        if len(line) < columns() or not gauge.is_over:
            return line
    return f"{name}: {pace if gauge.is_over else state}"

"""Showing how far a pass has come: a bar on a terminal, plain lines anywhere else."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial

from distla._log import doing, never_silent, say
from distla._units import format_bytes, format_duration

# A job has several passes over its factors. One that takes less than this is not worth a line.
_BRIEF_SECONDS = 1.0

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


@dataclass(frozen=True)
class Progress:
    """What a ``progress`` callback receives: at the start of a pass, and as its tasks end."""

    number: int  # of all passes, counted from 1
    label: str
    done: int
    total: int
    seconds: float
    #: Which read of the input it is, as ``report.passes`` counts. None for a pass over a factor.
    read: int | None = None
    #: The size in memory of what the pass goes through; 0 if that is not known.
    nbytes: int = 0


class Gauge:
    """How far a pass is, as a share of its blocks. Counting tasks would tell too little: they
    differ in length, and may take minutes. ``saved`` gives the share that the checkpoint has."""

    def __init__(self, saved: Callable[[], float]) -> None:
        self._saved, self._started = saved, time.perf_counter()
        #: The share that earlier attempts did, and that which is known to be done.
        self.recalled = self.share = saved()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def look(self) -> None:
        with contextlib.suppress(OSError):
            self.share = max(self.share, self._saved())


# That of the pass under way, for the listeners here. Users' events stay plain numbers and text.
_gauge: ContextVar[Gauge | None] = ContextVar("gauge", default=None)

Listener = Callable[[Progress], None]
#: It gets the tasks of a round that are left, their total, and the blocks of those that are left:
#: first, and as each ends.
Report = Callable[[int, int, int], None]


def title(label: str, read: int | None) -> str:
    """What the user is told of a pass."""
    parts = set(label.split(", "))
    purpose = next((text for text, own in _PURPOSES.items() if parts & set(own)), "computing")
    if label.startswith("fit "):
        purpose = f"fitting {label.removeprefix('fit ')}"
    return purpose if read is None else f"read {read} ({purpose})"


@contextlib.contextmanager
def listener(progress: bool | Listener | None) -> Iterator[Listener | None]:
    if callable(progress):
        yield progress
    elif not progress:
        yield None
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        with _bars() as show:
            yield show
    else:
        with never_silent():
            yield _line


@contextlib.contextmanager
def one_count() -> Iterator[Listener]:
    """Progress for a command that makes several runs: each counts on from the reads before it."""
    last, earlier = (0, 0), 0

    def relay(event: Progress) -> None:
        nonlocal last, earlier
        if event.read is not None:
            if event.done == 0 and event.number <= last[0] and event.read <= last[1]:
                earlier += last[1] + 1 - event.read
            last = event.number, event.read
            event = replace(event, read=event.read + earlier)
        assert show is not None
        show(event)

    with listener(True) as show:
        yield relay


@contextlib.contextmanager
def ticking(
    show: Listener | None,
    number: int,
    label: str,
    read: int | None = None,
    nbytes: int = 0,
    saved: Callable[[], float] | None = None,
) -> Iterator[Report]:
    """A later round has a total of its own, for what was left. Only the pass's end reports 100%."""
    if show is None:
        yield lambda *_: None
        return
    gauge, last, scale, all_blocks = Gauge(saved or (lambda: 0.0)), None, 1.0, 1

    def report(left: int, total: int, blocks: int) -> None:
        nonlocal last, scale, all_blocks
        if last is None:
            last, all_blocks = Progress(number, label, 0, total, 0.0, read, nbytes), blocks
            return show(last)
        gauge.share = max(gauge.share, 1 - blocks / max(1, all_blocks))
        if left == total:
            scale = (last.total - last.done) / max(1, total)
        elif last.done < (done := int(last.total - left * scale)) < last.total:
            show(last := replace(last, done=done, seconds=gauge.seconds))

    token = _gauge.set(gauge)
    try:
        yield report
        if last:
            gauge.share = 1.0
            show(replace(last, done=last.total, seconds=gauge.seconds))
    finally:
        _gauge.reset(token)


def _shares(event: Progress, gauge: Gauge | None) -> tuple[float, float]:
    """Of the pass: what is done, and what of that earlier attempts did."""
    return (gauge.share, gauge.recalled) if gauge else (event.done / event.total, 0.0)


def _pace(event: Progress, gauge: Gauge | None) -> str:
    """The time left or taken, and the throughput, from this attempt's work alone."""
    (share, recalled), seconds, parts = _shares(event, gauge), event.seconds, []
    is_moving = share > recalled and seconds > 0
    if event.done == event.total:
        parts.append(f"done in {format_duration(seconds)}")
    elif is_moving:
        parts.append(f"{format_duration(seconds * (1 - share) / (share - recalled))} left")
    if is_moving and event.nbytes:
        parts.append(f"{format_bytes((share - recalled) * event.nbytes / seconds)}/s")
    return ", ".join(parts + [f"{recalled:.0%} from the checkpoint"] * bool(recalled))


def _is_brief(event: Progress) -> bool:
    return event.read is None and event.seconds < _BRIEF_SECONDS


def _line(event: Progress) -> None:
    is_over = event.done == event.total
    doing(None if is_over else partial(_line_meanwhile, event, _gauge.get()))
    if is_over and not _is_brief(event):
        say(f"{title(event.label, event.read)}: {_pace(event, _gauge.get())}")


def _line_meanwhile(event: Progress, gauge: Gauge | None) -> str:
    if gauge:
        gauge.look()
        event = replace(event, seconds=gauge.seconds)
    state = filter(None, [f"{_shares(event, gauge)[0]:.0%}", _pace(event, gauge)])
    return f"{title(event.label, event.read)}: {', '.join(state)}"


@contextlib.contextmanager
def _bars() -> Iterator[Listener]:
    import rich.console
    import rich.progress as bars
    from rich.table import Column

    columns = (
        bars.TextColumn("{task.description}", markup=False, table_column=Column()),  # it may wrap
        bars.BarColumn(12),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[pace]}"),
    )
    with bars.Progress(*columns, console=rich.console.Console(stderr=True)) as display:

        def show(event: Progress) -> None:
            if event.done == 0:
                display.add_task(title(event.label, event.read), total=1, pace="")
            share, pace = _shares(event, _gauge.get())[0], _pace(event, _gauge.get())
            display.update(display.task_ids[-1], completed=share, pace=pace)
            if event.done == event.total and _is_brief(event):
                display.remove_task(display.task_ids[-1])

        yield show

"""Showing how far a pass has come: a bar on a terminal, plain lines anywhere else."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

# A log gets a line about this often while a pass runs.
_LOG_SECONDS = 30.0


@dataclass(frozen=True)
class Progress:
    """What a ``progress`` callback receives: at the start of a pass, and as its tasks end."""

    number: int  # counted from 1
    label: str
    done: int
    total: int
    seconds: float


Listener = Callable[[Progress], None]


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
        yield _lines()


@contextlib.contextmanager
def ticking(
    show: Listener | None, number: int, label: str, total: int
) -> Iterator[Callable[[], None] | None]:
    """A function to call as each task of a pass ends. Only the pass's end reports 100%."""
    if show is None:
        yield None
        return
    started, done = time.perf_counter(), 0

    def advance() -> None:
        nonlocal done
        done += 1
        if done < total:
            show(Progress(number, label, done, total, time.perf_counter() - started))

    show(Progress(number, label, 0, total, 0.0))
    yield advance
    show(Progress(number, label, total, total, time.perf_counter() - started))


def _lines() -> Listener:
    last = 0.0

    def show(event: Progress) -> None:
        nonlocal last
        if event.done == 0:
            last = 0.0
        elif event.done == event.total or event.seconds - last >= _LOG_SECONDS:
            last = event.seconds
            state = "done in" if event.done == event.total else f"{event.done / event.total:.0%} at"
            line = f"pass {event.number} ({event.label}): {state} {event.seconds:.1f} s"
            print(line, file=sys.stderr, flush=True)

    return show


@contextlib.contextmanager
def _bars() -> Iterator[Listener]:
    import rich.console
    import rich.progress as bars

    columns = (bars.TextColumn("{task.description}"), bars.BarColumn(), bars.TaskProgressColumn())
    console = rich.console.Console(stderr=True)
    with bars.Progress(*columns, bars.TimeElapsedColumn(), console=console) as display:

        def show(event: Progress) -> None:
            if event.done == 0:
                display.add_task(f"pass {event.number} ({event.label})", total=event.total)
            display.update(display.task_ids[-1], completed=event.done)

        yield show

"""Opening many local files in other processes, since threads would share one interpreter.

The processes are new interpreters: they inherit no locks, and do not run the user's script. They
only save time. A file that gives an error or a warning there is opened here, to give it again.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import partial
from typing import IO, Any

from distla._errors import InputError
from distla._formats.files import reader_of_path
from distla._formats.holding import holding_files
from distla._formats.many.joining import Part
from distla._formats.many.shelf import SHORT_PART, loaded
from distla._machine import machine_cores

#: This many files are opened here, in about the time that a process takes to start.
OPENED_HERE = 200
# With more, comparing the parts' labels here is the slowest step. Each takes about 200 MB.
_MOST_PROCESSES = 4


def process_count(items: Sequence[Any]) -> int:
    """How many processes it pays to start: none, or at least two."""
    is_python = os.path.basename(sys.executable or "").startswith("python")  # and not embedded
    if len(items) < 3 * OPENED_HERE or not is_python or not _is_slow(items[0]):
        return 0
    cores = machine_cores()
    return min(cores, _MOST_PROCESSES) if cores > 1 and all(map(_is_local, items)) else 0


def _is_local(item: Any) -> bool:
    return isinstance(item, str) and "://" not in item


def _is_slow(item: Any) -> bool:
    with contextlib.suppress(InputError, OSError, ValueError):
        return _is_local(item) and reader_of_path(os.path.expanduser(item)).is_slow_to_open
    return False


def in_processes(
    items: Sequence[str], openers: Sequence[Callable[[], Part]], count: int
) -> Generator[Callable[[], Part]]:
    """The openers, each of which must be called in turn. A full pipe holds a process back."""
    later = list(zip(items, openers, strict=True))[OPENED_HERE:]
    with contextlib.ExitStack() as stack:
        pipes = [_started(later[i::count], stack) for i in range(count)]
        yield from openers[:OPENED_HERE]
        for i, (_, open_here) in enumerate(later):
            yield partial(_received, pipes[i % count], open_here)


def _started(work: list[Any], stack: contextlib.ExitStack) -> IO[bytes] | None:
    command = [sys.executable, "-P", "-c", f"import {__name__} as module; module.serve()"]
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    environment = os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"}
    try:
        with tempfile.TemporaryFile() as file:  # writing to a pipe would wait for it to start
            pickle.dump(work, file)
            file.seek(0)
            process = subprocess.Popen(
                command,
                stdin=file,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
            )
    except (OSError, pickle.PicklingError, TypeError, AttributeError):
        return None
    stack.enter_context(process)
    stack.callback(process.kill)
    return process.stdout


def _received(pipe: IO[bytes] | None, open_here: Callable[[], Part]) -> Part:
    found = None
    if pipe and not pipe.closed:
        try:
            found = pickle.load(pipe)
        except Exception:  # the process has died, and what follows would be out of step
            pipe.close()
    if found is None:
        return open_here()
    part, part.matrix.source.about = found
    return part


def serve() -> None:
    """What each process runs: for each file, its part or None."""
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(2, 1)  # nothing that a library prints may get into the pipe
        for item, open_part in pickle.load(sys.stdin.buffer):
            data = pickle.dumps(None)
            with contextlib.suppress(Exception), holding_files():
                data = _pickled(open_part) if _is_slow(item) else data
            pipe.write(data)
            pipe.flush()


def _pickled(open_part: Callable[[], Part]) -> bytes:
    with warnings.catch_warnings(record=True, action="always") as caught:
        part = open_part()
        down, across = (loaded(axis, SHORT_PART) for axis in part.axes)
        source = part.matrix.source
        if source.spent_reads:  # a staged copy would end with this process
            return pickle.dumps(None)
        data = pickle.dumps((replace(part, axes=(down, across)), source.about))  # it may warn too
    return pickle.dumps(None) if caught else data

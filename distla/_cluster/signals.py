"""Stopping the command on SIGTERM, SIGUSR1, SIGINT or SIGHUP. Its helper processes block them."""

import atexit
import contextlib
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NoReturn, TypeVar

from distla._errors import Stopped

T = TypeVar("T")

#: The exit status of a job that stopped early and can resume (EX_TEMPFAIL).
STOPPED_STATUS = 75
STOPPED_MESSAGE = "Run the same command again. A job that has a checkpoint goes on from it."
#: Clean-up that takes longer is abandoned: by default Slurm kills 30 s after its SIGTERM.
GRACE_SECONDS = 20.0
_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT, signal.SIGHUP)
_RETRY_SECONDS = 0.01
_exit_hooks: set[Callable[[], None]] = set()
_is_finished = False


@contextlib.contextmanager
def stop_on_signals(*, until_exit: bool = False) -> Iterator[None]:
    """Raise ``Stopped`` on a stop signal. Later signals leave the clean-up alone.

    After a signal, the block always ends with ``Stopped``, whatever it catches or raises. If it
    has not ended within ``GRACE_SECONDS``, the process exits with ``STOPPED_STATUS``.
    With ``until_exit``, so does a signal that arrives after the block. ``finish`` changes all this.
    """
    global _is_finished
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    _is_finished = False
    received: list[signal.Signals] = []
    raised = False
    ended = threading.Event()

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal raised
        if not received:
            received.append(signal.Signals(number))
            threading.Thread(target=repeat, args=[threading.get_ident()], daemon=True).start()
        cleaning_up = raised and sys.exception() is not None
        if not (cleaning_up or _is_finished) and _can_interrupt(frame):
            raised = True
            raise Stopped(received[0].name)

    def repeat(main_thread: int) -> None:
        # The handler may have held ``Stopped`` back, or a finalizer or library swallowed it.
        deadline = time.monotonic() + GRACE_SECONDS
        while not ended.wait(_RETRY_SECONDS):
            if time.monotonic() > deadline:
                _exit_stopped()
            signal.pthread_kill(main_thread, received[0])

    def unraisable(event: Any) -> None:
        # ``Stopped`` can land in a finalizer, or leave a half-built object whose finalizer fails.
        if not received:
            usual_hook(event)

    usual_hook, sys.unraisablehook = sys.unraisablehook, unraisable
    is_nohup = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
    heeded = [number for number in _SIGNALS if not (is_nohup and number == signal.SIGHUP)]
    usual = {number: signal.signal(number, stop) for number in heeded}
    if until_exit:
        usual = dict.fromkeys(heeded, _exit_stopped)
        # After the exit hooks, Python resets its handlers, and a signal would kill the process.
        atexit.register(_ignore_signals)
    try:
        yield
    finally:
        if received and until_exit:
            warnings.simplefilter("ignore")  # such as "coroutine was never awaited"
        else:
            sys.unraisablehook = usual_hook
        for number, handler in usual.items():
            if not received:
                signal.signal(number, handler)
        if received:
            _ignore_signals()  # so that a second signal cannot change the exit status
            ended.set()
            if not _is_finished:
                raise Stopped(received[0].name)


def finish() -> None:
    """The command's work is stored, so no signal, past or future, makes it a stop.

    One only limits the clean-up that is left to ``GRACE_SECONDS``.
    """
    global _is_finished
    _is_finished = True


@contextlib.contextmanager
def keeping_handlers() -> Iterator[None]:
    """Let nothing in the block replace a signal's handler, not even for a moment."""
    install = signal.signal
    vars(signal)["signal"] = lambda number, handler: signal.getsignal(number)
    try:
        yield
    finally:
        vars(signal)["signal"] = install


def _can_interrupt(frame: FrameType | None) -> bool:
    """Whether it is safe to raise ``Stopped`` in ``frame``.

    It is not during an import (extension modules print the exception, or abort), in anything that
    this module calls, or in contextlib's own code (the context manager's clean-up would not run).
    """
    modules = [f.f_globals.get("__name__") for f, _ in traceback.walk_stack(frame)]
    return modules[:1] != ["contextlib"] and {__name__, "importlib._bootstrap"}.isdisjoint(modules)


@contextlib.contextmanager
def uninterrupted(manager: contextlib.AbstractContextManager[T]) -> Iterator[T]:
    """Use ``manager``, and hold back ``Stopped`` while it is entered and while it is exited."""
    with manager as value:  # ``_can_interrupt`` finds this frame on the stack
        yield value


def block_signals() -> set[int | signal.Signals]:
    """Block the stop signals in this thread, and so in the threads and processes that it starts.

    Return the previous mask. Unlike a handler, the mask protects a process from its first instant.
    """
    return signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)


def call_with_signals_blocked(function: Callable[[], object]) -> None:
    """A signal that arrives during the call is handled after it."""
    mask = block_signals()
    try:
        function()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def at_exit(hook: Callable[[], None]) -> None:
    """Like ``atexit.register``, but ``hook`` also runs when clean-up is abandoned."""
    if hook not in _exit_hooks:
        _exit_hooks.add(hook)
        atexit.register(hook)


def _ignore_signals() -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _exit_stopped(*_: object) -> NoReturn:
    try:
        if threading.current_thread() is threading.main_thread():  # as a signal handler
            _ignore_signals()
            with contextlib.suppress(OSError, RuntimeError):
                sys.stdout.flush()
        for hook in _exit_hooks:
            hook()
        if not _is_finished:
            os.write(2, f"distla: stopped: {STOPPED_MESSAGE}\n".encode())
    finally:
        os._exit(0 if _is_finished else STOPPED_STATUS)

"""Stopping on a signal: soon, once, and with the checkpoint intact."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from distla._errors import Stopped

#: The exit status of a job that stopped early and can resume (EX_TEMPFAIL).
STOPPED_STATUS = 75
#: Clean-up that takes longer is abandoned: by default Slurm kills 30 s after its SIGTERM.
GRACE_SECONDS = 20.0
_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_RETRY_SECONDS = 0.05


@contextlib.contextmanager
def stop_on_signals() -> Iterator[None]:
    """Turn the first SIGTERM, SIGUSR1 or SIGINT into ``Stopped``, and ignore later ones.

    The signal often kills the workers too, so an error that follows it is also ``Stopped``.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[signal.Signals] = []
    armed = True
    watchdog = threading.Timer(GRACE_SECONDS, os._exit, [STOPPED_STATUS])
    watchdog.daemon = True

    def stop(number: int, frame: object) -> None:
        nonlocal armed
        if armed:
            armed = False
            received.append(signal.Signals(number))
            if len(received) == 1:
                watchdog.start()
            raise Stopped(received[0].name)

    def again() -> None:
        nonlocal armed
        if not watchdog.finished.is_set():
            armed = True
            os.kill(os.getpid(), received[0])

    def unraisable(event: Any) -> None:
        # Python drops an exception raised in a finalizer, and the job would run on.
        if isinstance(event.exc_value, Stopped):
            threading.Timer(_RETRY_SECONDS, again).start()
        else:
            usual_hook(event)

    usual_hook, sys.unraisablehook = sys.unraisablehook, unraisable
    usual = {number: signal.signal(number, stop) for number in _SIGNALS}
    try:
        yield
    except Exception as error:
        if received:
            raise Stopped(received[0].name) from error
        raise
    finally:
        armed = False
        watchdog.cancel()
        sys.unraisablehook = usual_hook
        # After a stop the handlers stay, so that a second signal cannot change the exit status.
        for number, handler in usual.items():
            signal.signal(number, signal.SIG_IGN if received else handler)

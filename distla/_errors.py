"""The exceptions and warnings that distla raises."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from types import ModuleType


class InputError(ValueError):
    """The matrix, an option or the output path is at fault. The command exits with 2."""


class BadEntry(InputError):
    """An error at a row and perhaps a column of the user's matrix. The driver adds their labels."""

    def __str__(self) -> str:
        return str(self.args[0])


class RunError(RuntimeError):
    """The cluster or the storage failed. Any checkpoint is kept. The command exits with 1."""


class Stopped(KeyboardInterrupt):
    """A signal asked the job to stop. Any checkpoint is kept. The command exits with 75."""


class AccuracyWarning(UserWarning):
    """The result falls short of what was asked."""


class InputWarning(UserWarning):
    """The input was read, but something about it deserves a look."""


for _public in (InputError, RunError, AccuracyWarning, InputWarning):
    _public.__module__ = "distla"


# Python's warning filters are shared by all threads. Hold this to change them, and to warn.
_FILTERS = threading.RLock()
_withheld: ContextVar[tuple[tuple[str, list[str]], ...]] = ContextVar("withheld", default=())


@contextlib.contextmanager
def withholding(text: str = "") -> Iterator[list[str]]:
    """This thread's input warnings that contain ``text`` go to a list, and not to the user."""
    messages: list[str] = []
    token = _withheld.set(((text, messages), *_withheld.get()))
    try:
        yield messages
    finally:
        _withheld.reset(token)


@contextlib.contextmanager
def without_library_warnings() -> Iterator[None]:
    """Silence a library for a moment. Other threads' ``warn`` waits meanwhile, so do no I/O."""
    with _FILTERS, warnings.catch_warnings(action="ignore"):
        yield


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's line, however deep in distla the cause was found."""
    import inspect

    from distla._log import own_line

    for text, messages in _withheld.get() if category is InputWarning else ():
        if text in message:
            return messages.append(message)
    ours = str(Path(__file__).parent), contextlib.__file__, functools.__file__
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    with _FILTERS, own_line():
        warnings.warn(message, category, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. Install "
            f"distla's extra '{extra}': pip install \".[{extra}]\" in distla's source folder."
        ) from error

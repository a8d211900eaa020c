"""Trying a file operation again after a fault that may pass."""

from __future__ import annotations

import errno
import time
from collections.abc import Callable
from typing import TypeVar

from distla._tuning import TUNING

T = TypeVar("T")

# Errors that a retry cannot fix.
_PERMANENT = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENAMETOOLONG, errno.ELOOP}


def is_of_the_path(error: OSError) -> bool:
    """Whether a path is wrong or forbidden. Any other error is the storage's, and may pass."""
    kinds = FileNotFoundError | PermissionError | NotADirectoryError | IsADirectoryError
    return isinstance(error, kinds) or error.errno in (errno.ELOOP, errno.ENAMETOOLONG)


def retrying(action: Callable[[], T]) -> T:
    """Call ``action``, and retry after an OSError that may be transient."""
    for delay in (*TUNING.retry_delays, None):
        try:
            return action()
        except (FileNotFoundError, PermissionError, NotADirectoryError):
            raise
        except OSError as error:
            if delay is None or error.errno in _PERMANENT or vars(error).get("is_final"):
                vars(error)["is_final"] = True  # for a caller that would try all of it again
                raise
            time.sleep(delay)
    raise AssertionError

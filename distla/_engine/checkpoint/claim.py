"""One job at a time in a folder, without a dead job blocking its successor.

Between jobs on one host, a file lock decides at once. Across hosts, locks cannot be trusted (some
cluster file systems keep them local), and object stores have none. So the holder also rewrites
its claim file every second, and a claim that stops changing is taken to be a dead job's.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import json
import os
import socket
import threading
import time
import uuid
from typing import IO, Any

from distla._engine.folder import Folder
from distla._errors import InputError, RunError
from distla._tuning import TUNING

_CLAIM, _LOCK = "claim.json", "lock"
#: The files that a claim keeps in its folder.
FILES = (_CLAIM, _LOCK)


class Claim:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._me = {"id": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
        self._lock: IO[bytes] | None = None
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)
        folder.make()
        try:
            self._take()
        except BaseException:
            self._unlock()
            raise

    def _take(self) -> None:
        locked = self._folder.is_local and self._take_lock()
        other = self._folder.read_json(_CLAIM)
        if other and not (locked and other.get("host") == self._me["host"]):
            deadline = time.monotonic() + TUNING.stale_claim_seconds
            while time.monotonic() < deadline and (now := self._folder.read_json(_CLAIM)):
                if now != other:
                    raise self._busy()
                time.sleep(TUNING.heartbeat_seconds / 4)
        self._beat()
        if not locked:
            # If two jobs claim at the same time, the last to write wins.
            time.sleep(TUNING.heartbeat_seconds / 2)
            if not self._is_mine():
                raise self._busy()
        self._heart.start()

    def _take_lock(self) -> bool:
        self._lock = open(self._folder.path(_LOCK), "ab")  # noqa: SIM115  (held until release)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise self._busy() from None
            return False
        return True

    def _busy(self) -> InputError:
        other = self._folder.read_json(_CLAIM) or {}
        return InputError(
            f"Another job (process {other.get('pid', '?')} on {other.get('host', '?')}) is writing "
            f"to {self._folder.url.rpartition('/')[0]}. "
            "Wait for it, stop it, or choose another out."
        )

    def _beat(self) -> None:
        claim: dict[str, Any] = self._me | {"beat": time.time()}
        self._folder.write(_CLAIM, json.dumps(claim).encode())

    def _is_mine(self) -> bool:
        return (self._folder.read_json(_CLAIM) or {}).get("id") == self._me["id"]

    def _keep_beating(self) -> None:
        while not self._released.wait(TUNING.heartbeat_seconds):
            with contextlib.suppress(OSError):
                if not self._is_mine():
                    return
                self._beat()

    def check(self) -> None:
        """Fail if another job judged this one dead and took over the folder."""
        if not self._is_mine():
            raise RunError(
                f"Another job has taken over {self._folder.url.rpartition('/')[0]}, or it was "
                "removed. This one stops here."
            )

    def release(self, remove_folder: bool = False) -> None:
        if not self._released.is_set():
            self._released.set()
            self._heart.join()
            with contextlib.suppress(OSError):
                if remove_folder and self._is_mine():
                    self._remove_folder()
                elif self._is_mine():
                    self._folder.remove(_CLAIM)
            self._unlock()

    def _remove_folder(self) -> None:
        if self._lock is None:
            return self._folder.remove("")
        for name in (*(set(self._folder.names()) - set(FILES)), _CLAIM):
            self._folder.remove(name)
        self._unlock()  # NFS only renames a file that is open, and the folder would stay
        self._folder.remove(_LOCK)
        os.rmdir(self._folder.url)  # unless the next job has claimed it already

    def _unlock(self) -> None:
        if self._lock is not None:
            self._lock.close()

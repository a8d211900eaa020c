"""How far a pass has come."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass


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
    """The state of one pass. The backend tells it of each round and task, and it tells ``show``.

    ``saved`` gives the share of the pass that the checkpoint has.
    """

    def __init__(
        self,
        show: Listener | None = None,
        number: int = 1,
        label: str = "",
        read: int | None = None,
        nbytes: int = 0,
        saved: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self.number, self.label, self.read, self.nbytes = number, label, read, nbytes
        self._show, self._saved = show or (lambda _: None), saved
        #: Shares of the blocks: that which earlier attempts did, and that known to be done.
        self.recalled = self.share = 0.0
        #: In tasks of the first round. A later round's tasks stand for those that were left.
        self.done = self.total = 0
        self._started, self._blocks, self._unread, self._tasks, self._worth = 0.0, 0, 0, 0, 1.0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def is_over(self) -> bool:
        return self.done == self.total

    def begin_round(self, shares: Sequence[range], done_before: int = 0) -> None:
        """A task starts on each of the shares, of whose blocks so many need no work."""
        self._tasks, self._unread = len(shares), sum(map(len, shares))
        if self.total:
            self._worth = (self.total - self.done) / max(1, self._tasks)
            return
        self._started, self.total, self._blocks = time.perf_counter(), self._tasks, self._unread
        self.recalled = self.share = done_before / max(1, self._blocks)
        self._show(self)

    def end_task(self, share: range) -> None:
        self._tasks, self._unread = self._tasks - 1, self._unread - len(share)
        self.share = max(self.share, 1 - self._unread / max(1, self._blocks))
        if self.done < (done := int(self.total - self._tasks * self._worth)) < self.total:
            self.done = done
            self._show(self)

    def end(self) -> None:
        """The result is there. Only now is the pass said to be over."""
        self.done, self.share = self.total, 1.0
        self._show(self)

    def look(self) -> None:
        """Count what running tasks have saved, since one may take minutes."""
        with contextlib.suppress(OSError):
            self.share = max(self.share, self._saved())

    def event(self) -> Progress:
        seconds = self.seconds if self.done else 0.0
        return Progress(
            self.number, self.label, self.done, self.total, seconds, self.read, self.nbytes
        )


Listener = Callable[[Gauge], None]

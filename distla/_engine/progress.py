"""How far a pass has come."""

from __future__ import annotations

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
    """The state of one pass. The backend tells it of each round and task, and it tells ``show``."""

    def __init__(
        self,
        show: Listener | None = None,
        number: int = 1,
        label: str = "",
        read: int | None = None,
        nbytes: int = 0,
    ) -> None:
        self.number, self.label, self.read, self.nbytes = number, label, read, nbytes
        self._show = show or (lambda _: None)
        #: In tasks of the first round. A later round's tasks stand for those that were left.
        self.done = self.total = 0
        self._started, self._tasks, self._worth = 0.0, 0, 1.0
        #: The share of the blocks that earlier attempts did.
        self.recalled = 0.0
        # Blocks: all, those of tasks that have not ended, and those that the round had to do.
        self._blocks = self._unread = self._to_do = 0
        self._counted: Callable[[], int] = int

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def share(self) -> float:
        """The share of the blocks that is done. A block that is read again counts again, so only
        the tasks' ends make it 1."""
        left = min(self._unread, max(1, self._to_do - self._counted()))
        return (self._blocks - left) / max(1, self._blocks)

    @property
    def is_over(self) -> bool:
        return self.done == self.total

    def begin_round(
        self, shares: Sequence[range], done_before: int = 0, counted: Callable[[], int] = int
    ) -> None:
        """A task starts on each share. ``done_before`` of their blocks need no work.

        ``counted`` gives the blocks that they have done since, for a task may take minutes.
        """
        self._tasks, self._unread = len(shares), sum(map(len, shares))
        self._counted, self._to_do = counted, self._unread - done_before
        if self.total:
            self._worth = (self.total - self.done) / max(1, self._tasks)
            return
        self._started, self.total, self._blocks = time.perf_counter(), self._tasks, self._unread
        self.recalled = done_before / max(1, self._blocks)
        self._show(self)

    def end_task(self, share: range) -> None:
        self._tasks, self._unread = self._tasks - 1, self._unread - len(share)
        if self.done < (done := int(self.total - self._tasks * self._worth)) < self.total:
            self.done = done
            self._show(self)

    def end(self) -> None:
        """The result is there. Only now is the pass said to be over."""
        self.done, self._unread = self.total, 0
        self._show(self)

    def event(self) -> Progress:
        seconds = self.seconds if self.done else 0.0
        return Progress(
            self.number, self.label, self.done, self.total, seconds, self.read, self.nbytes
        )


Listener = Callable[[Gauge], None]

"""Where a result is stored: ``out`` holds the job's checkpoint first, and its result at the end.

All work happens in a subfolder of ``out``. Once the result is complete there, ``ready.json`` lists
the moves that publish it, so that a later job can finish them after a crash. The root metadata is
moved last, so an unfinished result never opens as a finished one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from distla._engine.checkpoint import claim
from distla._engine.checkpoint.journal import Journal, latest_pass, passes_done, stamp
from distla._engine.folder import Folder
from distla._errors import InputError, RunError
from distla._prepare.preparation import Fitted
from distla._results.dimensions import Dimensions
from distla._results.report import Report
from distla._store.copies import staged_work
from distla._store.output import OutputFolder
from distla._store.reading import FORMAT, ROOT, WORK, check_format, stored_attributes
from distla._store.steps import table_names
from distla._store.writing import write_result

_JOB, _READY, _CLEARED, _STAGED = "job.json", "ready.json", "cleared", "result"


def unfinished_job(folder: Folder) -> dict[str, Any] | None:
    """The record of the job whose checkpoint is in ``folder``; None if there is no checkpoint."""
    work = folder / WORK
    job = work.read_json(_JOB) or (work.read_json(_READY) or {}).get("job")
    if not job:
        return None
    title, saved = latest_pass(work) or (None, None)
    return job | {"passes_done": passes_done(work), "latest_pass": title, "saved_of_it": saved}


def saved_work(folder: Folder) -> str:
    """A stamp of the checkpoint in ``folder``, which changes whenever more work is saved."""
    return stamp(folder / WORK) + staged_work(folder)


def check_unfinished(folder: Folder, overwrite: bool) -> None:
    """Refuse a folder with a finished result, unless that is to be replaced."""
    if not overwrite and not (folder / WORK).exists(_READY) and stored_attributes(folder):
        raise InputError(
            f"{folder} already holds a finished result. Choose another out, or "
            "replace it with overwrite=True (--overwrite)."
        )


class Destination(OutputFolder):
    def __init__(self, out: Any, overwrite: bool, inputs: list[str]) -> None:
        """Refuse an ``out`` that cannot be used, without touching it."""
        super().__init__(out, overwrite, inputs)
        self.is_resumed = self.is_finished = False
        if not self.work.exists(_READY):
            self._check_contents()

    def _check_contents(self) -> None:
        if stored_attributes(self.folder) is not None:
            check_unfinished(self.folder, self._overwrite)
        elif self._is_occupied():
            raise self._not_ours("a distla result")

    def _work_is_needed(self) -> bool:
        return self.work.exists(_READY)

    def open(self, job: dict[str, Any], seed: int | None, fresh: dict[str, Any]) -> dict[str, Any]:
        """Claim the folder for ``job``, and return the job's record.

        A new job records the settings in ``fresh``; a resumed one gets those of its first attempt.
        """
        self._take_claim()
        try:
            self._job = self._adopt({"format": FORMAT, **job, **fresh}, job, seed)
        except BaseException:
            self.close(discard=not self.work.exists(_JOB))
            raise
        return self._job

    def _adopt(self, new: dict[str, Any], job: dict[str, Any], seed: int | None) -> dict[str, Any]:
        """Finish any interrupted publishing, then resume the checkpoint or record ``new``."""
        if ready := self.work.read_json(_READY):
            self._publish(ready)
            if not _differences(ready["job"], job, seed):
                self.is_finished = True
                return ready["job"]
        self._check_contents()  # again: another job may have finished before the claim was ours
        if recorded := self.work.read_json(_JOB):
            differences = _differences(recorded, job, seed)
            if not differences:
                check_format(recorded.get("format"), self.folder)
                self.is_resumed = True
                return recorded
            if not self._overwrite:
                raise InputError(
                    f"{self.folder} holds the checkpoint of another job: {'; '.join(differences)}. "
                    "Run that job to finish it, choose another out, or start over with "
                    "overwrite=True (--overwrite)."
                )
        self._empty_work()
        self.work.write_json(_JOB, new)
        return new

    def journal(self, room: int) -> Journal:
        return Journal(self.work, self._claim, room)

    def commit(
        self,
        factors: dict[str, Any],
        dimensions: Dimensions,
        report: Report,
        steps: Sequence[Fitted],
    ) -> None:
        """Write the result into ``work``, and publish it."""
        for name in {*dimensions.dims, *table_names(steps)}.intersection(self.users_files()):
            raise RunError(
                f"{self.folder.path(name)} is not part of the old result, and the new one needs "
                "that name. Move it away, and run the same job again to resume."
            )
        self.work.remove(_STAGED)
        chunks = write_result(factors, dimensions, report, steps, self.work / _STAGED)
        ready = {
            "job": self._job,
            "arrays": [*dimensions.dims, *dimensions.coords, *table_names(steps)],
            "chunks": chunks,
            "replaces": self._replaced(),
        }
        self._claim.check()
        self.work.write_json(_READY, ready)
        self._publish(ready)

    def _replaced(self) -> list[str]:
        """The arrays of the result that is overwritten. The user's files beside them stay."""
        old = stored_attributes(self.folder) or {}
        coords = (name for axis in old.get("axes", {}).values() for name in axis["coords"])
        tables = (name for step in old.get("steps", ()) for name in step["tables"].values())
        # Only names that the folder lists: one in the metadata could point outside it, like "..".
        return sorted({*old.get("factors", ()), *coords, *tables} & self._names())

    def users_files(self) -> list[str]:
        """What the user put beside the result that is overwritten."""
        return sorted(self._names() - {ROOT, *self._replaced()})

    def _publish(self, ready: dict[str, Any]) -> None:
        """Every step can be repeated, so a job that is killed here is completed by the next."""
        staged, sources = self.work / _STAGED, [source for source, _ in ready["chunks"].values()]
        for name in (*ready["replaces"], *ready["arrays"], *ready["chunks"], *sources):
            if "/" in name or not name.strip("."):
                raise InputError(f"The checkpoint in {self.work} is damaged. Remove that folder.")
        if not self.work.exists(_CLEARED):
            for name in (ROOT, *ready["replaces"], *ready["arrays"]):
                self.folder.remove(name, self.work)
            self.work.write(_CLEARED, b"", durable=True)
        for name in ready["arrays"]:
            (self.folder / name).make()
            _move(staged / name, self.folder / name, None)
        for name, (source, grid) in ready["chunks"].items():
            _move(self.work / source, self.folder / name, grid)
        if staged.exists(ROOT):
            staged.move({ROOT: ROOT}, self.folder)
        self._empty_work(last=(_READY, _CLEARED))

    def _empty_work(self, last: tuple[str, ...] = ()) -> None:
        self.work.remove(_JOB)
        for name in (*(set(self.work.names()) - {*claim.FILES, *last}), *last):
            if not name.endswith(".partial"):  # may be a heartbeat that is being written
                self.work.remove(name)


def _move(source: Folder, target: Folder, grid: list[int] | None) -> None:
    """Move a folder's files. With a ``grid``, rename tile ``i.0`` to the grid's i-th Zarr chunk."""

    def key(name: str) -> str:
        if grid is None:
            return name
        return ".".join(["c", *map(str, np.unravel_index(int(name.partition(".")[0]), grid))])

    source.move({name: key(name) for name in source.names() if not name.startswith(".")}, target)


def _differences(recorded: dict[str, Any], job: dict[str, Any], seed: int | None) -> list[str]:
    if recorded["operation"] != job["operation"]:
        return [f"it is a job of {recorded['operation']}"]
    old, new = dict(recorded["options"]), dict(job["options"])
    if seed is not None:
        old["seed"], new["seed"] = recorded["seed"], seed
    differences = [
        f"{name} was {old.get(name, 'the default')} and is now {new.get(name, 'the default')}"
        for name in sorted(old | new)
        if old.get(name) != new.get(name)
    ]
    if any(recorded[name] != job[name] for name in ("shape", "dtype", "fingerprints")):
        differences.append("the input has changed" + ", or only how it is read" * bool(differences))
    return differences

"""One call of an operation: what can be known of it, and refused, before it runs."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from distla._driver.job import Job
from distla._driver.recipe import Recipe, complete_rows
from distla._driver.result import Result
from distla._driver.scene import marking_gaps
from distla._engine.backend import backend_for
from distla._engine.folder import Folder
from distla._engine.outputs import scratch_beside
from distla._engine.resources import Resources
from distla._engine.run import Run
from distla._errors import InputError
from distla._formats.storage import recorded_paths
from distla._log import never_silent
from distla._matrix.prepared import Matrix
from distla._planning.plan import Plan, plan_route
from distla._planning.route import Route
from distla._prepare.parsing import check_weights_last
from distla._prepare.preparation import Preparation
from distla._prepare.select import with_rows_of
from distla._store.copies import Copies
from distla._store.destination import Destination, check_unfinished, unfinished_job
from distla._store.output import protected
from distla._store.reading import stored_attributes


@dataclass
class Call:
    source: Any
    job: Job
    result: type[Result]
    #: The options that were given and that decide the result.
    options: dict[str, Any]
    reading: dict[str, Any]
    #: The arguments after the first that are matrices or results, by name.
    others: dict[str, Any]
    #: Whether the call is only to be returned, for ``plan`` or the command, and not run.
    is_deferred: bool
    prepare: list[Preparation] = field(default_factory=list)
    seed: int | None = None
    out: Any = None
    overwrite: bool = False
    cache: bool = True
    progress: Any = None
    client: Any = None
    #: Of the inputs, as the job found them.
    fingerprints: list[str] | None = field(default=None, init=False)
    opening_seconds: float = field(default=0.0, init=False)
    _copies: Copies | None = field(default=None, init=False, repr=False)

    @property
    def scratch(self) -> Any:
        given = self.reading.get("scratch")
        return self._copies or (scratch_beside(self.out) if given is None else given)

    @contextlib.contextmanager
    def keeping_copies(self) -> Iterator[None]:
        """What is staged in here stays for the next attempt, unless the job ends or is refused."""
        scratch = self.reading.get("scratch")  # one that is no path is refused on opening
        if self.out is None or self._copies or not isinstance(scratch, str | os.PathLike | None):
            yield
            return
        out = Folder.at(self.out)
        self._copies = copies = Copies(out, scratch, self._may_write)
        try:
            yield
            copies.discard()
        except InputError:
            with contextlib.suppress(OSError, InputError):
                if not unfinished_job(out):
                    # A job that was killed just after publishing has left its copies.
                    is_over = not self.overwrite and stored_attributes(out)
                    copies.discard(only_new=not is_over)
                elif not copies.is_adopted:
                    copies.discard(only_new=True)
            raise
        finally:
            copies.close()
            self._copies = None

    def adopt_copies(self, is_resumed: bool) -> None:
        if self._copies:
            self._copies.adopt(is_resumed)

    def _may_write(self) -> bool:
        """Whether ``out`` is free or distla's, as far as is known before the input is open."""
        given = (self.source, *self.others.values())
        try:
            Destination(self.out, True, [path for each in given for path in recorded_paths(each)])
        except InputError:
            return False
        return True

    @cached_property
    def inputs(self) -> list[Matrix]:
        """The user's matrix, and any others that the job reads."""
        reading: Any = self.reading | {"scratch": self.scratch}
        started = time.perf_counter()
        with marking_gaps(self.prepare), never_silent(self.progress is True):
            inputs = self.job.open(self.source, reading)
        self.opening_seconds = time.perf_counter() - started
        return inputs

    @cached_property
    def recipe(self) -> Recipe | None:
        A, steps = self.inputs[0], list(self.job.steps(self.prepare))
        if self._beside and "drop_missing('any')" in (texts := list(map(repr, steps))):
            after = texts.index("drop_missing('any')") + 1
            steps.insert(after, complete_rows(self._beside.values(), self.scratch))
        check_weights_last(self.prepare, bool(self.options.get("scale")))
        return Recipe(A, steps, self.scratch, self.source) if steps else None

    @cached_property
    def _expected(self) -> tuple[Matrix, int]:
        if self.recipe is None:
            return self.inputs[0], 0
        return self.recipe.expected(self._rides, self.job.only_multiplies)

    @cached_property
    def _beside(self) -> dict[str, Matrix]:
        return dict(self.job.beside)

    @property
    def matrix(self) -> Matrix:
        """The user's matrix after its steps. Until those are fitted, the largest that it may be."""
        return self._expected[0]

    @property
    def fitting_passes(self) -> int:
        """How many are still to come."""
        return self._expected[1]

    def fit(self, run: Run) -> None:
        if self.recipe is not None:
            self._expected = self.recipe.fit(run, self._rides, self.job.only_multiplies), 0
            vars(self).pop("tall", None)

    def _rides(self, A: Matrix) -> int | None:
        return int(self.job.is_wide(A)) if self.job.only_multiplies else None

    @cached_property
    def tall(self) -> Matrix:
        """The matrix along whose rows the passes go."""
        A = self.matrix
        if self._beside:
            self.job.beside = {name: with_rows_of(A, B) for name, B in self._beside.items()}
        self.job.check(A)
        self.job.wide = self.job.is_wide(A)
        return A.T if self.job.wide else A

    @property
    def paths(self) -> list[str]:
        return [path for matrix in self.inputs for path in matrix.paths()]

    def route(self, memory_budget: int, cores: int) -> Route:
        """The job's route, with the disk for a long factor that must be copied to its axes."""
        A, self.job.cores = self.tall, cores
        route, axis = self.job.route(A, memory_budget), A.axes[0]
        if passes := self.fitting_passes:
            least, most = route.passes
            route = replace(route, passes=(least + passes, most + passes))
        if self.recipe and any(f.step.selects and not f.is_ready for f in self.recipe.steps):
            shape = "wide" if self.job.wide else "tall"
            note = f"{route.note} This assumes that the filters leave the matrix {shape}."
            route = replace(route, is_estimate=True, note=note.strip())
        growth = A.full_shape[0] / A.shape[0] if self.job.wide else 1
        if growth == 1 and (self.out is None or axis is None or len(axis.dims) == 1):
            return route
        return replace(route, disk=route.disk + int(growth * (route.disk - route.spare_disk)))

    def plan(self, resources: Resources | None = None) -> Plan:
        A, resources = self.tall, resources or backend_for(self.client, self.inputs).resources
        budget = resources.memory_budget
        return self.plan_of(A, self.route(budget, resources.cores), resources, budget)

    def plan_of(self, A: Matrix, route: Route, resources: Resources, budget: int) -> Plan:
        return plan_route(A, route, resources, budget, self.cache, self.out is not None)

    def check(self) -> Destination | None:
        """Refuse what can be refused without a cluster and without a pass."""
        if self.out is not None:  # before the input is opened, which may mean staging it
            check_unfinished(Folder.at(self.out), self.overwrite)
        own = Resources.of_this_process()
        self.route(own.memory_budget, own.cores)
        if self.out is None:
            return None
        copies = self._copies
        inputs = [path for path in protected(*self.inputs) if not (copies and copies.holds(path))]
        return Destination(self.out, self.overwrite, inputs)

"""The pass executor: the one thing that algorithms call."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from distla._engine import display
from distla._engine.access import check_seen
from distla._engine.backend import Backend
from distla._engine.checkpoint.journal import Journal
from distla._engine.checks import OutOfRange, check_range, is_in_range
from distla._engine.dispatch import Dispatcher
from distla._engine.layout import Layout, lay_out
from distla._engine.progress import Listener
from distla._engine.sampling import Sample, sample_of
from distla._engine.sweep import Pass
from distla._kernels.base import Both, Copy, Kernel, Nothing, Output, TakeRows
from distla._kernels.blocks import Array
from distla._kernels.products import SquaredNorm
from distla._matrix.fitting import Fitting, Passed
from distla._matrix.prepared import Cast, Matrix, Step
from distla._matrix.source import Source
from distla._prepare.rescale import Rescale

T = TypeVar("T")
_log = logging.getLogger("distla")


class Run:
    """One job's passes over its input ``A``, and over what it writes along the way.

    Blocks are planned for ``memory_budget`` bytes, and a worker may keep ``cache`` bytes of them.
    Without ``checked``, NaN and infinity in the input are let through. With ``any_scale``, the
    work between passes squares nothing, so only a kernel can call for a change of units.
    """

    def __init__(
        self,
        A: Matrix,
        backend: Backend,
        *,
        seed: int = 0,
        memory_budget: int | None = None,
        cache: int = 0,
        scratch: Any = None,
        journal: Journal | None = None,
        listener: Listener | None = None,
        checked: bool = True,
        any_scale: bool = False,
    ) -> None:
        self.seed, self._room = seed, memory_budget or backend.resources.memory_budget
        #: One entry a pass, for the report.
        self.history: list[dict[str, Any]] = []
        self.hosts: set[str] = set()
        self.builds: set[str] = set()
        self._source, self._journal, self._any_scale = A.source, journal, any_scale
        self._backend = backend
        #: The most workers that a pass had.
        self.workers = backend.resources.workers
        self._dispatcher = Dispatcher(backend, self._room, cache, scratch, listener)
        self._norms: dict[Hashable, float] = {}
        self._statistics: dict[Hashable, Any] = {}
        self._records: dict[Step | None, Matrix] = {}
        # What needs no check for NaN. All that this run writes is added.
        self._trusted: set[Source] = set() if checked else {A.source}
        self._staging: dict[bool, int] = {}  # the reads that it took, by orientation
        self._swept = self._read = self._recalled = 0.0  # in units of the whole input

    def __enter__(self) -> Run:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._dispatcher.end(interrupted=kind is not None)

    @property
    def cores(self) -> int:
        return self._backend.resources.cores

    @property
    def memory_budget(self) -> int:
        """The bytes that a task may plan on. A resume with more has them past the saved passes."""
        return max(self._room, self._journal.room_after(len(self.history)) if self._journal else 0)

    def reduce(self, A: Matrix, kernel: Kernel[T], height: int | None = None) -> T:
        """One pass: the kernel's result over all rows of ``A``. ``height`` fixes the blocks."""
        return self._fitted_pass(A, kernel, (), height)[1]

    def write(
        self, A: Matrix, writer: Kernel[T], height: int | None = None
    ) -> tuple[tuple[Matrix, ...], T]:
        """One pass: the writer's outputs, stored, and its result."""
        return self._fitted_pass(A, writer, writer.outputs(), height)

    def store(self, A: Matrix) -> Matrix:
        """One pass: a stored, dense copy of ``A`` after its steps."""
        return self.write(A, Copy(A.shape[1], A.dtype))[0][0]

    def take(self, A: Matrix, indices: Array) -> Array:
        """``A[indices]``, dense, from a pass over only the blocks that hold those rows."""
        wanted, order = np.unique(indices, return_inverse=True)
        found, rows = self._pass(self._fitted(A), TakeRows(wanted), only=wanted)[1]
        return rows[np.argsort(found)][order]

    def keep(self, value: Array) -> Array:
        """``value``; or, on a resume, the array that this call returned the first time.

        Another processor rounds differently, and a pass is recalled only for the very same
        operands. So an operand that is computed between passes goes through here.
        """
        return value if self._journal is None else self._journal.keep(value)

    def decide(self, question: str, answer: T) -> T:
        """``answer``; or, on a resume, the one that was given at this point the first time."""
        return answer if self._journal is None else self._journal.decide(question, answer)

    def has_next_pass(self) -> bool:
        """Whether an earlier attempt got past this point."""
        return self._journal is not None and self._journal.has_pass(len(self.history) + 1)

    def has_kept(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
        return self._journal is not None and self._journal.has_kept(shape, dtype)

    def sample(self, A: Matrix, rows: int) -> tuple[Matrix, Sample] | None:
        """About so many of A's rows, stored, and how they were chosen.

        It costs that part of a read. None if it would cost more, or if the rows cannot be squared.
        """
        step = A.steps[-1] if A.steps else None
        if isinstance(step, Fitting) and step.needs_statistics and _name(A) not in self._statistics:
            found = self.sample(A.base, rows)  # the step is then fitted to the sample
            return found and (found[0].then(step), found[1])
        height, is_cached = self.layout(A, Nothing()).height, self._dispatcher.keeps_blocks(A)
        sample = sample_of(A, rows, height, self._room, is_cached)
        if (
            sample
            and not self._journal
            and not self._dispatcher.has_room(sample.size(A.shape[0]) * A.nbytes // A.shape[0])
        ):
            sample = None
        fields: Any = self.decide("sample", tuple(sample or ()))
        if not fields:
            return None
        sample, kernel = Sample(*fields), Both(Copy(A.shape[1], A.dtype), SquaredNorm())
        output = Output(A.shape[1], A.dtype, sample.taken)
        (S,), (_, squared) = self._pass(self._fitted(A), kernel, (output,), sample=sample)
        return (S, sample) if squared > 0 and is_in_range(squared**0.5, A.dtype) else None

    def norm(self, A: Matrix) -> float:
        """``‖A‖_F``. For an input, its first pass found it; any other matrix costs a pass."""
        if (name := _name(A)) not in self._norms:
            measured = math.sqrt(self.reduce(A, SquaredNorm()))
            self._norms.setdefault(name, measured)
        return self._norms[name]

    def statistics(self, A: Matrix) -> Any:
        """What the last step of ``A``, a ``Fitting``, found. It costs a pass if none carried it."""
        A = _uncast(A)
        if _name(A) not in self._statistics and (passed := self._fit(A, SquaredNorm())):
            self._norms[_name(A)] = math.sqrt(passed[1])
        return self._statistics[_name(A)]

    def record(self, A: Matrix) -> Matrix:
        """What a step of the input found for each row. It costs a pass if none has written it."""
        if (step := _recording(A)) not in self._records:
            self._pass(A.input, Nothing(), records=True)
        return self._records[step]

    def recache(self, cache: int, spill: int, is_stale: bool) -> None:
        """From now on keep ``cache`` bytes of blocks in each worker, or ``spill`` bytes on disk."""
        self._dispatcher.recache(cache, spill, is_stale)

    def check_seen(self, paths: list[str]) -> None:
        if paths:
            check_seen(self._backend, paths)

    def in_range(self, A: Matrix, work: Callable[[Matrix], T]) -> T:
        """``work(A)``. If A's squares would overflow or underflow, start over in other units."""
        try:
            return work(A)
        except OutOfRange as cure:
            step = Rescale(cure.exponent)
        self._norms[_name(A.prepare(step))] = step.apply(self.norm(A))
        return work(A.prepare(step))

    def note(self, **figures: float) -> None:
        """Add figures, such as the error so far, to the report's entry for the last pass."""
        self.history[-1].update({name: np.asarray(value).item() for name, value in figures.items()})

    def layout(self, A: Matrix, kernel: Kernel[Any], height: int | None = None) -> Layout:
        least, whole = kernel.least_rows(A.shape[1]), kernel.whole_blocks
        budget, dense = self._room, kernel.dense or kernel.densifies
        written = max((out.columns * out.dtype.itemsize for out in kernel.outputs()), default=0)
        return lay_out(
            A, budget, least, dense=dense, whole_blocks=whole, height=height, written=written
        )

    @property
    def passes(self) -> int:
        """How often the input was gone through. A pass over part of it is rounded up."""
        spent = self._dispatcher.access.spent_reads(self._source)
        return _whole(self._swept) + max([spent, *self._staging.values()])

    @property
    def reads(self) -> float:
        """How much of that came from storage in this attempt, and not from a cache."""
        access = self._dispatcher.access
        return self._read + (access.spent_reads(self._source) - access.spared_reads(self._source))

    @property
    def resumed_passes(self) -> int:
        """How many of the passes came from the checkpoint."""
        return _whole(self._recalled)

    def _fitted_pass(
        self, A: Matrix, kernel: Kernel[Any], outputs: tuple[Output, ...], height: int | None
    ) -> Passed:
        """A pass that also finds the statistics of A's last step, if it lacks them and can."""
        step = A.steps[-1] if A.steps else None
        carries = isinstance(step, Fitting) and step.can_carry(kernel, bool(outputs))
        passed = carries and _name(A) not in self._statistics and self._fit(A, kernel, height)
        return passed or self._pass(self._fitted(A), kernel, outputs, height)

    def _fit(self, A: Matrix, work: Kernel[Any], height: int | None = None) -> Passed | None:
        """One pass for the statistics of A's last step. Returns what ``work`` gave, if it ran."""
        step, base = A.steps[-1], self._fitted(A.base)
        assert isinstance(step, Fitting)
        carrier = step.carrier(base, work)
        passed = self._pass(base, carrier, carrier.outputs(), height)
        self._statistics[_name(A)], done = step.unpack(self, A.base, work, passed)
        return done

    def _fitted(self, A: Matrix) -> Matrix:
        """``A``, with each step that needs statistics replaced by its fitted form."""
        steps = tuple(
            step.fitted(A.first(i), self.statistics(A.first(i + 1)))
            if isinstance(step, Fitting) and step.needs_statistics
            else step
            for i, step in enumerate(A.steps)
        )
        return replace(A, steps=steps)

    def _pass(
        self,
        A: Matrix,
        kernel: Kernel[Any],
        outputs: tuple[Output, ...] = (),
        height: int | None = None,
        only: Array | None = None,
        records: bool = False,
        sample: Sample | None = None,
    ) -> Passed:
        """The first pass that writes anything also writes the input's record, if it has one."""
        step = _recording(A)
        record = step.record(A.input.dtype) if step and step not in self._records else None
        if records := bool(record and (records or outputs) and not sample):
            outputs = (*outputs, cast(Output, record))
        started, is_input = time.perf_counter(), A.source is self._source
        guarded = is_input and not kernel.any_scale
        if guarded:
            self._check_range(A.input)
        layout = self.layout(A, kernel, height)
        if sample:
            layout = replace(layout, height=sample.height, blocks=-(-A.shape[0] // sample.height))
        blocks: Any = range(layout.blocks) if only is None else np.unique(only // layout.height)
        unchecked = tuple(
            None
            if kernel.takes_gaps
            or sample
            or _name(part.input) in self._norms
            or part.source in self._trusted
            else title
            for part, title in zip(A.parts, _titles(A), strict=True)
        )
        dispatcher, number = self._dispatcher, len(self.history) + 1
        guard_range = guarded and only is None
        sweep = Pass(dispatcher.token, A, kernel, layout, unchecked, guard_range, outputs, records)
        sweep = replace(sweep, sample=sample, seed=self.seed)
        covered = sample.size(A.shape[0]) if sample else len(blocks) * layout.height
        share = min(1.0, covered / A.shape[0]) if is_input else 0.0
        read = _whole(self._swept + share) if is_input else None
        compute = partial(dispatcher.compute, number=number, read=read, after=self.passes)

        self._backend.recount()
        self.workers = max(self.workers, self._backend.resources.workers)
        if outputs and height is None:  # the first release recorded no choice, and had one block
            count = 1 if self.has_next_pass() else dispatcher.blocks_in_tile(sweep)
            sweep = replace(sweep, tile_blocks=self.decide("tile", count))

        written: tuple[Source, ...]
        if self._journal is None:
            (written, total), resumed = compute(dispatcher.without_checkpoint(sweep), blocks), False
        else:
            written, total, resumed = self._journal.complete(sweep, blocks, number, compute)
            if resumed and read is not None:
                title = display.title(sweep.label, read + dispatcher.access.spent_reads(A.source))
                _log.info("%s: from the checkpoint", title)

        entry = {"label": sweep.label, "input": is_input, "dtype": str(A.dtype)}
        self.history.append(entry | {"resumed": resumed, "seconds": time.perf_counter() - started})
        self.hosts |= total.hosts
        self.builds |= total.builds
        self._trusted.update(written)
        if is_input and A.transposed not in self._staging:  # a recalled pass stages nothing
            spent = dispatcher.access.spent_reads(A.source)
            self._staging[A.transposed] = int(self.decide("staging", spent))
        if is_input:
            self._swept += share
            self._recalled += share * resumed
            self._read += total.rows_read / A.shape[0]
        if only is None:
            found = zip(A.parts, total.norms, unchecked, strict=True)
            self._norms.update({_name(part.input): norm for part, norm, title in found if title})
        if guarded or (is_input and not self._any_scale):
            self._check_range(A.input)
        if records:
            self._records[step], written = Matrix(written[-1]), written[:-1]
        return tuple(map(Matrix, written)), kernel.finish(total.value[0])

    def _check_range(self, A: Matrix) -> None:
        if _name(A) in self._norms:
            check_range(self._norms[_name(A)], A.dtype)


def _recording(A: Matrix) -> Step | None:
    return next((step for step in A.input.steps if step.record(A.input.dtype)), None)


def _uncast(A: Matrix) -> Matrix:
    later = (step for step in A.steps[A.prepared :] if not isinstance(step, Cast))
    return replace(A, steps=(*A.steps[: A.prepared], *later))


def _name(A: Matrix) -> Hashable:
    """What a run knows a matrix by, in any precision; and an input, in either orientation."""
    A = _uncast(A)
    if A.transposed and len(A.steps) == A.prepared:
        A = A.T
    return A.source, A.transposed, A.steps


def _titles(A: Matrix, title: str = "the matrix") -> list[str]:
    """What an error calls each of ``A.parts``."""
    beside = (_titles(step.other, step.operands()["name"]) for step in A.steps if step.other)
    return [title, *(name for names in beside for name in names)]


def _whole(passes: float) -> int:
    return math.ceil(round(passes, 9))  # parts that add up to a whole may exceed it by rounding

"""The driver: from a checked call to a result, the same way for every operation."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distla._driver.call import Call
from distla._driver.factors import dimensions_for, in_users_units, on_users_axes
from distla._driver.job import Job
from distla._driver.load import load
from distla._driver.requeued import slurm_details
from distla._engine.access import check_seen
from distla._engine.backend import Backend, backend_for
from distla._engine.checkpoint.journal import Journal, passes_done
from distla._engine.display import listener
from distla._engine.folder import storage_errors
from distla._engine.process import one_thread
from distla._engine.run import Run
from distla._errors import AccuracyWarning, BadEntry, InputError, InputWarning, warn
from distla._formats.storage import recorded_path, recorded_paths
from distla._kernels.compiled.library import in_use
from distla._kernels.random import fresh_seed
from distla._log import is_log, say
from distla._matrix.axes import naming_entries
from distla._matrix.scratch import check_space
from distla._matrix.source import count_chunks
from distla._planning.plan import Plan, spill_bytes
from distla._planning.route import Route
from distla._prepare.preparation import Fitted
from distla._results.dimensions import SIDES, Dimensions
from distla._results.report import Report, jsonable
from distla._spread import spreading_by
from distla._store.destination import Destination
from distla._store.exports.export import FORMATS
from distla._store.lazy import as_array
from distla._store.steps import table_names
from distla._tuning import TUNING
from distla._units import format_share
from distla._version import __version__

# With operands under this many bytes, the work between passes runs on one BLAS thread. More would
# gain little, and would still be spinning when the next pass starts.
_SMALL_ALGEBRA = 4_000_000
_NAMED_NODES = 16


def execute(A: Any, job: Job, shared: Mapping[str, Any]) -> Any:
    """Run ``job`` on ``A``. ``@operation`` has put the call's checked arguments in ``shared``."""
    call = Call(A, job, **shared["checked"])
    return call if call.is_deferred else run_call(call)._returned()


def run_call(call: Call) -> Any:
    started = time.perf_counter() - call.opening_seconds  # a command has opened its input by now
    then = "run the same job again: it resumes from its checkpoint" if call.out else "try again"
    with storage_errors(then), call.keeping_copies(), contextlib.ExitStack() as stack:
        destination, backend = call.check(), backend_for(call.client, call.inputs)
        stack.enter_context(spreading_by(backend.spread))
        check_seen(backend, call.paths)
        if (suffix := Path(str(call.out)).suffix.lower()) in FORMATS:
            message = f"out is a Zarr store, whatever its name. For a {suffix} file, use export."
            warn(message, InputWarning)
        settings = {"seed": fresh_seed() if call.seed is None else call.seed}
        settings["room"] = backend.resources.memory_budget  # its name in a checkpoint

        if destination is None:
            count_chunks(call.inputs)  # with a destination, the first fingerprint does
            factors, dimensions, report, steps = _solve(call, backend, settings, None, started)
            arrays = {
                name: as_array(factor, is_vector=len(dimensions.dims.get(name, ())) == 1)
                for name, factor in factors.items()
            }
            result = call.result(**arrays, report=report, _dimensions=dimensions, _steps=steps)
        else:
            result = _execute_stored(call, backend, destination, settings, started)
    for message in result.report.warnings:
        warn(message, AccuracyWarning)
    return result


def _execute_stored(
    call: Call,
    backend: Backend,
    destination: Destination,
    settings: dict[str, Any],
    started: float,
) -> Any:
    A, fingerprints = call.inputs[0], [matrix.fingerprint() for matrix in call.inputs]
    call.fingerprints = fingerprints
    job = {"operation": call.result.kind, "options": jsonable(call.options), "shape": list(A.shape)}
    job |= {"dtype": str(A.dtype), "fingerprints": fingerprints}
    settings = destination.open(job, call.seed, settings)
    discard = has_changed = False
    try:
        call.adopt_copies(destination.is_resumed)
        if not destination.is_finished:
            route = call.route(settings["room"], backend.resources.cores)
            if destination.folder.is_local:
                check_seen(backend, [destination.work.url])
                if not destination.is_resumed:
                    cure = "Free some space, or choose another out."
                    check_space(Path(destination.folder.url), route.least_disk, "disk", cure)
            solved = _solve(call, backend, settings, destination, started)
            stored = zip(call.inputs, fingerprints, strict=True)
            if has_changed := any(B.paths() and B.fingerprint() != before for B, before in stored):
                raise InputError(
                    "The input changed while it was being read, so the passes that were made are "
                    "of no use. Run the job again."
                )
            destination.commit(*solved)
        discard = True
    except InputError as error:
        is_brief = time.perf_counter() - started < TUNING.save_seconds
        must_change = isinstance(error.__context__, BadEntry)  # so no attempt could resume
        is_worthless = has_changed or (
            is_brief and (must_change or not passes_done(destination.work))
        )
        discard = is_worthless and not destination.is_resumed
        raise
    finally:
        destination.close(discard)
    return load(destination.folder.url)


def _solve(
    call: Call,
    backend: Backend,
    settings: dict[str, Any],
    destination: Destination | None,
    started: float,
) -> tuple[dict[str, Any], Dimensions, Report, tuple[Fitted, ...]]:
    journal = destination.journal(backend.resources.memory_budget) if destination else None
    job, budget = call.job, max(settings["room"], journal.room_after(0) if journal else 0)
    if call.progress is True and is_log():
        say(_introduction(backend, journal))
    route, planned = _planned(call, backend, budget)
    if call.recipe and call.fitting_passes:
        fitting = Route("", route.passes, 0, 0)
        planned = call.plan_of(call.recipe.along, fitting, backend.resources, budget)
    with (
        naming_entries(call.inputs[0]),
        listener(call.progress) as show,
        Run(
            call.inputs[0],
            backend,
            seed=settings["seed"],
            memory_budget=settings["room"],
            cache=planned.cache,
            scratch=call.scratch,
            journal=journal,
            listener=show,
            any_scale=job.any_scale,
        ) as run,
        contextlib.ExitStack() as stack,
    ):
        if call.recipe:
            call.fit(run)
            route, planned = _planned(call, backend, run.memory_budget)
            is_stale = (
                call.tall.as_read.steps or call.tall.transposed != call.recipe.along.transposed
            )
            spill = spill_bytes(call.tall, route, planned, call.cache)
            run.recache(planned.cache, spill, bool(is_stale))
        if route.small < _SMALL_ALGEBRA and planned.blocks > 1:
            stack.enter_context(one_thread())
        A = call.matrix
        outcome, unit = run.in_range(call.tall, lambda T: (job.solve(run, T, route), T.unit))
        steps = call.recipe.finished(run, call.tall) if call.recipe and job.keeps_steps else ()
        factors = outcome.factors
        for name, power in call.result._powers(factors).items():
            factors[name] = in_users_units(factors[name], unit, power, job.dtype(A))
        job.review(outcome)
        taken = [*(destination.users_files() if destination else ()), *table_names(steps)]
        dimensions, is_stored = dimensions_for(call.result, outcome, A, taken), bool(destination)
        for name in dimensions.dims:
            factor = factors[name]
            factors[name] = on_users_axes(run, A, job.wide, factor, name, dimensions, is_stored)
    details = dict(outcome.details) | slurm_details(settings.get("fingerprints"))
    for side, full, kept in zip(SIDES, A.full_shape, A.shape, strict=True):
        if kept < full:
            details[f"dropped_{side}s"] = full - kept
    if recorded_path(call.source) is None and (paths := recorded_paths(call.source)):
        details["inputs"] = paths
    if A.source.units:
        details["units"] = A.source.units
    if call.others:
        details["other_inputs"] = {name: recorded_path(v) for name, v in call.others.items()}
    report = Report(
        operation=call.result.kind,
        method=outcome.method,
        rank=int(outcome.rank),
        seed=run.seed,
        passes=run.passes,
        error=None if outcome.error is None else float(outcome.error),
        error_kind=outcome.error_kind,
        norm=outcome.norm,
        shape=A.full_shape,
        dtype=str(A.dtype),
        reads=round(run.reads, 3),
        resumed_passes=run.resumed_passes,
        seconds=time.perf_counter() - started,
        workers=run.workers,
        hosts=sorted(run.hosts),
        kernels=", ".join(sorted(run.builds)) or in_use(),
        input=recorded_path(call.source),
        options=jsonable(call.options),
        warnings=outcome.warnings,
        history=run.history,
        version=__version__,
        details=jsonable(details),
    )
    return factors, dimensions, report, steps


def _introduction(backend: Backend, journal: Journal | None) -> str:
    resources, nodes = backend.resources, backend.nodes
    count = (
        f"{resources.workers} worker(s)" if resources.is_cluster else f"{resources.cores} thread(s)"
    )
    more = f" and {len(nodes) - _NAMED_NODES} more nodes" * (len(nodes) > _NAMED_NODES)
    title, share = (journal and journal.found) or ("", None)
    saved = "" if share is None else f", with {format_share(share)} of {title} saved"
    attempt = journal.attempt if journal else 1
    return f"Attempt {attempt}{saved}: {count} on {', '.join(nodes[:_NAMED_NODES])}{more}."


def _planned(call: Call, backend: Backend, budget: int) -> tuple[Route, Plan]:
    route = call.route(budget, backend.resources.cores)
    planned = call.plan_of(call.tall, route, backend.resources, budget)
    if not planned.fits:
        raise InputError(planned.note)
    return route, planned

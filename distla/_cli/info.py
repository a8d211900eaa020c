"""``distla info``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from distla._cli import flags, summary
from distla._cli.commands import TOOLS
from distla._cli.help import READING
from distla._driver.load import load
from distla._engine.folder import Folder
from distla._formats.open import Reading, open_matrix
from distla._formats.tables.staging import describing
from distla._log import never_silent
from distla._matrix.axes import identifiers
from distla._matrix.prepared import Matrix
from distla._matrix.source import Axis
from distla._matrix.stacked import Stacked
from distla._options import parameters_of
from distla._store.copies import COPIES, staged_bytes
from distla._store.destination import unfinished_job
from distla._store.exports.slabs import labels_in
from distla._store.reading import stored_attributes
from distla._units import format_bytes, format_share
from distla._urls import is_web

_Paths: Any = flags.paths("An input, or several to stack; a result; or an unfinished job.")
_FIRST_LABELS = 3
_OF_A_JOB = (
    "operation",
    "options",
    "shape",
    "dtype",
    "seed",
    "passes_done",
    "latest_pass",
    "saved_of_it",
)


@flags.command(TOOLS["info"][1], {READING: parameters_of(Reading, {})})
def info(path: _Paths, json: flags.Json = False, **reading: Any) -> None:
    if isinstance(path, list) or not _show_job(path, json, reading):
        with describing(), never_silent():
            _show_input(open_matrix(path, **reading), json)


def _show_job(path: str, json: bool, reading: dict[str, Any]) -> bool:
    """Show the result or the unfinished job at ``path``. False if there is neither."""
    folder = Folder.at(path)
    # Results are not read from a web server, nor with storage_options.
    if is_web(path) or (not folder.is_local and "storage_options" in reading):
        return False
    job = unfinished_job(folder)
    if stored_attributes(folder) is not None and "key" not in reading:
        result = load(path)
        more = {
            "input": result.report.input or result.report.details.get("inputs"),
            "arrays": {n: summary.shape(np.shape(getattr(result, n))) for n in _arrays(result)},
        }
        closing = ["An unfinished job is replacing this result."] * (job is not None)
        summary.show_result(result, json, closing, more)
        return True
    if job is None and not folder.exists(COPIES):
        return False
    shown = {"finished": False, "state": "unfinished: run the same job again to resume it"}
    if job is None:
        shown["latest_pass"], staged = "staging a copy of the input", staged_bytes(folder)
        shown["staged"] = staged if json else format_bytes(staged)
    else:
        shown |= {name: job[name] for name in _OF_A_JOB}
    if job and job["latest_pass"] and not json:
        shown["passes_done"] = None  # left out, since it counts passes over factors too
        if job["saved_of_it"] is not None:
            shown["saved_of_it"] = format_share(job["saved_of_it"])
    summary.show(shown, json)
    return True


def _arrays(result: Any) -> list[str]:
    return [name for name in result._described().dims if np.ndim(getattr(result, name))]


def _show_input(A: Matrix, json: bool) -> None:
    layout = A.describe() | {"size_in_memory": A.nbytes if json else format_bytes(A.nbytes)}
    axes = {
        side: _about(axis) for side, axis in zip(("row", "column"), A.axes, strict=True) if axis
    }
    parts = A.source.names if isinstance(A.source, Stacked) else []
    if json:
        named = {f"{side}_axis": about for side, about in axes.items()}
        summary.show(layout | named | ({"parts": parts} if parts else {}), True)
        return
    lines = {name: layout.get(name) for name in ("format", "key", "shape", "dtype")}
    for side, about in axes.items():
        sizes = about["dimensions"].items()
        lines[f"{side}s"] = " × ".join(f"{name} ({size:,})" for name, size in sizes)
        for name, labels in about["first_labels"].items():
            is_cut = len(labels) == _FIRST_LABELS < about["dimensions"].get(name, np.inf)
            # A name may be on both sides, so the second gets a space to tell it apart.
            lines[f"  {name}" + " " * (side == "column")] = [*labels, *["…"] * is_cut]
        lines["  annotations" + " " * (side == "column")] = about["annotations"]
    lines |= {"files": layout.get("files"), "stack": layout.get("stack"), "parts": parts}
    summary.show(lines | layout, False)


def _about(axis: Axis) -> dict[str, Any]:
    sizes, first = dict(zip(axis.dims, axis.shape, strict=True)), {}
    for name in identifiers(axis):
        dims = axis.coords[name][0]
        own = Axis(tuple(dims), tuple(sizes[dim] for dim in dims), {name: axis.coords[name]})
        if dims:
            labels = labels_in(own, name, slice(0, min(_FIRST_LABELS, math.prod(own.shape))))
            is_time = labels.dtype.kind == "M"
            texts = np.datetime_as_string(labels, "auto") if is_time else labels
            first[name] = list(map(str, texts))
    others = [name for name in axis.coords if name not in first]
    return {"dimensions": sizes, "first_labels": first, "annotations": others}

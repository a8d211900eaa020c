"""The commands that run a factorization. Job files go through the same functions."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Annotated, Any

from distla import _registry
from distla._cli import flags, summary
from distla._cli.attempt import Attempt
from distla._cli.commands import OPERATIONS
from distla._cli.export_option import Export, exported, hidden_out
from distla._cli.help import OPTIONS, PLACE, READING, RESULT
from distla._cluster.placement import Placement, connect, shape
from distla._cluster.signals import finish
from distla._driver.call import Call
from distla._driver.execute import run_call
from distla._driver.load import load
from distla._driver.operation import Shared, check_option, deferred, operation_of
from distla._driver.requeued import own_result
from distla._engine.resources import Resources
from distla._errors import InputError, Stopped
from distla._formats.open import Reading
from distla._log import never_silent
from distla._options import Help, help_of, parameters_of, unknown
from distla._urls import with_urls_shown

# From the Python functions' parameter names to those of commands and job files.
_RENAMED = {"A": "input", "b": "rhs"}
# The options that mean more here than in Python.
_WIDENED = {
    "input": flags.Inputs,
    "rhs": flags.paths("The right-hand side."),
    "overwrite": Annotated[bool, Help("Replace the result and exports, once the new are whole.")],
}
# On the command line, the files of lstsq are told apart by their number: see ``_sides``.
_OF_LSTSQ = {
    "input": Annotated[str, Help("A, or a table that has both A and b.", path=True)],
    "rhs": flags.paths(
        "b. Two files are always A and b, so to stack files, quote a glob ('part*.csv') or name "
        "their folder. Three or more are stacked: all of them with --rhs-columns, and otherwise "
        "all but the last, which is b."
    ),
}
_log = logging.getLogger("distla")


def _function(name: str) -> Callable[..., Any]:
    if name not in OPERATIONS:
        raise unknown("command", name, OPERATIONS)
    return _registry.public(name.replace("-", "_"))


def parameters(name: str) -> dict[str, Parameter]:
    """Every option of a command, including those that say where it runs."""
    own = operation_of(_function(name)).signature.parameters.values()
    found = [p.replace(name=_RENAMED.get(p.name, p.name)) for p in own if help_of(p.annotation)]
    found = [p.replace(default=True) if p.name == "progress" else p for p in found]
    found = [p.replace(annotation=_WIDENED.get(p.name, p.annotation)) for p in found]
    export = Parameter("export", Parameter.KEYWORD_ONLY, default=None)
    found.append(export.replace(annotation=Export))
    return {p.name: p for p in (*found, *parameters_of(Placement, {}))}


def validated(name: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """The values, converted and checked, as far as is possible without the matrix."""
    known = parameters(name)
    for key in values.keys() - known.keys():
        raise unknown(f"option of {name} named", key, known)
    for key, parameter in known.items():
        if parameter.default is parameter.empty and values.get(key) is None:
            raise InputError(f"{name} needs a value for {key}.")
    return {key: check_option(known[key], value) for key, value in values.items()}


def split_placement(values: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The options that say where to run, and the rest."""
    placement = {key: v for key, v in values.items() if key in Placement.__annotations__}
    return placement, {key: v for key, v in values.items() if key not in placement}


def perform(name: str, values: Mapping[str, Any], plan: bool = False, json: bool = False) -> None:
    placement, options = split_placement(validated(name, values))
    exports = options.pop("export", None) or []
    names = {new: old for old, new in _RENAMED.items()}
    arguments = {"progress": True} | {names.get(key, key): v for key, v in options.items()}
    call = deferred(_function(name), **arguments)
    if plan:
        if sizes := shape(placement):
            summary.show_plan(call.plan(Resources(*sizes)), json)
        else:
            with connect(placement) as call.client:
                summary.show_plan(call.plan(), json)
        return
    if call.out is None and not exports:
        raise InputError(
            "Say where to store the result, with --out or --export (in a job file, out or export)."
        )

    def run(call: Call) -> Any:
        with call.keeping_copies():
            call.check()  # before starting a cluster or waiting in a queue
            with connect(placement) as call.client:
                result = run_call(call)
                if not exports:
                    finish()
        return result

    closing = [f"Stored in {call.out}"] * (call.out is not None)
    closing += [f"Exported to {file}" for file in exports]
    attempt = Attempt(call, hidden_out(exports) if call.out is None else call.out)
    with never_silent(bool(call.progress)), attempt.reported():
        if exports:
            with exported(call, exports, run, attempt) as result:
                summary.show_result(result, json, closing)
            return
        try:
            if (result := own_result(call)) is None:
                result = run(call)
            finish()
        except Stopped:
            if not attempt.has_published():
                raise
            finish()
            result = load(call.out)
    summary.show_result(result, json, closing)


def _sides(files: list[str], has_columns: bool) -> dict[str, Any]:
    """Which of lstsq's two or more files are A, and which is b."""
    if has_columns and len(files) > 2:
        return {"input": files, "rhs": None}
    if has_columns and files[0] != files[1]:  # a glob that the shell expanded may have two files
        shown = map(with_urls_shown, files)
        _log.info("A is %s, and b is in %s. To stack the two instead, quote a glob.", *shown)
    return {"input": files[:-1], "rhs": files[-1]}


def typer_function(name: str) -> Callable[..., None]:
    known = parameters(name)
    if "rhs" in known:
        for key, annotation in _OF_LSTSQ.items():
            known[key] = known[key].replace(annotation=annotation, kind=Parameter.POSITIONAL_ONLY)
    heading = dict.fromkeys([*Shared.__annotations__, "export"], RESULT) | {"seed": OPTIONS}
    heading |= dict.fromkeys(["prepare", *Reading.__annotations__], READING)
    heading |= dict.fromkeys(Placement.__annotations__, PLACE)
    panels: dict[str | None, list[Parameter]] = {}
    for key in sorted(known, key=lambda key: key not in ("input", "prepare", "out", "export")):
        panels.setdefault(heading.get(key), []).append(known[key])

    @flags.command(OPERATIONS[name], panels, own=RESULT)
    def operation(plan: flags.Plan = False, json: flags.Json = False, **options: Any) -> None:
        if "rhs" in options:
            files = [options["input"], *flags.listed(options["rhs"])]
            options |= _sides(files, "rhs_columns" in options)
        perform(name, options, plan, json)

    return operation

"""Opening what goes with a matrix's rows, for a job and again for ``verify``: weights, and b."""

from __future__ import annotations

from numbers import Number
from typing import Any

from distla._driver.alignment import side_in_order
from distla._errors import InputError
from distla._formats import right_hand_side as rhs
from distla._formats.open import open_matrix
from distla._formats.own_columns import Whole, lacking_columns
from distla._formats.weights import annotation, checked_weights, name_of
from distla._matrix.prepared import Matrix
from distla._results.report import Report

# Row annotations that an error lists.
_NAMES_SHOWN = 20


def open_with_weights(
    source: Any, reading: Any, weights: Any, rhs_columns: list[str] | None = None
) -> tuple[Matrix, dict[str, Matrix], dict[str, Any]]:
    """A; its ``weights``, and its own columns that are ``b``; and the option that leaves such
    columns out of A."""
    name, beside = name_of(weights), {}
    wanted = {"b": rhs_columns} if rhs_columns else {}
    wanted |= {} if name is None else {"weights": [name]}
    names = [column for group in wanted.values() for column in group]
    # A column that the header lacks is opened alone, below, which raises the reader's own error.
    lacking = lacking_columns(source, reading, names, name)
    if name and name in lacking:  # raise it now, before b is parsed in vain
        _weight_column(source, reading, name, None)
    is_of_use = names and not lacking and Whole.may_serve(source, names)
    whole = Whole(source, reading, names) if is_of_use else None
    if whole and name and (found := annotation(whole.matrix.axes[0], name, reading.get("scratch"))):
        beside["weights"], names = found, names[:-1]
        del wanted["weights"]

    own = rhs.excluding(reading, names)
    if whole and not wanted:
        A = whole.taken()
    elif whole and (split := whole.split(wanted)):
        A, beside = split[0], beside | split[1]
    else:
        if rhs_columns:
            with rhs.about_b():
                beside["b"] = _columns(source, reading, rhs_columns)
        if name is not None and "weights" in wanted:
            beside["weights"] = _weight_column(
                source, reading, name, whole.matrix if whole else None
            )
        A = open_matrix(source, **reading | own)
        again = [beside[title] for title in wanted] + ([whole.matrix] if whole else [])
        A.source.spent_reads += sum(matrix.source.spent_reads for matrix in again)
        A.source.spared_reads += sum(matrix.source.spared_reads for matrix in again)
    if name is not None:
        checked_weights(beside["weights"], A.full_shape[0])
    elif weights is not None:
        beside["weights"] = _weights(A, source, reading, weights)
    return A, beside, own


def open_side(A: Matrix, source: Any, b: Any, reading: Any, own: Any) -> Matrix:
    """The right-hand side, read with its ``own`` options, in the order of A's rows."""
    with rhs.about_b():
        side = rhs.open_beside(source, b, reading, own)
    rhs.checked_side(side, A.full_shape[0])
    return side if rhs.is_same_order(source, b) else side_in_order(A, side, (source, b))


def reopened_side(report: Report, A: Matrix, source: Any, reading: Any, b: Any) -> Matrix:
    """``b``; or, if that is None, the right-hand side that the job read."""
    inputs = report.details.get("other_inputs", {})
    if "b" in inputs:
        read, is_alike = inputs["b"], not inputs["b"]
    else:  # it was part of A's own source
        read = _table(report, source)
        is_alike = b is None or b is read
    if b is None and (b := read) is None:
        raise InputError("To verify a result of lstsq, give its right-hand side b (--rhs) too.")
    return open_side(
        A, source, b, reading, report.rhs_reading if is_alike or rhs.is_path(b) else {}
    )


def reopened_weights(
    report: Report, A: Matrix, source: Any, reading: Any, weights: Any
) -> dict[str, Matrix]:
    """``weights``; or, if that is None, those that the job read, if it had any."""
    if "weights" not in (inputs := report.details.get("other_inputs", {})):
        return {}
    if weights is None and (weights := inputs["weights"]) is None:
        raise InputError("To verify this result, give its weights (--weights) too.")
    source, reading = _table(report, source), report.options | reading
    if (name := name_of(weights)) is None:
        return {"weights": _weights(A, source, reading, weights)}
    found = annotation(A.axes[0], name, reading.get("scratch"))
    found = found or _weight_column(source, reading, name, A)
    return {"weights": checked_weights(found, A.full_shape[0])}


def _table(report: Report, source: Any) -> Any:
    """Where A's own columns are: an array that was read from the job's input lacks them."""
    recorded = report.input or report.details.get("inputs")
    return source if rhs.is_path(source) or not recorded else recorded


def _columns(source: Any, reading: Any, names: list[str]) -> Matrix:
    own = rhs.side_reading(source, source, reading, columns=names)
    return rhs.open_beside(source, source, reading, own)


def _weight_column(source: Any, reading: Any, name: str, A: Matrix | None) -> Matrix:
    try:
        return _columns(source, reading, [name])
    except InputError as error:
        reason = str(error)
    if "usecols does not apply" in reason:
        known = list(A.axes[0].coords)[:_NAMES_SHOWN] if A and A.axes[0] else []
        reason = f"A is no table, and its row annotations are: {', '.join(known) or 'none'}."
    is_word = name.isidentifier()
    cure = f"For a file, write ./{name:.80}." if is_word else "There is no such file either."
    raise InputError(f"The weights {name!r:.200} cannot be taken from A. {reason} {cure}")


def _weights(A: Matrix, source: Any, reading: Any, weights: Any) -> Matrix:
    """From an array or a file, in the order of A's rows."""
    if isinstance(weights, Number):
        raise InputError(
            "weights is a single number. Give one for each row; or, for a table's column at that "
            f'position, give it as text: "{weights}".'
        )
    try:
        found = rhs.open_beside(
            source, weights, reading, rhs.side_reading(source, weights, reading)
        )
    except InputError as error:
        raise InputError(f"In the weights: {error}") from None
    return side_in_order(A, checked_weights(found, A.full_shape[0]), (source, weights), "weights")

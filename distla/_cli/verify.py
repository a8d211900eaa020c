"""``distla verify``."""

from __future__ import annotations

from typing import Annotated, Any

from distla._cli import flags, summary
from distla._cli.commands import TOOLS
from distla._cli.help import PLACE, READING
from distla._cli.operations import split_placement
from distla._cluster.placement import Placement, connect
from distla._driver.load import load
from distla._driver.verify import verify as verify_result
from distla._engine.display import one_count
from distla._errors import RunError
from distla._formats.open import Reading
from distla._options import Help, parameters_of


@flags.command(
    TOOLS["verify"][1],
    {READING: parameters_of(Reading, {}), PLACE: parameters_of(Placement, {})},
)
def verify(
    result: flags.Result,
    input: flags.Inputs,
    rhs: Annotated[
        str | None, Help("For lstsq: the right-hand side, if it has moved.", path=True)
    ] = None,
    weights: Annotated[
        str | None, Help("The weights, if they have moved or were an array.", path=True)
    ] = None,
    json: flags.Json = False,
    **options: Any,
) -> None:
    placement, reading = split_placement(options)
    stored = load(result)
    with connect(placement) as client, one_count() as show:
        figures = verify_result(
            stored, input, rhs, weights=weights, client=client, progress=show, **reading
        )
    summary.show(figures, json)
    if not figures["ok"]:
        raise RunError(
            "The factors do not agree with the report. Is this the matrix they came from?"
        )

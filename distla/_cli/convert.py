"""``distla convert``."""

from __future__ import annotations

import time
from typing import Annotated, Any

from distla._cli import flags, summary
from distla._cli.commands import TOOLS
from distla._cli.help import PLACE, READING
from distla._cli.operations import split_placement
from distla._cluster.placement import Placement, connect
from distla._driver.recipe import Recipe
from distla._driver.recompute import fitted_alone
from distla._driver.scene import marking_gaps
from distla._engine.display import one_count
from distla._engine.outputs import scratch_beside
from distla._formats.open import Reading, open_matrix
from distla._log import never_silent
from distla._options import Help, parameters_of
from distla._prepare.parsing import Prepare, parse
from distla._store.convert import export
from distla._store.convert_target import Target
from distla._units import format_bytes

Overwrite = Annotated[bool, Help("Replace a matrix that distla wrote at OUT.")]
Compress = Annotated[bool, Help("Compress the chunks with zstd.")]
# A copy keeps its NaN columns, so that a later factorization can put them back.
_READING = [p for p in parameters_of(Reading, {}) if p.name != "drop_nan_columns"]


@flags.command(
    f"{TOOLS['convert'][1]} Labels are kept, and a sparse matrix stays sparse.",
    {READING: _READING, PLACE: parameters_of(Placement, {})},
)
def convert(
    input: flags.Inputs,
    out: Annotated[str, Help("The Zarr store to write.", path=True)],
    prepare: Prepare = None,
    overwrite: Overwrite = False,
    compress: Compress = False,
    json: flags.Json = False,
    **options: Any,
) -> None:
    placement, reading = split_placement(options)
    writing: dict[str, Any] = {"overwrite": overwrite, "compress": compress}
    started = time.perf_counter()
    Target(out, overwrite, flags.listed(input))  # refuses a bad output before the input is staged
    reading.setdefault("scratch", scratch_beside(out))
    steps = parse(prepare)
    with marking_gaps(steps), never_silent():
        A = open_matrix(input, **reading)
    recipe = Recipe(A, steps, reading["scratch"]) if steps else None
    with connect(placement) as client, one_count() as show:
        A = fitted_alone(recipe, client, show) if recipe else A
        export(A, out, client=client, progress=show, scratch=reading["scratch"], **writing)
    figures = {
        "shape": list(A.shape),
        "dtype": str(A.dtype),
        "nonzeros": A.nonzeros,
        "size_in_memory": A.nbytes if json else format_bytes(A.nbytes),
        "seconds": time.perf_counter() - started,
        "out": out,
    }
    summary.show(figures, json)

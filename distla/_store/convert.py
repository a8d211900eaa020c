"""Any matrix, streamed to Zarr in the layout that passes read fastest."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from distla._engine.access import check_seen
from distla._engine.backend import Backend, backend_for
from distla._engine.copying import ZSTD_LEVEL, WriteSlabs, copy_sparse, slabs
from distla._engine.display import listener
from distla._engine.folder import storage_errors
from distla._engine.progress import Listener
from distla._engine.run import Run
from distla._errors import InputError
from distla._matrix.axes import naming_entries, part_of
from distla._matrix.prepared import Matrix
from distla._matrix.scratch import check_space
from distla._matrix.source import Axis, Source
from distla._results.coordinates import Encoded
from distla._results.dimensions import SIDES, dimensions_of, joined
from distla._results.report import jsonable
from distla._spread import in_threads, spreading_by
from distla._store.builder import ZarrBuilder, coordinates_attribute
from distla._store.convert_target import KIND, Target
from distla._store.output import protected
from distla._store.reading import FORMAT, ROOT

#: The matrix's name when it is stored in a group, beside its labels.
NAME = "X"


def export(
    matrix: Matrix | Source,
    out: Any,
    *,
    overwrite: bool = False,
    compress: bool = False,
    attributes: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: Any = None,
    scratch: Any = None,
) -> None:
    """Write a matrix to Zarr v3, in one pass.

    A dense matrix without labels becomes an array; one with labels, a group that xarray opens;
    a sparse one, a group that AnnData opens. ``attributes`` go on that array or group.
    """
    from zarr.codecs import ZstdCodec

    matrix = matrix if isinstance(matrix, Matrix) else Matrix.of(matrix)
    target, backend = Target(out, overwrite, protected(matrix)), backend_for(client, [matrix])
    if target.folder.is_local and not compress:
        size = matrix.nbytes * _stored_dtype(matrix).itemsize // matrix.dtype.itemsize
        check_space(Path(target.folder.url), size, "disk", "Free some space, or write elsewhere.")
    spread = in_threads if matrix.sparse else backend.spread  # workers take no part in that copy
    check_seen(backend, [] if matrix.sparse else matrix.paths())
    with spreading_by(spread):
        before = matrix.paths() and matrix.fingerprint()
    with (
        storage_errors("run it again"),
        spreading_by(spread),
        naming_entries(matrix),
        target.claimed(),
        listener(progress) as show,
    ):
        codec = ZstdCodec(level=ZSTD_LEVEL) if compress else None
        builder = ZarrBuilder(target.staged, durable=False, compressors=codec)
        if matrix.sparse:
            root = _write_sparse(matrix, builder, compress, backend, show)
        else:
            check_seen(backend, [target.staged.url] * target.folder.is_local)
            with Run(matrix, backend, scratch=scratch, listener=show, checked=False) as run:
                root = _write_dense(matrix, builder, compress, run, target.users_files())
        if before and matrix.fingerprint() != before:
            raise InputError("The input changed while it was being read. Convert it again.")
        own = {"format": FORMAT, "kind": KIND, "members": builder.members()}
        root.attrs.update(jsonable(dict(attributes or {})) | {"distla": own})
        target.publish(builder.finish())


def _stored_dtype(A: Matrix) -> np.dtype[Any]:
    """Integers of up to 32 bits keep their type: float64 would take up to 8 times the space."""
    layout = A.describe()
    stored = np.dtype(layout.get("stored_dtype", A.dtype))
    is_narrow = stored.kind in "biu" and stored.itemsize <= 4 and "decoding" not in layout
    is_as_stored = all(step.at_read for step in A.steps)
    return stored.newbyteorder("=") if is_narrow and is_as_stored and not A.sparse else A.dtype


def _axes(A: Matrix) -> tuple[Axis | None, Axis | None]:
    """The labels of what is kept."""
    down, across = (
        part_of(axis, kept.positions, side) if axis and kept else axis
        for axis, kept, side in zip(A.axes, A.kept, SIDES, strict=True)
    )
    return down, across


def _write_dense(A: Matrix, builder: ZarrBuilder, compress: bool, run: Run, taken: set[str]) -> Any:
    """Write the matrix and its labels, avoiding the names in ``taken``. Return the root node."""
    named = dimensions_of({NAME: SIDES}, {}, _axes(A), {NAME, ROOT, *taken}, None).axes
    parts = [named.get(side) or Axis((side,), (n,)) for side, n in zip(SIDES, A.shape, strict=True)]
    whole, wide, dtype = joined(parts), A.shape[0] < A.shape[1], _stored_dtype(A)
    # Passes go along the long side, so that side is cut into chunks.
    (long, short), B = (parts[::-1], A.T) if wide else (parts, A)
    box, height = slabs(B, long.shape, run.memory_budget)

    path = NAME if whole.coords else ""
    folder = builder.folder / path
    folder.make()
    kernel = WriteSlabs(folder, long.shape, box, len(short.shape), wide, dtype, compress)
    run.reduce(B, kernel, height)

    attributes = coordinates_attribute(whole)
    if len(parts[0].dims) > 1:
        attributes["distla_row_dim"] = list(parts[0].dims)
    group = builder.group() if path else None
    array = builder.array(
        path,
        shape=whole.shape,
        dtype=dtype,
        chunks=short.shape + box if wide else box + short.shape,
        dimension_names=whole.dims if named else None,
        fill_value=np.nan if dtype.kind == "f" else 0,
        attributes=attributes,
    )
    builder.coordinates(whole.coords)
    return array if group is None else group


def _write_sparse(
    A: Matrix, builder: ZarrBuilder, compress: bool, backend: Backend, show: Listener | None
) -> Any:
    """Write the matrix and its labels in AnnData's format. Return the root node."""

    def encoding(kind: str, version: str) -> dict[str, Any]:
        return {"encoding-type": kind, "encoding-version": version}

    root = builder.group(**encoding("anndata", "0.1.0"))
    builder.group(NAME, **encoding("csr_matrix", "0.1.0"), shape=list(map(int, A.shape)))
    folder, memory_budget = builder.folder / NAME, backend.resources.memory_budget
    for name, part in copy_sparse(A, folder, compress, memory_budget, show).items():
        builder.array(f"{NAME}/{name}", shape=(part.size,), dtype=part.dtype, chunks=(part.chunk,))
    for table, axis in zip(("obs", "var"), _axes(A), strict=True):
        if axis and len(axis.dims) == 1 and axis.dims[0] in axis.coords:
            # The names that a result would have are safe for Zarr.
            safe = dimensions_of({NAME: SIDES}, {}, (axis, None), {"_index"}, None).axes["row"]
            others = [name for name in safe.coords if name not in safe.dims]
            columns: dict[str, Any] = {"_index": "_index", "column-order": others}
            builder.group(table, **encoding("dataframe", "0.2.0"), **columns)
            for name, (_, values, _) in safe.coords.items():
                labels, column = Encoded(values, {}), name if name in others else "_index"
                kind = "string-array" if labels.dtype == object else "array"
                builder.labels(f"{table}/{column}", labels, attributes=encoding(kind, "0.2.0"))
    return root

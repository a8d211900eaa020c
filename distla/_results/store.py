"""The stored result: a Zarr v3 group with one array for each factor."""

from __future__ import annotations

import math
import os
import warnings
from typing import Any

import numpy as np

from distla._engine.chunks import Chunks
from distla._engine.folder import Folder
from distla._errors import InputError
from distla._matrix.base import Matrix
from distla._matrix.views import Transposed
from distla._results.base import Outcome, Result, result_class
from distla._results.report import Report

#: The version of the stored result and of the checkpoint.
FORMAT = 1
#: The folder, in ``out``, of a job that has not finished.
WORK = ".distla"
ROOT = "zarr.json"

# Chunks sit side by side in an array's folder, so that writing one never has to make another.
_KEYS = {"name": "default", "separator": "."}


def stored_attributes(folder: Folder) -> dict[str, Any] | None:
    """The ``distla`` attribute of a finished result; None for anything else."""
    root = folder.read_json(ROOT)
    attributes = root.get("attributes") if isinstance(root, dict) else None
    found = attributes.get("distla") if isinstance(attributes, dict) else None
    return found if isinstance(found, dict) and "report" in found else None


def check_format(version: Any, folder: Folder) -> None:
    if version != FORMAT:
        raise InputError(
            f"{folder} has format {version!r}, and this distla reads format {FORMAT}. Upgrade it."
        )


def lay_out_result(
    outcome: Outcome, report: Report
) -> tuple[dict[str, bytes], dict[str, tuple[Chunks, str]]]:
    """The files of the group, but for the chunks of long factors, which exist already.

    For each long factor: its chunks, and the pattern of the key that each is to have.
    """
    import zarr
    from zarr.codecs import TransposeCodec

    files: dict[str, Any] = {}
    store, long = zarr.storage.MemoryStore(files), {}
    group = zarr.create_group(store, zarr_format=3)
    dims = outcome.result.dims | outcome.dims
    factors = {name: factor for name, factor in outcome.factors.items() if factor is not None}
    for name, factor in factors.items():
        layout: dict[str, Any] = {"chunks": tuple(max(1, size) for size in np.shape(factor))}
        if isinstance(factor, Matrix):
            flipped = isinstance(factor, Transposed)
            chunks = factor.T if flipped else factor
            assert isinstance(chunks, Chunks)
            long[name] = chunks, "c.0.{}" if flipped else "c.{}.0"
            layout["chunks"] = chunks.tile[::-1] if flipped else chunks.tile
            layout["filters"] = [TransposeCodec(order=(1, 0))] if flipped else None
        else:
            factor = np.asarray(factor)
        array = group.create_array(
            name,
            shape=factor.shape,
            dtype=factor.dtype,
            compressors=None,
            fill_value=np.nan if factor.dtype.kind in "fc" else 0,
            dimension_names=dims[name],
            chunk_key_encoding=_KEYS,  # type: ignore[arg-type]
            config={"write_empty_chunks": True},
            **layout,
        )
        if name not in long:
            array[...] = factor
    group.attrs["distla"] = {
        "format": FORMAT,
        "kind": outcome.result.kind,
        "factors": list(factors),
        "long": list(long),
        "report": report.to_dict(),
    }
    with warnings.catch_warnings():
        # xarray asks for consolidated metadata, which the Zarr 3 specification does not cover yet.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(store)
    return {key: buffer.to_bytes() for key, buffer in files.items()}, long


def load(path: str | os.PathLike[str]) -> Any:
    """Open the result that ``out=`` stored.

    Parameters
    ----------
    path : path or URL

    Returns
    -------
    The same kind of result as the call that stored it. Long factors are Dask arrays.

    Raises
    ------
    InputError
        If ``path`` is not a finished, whole result.
    """
    import dask.array
    import zarr

    folder = Folder.at(path)
    attributes = stored_attributes(folder)
    if attributes is None:
        if folder.exists(WORK):
            raise InputError(f"{folder} is unfinished. Run the same job again to finish it.")
        what = "is not a distla result" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {what}. Give the path that was `out` (--out).")
    check_format(attributes.get("format"), folder)
    kind: type[Result] = result_class(attributes["kind"])
    group = zarr.open_group(folder.url, mode="r")
    factors: dict[str, Any] = dict.fromkeys(kind.dims)
    for name in attributes["factors"]:
        array: Any = group[name]
        _check_whole(folder / name, array)
        is_long = name in attributes["long"]
        # A fresh name, since the same path may hold another result after an overwrite.
        factors[name] = (
            dask.array.from_array(array, array.chunks, name=False) if is_long else array[...]
        )
    return kind(**factors, report=Report.from_dict(attributes["report"]))


def _check_whole(folder: Folder, array: Any) -> None:
    """Zarr would read an absent chunk as the fill value."""
    size = math.prod(array.chunks) * array.dtype.itemsize
    whole = sum(name.startswith("c") and found == size for name, found in folder.sizes().items())
    if array.size and whole != array.nchunks:
        raise InputError(
            f"{folder} has {whole} of its {array.nchunks} chunks whole: the result is damaged. "
            "Copy it again, or run the job again with overwrite."
        )

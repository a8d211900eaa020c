"""Opening a path, a URL or an object as a ``Matrix``."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from functools import cache, partial
from typing import Annotated, Any, Literal, Unpack, get_type_hints
from urllib.parse import unquote

from pydantic import AfterValidator

from distla._errors import InputError
from distla._formats.files import open_local
from distla._formats.many.listing import files_of
from distla._formats.many.opening import items_of, open_many
from distla._formats.readers import check_options, reader_of_object
from distla._formats.storage import StorageOptions
from distla._formats.tables.options import TableReading
from distla._matrix.prepared import Matrix
from distla._matrix.source import Source
from distla._options import Help, checked, unknown
from distla._prepare.mask import without_nan_columns


def _one_or_several(key: str | list[str] | None) -> str | list[str] | None:
    """A flag always gives a list, and a job must be the same one with a key given either way."""
    if not isinstance(key, list):
        return key
    if not key or len(set(key)) < len(key):
        raise ValueError("it should name one or more arrays, each once")
    return key if len(key) > 1 else key[0]


class Reading(TableReading, total=False):
    """How to read a source. Every function and command takes these; all default to None."""

    key: Annotated[
        str | list[str] | None,
        AfterValidator(_one_or_several),
        Help("The array to read, in a group or a file that has several. Several go side by side."),
    ]
    row_dim: Annotated[
        Any,
        Help(
            "The dimension that is the rows, by name or number (several: lat,lon). "
            "The others are the columns. By default, the first."
        ),
    ]
    stack: Annotated[
        Literal["rows", "columns", "snapshots"] | None,
        Help(
            "How several files are joined; as snapshots, each is flattened to one row. "
            "By default rows, and for genotype files columns."
        ),
    ]
    transpose: Annotated[bool | None, Help("Swap the rows and the columns, of each file.")]
    drop_nan_columns: Annotated[
        bool | None,
        Help("Leave out columns that are NaN throughout, and put NaN back in the factors."),
    ]
    storage_options: Annotated[
        StorageOptions | None, Help('Options for the URL\'s file system, as JSON: {"anon": true}.')
    ]
    scratch: Annotated[
        Any, Help("A folder for staged copies and temporary factors that all workers see.", True)
    ]


class NotAMatrix(InputError):
    """The source is a vector."""


def open_matrix(source: Any, **reading: Unpack[Reading]) -> Matrix:
    """Open a matrix, to look at its shape or to factor it more than once.

    Only metadata is read, unless the format is slow to read again (text, a compressed
    ``.npz``): then a copy is staged in ``scratch``, and kept as long as the matrix is.

    Parameters
    ----------
    source : path, URL, array or list
        Zarr, ``.npy``, ``.npz``, HDF5, netCDF, AnnData, Parquet, Matrix Market or a text
        table; or a NumPy, SciPy sparse, Dask, Zarr, h5py, xarray, AnnData or data frame object.
        A glob, a folder of files, or a list of paths or labelled objects is stacked.
    key : str or list of str, optional
        The array to read, in a group or a file that has several. Several go side by side.
    row_dim : str, int or a list of them, optional
        The dimensions that are the rows; by default the first. The others are the columns.
        Both are flattened in C order.
    stack : {"rows", "columns", "snapshots"}, optional
        How several files are joined: by default rows, and for genotype files columns. As
        snapshots, each is flattened to one row. The shared axis is matched by label.
    transpose : bool, optional
        Swap the rows and the columns; of each file, before they are stacked.
    drop_nan_columns : bool, optional
        Leave out the columns that are NaN throughout, such as a land mask.
    scratch : path, optional
        A folder for staged copies that all workers see. By default, the temporary folder.
    storage_options : dict, optional
        For a URL: the options of its fsspec file system, such as ``{"anon": True}``. The workers
        get them; no report, checkpoint or log does.
    **reading
        For tables: ``usecols``, ``exclude``, ``label_column``, ``header``, ``skip_rows``,
        ``delimiter``, ``decimal``, ``thousands`` and ``encoding``.

    Returns
    -------
    matrix
        An object with ``shape`` and ``dtype`` that every function of distla takes. The dtype
        is the one in which the matrix is factored: integers count as float64.

    Raises
    ------
    InputError
        If the source is missing, damaged or not a matrix, or an option does not apply to it.

    Examples
    --------
    >>> import numpy as np, distla
    >>> images = np.zeros((100, 28, 28), np.uint8)
    >>> A = distla.open_matrix(images)
    >>> A.shape, A.dtype
    ((100, 784), dtype('float64'))
    """
    matrix = open_source(source, reading)
    if 0 in matrix.shape:
        raise InputError(f"The matrix has shape {matrix.shape}: there is nothing to factor.")
    return matrix


def open_source(source: Any, reading: Reading, vector: bool = False) -> Matrix:
    """With ``vector``, a one-dimensional source opens as one column with ``is_vector`` set."""
    reading = _checked(reading)
    given = [path_or_object(item) for item in items_of(source, reading.get("stack")) or [source]]
    found = [files_of(item, reading) if isinstance(item, str) else None for item in given]
    items = [file for item, files in zip(given, found, strict=True) for file in files or [item]]
    if (
        len(items) > 1
        or isinstance(reading.get("key"), list)
        or reading.get("stack") == "snapshots"
    ):
        matrix = open_many(items, reading, partial(_open_one, vector=vector), len(given) == 1)
    else:
        matrix = _open_one(items[0], reading, vector)
    if matrix.source.is_vector and not vector:
        cure = "Reshape it to a column or a row."
        if len(items) > 1:
            cure = "To make each part a row, set stack to 'snapshots'; or a column, to 'columns'."
        raise NotAMatrix(
            f"The input has one dimension, of length {math.prod(matrix.shape):,}, and a matrix "
            f"needs two. {cure}"
        )
    return without_nan_columns(matrix) if reading.get("drop_nan_columns") else matrix


def _open_one(source: Any, reading: Mapping[str, Any], vector: bool) -> Matrix:
    if isinstance(source, Matrix | Source):
        check_options(reading, "a matrix that is already open: give it to open_matrix instead")
        matrix = source if isinstance(source, Matrix) else Matrix.of(source)
        return matrix.T if reading.get("transpose") else matrix
    own = {name: value for name, value in reading.items() if name not in ("stack", "transpose")}
    opened = open_with_reader(source, own, vector)
    if reading.get("transpose"):
        opened.is_transposed = not opened.is_transposed
    return Matrix.of(opened)


def open_with_reader(source: Any, reading: Mapping[str, Any], vector: bool) -> Source:
    """Open a path, a URL or an object with the reader that the table gives for it."""
    path = path_or_object(source)
    if not isinstance(path, str):
        return reader_of_object(source).open(source, reading, vector)
    if "://" in path and not os.path.exists(path):
        from distla._formats.remote import open_url

        return open_url(path, reading, vector)
    return open_local(path, reading, vector)


def path_or_object(source: Any) -> Any:
    """A path or a URL as text. Anything else is returned as it is."""
    if not isinstance(source, str | os.PathLike):
        return source
    # A path object for an object store prints as its URL, and fsdecode may refuse it.
    path = str(source) if "://" in str(source) else os.fsdecode(source)
    if path.startswith("file://"):
        path = path.removeprefix("file://").removeprefix("localhost")
        path = path if os.path.exists(path) else unquote(path)
    return path


@cache
def _annotations() -> dict[str, Any]:
    return get_type_hints(Reading, include_extras=True)


def _checked(reading: Reading) -> Any:
    """The options that were given, each as its declared type."""
    for name in reading:
        if name not in _annotations():
            raise unknown("reading option", name, _annotations())
    if not isinstance(reading.get("scratch"), str | os.PathLike | None):
        raise InputError(f"scratch cannot be {reading['scratch']!r:.80}: it should be a path.")
    return {
        name: checked(name, value, _annotations()[name])
        for name, value in reading.items()
        if value is not None
    }

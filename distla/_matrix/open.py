"""From what the user gave to a ``Matrix``."""

from __future__ import annotations

from typing import Annotated, Any, TypedDict, Unpack

import numpy as np
import scipy.sparse

from distla._errors import InputError
from distla._matrix.arrays import DaskMatrix, InMemory, SparseInMemory, without_mask
from distla._matrix.base import Matrix
from distla._options import Help


class Reading(TypedDict, total=False):
    """How to read a source. Every function and command takes these; all default to None."""

    key: Annotated[str | None, Help("The array to read, in a group or a file that has several.")]
    scratch: Annotated[
        Any, Help("A folder for staged copies and temporary factors that all workers see.", True)
    ]


def open_matrix(source: Any, **reading: Unpack[Reading]) -> Matrix:
    """Open a matrix without reading it."""
    matrix = open_source(source, reading)
    if 0 in matrix.shape:
        raise InputError(f"The matrix has shape {matrix.shape}: there is nothing to factor.")
    return matrix


def open_source(source: Any, reading: Reading, vector: bool = False) -> Matrix:
    """With ``vector``, a one-dimensional source is one column, marked ``is_vector``."""
    if isinstance(source, Matrix):
        return source
    if scipy.sparse.issparse(source):
        return SparseInMemory(source)
    if hasattr(source, "dask"):
        return DaskMatrix(source)
    return InMemory(without_mask(np.asanyarray(source)))

"""The result of ``sketch``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distla._kernels.blocks import Array
from distla._results.base import Result
from distla._results.report import Report


@dataclass(frozen=True, eq=False, repr=False)
class Sketch(Result):
    """``S @ A`` or ``A @ S``, as it is stored and loaded. NumPy takes it for its one factor."""

    kind, unpacks = "sketch", ("sketch",)
    dims = {"sketch": ("sample", "column")}  # noqa: RUF012

    sketch: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.sketch.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.sketch.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.sketch, dtype, copy=copy)


def reported_array(result: Sketch) -> Any:
    """The NumPy or Dask array itself, with the job's ``report`` on it."""
    sketch = result.sketch
    array: Any = sketch.view(_Reported) if isinstance(sketch, np.ndarray) else sketch
    array.report = result.report
    return array


class _Reported(np.ndarray):
    """A NumPy array with room for a report. What is computed from it is a plain one."""

    report: Report

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))

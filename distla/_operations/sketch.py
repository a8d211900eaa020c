"""Multiply by a random embedding."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Unpack

import numpy as np

from distla._driver.execute import execute
from distla._driver.job import Job
from distla._driver.operation import Shared, operation
from distla._driver.result import Factor, Result
from distla._engine.layout import lay_out
from distla._engine.run import Run
from distla._kernels.blocks import Array, double
from distla._kernels.sketches import drawn_rows, embedding
from distla._kernels.sparse_sign import SparseSign
from distla._kernels.transforms import Subsampled
from distla._linalg.sketch import DENSE_SIGN_SIZE, overflow, sketch_columns, sketch_rows
from distla._matrix.prepared import Matrix
from distla._options import Count, Help, Input, SketchKind
from distla._planning.route import Route
from distla._results.base import Outcome, factor
from distla._results.report import Report


@dataclass(frozen=True, eq=False, repr=False)
class Sketch(Result):
    """What `load` gives for a stored result of `sketch`. NumPy takes it for its one array.

    Attributes
    ----------
    sketch : array
        ``S @ A`` or ``A @ S``.
    """

    title, unpacks = "Sketch", ("sketch",)
    sketch: Factor = factor("sample", "column", unit=1)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sketch.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.sketch.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.sketch, dtype, copy=copy)

    def _returned(self) -> Any:
        Y = self.sketch
        array: Any = Y.view(_Reported) if isinstance(Y, np.ndarray) else Y
        array.report = self.report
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


@operation(Sketch)
def sketch(
    A: Input,
    size: Annotated[Count, Help("The sketch's rows; from the right, its columns.")],
    *,
    kind: Annotated[SketchKind, Help("The kind of random matrix S.")] = "sparse_sign",
    side: Annotated[
        Literal["left", "right"], Help("S @ A from the left, A @ S from the right.")
    ] = "left",
    **shared: Unpack[Shared],
) -> Any:
    """Multiply by a random matrix that keeps norms on average, in one read.

    ``S`` is real, and depends only on ``kind``, its shape and the seed: two matrices with as
    many rows get the same one, however they are stored. From the right it is the transpose of
    the one from the left.

    Parameters
    ----------
    A : path, URL or array
        Real or complex, tall or wide, dense or sparse: anything that `open_matrix` takes.
    size : int
        The rows of ``S @ A``, or the columns of ``A @ S``.
    kind : {"sparse_sign", "gaussian", "srtt", "srht"}
        ``"sparse_sign"`` [1]_ has 8 nonzeros for each coordinate, and is the fastest. ``"srtt"``
        and ``"srht"`` [2]_ sample a fast cosine or Walsh–Hadamard transform, of any length.
    side : {"left", "right"}
        ``S @ A``, or ``A @ S``.
    **shared
        How to run: seed, out, overwrite, client, progress, cache. How to read ``A``, as in
        `open_matrix`: key, row_dim, stack, transpose, drop_nan_columns, storage_options, scratch;
        and for tables usecols, exclude, label_column, header, skip_rows, delimiter, decimal,
        thousands, encoding. What to do to it while it is read: prepare.

    Returns
    -------
    array
        With ``.report``, which has the seed. A NumPy array if A's long side was sketched, and
        a Dask array if that side is kept; a square matrix counts as tall. With ``out`` it is
        stored, and `load` gives it as a `Sketch`.

    References
    ----------
    .. [1] D. M. Kane and J. Nelson, "Sparser Johnson-Lindenstrauss transforms", 2014. The block
       construction. https://arxiv.org/abs/1012.1577
    .. [2] O. Balabanov, M. Beaupère, L. Grigori and V. Lederer, "Block subsampled randomized
       Hadamard transform for low-rank approximation on distributed architectures", 2022.
       https://arxiv.org/abs/2210.11295

    Examples
    --------
    >>> import distla, numpy as np
    >>> A = np.random.default_rng(0).standard_normal((5000, 20))
    >>> SA = distla.sketch(A, 400, kind="srht", seed=0)
    >>> SA.shape, round(float(np.linalg.norm(SA) / np.linalg.norm(A)), 1)
    ((400, 20), 1.0)
    """
    return execute(A, _SketchJob(size, kind, side), shared)


@dataclass
class _SketchJob(Job):
    size: int
    kind: str
    side: str
    any_scale = True

    @property
    def _sums(self) -> bool:
        """Whether the sketch shortens the long side, and so is small."""
        return (self.side == "left") != self.wide

    def route(self, A: Matrix, memory_budget: int) -> Route:
        (m, n), size, entry = A.shape, self.size, double(A.dtype).itemsize
        S = embedding(self.kind, size, m if self._sums else n, 0)
        order = S.longest_order if isinstance(S, Subsampled) and not A.sparse else 0
        if self._sums:
            is_sparse = isinstance(S, SparseSign)
            drawn = 0 if order else drawn_rows(size, n) * (16 if is_sparse else size)
            small = entry * (size + order) * n + 8 * drawn
            return Route(self.kind, (1, 1), small, size * n * A.dtype.itemsize, size**is_sparse)
        is_sparse = isinstance(S, SparseSign) and size > DENSE_SIGN_SIZE
        held = 0 if order else n * (16 if is_sparse else size)
        panel = lay_out(A, memory_budget, written=size * A.dtype.itemsize).panel
        small = entry * (held + panel * (size + order) // 2)
        return Route(self.kind, (1, 1), small, size * m * A.dtype.itemsize)

    def solve(self, run: Run, A: Matrix, route: Route) -> Outcome:
        Y = (sketch_rows if self._sums else sketch_columns)(run, A, self.kind, self.size)
        outcome = Outcome({"sketch": Y}, self.kind, self.size, details={"side": self.side})
        outcome.dims["sketch"] = ("sample", "column") if self.side == "left" else ("row", "sample")
        return outcome

    def review(self, outcome: Outcome) -> None:
        if self._sums and not np.isfinite(Y := outcome.factors["sketch"]).all():
            raise overflow(Y.dtype)

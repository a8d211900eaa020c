"""``pca``, ``project`` and ``alora``."""

import math
from typing import Annotated, Unpack

from pydantic import Field

from distla._algorithms.iterations import Knobs
from distla._algorithms.job import Job
from distla._algorithms.low_rank import LowRank
from distla._algorithms.pca import VALUE_ERROR, PCAJob
from distla._algorithms.target import Target
from distla._api.low_rank import Method
from distla._api.operation import Shared, operation
from distla._errors import InputError
from distla._options import (
    Atol,
    BlockSize,
    Help,
    Norm,
    Oversampling,
    Positive,
    PowerIterations,
    Rank,
    Sketch,
    Source,
    Tol,
)
from distla._results.principal import PCA

Variance = Annotated[
    Annotated[Positive, Field(lt=1)] | None,
    Help("The fraction of the variance to explain, such as 0.95."),
]


@operation
def pca(
    A: Source,
    rank: Rank = None,
    *,
    variance: Variance = None,
    scale: Annotated[bool, Help("Divide each column by its standard deviation.")] = False,
    compute_scores: Annotated[
        bool, Help("Form the scores. Without them, a tall matrix takes a pass less.")
    ] = True,
    tol: Tol = None,
    method: Method = "auto",
    atol: Atol = None,
    norm: Norm = "fro",
    oversampling: Oversampling = None,
    power_iterations: PowerIterations = None,
    block_size: BlockSize = None,
    sketch: Sketch = "gaussian",
    **shared: Unpack[Shared],
) -> Job[PCA]:
    """Principal component analysis, ``(A − mean) / scale ≈ scores @ components``.

    Rows are samples. No centred copy is made, and a sparse matrix stays sparse. By rank, every
    variance is within 1%, or an ``AccuracyWarning`` says that it is not. With no rank, fraction
    or tolerance, all components are found.

    Parameters
    ----------
    A : path, URL, array or matrix
        Real or complex, tall or wide, dense or sparse.
    rank : int, optional
        The number of components; with ``variance`` or a tolerance, a cap on it.
    variance : float, optional
        Keep the fewest components that explain this fraction of the variance.
    scale : bool
        Divide each column by its standard deviation (``ddof=0``), as scikit-learn's
        ``StandardScaler`` does. A constant column has a scale of 1.
    compute_scores : bool
        Without it ``scores`` is None, and a tall matrix takes one pass less.
    tol, method, atol, norm, oversampling, power_iterations, block_size, sketch
        As for ``svd``. Tolerances and the reported error refer to the centred, scaled matrix.

    Returns
    -------
    scores, components
        With ``.mean``, ``.scale``, ``.singular_values``, ``.explained_variance`` (``ddof=1``),
        ``.explained_variance_ratio``, ``.report``, ``.transform(X)`` and
        ``.inverse_transform(scores)``. Arrays with the long side are Dask arrays. In each
        component the entry of largest modulus is real and positive, as in scikit-learn.

    Examples
    --------
    >>> import distla, numpy as np
    >>> A = 100 + np.random.default_rng(0).standard_normal((2000, 40)) * 0.5 ** np.arange(40)
    >>> scores, components = distla.pca(A, variance=0.99)
    >>> scores.shape, components.shape
    ((2000, 4), (4, 40))
    """
    if variance is not None:
        if tol is not None or atol is not None or norm != "fro":
            raise InputError(
                "variance is itself a tolerance, in the Frobenius norm. Leave out tol, atol and "
                "norm, or leave out variance."
            )
        tol = math.sqrt(1 - variance)
    knobs = Knobs(oversampling, power_iterations, block_size, sketch)
    problem = LowRank(Target(rank, tol, atol, norm), method, knobs, VALUE_ERROR)
    return PCAJob(problem, variance, scale, compute_scores)

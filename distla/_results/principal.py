"""The results of ``pca``, ``project`` and ``alora``."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import dask.array
import numpy as np

from distla._errors import InputError
from distla._kernels.blocks import Array
from distla._results.base import Result
from distla._results.low_rank import SHORT, TALL

_EACH = ("component",)


@dataclass(frozen=True, eq=False, repr=False)
class PCA(Result):
    """``(A − mean) / scale ≈ scores @ components``. ``scale`` is None unless it was asked for."""

    kind, unpacks = "pca", ("scores", "components")
    dims = {  # noqa: RUF012
        "scores": TALL,
        "components": SHORT,
        "mean": ("column",),
        "scale": ("column",),
        "singular_values": _EACH,
        "explained_variance": _EACH,
        "explained_variance_ratio": _EACH,
    }

    scores: Any
    components: Any
    mean: Any
    scale: Any
    singular_values: Array
    explained_variance: Array
    explained_variance_ratio: Array

    def transform(self, X: Any, **shared: Any) -> Any:
        """The scores of new rows: ``distla.project(X, self, **shared).scores``."""
        return import_module("distla").project(X, self, **shared).scores

    def inverse_transform(self, scores: Any) -> Any:
        """The rows that have these scores: lazy if the scores or the components are."""
        if not isinstance(scores, dask.array.Array):
            scores = np.asarray(scores)
        if scores.ndim not in (1, 2) or scores.shape[-1] != len(self.singular_values):
            raise InputError(
                f"Scores of shape {scores.shape} do not go with {len(self.singular_values)} "
                "components. Give one column for each."
            )
        rows = scores @ self.components
        return (rows if self.scale is None else rows * self.scale) + self.mean


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Result):
    """The scores of new rows on a PCA's components. NumPy takes it for that array."""

    kind, unpacks = "project", ("scores",)
    dims = {"scores": TALL}  # noqa: RUF012

    scores: Any

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.scores, dtype, copy=copy or None)


@dataclass(frozen=True, eq=False, repr=False)
class ALORA(Result):
    """``A ≈ centroid[:, None] + Q @ B``, with ``Q`` orthonormal."""

    kind, unpacks = "alora", ("centroid", "Q", "B")
    dims = {"centroid": ("row",), "Q": TALL, "B": SHORT}  # noqa: RUF012

    centroid: Any
    Q: Any
    B: Any

    def __post_init__(self) -> None:
        # At rank 1 the long factor is empty and so was never written. It is lazy all the same.
        name = "Q" if isinstance(self.centroid, dask.array.Array) else "B"
        if isinstance(factor := getattr(self, name), np.ndarray) and not factor.size:
            object.__setattr__(self, name, dask.array.from_array(factor, chunks=-1))

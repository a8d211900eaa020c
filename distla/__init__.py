"""Randomized linear algebra on matrices too big for memory.

The names below are the public interface, with the modules ``distla.gallery`` and
``distla.estimators``. Modules whose names start with an underscore are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distla._errors import AccuracyWarning, InputError, InputWarning, RunError
from distla._version import __version__

if TYPE_CHECKING:
    from distla._api.eigen import eig, schur
    from distla._api.least_squares import lstsq
    from distla._api.low_rank import qb, svd
    from distla._api.operation import plan
    from distla._api.principal import alora, pca, project
    from distla._api.qr import qr
    from distla._api.skeletons import cur, interpolative, pivoted_qr
    from distla._api.sketch import sketch
    from distla._api.verify import verify
    from distla._cluster.allocation import slurm_allocation
    from distla._matrix.open import open_matrix
    from distla._results.store import load

# Names are imported on first use, so that `distla --help` does not wait for NumPy and Dask.
_HOMES = {
    "_api.eigen": ("eig", "schur"),
    "_api.least_squares": ("lstsq",),
    "_api.low_rank": ("qb", "svd"),
    "_api.operation": ("plan",),
    "_api.principal": ("alora", "pca", "project"),
    "_api.qr": ("qr",),
    "_api.skeletons": ("cur", "interpolative", "pivoted_qr"),
    "_api.sketch": ("sketch",),
    "_api.verify": ("verify",),
    "_cluster.allocation": ("slurm_allocation",),
    "_matrix.open": ("open_matrix",),
    "_results.store": ("load",),
}

__all__ = [
    "AccuracyWarning",
    "InputError",
    "InputWarning",
    "RunError",
    "__version__",
    "alora",
    "cur",
    "eig",
    "interpolative",
    "load",
    "lstsq",
    "open_matrix",
    "pca",
    "pivoted_qr",
    "plan",
    "project",
    "qb",
    "qr",
    "schur",
    "sketch",
    "slurm_allocation",
    "svd",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name in ("gallery", "estimators"):
        return import_module(f"distla.{name}")
    for module, names in _HOMES.items():
        if name in names:
            value = globals()[name] = getattr(import_module(f"distla.{module}"), name)
            return value
    raise AttributeError(f"module 'distla' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "estimators", "gallery"])

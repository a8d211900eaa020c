"""What algorithms produce, and what users get."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, ClassVar

from distla._errors import InputError
from distla._results.report import Report

#: The module, in each layer, that is the home of an operation.
HOMES = {
    "svd": "low_rank",
    "qb": "low_rank",
    "qr": "low_rank",
    "pivoted_qr": "skeletons",
    "interpolative": "skeletons",
    "cur": "skeletons",
    "alora": "principal",
    "pca": "principal",
    "project": "principal",
    "lstsq": "least_squares",
    "eig": "eigen",
    "schur": "eigen",
    "sketch": "sketch",
}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Factors, by name and by unpacking, with a report.

    A subclass is a frozen dataclass with one field for each factor.
    """

    #: The operation's name, under which results are stored.
    kind: ClassVar[str]
    #: The attributes that unpacking gives.
    unpacks: ClassVar[tuple[str, ...]]
    #: Each stored factor's dimensions. "row" and "column" are the input's two axes.
    dims: ClassVar[dict[str, tuple[str, ...]]]
    #: For each factor that holds indices, the axis that they point into.
    indexes: ClassVar[dict[str, str]] = {}

    report: Report = field(kw_only=True)

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self.unpacks)

    def __len__(self) -> int:
        return len(self.unpacks)

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __repr__(self) -> str:
        shapes = (f"{name}: {getattr(getattr(self, name), 'shape', None)}" for name in self.dims)
        return f"<{type(self).__name__} {', '.join(shapes)}; {self.report!r}>"


@dataclass
class Outcome:
    """An algorithm's answer, before it is stored and reported.

    A factor is a NumPy array, None, or (if it has a long side) what ``run.write`` or
    ``run.store`` gave, or the ``.T`` of that.
    """

    result: type[Result]
    factors: dict[str, Any]
    method: str
    rank: int
    error: float | None = None
    error_kind: str = "exact"
    norm: str = "fro"
    #: Further figures for the report.
    details: dict[str, Any] = field(default_factory=dict)
    #: Each becomes an ``AccuracyWarning``.
    warnings: list[str] = field(default_factory=list)
    #: Where this result's ``dims`` and ``indexes`` differ from those of its class.
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    indexes: dict[str, str] = field(default_factory=dict)


def result_class(kind: str) -> type[Result]:
    if kind not in HOMES:
        raise InputError(f"This version of distla knows no result of kind {kind!r}. Upgrade it.")
    members = vars(import_module(f"distla._results.{HOMES[kind]}")).values()
    return next(c for c in members if isinstance(c, type) and getattr(c, "kind", None) == kind)

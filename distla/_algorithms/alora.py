"""Affine low-rank approximation (Ayala, Claeys and Grigori, 2019).

With ``g`` the mean of the columns, ``Y = A − g·1ᵀ`` is approximated at one rank less, and
``g·1ᵀ`` is added back. Unlike the paper, this never forms ``Y``, nor spends a pass on ``g``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distla._algorithms.centred import ColumnCentring, RowCentring
from distla._algorithms.factors import form_factors, form_projection
from distla._algorithms.job import Job, Route, is_wide, upright
from distla._algorithms.low_rank import LowRank
from distla._algorithms.target import Target
from distla._engine.run import Run
from distla._matrix.base import Matrix
from distla._results.base import Outcome
from distla._results.principal import ALORA


@dataclass(frozen=True)
class AloraJob(Job[ALORA]):
    #: Its rank counts the centroid.
    problem: LowRank

    @property
    def _rest(self) -> LowRank:
        """What is asked of the centred matrix."""
        return replace(self.problem, target=Target((self.problem.target.rank or 1) - 1))

    def route(self, A: Matrix, room: int) -> Route:
        self.problem.target.check(A)
        centroid = A.shape[0] * A.dtype.itemsize
        if not self._rest.target.rank:
            return Route("centroid", (1, 1), 64 * min(A.shape), centroid)
        route = self._rest.route(upright(A), room)
        return replace(route, disk=route.disk + centroid)

    def solve(self, A: Matrix, run: Run, route: Route) -> Outcome:
        (m, n), rest = A.shape, self._rest
        centred = (ColumnCentring if is_wide(A) else RowCentring)(run, upright(A), False)
        verdict: dict[str, Any] = {"method": route.method, "details": {}}
        Q: Any = np.empty((m, 0), A.dtype)
        B: Any = np.empty((0, n), A.dtype)
        if not rest.target.rank:
            error = math.sqrt(centred.measure())
        else:
            found = rest.truncation(centred.run, centred.view, route.method)
            if is_wide(A):
                Bt, factors = form_projection(centred.run, centred.view, found.spectrum, found.rank)
                Q, B = factors.Vh.T.astype(A.dtype), Bt.T
            else:
                factors = form_factors(centred.run, centred.view, found.spectrum, found.rank)
                Q, B = factors.U, (factors.s[:, None] * factors.Vh * run.unit).astype(A.dtype)
            verdict, error = rest.assess(centred.run, found, factors), factors.error

        size = run.norm(A)
        verdict |= {
            "rank": self.problem.target.rank,
            "error": math.sqrt(error**2 + centred.lost) / (size or 1.0),
        }
        verdict["details"] |= {
            "frobenius_norm": size * run.unit,
            # ‖A·1‖/‖1‖: never above σ₁, and near it if the columns are highly correlated.
            "sigma1_estimate": math.sqrt(n * centred.mean_energy) * run.unit,
        }
        return Outcome(ALORA, {"centroid": centred.mean, "Q": Q, "B": B}, **verdict)

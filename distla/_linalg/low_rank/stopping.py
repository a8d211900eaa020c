"""Whether a basis is good enough. Nothing here reads the matrix."""

from __future__ import annotations

import math

import numpy as np

from distla._kernels.blocks import Array
from distla._linalg.low_rank import vectors
from distla._linalg.low_rank.basis import Basis
from distla._linalg.low_rank.convergence import may_lack_copies, passes_to_converge, value_error
from distla._linalg.low_rank.sampled_start import SampledStart
from distla._linalg.low_rank.spectrum import Accuracy
from distla._linalg.rounding import RESOLVED
from distla._linalg.target import Target, least_rank, tail_norms

# The rank may be this part, and 2, above the least possible.
_RANK_SLACK = 0.05
#: An excess that is only estimated must be within this part.
ESTIMATED_RANK_SLACK = 0.025
# A squared residual within this many times the rounding noise cannot be made smaller.
_MERE_NOISE = 16
# The part of the error allowed that is used: a spectral bound is only found to four digits.
_USED = 1 - 2e-4
# The reads that the random columns get, at least, to find what a sample may have missed.
_UNTRUSTED_READS = 3
# A forecast from two reads is one to two times too long, since two values that are close by chance
# make their vectors' errors large. This part of it is counted.
_EARLY_FORECAST = 2 / 3


class StoppingRule:
    """Follows the Ritz values from read to read.

    ``krylov_block`` is the width of every block, if the basis is such a Krylov space; and ``start``
    is the sample that it began from, if any.
    """

    def __init__(
        self,
        basis: Basis,
        target: Target,
        accuracy: Accuracy,
        krylov_block: int | None,
        start: SampledStart | None = None,
    ) -> None:
        self.basis, self.target, self._start = basis, target, start
        self.accuracy, self._krylov_block = accuracy, krylov_block
        #: Whether the last read was precise enough to judge by.
        self.is_resolved = False
        #: The least rank that meets the target, if any does yet. In the spectral norm this is only
        #: what the Ritz values suggest, until a ``Certificate`` confirms it.
        self.rank: int | None = None
        #: The estimated relative error of the least accurate singular value up to that rank.
        self.value_error = math.inf
        self._history: list[Array] = []
        self._had_rank = self._lacks_copies = False
        # After each read: how many times too large the errors of the values and the vectors were.
        self._excesses: list[tuple[float, float]] = []

    def update(self) -> None:
        """Take in the basis's new spectrum."""
        spectrum, target = self.basis.spectrum, self.target
        self._had_rank, self.rank, self.value_error = self.rank is not None, None, math.inf
        self.is_resolved = spectrum.resolves(target)
        if len(self._history) > 1:  # before that, two Ritz values may be close by chance
            self.is_resolved &= vectors.is_resolved(spectrum, target, self.accuracy)
        if not self.is_resolved:
            self._history = []
            return
        self._history.append(spectrum.s)
        if target.has_tolerance:
            errors = spectrum.errors() if target.norm == "fro" else spectrum.s
            self.rank = least_rank(errors, self.allowed)
        if target.rank and target.rank <= self.basis.width:
            self.rank = min(target.rank, self.rank or target.rank)
        if self.rank:
            self.value_error = self._value_error(self.rank)
            is_capped = self.rank == target.rank
            of_values = self.value_error / self.accuracy.value_tol if is_capped else 0.0
            of_vectors = vectors.excess(spectrum, self.rank, self.basis.last_block, self.accuracy)
            self._excesses.append((of_values, of_vectors))

    @property
    def passes_left(self) -> int:
        """A forecast, if the errors go on falling as they have."""
        series = zip(*self._excesses, strict=True)
        left = max(map(passes_to_converge, series), default=passes_to_converge([]))
        if len(self._excesses) == 2:
            return math.ceil(_EARLY_FORECAST * left)
        # The read that first met a tolerance was one of those foreseen, unless vectors must follow.
        is_met = len(self._excesses) == 1 and self.rank not in (None, self.target.rank)
        return left - (is_met and not self.accuracy.concerns_vectors)

    def more_random(self) -> int:
        """The random columns that the next block needs, to find what a sample missed."""
        if not (self._start and self._lacks_copies):
            return 0
        added, self._lacks_copies, self._history = 2 * self._start.random_columns, False, []
        self._start.random_columns += added
        return added

    @property
    def allowed(self) -> float:
        """The absolute error that the truncation may cause."""
        return max(0.0, self.basis.spectrum.budget(self.target, self.basis.A.dtype)) * _USED

    @property
    def is_exhausted(self) -> bool:
        """Whether nothing but rounding is left outside the basis."""
        spectrum = self.basis.spectrum
        if self.basis.is_full:
            return True
        if self.rank is None and not self.target.has_tolerance:
            return False  # the rank asked for needs its columns, even if they are empty
        is_rounding = spectrum.residual**2 <= _MERE_NOISE * spectrum.noise
        return not spectrum.squared_norm or (spectrum.precision.stable and is_rounding)

    @property
    def is_converged(self) -> bool:
        """Whether more reads would no longer lower ``rank``, or change the values and vectors."""
        if self.rank and self._excesses[-1][1] > 1:
            return False
        if self.rank == self.target.rank:
            return self.value_error <= self.accuracy.value_tol
        # Ritz values never exceed singular values, so in the spectral norm no lower rank will do.
        return self.target.norm == "2" or self._is_near_least_rank()

    @property
    def needs_certificate(self) -> bool:
        """Whether ``rank`` was chosen for a tolerance in the spectral norm."""
        is_spectral = self.target.norm == "2" and self.target.has_tolerance
        return is_spectral and not self.is_exhausted and self.rank != self.target.rank

    def _is_near_least_rank(self) -> bool:
        spectrum, rank = self.basis.spectrum, self.rank or 0
        # Ritz values never exceed singular values, so no rank under this can meet the tolerance.
        floor = least_rank(tail_norms(spectrum.s), self.target.allowed(spectrum.size("fro"))) or 1
        if rank <= floor * (1 + _RANK_SLACK) + 2:
            return True
        # Else: did the last half step gain less squared norm than a few components hold?
        s, lagging = spectrum.s[:rank], self.basis.lagging[:rank]
        gained = float(s @ s - lagging @ lagging)
        return self._had_rank and gained <= ESTIMATED_RANK_SLACK * rank * s[-1] ** 2

    def _value_error(self, rank: int) -> float:
        """An estimate from the history, capped by the bound ``σ² ≤ s² + ‖A − QB‖²_F``."""
        basis, spectrum = self.basis, self.basis.spectrum
        rank = min(rank, int(np.count_nonzero(spectrum.s**2 > RESOLVED * spectrum.noise)))
        if basis.is_full or not rank:
            return 0.0
        certain = math.hypot(1, spectrum.residual_bound / spectrum.s[rank - 1]) - 1
        if self._krylov_block and may_lack_copies(spectrum.s[:rank], self._krylov_block):
            return certain
        block = max(basis.last_block, 1)
        random = min(block, self._start.random_columns) if self._start else block
        estimate = value_error(self._history, basis.lagging, rank, block, random / basis.n)
        if self._start and len(self._history) > 1:
            self._lacks_copies = self._start.may_lack_copies(spectrum, rank)
            missed = math.inf if self._lacks_copies else self._start.value_error(spectrum, rank)
            is_trusted = self._start.is_trusted(spectrum.s[rank - 1], basis.row_excess)
            is_early = not is_trusted and len(self._history) < _UNTRUSTED_READS
            estimate = max(estimate, missed, 2 * self.accuracy.value_tol * is_early)
        return min(certain, estimate)

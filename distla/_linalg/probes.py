"""Upper bounds on a spectral norm, from Gaussian probes.

Let M = EᴴE have the top eigenpair (λ, v), and let Ω be Gaussian with r columns. For every
polynomial p, ``|p(λ)|·‖vᴴΩ‖ ≤ ‖p(M)Ω‖₂``, and ‖vᴴΩ‖² is χ² with r degrees of freedom. So one
unlikely event, that it falls under its quantile, is all that can make any such bound fail.
With p(x) = xᵠ this is the estimator of Halko, Martinsson and Tropp (2011, section 4.3 and Remark
4.1), on all probes jointly. Chebyshev polynomials, from the same products, make it much tighter.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg  # scipy.special is loaded on first use

from distla._kernels.blocks import Array, adjoint

#: The chance that the bounds from one block of probes are wrong.
FAILURE_PROBABILITY = 1e-10
#: Enough probes that the χ² quantile is within a factor 4 of its mean.
PROBES = 64
#: Past this degree the powers of M, from which the polynomials are summed, lose their digits.
MOST_STEPS = 6
# Where the interval that a Chebyshev polynomial damps may end, as parts of the last bound.
_INTERVALS = np.geomspace(0.02, 1.0, 40)


class Probes:
    """Powers of ``M = EᴴE`` on a Gaussian block. ``step(Z)`` gives ``M @ Z`` in one pass."""

    def __init__(self, step: Callable[[Array], Array], omega: Array) -> None:
        self._step, self._powers, self._scales = step, [omega], [1.0]
        quantile = 2 * scipy.special.gammaincinv(omega.shape[1] / 2, FAILURE_PROBABILITY)
        self._overlap = math.sqrt(quantile)
        #: An upper bound on ‖E‖₂.
        self.bound = math.inf

    @property
    def steps(self) -> int:
        return len(self._powers) - 1

    @property
    def latest(self) -> Array:
        return self._powers[-1]

    def tighten(self) -> float:
        """One pass: take another power step, and return the bound."""
        Z = self._step(self._powers[-1])
        scale = float(np.abs(Z).max())
        self._powers.append(Z / (scale or 1.0))
        self._scales.append(scale)
        self.bound = min(self.bound, math.sqrt(self._eigenvalue_bound())) if scale else 0.0
        return self.bound

    def _eigenvalue_bound(self) -> float:
        q = self.steps
        powers = np.split(np.linalg.qr(np.hstack(self._powers), mode="r"), q + 1, axis=1)
        logs = np.cumsum(np.log(self._scales))
        plain = math.exp((logs[-1] + math.log(_norm(powers[-1]) / self._overlap)) / q)
        chebyshev = np.polynomial.Chebyshev.basis(q, domain=[0, 1])
        coefficients = chebyshev.convert(kind=np.polynomial.Polynomial).coef
        best = plain
        for end in _INTERVALS * min(plain, self.bound**2):
            weights = coefficients * np.exp(logs - np.arange(q + 1) * math.log(end))
            growth = _norm(np.tensordot(weights, powers, 1)) / self._overlap
            best = min(best, end * (1 + math.cosh(math.acosh(max(1.0, growth)) / q)) / 2)
        return best


def _norm(Z: Array) -> float:
    return math.sqrt(np.linalg.eigvalsh(adjoint(Z) @ Z)[-1])

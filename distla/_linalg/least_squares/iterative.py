"""Least squares with no n×n matrix: conjugate residuals on the normal equations, with restarts.
Fong and Saunders (2011), LSMR. https://arxiv.org/abs/1006.0758

LSMR minimizes ``‖Aᴴr‖`` over a Krylov space, and so is MINRES on ``AᴴA·x = Aᴴb``. It holds a vector
with the long side. Conjugate residuals (Stiefel, 1955) have the same iterates and hold none. For
``My = r``, from y = p = q = 0, a step is

    w = M·r,  ρ = rᴴw                one read
    β = ρ/ρ_before,  p = r + βp,  q = w + βq
    α = ρ/‖q‖²,  y = y + αp,  r = r − αq

Where this departs from that recurrence:

- M is ``AᴴA + ridge`` for columns that are centred, if there is an intercept, and scaled to length
  1. For a wide A it is ``AAᴴ + ridge`` with rows so scaled, and ``x = Aᴴy``. See
  ``normal_equations.py``.
- The recurrence alone has errors of eps·κ². Each round starts from a fresh ``Aᴴ(b − Ax)``, which
  leaves only what rounding A and b would do to x.
- A random r rides along as a probe, after Avron, Druinsky and Toledo (2013),
  https://arxiv.org/abs/1301.1107. It shrinks to nothing if the rank is full, and else to a null
  vector. Until it does either, a small singular value may be hiding an error in x.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from distla._engine.run import Run
from distla._kernels.blocks import Array, epsilon
from distla._kernels.least_squares import lengths
from distla._kernels.random import generator
from distla._linalg.least_squares.minimum_norm import RESCALED
from distla._linalg.least_squares.normal_equations import SLACK, Tall, Wide
from distla._linalg.least_squares.problem import Estimate, Problem, Solution
from distla._linalg.least_squares.pseudoinverse import Cutoff

#: A condition number of κ takes up to about 20κ steps: these do for 100, and often for far more.
MOST_STEPS = 2000
#: Two rounds are the rule. Columns with huge means, whose products lose digits, can take more.
MOST_ROUNDS = 6
# A Gaussian vector has less than this along a given direction with about this probability.
_VANISHED = 1e-6
# A direction that A shrinks by less than this is never null, however uncertain A's entries are.
_NOT_NULL = 1e-5
# One round may do for single precision if it gains this much more than its digits.
_GUARD = 1e-3
# The rate of convergence is trusted once this part of another method's cost has been spent.
_TRIAL = 0.25
_EPS, _TINY = epsilon(np.dtype(float)), np.finfo(float).tiny


def iterative(run: Run, problem: Problem, b: Array | None, other: float | None) -> Solution | None:
    """``b`` is given if A is wide. With another method that costs as much as ``other`` steps, the
    result is None as soon as that is the cheaper way to finish.
    """
    steps = _Steps(problem, other)
    system = Tall(run, problem) if b is None else Wide(run, problem, b)
    is_solved, probe = _solve(system, steps)
    if isinstance(system, Wide) and probe.is_null and not steps.is_spent:
        # A few columns in huge units can hide the rank that the others have, and spoil the fit.
        assert b is not None
        rescaled = Wide(run, problem, b, is_rescaled=True)
        if not (is_solved := is_solved and rescaled.accepts(system)) and not problem.ridge:
            is_solved, probe = _solve(system := rescaled, steps)
            is_solved = is_solved and (not probe.is_null or rescaled.accepts(rescaled))
    if not is_solved and other is not None:
        return None
    is_exact = probe.is_done and not (probe.is_null or problem.ridge)
    scale = system.scale[-system.full_rank :]
    spread = float(scale.max() / scale[scale > 0].min(initial=math.inf))
    estimate = Estimate(system.most_rank - probe.is_null, not is_exact, probe.condition(), spread)
    warning = _which_x(system, probe.is_null) if is_solved else _unconverged(steps.count, problem)
    return system.solution(estimate, warning)


def _solve(system: Tall | Wide, steps: _Steps) -> tuple[bool, _Recurrence]:
    """Correct the system's x in rounds. Returns whether that succeeded, and the probe."""
    noise = Cutoff.of(system.problem.A.shape, np.dtype(float), None).noise
    gain, slack = max(noise, _GUARD * epsilon(system.problem.dtype)), max(SLACK, noise / _EPS)
    z = generator(system.run.seed, "null space").standard_normal(system.scale.shape)
    probe = _Recurrence(system.in_range(z)[:, 0], _VANISHED)
    G, goal = system.start(), np.zeros((1, 1))

    for done in range(1, MOST_ROUNDS + 1):
        targets = np.maximum(goal, gain * lengths(G))
        columns = [_Recurrence(g, target) for g, target in zip(G.T, targets.T, strict=True)]
        steps.finish(system, [*columns, probe], is_first=done == 1)  # a read a step
        Y = np.column_stack([c.y * c.unit for c in columns])
        left = np.column_stack([c.r * c.unit for c in columns])
        G, (from_r, from_x) = system.correct(Y, probe.is_null)  # afresh: one read
        if steps.is_spent:
            break
        goal = steps.norm * (from_r + from_x / probe.condition()) + _TINY
        limit = steps.norm * (slack * from_r + SLACK * steps.norm * from_x) + _TINY
        # Rounding x alone can keep a fresh residual over the goal. The recurrence sees past that.
        is_cut = np.array([c.is_null and probe.is_null for c in columns])
        is_refined = (is_cut | (lengths(left / goal) <= 2)) & (lengths((G - left) / limit) <= 1)
        if ((lengths(G / goal) <= 2) | (is_refined & (done > 1))).all():
            return True, probe
    return False, probe


class _Recurrence:
    """Conjugate residuals for ``My = r``, until ``‖r / goal‖ ≤ 1`` or r is a null vector of M."""

    def __init__(self, r: Array, goal: Array | float) -> None:
        self.unit = float(lengths(r[:, None])[0]) or 1.0  # so that no square underflows
        self.r, self.goal = r / self.unit, np.maximum(goal / self.unit, _TINY)
        self.y = self.p = self.q = np.zeros_like(r)
        self.rhos: list[float] = []
        self.alphas: list[float] = []
        self.is_null, self.is_done = False, bool(np.linalg.norm(self.r / self.goal) <= 1)

    def step(self, w: Array, rho: float, null: float) -> None:
        if math.sqrt(rho) <= null:
            self.is_null = self.is_done = True
            return
        beta = rho / self.rhos[-1] if self.rhos else 0.0
        self.p, self.q = self.r + beta * self.p, w + beta * self.q
        alpha = rho / np.vdot(self.q, self.q).real
        self.y, self.r = self.y + alpha * self.p, self.r - alpha * self.q
        self.rhos.append(rho)
        self.alphas.append(alpha)
        self.is_done = bool(np.linalg.norm(self.r / self.goal) <= 1)

    def steps_left(self) -> float:
        """To take ``√ρ`` down to rounding, at the rate so far."""
        part = math.log(min(self.rhos) / self.rhos[0]) / math.log(_EPS**2)
        return len(self.rhos) * (1 - part) / part if part > 0 else math.inf

    def condition(self) -> float:
        """``√κ(M)`` without M's null space: that of Golub and Kahan's bidiagonal matrix."""
        if (k := len(self.rhos)) < 2:
            return 1.0
        squares = np.repeat(1 / np.array(self.alphas), 2)[:-1]
        squares[1::2] *= np.divide(self.rhos[1:], self.rhos[:-1])
        # With its entries beside a diagonal of zeros, the eigenvalues are ± its singular values.
        least, largest = (
            scipy.linalg.eigvalsh_tridiagonal(np.zeros(2 * k), np.sqrt(squares), "i", (i, i))[0]
            for i in (k, 2 * k - 1)
        )
        return float(largest / max(least, _EPS * largest))


class _Steps:
    """Takes the steps of several recurrences in the same reads."""

    def __init__(self, problem: Problem, other: float | None) -> None:
        self.cutoff, self.other = problem.cutoff.noise, other
        #: The reads so far, and an estimate of ``√‖M‖``.
        self.count, self.norm = 0, 1.0
        #: Whether it has given up.
        self.is_spent = False

    def finish(self, system: Tall | Wide, recurrences: list[_Recurrence], is_first: bool) -> None:
        while active := [c for c in recurrences if not c.is_done]:
            if self.count >= most_steps(self.other) or (is_first and self._is_slow(active)):
                self.is_spent = True
                return
            W, rhos = system.product(np.array([c.r for c in active]).T)
            self.count += 1
            for c, w, rho in zip(active, W.T, rhos, strict=True):
                size, uncentred = np.linalg.norm(c.r), np.linalg.norm(system.inflation * c.r)
                null = min(self.cutoff * self.norm * uncentred, _NOT_NULL * size)
                c.step(w, rho, null)
                if not c.is_null:
                    self.norm = max(self.norm, float(np.linalg.norm(w)) / math.sqrt(rho))

    def _is_slow(self, active: list[_Recurrence]) -> bool:
        if self.other is None or self.count <= _TRIAL * self.other:
            return False
        return any(c.steps_left() > self.other for c in active if len(c.rhos) > 1)


def most_steps(other: float | None) -> int:
    """Convergence that always seems near is given up at twice the cost of the other method."""
    return MOST_STEPS if other is None else min(MOST_STEPS, math.ceil(2 * other))


def _which_x(system: Tall | Wide, has_null_vector: bool) -> str | None:
    """The warning for a system with many solutions."""
    problem = system.problem
    if not has_null_vector and system.most_rank == system.full_rank:
        return RESCALED if system.is_rescaled else None
    centred = ", once centred for the intercept," * problem.intercept
    rank = f"at most {system.most_rank - 1:,}" if has_null_vector else f"{system.most_rank:,}"
    norm = "least norm"
    if system.is_rescaled:
        norm += " once every column is scaled to the same size"
    elif has_null_vector and isinstance(system, Tall):
        norm += f" once every column is {'centred and ' * problem.intercept}scaled to length 1"
    return (
        f"A{centred} is rank-deficient: its rank is {rank}, not {system.full_rank:,}. x is the "
        f"solution of {norm}. Remove the dependent {system.lines}, or use a "
        f"{'larger ' * bool(problem.ridge)}ridge."
    )


def _unconverged(steps: int, problem: Problem) -> str:
    return (
        f"The iteration did not converge in {steps:,} steps: A is too ill-conditioned for it. x "
        "may not be the least-squares solution; residual_norm is that of this x. Use a "
        f"{'larger ' * bool(problem.ridge)}ridge, or remove nearly dependent columns; or choose "
        "method='sketch' or 'tsqr', which need memory for an n×n matrix."
    )

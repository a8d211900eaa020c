"""The ordered Schur form of a small matrix, and the eigenvectors of a triangular one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from distla._kernels.blocks import Array, adjoint

# Among equal moduli the larger real part goes first; the imaginary part, weighted by this, decides
# within a conjugate pair, whose real parts differ by rounding alone.
_TILT = 1e-3
# An eigenvector that grows past this during substitution is scaled back, long before it overflows.
_HUGE = 1e100


class SchurForm(NamedTuple):
    """``H = Q @ T @ Qᴴ``."""

    T: Array
    Q: Array


def dominant(values: Array, count: int, tie: float) -> list[int]:
    """Where the ``count`` values of largest modulus are. Moduli within ``tie`` count as equal."""
    size, chosen = np.abs(values), []
    for _ in range(count):
        tied = np.flatnonzero(size >= (1 - tie) * size.max())
        chosen.append(int(tied[np.argmax(values[tied].real + _TILT * values[tied].imag)]))
        size[chosen[-1]] = -1
    return chosen


def schur_form(H: Array, hermitian: bool) -> SchurForm:
    """In the arithmetic of H: for a real H, a conjugate pair is a 2×2 block of T."""
    if not hermitian:
        return SchurForm(*scipy.linalg.schur(H, check_finite=False))
    values, Q = np.linalg.eigh((H + adjoint(H)) / 2)
    return SchurForm(np.diag(values), Q)


def ordered(form: SchurForm, count: int, tie: float, hermitian: bool) -> SchurForm:
    """A triangular form whose first ``count`` eigenvalues are the dominant ones, in order."""
    T, Q = form
    if hermitian:
        first = dominant(np.diagonal(T), count, tie)
        order = [*first, *np.setdiff1d(np.arange(len(T)), first)]
        return SchurForm(np.diag(np.diagonal(T)[order]), Q[:, order])
    if T.dtype.kind != "c":
        T, Q = _triangular(form)
    T, Q = np.array(T, order="F"), np.array(Q, order="F")
    places = list(range(len(T)))
    for target, wanted in enumerate(dominant(np.diagonal(T), count, tie)):
        source = places.index(wanted)
        T, Q, _ = scipy.linalg.lapack.ztrexc(
            T, Q, source + 1, target + 1, overwrite_a=True, overwrite_q=True
        )
        places.insert(target, places.pop(source))
    return SchurForm(T, Q)


def _triangular(form: SchurForm) -> SchurForm:
    """Rotate each 2×2 block ``[[a, b], [c, a]]``, whose eigenvector is ``(b, i·√−bc)``."""
    T, Q = form.T.astype(complex), form.Q.astype(complex, order="F")
    for i in np.flatnonzero(np.diagonal(form.T, -1)):
        pair = slice(i, i + 2)
        (a, b), (c, _) = form.T[pair, pair]
        u, v = np.sign(b) * np.sqrt(abs(b)), np.sqrt(abs(c))
        G = np.array([[u, 1j * v], [1j * v, u]]) / np.hypot(u, v)
        T[pair, i:] = adjoint(G) @ T[pair, i:]
        T[: i + 2, pair] = T[: i + 2, pair] @ G
        Q[:, pair] = Q[:, pair] @ G
        T[i, i], T[i + 1, i], T[i + 1, i + 1] = a + 1j * abs(u) * v, 0, a - 1j * abs(u) * v
    return SchurForm(T, Q)


def dominant_subspace(form: SchurForm, count: int, hermitian: bool) -> Array:
    """A basis of the dominant invariant subspace: ``count`` columns, or one more to keep a pair."""
    T, Q = form
    squares, pairs = np.abs(np.diagonal(T)) ** 2, np.flatnonzero(np.diagonal(T, -1))
    for member in (pairs, pairs + 1):
        squares[member] -= (T[pairs, pairs + 1] * T[pairs + 1, pairs]).real
    wanted = np.argsort(-squares, kind="stable")[:count]
    if hermitian:
        return Q[:, wanted]
    (reorder,) = scipy.linalg.get_lapack_funcs(["trsen"], [T])
    # If two blocks are too close to swap, what comes back is still a Schur form.
    T, Q, *_ = reorder(np.isin(np.arange(len(T)), wanted), T, Q, job="N")
    return Q[:, : count + bool(T[count, count - 1])]


def eigenvectors(T: Array, positions: Array, noise: float) -> Array:
    """Unit eigenvectors for these ascending places on T's diagonal, by back substitution.

    A coupling under ``noise`` between eigenvalues that are as close counts as none, so that a
    repeated eigenvalue with a full set of eigenvectors gets independent ones.
    """
    Y = np.zeros((len(T), len(positions)), T.dtype)
    Y[positions, np.arange(len(positions))] = 1
    values, size = np.diagonal(T)[positions], np.ones(len(positions))
    least_gap = max(np.finfo(float).eps * np.abs(T).max(), np.finfo(float).tiny)
    for i in reversed(range(positions[-1])):
        later = slice(int(np.searchsorted(positions, i, "right")), None)
        coupling, gap = T[i, i + 1 :] @ Y[i + 1 :, later], values[later] - T[i, i]
        coupling[(np.abs(coupling) <= noise * size[later]) & (np.abs(gap) <= noise)] = 0
        Y[i, later] = coupling / np.where(np.abs(gap) < least_gap, least_gap, gap)
        size[later] = np.hypot(size[later], np.abs(Y[i, later]))
        if size.max() > _HUGE:
            Y, size = Y / size, np.ones_like(size)
    return Y / size


def conditions(T: Array, Y: Array, noise: float) -> Array:
    """The condition numbers ``1 / |leftᴴ·right|`` of the eigenvalues with right vectors ``Y``."""
    positions = np.arange(len(T) - Y.shape[1], len(T))
    left = eigenvectors(np.ascontiguousarray(T.T[::-1, ::-1]), positions, noise)[::-1, ::-1]
    return 1 / np.maximum(np.abs(np.diagonal(left) * np.diagonal(Y)), np.finfo(float).tiny)

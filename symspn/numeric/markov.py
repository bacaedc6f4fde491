"""Markov chains in floats, given by non-negative weights in any unit for each row. Diagonals are ignored."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from symspn.errors import UnsolvableError

Floats = NDArray[np.float64]
ROUNDOFF = float(np.finfo(float).eps)
LARGEST_DENSE = 5000
_BLOCK = 96


def fundamental(weights: Floats, leak: Floats) -> Floats:
    """The mean time in each state from each state, until the chain leaks away. Nothing is subtracted."""
    if len(leak) <= 1:
        return np.diag(1 / leak)
    a, b = slice(len(leak) // 2), slice(len(leak) // 2, None)
    first = fundamental(weights[a, a], leak[a] + weights[a, b].sum(axis=1))
    onward, back = first @ weights[a, b], weights[b, a] @ first
    second = fundamental(weights[b, b] + weights[b, a] @ onward, leak[b] + back @ leak[a])
    across = onward @ second
    return np.block([[first + across @ back, across], [second @ back, second]])


def stationary(weights: sparse.csr_array) -> tuple[Floats, Floats]:
    """A multiple of the stationary vector of an irreducible chain, and the error of each entry."""
    size = weights.shape[0]
    if size == 1:
        return np.ones(1), np.zeros(1)
    if size > LARGEST_DENSE:
        return _iterated(weights)
    likeliest_first = np.argsort(np.arange(size) != _likeliest(weights), kind="stable")
    for order, block in [(np.arange(size), _BLOCK), (likeliest_first, 1), (np.arange(size)[::-1], 1)]:
        vector = np.empty(size)
        vector[order] = _eliminated(weights[order][:, order].toarray(), block)
        if np.isfinite(vector).all():
            return vector, 4 * size * ROUNDOFF * vector
    raise out_of_range()


def out_of_range() -> UnsolvableError:
    return UnsolvableError("some probabilities are too small for floating point; try --method symbolic")


def _eliminated(weights: Floats, block: int) -> Floats:
    """Grassmann, Taksar and Heyman's elimination, a block of states at a time, on the rows and columns in use."""
    steps = []
    for end in range(len(weights), 1, -block):
        start = max(end - block, 1)
        into, out_of = weights[:start, start:end], weights[start:end, :start]
        rows, columns = np.flatnonzero(into.any(axis=1)), np.flatnonzero(out_of.any(axis=0))
        times = into[rows] @ fundamental(weights[start:end, start:end], out_of.sum(axis=1))
        weights[np.ix_(rows, columns)] += times @ out_of[:, columns]
        steps.append((start, end, rows, times))
    vector = np.ones(len(weights))
    for start, end, rows, times in reversed(steps):
        vector[start:end] = vector[rows] @ times
        vector[:end] /= vector[:end].max()
    return vector


def _jump_chain(weights: sparse.csr_array) -> tuple[sparse.csr_array, Floats]:
    moves = weights - sparse.diags_array(weights.diagonal())
    outflow = moves.sum(axis=1)
    return (sparse.diags_array(1 / outflow) @ moves).T.tocsr(), outflow


def _likeliest(weights: sparse.csr_array) -> int:
    backward, _ = _jump_chain(weights)
    vector = np.ones(weights.shape[0])
    for _ in range(200):
        vector = (vector + backward @ vector) / 2
    return int(vector.argmax())


def _iterated(weights: sparse.csr_array) -> tuple[Floats, Floats]:
    """Visits between two returns to a likely state. The residual, sent through the same system, gives the error."""
    backward, outflow = _jump_chain(weights)
    anchor = _likeliest(weights)
    others = np.flatnonzero(np.arange(len(outflow)) != anchor)
    inflow = backward[others][:, [anchor]].toarray().ravel()
    system = (sparse.eye_array(len(others)) - backward[others][:, others]).tocsr()
    # A long, narrow graph is where iteration is slow and a factorisation cheap.
    bandwidth = int(np.abs(np.subtract(*system.nonzero())).max())
    factors = linalg.splu(system.tocsc()) if bandwidth**2 * len(others) < 2e11 else None

    def solve(right: Floats, tolerance: float) -> Floats:
        if factors is not None:
            return factors.solve(right)
        scale = np.abs(right).max() or 1
        guess = np.random.default_rng(0).random(len(right))
        return scale * linalg.bicgstab(system, right / scale, x0=guess, rtol=tolerance, maxiter=5000)[0]

    visits = solve(inflow, 1e-9)
    for _ in range(2):
        visits += solve(inflow - system @ visits, 1e-6)
    residual = np.abs(inflow - system @ visits) + 2 * ROUNDOFF * np.abs(visits)
    error = solve(residual, 1e-5)
    unexplained = np.abs(system @ error - residual).sum() / residual.sum()
    if not (unexplained < 0.01 and np.abs(error).sum() < 0.01 * visits.sum()):
        raise UnsolvableError(
            f"the linear solver did not converge on {len(outflow):,} states (residual {residual.sum():.1e}); "
            "make the net smaller, or its rates less far apart"
        )
    return np.insert(np.maximum(visits, 0), anchor, 1) / outflow, 2 * np.insert(np.abs(error), anchor, 0) / outflow

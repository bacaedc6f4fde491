"""The stationary vector by Grassmann, Taksar and Heyman's elimination, which never subtracts.

States go a block at a time, from the last. Only the front is dense: the states that remain and touch one that has gone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from symspn.calculus.graphs import Indices
from symspn.numeric.markov import ROUNDOFF, Floats, fundamental, out_of_range
from symspn.progress import progress

_LARGEST_REORDERED = 400_000


@dataclass(frozen=True)
class Ordering:
    """`front` is the size of the front as each state goes."""

    order: Indices
    front: Floats

    @property
    def operations(self) -> float:
        return float(self.front @ self.front)

    @property
    def is_deep(self) -> bool:
        return bool(len(self.front) > 100 * self.front.mean())

    @property
    def entries(self) -> float:
        return float(self.front.sum())


def ordering(weights: sparse.csr_array, enough: float = 1e9) -> Ordering:
    """The order of discovery, unless it takes more than `enough` operations and a narrower one is found."""
    size = weights.shape[0]
    entries = weights.tocoo()
    found = Ordering(np.arange(size), _front(entries.row, entries.col, size))
    if found.operations > enough and size <= _LARGEST_REORDERED and np.median(found.front) < 2000:
        order = csgraph.reverse_cuthill_mckee(weights)[::-1]
        place = np.argsort(order)
        other = Ordering(order, _front(place[entries.row], place[entries.col], size))
        return min(found, other, key=lambda candidate: candidate.operations)
    return found


def is_wide(weights: sparse.csr_array) -> bool:
    """A glance at a sample of the entries, for chains so large that even measuring the front takes time."""
    if weights.shape[0] < 20_000:
        return False
    sample = np.linspace(0, weights.nnz - 1, 1000).astype(np.int64)
    rows = np.searchsorted(weights.indptr, sample.astype(weights.indptr.dtype), side="right") - 1
    return bool(np.percentile(np.abs(weights.indices[sample] - rows), 50) > 1500)


def _front(rows: Indices, columns: Indices, size: int) -> Floats:
    joins = np.arange(size, dtype=rows.dtype)
    np.maximum.at(joins, np.minimum(rows, columns), np.maximum(rows, columns))
    return np.cumsum(1.0 - np.bincount(joins, minlength=size))


def stationary(weights: sparse.csr_array, plan: Ordering) -> tuple[Floats, Floats]:
    """A multiple of the stationary vector of an irreducible chain, and the relative error of each entry."""
    size, width = weights.shape[0], max(1.0, float(plan.front.mean()))
    block = 64 if width < 300 else 192
    attempts = [(plan.order, block), (plan.order[::-1], block), (plan.order, 4), (plan.order[::-1], 1)]
    for order, count in attempts if size < 50_000 else attempts[:3]:
        with np.errstate(all="ignore"):
            found = _eliminated(weights[order][:, order].tocoo(), count)
        if np.isfinite(found).all():
            vector, error = np.empty((2, size))
            # Rounding errors add up along the way from the likeliest state.
            distance = np.abs(np.arange(size) - found.argmax()) / np.sqrt(width)
            vector[order], error[order] = found, ROUNDOFF * (min(8 * size, 64) + 8 * distance)
            return vector, error
    raise out_of_range()


def _eliminated(weights: sparse.coo_array, block: int) -> Floats:
    size = weights.shape[0]
    later = np.maximum(weights.row, weights.col)
    order = np.argsort(later, kind="stable")
    rows, columns, values = weights.row[order], weights.col[order], weights.data[order]
    first = np.searchsorted(later[order], np.arange(size + 1))
    front, dense, steps = np.zeros(0, dtype=rows.dtype), np.zeros((0, 0)), []
    with progress("eliminating states", size) as report:
        for end in range(size, 1, -block):
            start = max(end - block, 1)
            new = slice(first[start], first[end])
            wider = np.unique(np.concatenate([front, rows[new], columns[new], np.arange(start, end)]))
            grown, old = np.zeros((len(wider), len(wider))), np.searchsorted(wider, front)
            grown[np.ix_(old, old)] = dense
            np.add.at(grown, (np.searchsorted(wider, rows[new]), np.searchsorted(wider, columns[new])), values[new])
            kept = len(wider) - (end - start)
            times = grown[:kept, kept:] @ fundamental(grown[kept:, kept:], grown[kept:, :kept].sum(axis=1))
            if not np.isfinite(times).all():
                return np.array([np.nan])
            front, dense = wider[:kept], grown[:kept, :kept] + times @ grown[kept:, :kept]
            steps.append((start, end, front, times))
            report(size - start)
    # Each entry has an exponent of its own, so that the vector can fall past 1e-308 and rise again.
    digits, exponent = np.ones(size), np.zeros(size, dtype=np.int64)
    for start, end, front, times in reversed(steps):
        feeding = times.any(axis=1)
        scale = exponent[front[feeding]].max(initial=-(2**40))
        digits[start:end], gain = np.frexp(
            np.ldexp(digits[front[feeding]], _small(exponent[front[feeding]] - scale)) @ times[feeding]
        )
        exponent[start:end] = np.where(digits[start:end] > 0, scale + gain, -(2**40))
    return np.ldexp(digits, _small(exponent - exponent.max()))


def _small(exponent: Indices) -> Indices:
    return np.maximum(exponent, -2000).astype(np.int32)

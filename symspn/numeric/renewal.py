"""Markov renewal equations in the time domain.

With K(dx) the kernel, the mean number of regenerations in each state is the measure U = δ₀ + U ∗ K, and a curve is
V(t) = ∫ U(dx) E(t − x). The impulses of U are listed exactly. Its density is found by Galerkin's method, as a
polynomial on each cell of a grid. That needs only moments of K, so a kink off the grid, or a singular density, costs
digits only at times within a few cells of a kink of V.

The scheme is our own.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from symspn.allowance import afford
from symspn.errors import LimitError
from symspn.numeric.legendre import values_at
from symspn.numeric.markov import Floats
from symspn.numeric.panels import Panels, gauss_rule

_TERMS = 10  # empirical: of the polynomial on a cell
_NORMS = 2 * np.arange(2 * _TERMS) + 1.0
NEGLIGIBLE = 1e-19  # a probability that no sum of floats near 1 feels
# Limits on work.
_FAINTEST = 1e-120  # impulse that is listed: however faint, it makes a rate infinite at its time
_MOST_IMPULSES = 20_000
_MOST_ENTRIES = 3e7
_MOST_PRODUCTS = 2e10
_SECONDS = 6e-10  # empirical: one product in the march
_CELL_PRODUCTS = 2e5  # empirical: what else a cell takes, in such products


@dataclass(frozen=True)
class Measure:
    """A density, if it has one, and the mass of each impulse by its time."""

    density: Panels | None
    impulses: Mapping[Fraction, float]


Kernel = Mapping[tuple[int, int], Measure]


def impulses_of(kernel: Kernel, size: int, last: Fraction) -> dict[Fraction, Floats]:
    """The probability of a regeneration in each state at each fixed time, from state 0. Only that may take no time."""
    steps = [(i, j, at, mass) for (i, j), entry in kernel.items() for at, mass in entry.impulses.items()]
    found = {Fraction(0): np.eye(size)[0]}
    times = [Fraction(0)]
    steps.sort(key=lambda step: step[2])
    while times:
        now = heapq.heappop(times)
        for i, j, at, mass in steps:
            if found[now][i] * mass > _FAINTEST and now + at <= last:
                if now + at not in found:
                    found[now + at] = np.zeros(size)
                    heapq.heappush(times, now + at)
                found[now + at][j] += found[now][i] * mass
        afford()
        if len(found) > _MOST_IMPULSES:
            raise LimitError(f"it regenerates at more than {_MOST_IMPULSES:,} fixed times; use the method `discrete`")
    return found


def shortest_ringing_cycle(kernel: Kernel, size: int) -> float:
    """The typical length of the shortest cycle that may ring. One whose densities never rise does not."""
    lengths = np.full((size, size), np.inf)
    sharp = []
    for key, entry in kernel.items():
        lengths[key] = min(map(float, entry.impulses), default=np.inf)
        if entry.density is not None:
            lengths[key] = min(lengths[key], entry.density.median or np.inf)
        if entry.impulses or (entry.density is not None and entry.density.rises):
            sharp.append(key)
    shortest = np.where(np.eye(size), 0, lengths)
    for k in range(size):
        shortest = np.minimum(shortest, shortest[:, k, None] + shortest[k])
    return min((lengths[i, j] + shortest[j, i] for i, j in sharp), default=math.inf)


class RenewalDensity:
    """The density of U on so many cells of one `step`. `coefficients` is cells × states × Legendre terms."""

    def __init__(self, kernel: Kernel, impulses: Mapping[Fraction, Floats], step: Fraction, cells: int) -> None:
        self._step = step
        self._cells = cells
        self._size = len(impulses[Fraction(0)])
        check_size(self._size, cells, 1)
        self.coefficients = self._marched(self._transfers(kernel), self._sources(kernel, impulses))

    @property
    def mass(self) -> Floats:
        """The mean number of regenerations in each state."""
        return self.coefficients[:, :, 0].sum(axis=0) * float(self._step)

    def convolved(self, state: int, curve: Measure, t: Fraction) -> float:
        """∫ u(t − x) curve(dx), for the density u of one state."""
        step = float(self._step)
        total = 0.0
        for at, mass in curve.impulses.items():
            if at <= t:
                cell, share = divmod((t - at) / self._step, 1)
                total += mass * values_at(np.array([float(share)]), _TERMS)[0] @ self.coefficients[cell, state]
        if curve.density is not None:
            count = math.ceil(min(float(t), curve.density.edges[-1]) / step) + 1
            whole, share = divmod(t / self._step, 1)
            nodes, weights = curve.density.rule(step * (float(share) + np.arange(count)), _TERMS, float(t))
            back, shares = np.divmod(float(share) - nodes / step, 1)
            own = self.coefficients[np.maximum(whole + back.astype(int), 0), state]
            total += weights @ (values_at(shares, _TERMS) * own).sum(axis=1)
        return float(total)

    def _moments(self, density: Panels, offset: float, terms: int) -> Floats:
        """Against the Legendre polynomials of each cell, for the density moved by a share of a cell."""
        step = float(self._step)
        count = min(self._cells, math.ceil(density.edges[-1] / step + offset))
        nodes, weights = density.rule(step * (np.arange(count + 1) - offset), terms, step * (count - offset))
        cell = np.minimum((nodes / step + offset).astype(int), count - 1)
        values = values_at(nodes / step + offset - cell, terms) * weights[:, None]
        return np.column_stack([np.bincount(cell, column, count) for column in values.T])

    def _sources(self, kernel: Kernel, impulses: Mapping[Fraction, Floats]) -> Floats:
        """The density of the first regeneration after one at a fixed time."""
        sources = np.zeros((self._cells, self._size, _TERMS))
        moments = cache(lambda density, offset: self._moments(density, float(offset), _TERMS))
        for at, masses in impulses.items():
            afford()
            cell, offset = divmod(at / self._step, 1)
            for (i, j), entry in kernel.items():
                if masses[i] > NEGLIGIBLE and entry.density is not None and cell < self._cells:
                    part = moments(entry.density, offset)[: self._cells - cell]
                    sources[cell : cell + len(part), j] += masses[i] * part
        return (sources * _NORMS[:_TERMS] / float(self._step)).reshape(self._cells, -1)

    def _transfers(self, kernel: Kernel) -> Floats:
        """For each number of cells, the matrix that takes the coefficients of one cell to those so much later."""
        moments = {}
        for key, entry in kernel.items():
            found = np.zeros((self._cells, 2 * _TERMS))
            if entry.density is not None:
                spread = self._moments(entry.density, 0, 2 * _TERMS)
                found[: len(spread)] = spread
            for at, mass in entry.impulses.items():
                cell, share = divmod(at / self._step, 1)
                if cell < self._cells:
                    found[cell] += mass * values_at(np.array([float(share)]), 2 * _TERMS)[0]
            moments[key] = found[: np.flatnonzero(np.abs(found[:, 0]) > NEGLIGIBLE).max(initial=0) + 1]
        reach = max(map(len, moments.values())) + 1
        width = self._size * _TERMS
        check_size(self._size, self._cells, reach)
        transfers = np.zeros((reach, self._size, _TERMS, self._size, _TERMS))
        for (i, j), found in moments.items():
            for lag, shift in enumerate(_shifts()):
                transfers[lag : lag + len(found), i, :, j] += np.tensordot(found, shift, 1)
        return transfers.reshape(reach, width, width)

    def _marched(self, transfers: Floats, sources: Floats) -> Floats:
        width = sources.shape[1]
        within = np.linalg.inv(np.eye(width) - transfers[0])
        backwards = transfers[:0:-1].reshape(-1, width)
        found = np.zeros(self._cells * width)
        for cell, source in enumerate(sources):
            past = found[max(0, cell * width - len(backwards)) : cell * width]
            found[cell * width : (cell + 1) * width] = (
                source + past @ backwards[len(backwards) - len(past) :]
            ) @ within
        return found.reshape(self._cells, self._size, _TERMS)


@cache
def _shifts() -> list[Floats]:
    """What a shift by the share z of a cell leaves of Pₐ as Pᵦ in the same cell, and in the next: as series in z."""
    shares, outer = gauss_rule(2 * _TERMS)
    nodes, inner = gauss_rule(_TERMS)
    analysis = (values_at(shares, 2 * _TERMS) * outer[:, None] * _NORMS).T

    def overlap(start: float, width: float, shift: float) -> Floats:
        x = start + width * nodes
        return (values_at(x, _TERMS).T * inner * width) @ values_at(x + shift, _TERMS) * _NORMS[:_TERMS]

    same = np.array([overlap(0, 1 - z, z) for z in shares])
    following = np.array([overlap(1 - z, z, z - 1) for z in shares])
    return [np.tensordot(analysis, part, 1) for part in (same, following)]


def check_size(states: int, cells: int, reach: int) -> None:
    """Refuse a march over so many cells, each of which draws on `reach` earlier ones, if it does not fit."""
    entries = reach * (states * _TERMS) ** 2
    if max(entries, cells * states * _TERMS**2) > _MOST_ENTRIES or cells * entries > _MOST_PRODUCTS:
        raise LimitError(
            "the renewal equations have too many states, or the time is too long beside the delays; "
            "use the method `hybrid`, or `steady` for the long run"
        )
    afford(_SECONDS * cells * (entries + _CELL_PRODUCTS))

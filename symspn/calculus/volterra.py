"""The Markov renewal equation in floats, by collocation on `Panels`.

With K(x) the semi-Markov kernel, the row N(t) of the mean numbers of entries into each state solves

    N(t) = start + ∫ N(t − x) dK(x)

and whatever earns G(x) within x of an entry earns ∫ N(t − x) dG(x) by t (Çinlar, "Introduction to Stochastic
Processes"). The jumps of N come from the impulses of K alone, and are listed exactly. The rest is continuous, and is
found panel by panel (Brunner, "Collocation Methods for Volterra Integral and Related Functional Equations").

Only K itself is tabulated, never its density, so a singular one needs no care and no peak can hide. The integrals of
the polynomials are exact. The check is the residual r between the nodes: the error solves the same equation with r
for its start, so it is at most sup |r| times the number of entries.
"""

from __future__ import annotations

import heapq
from collections.abc import Collection, Mapping
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from symspn.calculus.graphs import Indices
from symspn.calculus.panels import EPSILON, Floats, Panels, local, sums_of

_NEGLIGIBLE = 1e-19  # a mass that no float beside 1 feels, even a thousand times over
_MOST_JUMPS = 300  # a limit on work


class Measure(NamedTuple):
    """A sparse matrix of measures on the age. Entry e leads from `source[e]` to `target[e]`, one of `width`.

    Its continuous part is column `columns[e]` of the table. `impulses` has the masses of all entries, by age.
    """

    table: Panels
    columns: Indices
    source: Indices
    target: Indices
    width: int
    impulses: Mapping[Fraction, Floats]

    def gathered(self, entries: Floats) -> Floats:
        """Summed by target, along the last axis."""
        return entries @ (self.target[:, None] == np.arange(self.width))


class _Moments(NamedTuple):
    """∫ Tₖ(t − x) dK(x) over pieces on which both are polynomials: the time's row, the panel, and k × entries."""

    row: Indices
    panel: Indices
    values: Floats


class Renewals:
    """N(t), as its `jumps` and its `continuous` part. The jumps are complete before `horizon`.

    `edges` are the ages at which the kernel is not smooth. It has no impulse at 0.
    """

    def __init__(self, kernel: Measure, start: Floats, edges: Collection[float] = ()) -> None:
        self._kernel = kernel
        self._rule = kernel.table.rule
        self.jumps, self.horizon = _jumps(kernel, start)
        kernel.table.reach(0)
        self.continuous = Panels(self._rule, kernel.width, self._fit, sums_of(edges), kernel.table.edges[1])

    def residual(self, time: float) -> float:
        """The largest up to this time, with that of the kernel's table."""
        table = self._kernel.table
        misfit = table.misfits[table.reach(time)]
        # The table errs only where the kernel still rises.
        rising = np.flatnonzero(np.abs(table.series[:, 1, self._kernel.columns]).sum(axis=1) > misfit)
        reach = min(time, table.edges[rising.max(initial=0) + 1])
        entries = 1 + float(self.continuous.at(reach)[0].max())
        return self.continuous.misfits[self.continuous.reach(time)] + misfit * entries

    def earned(self, gains: Measure, time: Fraction) -> Floats:
        """∫ N(t − x) dG(x), by target."""
        times = np.array([float(time)])
        self.continuous.reach(times[0])
        moments = _moments(gains, np.array(self.continuous.edges), times)
        entries = self._from_jumps(gains, times) + self._summed(gains, moments, self.continuous.series, 1)
        for instant, entered in self.jumps.items():
            entries += entered[gains.source] * sum(x for age, x in gains.impulses.items() if instant + age <= time)
        return gains.gathered(entries[0])

    def _from_jumps(self, measure: Measure, times: Floats) -> Floats:
        """What the continuous part of a measure adds after the jumps: times × entries."""
        instants = [instant for instant in self.jumps if instant <= times.max()]
        values = measure.table((times - np.array(instants, dtype=float)[:, None]).ravel())[:, measure.columns]
        entered = np.array([self.jumps[instant][measure.source] for instant in instants])
        return np.einsum("jte,je->te", values.reshape(len(instants), len(times), -1), entered)

    @staticmethod
    def _summed(measure: Measure, moments: _Moments, series: Floats, rows: int) -> Floats:
        """The integrals over the panels that `series` has: times × entries."""
        known = moments.panel < len(series)
        parts = np.einsum("pke,pke->pe", moments.values[known], series[moments.panel[known]][:, :, measure.source])
        return (moments.row[known] == np.arange(rows)[:, None]) @ parts

    def _fit(self, low: float, high: float) -> tuple[Floats, float]:
        """The equation holds at the nodes, but for the first, where the last panel ended."""
        kernel = self._kernel
        rule = self._rule
        states = kernel.width
        times = rule.on(low, high)
        laid = self.continuous.series
        moments = _moments(kernel, np.array([*self.continuous.edges, high]), times)
        known = kernel.gathered(self._from_jumps(kernel, times) + self._summed(kernel, moments, laid, len(times)))
        own = moments.panel == len(laid)
        weights = np.tensordot(moments.row[own] == np.arange(len(times))[:, None], moments.values[own], 1)
        weights[0] = 0
        known[0] = self.continuous.last()
        # By (time, state) and (polynomial, state).
        matrix = np.einsum("tk,ij->tikj", rule.basis, np.eye(states))
        matrix[:, kernel.target, :, kernel.source] -= weights.transpose(2, 0, 1)
        matrix = matrix.reshape(len(times) * states, -1)
        count = matrix.shape[1]
        series = np.linalg.solve(matrix[:count], known.ravel()[:count])
        return series.reshape(-1, states), float(np.abs(matrix @ series - known.ravel()).max())


def _jumps(kernel: Measure, start: Floats) -> tuple[dict[Fraction, Floats], Fraction | float]:
    """The entries that impulses alone lead to, by instant; and the first instant that is left out."""
    pending = {Fraction(0): start}
    queue = [Fraction(0)]
    jumps: dict[Fraction, Floats] = {}
    while queue and len(jumps) < _MOST_JUMPS:
        instant = heapq.heappop(queue)
        jumps[instant] = entered = pending.pop(instant)
        for age, masses in kernel.impulses.items():
            following = kernel.gathered(entered[kernel.source] * masses)
            if following.sum() > _NEGLIGIBLE:
                if instant + age not in pending:
                    heapq.heappush(queue, instant + age)
                pending[instant + age] = pending.get(instant + age, 0) + following
    return jumps, min(queue, default=np.inf)


def _moments(measure: Measure, edges: Floats, times: Floats) -> _Moments:
    """Of the polynomials of the panels with these edges, at each time."""
    table = measure.table
    count = table.reach(times.max()) + 1
    ages = np.array(table.edges[: count + 1])
    slopes = table.rule.slope @ table.series[:count][:, :, measure.columns]
    sizes = np.abs(slopes).sum(axis=(1, 2))
    # Mass so near to 0 that a float cannot tell is taken to lie there.
    first = int((ages[1:] * sizes.cumsum() < EPSILON / 16 * times.min()).sum())
    impulses = [(float(age), masses) for age, masses in measure.impulses.items()]
    impulses += [(0.0, table.series[first - 1].sum(axis=0)[measure.columns])] if first else []
    last = max(first, np.flatnonzero(sizes > _NEGLIGIBLE).max(initial=-1) + 1)
    parts = [_of_density(ages[first : last + 1], slopes[first:last], edges, times)]
    parts += [_of_impulse(age, masses, edges, times, table.rule.degree) for age, masses in impulses]
    return _Moments(*map(np.concatenate, zip(*parts, strict=True)))


def _of_density(ages: Floats, slopes: Floats, edges: Floats, times: Floats) -> _Moments:
    """`slopes` has its series between the `ages`, in the coordinate of each panel."""
    degree = slopes.shape[1]
    near = edges[(edges > max(times.min() - ages[-1], EPSILON * times.min())) & (edges < times.max())]
    cuts = np.concatenate([np.broadcast_to(ages, (len(times), len(ages))), times[:, None] - near], axis=1)
    cuts = np.sort(np.minimum(np.clip(cuts, ages[0], ages[-1]), times[:, None]), axis=1)
    row, k = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
    ends = np.stack([cuts[row, k], cuts[row, k + 1]])
    own = ages.searchsorted(ends[0], "right") - 1
    panel = np.maximum(edges.searchsorted(times[row] - ends.mean(axis=0)) - 1, 0)
    shares, weights = _gauss(degree)
    ours = local(ends, ages[own], ages[own + 1])
    theirs = local(times[row] - ends, edges[panel], edges[panel + 1])
    density = chebyshev.chebvander(ours.T @ shares, degree - 1) @ slopes[own]
    masses = density * np.outer(ours[1] - ours[0], weights)[:, :, None]
    return _Moments(row, panel, chebyshev.chebvander(theirs.T @ shares, degree).transpose(0, 2, 1) @ masses)


def _of_impulse(age: float, masses: Floats, edges: Floats, times: Floats, degree: int) -> _Moments:
    row = np.flatnonzero(times > age)
    panel = edges.searchsorted(times[row] - age) - 1
    basis = chebyshev.chebvander(local(times[row] - age, edges[panel], edges[panel + 1]), degree)
    return _Moments(row, panel, basis[:, :, None] * masses)


@cache
def _gauss(order: int) -> tuple[Floats, Floats]:
    """The shares of the two ends in each node of Gauss-Legendre quadrature, and its weights, which add up to 1."""
    nodes, weights = legendre.leggauss(order)
    return np.stack([1 - nodes, 1 + nodes]) / 2, weights / weights.sum()

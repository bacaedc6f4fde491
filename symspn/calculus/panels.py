"""Continuous functions on [0, ∞) as Chebyshev series on panels, which are laid from left to right as far as needed.

A panel is fitted at the Chebyshev points, which include its ends, and is then checked between them. It shrinks until
it passes, so the panels crowd around a singular point and lengthen where nothing happens. They do not depend on how
far the functions were asked for. See Trefethen, "Approximation Theory and Approximation Practice".
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Collection
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from symspn.allowance import afford
from symspn.errors import LimitError

Floats = NDArray[np.float64]

EPSILON = float(np.finfo(float).eps)
DEGREE = 16  # empirical: the quickest for 13 digits
# Empirical, of a misfit: a little above the rounding of a fit, absolutely and relative to the values.
_TOLERANCE = 2e-14
_RELATIVE_TOLERANCE = 4e-15
JITTER = 16 * EPSILON  # empirical: what the rounding of a time, and of the sums that lead to it, may move it by
# A panel of very many lives also meets the equation if it is off by a constant, but for its very beginning.
_FIRST_CHECK = 1e-7
_NARROWEST = 1e-290  # near the smallest float
# Limits on work.
_MOST_FITS = 4000
_MOST_BREAKS = 200
_MOST_SUMMANDS = 8  # in a sum of more edges, a convolution has as many continuous derivatives


class Rule(NamedTuple):
    """For one degree, on (−1, 1). `points` are the nodes and then the checks, and `basis` has the polynomials there.

    `analysis` takes values at the nodes to coefficients, and `slope` takes these to those of the derivative.
    `integral` takes values at the nodes to the integrals up to each point.
    """

    degree: int
    points: Floats
    basis: Floats
    analysis: Floats
    slope: Floats
    integral: Floats

    def on(self, low: float, high: float) -> Floats:
        return np.minimum(low + (high - low) * (self.points + 1) / 2, high)

    def fitted(self, values: Floats) -> tuple[Floats, float]:
        """The coefficients for values at the points, one column a function, and the largest misfit at a check."""
        rise = values - values[0]  # so that a constant stays one
        series = self.analysis @ rise[: self.degree + 1]
        misfit = np.abs(self.basis @ series - rise).max(initial=0)
        series[0] += values[0]
        return series, float(misfit)


@cache
def rule_of(degree: int) -> Rule:
    checks = [*range(0, degree - 1, 2), degree - 1]
    angles = np.pi * np.concatenate([np.arange(degree + 1), np.add(checks, 0.5)]) / degree
    points = np.append(-np.cos(angles), _FIRST_CHECK - 1)
    basis = chebyshev.chebvander(points, degree)
    analysis = np.linalg.inv(basis[: degree + 1])
    integral = chebyshev.chebvander(points, degree + 1) @ chebyshev.chebint(analysis, lbnd=-1)
    slope = chebyshev.chebder(np.eye(degree + 1))
    return Rule(degree, points, basis, analysis, slope.astype(float), integral.astype(float))


# For the ends of the next panel: its coefficients, one column a function, and their misfit.
Fit = Callable[[float, float], tuple[Floats, float]]


class Panels:
    """Panel k lies between `edges[k]` and `edges[k + 1]`, and has the coefficients `series[k]`. None spans a break.

    `misfits[k]` is the largest up to that panel, beyond what a jitter of the time explains. `width` is the first
    one to try.
    """

    def __init__(self, rule: Rule, columns: int, fit: Fit, breaks: Collection[float] = (), width: float = 1) -> None:
        self.rule = rule
        self.edges = [0.0]
        self.misfits: list[float] = []
        self._store = np.zeros((16, rule.degree + 1, columns))
        self._fit = fit
        # A little early, so that rounding cannot put a singular start at the end of the panel before it.
        self._breaks = [*sorted(x * (1 - 4 * EPSILON) for x in breaks if x > 0), np.inf]
        self._width = width
        self._fits = 0

    @property
    def series(self) -> Floats:
        return self._store[: len(self.misfits)]

    def last(self) -> Floats:
        """The values at the end of the last panel; 0 if there is none."""
        return self.series[-1:].sum(axis=(0, 1))

    def reach(self, time: float) -> int:
        """Lay panels up to the time, and return the one that holds it."""
        while self.edges[-1] < time or not self.misfits:
            self._lay()
        return max(bisect.bisect_left(self.edges, time) - 1, 0)

    def __call__(self, times: Floats) -> Floats:
        """One row a time. Before 0 the functions are as at 0."""
        self.reach(times.max())
        edges = np.array(self.edges)
        panels = np.maximum(edges.searchsorted(times) - 1, 0)
        basis = chebyshev.chebvander(local(times, edges[panels], edges[panels + 1]), self.rule.degree)
        return np.einsum("tk,tkc->tc", basis, self.series[panels])

    def at(self, time: float) -> tuple[Floats, Floats]:
        """The values and the slopes at one time."""
        k = self.reach(time)
        width = self.edges[k + 1] - self.edges[k]
        basis = np.cos(np.arange(self.rule.degree + 1) * np.arccos(2 * (time - self.edges[k]) / width - 1))
        return basis @ self._store[k], basis[:-1] @ self.rule.slope @ self._store[k] * (2 / width)

    def _lay(self) -> None:
        low = self.edges[-1]
        limit = self._breaks[bisect.bisect_right(self._breaks, low * (1 + JITTER))]
        for failures in itertools.count():
            afford()
            if self._fits >= _MOST_FITS or self._width < _NARROWEST:
                raise LimitError("the renewal equation is too rough to follow that far")
            self._fits += 1
            high = min(low + max(self._width, JITTER * low), limit)
            series, misfit = self._fit(low, high)
            sizes = np.abs(series).max(axis=1, initial=0)
            jitter = JITTER * high / (high - low) * 2 * sizes[1:].sum()
            tolerance = _TOLERANCE + _RELATIVE_TOLERANCE * sizes.sum()
            if misfit <= tolerance + jitter:
                break
            self._width = (high - low) / (2 if failures < 3 else 16)
        if high < limit:
            has_room = sizes[self.rule.degree // 2 :].max() < tolerance + jitter
            self._width = (high - low) * (1.25 if failures else 4 if has_room else 2)
        self._append(high, series, max(min(misfit, tolerance), 2 * EPSILON * sizes.sum()))

    def _append(self, high: float, series: Floats, misfit: float) -> None:
        if len(self.misfits) == len(self._store):
            self._store = np.concatenate([self._store, np.zeros_like(self._store)])
        self._store[len(self.misfits)] = series
        self.misfits.append(max([misfit, *self.misfits[-1:]]))
        self.edges.append(high)


def local(times: Floats, low: Floats, high: Floats) -> Floats:
    """In the coordinate of a panel, from −1 to 1."""
    return np.clip(2 * (times - low) / (high - low) - 1, -1, 1)


def sums_of(edges: Collection[float]) -> set[float]:
    """Where the convolutions of laws with these edges have their sharpest kinks."""
    found = {0.0, *edges}
    for _ in range(_MOST_SUMMANDS - 1):
        more = {a + b for a in found for b in (0, *edges)}
        if len({float(f"{x:.14g}") for x in more}) > _MOST_BREAKS:
            break
        found = more
    return found

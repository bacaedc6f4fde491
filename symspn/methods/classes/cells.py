"""One nested integral, over a cell in which each variable has one lower and one upper limit.

The rule is a product of Gauss rules in t, after x = lower + width · tᵐ/(tᵐ + (1 − t)ᵐ), or lower + c · tᵐ/(1 − t)ᵐ up
to infinity. The power m flattens a singular end, and spreads the nodes over scales that lie far apart. The argument of
a density is added up from distances to limits, and never found by subtraction, so it keeps its digits near 0.

The scheme is our own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from symspn.calculus.piecewise.zones import Limits, Zone
from symspn.methods.classes.tables import Tabulated
from symspn.numeric.markov import Floats
from symspn.numeric.panels import gauss_rule

# The nodes in one variable, as (panels, nodes on each). Each has about a third more than the one before.
RESOLUTIONS = [(1, n) for n in (10, 14, 19, 26, 35, 48)] + [(k, 32) for k in (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)]
# Empirical.
_AT_ONCE = 60_000  # points whose arrays stay in the cache
_ROUNDING = 4e-15  # of the sizes of the terms
_EXPONENT_SHARE = 0.06  # of that: the rounding of one float, which an exponential multiplies by its argument
_CUT_OFF = 1e-21  # what the end of a table leaves out of a probability
_ONSET = 3.5  # the power of the mass near an end, after grading, at which a Gauss rule of 30 nodes gives ten digits
_MOST_GRADING = 24
_FLAT = 0.01  # a power of x that is told from 0


class Tabled(NamedTuple):
    """table(x[later] − x[earlier] + offset)."""

    table: Tabulated
    later: int
    earlier: int
    offset: Fraction


class Term(NamedTuple):
    """exp(exponent + Σ rates · x) · Σ coefficient · Π x^powers."""

    exponent: float
    rates: tuple[float, ...]
    monomials: list[tuple[tuple[int, ...], float]]

    def without(self, v: int) -> Term:
        """Without a variable on which it does not depend."""
        monomials = [(powers[:v] + powers[v + 1 :], coefficient) for powers, coefficient in self.monomials]
        return Term(self.exponent, self.rates[:v] + self.rates[v + 1 :], monomials)


@dataclass(frozen=True)
class Cell:
    """The integral of the terms times the factors. As a function of time it holds from `low` to just before `high`.

    `scales` are the times in which those change, and `grading` is the power m.
    """

    terms: Sequence[Term]
    factors: Sequence[Tabled]
    limits: Sequence[Limits]
    low: Fraction
    high: Fraction | float
    scales: list[float]
    grading: int

    @classmethod
    def of(
        cls, terms: Sequence[Term], factors: Sequence[Tabled], zone: Zone, first: Zone, limits: Sequence[Limits]
    ) -> Cell:
        """A part of the zone, as `zones.cells` gives it."""
        scales = [x.table.scale for x in factors] + [1 / abs(rate) for term in terms for rate in term.rates if rate]
        widths = (bound + zone[j][i] for i, row in enumerate(zone) for j, bound in enumerate(row))
        longest = max([*scales, *(float(width) for width in widths if width < math.inf)])
        grading = 2 + int(math.log10(longest / min(scales))) if scales else 1
        grading = min(max([grading, *(math.ceil(_ONSET / x.table.onset) for x in factors)]), _MOST_GRADING)
        return cls(terms, factors, limits, -first[0][-1], first[-1][0], scales, grading)

    @property
    def starts_singular(self) -> bool:
        """Whether singular densities may outweigh the size of the cell, as time falls to `low`."""
        meeting = (x for x in self.factors if self.limits or x.offset == -self.low)
        powers = [x.table.power for x in meeting if x.table.power < -_FLAT]
        return bool(powers) and len(self.limits) + sum(powers) < _FLAT


@cache
def _rule(resolution: int, grading: int) -> tuple[Floats, Floats, Floats]:
    """The share of a range below each node, the share above it, and the weights."""
    panels, order = RESOLUTIONS[resolution]
    nodes, weights = gauss_rule(order)
    t = ((np.arange(panels)[:, None] + nodes) / panels).ravel()
    odds = (t / t[::-1]) ** grading
    below = odds / (1 + odds)
    above = 1 / (1 + odds)
    return below, above, np.tile(weights, panels) / panels * grading * below * above / (t * t[::-1])


def node_count(resolution: int) -> int:
    return math.prod(RESOLUTIONS[resolution])


def integral(cell: Cell, times: Sequence[Fraction] | None, resolution: int, with_noise: bool) -> Floats:
    """At each time, which is x₁, or else one value; and in a second row what rounding and the tables may add."""
    count = node_count(resolution)
    depth = len(cell.limits)
    outer_step = max(1, _AT_ONCE // count ** max(depth - 1, 0))
    time_step = max(1, _AT_ONCE // count**depth)
    total = np.zeros((2, 1 if times is None else len(times)))
    for first in range(0, total.shape[1], time_step):
        rows = slice(first, first + time_step)
        for start in range(0, count if depth else 1, outer_step):
            with np.errstate(over="ignore", invalid="ignore"):
                points = _Points(cell, times and times[rows], resolution, slice(start, start + outer_step))
                total[0, rows] += points.value()
                total[1, rows] += points.noise() if with_noise else 0
    return total


class _Points:
    """The nodes of a product rule, for some of those of its outermost variable. Each variable has an axis."""

    def __init__(self, cell: Cell, times: Sequence[Fraction] | None, resolution: int, outer: slice) -> None:
        self._cell = cell
        self._times = times or ()
        self._axes = len(cell.limits) + 1
        self._weight = self._along(0, np.ones(len(self._times) or 1))
        # For each variable: its limits, and its distances from them.
        self._ends: dict[int, tuple[Any, Floats, Any]] = {}
        self._x: list[Any] = [0.0, *([self._gap(1, 0, Fraction(0))] if times else [])]
        for axis, limits in enumerate(cell.limits, start=1):
            rule = _rule(resolution, cell.grading)
            self._add_variable(limits, *(self._along(axis, x[outer] if axis == 1 else x) for x in rule))
        self._arguments = [self._gap(*factor[1:]) for factor in cell.factors]
        self._factors = [x.table.at(at) for x, at in zip(cell.factors, self._arguments, strict=True)]

    def value(self) -> Floats:
        return self._sum(math.prod(self._factors, start=self._weight), is_size=False)

    def noise(self) -> Floats:
        size = self._weight
        error = _ROUNDING * size
        for factor, argument, values in zip(self._cell.factors, self._arguments, self._factors, strict=True):
            own = factor.table.error_at(argument)
            error = error * (np.abs(values) + own) + size * own
            size = size * np.abs(values)
        return self._sum(error, is_size=True) + _CUT_OFF * bool(self._factors)

    def _along(self, axis: int, values: Floats) -> Floats:
        return values.reshape([-1 if k == axis else 1 for k in range(self._axes)])

    def _add_variable(self, limits: Limits, below: Floats, above: Floats, weights: Floats) -> None:
        lower, upper = limits
        assert lower is not None
        if upper is None:
            scales = self._cell.scales
            width = math.sqrt(min(scales) * max(scales)) / above
            self._weight = self._weight * (weights * width / above)
        else:
            width = self._gap(upper.variable, lower.variable, upper.offset - lower.offset)
            self._weight = self._weight * width * weights
        rise = width * below
        self._ends[len(self._x)] = limits, rise, upper and width * above
        self._x.append(self._x[lower.variable] + float(lower.offset) + rise)

    def _gap(self, i: int, j: int, offset: Fraction) -> Floats:
        """xᵢ − xⱼ + offset, which is nowhere negative on the cell."""
        if i == j:
            return self._along(0, np.array([float(offset)]))
        if max(i, j) not in self._ends:
            return self._along(0, np.array([float(offset + t if i else offset - t) for t in self._times]))
        (lower, upper), rise, fall = self._ends[max(i, j)]
        if i > j:
            return self._gap(lower.variable, j, offset + lower.offset) + rise
        return self._gap(i, upper.variable, offset - upper.offset) + fall

    def _sum(self, weights: Floats, is_size: bool) -> Floats:
        """With the terms, or their sizes as rounding sees them. Far out a power may overflow where all else is 0."""
        total = np.zeros(1)
        for exponent, rates, monomials in self._cell.terms:
            powers = [
                math.prod((x**k for x, k in zip(self._x, own, strict=True) if k), start=c) for own, c in monomials
            ]
            parts = [exponent, *(rate * x for rate, x in zip(rates, self._x, strict=True) if rate)]
            growth = np.exp(sum(parts))
            factor = sum(map(abs, powers)) * (1 + _EXPONENT_SHARE * sum(map(abs, parts))) if is_size else sum(powers)
            total = total + np.where(growth == 0, 0, factor * growth)
        values = np.where(weights == 0, 0, weights * total)
        return values.reshape(len(values), -1).sum(axis=1)

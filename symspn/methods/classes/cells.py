"""One nested integral, over a cell in which each variable has one lower and one upper limit.

The rule is a product of Gauss rules in t, after x = lower + width · tᵐ/(tᵐ + (1 − t)ᵐ), or lower + c · tᵐ/(1 − t)ᵐ up
to infinity. The power m flattens a singular end, and spreads the nodes over scales that lie far apart. The argument of
a density is added up from distances to limits, and never found by subtraction, so it keeps its digits near 0.

Source of the substitution: Elliott, "Sigmoidal Transformations and the Trapezoidal Rule", 1998.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from symspn.calculus.piecewise.zones import Limits
from symspn.numeric.markov import Floats
from symspn.numeric.panels import Panels, gauss_rule

# The nodes in one variable, as (panels, nodes on each). Each has about a third more than the one before.
RESOLUTIONS = [(1, n) for n in (10, 14, 19, 26, 35, 48)] + [(k, 32) for k in (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)]
_AT_ONCE = 60_000  # empirical: points whose arrays stay in the cache


class Tabled(NamedTuple):
    """table(x[later] − x[earlier] + offset)."""

    table: Panels
    later: int
    earlier: int
    offset: Fraction


class Term(NamedTuple):
    """exp(exponent + Σ rates · x) · Σ coefficient · Π x^powers."""

    exponent: float
    rates: tuple[float, ...]
    monomials: list[tuple[tuple[int, ...], float]]


@dataclass(frozen=True)
class Integrand:
    """`scale` is the typical length c, and `grading` the power m."""

    terms: list[Term]
    factors: list[Tabled]
    scale: float
    grading: int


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


def integral(
    integrand: Integrand, limits: Sequence[Limits], times: Sequence[Fraction] | None, resolution: int, absolute: bool
) -> Floats:
    """At each time, which is x₁; or one value. If `absolute`, each term counts by its size, as it does for rounding."""
    count = node_count(resolution)
    rows = 1 if times is None else len(times)
    inner = count ** max(len(limits) - 1, 0)
    outer_step = max(1, _AT_ONCE // inner)
    time_step = max(1, _AT_ONCE // count ** len(limits))
    total = np.zeros(rows)
    for first in range(0, rows, time_step):
        some = None if times is None else times[first : first + time_step]
        for start in range(0, count if limits else 1, outer_step):
            points = _Points(integrand, limits, some, resolution, slice(start, start + outer_step))
            total[first : first + time_step] += points.sum(absolute)
    return total


class _Points:
    """The nodes of a product rule, for some of those of its outermost variable. Each variable has an axis."""

    def __init__(
        self,
        integrand: Integrand,
        limits: Sequence[Limits],
        times: Sequence[Fraction] | None,
        resolution: int,
        outer: slice,
    ) -> None:
        self._integrand = integrand
        self._times = times
        self._shape = (-1, *[1] * len(limits))
        self._weight = np.ones(1 if times is None else len(times)).reshape(self._shape)
        self._x = [0.0] if times is None else [0.0, self._gap(1, 0, Fraction(0), {})]
        self._ends: dict[int, tuple[Limits, Floats, Floats | None]] = {}
        for axis, own in enumerate(limits, start=1):
            shape = [-1 if k == axis else 1 for k in range(len(limits) + 1)]
            rule = (part[outer if axis == 1 else slice(None)].reshape(shape) for part in _rule(resolution, integrand.grading))
            self._add_variable(own, *rule)

    def _add_variable(self, limits: Limits, below: Floats, above: Floats, weights: Floats) -> None:
        lower, upper = limits
        assert lower is not None
        if upper is None:
            width = self._integrand.scale / above
            self._weight = self._weight * (weights * width / above)
        else:
            width = self._gap(upper.variable, lower.variable, upper.offset - lower.offset, self._ends)
            self._weight = self._weight * width * weights
        self._ends[len(self._x)] = limits, width * below, None if upper is None else width * above
        self._x.append(self._x[lower.variable] + float(lower.offset) + width * below)

    def _gap(self, i: int, j: int, offset: Fraction, ends: dict) -> Floats:
        """xᵢ − xⱼ + offset, which is nowhere negative on the cell."""
        if i == j:
            return np.full([1] * len(self._shape), float(offset))
        if max(i, j) not in ends:
            assert self._times is not None
            return np.array([float(offset + t if i else offset - t) for t in self._times]).reshape(self._shape)
        (lower, upper), rise, fall = ends[max(i, j)]
        if i > j:
            return self._gap(lower.variable, j, offset + lower.offset, ends) + rise
        return self._gap(i, upper.variable, offset - upper.offset, ends) + fall

    def sum(self, absolute: bool) -> Floats:
        values = self._weight
        for table, later, earlier, offset in self._integrand.factors:
            values = values * table(self._gap(later, earlier, offset, self._ends))
        with np.errstate(over="ignore", invalid="ignore"):
            terms = sum(self._term(term, absolute) for term in self._integrand.terms)
            values = np.where(values == 0, 0, values * terms)
        return (np.abs(values) if absolute else values).reshape(len(values), -1).sum(axis=1)

    def _term(self, term: Term, absolute: bool) -> Floats:
        polynomial = 0.0
        for powers, coefficient in term.monomials:
            monomial = math.prod((x**k for x, k in zip(self._x, powers, strict=False) if k), start=coefficient)
            polynomial = polynomial + (np.abs(monomial) if absolute else monomial)
        growth = np.exp(sum((rate * x for rate, x in zip(term.rates, self._x, strict=True) if rate), term.exponent))
        return np.where(growth == 0, 0, polynomial * growth)

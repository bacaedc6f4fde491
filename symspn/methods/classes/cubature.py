"""The values of densities in numbers: in balls where a piece is closed, and else by quadrature in floats.

The cells of all integrals are refined together, the worst first. The error of one is a multiple of its last change.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np
from flint import arb, ctx

from symspn.allowance import afford, seconds_left
from symspn.calculus.balls import Evaluator
from symspn.calculus.piecewise import zones
from symspn.calculus.piecewise.balls import PieceEvaluator
from symspn.calculus.piecewise.constants import Constant, Ring
from symspn.calculus.piecewise.density import Density
from symspn.calculus.piecewise.terms import Piece
from symspn.calculus.piecewise.zones import Limits, Zone
from symspn.calculus.rounding import exact
from symspn.errors import LimitError, UnsolvableError
from symspn.methods.classes.cells import RESOLUTIONS, Integrand, Tabled, Term, integral, node_count
from symspn.methods.classes.tables import tabulated
from symspn.numeric.estimate import SAFETY, Estimate

# Empirical.
_ROUNDING = 4e-15  # of the sizes of the terms, with what the tables add
_SECONDS = 2.5e-8  # for one point and one factor or monomial
_CELL_POINTS = 4000  # what Python adds to a cell, in such points
_FIRST_RESOLUTIONS = {0: 0, 1: 7, 2: 3}  # by the depth; a deeper integral begins with the second
_ONSET = 3.5  # the power of the mass near an end, after grading, at which a Gauss rule of 30 nodes gives ten digits
_MOST_GRADING = 24
_PRECISION = 512  # bits, for the coefficients of an integrand


def is_closed(piece: Piece) -> bool:
    """Whether it has no hidden variable and no table to look up."""
    return all(factor.later == factor.earlier for factor in piece.factors)


def real_time(ring: Ring, length: Constant) -> Fraction | float:
    if isinstance(length, int):
        return Fraction(length, ring.ticks)
    return length if isinstance(length, float) else exact(ring.time(length))


class Cell:
    """One nested integral. Where it is a function of time, it holds from `low` to just before `high`."""

    def __init__(self, integrand: Integrand, zone: Zone, limits: Sequence[Limits]) -> None:
        self.integrand = integrand
        self.limits = limits
        self.low, self.high = (-zone[0][1], zone[1][0]) if len(zone) > 1 else (0, math.inf)


class _Refined:
    """A cell at some times, whose positions among all are `rows`, with its value at the finest resolution so far."""

    def __init__(self, cell: Cell, times: Sequence[Fraction] | None, rows: list[int]) -> None:
        self._cell = cell
        self._times = None if times is None else [times[k] for k in rows]
        self.rows = rows
        self.resolution = _FIRST_RESOLUTIONS.get(len(cell.limits), 1) - 1

    @property
    def seconds(self) -> float:
        """For the next resolution; infinite if there is none."""
        cell = self._cell
        if self.resolution + 1 == len(RESOLUTIONS):
            return math.inf
        parts = 3 * len(cell.integrand.factors) + sum(1 + len(term.monomials) / 3 for term in cell.integrand.terms)
        return _SECONDS * parts * (len(self.rows) * node_count(self.resolution + 1) ** len(cell.limits) + _CELL_POINTS)

    def begin(self) -> None:
        arguments = self._cell.integrand, self._cell.limits, self._times, max(self.resolution, 0)
        self.noise = _ROUNDING * integral(*arguments, absolute=True)
        self.value = integral(*arguments, absolute=False)
        self.change = np.zeros(len(self.rows))
        if self._cell.limits:
            self.refine()

    def refine(self) -> None:
        self.resolution += 1
        value = integral(self._cell.integrand, self._cell.limits, self._times, self.resolution, absolute=False)
        self.change = np.nan_to_num(SAFETY * np.abs(value - self.value), nan=np.inf)
        self.value = value


class Cubature:
    """For the densities of one ring, within so many `seconds` as its own forecasts count them."""

    def __init__(self, ring: Ring, seconds: float) -> None:
        self._ring = ring
        self._seconds = seconds
        with ctx.workprec(_PRECISION):
            self._balls = PieceEvaluator(ring, Evaluator({}, getattr(ring.judge, "landmarks", ())))

    def cells(self, density: Density) -> list[Cell]:
        """Of the pieces that are not closed."""
        return [cell for piece in density if not is_closed(piece) for cell in self._cells(piece, max(density.count, 1))]

    def sums(self, jobs: Sequence[tuple[list[Cell], Sequence[Fraction] | None]], goal: float) -> list[Estimate]:
        """The sum of each job's cells at its times, to the goal relative to its largest value if time allows."""
        refined = [list(_at(*job)) for job in jobs]
        every = [cell for cells in refined for cell in cells]
        if not self._spend(2 * sum(cell.seconds for cell in every)):
            afford(2 * sum(cell.seconds for cell in every))
            raise LimitError("its nested integrals are too many; use the method `hybrid` or `simulation`")
        for cell in every:
            cell.begin()
        counts = [1 if times is None else len(times) for _, times in jobs]
        queue = []
        for cells, count in zip(refined, counts, strict=True):
            size = np.abs(_total(cells, count).value).max(initial=0)
            for cell in cells:
                allowed = max(goal * size / math.sqrt(len(cells)), 2 * SAFETY * cell.noise.max(), math.ulp(0))
                queue.append((-min(cell.change.max(), 1e100 * allowed) / allowed, len(queue), allowed, cell))
        heapq.heapify(queue)
        while queue and queue[0][0] < -1:
            _, number, allowed, cell = heapq.heappop(queue)
            if self._spend(cell.seconds):
                cell.refine()
                heapq.heappush(queue, (-min(cell.change.max(), 1e100 * allowed) / allowed, number, allowed, cell))
        return [_total(cells, count) for cells, count in zip(refined, counts, strict=True)]

    def _spend(self, seconds: float) -> bool:
        """Some of an allowance is left for what follows the integrals."""
        if seconds > min(self._seconds, seconds_left() / 3):
            return False
        self._seconds -= seconds
        return True

    def _cells(self, piece: Piece, kept: int) -> Iterator[Cell]:
        ring = self._ring
        zone = tuple(tuple(real_time(ring, bound) for bound in row) for row in piece.zone)
        parts = [zone]
        factors = []
        for function, i, j, offset in piece.factors:
            table = tabulated(function.source)
            start = Fraction(real_time(ring, offset - function.low))
            factors.append(Tabled(table.tail if function.tail is None else table.density, i, j, start))
            if table.is_heavy and zone[i][j] == math.inf:
                raise UnsolvableError("the tail of a delay is too heavy to integrate; bound it with Truncated")
            for cut in map(Fraction, table.cuts if i != j else ()):
                halves = ((zones.narrowed(x, i, j, cut - start), zones.narrowed(x, j, i, start - cut)) for x in parts)
                parts = [half for pair in halves for half in pair if half]
                afford()
        integrand = self._integrand(piece, zone, factors)
        return (Cell(integrand, first, limits) for part in parts for first, limits in zones.cells(part, kept))

    def _integrand(self, piece: Piece, zone: Zone, factors: list[Tabled]) -> Integrand:
        with ctx.workprec(_PRECISION):
            terms = [self._term(*key, polynomial) for key, polynomial in piece.terms.items()]
        tables = [tabulated(factor.function.source) for factor in piece.factors]
        scales = [table.density.median for table in tables] + [1 / abs(r) for term in terms for r in term.rates if r]
        longest = max([*scales, *(float(x + y) for i, row in enumerate(zone) for j, x in enumerate(row) if (y := zone[j][i]) + x < math.inf)])
        for_scales = 2 + math.log10(longest / min(scales))
        grading = min(max(int(for_scales), *(math.ceil(_ONSET / table.onset) for table in tables)), _MOST_GRADING)
        return Integrand(terms, factors, math.sqrt(min(scales) * max(scales)), grading)

    def _term(self, rates: tuple[Constant, ...], exponent: Constant, polynomial: object) -> Term:
        """The size of the coefficients goes into the exponent, so that neither overflows alone."""
        balls = self._balls
        monomials = list(balls.monomials(polynomial))
        size = max((abs(coefficient).mid() for _, coefficient in monomials)) or arb(1)
        scaled = [(powers, float(coefficient / size)) for powers, coefficient in monomials]
        return Term(float(balls.exponent(exponent) + size.log()), tuple(float(balls.rate(r)) for r in rates), scaled)


def _at(cells: list[Cell], times: Sequence[Fraction] | None) -> Iterator[_Refined]:
    for cell in cells:
        if rows := [0] if times is None else [k for k, t in enumerate(times) if cell.low <= t < cell.high]:
            yield _Refined(cell, times, rows)


def _total(cells: list[_Refined], count: int) -> Estimate:
    total = Estimate(np.zeros(count), np.zeros(count))
    for cell in cells:
        total.value[cell.rows] += cell.value
        total.error[cell.rows] += cell.change + cell.noise
    return total

"""From the pieces of a density to cells in floats.

A variable that is tied to only two others is integrated out first, into a table of their difference. So a sequence of
delays costs one convolution for each, and not one more dimension. The scheme is our own.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from flint import arb, ctx

from symspn.allowance import afford
from symspn.calculus.balls import Evaluator
from symspn.calculus.piecewise import zones
from symspn.calculus.piecewise.balls import PieceEvaluator
from symspn.calculus.piecewise.constants import Constant, Polynomial, Ring
from symspn.calculus.piecewise.density import Density
from symspn.calculus.piecewise.terms import Piece
from symspn.calculus.piecewise.zones import Zone
from symspn.calculus.rounding import exact
from symspn.errors import LimitError, UnsolvableError
from symspn.methods.classes.cells import Cell, Tabled, Term
from symspn.methods.classes.cubature import Cubature
from symspn.methods.classes.tables import Tabulated, density_and_tail, table_of
from symspn.process.delay import next_power_of_two
from symspn.statespace.tree.periods import Forest

_PRECISION = 512  # bits, for the coefficients of an integrand
_TABLE_GOAL = 1e-13  # for the samples of a convolution: a little above the rounding of their sums
_EASY_DEPTH = 2  # empirical: a product rule of this depth is cheaper than a table
# Limits on work.
_MOST_DEPTH = 4
_MOST_CELLS = 5000
_ONE = Term(0, (0, 0, 0), [((0, 0, 0), 1)])


class _Integral(NamedTuple):
    """A piece in floats, with its zone in real time."""

    zone: Zone
    factors: tuple[Tabled, ...]
    terms: list[Term]


def is_closed(piece: Piece) -> bool:
    """Whether it has no hidden variable, and no table to look up."""
    return all(factor.later == factor.earlier for factor in piece.factors)


def real_time(ring: Ring, length: Constant) -> Fraction | float:
    if isinstance(length, int):
        return Fraction(length, ring.ticks)
    return length if isinstance(length, float) else exact(ring.time(length))


class Integrals:
    """The cells of the densities of one forest."""

    def __init__(self, forest: Forest, cubature: Cubature) -> None:
        self._ring = forest.ring
        self._cubature = cubature
        self._cells: dict[Density, list[Cell]] = {}
        self._convolutions: dict[Hashable, Tabulated] = {}
        self._count = 0
        with ctx.workprec(_PRECISION):
            self._balls = PieceEvaluator(forest.ring, Evaluator({}, forest.graph.semantics.scope.landmarks))

    def cells(self, density: Density) -> list[Cell]:
        """Of the pieces that are not closed."""
        if density not in self._cells:
            integrals = (self._in_floats(piece) for piece in density if not is_closed(piece))
            self._cells[density] = [cell for x in integrals for cell in self._cells_of(x, max(density.count, 1))]
        return self._cells[density]

    def closed_cells(self, density: Density) -> list[Cell]:
        """Of the other pieces, which floats evaluate quickly but may cancel in."""
        return [cell for x in density if is_closed(x) for cell in self._cells_of(self._in_floats(x), density.count)]

    def _in_floats(self, piece: Piece) -> _Integral:
        ring = self._ring
        zone = tuple(tuple(real_time(ring, bound) for bound in row) for row in piece.zone)
        factors = []
        for function, i, j, offset in piece.factors:
            table = density_and_tail(function.source)[function.tail is None]
            if table.is_heavy and zone[i][j] == math.inf:
                raise UnsolvableError("the tail of a delay is too heavy to integrate; bound it with Truncated")
            factors.append(Tabled(table, i, j, Fraction(real_time(ring, offset - function.low))))
        with ctx.workprec(_PRECISION):
            return _Integral(zone, tuple(factors), [self._term(*key, p) for key, p in piece.terms.items()])

    def _term(self, rates: tuple[Constant, ...], exponent: Constant, polynomial: Polynomial) -> Term:
        """The size of the coefficients goes into the exponent, so that neither overflows alone."""
        balls = self._balls
        monomials = list(balls.monomials(polynomial))
        size = max(abs(coefficient).mid() for _, coefficient in monomials) or arb(1)
        scaled = [(powers[: len(rates)], float(coefficient / size)) for powers, coefficient in monomials]
        return Term(float(balls.exponent(exponent) + size.log()), tuple(float(balls.rate(r)) for r in rates), scaled)

    def _cells_of(self, integral: _Integral, kept: int) -> Iterator[Cell]:
        while len(integral.zone) - kept > _EASY_DEPTH and (folded := self._folded(integral, kept)):
            integral = folded
        if len(integral.zone) - kept > _MOST_DEPTH:
            raise LimitError(
                f"it needs more than {_MOST_DEPTH} nested integrals; use the method `hybrid` or `simulation`"
            )
        parts = [integral.zone]
        for table, i, j, offset in integral.factors:
            for cut in table.cuts if i != j else ():
                halves = ((zones.narrowed(x, i, j, cut - offset), zones.narrowed(x, j, i, offset - cut)) for x in parts)
                parts = [half for pair in halves for half in pair if half]
                self._check_count(len(parts))
        for first, limits in (cell for part in parts for cell in zones.cells(part, kept)):
            self._count += bool(limits)
            self._check_count(0)
            yield Cell.of(integral.terms, integral.factors, integral.zone, first, limits)

    def _check_count(self, more: int) -> None:
        afford()
        if self._count + more > _MOST_CELLS:
            raise LimitError(f"it needs more than {_MOST_CELLS:,} integrals; use the method `hybrid` or `simulation`")

    def _folded(self, integral: _Integral, kept: int) -> _Integral | None:
        """With one variable less, if some hidden one can go into a table."""
        zone, factors, terms = integral
        for v in range(kept, len(zone)):
            own = [x for x in factors if (x.later == v) != (x.earlier == v)]
            linked = {k for x in own for k in (x.later, x.earlier)} - {v}
            limits = (end for _, pair in zones.slices(zone, v) for end in pair if end is not None)
            neighbours = sorted(linked | {end.variable + (end.variable >= v) for end in limits})
            if len(neighbours) != 2 or any(x.rates[v] or any(p[v] for p, _ in x.monomials) for x in terms):
                continue
            j, i = neighbours if zone[neighbours[0]][neighbours[1]] < math.inf else reversed(neighbours)
            # A table must end, with the zone or because each neighbour draws the variable towards itself.
            if zone[j][i] < math.inf and (zone[i][j] < math.inf or len(linked) == 2):
                place = {j: 0, i: 1, v: 2}
                inner = tuple(x._replace(later=place[x.later], earlier=place[x.earlier]) for x in own)
                table = self._convolution(zones.selected(zone, list(place)), inner)
                rest = [*(x for x in factors if x not in own), Tabled(table, i, j, zone[j][i])]
                moved = (x._replace(later=x.later - (x.later > v), earlier=x.earlier - (x.earlier > v)) for x in rest)
                return _Integral(zones.without(zone, v), tuple(moved), [term.without(v) for term in terms])
        return None

    def _convolution(self, zone: Zone, factors: tuple[Tabled, ...]) -> Tabulated:
        """The integral over x₂, as a table of x₁ from its least value."""
        if (zone, factors) not in self._convolutions:
            cells = list(self._cells_of(_Integral(zone, factors, [_ONE]), 2))
            low = -zone[0][1]
            reach = sum(x.table.values.edges[-1] + abs(x.offset) for x in factors) + abs(low)
            high = min(zone[1][0], low + next_power_of_two(reach))
            inner = (end for cell in cells for end in (cell.low, cell.high) if end < high)
            edges = sorted(Fraction(edge) for edge in {low, high, *inner})
            self._convolutions[zone, factors] = table_of(
                lambda points: self._cubature.sums([(cells, points)], _TABLE_GOAL)[0], edges, scales_of(cells)
            )
        return self._convolutions[zone, factors]


def scales_of(cells: Sequence[Cell]) -> list[float]:
    """The shortest and the longest time in which something in these cells changes."""
    scales = [scale for cell in cells for scale in cell.scales]
    return [min(scales), max(scales)] if scales else []

"""State classes whose bounds remember how they follow from the parameters.

The ends of the delays are sums Σ cⱼ mⱼ of monomials, such as 1 + 2a, and so is each bound of a zone. It is coded as
one integer, with its value at the defaults in the highest digit and the coefficients below:

    code = value · Bⁿ + Σ cⱼ Bʲ

Codes add and compare as the values do, so the zones work on them unchanged. Where a zone takes the tighter of two
bounds, the one that it takes is a true bound at any values. So only the ruling out of a firing needs a condition,
and the bound that rules it out spells that condition. The scheme is our own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

import sympy as sp

from symspn.calculus.rounding import exact
from symspn.model.distributions import unspecified_in
from symspn.model.law import Law
from symspn.statespace import zones
from symspn.statespace.cascade import Move
from symspn.statespace.classes import StateClass, StateClasses
from symspn.statespace.on_demand import OnDemand
from symspn.statespace.semantics import Semantics
from symspn.statespace.support import Part, parts_of

_MOST_PARTS = 40  # a limit on work: each part of a law is a branch of the search
_HEADROOM = 2**64  # a digit holds the sum of so many coefficients
_DIVISIBLE = 720720**2  # by the small whole numbers and their products, so that common speeds need no rounding


class UndecidedError(Exception):
    """The classes cannot be followed."""


class CoincidenceError(Exception):
    """The `difference` of two instants is 0 at the defaults, but not at all values."""

    def __init__(self, difference: sp.Expr) -> None:
        self.difference = difference


class Range(NamedTuple):
    """A `Part` whose ends may hold symbols."""

    low: sp.Expr
    high: sp.Expr
    has_atoms: bool
    has_density: bool

    def replaced(self, rule: Mapping[sp.Basic, sp.Expr]) -> Range:
        return self._replace(low=self.low.xreplace(rule), high=self.high.xreplace(rule))


Supports = Mapping[int, list[Range]]


def supports_of(semantics: Semantics) -> Supports:
    """Of each clock, beyond 0. A speed that never changes is divided out."""
    supports = {}
    for t, law in semantics.laws.items():
        speed = semantics.fixed_pace(t) or sp.S.One
        supports[t] = [part._replace(low=part.low / speed, high=_over(part.high, speed)) for part in _ranges(law)]
    return supports


def symbols_in(supports: Supports) -> set[sp.Symbol]:
    return {symbol for parts in supports.values() for part in parts for end in part[:2] for symbol in end.free_symbols}


def _over(end: sp.Expr, speed: sp.Expr) -> sp.Expr:
    return end if end is sp.oo else end / speed


def _ranges(law: Law) -> list[Range]:
    ranges = [Range(at, at, True, False) for at, mass in law.impulses if at != 0 and mass != 0]
    for piece in law.pieces:
        if piece.lattice is None:
            is_joined = ranges and ranges[-1].has_density and ranges[-1].high == piece.low
            ranges.append(Range(ranges.pop().low if is_joined else piece.low, piece.high, False, True))
        elif piece.decay is None and not piece.low.free_symbols and _is_numeric(law):
            ranges += [Range(sp.S(x.low), sp.S(x.high), True, False) for x in parts_of(Law(pieces=(piece,)))]
        else:
            ranges.append(Range(piece.low, sp.oo, True, False))
    return ranges


def _is_numeric(law: Law) -> bool:
    """Of a law on a lattice, by its transform, which holds all its parameters."""
    moments = (piece.transform(0, sp.S.NegativeOne) for piece in law.pieces if piece.transform)
    return not any(moment.free_symbols for moment in moments)


class Code:
    """The integers that stand for sums of these ends. `point` gives each symbol its value."""

    def __init__(self, ends: set[sp.Expr], point: Mapping[sp.Basic, sp.Expr]) -> None:
        self._terms = {end: sp.expand(end).as_coefficients_dict() for end in ends}
        monomials = sorted({m for terms in self._terms.values() for m in terms}, key=sp.default_sort_key)
        coefficients = [exact(c) for terms in self._terms.values() for c in terms.values()]
        values = [exact(monomial.xreplace(point)) for monomial in monomials]
        self.is_symbolic = any(monomial.free_symbols for monomial in monomials)
        self._monomials = monomials if self.is_symbolic else []
        self._denominator = math.lcm(*(c.denominator for c in coefficients))
        self._base = _HEADROOM * math.ceil(self._denominator * max(map(abs, coefficients), default=1) + 1)
        self._top = self._base ** len(self._monomials)
        unit = math.lcm(*(value.denominator for value in values)) * _DIVISIBLE
        self._codes = {
            monomial: value * unit * self._top + self.is_symbolic * self._base**j
            for j, (monomial, value) in enumerate(zip(monomials, values, strict=True))
        }

    def of(self, end: sp.Expr) -> Fraction | float:
        if end is sp.oo:
            return math.inf
        return Fraction(sum(exact(c) * self._denominator * self._codes[m] for m, c in self._terms[end].items()))

    def value(self, code: int) -> int:
        """At the point, in some unit."""
        return (code + self._top // 2) // self._top

    def formula(self, code: int) -> sp.Expr:
        terms = []
        for monomial in self._monomials:
            code, digit = divmod(code + self._base // 2, self._base)
            terms.append(sp.Rational(digit - self._base // 2, self._denominator) * monomial)
        return sp.Add(*terms)


class CodedClasses(StateClasses):
    """The classes of a net whose markings are met on demand.

    `reasons` has an entry for each firing that was ruled out: some codes, of which one must be negative.
    """

    def __init__(self, markings: OnDemand, supports: Supports, point: Mapping[sp.Basic, sp.Expr]) -> None:
        semantics = markings.semantics
        ends = {end for parts in supports.values() for part in parts for end in part[:2] if end is not sp.oo}
        self.code = Code(ends, point)
        self.reasons: set[frozenset[int]] = set()
        self._on_demand = markings
        self._is_folded = {t: semantics.fixed_pace(t) is not None for t in supports}
        self._times = {}
        self._per_unit = 1
        parts = {t: tuple(map(self._coded, ranges)) for t, ranges in supports.items()}
        if any(len(ranges) > _MOST_PARTS and symbols_in({t: ranges}) for t, ranges in supports.items()):
            raise UndecidedError  # their hull would hold only at the defaults
        # Only whether a delay may be 0 matters here, and not how likely that is.
        at_once = {t: 0.5 * any(at == 0 and mass != 0 for at, mass in x.impulses) for t, x in semantics.laws.items()}
        self._prepare(markings, parts, at_once, _MOST_PARTS)
        self.is_exact &= not unspecified_in(semantics.transitions[t].delay for t in supports)

    def loosen(self) -> None:
        """From now on zones may be widened, so that clocks with atoms can tie wherever their zone lets them."""
        self.is_exact = False
        self._hides_atoms = True

    def _coded(self, part: Range) -> Part:
        coded = Part(Fraction(self.code.of(part.low)), self.code.of(part.high), part.has_atoms, part.has_density)
        if coded.low < 0 or (part.low != part.high and coded.high <= coded.low):
            raise UndecidedError  # the point does not suit the law
        return coded

    def _speed(self, move: Move) -> Fraction:
        is_free = all(part.low == 0 and part.high == math.inf for part in self._parts[move.transition])
        if is_free or self._is_folded[move.transition]:
            return Fraction(1)
        speed = self._on_demand.semantics.scope.number(self._on_demand.pace[move.edge])
        if speed != 1 and self.code.is_symbolic:
            raise UndecidedError  # a code cannot be divided
        return exact(speed)

    def _sets_due(self, state: StateClass, numbers: dict[int, int]) -> Iterator[tuple[int, ...]]:
        for due in super()._sets_due(state, numbers):
            if not (self.code.is_symbolic and self._is_ruled_out(state.zone, [numbers[slot] for slot in due])):
                yield due

    def _is_ruled_out(self, zone: zones.Zone, due: list[int]) -> bool:
        """Whether some clock is sure to run out before one of these, or at least with them. The reason is noted."""
        leads = set()
        for k in range(1, len(zone)):
            lead = zones.AT_MOST_ZERO if k in due else zones.BELOW_ZERO
            for bound in (zone[k][i] for i in due if zone[k][i] < math.inf):
                if not bound >> 1 and zones.plus(lead, bound) < zones.AT_MOST_ZERO:
                    return True  # at any values
                leads.add(bound >> 1)
        if reasons := frozenset(code for code in leads if self.code.value(code) < 0):
            self.reasons.add(reasons)
        elif coinciding := [code for code in leads if code and not self.code.value(code)]:
            raise CoincidenceError(self.code.formula(min(coinciding)))
        return bool(reasons)

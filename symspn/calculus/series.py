"""Truncated series in a small quantity ε, each with the order of what it leaves out.

    c₀ ε^p₀ + c₁ ε^p₁ + … + O(ε^r)

They work like floats whose digits are terms: an operation keeps the first few, and a cancellation shows as a rest that
has moved up to the front. So a term that is given is always right, and too few of them call for a wider series.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import total_ordering
from typing import Any

import sympy as sp

from symspn.calculus.field import Field, Ratio
from symspn.errors import UnsolvableError

EPSILON = sp.Dummy("epsilon", positive=True)
# The exponent of ε: an int, a Fraction or a Scale. It is EXACT for the rest of a series that leaves nothing out.
Order = Any
EXACT = math.inf


class TooFewTermsError(Exception):
    """All the known terms of a divisor or an argument have cancelled."""


class NoSeriesError(UnsolvableError):
    """An expansion is not known."""


@total_ordering
@dataclass(frozen=True)
class Scale:
    """The order of e^(−decay) · ε^power · ln(1/ε)^logs, where the decay is a sum of negative powers of ε.

    It adds and compares like the plain exponents. `sign` decides between symbols, as in e^(−λ/ε) against e^(−μ/ε).
    """

    decay: sp.Expr
    power: sp.Expr
    logs: sp.Expr
    sign: Callable[[sp.Expr], int] = field(compare=False)

    def plain(self) -> Order:
        """Itself, or the number that it comes to."""
        if self.decay != 0 or self.logs != 0 or not self.power.is_Rational:
            return self
        return int(self.power) if self.power.is_Integer else Fraction(self.power.p, self.power.q)

    def __add__(self, other: Order) -> Order:
        if other == EXACT:
            return EXACT
        sums = (mine + theirs for mine, theirs in zip(parts_of(self), parts_of(other), strict=True))
        return Scale(next(sums), next(sums), next(sums), self.sign).plain()

    __radd__ = __add__

    def __mul__(self, factor: sp.Expr | int) -> Order:
        decay, power, logs = (sp.expand_mul(factor * part) for part in parts_of(self))
        return Scale(decay, power, logs, self.sign).plain()

    def __neg__(self) -> Order:
        return self * -1

    def __lt__(self, other: Order) -> bool:
        if other == EXACT:
            return True
        decay, power, logs = parts_of(-self + other)
        rates: dict[sp.Expr, sp.Expr] = {}
        for term in sp.Add.make_args(decay):
            rate, size = term.as_independent(EPSILON, as_Add=False)
            exponent = sp.Add(*(factor.as_base_exp()[1] for factor in sp.Mul.make_args(size) if factor != 1))
            rates[exponent] = rates.get(exponent, sp.S.Zero) + rate
        steepest_first = sorted(rates, key=lambda exponent: Scale(sp.S.Zero, exponent, sp.S.Zero, self.sign))
        gaps = (*(rates[exponent] for exponent in steepest_first), power, -logs)
        return next(filter(None, map(self.sign, gaps)), 0) > 0


def parts_of(order: Order) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """Its decay, power and logs."""
    if isinstance(order, Scale):
        return order.decay, order.power, order.logs
    return sp.S.Zero, sp.Rational(order.numerator, order.denominator), sp.S.Zero


class Ring:
    """The series with coefficients in a field, kept to `width` terms."""

    def __init__(self, field: Field, width: int) -> None:
        self.field = field
        self.budget = field.budget
        self.width = width
        self.zero = self.rest(EXACT)
        self.one = self.term(field.one)

    def vanishes(self, coefficient: Ratio) -> bool:
        """Whether it is 0 by a relation that the field ignores, such as (√x)² = x."""
        return False

    def term(self, coefficient: Ratio, order: Order = 0) -> Series:
        return Series(self, [(order, coefficient)] if coefficient else [], EXACT)

    def rest(self, order: Order) -> Series:
        """O(ε^order)."""
        return Series(self, [], order)

    def series(self, terms: Mapping[Order, Ratio], rest: Order) -> Series:
        kept = sorted(order for order, coefficient in terms.items() if coefficient and order < rest)
        if len(kept) > self.width:
            rest = kept[self.width]
        return Series(self, [(order, terms[order]) for order in kept[: self.width]], rest)

    def sum(self, parts: Iterable[Series]) -> Series:
        """Truncated only at the end, so that terms which cancel cost no width."""
        parts = [part for part in parts if part]
        if len(parts) < 2:
            return parts[0] if parts else self.zero
        rest = min(part.rest for part in parts)
        alike: dict[Order, list[Ratio]] = {}
        for part in parts:
            for order, coefficient in part.terms:
                if order < rest:
                    alike.setdefault(order, []).append(coefficient)
        return self.series({order: _total(coefficients) for order, coefficients in alike.items()}, rest)


class Series:
    """Σ coefficient · ε^order over the `terms`, which rise and are not 0, plus O(ε^rest). Only an exact 0 is false."""

    __slots__ = ("rest", "ring", "terms")

    def __init__(self, ring: Ring, terms: list[tuple[Order, Ratio]], rest: Order) -> None:
        self.ring = ring
        self.terms = terms
        self.rest = rest

    @property
    def order(self) -> Order:
        """That of its first term, or else of its rest."""
        return self.terms[0][0] if self.terms else self.rest

    @property
    def leading(self) -> tuple[Order, Ratio]:
        if not self:
            raise ZeroDivisionError
        if not self.terms:
            raise TooFewTermsError
        return self.terms[0]

    def below(self, rest: Order) -> Series:
        """Itself + O(ε^rest)."""
        if self.rest <= rest:
            return self
        return Series(self.ring, [term for term in self.terms if term[0] < rest], rest)

    def shifted(self, order: Order) -> Series:
        """Itself · ε^order."""
        if order == 0:
            return self
        return Series(self.ring, [(own + order, value) for own, value in self.terms], self.rest + order)

    def cleaned(self) -> Series:
        """Without the terms that are 0 in disguise."""
        terms = [term for term in self.terms if not self.ring.vanishes(term[1])]
        return self if len(terms) == len(self.terms) else Series(self.ring, terms, self.rest)

    def __bool__(self) -> bool:
        return bool(self.terms) or self.rest != EXACT

    def __neg__(self) -> Series:
        return Series(self.ring, [(order, -coefficient) for order, coefficient in self.terms], self.rest)

    def __add__(self, other: Series) -> Series:
        return self.ring.sum((self, other)) if self and other else self or other

    def __sub__(self, other: Series) -> Series:
        return self + -other

    def __mul__(self, other: Series) -> Series:
        ring = self.ring
        if self is ring.one or other is ring.one:
            return other if self is ring.one else self
        if not (self and other):
            return ring.zero
        rest = min(self.order + other.rest, self.rest + other.order)
        pairs: dict[Order, list[tuple[Ratio, Ratio]]] = {}
        for left, a in self.terms:
            for right, b in other.terms:
                if left + right < rest:
                    pairs.setdefault(left + right, []).append((a, b))
        terms: list[tuple[Order, Ratio]] = []
        for order in sorted(pairs):
            if len(terms) == ring.width:
                return Series(ring, terms, order)
            if coefficient := _total([a * b for a, b in pairs[order]]):
                terms.append((order, coefficient))
        return Series(ring, terms, rest)

    def __rmul__(self, factor: int) -> Series:
        return self.ring.term(self.ring.field(factor)) * self

    def __truediv__(self, other: Series) -> Series:
        """By long division, which ends where the quotient is a finite sum."""
        if other is self.ring.one:
            return self
        other = other.cleaned()
        first, divisor = other.leading
        known = min(self.rest, self.order + other.rest + -first)
        remainder = {order: value for order, value in self.terms if order < known}
        terms: list[tuple[Order, Ratio]] = []
        while remainder and len(terms) < self.ring.width:
            lowest = min(remainder)
            factor = remainder.pop(lowest) / divisor
            terms.append((lowest + -first, factor))
            for order, coefficient in other.terms[1:]:
                if (at := terms[-1][0] + order) < known:
                    remainder[at] = remainder.get(at, self.ring.field.zero) - factor * coefficient
                    if not remainder[at]:
                        del remainder[at]
        return Series(self.ring, terms, min(remainder, default=known) + -first)

    def __pow__(self, power: int) -> Series:
        if power < 0:
            return self.ring.one / self**-power
        if power < 2:
            return self if power else self.ring.one
        half = self ** (power // 2)
        return half * half * self if power % 2 else half * half


def _total(ratios: list[Ratio]) -> Ratio:
    """In halves, or a sum of n distinct terms would be copied n times."""
    middle = len(ratios) // 2
    return _total(ratios[:middle]) + _total(ratios[middle:]) if middle else ratios[0]

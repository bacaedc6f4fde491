"""Lengths of time, rates and coefficients, in forms that are quick to add, compare and hash.

A length is counted in ticks, and a rate in a unit of its own. Both units are chosen so that a rational constant is a
Python integer. Any other is a `Form`, whose comparisons become conditions.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import cache
from typing import Any, Protocol

import flint
import sympy as sp

from symspn.calculus.budget import Budget
from symspn.errors import UnsolvableError

Constant = Any  # an int, a Form, or for a length ±inf
Polynomial = Any  # flint.fmpq_mpoly


class Judge(Protocol):
    """What decides the order of expressions with symbols, and keeps the conditions."""

    def default_sign(self, value: sp.Expr) -> int | None: ...

    def compare(self, left: sp.Expr, right: sp.Expr) -> int: ...

    def assume_at_tie(self, value: sp.Expr) -> None: ...

    def typical(self, value: sp.Expr) -> float: ...


class RingTooSmallError(Exception):
    """The work must start again in a ring with more indeterminates."""


class Form:
    """A sum of rational multiples of SymPy products.

    Its comparisons are for the edges of densities, and follow `Ring.side`.
    """

    __slots__ = ("_hash", "ring", "terms")

    def __init__(self, terms: dict[sp.Expr, Fraction], ring: Ring) -> None:
        self.terms = terms
        self.ring = ring
        self._hash = hash(frozenset(terms.items()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self.terms == other.terms

    def __add__(self, other: Constant) -> Constant:
        if isinstance(other, float):
            return other
        if other == 0:
            return self
        terms = dict(self.terms)
        for product, multiple in _terms_of(other).items():
            terms[product] = terms.get(product, 0) + multiple
        return self.ring.constant(terms)

    def __mul__(self, other: Constant) -> Constant:
        total: dict[sp.Expr, Fraction] = {}
        for left, a in self.terms.items():
            for right, b in _terms_of(other).items():
                number, product = (left * right).as_coeff_Mul()
                total[product] = total.get(product, 0) + a * b * Fraction(number.p, number.q)
        return self.ring.constant(total)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Form:
        return Form({product: -multiple for product, multiple in self.terms.items()}, self.ring)

    def __sub__(self, other: Constant) -> Constant:
        return self + -other

    def __rsub__(self, other: Constant) -> Constant:
        return -self + other

    def __lt__(self, other: Constant) -> bool:
        return self.ring.side(self - other) < 0

    def __gt__(self, other: Constant) -> bool:
        return self.ring.side(self - other) > 0

    def __le__(self, other: Constant) -> bool:
        return self.ring.side(self - other) <= 0

    def __ge__(self, other: Constant) -> bool:
        return self.ring.side(self - other) >= 0


def _terms_of(constant: Constant) -> Mapping[sp.Expr, Fraction]:
    return constant.terms if isinstance(constant, Form) else {sp.S.One: constant}


def common_denominator(values: Iterable[sp.Expr]) -> int:
    """Of the rational terms of these sums."""
    return math.lcm(*(term.q for value in values for term in sp.Add.make_args(value) if term.is_Rational))


class Ring:
    """Polynomials over the rationals in some instants, and in `quantities`: symbols, reciprocals and other numbers.

    Relations between the quantities are ignored, as in a `Field`. There are `ticks` in a unit of time, and `per_rate`
    in a unit of rate, so an exponent is counted in their product. The first instant is the origin, and is 0.
    """

    def __init__(
        self, judge: Judge, budget: Budget, ticks: int, per_rate: int, instants: int, spare: int, leaning: int
    ) -> None:
        self.leaning = leaning
        self.judge = judge
        self.budget = budget
        self.ticks = ticks
        self.per_rate = per_rate
        self.context = flint.fmpq_mpoly_ctx.get(("x", instants + spare), "lex")
        self.zero = self.context.constant(0)
        self.one = self.context.constant(1)
        self.instants = [self.zero, *self.context.gens()[1:instants]]
        self.spare = self.context.gens()[instants:]
        self.quantities: list[sp.Expr] = []
        self.polynomial = cache(self._polynomial)
        self.of_length = cache(lambda length: self._polynomial(self.time(length)))
        self.reciprocal = cache(self._reciprocal)
        self.substitutions: dict[Any, Any] = {}
        self._signs: dict[Form, int] = {}
        self._sides: dict[Form, int] = {}
        self._drifts: dict[sp.Expr, float] = {}

    def constant(self, terms: Mapping[sp.Expr, Fraction]) -> Constant:
        left = {product: multiple for product, multiple in terms.items() if multiple}
        rational = left.get(sp.S.One, 0)
        return int(rational) if len(left) == bool(rational) and rational.denominator == 1 else Form(left, self)

    def length(self, time: sp.Expr) -> Constant:
        return math.inf if time is sp.oo else self._counted(time, self.ticks)

    def rate(self, rate: sp.Expr) -> Constant:
        return self._counted(rate, self.per_rate)

    def exponent(self, exponent: sp.Expr) -> Constant:
        return self._counted(exponent, self.ticks * self.per_rate)

    def time(self, length: Constant) -> sp.Expr:
        return sp.S(length) if isinstance(length, float) else _expression(length, self.ticks)

    def rate_of(self, rate: Constant) -> sp.Expr:
        return _expression(rate, self.per_rate)

    def exponent_of(self, exponent: Constant) -> sp.Expr:
        return _expression(exponent, self.ticks * self.per_rate)

    def typical(self, length: Constant) -> float:
        """In ticks, without any condition."""
        return self.judge.typical(_expression(length, 1)) if isinstance(length, Form) else length

    def compare(self, left: Constant, right: Constant) -> int:
        """The sign of left − right, for two lengths. A tie between symbols is a condition."""
        difference = 0 if left == right else left - right
        if not isinstance(difference, Form):
            return (difference > 0) - (difference < 0)
        if difference not in self._signs:
            parts = ({k: sign * x for k, x in difference.terms.items() if sign * x > 0} for sign in (1, -1))
            self._signs[difference] = self.judge.compare(*(self.time(self.constant(part)) for part in parts))
        return self._signs[difference]

    def side(self, length: Constant) -> int:
        """Its sign. Where symbols tie at their defaults, a ring with a `leaning` moves them all a little one way.

        Only a weak inequality is then assumed, so that a formula which is continuous there holds beyond the tie.
        """
        if not (self.leaning and isinstance(length, Form)):
            return self.compare(length, 0)
        if length not in self._sides:
            time = self.time(length)
            if (
                self.judge.default_sign(time) == 0
                and time.free_symbols
                and not (time.is_nonnegative or time.is_nonpositive)
            ):
                drift = sum(x * self._drift(product) for product, x in length.terms.items() if product.free_symbols)
                self._sides[length] = self.leaning if drift > 0 else -self.leaning
                self.judge.assume_at_tie(self._sides[length] * time)
            else:
                self._sides[length] = self.compare(length, 0)
        return self._sides[length]

    @property
    def has_ties(self) -> bool:
        """Whether some comparison of symbols has come out as an equation."""
        return 0 in self._signs.values()

    def _drift(self, product: sp.Expr) -> float:
        """No rational combination of powers of e vanishes."""
        return self._drifts.setdefault(product, math.exp(len(self._drifts) / 7))

    def _counted(self, value: sp.Expr, unit: int) -> Constant:
        terms = (value if value.is_Atom else sp.expand_mul(value)).as_coefficients_dict()
        exact = {product: sp.Rational(multiple) for product, multiple in terms.items()}
        return self.constant({product: Fraction(x.p, x.q) * unit for product, x in exact.items()})

    def _polynomial(self, value: sp.Expr) -> Polynomial:
        if value.is_Rational:
            return self.context.constant(flint.fmpq(value.p, value.q))
        if value.is_Add:
            return sum(map(self.polynomial, value.args), self.zero)
        if value.is_Mul:
            return math.prod(map(self.polynomial, value.args), start=self.one)
        if value.is_Pow and value.exp.is_Integer and value.exp != -1:
            return self.polynomial(value.base if value.exp > 0 else 1 / value.base) ** abs(int(value.exp))
        if value not in self.quantities:
            if len(self.quantities) == len(self.spare):
                raise RingTooSmallError("quantities")
            self.quantities.append(value)
        return self.spare[self.quantities.index(value)]

    def _reciprocal(self, rate: Constant) -> Polynomial:
        if not isinstance(rate, Form):
            return self.context.constant(flint.fmpq(self.per_rate, rate))
        multiple, rest = self.rate_of(rate).as_content_primitive()
        if rest.is_number and self.judge.default_sign(rest) == 0:
            raise UnsolvableError(
                "two rates are equal in a way that the algebra cannot see; write them in the same form"
            )
        sign = -1 if rest.could_extract_minus_sign() else 1
        return self.polynomial(sign / multiple) * self.polynomial(1 / (sign * rest))


def _expression(constant: Constant, unit: int) -> sp.Expr:
    multiples = _terms_of(constant).items()
    return sp.Add(*(sp.Rational(x.numerator, x.denominator * unit) * product for product, x in multiples))

"""Pieces as closed forms, in which what is still to be integrated becomes an `Integral`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache

import sympy as sp

from symspn.calculus.budget import TERM_COST
from symspn.calculus.field import Field, Ratio
from symspn.calculus.integrate import BOUND_VARIABLES, Convergence, X, integrate
from symspn.calculus.piecewise import zones
from symspn.calculus.piecewise.constants import Polynomial, Ring
from symspn.calculus.piecewise.density import Density
from symspn.calculus.piecewise.terms import Factor, Opaque, Piece, moved_factors, substituted
from symspn.calculus.piecewise.zones import Instant

# (function, k, z, low, high) ↦ ∫ xᵏ e^(zx) function(x) dx, or None to leave it to the table.
Moments = Callable[[Opaque, int, sp.Expr, sp.Expr, sp.Expr], sp.Expr | None]
MOST_NESTED = len(BOUND_VARIABLES)


def expression_of(ring: Ring, piece: Piece, instants: Sequence[sp.Expr] = ()) -> sp.Expr:
    """The formula of a piece, at these instants after x₀."""
    places = [sp.S.Zero, *instants]
    unused = [sp.S.Zero] * (len(ring.instants) - len(places))
    names = [*places, *unused, *ring.quantities]
    terms = []
    for (rates, exponent), polynomial in piece.terms.items():
        ring.budget.spend(TERM_COST * len(polynomial))
        monomials = (
            sp.Rational(int(c.p), int(c.q)) * sp.Mul(*(x ** int(k) for x, k in zip(names, powers, strict=False) if k))
            for powers, c in polynomial.terms()
        )
        growth = sp.Add(*(ring.rate_of(rate) * x for rate, x in zip(rates, places, strict=True)))
        terms.append(sp.Add(*monomials) * sp.exp(ring.exponent_of(exponent)) * sp.exp(growth))
    return sp.Add(*terms) * _product(ring, piece.factors, places)


def _product(ring: Ring, factors: Iterable[Factor], places: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Mul(*(f.expression.subs(X, places[i] - places[j] + ring.time(offset)) for f, i, j, offset in factors))


def nested_integral(ring: Ring, piece: Piece, limits: Sequence[zones.Limits], given: Sequence[sp.Expr] = ()) -> sp.Expr:
    """Over the variables after the `given` ones, on one cell of the piece's zone."""
    variables = BOUND_VARIABLES[len(given) :][: len(limits)]
    places = [sp.S.Zero, *given, *variables]

    def at(instant: Instant | None, far: sp.Expr) -> sp.Expr:
        return far if instant is None else places[instant.variable] + ring.time(instant.offset)

    ranges = [(x, at(lower, -sp.oo), at(upper, sp.oo)) for x, (lower, upper) in zip(variables, limits, strict=True)]
    integrand = sp.factor_terms(expression_of(ring, piece, places[1:]))
    constant, rest = integrand.as_independent(*variables, as_Add=False)
    return constant * sp.Integral(rest, *reversed(ranges)) if ranges else integrand


class Writer:
    """Turns numbers, which are densities without a visible instant, into ratios of a field.

    A single integral is split by its monomials, so that equal ones cancel; but if those on one range are shorter as
    one integrand, as the means of two delays less that of their minimum are, they are joined.
    """

    def __init__(self, ring: Ring, field: Field, converges: Convergence, moments: Moments) -> None:
        self._ring = ring
        self._field = field
        self._converges = converges
        self._moments = moments
        self._single = cache(self._single_integral)

    def __call__(self, number: Density) -> Ratio:
        field = self._field
        ring = self._ring
        parts = []
        ranges: dict[tuple[sp.Expr, sp.Expr], dict[tuple[tuple[Factor, ...], int, sp.Expr], Ratio]] = {}
        for piece in number:
            if len(piece.zone) == 1:
                closed = (
                    self._coefficient(p) * field(sp.exp(ring.exponent_of(c))) for (_, c), p in piece.terms.items()
                )
                parts.append(field.sum(closed) * field(_product(ring, piece.factors, [sp.S.Zero])))
            elif len(piece.zone) == 2:
                self._collect(piece, ranges)
            else:
                parts += (field(nested_integral(ring, piece, limits)) for _, limits in zones.cells(piece.zone, 1))
        return field.sum([*parts, *(self._over(*limits, monomials) for limits, monomials in ranges.items())])

    def _collect(self, piece: Piece, ranges: dict) -> None:
        """The variable becomes the argument of the first factor."""
        ring = self._ring
        field = self._field
        first = next(factor for factor in piece.factors if factor.has(1))
        images = (Instant(0), Instant(1, -first.offset)) if first.later else (Instant(1, -first.offset), Instant(0))
        low = ring.time(first.offset - piece.zone[first.earlier][first.later])
        high = ring.time(first.offset + piece.zone[first.later][first.earlier])
        moved = moved_factors(piece.factors, images)
        factors = tuple(factor for factor in moved if factor.has(1))
        constant = field(_product(ring, (x for x in moved if not x.has(1)), [sp.S.Zero, sp.S.Zero]))
        monomials = ranges.setdefault((low, high), {})
        for (rates, exponent), polynomial in substituted(ring, piece.terms, images, 2).items():
            scale = constant * field(sp.exp(ring.exponent_of(exponent)))
            for power in range(int(polynomial.degrees()[1]) + 1):
                key = factors, power, ring.rate_of(rates[1])
                monomials[key] = monomials.get(key, field.zero) + scale * self._coefficient(polynomial, power)

    def _over(self, low: sp.Expr, high: sp.Expr, monomials: dict) -> Ratio:
        field = self._field
        terms = {key: coefficient for key, coefficient in monomials.items() if coefficient}
        split = field.sum(coefficient * field(self._single(*key, low, high)) for key, coefficient in terms.items())
        if len(terms) < 2 or not any(
            len(key[0]) > 1 and self._single(*key, low, high).has(sp.Integral) for key in terms
        ):
            return split
        integrand = field.sum(coefficient * field(self._integrand(*key)) for key, coefficient in terms.items())
        constant, rest = sp.factor(integrand.expanded()).as_independent(X, as_Add=False)
        if constant.could_extract_minus_sign():
            constant, rest = -constant, _negated(rest)
        variable = BOUND_VARIABLES[0]
        joined = constant * sp.Integral(rest.xreplace({X: variable}), (variable, low, high))
        is_shorter = not rest.has(variable) and sp.count_ops(joined) < sp.count_ops(split.expanded())
        return field(joined) if is_shorter else split

    def _integrand(self, factors: tuple[Factor, ...], power: int, rate: sp.Expr) -> sp.Expr:
        return X**power * sp.exp(rate * X) * _product(self._ring, factors, [sp.S.Zero, X])

    def _single_integral(
        self, factors: tuple[Factor, ...], power: int, rate: sp.Expr, low: sp.Expr, high: sp.Expr
    ) -> sp.Expr:
        known = self._moments(factors[0].function, power, rate, low, high) if len(factors) == 1 else None
        return integrate(self._integrand(factors, power, rate), low, high, self._converges) if known is None else known

    def _coefficient(self, polynomial: Polynomial, power: int = 0) -> Ratio:
        """Of a power of x₁. The quantities are put over one denominator, so that only one gcd is needed."""
        field = self._field
        first = len(self._ring.instants)
        terms = [(powers[first:], c) for powers, c in polynomial.terms() if powers[1] == power]
        degrees = {k: int(degree) for k, degree in enumerate(polynomial.degrees()[first:]) if degree > 0}
        ratios = {k: field(self._ring.quantities[k]) for k in degrees}
        factor = cache(lambda k, n: ratios[k].parts[0] ** n * ratios[k].parts[1] ** (degrees[k] - n))
        common = math.lcm(*(int(c.q) for _, c in terms))
        top = field.context.constant(0)
        for powers, c in terms:
            term = math.prod((factor(k, int(powers[k])) for k in degrees), start=field.context.constant((c * common).p))
            field.budget.spend(len(term) * len(degrees) + len(top))
            top += term
        return field.ratio(top, math.prod((factor(k, 0) for k in degrees), start=field.context.constant(common)))


def _negated(product: sp.Expr) -> sp.Expr:
    """With the sign taken into a sum among the factors, as in 1 − F·G."""
    factors = list(sp.Mul.make_args(product))
    k = next((k for k, factor in enumerate(factors) if factor.is_Add), 0)
    return sp.Mul(*factors[:k], -factors[k], *factors[k + 1 :])

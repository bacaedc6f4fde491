"""The formula of one piece: an expolynomial in some instants x₀, x₁, …, times the factors that are not expolynomial.

    Σ p(x) · exp(c + Σ rᵢxᵢ) · Π g(xᵢ − xⱼ + d)

It depends only on differences of instants, so the rates rᵢ add up to 0, and p is written with x₀ = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy as sp

from symspn.calculus.piecewise.constants import Constant, Polynomial, Ring, RingTooSmallError
from symspn.calculus.piecewise.zones import Instant, Zone

# (the rates, c) -> p
Terms = dict[tuple[tuple[Constant, ...], Constant], Polynomial]
# Empirical, in the products of a `Budget`: what Python adds to each polynomial, and what FLINT takes for each term.
_POLYNOMIAL_COST = 1100
_TERM_COST = 60
_DEAR_DEGREE = 6  # at which a term costs twice as much


@dataclass(frozen=True, eq=False)
class Opaque:
    """A function on (low, high) that is no expolynomial: a density with its `tail`, or a tail that falls from `mass`.

    `number` orders such functions, and `source` is for whoever has to evaluate this one.
    """

    number: int
    expression: sp.Expr
    low: Constant
    high: Constant
    mass: Polynomial
    tail: Opaque | None
    source: Any


class Factor(NamedTuple):
    """function(x[later] − x[earlier] + offset)."""

    function: Opaque
    later: int
    earlier: int
    offset: Constant

    def has(self, v: int) -> bool:
        return (self.later == v) != (self.earlier == v)


Factors = tuple[Factor, ...]


class Piece(NamedTuple):
    """The terms times the factors, on a zone."""

    zone: Zone
    factors: Factors
    terms: Terms


@dataclass(frozen=True, eq=False)
class Part:
    """A function of one length x on (low, high): Σ a · xᵏ · exp(c + rx) over its `monomials` (a, k, r, c).

    That is multiplied by the `opaque` function, if there is one.
    """

    low: Constant
    high: Constant
    monomials: tuple[tuple[Polynomial, int, Constant, Constant], ...]
    opaque: Opaque | None = None
    _known: dict[Any, Terms] = field(default_factory=dict)

    def terms(self, ring: Ring, size: int, i: int, j: int, offset: Constant) -> Terms:
        """At xᵢ − xⱼ + offset, among so many instants."""
        key = size, i, j, offset
        if key not in self._known:
            x = ring.instants[i] - ring.instants[j] + ring.of_length(offset)
            terms = self._known[key] = {}
            for coefficient, power, rate, exponent in self.monomials:
                rates = tuple(rate * ((k == i) - (k == j)) for k in range(size))
                add_terms(terms, {(rates, exponent + rate * offset): coefficient * x**power})
        return self._known[key]


def add_terms(total: Terms, terms: Terms) -> None:
    for key, polynomial in terms.items():
        if key not in total:
            total[key] = polynomial
        elif (summed := total[key] + polynomial).is_zero():
            del total[key]
        else:
            total[key] = summed


def charge(ring: Ring, terms: Terms) -> None:
    ring.budget.spend(_POLYNOMIAL_COST * len(terms) + _TERM_COST * sum(map(_weight, terms.values())))


def _weight(polynomial: Polynomial) -> float:
    """Its terms, each of which costs more with the degree, by Horner's rule and by the length of its fraction."""
    return len(polynomial) * (1 + int(polynomial.total_degree()) / _DEAR_DEGREE)


def scaled(terms: Terms, factor: Polynomial) -> Terms:
    return {key: polynomial * factor for key, polynomial in terms.items()}


def product(left: Terms, right: Terms) -> Terms:
    total: Terms = {}
    for (rates, exponent), factor in right.items():
        if exponent or any(rates):
            part = {
                (tuple([a + b for a, b in zip(own, rates, strict=True)]), c + exponent): polynomial * factor
                for (own, c), polynomial in left.items()
            }
        else:
            part = scaled(left, factor)
        add_terms(total, part)
    return total


def antiderivative(ring: Ring, terms: Terms, v: int) -> Terms:
    """By x[v], which is not x₀: ∫ p e^(rx) dx = e^(rx) · (p/r − p′/r² + p″/r³ − …)."""
    result = {}
    for key, polynomial in terms.items():
        if rate := key[0][v]:
            reciprocal = ring.reciprocal(rate)
            step = polynomial * reciprocal
            total = step
            while not (slope := step.derivative(v)).is_zero():
                step = -slope * reciprocal
                total = total + step
                ring.budget.spent += _POLYNOMIAL_COST + _TERM_COST * len(step)
            result[key] = total
        else:
            result[key] = polynomial.integral(v)
    return result


def derivative(ring: Ring, terms: Terms, v: int) -> Terms:
    """By x[v], which is not x₀."""
    slopes = {key: p.derivative(v) + p * ring.polynomial(ring.rate_of(key[0][v])) for key, p in terms.items()}
    return {key: slope for key, slope in slopes.items() if not slope.is_zero()}


def substituted(ring: Ring, terms: Terms, images: tuple[Instant, ...], size: int) -> Terms:
    """In so many new variables, with each old one replaced by its image."""
    if images not in ring.substitutions:
        ring.substitutions[images] = _arguments(ring, images)
    arguments = ring.substitutions[images]
    total: Terms = {}
    for (old, exponent), polynomial in terms.items():
        rates = [0] * size
        for rate, (variable, offset) in zip(old, images, strict=True):
            if rate:
                rates[variable] += rate
                exponent += rate * offset
        moved = polynomial if arguments is None or polynomial.is_constant() else polynomial.compose(*arguments)
        if not moved.is_zero():
            add_terms(total, {(tuple(rates), exponent): moved})
    charge(ring, total)
    return total


def with_factors(terms: Terms, factors: Sequence[Factor]) -> tuple[Factors, Terms]:
    """The factors in their one order, less the tails that are taken at one of their ends, where they are known."""
    kept = []
    for factor in factors:
        if factor.later != factor.earlier:
            kept.append(factor)
        elif factor.offset == factor.function.low:
            terms = scaled(terms, factor.function.mass)
        elif factor.offset == factor.function.high:
            terms = {}
        else:
            kept.append(Factor(factor.function, 0, 0, factor.offset))
    return tuple(sorted(kept, key=lambda x: (x.function.number, x.later, x.earlier, hash(x.offset)))), terms


def moved_factors(factors: Sequence[Factor], images: Sequence[Instant]) -> list[Factor]:
    return [
        Factor(function, images[i].variable, images[j].variable, offset + images[i].offset - images[j].offset)
        for function, i, j, offset in factors
    ]


def make_room(ring: Ring, size: int) -> None:
    if size > len(ring.instants):
        raise RingTooSmallError("instants")


def _arguments(ring: Ring, images: tuple[Instant, ...]) -> list[Polynomial] | None:
    """What each indeterminate becomes; None if none changes."""
    places = [ring.instants[variable] + ring.of_length(offset) for variable, offset in images]
    moved = [place - places[0] for place in places]
    if moved == ring.instants[: len(moved)]:
        return None
    return [ring.context.gen(0), *moved[1:], *ring.instants[len(moved) :], *ring.spare]

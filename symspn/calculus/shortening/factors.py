"""Polynomials as products of their factors, each of which is known by one object."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import flint

from symspn.calculus.field import factors_over_q
from symspn.calculus.shortening.nested import Base, Indeterminate, Product, added

Polynomial = Any  # flint.fmpq_mpoly
# Limits on work.
LARGEST_FACTORED = 5000  # terms
_HIGHEST_FACTORED = 48  # degree
_LARGEST_PART_FACTORED = 2500  # terms times degree
_DEEPEST_COLLECTED = 12
# Measured. The unit of work is about 3 microseconds, in which FLINT writes out this many characters of a polynomial,
_CHARACTERS = 25
_OVERHEAD = 25  # and Python adds this many units to each.

Term = tuple[tuple[int, ...], flint.fmpq]


class Factor(Base):
    """A polynomial that is yet to be written.

    Its `cost` is a guess for one without structure, which grows with its terms. `least_cost` is a guess for one that
    nests well, with each indeterminate written once for each of its powers.
    """

    def __init__(self, polynomial: Polynomial, indeterminates: Sequence[Indeterminate], number: int) -> None:
        self.polynomial = polynomial
        self.number = number
        self.degrees = {
            x: int(degree) for x, degree in zip(indeterminates, polynomial.degrees(), strict=True) if degree
        }
        self.is_fragile = any(x.is_fragile for x in self.degrees)
        terms = len(polynomial)
        # Each indeterminate is written at least once, and each term beyond those adds about one of them.
        weights = [x.cost + 1 + (degree > 1) for x, degree in self.degrees.items()]
        self.cost = sum(weights) - 1 + (terms - 2) * (0.5 + sum(weights) / len(weights))
        steps = sum((x.cost + 1) * min(degree, terms - 1) ** 0.5 for x, degree in self.degrees.items())
        self.least_cost = steps + 2 * math.log2(terms) - 2

    @cached_property
    def has_unit_coefficients(self) -> bool:
        return all(abs(coefficient) == 1 for coefficient in self.polynomial.coeffs())

    @cached_property
    def has_both_signs(self) -> bool:
        return bool(min(self.polynomial.coeffs()) < 0)


class Ring:
    """The polynomials over ℚ in some indeterminates. `work` counts what has been done with them."""

    def __init__(self, indeterminates: Sequence[Indeterminate]) -> None:
        self.context = flint.fmpq_mpoly_ctx.get(("x", len(indeterminates)), "lex")
        self.mirror = flint.fmpq_mpoly_ctx.get(self.context.names()[::-1], "lex")
        self.indeterminates = indeterminates
        self.variables = dict(zip(indeterminates, self.context.gens(), strict=True))
        self.one = self.context.constant(1)
        self.work = 0
        self._factors: dict[str, Factor] = {}
        self._factored: dict[str, Product] = {}

    def factored(self, polynomial: Polynomial, is_part: bool = True) -> Product:
        """A polynomial other than 0, as a product of indeterminates and of factors, irreducible unless it is long.

        The search meets many parts for each whole formula, so it gives up sooner on those.
        """
        content = polynomial.term_content()
        leading = polynomial.leading_coefficient()
        outside = self.term(content.degrees(), leading)
        self.work += _OVERHEAD
        if len(polynomial) == 1:
            return outside
        monic = polynomial / (content * leading)
        key = str(monic)
        self.work += len(key) // _CHARACTERS
        if key not in self._factored:
            degree = int(max(monic.degrees()))
            is_long = len(monic) > LARGEST_FACTORED or (is_part and len(monic) * degree > _LARGEST_PART_FACTORED)
            self.work += _OVERHEAD + 2 * len(key) // _CHARACTERS
            if is_long or degree > _HIGHEST_FACTORED or len(monic) == 2:
                self._factored[key] = self.whole(monic)
            else:
                self.work += len(monic) * (degree + sum(map(bool, monic.degrees()))) // 2
                number, factors = factors_over_q(monic)
                self._factored[key] = Product(number, {self._factor(factor): int(power) for factor, power in factors})
        return outside * self._factored[key]

    def whole(self, polynomial: Polynomial) -> Product:
        """A polynomial of several terms, none of whose indeterminates divides it, as a number times one factor."""
        leading = polynomial.leading_coefficient()
        number = leading / math.lcm(*(int(coefficient.q) for coefficient in (polynomial / leading).coeffs()))
        return Product(number, {self._factor(polynomial / number): 1})

    def multiplied(self, powers: Iterable[tuple[Factor, int]]) -> Polynomial:
        return math.prod((factor.polynomial**power for factor, power in powers), start=self.one)

    def collected(self, factor: Factor) -> Product:
        """The factor by the powers of one indeterminate after another, the longest first. This needs no search."""
        order = sorted(factor.degrees, key=lambda x: (-x.cost, -factor.degrees[x]))[:-1]
        return self._collected(list(factor.polynomial.terms()), order[:_DEEPEST_COLLECTED])

    def _collected(self, terms: list[Term], order: list[Indeterminate]) -> Product:
        if len(terms) == 1:
            return self.term(*terms[0])
        if not order or len(terms) == 2:
            return added(self.term(*term) for term in terms)
        groups: dict[int, list[Term]] = {}
        for term in terms:
            groups.setdefault(term[0][order[0].position], []).append(term)
        first, *others = (self._collected(group, order[1:]) for group in groups.values())
        return added([first, *others]) if others else first

    def term(self, powers: Iterable[int], number: flint.fmpq) -> Product:
        return Product(number, {x: int(power) for x, power in zip(self.indeterminates, powers, strict=True) if power})

    def _factor(self, polynomial: Polynomial) -> Factor:
        key = str(polynomial)
        if key not in self._factors:
            self._factors[key] = Factor(polynomial, self.indeterminates, len(self._factors))
        return self._factors[key]


def coefficients(polynomial: Polynomial, variable: Polynomial) -> list[Polynomial]:
    """Of the powers 0, 1, 2, … of the variable."""
    found = []
    while not polynomial.is_zero():
        polynomial, coefficient = divmod(polynomial, variable)
        found.append(coefficient)
    return found

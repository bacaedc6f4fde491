"""The ways to write a polynomial, or a product of powers of polynomials, in terms of simpler ones.

Each is an identity of polynomials, and gives a tree whose leaves are factors that are yet to be written.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from symspn.calculus.shortening.factors import LARGEST_FACTORED, Factor, Polynomial, Ring, coefficients
from symspn.calculus.shortening.nested import ONE, Indeterminate, Product, added

Powers = dict[Factor, int]
Fraction = tuple[Polynomial, Polynomial]

# Limits on work.
_MOST_DIVISORS = 4
_MOST_MULTIPLES = 2
_MOST_TRIED_TERMS = 12
_LARGEST_DIVIDED = 300  # terms
_LARGEST_NEWTON = 20_000  # terms times degree
_MOST_FOLDS = 3  # Σ k²xᵏ needs (1 − x)³
_FOLDED_SHARE = 0.55  # of the terms, by eye: if more are left, the sum was not geometric but lucky
_SHORTEST_FOLDED = 5  # terms, by eye: 1 + x + x² + x³ reads as well as a quotient, and has no pole


# In operations, by eye: what a sum must save if its terms do not show in what it came from.
_REGROUPED = 1.6  # x² + 2x + 2 as (x + 1)² + 1
_EUCLIDEAN = 0.9  # a step towards a continued fraction
_PARTIAL = -0.4  # a partial fraction, which is expected


class Split(NamedTuple):
    """The terms of a sum, and its handicap."""

    terms: list[Product]
    handicap: float = 0

    def times(self, factor: Product) -> Split:
        return Split([term * factor for term in self.terms], self.handicap)


class Rewritings:
    """Calling it gives the rewritings of a product of powers of factors."""

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self._splits: dict[Factor, list[Split]] = {}

    def __call__(self, powers: Powers) -> Iterator[Product]:
        if len(powers) == 1:
            [factor] = powers
            yield from self._folded(factor.polynomial)
            yield from self._at_roots_of_unity(factor)
            yield from (added(*split) for split in self._splits_of(factor))
            return
        yield from self._rejoined(powers)
        for side in (1, -1):
            above = {factor: side * power for factor, power in powers.items() if side * power > 0}
            below = {factor: -side * power for factor, power in powers.items() if side * power < 0}
            if above and below:
                yield from (form**side for form in self._of_quotient(above, below))

    def _splits_of(self, factor: Factor) -> Iterator[Split]:
        """One by one, since the work may run out among those of a long polynomial."""
        if factor in self._splits:
            yield from self._splits[factor]
            return
        splits = []
        for x in sorted(factor.degrees, key=lambda x: -x.cost):
            for parts in self._in_powers_of(factor, x):
                splits.append(self._factored(parts))
                yield splits[-1]
        if len(factor.polynomial) <= _LARGEST_DIVIDED:
            divisors = [divisor.polynomial for divisor in _likely_divisors(splits)]
            divided = (self._divided(factor.polynomial, divisor, _REGROUPED) for divisor in divisors)
            for split in itertools.chain(*divided, self._completed_powers(factor.polynomial)):
                splits.append(split)
                yield split
        self._splits[factor] = splits

    def _in_powers_of(self, factor: Factor, x: Indeterminate) -> Iterator[list[Polynomial]]:
        """A step of Horner's scheme in x, in 1/x, in 1 − x and in 1/x − 1; and all the powers of x apart."""
        polynomial = factor.polynomial
        variable = self._ring.variables[x]
        degree = factor.degrees[x]
        for power in sorted({1, degree}):
            lower = polynomial % variable**power
            yield [lower, polynomial - lower]
        if 1 < degree < len(polynomial) - 1:
            yield [coefficient * variable**k for k, coefficient in enumerate(coefficients(polynomial, variable))]
        if factor.has_both_signs:
            at_one = polynomial.subs({x.position: 1})
            for part in (at_one, at_one * variable**degree):
                yield [part, polynomial - part]

    def _factored(self, parts: Iterable[Polynomial], handicap: float = 0) -> Split:
        return Split([self._ring.factored(part) for part in parts if not part.is_zero()], handicap)

    def _divided(self, polynomial: Polynomial, divisor: Polynomial, handicap: float) -> Iterator[Split]:
        """Remainder and multiple, with the indeterminates in either order; and with a quotient of one term."""
        ring = self._ring

        def split(multiple: Polynomial, remainder: Polynomial) -> Split:
            is_partition = len(multiple) + len(remainder) == len(polynomial)
            return self._factored([multiple, remainder], 0 if is_partition else handicap)

        remainders = []
        # A remainder can be far longer than the dividend.
        if max(len(polynomial), len(divisor)) <= _LARGEST_DIVIDED:
            mirrored = polynomial.project_to_context(ring.mirror) % divisor.project_to_context(ring.mirror)
            remainders = [polynomial % divisor, mirrored.project_to_context(ring.context)]
            ring.work += sum(map(len, remainders)) + len(polynomial) * len(divisor) // 50
        for remainder in remainders:
            if 0 < len(remainder) <= len(polynomial) and remainder != polynomial:
                yield split(polynomial - remainder, remainder)
        trials = [
            (polynomial * below - divisor * above, above, below)
            for below in _end_terms(divisor, 1)
            for above in _end_terms(polynomial, _MOST_TRIED_TERMS // 2)
        ]
        ring.work += len(trials) * (3 + len(polynomial) // 10)
        shorter = [trial for trial in trials if 0 < len(trial[0]) <= max(len(polynomial), len(divisor))]
        for remainder, above, below in sorted(shorter, key=lambda trial: len(trial[0]))[: 2 * _MOST_MULTIPLES]:
            yield split(divisor * above, remainder).times(ring.factored(below) ** -1)

    def _completed_powers(self, polynomial: Polynomial) -> Iterator[Split]:
        """(a + b)ⁿ and one more term, where the first or the last two terms are as aⁿ and n·aⁿ⁻¹·b."""
        count = len(polynomial)
        if count < 3:
            return
        for first, second in ((0, 1), (count - 1, count - 2)):
            a, b = _coprime(_term(polynomial, first), _term(polynomial, second))
            for n in range(max(3, count - 2), count + 1):
                scale = (n * a) ** n
                power = _term(polynomial, first) * (n * a + b) ** n
                rest = polynomial * scale - power
                if len(rest) == 1:
                    yield self._factored([power, rest], _REGROUPED).times(self._ring.factored(scale) ** -1)

    def _at_roots_of_unity(self, factor: Factor) -> Iterator[Product]:
        """Newton's form c₀ + (x^a − 1)(c₁ + (x^b − 1)(c₂ + …)), in x or in 1/x, where it has few steps.

        A constant delay d puts the powers of x = e^(−λd) in the places of the transforms G*(jλ).
        """
        ring = self._ring
        for x, degree in factor.degrees.items():
            if x.is_exponential and degree > 2 and len(factor.polynomial) * degree <= _LARGEST_NEWTON:
                for is_inverted in (True, False):
                    steps, last = _newton_steps(factor.polynomial, x.position, is_inverted)
                    ring.work += len(steps) * degree * len(factor.polynomial) // 20
                    if steps and not last.degrees()[x.position]:
                        form = ring.factored(last)
                        for value, step in reversed(steps):
                            form = (
                                added([ring.factored(value), ring.whole(step) * form])
                                if value
                                else ring.whole(step) * form
                            )
                        yield form

    def _folded(self, polynomial: Polynomial) -> Iterator[Product]:
        """Geometric sums: 1 + x + … + xⁿ⁻¹ = (1 − xⁿ)/(1 − x). The ratio x is that of two terms at either end."""
        count = len(polynomial)
        if count < _SHORTEST_FOLDED:
            return
        for first, second in ((0, 1), (count - 1, count - 2)):
            a, b = _coprime(_term(polynomial, first), _term(polynomial, second))
            for step in (a - b, a / a.leading_coefficient() - b / b.leading_coefficient()):
                self._ring.work += count
                for times in range(1, _MOST_FOLDS + 1):
                    folded = polynomial * step**times
                    if len(folded) <= _FOLDED_SHARE * count:
                        yield self._ring.whole(folded) / self._ring.whole(step) ** times

    def _rejoined(self, powers: Powers) -> Iterator[Product]:
        """Factors multiplied out again: 1 − x⁶ is shorter than its four factors, and so is a geometric sum."""
        ring = self._ring
        groups: dict[tuple[bool, tuple[Indeterminate, ...]], list[Factor]] = {}
        for factor, power in powers.items():
            if len(factor.polynomial) <= _LARGEST_DIVIDED:
                groups.setdefault((power > 0, tuple(factor.degrees)), []).append(factor)
        for group in groups.values():
            cyclotomic = [factor for factor in group if factor.has_unit_coefficients]
            for chosen in dict.fromkeys([tuple(group), tuple(cyclotomic), *itertools.combinations(group[:4], 2)]):
                if len(chosen) > 1:
                    power = min((powers[factor] for factor in chosen), key=abs)
                    joined = ring.multiplied((factor, 1) for factor in chosen)
                    rest = Product(ONE, powers) / Product(ONE, dict.fromkeys(chosen, power))
                    yield from (rest * form**power for form in (ring.whole(joined), *self._folded(joined)))

    def _of_quotient(self, above: Powers, below: Powers) -> Iterator[Product]:
        """Sums of which some term loses a factor of the denominator: the complement, a step of Euclid's algorithm
        or of partial fractions.
        """
        ring = self._ring
        whole = Product(ONE, above) / Product(ONE, below)
        for dividend in _parts(above):
            polynomial = ring.multiplied(dividend.items())
            divisors = [ring.multiplied(divisor.items()) for divisor in _parts(below)]
            splits = [self._divided(polynomial, divisor, _EUCLIDEAN) for divisor in divisors]
            if len(below) > 1 and len(polynomial) <= _LARGEST_DIVIDED:
                splits.append(self._partial_fractions(polynomial, below))
            if list(dividend.values()) == [1]:
                splits.append(self._splits_of(*dividend))
            rest = whole / Product(ONE, dividend)
            for split in itertools.chain(*splits):
                if len(split.terms) > 1 and any(factor in term.powers for term in split.terms for factor in below):
                    yield added(*split.times(rest))

    def _partial_fractions(self, polynomial: Polynomial, below: Powers) -> Iterator[Split]:
        """The numerators of the leading part at the root of one linear factor, or of each in turn, and of the rest."""
        if _most_terms(below) > _LARGEST_DIVIDED:
            return
        for x in dict.fromkeys(x for factor in below for x in factor.degrees):
            holding = [factor for factor in below if x in factor.degrees]
            linear = [y for y in holding if y.degrees[x] == 1 and len(y.polynomial) <= _MOST_TRIED_TERMS]
            if len(holding) > 1:
                parts = [self._leading_part(polynomial, below, factor, x) for factor in linear]
                parts = [(top, bottom) for top, bottom in parts if not (top.is_zero() or bottom.is_zero())]
                yield from (self._less(polynomial, [part]) for part in parts)
                if 1 < len(parts) <= _MOST_TRIED_TERMS:
                    yield self._less(polynomial, parts)

    def _leading_part(self, polynomial: Polynomial, below: Powers, factor: Factor, x: Indeterminate) -> Fraction:
        """c · (the other factors), with the c free of x that agrees with the polynomial at the root of the factor."""
        others = self._ring.multiplied((other, power) for other, power in below.items() if other is not factor)
        top, bottom = _at_root([polynomial, others], factor.polynomial, self._ring.variables[x])
        common = self._ring.one if bottom.is_zero() else top.gcd(bottom)
        return top / common * others, bottom / common

    def _less(self, polynomial: Polynomial, parts: list[Fraction]) -> Split:
        """The parts, and what they leave of the polynomial."""
        rest = polynomial
        scale = self._ring.one
        for top, bottom in parts:
            common = scale.gcd(bottom)
            rest = rest * (bottom / common) - top * (scale / common)
            scale *= bottom / common
        fractions = [*parts, (rest, scale)]
        terms = [
            self._ring.factored(top) / self._ring.factored(bottom) for top, bottom in fractions if not top.is_zero()
        ]
        return Split(terms, _PARTIAL * len(parts))


def _parts(powers: Powers) -> list[Powers]:
    """The whole product and each of its powers, if they are short enough to multiply out."""
    parts = [powers, *({factor: power} for factor, power in powers.items() if len(powers) > 1)]
    return [part for part in parts if _most_terms(part) <= LARGEST_FACTORED]


def _most_terms(powers: Powers) -> int:
    return math.prod(math.comb(len(factor.polynomial) + power - 1, power) for factor, power in powers.items())


def _likely_divisors(splits: list[Split]) -> list[Factor]:
    """A factor of one part of a polynomial may well divide more of it."""
    counts = Counter(
        base for split in splits for term in split.terms for base in term.powers if isinstance(base, Factor)
    )
    return sorted(counts, key=lambda factor: len(factor.polynomial) / counts[factor] ** 0.5)[:_MOST_DIVISORS]


def _newton_steps(
    polynomial: Polynomial, position: int, is_inverted: bool
) -> tuple[list[tuple[Polynomial, Polynomial]], Polynomial]:
    """The pairs (c, xᵃ − 1), each with the highest a that divides what c leaves; and what is left at the end."""
    variable = polynomial.context().gen(position)
    steps: list[tuple[Polynomial, Polynomial]] = []
    highest = int(polynomial.degrees()[position])
    # With a = 1, 2, 3, … the degree n takes √(2n) steps.
    while (degree := int(polynomial.degrees()[position])) > 0 and len(steps) ** 2 <= 2 * highest:
        value = polynomial.subs({position: 1}) * variable ** (degree * is_inverted)
        rest = polynomial - value
        if rest.is_zero():
            break
        step = next(variable**a - 1 for a in range(degree, 0, -1) if (rest % (variable**a - 1)).is_zero())
        steps.append((value, step))
        polynomial = rest / step
    return steps, polynomial


def _at_root(polynomials: list[Polynomial], linear: Polynomial, variable: Polynomial) -> list[Polynomial]:
    """The values at the root of a linear polynomial, all multiplied by one power of its slope."""
    offset, slope = coefficients(linear, variable)
    series = [coefficients(polynomial, variable) for polynomial in polynomials]
    degree = max(map(len, series)) - 1
    return [sum(c * (-offset) ** k * slope ** (degree - k) for k, c in enumerate(each)) for each in series]


def _term(polynomial: Polynomial, index: int) -> Polynomial:
    return polynomial.context().term(polynomial.coefficient(index), polynomial.monomial(index))


def _end_terms(polynomial: Polynomial, count: int) -> list[Polynomial]:
    """The first and the last `count` terms."""
    indices = range(len(polynomial))
    return [_term(polynomial, index) for index in dict.fromkeys([*indices[:count], *indices[-count:]])]


def _coprime(a: Polynomial, b: Polynomial) -> tuple[Polynomial, Polynomial]:
    common = a.gcd(b)
    return a / common, b / common

"""A long sum with its monomial denominator divided into it, term by term.

The series of a system with many distinct rates has coefficients like Σ λᵢλⱼ/(μᵢμⱼ). Over their common denominator each
term holds nearly every μ. Divided out, the terms are short, and a greedy Horner scheme gathers them.

Source: Ceberio and Kreinovich, "Greedy Algorithms for Optimizing Multivariate Horner Schemes", 2004.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping

import sympy as sp

from symspn.calculus.field import Field, Polynomial, Ratio
from symspn.calculus.shortening.quantities import Fragile, holds_any

_FEWEST_DIVISORS = 3  # by eye: with fewer indeterminates, a common denominator reads as well
_SHORTER = 0.7  # by eye: the share of the quantities in the terms that may be left, if the division is to pay

# A coefficient, and the powers that are not 0 by position.
Term = tuple[int, dict[int, int]]


def termwise(ratio: Ratio, fragile: Fragile) -> Iterator[tuple[sp.Expr, Ratio]]:
    """The longer side of the ratio as such a sum, or its reciprocal, and the rest of the ratio; if that pays."""
    field = ratio.field
    side = 1 if len(ratio.parts[0]) >= len(ratio.parts[1]) else -1
    long, other = ratio.parts[::side]
    shared = other.term_content().degrees()
    if sum(map(bool, shared)) < _FEWEST_DIVISORS:
        return
    long /= long.term_content()
    monomials = long.monoms()
    # Each indeterminate is divided out to its most frequent power, if the other side has so much of it.
    taken = [
        Counter(int(powers[k]) for powers in monomials if powers[k] <= most).most_common(1)[0][0]
        if most and not holds_any(field.generators[k], fragile)
        else 0
        for k, most in enumerate(shared)
    ]
    terms = [
        (int(coefficient), {k: int(power) - taken[k] for k, power in enumerate(powers) if power != taken[k]})
        for powers, coefficient in zip(monomials, long.coeffs(), strict=True)
    ]
    if sum(len(powers) for _, powers in terms) < _SHORTER * sum(sum(map(bool, powers)) for powers in monomials):
        divisor: Polynomial = field.context.term(1, tuple(taken))
        yield _gathered(terms, field) ** side, ratio / field.ratio(long, divisor) ** side


def _gathered(terms: list[Term], field: Field) -> sp.Expr:
    """The power that the most terms have goes before a bracket, with all else that those terms share."""
    summands = []
    while terms:
        counts = Counter(item for _, powers in terms for item in powers.items())
        if max(counts.values(), default=0) < 2:
            break
        [(item, _)] = counts.most_common(1)
        inside = [term for term in terms if item in term[1].items()]
        terms = [term for term in terms if item not in term[1].items()]
        shared = {k: power for k, power in inside[0][1].items() if all(x.get(k) == power for _, x in inside)}
        rests = [(number, {k: x for k, x in powers.items() if k not in shared}) for number, powers in inside]
        summands.append(_monomial(shared, field) * _gathered(rests, field))
    return sp.Add(*summands, *(number * _monomial(powers, field) for number, powers in terms))


def _monomial(powers: Mapping[int, int], field: Field) -> sp.Expr:
    return sp.Mul(*(field.generators[k] ** power for k, power in powers.items()))

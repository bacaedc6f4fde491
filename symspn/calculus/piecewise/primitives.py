"""Antiderivatives of pieces, where the functions in them are known only as densities and their tails."""

from __future__ import annotations

from collections.abc import Iterable

from symspn.calculus.piecewise.constants import Ring
from symspn.calculus.piecewise.terms import (
    Factor,
    Factors,
    Piece,
    Terms,
    add_terms,
    antiderivative,
    derivative,
    scaled,
    with_factors,
)
from symspn.calculus.piecewise.zones import Zone


def primitives(ring: Ring, pieces: Iterable[Piece], v: int) -> tuple[list[Piece], list[Piece]]:
    """The antiderivatives by a variable other than x₀, and the pieces that have none.

    An expolynomial has one. So have pieces that together are the derivative of an expolynomial times some tails, as
    F′G + FG′ is. That keeps the integrals single for any number of clocks that start together.
    """
    found = []
    left = []
    kin: dict[tuple[Zone, Factors], dict[Factors, Terms]] = {}
    for piece in pieces:
        if any(factor.has(v) for factor in piece.factors):
            tails = [_tail(factor) if factor.has(v) else factor for factor in piece.factors]
            group = kin.setdefault((piece.zone, with_factors({}, tails)[0]), {})
            add_terms(group.setdefault(piece.factors, {}), piece.terms)
        else:
            found.append(piece._replace(terms=antiderivative(ring, piece.terms, v)))
    for (zone, factors), group in kin.items():
        if (primitive := _of_product(ring, Piece(zone, factors, {}), group, v)) is not None:
            found.append(primitive)
        left += (Piece(zone, own, terms) for own, terms in group.items() if terms)
    return found, left


def _tail(factor: Factor) -> Factor:
    return factor._replace(function=factor.function.tail or factor.function)


def _of_product(ring: Ring, product: Piece, group: dict[Factors, Terms], v: int) -> Piece | None:
    """The product of tails, times such terms that its derivative is in the group. That is then taken out of it."""
    slopes: dict[Factors, int] = {}
    densities = {factor.function.tail: factor.function for own in group for factor in own}
    for k, factor in enumerate(product.factors):
        if factor.has(v):
            if factor.function not in densities:
                return None
            own = [*product.factors[:k], factor._replace(function=densities[factor.function]), *product.factors[k + 1 :]]
            key = with_factors({}, own)[0]
            slopes[key] = slopes.get(key, 0) + (-1 if factor.later == v else 1)
    first, multiple = next(iter(slopes.items()))
    terms = scaled(group.get(first, {}), ring.one / multiple)
    wanted = {key: scaled(terms, ring.one * multiple) for key, multiple in slopes.items()}
    if own_slope := derivative(ring, terms, v):
        wanted[product.factors] = own_slope
    if not terms or any(group.get(key) != part for key, part in wanted.items()):
        return None
    for key in wanted:
        del group[key]
    return product._replace(terms=terms)

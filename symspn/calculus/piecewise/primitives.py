"""Antiderivatives of pieces, where the functions in them are known only as densities and their tails."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

from symspn.calculus.piecewise import zones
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

_MOST_PARTS = 300  # a limit on work
_PART_COST = 1500  # empirical, in the products of a `Budget`: to cut one part by the faces of one zone


def primitives(ring: Ring, pieces: Iterable[Piece], v: int) -> tuple[list[Piece], list[Piece]]:
    """The antiderivatives by a variable other than x₀, and the pieces that have none.

    An expolynomial has one. So have pieces that together are the derivative of an expolynomial times some tails, as
    F′G + FG′ is. That keeps the integrals single for any number of clocks that start together.
    """
    found = []
    left: list[Piece] = []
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


def aligned(ring: Ring, pieces: Iterable[Piece]) -> Iterator[Piece]:
    """The same sum, in which pieces with the same laws have zones that are equal or apart, and as large as may be.

    Paths that differ in the order of unrelated firings cut the zones in different ways, which hides what cancels.
    """
    kin: dict[Factors, dict[Zone, dict[Factors, Terms]]] = {}
    for zone, factors, terms in pieces:
        kin.setdefault(with_factors({}, [_tail(x) for x in factors])[0], {}).setdefault(zone, {})[factors] = terms
    for tails, groups in kin.items():
        parts = zones.partitions(list(groups), _MOST_PARTS) if tails and len(groups) > 1 else None
        if parts is not None:
            ring.budget.spend(_PART_COST * len(groups) * sum(map(len, parts)))
            groups = _joined(_summed(parts, list(groups.values())))
        yield from (Piece(zone, *item) for zone, group in groups.items() for item in group.items())


def _summed(parts: list[list[Zone]], groups: list[dict[Factors, Terms]]) -> dict[Zone, dict[Factors, Terms]]:
    total: dict[Zone, dict[Factors, Terms]] = {}
    for own, group in zip(parts, groups, strict=True):
        for zone, (factors, terms) in itertools.product(own, group.items()):
            add_terms(total.setdefault(zone, {}).setdefault(factors, {}), terms)
    return {zone: left for zone, group in total.items() if (left := {key: x for key, x in group.items() if x})}


def _joined(groups: dict[Zone, dict[Factors, Terms]]) -> dict[Zone, dict[Factors, Terms]]:
    """With neighbours that have the same formula as one."""
    joined: dict[Zone, dict[Factors, Terms]] = {}
    pending = list(groups.items())
    while pending:
        zone, group = pending.pop()
        for other in joined:
            if joined[other] == group and (whole := zones.union(zone, other)):
                pending.append((whole, joined.pop(other)))
                break
        else:
            joined[zone] = group
    return joined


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
            own = [
                *product.factors[:k],
                factor._replace(function=densities[factor.function]),
                *product.factors[k + 1 :],
            ]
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

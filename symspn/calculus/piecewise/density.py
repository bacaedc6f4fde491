"""Functions of some instants that are sums of pieces, each a formula on a zone. Pieces may overlap.

An expolynomial stays one under every operation here. An instant that cannot be integrated out in closed form stays in
its piece as a hidden variable, after the visible ones, and the piece then stands for its integral over those.

Source: Vicario, Sassoli and Carnevali, "Using Stochastic State Classes in Quantitative Evaluation of Dense-Time
Reactive Systems", 2009. The hidden variables are our own.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from symspn.calculus.piecewise import zones
from symspn.calculus.piecewise.constants import Constant, Polynomial, Ring
from symspn.calculus.piecewise.primitives import aligned, primitives
from symspn.calculus.piecewise.terms import (
    Factor,
    Factors,
    Part,
    Piece,
    Terms,
    add_terms,
    charge,
    make_room,
    moved_factors,
    product,
    scaled,
    substituted,
    with_factors,
)
from symspn.calculus.piecewise.zones import Instant, Zone

# Empirical, in the products of a `Budget`: for each entry of a zone that is made, and each factor.
_ZONE_COST = 150
_FACTOR_COST = 400


class Density:
    """A function of `count` visible instants. With none, it is a number."""

    def __init__(self, ring: Ring, count: int) -> None:
        self.ring = ring
        self.count = count
        self._pieces: dict[tuple[Zone, Factors], Terms] = {}

    @classmethod
    def constant(cls, ring: Ring, value: Polynomial, count: int = 1) -> Density:
        density = cls(ring, count)
        density.add_piece(Piece(zones.ONE_INSTANT, (), {((0,), 0): value}))
        return density

    def __iter__(self) -> Iterator[Piece]:
        return (Piece(zone, factors, terms) for (zone, factors), terms in self._pieces.items())

    def __len__(self) -> int:
        return len(self._pieces)

    @property
    def hidden_count(self) -> int:
        """The depth of the deepest integral."""
        return max((len(zone) - max(self.count, 1) for zone, _ in self._pieces), default=0)

    def add_piece(self, piece: Piece) -> None:
        self.ring.budget.spent += _ZONE_COST * len(piece.zone) ** 2 + _FACTOR_COST * len(piece.factors)
        key = piece.zone, piece.factors
        total = self._pieces.setdefault(key, {})
        add_terms(total, piece.terms)
        if not total:
            del self._pieces[key]

    def add(self, other: Density, factor: Polynomial) -> None:
        """self += factor · other."""
        for piece in other:
            self.add_piece(piece if factor.is_one() else piece._replace(terms=scaled(piece.terms, factor)))

    def extended(self) -> Density:
        """With one more visible instant, on which nothing depends yet."""
        result = Density(self.ring, self.count + 1)
        for zone, factors, terms in self:
            size = len(zone)
            make_room(self.ring, size + 1)
            wider = {((*rates, 0), exponent): polynomial for (rates, exponent), polynomial in terms.items()}
            order = [*range(self.count), size, *range(self.count, size)]
            result.add_piece(self._permuted(Piece(zones.extended(zone), factors, wider), order))
        return result

    def between(self, later: Instant, earlier: Instant, low: Constant, high: Constant) -> Density:
        """Where low < later − earlier < high, for two different variables."""
        result = Density(self.ring, self.count)
        offset = later.offset - earlier.offset
        for piece in self:
            if zone := zones.between(piece.zone, later.variable, earlier.variable, low - offset, high - offset):
                result.add_piece(piece._replace(zone=zone))
        return result

    def times(self, function: Sequence[Part], later: Instant, earlier: Instant) -> Density:
        """Times function(later − earlier), which is continuous from the right."""
        ring = self.ring
        result = Density(ring, self.count)
        i, j = later.variable, earlier.variable
        offset = later.offset - earlier.offset
        for part in function:
            if i == j and (part.high <= offset or not part.low <= offset):
                continue
            for zone, factors, terms in self:
                if inside := zone if i == j else zones.between(zone, i, j, part.low - offset, part.high - offset):
                    terms = product(terms, part.terms(ring, len(zone), i, j, offset))
                    charge(ring, terms)
                    if part.opaque is not None:
                        factors, terms = with_factors(terms, [*factors, Factor(part.opaque, i, j, offset)])
                    result.add_piece(Piece(inside, factors, terms))
        return result

    def just_before(self, instant: Instant) -> Density:
        """The limit as the last visible variable rises to an instant."""
        v = self.count - 1
        j, offset = instant
        result = Density(self.ring, v)
        for piece in self:
            zone = piece.zone
            if offset <= -zone[j][v] or not offset <= zone[v][j]:
                continue
            rest: Zone | None = zones.without(zone, v)
            for k in (k for k in range(len(zone)) if k not in (v, j) and rest is not None):
                rest = zones.narrowed(rest, j, k - (k > v), zone[v][k] - offset)
                rest = zones.narrowed(rest, k - (k > v), j, zone[k][v] + offset)
            if rest is not None:
                result.add_piece(Piece(rest, *self._replaced(piece, v, instant)))
        return result

    def shifted(self, offsets: Sequence[Constant]) -> Density:
        """As a function of each visible variable plus its offset."""
        if not any(offsets):
            return self
        result = Density(self.ring, self.count)
        for piece in self:
            every = [*offsets, *[0] * (len(piece.zone) - self.count)]
            images = tuple(Instant(k, -offset) for k, offset in enumerate(every))
            result.add_piece(Piece(zones.shifted(piece.zone, every), *self._moved(piece, images, len(images))))
        return result

    def integrated(self, v: int) -> Density:
        """Over a visible variable. Those after it move down."""
        result = Density(self.ring, self.count - 1)
        if v and not any(factors for _, factors in self._pieces):
            for primitive in primitives(self.ring, self, v)[0]:
                for part in self._between_limits(primitive, v):
                    result.add_piece(part)
        else:
            result._add_reduced(self._permuted(x, [*range(v), *range(v + 1, len(x.zone)), v]) for x in self)
        return result

    def reduced(self) -> Density:
        """After sums have been formed, some more hidden variables may be integrated out."""
        result = Density(self.ring, self.count)
        result._add_reduced(self)
        return result

    def _add_reduced(self, pieces: Iterable[Piece]) -> None:
        """With as many of their hidden variables integrated out as can be, from the pieces with the most of them."""
        by_size: dict[int, Density] = defaultdict(lambda: Density(self.ring, self.count))

        def put(piece: Piece) -> None:
            by_size[len(piece.zone)].add_piece(self._permuted(piece, self._by_time(piece.zone)))

        for piece in pieces:
            put(piece)
        while by_size:
            size = max(by_size)
            left = list(aligned(self.ring, by_size.pop(size)))
            for v in reversed(range(self.count, size) if size > 1 else ()):
                # No polynomial shows x₀, so it takes its turn as the last variable.
                turn = list(range(size)) if v else [*range(1, size), 0]
                found, left = primitives(self.ring, (self._permuted(x, turn) for x in left), v or size - 1)
                left = [self._permuted(x, [turn.index(k) for k in range(size)]) for x in left]
                for primitive in found:
                    for part in self._between_limits(primitive, v or size - 1):
                        put(part)
            for piece in left:
                self.add_piece(piece)

    def _by_time(self, zone: Zone) -> list[int]:
        """The hidden variables go earliest first, so that equal pieces merge and each variable has a lower limit."""

        def lateness(v: int) -> tuple[int, float]:
            finite = [self.ring.typical(bound) for bound in zone[v] if bound != math.inf]
            return -len(finite), sum(finite)

        return [*range(self.count), *sorted(range(self.count, len(zone)), key=lateness)]

    def _between_limits(self, primitive: Piece, v: int) -> Iterator[Piece]:
        """The integral, from its antiderivative. It is taken to converge, so an infinite limit adds nothing."""
        known: dict[tuple[Instant, int], tuple[Factors, Terms]] = {}
        for zone, limits in zones.slices(primitive.zone, v):
            for limit, sign in [(limits.upper, 1), (limits.lower, -1)]:
                if limit is not None:
                    if (limit, sign) not in known:
                        factors, terms = self._replaced(primitive, v, limit)
                        known[limit, sign] = factors, terms if sign > 0 else scaled(terms, -1)
                    if known[limit, sign][1]:
                        yield Piece(zone, *known[limit, sign])

    def _replaced(self, piece: Piece, v: int, instant: Instant) -> tuple[Factors, Terms]:
        """The formula with an instant for the variable v, after which the others move down."""
        size = len(piece.zone)
        return self._moved(piece, tuple(instant if k == v else Instant(k - (k > v)) for k in range(size)), size - 1)

    def _permuted(self, piece: Piece, order: list[int]) -> Piece:
        if order == sorted(order):
            return piece
        images = tuple(Instant(order.index(k)) for k in range(len(order)))
        return Piece(zones.selected(piece.zone, order), *self._moved(piece, images, len(order)))

    def _moved(self, piece: Piece, images: tuple[Instant, ...], size: int) -> tuple[Factors, Terms]:
        terms = substituted(self.ring, piece.terms, images, size)
        return with_factors(terms, moved_factors(piece.factors, images)) if piece.factors else ((), terms)

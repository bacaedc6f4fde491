"""A delay's law with its parameters in place, in the one form that the methods work on: impulses and pieces."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import sympy as sp

from symspn.allowance import afford
from symspn.calculus.integrate import Convergence, X, expolynomial, integrate, is_kept
from symspn.errors import LimitError, UnsolvableError

# (k, z) -> E[Wᵏ e^(zW)]
Transform = Callable[[int, sp.Expr], sp.Expr]
# (instant, mass)
Impulse = tuple[sp.Expr, sp.Expr]
# Lists (instant, mass, the mass that is left after it) in order. It takes the digits to round to, or None.
Lattice = Callable[[int | None], Iterator[tuple[sp.Expr, sp.Expr, sp.Expr]]]
# Exact masses would grow by a few digits at each step of a lattice.
LATTICE_DIGITS = 30


@dataclass(frozen=True)
class Piece:
    """Mass spread over (low, high). `tail` is the part of it beyond X, and `mass` all of it.

    `transform` is given where it is known without integrating. A piece on an endless lattice has only that
    and `lattice`, which lists its impulses in order; their masses fall like e^(−decay·x), if that rate is known.
    The piece of a race has only its density.
    """

    low: sp.Expr
    high: sp.Expr
    density: sp.Expr | None
    tail: sp.Expr | None
    mass: sp.Expr = sp.S.One
    transform: Transform | None = None
    lattice: Lattice | None = None
    decay: sp.Expr | None = None

    def spread(self) -> tuple[sp.Expr, sp.Expr]:
        """The density and the tail."""
        if self.density is None:
            raise UnsolvableError(
                "a Geometric or DiscretePhaseType delay cannot be truncated, and has a closed form only through its "
                "transform or against a bounded delay; use `steady` with the method `auto` for numbers, "
                "or another distribution"
            )
        return self.density, self.tail

    def moment(self, order: int, z: sp.Expr, converges: Convergence) -> sp.Expr:
        if order == 0 and z == 0 and self.mass is not None:
            return self.mass
        if self.transform is not None and not (self.density is not None and is_kept(sp.exp(z * X) * self.density)):
            return self.transform(order, z)
        return integrate(X**order * sp.exp(z * X) * self.density, self.low, self.high, converges)

    def weighted(self, weight: sp.Expr) -> Piece:
        inner = self.transform
        density, tail = (None if part is None else weight * part for part in (self.density, self.tail))
        transform = None if inner is None else lambda order, z: weight * inner(order, z)
        lattice = self._relaid(weight=weight)
        return Piece(self.low, self.high, density, tail, weight * self.mass, transform, lattice, self.decay)

    def moved(self, offset: sp.Expr, stretch: sp.Expr) -> Piece:
        """The piece of offset + stretch · W."""
        inner = self.transform
        before = {X: (X - offset) / stretch}

        def transform(order: int, z: sp.Expr) -> sp.Expr:
            assert inner is not None
            terms = (
                sp.binomial(order, k) * offset ** (order - k) * stretch**k * inner(k, stretch * z)
                for k in range(order + 1)
            )
            return sp.exp(z * offset) * sp.Add(*terms)

        return Piece(
            offset + stretch * self.low,
            sp.oo if self.high is sp.oo else offset + stretch * self.high,
            None if self.density is None else self.density.subs(before) / stretch,
            None if self.tail is None else self.tail.subs(before),
            self.mass,
            None if inner is None else transform,
            self._relaid(offset, stretch),
            None if self.decay is None else self.decay / stretch,
        )

    def _relaid(
        self, offset: sp.Expr = sp.S.Zero, stretch: sp.Expr = sp.S.One, weight: sp.Expr = sp.S.One
    ) -> Lattice | None:
        inner = self.lattice
        if inner is None:
            return None
        return lambda digits: (
            (offset + stretch * at, weight * mass, weight * left) for at, mass, left in inner(digits)
        )


@dataclass(frozen=True)
class Law:
    """Pieces may overlap. The landmarks show quadrature where the mass lies."""

    impulses: tuple[Impulse, ...] = ()
    pieces: tuple[Piece, ...] = ()
    landmarks: tuple[sp.Expr, ...] = ()

    @property
    def has_atoms(self) -> bool:
        return bool(self.impulses) or any(piece.lattice for piece in self.pieces)

    @property
    def is_instant(self) -> bool:
        """Whether all its mass is at 0."""
        return not self.pieces and all(instant == 0 for instant, _ in self.impulses)

    def moment(self, order: int, z: sp.Expr, converges: Convergence) -> sp.Expr:
        """E[Wᵏ e^(zW)]: the k-th derivative of the Laplace-Stieltjes transform, taken at −z."""
        return sp.Add(
            *(mass * instant**order * sp.exp(z * instant) for instant, mass in self.impulses),
            *(piece.moment(order, z, converges) for piece in self.pieces),
        )

    def expect(self, function: sp.Expr) -> sp.Expr:
        """E[function(W)], for a function of X whose mean is known to be finite."""
        terms = expolynomial(function)
        if terms is not None:
            return sp.Add(*(c * self.moment(order, z, lambda _: None) for c, order, z in terms))
        return sp.Add(
            *(mass * function.xreplace({X: instant}) for instant, mass in self.impulses),
            *(integrate(function * piece.spread()[0], piece.low, piece.high, lambda _: None) for piece in self.pieces),
        )

    @property
    def has_lattice(self) -> bool:
        return any(piece.lattice for piece in self.pieces)

    def listed(self, is_last: Callable[[sp.Expr, sp.Expr], bool], most: int, digits: int | None) -> Law:
        """The law with its endless lattices as impulses, of which the last takes all the mass that is left.

        `is_last` is asked about each instant, with the mass from there on.
        """
        impulses = list(self.impulses)
        for piece in (piece for piece in self.pieces if piece.lattice):
            assert piece.lattice is not None
            left = piece.mass
            for count, (instant, mass, after) in enumerate(piece.lattice(digits)):
                afford()
                if not left or is_last(instant, left):
                    impulses += [(instant, left)] if left else []
                    break
                if count >= most:
                    raise LimitError(f"its delay takes more than {most:,} values; use the method `discrete`")
                impulses += [(instant, mass)] if mass else []
                left = after
        return Law(tuple(impulses), tuple(piece for piece in self.pieces if not piece.lattice), self.landmarks)

    def weighted(self, weight: sp.Expr) -> Law:
        impulses = tuple((instant, weight * mass) for instant, mass in self.impulses)
        return Law(impulses, tuple(piece.weighted(weight) for piece in self.pieces), self.landmarks)

    def moved(self, offset: sp.Expr = sp.S.Zero, stretch: sp.Expr = sp.S.One) -> Law:
        """The law of offset + stretch · W."""
        if offset == 0 and stretch == 1:
            return self
        return Law(
            tuple((offset + stretch * instant, mass) for instant, mass in self.impulses),
            tuple(piece.moved(offset, stretch) for piece in self.pieces),
            tuple(offset + stretch * mark for mark in self.landmarks),
        )


def combined(laws: Iterable[Law]) -> Law:
    """The sum of parts of a law."""
    laws = list(laws)
    return Law(
        tuple(impulse for law in laws for impulse in law.impulses),
        tuple(piece for law in laws for piece in law.pieces),
        tuple(mark for law in laws for mark in law.landmarks),
    )


def derivatives_of(transform: Callable[[sp.Expr], sp.Expr]) -> Transform:
    """The moments E[Wᵏ e^(zW)] of a law whose E[e^(zW)] is given."""
    variable = sp.Dummy("z")
    known: list[sp.Expr] = []

    def moment(order: int, z: sp.Expr) -> sp.Expr:
        while len(known) <= order:
            known.append(sp.factor(known[-1].diff(variable) if known else transform(variable)))
        return known[order].xreplace({variable: z})

    return moment

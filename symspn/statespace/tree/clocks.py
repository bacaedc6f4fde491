"""The law of each general clock, as piecewise functions of its age in real time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.integrate import X, expolynomial
from symspn.calculus.piecewise.constants import Constant, Polynomial, Ring
from symspn.calculus.piecewise.terms import Opaque, Part
from symspn.errors import UnsolvableError, quoted
from symspn.model.law import Law, Piece
from symspn.statespace.cascade import FRESH, RESTARTED, Node, Outcome
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.semantics import Semantics
from symspn.statespace.tree.cascades import ExactCascades

# The terms (c, k, z) of Σ c xᵏ e^(zx).
Expolynomial = list[tuple[sp.Expr, int, sp.Expr]]


@dataclass(frozen=True, eq=False)
class Clock:
    """A delay, given that it is not 0. It lies between `low` and `high`, and `atoms` has the mass at each instant."""

    transition: int
    density: tuple[Part, ...]
    survival: tuple[Part, ...]
    atoms: dict[Constant, Polynomial]
    low: Constant
    high: Constant


@lru_cache(maxsize=256)
def real_expolynomial(function: sp.Expr) -> Expolynomial | None:
    return None if function.has(sp.I) else expolynomial(function)


def is_expolynomial(piece: Piece) -> bool:
    return piece.density is not None and all(real_expolynomial(x) is not None for x in piece.spread())


def has_expolynomial_laws(semantics: Semantics) -> bool:
    return all(is_expolynomial(piece) for law in semantics.laws.values() for piece in law.pieces)


def part_of(ring: Ring, low: Constant, high: Constant, terms: Expolynomial) -> Part:
    """Constant exponentials go into the exponents, where they can cancel."""
    monomials = []
    for coefficient, power, rate in terms:
        factors = sp.Mul.make_args(coefficient)
        exponent = sp.Add(*(factor.args[0] for factor in factors if isinstance(factor, sp.exp)))
        rest = sp.Mul(*(factor for factor in factors if not isinstance(factor, sp.exp)))
        monomials.append((ring.polynomial(rest), power, ring.rate(rate), ring.exponent(exponent)))
    return Part(low, high, tuple(monomials))


class Clocks:
    """The clock in each slot of a node. A clock must keep one speed, and no memory while it is disabled."""

    def __init__(self, graph: MarkingGraph, cascades: ExactCascades, ring: Ring) -> None:
        self._graph = graph
        self._semantics = graph.semantics
        self._cascades = cascades
        self._ring = ring
        self._opaque: dict[tuple[sp.Expr, sp.Expr, sp.Expr], Opaque] = {}
        self._clock = cache(self._clock_at)
        self.of = cache(self._of)

    def check(self, node: Node, outcome: Outcome) -> None:
        """Refuse a cascade that changes how a clock runs."""
        for origin, clock in zip(outcome.origins, self.of(outcome.node), strict=True):
            if origin >= RESTARTED:
                raise self._refusal(clock.transition, "keeps its sample when it is disabled", outcome.node)
            if origin != FRESH and clock is not self.of(node)[origin]:
                raise self._refusal(clock.transition, "changes its speed", outcome.node)

    def _of(self, node: Node) -> list[Clock]:
        semantics = self._semantics
        clocks = []
        busy = self._cascades.markings.busy_servers[:, node.marking]
        for t, held, servers in zip(semantics.general, node.slots, busy, strict=True):
            if len(held) > servers:
                raise self._refusal(t, "keeps a memory while it is disabled", node)
            if held:
                speed = semantics.fixed_pace(t) or semantics.pace(t, self._graph.tokens[:, [node.marking]])[0]
                if speed == 0 or any(held):
                    raise self._refusal(t, "stands still", node)
                clocks += [self._clock(t, speed)] * len(held)
        return clocks

    def _refusal(self, t: int, what: str, node: Node) -> UnsolvableError:
        return UnsolvableError(
            f"state classes take clocks that run steadily under prd, but {quoted(self._semantics.names([t]))} {what} "
            f"in marking {self._graph.marking(node.marking)}; use the method `hybrid` or `simulation`"
        )

    def _clock_at(self, t: int, speed: sp.Expr) -> Clock:
        ring = self._ring
        law = self._semantics.laws[t].moved(stretch=1 / speed)
        if law.has_lattice:
            raise UnsolvableError(
                f"state classes take no Geometric or DiscretePhaseType delay, as {quoted(self._semantics.names([t]))} "
                "has; use the method `discrete` or `hybrid`"
            )
        if (at_once := self._cascades.at_once[t]) != 0:
            law = law.weighted(1 / (1 - at_once))
        self._semantics.scope.landmarks.update(dict.fromkeys(law.landmarks))
        atoms: dict[Constant, Polynomial] = {}
        for instant, mass in law.impulses:
            if instant != 0:
                atoms[ring.length(instant)] = atoms.get(ring.length(instant), ring.zero) + ring.polynomial(mass)
        ahead = [*atoms.items(), *((ring.length(x.low), ring.polynomial(x.mass)) for x in law.pieces if x.low != 0)]
        spread = [self._parts(piece, law) for piece in law.pieces]
        survival = [Part(-math.inf, end, ((mass, 0, 0, 0),)) for end, mass in ahead] + [tail for _, tail in spread]
        density = tuple(part for part, _ in spread)
        low = min([*atoms, *(part.low for part in density)])
        high = max([*atoms, *(part.high for part in density)])
        return Clock(t, density, tuple(survival), atoms, low, high)

    def _parts(self, piece: Piece, law: Law) -> tuple[Part, Part]:
        """Its density and its tail."""
        ring = self._ring
        low = ring.length(piece.low)
        high = ring.length(piece.high)
        if is_expolynomial(piece):
            density, tail = (part_of(ring, low, high, real_expolynomial(x) or []) for x in piece.spread())
            return density, tail
        key = piece.density, piece.low, piece.high
        if key not in self._opaque:
            number = 2 * len(self._opaque)
            mass = ring.polynomial(piece.mass)
            source = Law(pieces=(piece,), landmarks=law.landmarks)
            falling = Opaque(number + 1, piece.tail, low, high, mass, None, source)
            self._opaque[key] = Opaque(number, piece.density, low, high, mass, falling, source)
            for cdf in piece.spread()[1].atoms(AppliedUndef):
                self._semantics.scope.taken_as_smooth[cdf.func(X).diff(X)] = None
        function = self._opaque[key]
        one = ((ring.one, 0, 0, 0),)
        return Part(low, high, one, function), Part(low, high, one, function.tail)

"""The values of pieces in ball arithmetic."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from flint import acb, arb

from symspn.allowance import afford
from symspn.calculus.balls import Evaluator
from symspn.calculus.integrate import X
from symspn.calculus.piecewise.constants import Constant, Polynomial, Ring
from symspn.calculus.piecewise.terms import Piece


class PieceEvaluator:
    """Of one ring, whose quantities are numbers, at the precision of an `Evaluator`."""

    def __init__(self, ring: Ring, evaluate: Evaluator) -> None:
        self._ring = ring
        self._evaluate = evaluate
        self._monomials: dict[int, tuple[Polynomial, dict[tuple[int, ...], arb]]] = {}
        self._quantities = [evaluate(quantity).real for quantity in ring.quantities]

    @property
    def used_quadrature(self) -> bool:
        return self._evaluate.used_quadrature

    def total(self, pieces: Iterable[Piece], point: Sequence[arb] = ()) -> arb:
        """The sum of pieces without hidden variables, at the instants after x₀. Their zones are not looked at."""
        total = arb(0)
        for piece in pieces:
            afford()
            value = arb(0)
            for (rates, exponent), polynomial in piece.terms.items():
                growth = sum((self.rate(rate) * x for rate, x in zip(rates[1:], point, strict=True) if rate), arb(0))
                value += self.polynomial(polynomial, point) * (self.exponent(exponent) + growth).exp()
            instants = [arb(0), *point]
            for function, later, earlier, offset in piece.factors:
                age = instants[later] - instants[earlier] + self._evaluate.real(self._ring.time(offset))
                value *= self._evaluate.function(function.expression, X)(acb(age)).real
            total += value
        return total

    def polynomial(self, polynomial: Polynomial, point: Sequence[arb] = ()) -> arb:
        total = arb(0)
        for powers, coefficient in self.monomials(polynomial):
            for x, power in zip(point, powers[1:], strict=False):
                coefficient *= x**power
            total += coefficient
        return total

    def monomials(self, polynomial: Polynomial) -> Iterable[tuple[tuple[int, ...], arb]]:
        """The powers of the instants, each with its coefficient."""
        count = len(self._ring.instants)
        if id(polynomial) in self._monomials:
            return self._monomials[id(polynomial)][1].items()
        found: dict[tuple[int, ...], arb] = {}
        self._monomials[id(polynomial)] = polynomial, found  # held, so that its id stays its own
        for powers, rational in polynomial.terms():
            value = arb(rational)
            for quantity, power in zip(self._quantities, powers[count:], strict=False):
                if power:
                    value *= quantity ** int(power)
            own = tuple(map(int, powers[:count]))
            found[own] = found[own] + value if own in found else value
        return found.items()

    def rate(self, rate: Constant) -> arb:
        ring = self._ring
        return arb(rate) / ring.per_rate if isinstance(rate, int) else self._evaluate.real(ring.rate_of(rate))

    def exponent(self, exponent: Constant) -> arb:
        ring = self._ring
        if isinstance(exponent, int):
            return arb(exponent) / (ring.per_rate * ring.ticks)
        return self._evaluate.real(ring.exponent_of(exponent))

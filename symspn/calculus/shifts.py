"""A Laplace transform as Σ e^(−sτ) Vτ(s), where no Vτ holds a delay. Its inverse is Σ Vτ(t − τ) over τ ≤ t."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable

import sympy as sp

from symspn.calculus.budget import TERM_COST
from symspn.calculus.field import Field, Polynomial, Ratio, coefficients, grouped
from symspn.calculus.linear import add_to
from symspn.errors import UnsolvableError, shorten

Series = dict[sp.Expr, Ratio]
# Empirical: to invert a term costs this many times what it costs to print it.
_INVERSION_COST = 20


class NoClosedFormError(UnsolvableError):
    """The answer exists, but not as a formula that we can derive."""


def no_closed_form(reason: str) -> NoClosedFormError:
    return NoClosedFormError(f"there is no closed form: {reason}. Use `steady` for numbers")


class EndlessSeriesError(NoClosedFormError):
    """The closed form has infinitely many terms."""


class Shifts:
    """Splits transforms into a `Series`, {τ: Vτ}, by long division of two sums of delays, the shortest delay first.

    `length` gives a delay a number to sort by. The quantities of the kinds in `whole` are left as they are.
    """

    def __init__(
        self, field: Field, s: sp.Symbol, length: Callable[[sp.Expr], float], whole: tuple[type, ...] = ()
    ) -> None:
        self._field = field
        self._s = s
        self._length = length
        self._whole = whole
        self._quantities: dict[sp.Expr, Series] = {}

    def series(self, transform: Ratio, is_wanted: Callable[[sp.Expr], bool] | None = None) -> Series:
        """All terms if they are finitely many; else those that are wanted, which must be the first few."""
        top, bottom = map(self._polynomial, transform.parts)
        origin = min(bottom, key=self._length)
        divisor = bottom.pop(origin)
        pending = {tau - origin: value / divisor for tau, value in top.items()}
        if not bottom:
            return pending
        if is_wanted is None:
            raise EndlessSeriesError("the delays repeat for ever, so the closed form has infinitely many terms")
        steps = {tau - origin: -value / divisor for tau, value in bottom.items()}
        tickets = itertools.count()
        series = {}
        queue = sorted((self._length(tau), next(tickets), tau) for tau in pending)
        while queue:
            tau = heapq.heappop(queue)[2]
            if tau in pending and is_wanted(tau):
                series[tau] = pending.pop(tau)
                self._field.budget.spend(_INVERSION_COST * TERM_COST * sum(map(len, series[tau].parts)))
                add_to(pending, {tau + step: value for step, value in steps.items()}, series[tau])
                for step in steps:
                    heapq.heappush(queue, (self._length(tau + step), next(tickets), tau + step))
        return series

    def is_rational(self, term: Ratio) -> bool:
        return not any(self.moving(part) for part in term.parts)

    def at_infinity(self, term: Ratio) -> Ratio:
        """Of a bounded rational term: the size of the impulse in its inverse."""
        top, bottom = (coefficients(self._field, part, self._field.position(self._s)) for part in term.parts)
        return top[-1] / bottom[-1] if len(top) == len(bottom) else self._field.zero

    def moving(self, polynomial: Polynomial) -> list[int]:
        """The positions of the polynomial's indeterminates that are functions of s, other than s itself."""
        quantities = ((k, self._field.generators[k]) for k in self._field.quantities(polynomial))
        return [k for k, quantity in quantities if quantity != self._s and quantity.has(self._s)]

    def _polynomial(self, polynomial: Polynomial) -> Series:
        field = self._field
        total = Series()
        for powers, coefficient in grouped(polynomial, self.moving(polynomial)).items():
            term = {sp.S.Zero: field.polynomial(coefficient)}
            for quantity, power in zip(field.generators, powers, strict=False):
                for _ in range(power):
                    factors = term
                    term = {}
                    for tau, factor in self._quantity(quantity).items():
                        add_to(term, {tau + other: value for other, value in factors.items()}, factor)
            add_to(total, term, field.one)
        return total

    def _quantity(self, quantity: sp.Expr) -> Series:
        if quantity not in self._quantities:
            self._quantities[quantity] = self._split(quantity)
        return self._quantities[quantity]

    def _split(self, quantity: sp.Expr) -> Series:
        """The series of one indeterminate. For e^(r(s)) with a rational r, the delay is the slope of −r at infinity."""
        field = self._field
        s = self._s
        if quantity.is_Add or quantity.is_Mul:
            return self.series(field(quantity))
        if isinstance(quantity, self._whole) or (quantity.is_Pow and quantity.base.is_rational_function(s)):
            return {sp.S.Zero: field.generator(quantity)}
        if isinstance(quantity, sp.exp) and self.is_rational(field(quantity.args[0])):
            exponent = field(quantity.args[0])
            top, bottom = (coefficients(field, part, field.position(s)) for part in exponent.parts)
            if len(top) <= len(bottom) + 1:
                slope = top[-1] / bottom[-1] if len(top) > len(bottom) else field.zero
                rest = (exponent - slope * field(s)).expanded()
                return {sp.expand(-slope.expanded()): field(sp.exp(rest))}
        raise NoClosedFormError(f"the transform holds {shorten(quantity, 50)}, which has no elementary inverse")

"""A result that holds both roots of a quadratic, x₁ and x₂, and their powers z₁ and z₂, in a short form.

The result does not change when the roots change places. So it is rational in the parameters and in z₁ + z₂,
(z₁ − z₂)/D and z₁·z₂, where D is the root of the discriminant. In those terms all that can cancel does.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import sympy as sp

from symspn.calculus.field import Field, Ratio, coefficients
from symspn.calculus.tidy import Tidy

_WORK = 100_000  # for the form of a discriminant; a twelfth of what `tidy` has for a net


def _symbols(count: int) -> tuple[sp.Dummy, ...]:
    return tuple(sp.Dummy() for _ in range(count))


@dataclass(frozen=True)
class Conjugates:
    """The roots of a·x² + b·x + c. They go by the symbols `x`, and their powers by the symbols `z`."""

    a: sp.Expr
    b: sp.Expr
    c: sp.Expr
    x: tuple[sp.Dummy, ...] = field(default_factory=lambda: _symbols(2))
    z: tuple[sp.Dummy, ...] = field(default_factory=lambda: _symbols(2))
    # D, z₁ + z₂, (z₁ − z₂)/D and z₁·z₂
    _others: tuple[sp.Dummy, ...] = field(default_factory=lambda: _symbols(4))

    @cached_property
    def _scale(self) -> sp.Expr:
        """What can be taken out of the radical."""
        _, factors = sp.factor_list(self.b**2 - 4 * self.a * self.c)
        return sp.Mul(*(factor ** (times // 2) for factor, times in factors))

    @cached_property
    def discriminant(self) -> sp.Expr:
        """Without its square factors."""
        plain = sp.factor(self.b / self._scale) ** 2 - sp.factor(4 * self.a * self.c / self._scale**2)
        over = Field()
        return min(plain, Tidy(over, work=_WORK)(over(plain)), key=sp.count_ops)

    def roots(self, radical: sp.Expr) -> list[sp.Expr]:
        centre = sp.factor(-self.b / self._scale)
        return [sp.factor(self._scale / (2 * self.a)) * (centre + sign * radical) for sign in (1, -1)]

    def symmetric(self, ratio: Ratio, over: Field) -> Ratio:
        """In the sum, the divided difference and the product of the powers. It is linear in each power."""
        radical, total, slope, product = self._others
        first, second = (over.position(z) for z in self.z)
        powers = [(total + sign * radical * slope) / 2 for sign in (1, -1)]
        values = dict(zip((*self.x, *self.z), (*self.roots(radical), *powers), strict=True))
        sides = []
        for side in map(over.polynomial, ratio.parts):
            side += side.derivative(first).derivative(second) * over(product - self.z[0] * self.z[1])
            for symbol, value in values.items():
                side = side.at(over.position(symbol), over(value))
            top, bottom = side.parts
            terms = enumerate(coefficients(over, top, over.position(radical)))
            reduced = over.sum(x * over(self.discriminant) ** (k // 2) * over(radical) ** (k % 2) for k, x in terms)
            sides.append(reduced / over.polynomial(bottom))
        return sides[0] / sides[1]

    def in_powers(self, ratio: Ratio, over: Field) -> Ratio:
        """A symmetric ratio, with each power on its own again."""
        radical, total, slope, _ = self._others
        ratio = ratio.at(over.position(total), over(self.z[0] + self.z[1]))
        return ratio.at(over.position(slope), over((self.z[0] - self.z[1]) / radical))

    def meanings(self, exponent: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        radical = sp.sqrt(self.discriminant)
        first, second = (root**exponent for root in self.roots(radical))
        others = (radical, first + second, (first - second) / radical, sp.factor(self.c / self.a) ** exponent)
        return dict(zip((*self.z, *self._others), (first, second, *others), strict=True))

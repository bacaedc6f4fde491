"""The roots of det(I − A(z)) inside the unit circle, where A(z) marks each rise of the far tiers by a power of z.

They are the eigenvalues of G; and with 1/z for z, those of R. A factor of the first or the second degree is solved.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import sympy as sp

from symspn.calculus.field import Field, Polynomial, Ratio, coefficients, depends_on, factorised, horner
from symspn.calculus.graphs import blocks, closed_blocks
from symspn.calculus.linear import add_to, restricted
from symspn.calculus.unit_root import UnitRoot
from symspn.model.scope import Scope
from symspn.symbolic.queues.algebra import Relations, deciding_part, determinant
from symspn.symbolic.queues.lifted import State

Z = sp.Dummy("sigma", positive=True)


class Roots:
    """`rows` are those of the far tier in the layer of Z. `guess` gives the sign of a ratio at typical values.

    `explicit` are the roots in closed form. A closed class of phases may have one more, in (0, 1), which stays Z: its
    equation joins the relations, and `implicit` is what to write for it.
    """

    def __init__(
        self, rows: Mapping[State, Any], relations: Relations, scope: Scope, guess: Callable[[Ratio], int], field: Field
    ) -> None:
        self._relations = relations
        self._scope = scope
        self._guess = guess
        self._field = field
        self._position = field.position(Z)
        self.explicit: list[Ratio] = []
        self._unsolved: list[tuple[Polynomial, Ratio]] = []
        seen = set()
        moves: Any = {state: row.moves for state, row in rows.items()}
        closed = {state for block in closed_blocks(moves) for state in block}
        for block in blocks(moves):
            members: Any = dict.fromkeys(block)
            matrix = restricted(moves, members, members)
            for state, row in matrix.items():
                add_to(row, {state: rows[state].scale}, -field.one)  # type: ignore[index]
            top, bottom = determinant(matrix, field).parts
            for factor in self._factors(top):
                if self._is_algebraic(factor) and factor.degrees()[self._position] <= 2:
                    self.explicit += [] if str(factor) in seen else self._inside(factor)
                    seen.add(str(factor))
                elif block[0] in closed:
                    self._unsolved.append((factor, self._spurious(bottom)))

    def implicit(self) -> sp.Expr | None:
        """The root that has no radicals, if there is just one. From now on the relations have its equation."""
        if len(self._unsolved) != 1:
            return None
        field = self._field
        [(factor, spurious)] = self._unsolved
        factor = field.lift(factor)
        moving = [k for k in field.quantities(factor) if k != self._position and field.generators[k].has(Z)]
        # Solved for a parameter of a low degree, a polynomial leaves the results short, in powers of Z.
        position = min(moving or field.quantities(factor), key=factor.degrees().__getitem__)
        self._relations.add(factor, position)
        constant, *others, leading = coefficients(field, factor, position)
        if len(moving) == 1 and not any(others):
            power = field.generators[position] ** (len(others) + 1)
            if (root := _by_lambert(power, (-constant / leading).expanded())) is not None:
                return root
        return UnitRoot(sp.Lambda(Z, sp.powsimp(field.expanded(factor)) / spurious.expanded()))

    def _factors(self, polynomial: Polynomial) -> Iterator[Polynomial]:
        """Those that hold Z, but for Z and 1 − Z."""
        field = self._field
        z = field(Z)
        for factor, _ in factorised(polynomial)[1]:
            is_trivial = not (field.polynomial(factor) - z) or not (field.polynomial(factor) - z + field.one)
            if len(factor) > 1 and depends_on(field, factor, Z) and not is_trivial:
                yield field.lift(factor)

    def _spurious(self, bottom: Polynomial) -> Ratio:
        """Where two rates meet, the numerator of the determinant vanishes with these factors of its denominator."""
        result = self._field.one
        kept = {str(factor) for factor in self._factors(bottom)}
        for factor, power in factorised(bottom)[1]:
            if str(factor) in kept and not self._is_outside(factor):
                result *= self._field.polynomial(factor) ** power
        return result

    def _is_outside(self, factor: Polynomial) -> bool:
        """Whether it plainly has no root in (0, 1)."""
        z = self._field(Z)
        odds = self._field.polynomial(factor).at(self._position, z / (self._field.one + z))
        return self._is_algebraic(factor) and bool(deciding_part(odds, self._scope).is_number)

    def _is_algebraic(self, factor: Polynomial) -> bool:
        return not any(k != self._position and self._field.generators[k].has(Z) for k in self._field.quantities(factor))

    def _inside(self, factor: Polynomial) -> list[Ratio]:
        """Its root in (−1, 1), if it changes sign there. The signs at both ends become conditions."""
        field = self._field
        parts = coefficients(field, factor, self._position)
        left, right = (horner(parts, field(end)) for end in (-1, 1))
        if len(parts) == 2 and not left:
            return [-field.one]
        if not (left and right) or self._guess(left) * (sign := self._guess(right)) >= 0:
            return []
        for margin in (field(sign) * right, field(-sign) * left):
            self._scope.assume_positive(deciding_part(margin, self._scope))
        if len(parts) == 2:
            return [-parts[0] / parts[1]]
        c, b, a = parts
        # The slope 2az + b at that root has the sign of the right end.
        return [(field(sign) * self._relations.square_root(b * b - field(4) * a * c) - b) / (field(2) * a)]


def _by_lambert(power: sp.Expr, line: sp.Expr) -> sp.Expr | None:
    """The lesser root of e^(cZ) = pZ + r, whose greater root is 1."""
    if not isinstance(power, sp.exp):
        return None
    rate = sp.expand(power.args[0]).diff(Z)
    line = sp.cancel(line * sp.exp(sp.expand(rate * Z - power.args[0])))
    if rate.is_negative:
        rate = -rate
        line = 1 / line
    slope = sp.cancel(line.diff(Z))
    if rate.has(Z) or slope.has(Z) or not rate.is_positive or slope == 0:
        return None
    if sp.simplify(line.subs(Z, 1) - sp.exp(rate)) != 0:
        return None
    offset = sp.cancel(line.subs(Z, 0) / slope)
    return -offset - sp.LambertW(sp.powsimp(-rate / slope * sp.exp(-rate * offset))) / rate

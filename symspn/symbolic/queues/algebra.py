"""Linear equations and signs for ratios, among whose indeterminates are roots."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.field import Field, Polynomial, Ratio, coefficients, factorised, horner
from symspn.calculus.linear import add_to
from symspn.model.scope import Scope

# A linear form that is 0, by its unknowns.
Equation = dict[Any, Ratio]


class Relations:
    """Polynomials that vanish, each solved for the highest power of one indeterminate. A `Field` knows of none."""

    def __init__(self, field: Field) -> None:
        self._field = field
        self._monic: dict[int, list[Ratio]] = {}

    def add(self, polynomial: Polynomial, position: int) -> None:
        *lower, leading = coefficients(self._field, polynomial, position)
        self._monic[position] = [x / leading for x in lower]

    def square_root(self, radicand: Ratio) -> Ratio:
        field = self._field
        root = field(sp.sqrt(sp.factor_terms(radicand.expanded())))
        for position in field.quantities(root.parts[0]):
            if (power := field.generators[position]).is_Pow and power.exp == sp.S.Half:
                self.add((field.generator(power) ** 2 - field(power.base)).parts[0], position)
        return root

    def reduced(self, value: Ratio) -> Ratio:
        """With no power that a relation removes, so that 0 is seen; and with no quadratic root in its denominator."""
        for position, monic in self._monic.items():
            if any(part.degrees()[position] >= min(len(monic), 1 + (part is value.parts[0])) for part in value.parts):
                top, bottom = (self._remainder(part, position) for part in value.parts)
                root = self._field.generator(self._field.generators[position])
                if len(monic) == len(bottom) == 2 and bottom[1]:
                    conjugate = horner(top, root) * horner(bottom, -monic[1] - root)
                    norm = bottom[0] ** 2 - bottom[0] * bottom[1] * monic[1] + bottom[1] ** 2 * monic[0]
                    top = self._remainder(conjugate.parts[0], position)
                    bottom = [norm * self._field.polynomial(conjugate.parts[1])]
                value = horner(top, root) / horner(bottom, root)
        return value

    def _remainder(self, polynomial: Polynomial, position: int) -> list[Ratio]:
        monic = self._monic[position]
        rest = coefficients(self._field, polynomial, position)
        while len(rest) > len(monic):
            highest = rest.pop()
            for k, coefficient in enumerate(monic, start=len(rest) - len(monic)):
                rest[k] -= highest * coefficient
        return rest


def eliminated(equations: Iterable[Equation], kept: Collection[Hashable], relations: Relations) -> list[Equation]:
    """What the equations say about the kept unknowns alone. The shortest pivot of the shortest equation goes first."""

    def cleaned(equation: Equation) -> Equation:
        return {key: value for key, entry in equation.items() if (value := relations.reduced(entry))}

    waiting = [cleaned(equation) for equation in equations]
    left = []
    while waiting:
        equation = waiting.pop(min(range(len(waiting)), key=lambda k: sum(x not in kept for x in waiting[k])))
        unknowns = [key for key in equation if key not in kept]
        if not unknowns:
            left += [equation] if equation else []
            continue
        pivot = min(unknowns, key=lambda key: (sum(key in x for x in waiting), sum(map(len, equation[key].parts))))
        scale = -equation.pop(pivot)
        for k, other in enumerate(waiting):
            if pivot in other:
                add_to(other, equation, other.pop(pivot) / scale)
                waiting[k] = cleaned(other)
    return left


def quotient(equations: list[Equation], top: Hashable, bottom: Hashable, relations: Relations) -> Ratio | None:
    """The x of the equations x · equation[bottom] + equation[top] = 0, if they have just one."""
    first = next((equation for equation in equations if bottom in equation), None)
    if first is None:
        return None
    zero = first[bottom].field.zero
    value = relations.reduced(-first.get(top, zero) / first[bottom])
    is_consistent = not any(relations.reduced(value * x.get(bottom, zero) + x.get(top, zero)) for x in equations)
    return value if is_consistent else None


def determinant(matrix: Mapping[Any, Equation], field: Field) -> Ratio:
    """Of a matrix whose leading minors are not 0."""
    rows = {key: dict(row) for key, row in matrix.items()}
    result = field.one
    for key in matrix:
        row = rows.pop(key)
        pivot = row.pop(key)
        result *= pivot
        for other in rows.values():
            if key in other:
                add_to(other, row, -other.pop(key) / pivot)
    return result


def deciding_part(value: Ratio, scope: Scope) -> sp.Expr:
    """An expression of the same sign, without the factors whose sign is plain."""
    field = value.field
    result = sp.S.One
    for part, exponent in zip(value.parts, (1, -1), strict=True):
        constant, factors = factorised(part)
        result *= sp.sign(constant)
        for factor, power in factors:
            written = field.expanded(factor)
            sign = _plain_sign(field.polynomial(factor), scope)
            if not sign and written.free_symbols:
                sign = scope.is_known_positive(written) - scope.is_known_positive(-written)
            result *= sign**power if sign else written ** (power * exponent)
    return result


def _plain_sign(polynomial: Ratio, scope: Scope) -> int:
    """The sign that all its terms have once each probability p is written by its odds, as u/(1 + u); or else 0."""
    field = polynomial.field
    for position in field.quantities(polynomial.parts[0]):
        quantity = field.generators[position]
        is_transform = isinstance(quantity, AppliedUndef) and quantity.name.endswith("_star")
        if not (is_transform or quantity.is_positive):
            return 0
        is_decay = isinstance(quantity, sp.exp) and quantity.args[0].is_negative
        if is_decay or (quantity.args[0].is_positive if is_transform else scope.is_known_positive(1 - quantity)):
            odds = field.generator(quantity)
            polynomial = polynomial.at(position, odds / (field.one + odds))
    signs = {1 if coefficient > 0 else -1 for coefficient in polynomial.parts[0].coeffs()}
    return signs.pop() if len(signs) == 1 else 0

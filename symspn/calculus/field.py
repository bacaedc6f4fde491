"""Rational functions on FLINT, in which every transcendental quantity is one more indeterminate.

SymPy's own arithmetic is far too slow to solve linear systems with. So e^(−λd), an erf or an integral
is named, the work is done on polynomials, and the names are put back at the end. Relations between the
named quantities are ignored, which can cost a cancellation but never changes a value.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import Any

import flint
import sympy as sp

from symspn.calculus.budget import Budget
from symspn.calculus.monomials import Monomials, is_inert

Polynomial = Any  # flint.fmpz_mpoly
# Empirical, in terms: the polynomials that FLINT factors at once, and the values that it may put in at one go.
_QUICKLY_FACTORED = 30
_LONGEST_COMPOSED = 3
_SHIFTED_DEGREES = range(
    14, 80
)  # measured: below, FLINT is quick at any point; above, a shifted polynomial is too long
_SHIFTED_BITS = 20  # of a coefficient: those of geometric sums and their moments are small
_HIGHEST_TESTED = 200  # a degree; empirical: beyond it, to factor in one indeterminate is no quick test
# Empirical: the gcds behind a ratio's terms, and SymPy's work behind a node of an integral, against one operation.
_TERMS_AN_OPERATION = 20
_OPERATIONS_A_NODE = 4
_LARGEST_SPLIT_POWER = 64  # a limit on degrees: e^(nx) is (e^x)^n up to this n


class Field:
    """The field ℚ(x₀, x₁, …), where xₖ stands for `generators[k]`. Calling it converts a SymPy expression to a ratio.

    It gains an indeterminate whenever it meets a new quantity. All arithmetic is charged to its `budget`.
    """

    def __init__(self, budget: Budget | None = None) -> None:
        self.budget = budget or Budget()
        self.generators: list[sp.Expr] = []
        self._position: dict[sp.Expr, int] = {}
        self._known: dict[sp.Expr, Ratio] = {}
        self._monomials = Monomials(self.generators)
        # (low, high, integrand in X) -> its integral, for which a formula may rather show the integral itself
        self.closed_forms: dict[tuple[sp.Expr, sp.Expr, sp.Expr], Ratio] = {}
        self.context = flint.fmpz_mpoly_ctx.get(("x", 1), "lex")
        self.zero = self(0)
        self.one = self(1)

    def __call__(self, expression: sp.Expr | int) -> Ratio:
        if expression not in self._known:
            self.budget.operations += _OPERATIONS_A_NODE
            exact = sp.Integer(expression) if isinstance(expression, int) else expression
            self._known[expression] = self._convert(exact)
        return self._known[expression]

    def position(self, quantity: sp.Expr) -> int:
        """The number of the indeterminate that stands for the quantity."""
        if quantity not in self._position:
            self._position[quantity] = len(self.generators)
            self.generators.append(quantity)
            self.context = flint.fmpz_mpoly_ctx.get(("x", len(self.generators)), "lex")
        return self._position[quantity]

    def generator(self, quantity: sp.Expr) -> Ratio:
        position = self.position(quantity)
        return self.polynomial(self.context.gen(position))

    def polynomial(self, polynomial: Polynomial) -> Ratio:
        return Ratio(self, self.lift(polynomial), self.context.constant(1))

    def lift(self, polynomial: Polynomial) -> Polynomial:
        """The same polynomial among the indeterminates known by now."""
        if polynomial.context() is self.context:
            return polynomial
        return polynomial.project_to_context(self.context)

    def ratio(self, top: Polynomial, bottom: Polynomial) -> Ratio:
        """top/bottom in lowest terms."""
        top, bottom = self.lift(top), self.lift(bottom)
        if bottom.is_zero():
            raise ZeroDivisionError
        common = top.gcd(bottom)
        return Ratio(self, top / common, bottom / common)

    def sum(self, terms: Iterable[Ratio]) -> Ratio:
        return sum(terms, self.zero)

    def quantities(self, polynomial: Polynomial) -> list[int]:
        """The positions of the indeterminates that occur in the polynomial."""
        return [position for position, degree in enumerate(polynomial.degrees()) if degree > 0]

    def expanded(self, polynomial: Polynomial) -> sp.Expr:
        """The polynomial as a SymPy sum of terms."""
        if all(is_inert(self.generators[position]) for position in self.quantities(polynomial)):
            return self._monomials.sum(polynomial.terms())
        return sp.Add(*(self.term(powers, coefficient) for powers, coefficient in polynomial.terms()))

    def term(self, powers: Iterable[int], coefficient: int = 1) -> sp.Expr:
        """coefficient · Π generators[k]^powers[k], in SymPy."""
        powers = tuple(powers)
        used = [(self.generators[position], int(power)) for position, power in enumerate(powers) if power]
        if all(is_inert(quantity) for quantity, _ in used):
            return self._monomials.sum([(powers, coefficient)])
        return sp.Mul(sp.Integer(int(coefficient)), *(quantity**power for quantity, power in used))

    def _convert(self, expression: sp.Expr) -> Ratio:
        if expression.is_Rational:
            return Ratio(self, self.context.constant(expression.p), self.context.constant(expression.q))
        if expression.is_Add:
            return self.sum(map(self, expression.args))
        if expression.is_Mul:
            return math.prod(map(self, expression.args), start=self.one)
        if isinstance(expression, sp.exp):
            exponent = expression.args[0]
            # e^(−(λ+μ)d) shares its factors with e^(−λd); a root or a quotient of sums would only fray.
            if any(power.base.is_Add for power in exponent.atoms(sp.Pow)):
                return self._power_of(sp.E, exponent, 1)
            return self._split_power(sp.E, exponent)
        if expression.is_Pow:
            if expression.exp.is_Integer:
                return self(expression.base) ** int(expression.exp)
            return self._split_power(expression.base, expression.exp)
        if isinstance(expression, sp.gamma):
            whole, rest = expression.args[0].as_coeff_Add()
            if rest != 0 and whole.is_Integer and 0 < whole <= _LARGEST_SPLIT_POWER:
                return self(sp.gamma(rest)) * self(sp.rf(rest, whole))
        return self.generator(expression)

    def _split_power(self, base: sp.Expr, exponent: sp.Expr) -> Ratio:
        """base^(a + nb) as base^a · (base^b)^n, so that related powers share their indeterminates."""
        result = self.one
        for term in sp.Add.make_args(sp.expand_mul(exponent)):
            multiple, unit = term.as_coeff_Mul()
            if unit == 1 and base is not sp.E:
                if multiple.is_Integer:
                    result *= self(base) ** int(multiple)
                else:
                    result *= self._power_of(base, sp.Rational(1, multiple.q), multiple.p)
            elif unit != 1 and multiple.is_Integer and abs(multiple) <= _LARGEST_SPLIT_POWER:
                result *= self._power_of(base, sp.sign(multiple) * unit, abs(int(multiple)))
            else:
                result *= self._power_of(base, term, 1)
        return result

    def _power_of(self, base: sp.Expr, exponent: sp.Expr, times: int) -> Ratio:
        """(base^exponent)^times, by the indeterminate of base^(−exponent) if there already is one."""
        inverse = base**-exponent
        if inverse in self._position:
            return self.generator(inverse) ** -times
        power = base**exponent
        return (self(power) if power.is_Rational else self.generator(power)) ** times


class Ratio:
    """A quotient of two polynomials in lowest terms."""

    __slots__ = ("_bottom", "_top", "field")

    def __init__(self, field: Field, top: Polynomial, bottom: Polynomial) -> None:
        if bottom.leading_coefficient() < 0:
            top, bottom = -top, -bottom
        self.field = field
        field.budget.operations += (len(top) + len(bottom)) / _TERMS_AN_OPERATION
        self._top = top
        self._bottom = bottom

    @property
    def parts(self) -> tuple[Polynomial, Polynomial]:
        """Numerator and denominator."""
        if self._top.context() is not self.field.context:
            self._top, self._bottom = self.field.lift(self._top), self.field.lift(self._bottom)
        return self._top, self._bottom

    def __bool__(self) -> bool:
        return not self._top.is_zero()

    def __neg__(self) -> Ratio:
        return Ratio(self.field, -self._top, self._bottom)

    def __add__(self, other: Ratio) -> Ratio:
        if not (self and other):
            return self or other
        (a, b), (c, d) = self.parts, other.parts
        self.field.budget.spend((len(a) + len(b)) * len(d) + len(c) * len(b))
        if b == d:
            return self.field.ratio(a + c, b)
        shared = b.gcd(d)
        b, d = b / shared, d / shared
        top = a * d + c * b
        common = top.gcd(shared)
        return Ratio(self.field, top / common, b * d * (shared / common)) if not top.is_zero() else self.field.zero

    def __sub__(self, other: Ratio) -> Ratio:
        return self + -other

    def __mul__(self, other: Ratio) -> Ratio:
        if not (self and other):
            return self.field.zero
        if self is self.field.one or other is self.field.one:
            return other if self is self.field.one else self
        (a, b), (c, d) = self.parts, other.parts
        self.field.budget.spend((len(a) + len(b)) * (len(c) + len(d)))
        left, right = a.gcd(d), c.gcd(b)
        return Ratio(self.field, (a / left) * (c / right), (b / right) * (d / left))

    def __truediv__(self, other: Ratio) -> Ratio:
        return self * other**-1

    def __pow__(self, power: int) -> Ratio:
        top, bottom = self.parts
        if power < 0:
            if not self:
                raise ZeroDivisionError
            top, bottom = bottom, top
        power = abs(power)
        if power > 1:
            for part in (top, bottom):
                width = len(self.field.quantities(part))
                dense = math.comb(int(part.total_degree()) * power + width, width) if width else 1
                self.field.budget.spend(power * min(dense, math.comb(len(part) + power - 1, power)))
        return Ratio(self.field, top**power, bottom**power)

    def derivative(self, position: int) -> Ratio:
        top, bottom = self.parts
        self.field.budget.spend((len(top) + len(bottom)) * len(bottom))
        return self.field.ratio(top.derivative(position) * bottom - top * bottom.derivative(position), bottom**2)

    def at(self, position: int, value: Ratio) -> Ratio:
        """The ratio with one indeterminate replaced."""
        field = self.field
        if value.parts[1].is_one() and len(value.parts[0]) <= _LONGEST_COMPOSED:
            images = [value.parts[0] if k == position else x for k, x in enumerate(field.context.gens())]
            field.budget.spend(sum(len(part) * int(part.degrees()[position] + 1) for part in self.parts) * len(images))
            return field.ratio(*(part.compose(*images) for part in self.parts))
        top, bottom = (horner(coefficients(field, part, position), value) for part in self.parts)
        return top / bottom

    def positions(self) -> list[int]:
        """Of the indeterminates that occur in it."""
        return sorted({position for part in self.parts for position in self.field.quantities(part)})

    def depends_on(self, symbol: sp.Symbol) -> bool:
        return any(depends_on(self.field, part, symbol) for part in self.parts)

    def expanded(self) -> sp.Expr:
        top, bottom = self.parts
        return self.field.expanded(top) / self.field.expanded(bottom)


def depends_on(field: Field, polynomial: Polynomial, symbol: sp.Symbol) -> bool:
    return any(symbol in field.generators[position].free_symbols for position in field.quantities(polynomial))


def factorised(polynomial: Polynomial) -> tuple[int, list[tuple[Polynomial, int]]]:
    """A constant, and the irreducible factors with their powers."""
    if len(polynomial) == 1:
        powers = zip(polynomial.context().gens(), polynomial.degrees(), strict=True)
        return int(polynomial.leading_coefficient()), [(x, int(power)) for x, power in powers if power]
    if len(polynomial) > _QUICKLY_FACTORED:
        content = polynomial.term_content() * (1 if polynomial.leading_coefficient() > 0 else -1)
        if _is_surely_irreducible(rest := polynomial / content):
            constant, factors = factorised(content)
            return constant, [*factors, (rest, 1)]
    return _flint_factors(polynomial)


def _flint_factors(polynomial: Polynomial) -> tuple[int, list[tuple[Polynomial, int]]]:
    # Over the rationals, because python-flint 0.9 overflows when it sorts integer factors with large coefficients.
    context = polynomial.context()
    constant, factors = factors_over_q(flint.fmpq_mpoly(polynomial, flint.fmpq_mpoly_ctx.get(context.names(), "lex")))
    whole = [(context.from_dict({key: c.p for key, c in factor.terms()}), int(power)) for factor, power in factors]
    return int(constant.p), whole


def factors_over_q(polynomial: Any) -> tuple[flint.fmpq, list[tuple[Any, int]]]:
    """FLINT's `factor` of an fmpq_mpoly, kept away from the points at which it may not end.

    In two indeterminates it lifts the factors at y = 0. A geometric sum has many there, as xⁿ − 1 has, and to find
    which belong together takes minutes. So the origin is moved.
    """
    degrees = polynomial.degrees()
    is_at_risk = sum(degree > 0 for degree in degrees) == 2 and int(max(degrees)) in _SHIFTED_DEGREES
    is_at_risk = is_at_risk and all(number.height_bits() <= _SHIFTED_BITS for number in polynomial.coeffs())
    if not is_at_risk or len({sum(powers) for powers in polynomial.monoms()}) == 1:  # homogeneous is as if in one
        return polynomial.factor()
    offsets = list(zip(polynomial.context().gens(), itertools.count(3, 2)))
    _, shifted = polynomial.compose(*(x + offset for x, offset in offsets)).factor()
    factors = [(factor.compose(*(x - offset for x, offset in offsets)), power) for factor, power in shifted]
    leading = math.prod(factor.leading_coefficient() ** power for factor, power in factors)
    return polynomial.leading_coefficient() / leading, factors


def _is_surely_irreducible(polynomial: Polynomial) -> bool:
    """A quick test of a polynomial whose terms share no factor.

    A factor that holds the indeterminate x would show once the others have values, and one that does not would divide
    the polynomial at every x.
    """
    degrees = {position: degree for position, degree in enumerate(polynomial.degrees()) if degree > 0}
    x = min(degrees, key=degrees.__getitem__)
    if len(degrees) == 1 or degrees[x] > _HIGHEST_TESTED:
        return False
    line = polynomial.subs({position: 2 * position + 3 for position in degrees if position != x})
    if [(factor.degrees()[x], power) for factor, power in _flint_factors(line)[1]] != [(degrees[x], 1)]:
        return False
    return len(polynomial.subs({x: 2}).gcd(polynomial.subs({x: -3}))) == 1


def grouped(polynomial: Polynomial, positions: Iterable[int]) -> dict[tuple[int, ...], Polynomial]:
    """The polynomial as Σ monomial · coefficient, where the monomials hold the given indeterminates."""
    chosen = set(positions)
    groups: dict[tuple[int, ...], dict[tuple[int, ...], int]] = {}
    for powers, coefficient in polynomial.terms():
        outer = tuple(int(power) if position in chosen else 0 for position, power in enumerate(powers))
        inner = tuple(0 if position in chosen else power for position, power in enumerate(powers))
        groups.setdefault(outer, {})[inner] = coefficient
    return {outer: polynomial.context().from_dict(terms) for outer, terms in groups.items()}


def coefficients(field: Field, polynomial: Polynomial, position: int) -> list[Ratio]:
    """The coefficients of the powers 0, 1, 2, ... of one indeterminate."""
    polynomial = field.lift(polynomial)
    degree = int(polynomial.degrees()[position])
    if degree <= 0:
        return [field.polynomial(polynomial)]
    result = [field.zero] * (degree + 1)
    for powers, coefficient in grouped(polynomial, [position]).items():
        result[powers[position]] = field.polynomial(coefficient)
    return result


def horner(coefficients: list[Ratio], value: Ratio) -> Ratio:
    """Σ coefficients[k] · valueᵏ."""
    result = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = result * value + coefficient
    return result

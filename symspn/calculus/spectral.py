"""Functions of a matrix, from the residues of its resolvent.

    f(A) = Σ over the poles z of Res f(z) (zI − A)⁻¹

A repeated eigenvalue brings derivatives of f. The eigenvalues that are roots of one irreducible
polynomial are summed together, so that the coefficients stay rational and only the sums are new quantities.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import sympy as sp

from symspn.calculus.budget import TERM_COST
from symspn.calculus.field import Field, Polynomial, Ratio, coefficients, depends_on, factorised, grouped, horner
from symspn.calculus.linear import Matrix, Sojourns, Vector
from symspn.calculus.special import residue_sum

# An analytic function, as (k, z) ↦ its k-th derivative at z.
Analytic = Callable[[int, sp.Expr], Ratio]

ROOT = sp.Dummy("root")
_Z = sp.Dummy("z")
_ROOT_SUM_COST = 5 * TERM_COST  # measured, for each term of its polynomial: SymPy expands that whenever it is rebuilt


class MatrixFunctions:
    """The matrix A = rates − diag(outflow), ready to have functions applied to it."""

    def __init__(self, field: Field, rates: Matrix, outflow: Vector) -> None:
        self._field = field
        z = field(_Z)
        self._resolvent = Sojourns(field, rates, {state: z + rate for state, rate in outflow.items()})
        self._residues = Residues(field, _Z)
        self._rows: dict[int, Vector] = {}

    def row(self, start: int, function: Analytic) -> Vector:
        """One row of function(A)."""
        if start not in self._rows:
            self._rows[start] = self._resolvent({start: self._field.one})
        row = {state: self._residues.total(entry, function) for state, entry in self._rows[start].items()}
        return {state: value for state, value in row.items() if value}


class Residues:
    """Sums of residues of f(z) · r(z), for an analytic f and a rational r. At a pole p of multiplicity m,

    Res = Σ over j < m of  f⁽ᵐ⁻¹⁻ʲ⁾(p) g⁽ʲ⁾(p) / (j! (m − 1 − j)!)        with g(z) = (z − p)ᵐ r(z)
    """

    def __init__(self, field: Field, variable: sp.Symbol) -> None:
        self._field = field
        self._variable = variable
        self._poles: dict[str, _Poles] = {}
        # By the text of the entry, since a queue's resolvent has the same entries in every row.
        self._known: dict[str, list[tuple[_Poles, int, Ratio]]] = {}
        self._totals: dict[tuple[str, Analytic], Ratio] = {}

    def total(self, entry: Ratio, function: Analytic) -> Ratio:
        """The sum over all poles of the rational `entry`."""
        key = str(entry.parts)
        if key not in self._known:
            self._known[key] = self._residues(entry)
        if (key, function) not in self._totals:
            totals = (poles.total(factor, function, n) for poles, n, factor in self._known[key])
            self._totals[key, function] = self._field.sum(totals)
        return self._totals[key, function]

    def _residues(self, entry: Ratio) -> list[tuple[_Poles, int, Ratio]]:
        """The triples (poles, k, c) such that the residues of f · entry add up to Σ c f⁽ᵏ⁾(pole)."""
        field = self._field
        z = self._field.position(self._variable)
        residues = []
        for factor, multiplicity in factorised(entry.parts[1])[1]:
            if factor.degrees()[z] == 0:
                continue
            key = str(factor)
            if key not in self._poles:
                self._poles[key] = (_SinglePole if factor.degrees()[z] == 1 else _Conjugates)(field, factor, z)
            poles = self._poles[key]
            regular = entry * (field.polynomial(factor) / poles.cofactor) ** multiplicity
            for step, coefficient in enumerate(_taylor(regular, z, poles.root, multiplicity)):
                n = multiplicity - 1 - step
                if coefficient:
                    residues.append((poles, n, coefficient / field(math.factorial(n))))
        return residues


def _taylor(ratio: Ratio, position: int, point: Ratio, count: int) -> list[Ratio]:
    """The first coefficients g⁽ʲ⁾(point)/j!, by dividing the series of the numerator by that of the denominator."""
    field = ratio.field

    def of_polynomial(polynomial: Polynomial) -> list[Ratio]:
        series: list[Ratio] = []
        while len(series) < count and not polynomial.is_zero():
            series.append(field.polynomial(polynomial).at(position, point))
            polynomial = polynomial.derivative(position) / len(series)
        return series

    top, bottom = map(of_polynomial, ratio.parts)
    series: list[Ratio] = []
    for j in range(count if len(bottom) > 1 else len(top)):
        known = field.sum(b * earlier for b, earlier in zip(bottom[1:], reversed(series), strict=False))
        series.append(((top[j] if j < len(top) else field.zero) - known) / bottom[0])
    return series


class _Poles:
    """The roots of one irreducible polynomial q(z) = (z − root) · cofactor."""

    root: Ratio
    cofactor: Ratio

    def total(self, factor: Ratio, function: Analytic, n: int) -> Ratio:
        """Σ factor · function⁽ⁿ⁾ over the roots."""
        raise NotImplementedError


class _SinglePole(_Poles):
    """The root of a linear q."""

    def __init__(self, field: Field, polynomial: Polynomial, z: int) -> None:
        constant, self.cofactor = coefficients(field, polynomial, z)
        self.root = -constant / self.cofactor
        self._point = sp.factor(self.root.expanded())

    def total(self, factor: Ratio, function: Analytic, n: int) -> Ratio:
        return factor * function(n, self._point)


class _Conjugates(_Poles):
    """The roots of a q of degree d ≥ 2. Modulo q, a rational function of the root is a list of d coefficients.

    With factor · q′ = Σ aₖ rootᵏ modulo q, the total is Σ aₖ Tₖ, where the trace Tₖ is Σ rootᵏ f(root)/q′(root)
    over the roots. So all entries of a matrix share d traces. The arrangement is our own.
    """

    def __init__(self, field: Field, polynomial: Polynomial, z: int) -> None:
        if (degree := int(polynomial.degrees()[z])) > 2:
            field.budget.spend(_ROOT_SUM_COST * degree * len(polynomial))
        self._field = field
        self.root = field(ROOT)
        self._q = coefficients(field, polynomial, z)
        at_root = horner(self._q, self.root)
        self.cofactor = (field.polynomial(polynomial) - at_root) / (field.generator(field.generators[z]) - self.root)
        self._polynomial = at_root.expanded()
        self._inverses: dict[str, list[Ratio]] = {}
        self._traces: dict[tuple[Analytic, int], list[Ratio]] = {}
        self._reduced: dict[Ratio, list[Ratio]] = {}
        self._slope = at_root.derivative(field.position(ROOT))

    def total(self, factor: Ratio, function: Analytic, n: int) -> Ratio:
        if (function, n) not in self._traces:
            value = function(n, ROOT)
            self._traces[function, n] = [self._trace(value * self.root**k) for k in range(len(self._q) - 1)]
        if factor not in self._reduced:
            self._reduced[factor] = self._reduce(factor * self._slope)
        pairs = zip(self._reduced[factor], self._traces[function, n], strict=False)
        return self._field.sum(a * b for a, b in pairs)

    def _trace(self, value: Ratio) -> Ratio:
        """Σ value/q′ over the roots. Leaving q′ in the sum keeps the discriminant out of the coefficients."""
        field = self._field
        top, bottom = value.parts
        moving = [k for k, quantity in enumerate(field.generators) if quantity != ROOT and quantity.has(ROOT)]
        if set(moving) & set(field.quantities(bottom)):
            return field.generator(residue_sum(self._polynomial, value.expanded(), ROOT))
        result = field.zero
        for powers, coefficient in grouped(top, moving).items():
            for k, part in enumerate(self._reduce(field.ratio(coefficient, bottom))):
                if not any(powers):
                    # Euler: Σ rootᵏ/q′ is 0 for every power below the highest.
                    if k == len(self._q) - 2:
                        result += part / self._q[-1]
                elif part:
                    summand = ROOT**k * field.term(powers)
                    result += part * field.generator(residue_sum(self._polynomial, summand, ROOT))
        return result

    def _reduce(self, value: Ratio) -> list[Ratio]:
        """A rational function of the root as a polynomial in it, of lower degree than q."""
        field = self._field
        position = self._field.position(ROOT)
        top, bottom = value.parts
        result = _divide(coefficients(field, top, position), self._q)[1]
        constant, factors = factorised(bottom)
        divisor = field(int(constant))
        for factor, multiplicity in factors:
            if not depends_on(field, factor, ROOT):
                divisor *= field.polynomial(factor) ** multiplicity
                continue
            key = str(factor)
            if key not in self._inverses:
                self._inverses[key] = self._inverse(coefficients(field, factor, position))
            for _ in range(multiplicity):
                result = _divide(_multiply(field, result, self._inverses[key]), self._q)[1]
        return [coefficient / divisor for coefficient in result]

    def _inverse(self, polynomial: list[Ratio]) -> list[Ratio]:
        """The inverse modulo q, by the extended Euclidean algorithm."""
        field = self._field
        previous = self._q
        current = _divide(polynomial, self._q)[1]
        before = [field.zero]
        now = [field.one]
        while len(current) > 1:
            quotient, remainder = _divide(previous, current)
            step = [-value for value in _multiply(field, quotient, now)]
            for power, value in enumerate(before):
                step[power] += value
            previous = current
            current = remainder
            before = now
            now = step
        return [value / current[0] for value in now]


def _multiply(field: Field, left: list[Ratio], right: list[Ratio]) -> list[Ratio]:
    result = [field.zero] * (len(left) + len(right) - 1)
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            result[i + j] += a * b
    return result


def _divide(dividend: list[Ratio], divisor: list[Ratio]) -> tuple[list[Ratio], list[Ratio]]:
    """Quotient and remainder."""
    remainder = list(dividend)
    quotient = []
    while len(remainder) >= len(divisor):
        factor = remainder.pop() / divisor[-1]
        quotient.append(factor)
        for offset, coefficient in enumerate(reversed(divisor[:-1]), start=1):
            remainder[-offset] -= factor * coefficient
    while len(remainder) > 1 and not remainder[-1]:
        remainder.pop()
    return quotient[::-1], remainder

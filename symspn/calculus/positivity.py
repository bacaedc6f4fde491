"""Proofs that a polynomial in named quantities keeps one sign. The method is our own.

Each quantity with a known range is written in a positive variable w: one in (0, 1) as 1/(1 + w), one above 1 as
1 + w, and a negative one as −w. If the coefficients then agree in sign, so does every value. Failing that, a function
that starts from 0 has the sign of its derivative, which proves 1 − (1 + x)e^(−x) > 0.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.derivative import derivative
from symspn.calculus.field import Field, Polynomial, Ratio, factorised

# Limits on work.
_MOST_DERIVATIVES = 5
_MOST_TERMS = 200


class Signs:
    """Gives the sign of a ratio for all values of its symbols, or 0 if none can be proved.

    `is_assumed` tells whether an expression is taken to be positive. Growth is tried in the `variables`.
    """

    def __init__(
        self, field: Field, is_assumed: Callable[[sp.Expr], bool], variables: Collection[sp.Symbol] = ()
    ) -> None:
        self._field = field
        self._is_assumed = is_assumed
        self._variables = [variable for variable in variables if variable.is_positive]

    def __call__(self, ratio: Ratio, derivatives: int = _MOST_DERIVATIVES) -> int:
        if not ratio:
            return 0
        sign = 1
        for part in ratio.parts:
            constant, factors = factorised(part)
            sign *= 1 if constant > 0 else -1
            for factor, power in factors:
                sign *= self.of_factor(factor, derivatives) ** power
                if not sign:
                    return 0
        return sign

    def of_factor(self, factor: Polynomial, derivatives: int = _MOST_DERIVATIVES) -> int:
        factor = self._field.lift(factor)
        if len(factor) > _MOST_TERMS:
            return _common_sign(factor) if self._is_in_positive_quantities(factor) else 0
        return self._by_coefficients(factor) or self._by_assumption(factor) or self._by_growth(factor, derivatives)

    def _is_in_positive_quantities(self, factor: Polynomial) -> bool:
        return all(self._field.generators[position].is_positive for position in self._field.quantities(factor))

    def _by_coefficients(self, factor: Polynomial) -> int:
        field = self._field
        ratio = field.polynomial(factor)
        for position in field.quantities(factor):
            value = self._in_positive_variable(field.generators[position])
            if value is None:
                return 0
            ratio = ratio.at(position, value)
        return _common_sign(ratio.parts[0])

    def _in_positive_variable(self, quantity: sp.Expr) -> Ratio | None:
        """A function of the quantity's own indeterminate that covers its range as that runs over (0, ∞)."""
        one = self._field.one
        w = self._field.generator(quantity)
        if isinstance(quantity, sp.exp) and quantity.args[0].is_extended_real:
            return {-1: one / (one + w), 0: w, 1: one + w}[self(self._field(quantity.args[0]), 0)]
        if isinstance(quantity, sp.erf) and self._is_positive(quantity.args[0]):
            return one / (one + w)
        if isinstance(quantity, AppliedUndef) and quantity.name.endswith("_star"):
            return one / (one + w) if self._is_positive(quantity.args[0]) else None
        if isinstance(quantity, sp.Derivative) and getattr(quantity.expr, "name", "").endswith("_star"):
            return -w if quantity.derivative_count % 2 else w  # a transform is completely monotone
        if self._is_positive_function(quantity):
            return w
        return -w if quantity.is_negative else None

    def _is_positive_function(self, quantity: sp.Expr) -> bool:
        if isinstance(quantity, sp.erfc):
            return bool(quantity.args[0].is_extended_real)
        if isinstance(quantity, sp.lowergamma | sp.uppergamma):
            return all(map(self._is_positive, quantity.args))
        if isinstance(quantity, sp.Integral):
            (_, low, high), *others = quantity.limits
            is_forward = high is sp.oo or self._is_positive(high - low)
            if not others and low.is_nonnegative and is_forward and self._is_positive(quantity.function):
                return True
        if quantity.is_Pow and quantity.exp.is_extended_real:
            return self._is_positive(quantity.base)
        return bool(quantity.is_positive) or self._is_assumed(quantity)

    def _is_positive(self, expression: sp.Expr) -> bool:
        return self(self._field(expression), 0) > 0

    def _by_assumption(self, factor: Polynomial) -> int:
        value = self._field.expanded(factor)
        return int(self._is_assumed(value)) - int(self._is_assumed(-value))

    def _by_growth(self, factor: Polynomial, derivatives: int) -> int:
        """Only for polynomials in x and in e^(ax), which are smooth from 0 on."""
        field = self._field
        value = field.expanded(factor)
        for x in self._variables if derivatives else ():
            moving = [field.generators[k] for k in field.quantities(factor) if field.generators[k].has(x)]
            if moving and all(z == x or (isinstance(z, sp.exp) and z.args[0].is_polynomial(x)) for z in moving):
                # An assumption need not hold all the way from 0.
                unassuming = Signs(field, lambda _: False, self._variables)
                growth = unassuming(field(derivative(value, x)), derivatives - 1)
                start = field(value.xreplace({x: sp.S.Zero}))
                if growth and (not start or self(start, 0) == growth):
                    return growth
        return 0


def implies(stronger: sp.Basic, weaker: sp.Basic) -> bool:
    """As far as the signs of the terms show: a > 2b implies a > b and a ≠ b. SymPy might factor a sum for minutes."""
    if not isinstance(stronger, sp.Gt | sp.Lt) or not isinstance(weaker, sp.Gt | sp.Lt | sp.Ne):
        return False
    margin = stronger.gts - stronger.lts
    difference = weaker.lhs - weaker.rhs
    claims = [difference, -difference] if isinstance(weaker, sp.Ne) else [weaker.gts - weaker.lts]
    slacks = (sp.Add.make_args(sp.expand_mul(claim - margin)) for claim in claims)
    return any(all(term.is_nonnegative for term in terms) for terms in slacks)


def sides(difference: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """a − b as (a, b), to write a condition without minus signs."""
    right = -sp.Add(*(term for term in sp.Add.make_args(difference) if term.could_extract_minus_sign()))
    return difference + right, right


def _common_sign(polynomial: Polynomial) -> int:
    coefficients = polynomial.coeffs()
    return int(min(coefficients) > 0) - int(max(coefficients) < 0)

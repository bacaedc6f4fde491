"""From nested products to SymPy and back."""

from __future__ import annotations

from functools import cache

import sympy as sp
from flint import fmpq

from symspn.calculus.factoring import Sign, best_sign
from symspn.calculus.length import operations
from symspn.calculus.shortening.nested import ONE, Base, Indeterminate, Product, Sum, added
from symspn.calculus.shortening.quantities import (
    Fragile,
    Writer,
    holds_any,
    joined,
    with_arguments_written,
    without_subs,
)


class Writing:
    """Turns nested products into SymPy expressions. `argument` writes what stands inside a quantity."""

    def __init__(self, sign: Sign, argument: Writer) -> None:
        self._sign = sign
        self._argument = argument
        self._base = cache(self._signed_base)
        self._read = cache(self.product)

    def __call__(self, product: Product) -> sp.Expr:
        """Each sum is turned to be positive, unless one must take a minus that would otherwise lead."""
        number, factors = self._signed_factors(product)
        turnable = [k for k, factor in enumerate(factors) if _can_take_a_minus(factor)]
        if number < 0 and turnable:
            base, power = factors[turnable[0]].as_base_exp()
            factors[turnable[0]] = (-base) ** power
            number = -number
        return sp.Mul(number, *factors)

    def indeterminate(self, quantity: sp.Expr, fragile: Fragile, position: int = 0) -> Indeterminate:
        written = self._quantity(quantity)
        factors = sp.Mul.make_args(written)
        is_exponential = isinstance(written, sp.exp)
        # The minus in e^(−x) costs nothing in a product, which SymPy counts as a division by e^x.
        cost = operations(written) - (is_exponential and written.exp.could_extract_minus_sign())
        is_quotient = any(factor.as_base_exp()[1].could_extract_minus_sign() for factor in factors)
        raising = sum(factor.is_Symbol or not factor.is_Pow for factor in factors) or 1
        return Indeterminate(
            written, position, cost, raising, is_exponential, is_quotient or is_exponential, holds_any(written, fragile)
        )

    def product(self, expression: sp.Expr, fragile: Fragile) -> Product:
        """The expression as a nested product, in which equal parts are the same."""
        if expression.is_Rational:
            return Product(fmpq(expression.p, expression.q))
        if expression.is_Add:
            return added(self._read(term, fragile) for term in expression.args)
        if expression.is_Mul:
            result = Product()
            for factor in expression.args:
                result *= self._read(factor, fragile)
            return result
        if expression.is_Pow and expression.exp.is_Integer:
            return self._read(expression.base, fragile) ** int(expression.exp)
        return Product(ONE, {self.indeterminate(expression, fragile): 1})

    def _quantity(self, quantity: sp.Expr) -> sp.Expr:
        if quantity.is_Add:
            return sp.Add(*map(self._quantity, quantity.args))
        if quantity.is_Mul:
            return sp.Mul(*joined([self._quantity(factor) for factor in quantity.args], self._argument))
        return without_subs(with_arguments_written(quantity, self._argument))

    def _signed_factors(self, product: Product) -> tuple[sp.Rational, list[sp.Expr]]:
        number = sp.Rational(int(product.number.p), int(product.number.q))
        factors: list[sp.Expr] = []
        for base, power in product.powers.items():
            sign, written = self._base(base)
            number *= sign ** abs(power)
            factors += sp.Mul.make_args(written**power)
        return number, [self._decaying(factor) for factor in joined(factors, self._argument)]

    def _decaying(self, factor: sp.Expr) -> sp.Expr:
        """e^(−(n − 1)x) shows its sign, where e^((1 − n)x) would hide it."""
        if isinstance(factor, sp.exp) and factor.exp.is_Mul:
            for total in factor.exp.args:
                if total.is_Add and self._sign(total) < 0:
                    return sp.exp(sp.Mul(-1, -total, *(other for other in factor.exp.args if other is not total)))
        return factor

    def _signed_base(self, base: Base) -> tuple[int, sp.Expr]:
        """A sign and an expression, whose product is the base."""
        if isinstance(base, Sum):
            total = sp.Add(*(sp.Mul(number, *factors) for number, factors in map(self._signed_factors, base.terms)))
        else:
            assert isinstance(base, Indeterminate)
            total = base.quantity
        if not total.is_Add:
            return 1, total
        sign = best_sign(total, [term.as_coeff_Mul()[0] for term in reversed(total.args)], self._sign)
        return sign, total if sign > 0 else -total


def _can_take_a_minus(factor: sp.Expr) -> bool:
    base, power = factor.as_base_exp()
    is_odd_power = base.is_Add and power.is_Integer and power.is_odd
    return bool(is_odd_power) and any(term.as_coeff_Mul()[0] < 0 for term in base.args)

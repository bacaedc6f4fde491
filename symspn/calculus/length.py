"""The length of a formula: the operations that SymPy counts in it, once it has been printed and read back."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache

import sympy as sp


def shortest(forms: Iterable[sp.Expr]) -> sp.Expr:
    """Of several equal expressions, the one with the fewest operations.

    A tie goes to one without a leading minus, then to the one with the fewest fractions, and then to the first.
    """
    distinct = list(dict.fromkeys(forms))
    return distinct[0] if len(distinct) == 1 else min(distinct, key=_rank)


def _rank(form: sp.Expr) -> tuple[int, bool, int]:
    fractions = sum(node.is_Pow and node.exp.is_Number and node.exp.is_negative for node in sp.preorder_traversal(form))
    return operations(form), _is_negated(form), fractions


@lru_cache(maxsize=2**14)
def operations(expression: sp.Basic) -> int:
    """`count_ops(sympify(text))` of the printed text, or within an operation or two of it, without parsing."""
    if expression.is_Add:
        return _of_sum(expression.args)
    if expression.is_Mul or expression.is_Rational:
        return _is_negated(expression) + _unsigned(expression)
    if expression.is_Pow and expression.exp is sp.S.NegativeOne:
        return 1 + operations(expression.base)
    is_counted = (
        expression.is_Pow or expression.is_Function or isinstance(expression, sp.Derivative | sp.Integral | sp.Sum)
    )
    return (is_counted or expression is sp.E) + sum(map(operations, expression.args))


def _is_negated(expression: sp.Expr) -> bool:
    return bool(expression.as_coeff_Mul()[0].is_negative)


def _of_sum(terms: tuple[sp.Expr, ...], multiple: sp.Rational = sp.S.One) -> int:
    return len(terms) - 1 + all(map(_is_negated, terms)) + sum(_unsigned(term, multiple) for term in terms)


def _unsigned(term: sp.Expr, multiple: sp.Rational = sp.S.One) -> int:
    """The operations in multiple · term, but for its sign."""
    number, factors = term.as_coeff_mul()
    number = abs(number * multiple)
    if number == 1 and len(factors) == 1:
        return operations(factors[0])
    above = [factor for factor in factors if not _is_divisor(factor)]
    below = [factor for factor in factors if _is_divisor(factor)]
    inverted = [_of_reciprocal(factor) for factor in below]
    # A number that is printed next to a sum is multiplied into it when it is read.
    upper = _of_product(number.p, above, list(map(operations, above)))
    lower = _of_product(number.q, [factor.base if factor.exp == -1 else factor for factor in below], inverted)
    return upper + (1 + lower if below or number.q != 1 else 0)


def _of_product(number: int, factors: list[sp.Expr], counts: list[int]) -> int:
    total = sum(counts) + max(len(factors) - 1, 0)
    if number == 1 or not factors:
        return total
    if all(factor.is_Add for factor in factors):
        return total + min(_of_sum(factor.args, sp.Integer(number)) - operations(factor) for factor in factors)
    return total + 1


def _is_divisor(factor: sp.Expr) -> bool:
    return (factor.is_Pow or isinstance(factor, sp.exp)) and _is_negated(factor.exp)


def _of_reciprocal(power: sp.Expr) -> int:
    """The operations in base^(−exponent)."""
    if isinstance(power, sp.exp):
        return 1 + _unsigned(power.exp)
    return operations(power.base) + (0 if power.exp == -1 else 1 + _unsigned(power.exp))

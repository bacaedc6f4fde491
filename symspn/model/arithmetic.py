"""What each operator does to exact values, with guards against numbers that no machine could hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import sympy as sp

from symspn.calculus.balls import ball_of
from symspn.calculus.special import held
from symspn.errors import ModelError, shorten
from symspn.model.expression import INFINITIES, TRUTHS

_MOST_BITS = 10_000
_LARGEST_SYMBOLIC_POWER = 1000
_LARGEST_SIZE = 20_000  # nodes of an expression, written out

CONSTANT_VALUES = {"pi": sp.pi, **dict.fromkeys(INFINITIES, sp.oo), **{x: sp.S(int(y)) for x, y in TRUTHS.items()}}


def _too_large(what: str) -> ModelError:
    return ModelError(f"{what} is too large to compute with; check the exponents, or change the units")


def _magnitude(value: sp.Expr) -> float:
    return abs(float(ball_of(value).mid())) if value.is_number and value.is_finite else 0


def _bits(value: sp.Expr) -> float:
    """Roughly how many bits the exact value takes."""
    if value.is_Rational:
        return math.log2(max(abs(value.p), value.q))
    coefficient, rest = value.as_independent(sp.Symbol, as_Add=False)
    if rest != 1:
        return _bits(coefficient)
    size = _magnitude(value)
    return math.inf if size == math.inf else max(abs(math.log2(size)), 1) if size else 1


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    size = _magnitude(exponent)
    if size * _bits(base) > _MOST_BITS or (base.free_symbols and size > _LARGEST_SYMBOLIC_POWER):
        raise _too_large(f"the power {shorten(base, 20)}^{shorten(exponent, 20)}")
    if base.is_negative and exponent.is_number and not exponent.is_integer:
        return sp.nan
    return base ** held(exponent)


def _exp(value: sp.Expr) -> sp.Expr:
    if _magnitude(value) > (_MOST_BITS if value.is_positive or value.has(sp.log) else 1e15):
        raise _too_large(f"exp({shorten(value, 20)})")
    return sp.exp(value)


def _gamma(value: sp.Expr) -> sp.Expr:
    if _magnitude(value) > 1000:
        raise _too_large(f"gamma({shorten(value, 20)})")
    return sp.gamma(value)


_OPERATIONS: dict[str, Callable[..., sp.Expr]] = {
    "+": lambda *terms: terms[0] + terms[1] if len(terms) == 2 else sp.Add(*terms),
    "*": lambda *factors: factors[0] * factors[1] if len(factors) == 2 else sp.Mul(*factors),
    "-": lambda value: -value,
    "/": lambda value: 1 / value,
    "^": _power,
    "sqrt": lambda value: _power(value, sp.S.Half),
    "exp": _exp,
    "log": lambda value: sp.nan if value.is_negative else sp.log(value),
    "gamma": _gamma,
    "abs": sp.Abs,
    "min": sp.Min,
    "max": sp.Max,
    "floor": sp.floor,
    "ceil": sp.ceiling,
    "mod": lambda value, modulus: sp.nan if modulus == 0 else sp.Mod(value, modulus),
}


def calculate(operation: str, operands: Sequence[sp.Expr]) -> sp.Expr:
    result = _OPERATIONS[operation](*operands)
    if result.is_Rational:
        if _bits(result) > _MOST_BITS:
            raise _too_large("a number in the expression")
        return result
    if result.has(sp.nan, sp.zoo, sp.AccumBounds):
        shown = ", ".join(shorten(operand, 20) for operand in operands)
        problem = "it divides by zero" if operation == "/" else f"{operation} of {shown} is undefined"
        raise ModelError(f"the expression has no value: {problem}; correct it, or guard it with if(...)")
    for count, node in enumerate(sp.preorder_traversal(result)):
        steep = node.is_Pow and node.exp.is_Rational and abs(node.exp) > _LARGEST_SYMBOLIC_POWER
        if steep or count > _LARGEST_SIZE or (node.is_Rational and _bits(node) > _MOST_BITS):
            raise _too_large("the expression")
    return result

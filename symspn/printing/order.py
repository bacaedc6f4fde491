"""The order of the parts of a printed formula: what is short comes first, so that brackets open to the right."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from symspn.calculus.length import operations

_LONG_SUM = 30  # terms; from here on the lexicographic order is the easier to follow


@lru_cache(maxsize=2**12)
def depth(expression: sp.Basic) -> int:
    """How many sums lie one within another, outside the arguments of functions."""
    if expression.is_Add or expression.is_Mul:
        return int(expression.is_Add) + max(map(depth, expression.args))
    return depth(expression.base) if expression.is_Pow else 0


def ordered_terms(total: sp.Add) -> list[sp.Expr]:
    """A positive term leads: 1 − x, not −x + 1. After a positive number the terms grow, as in 1 + x + x²."""
    has_number = total.as_coeff_Add()[0].is_positive and len(total.args) < _LONG_SUM
    terms = sorted(total.as_ordered_terms(), key=lambda term: (depth(term), _growth(term) if has_number else ()))
    if all(_is_divisor(term.as_coeff_Mul()[1]) for term in total.args):  # 1/a + 1/b − 1/(a + b)
        terms.sort(key=lambda term: sp.default_sort_key(_reciprocal(term.as_coeff_Mul()[1])))
    first = next((k for k, term in enumerate(terms) if not term.could_extract_minus_sign()), 0)
    return [terms[first], *terms[:first], *terms[first + 1 :]]


class Layout(NamedTuple):
    """A product as ±(above/below)·nest."""

    is_negative: bool
    above: list[sp.Expr]
    below: list[sp.Expr]
    nest: sp.Add | None


def layout(product: sp.Expr) -> Layout:
    """Long sums come last, λ²/μ² is one factor (λ/μ)², and a short fraction stands before a nest: λ/μ·(1 + λ/μ·(…))."""
    number, rest = product.as_coeff_Mul()
    top, bottom = sp.fraction(abs(number))
    factors = sorted(
        _with_powers_joined(rest.as_ordered_factors()), key=lambda factor: _lateness(factor, abs(number) != 1)
    )
    above = [factor for factor in (top, *factors) if factor is not sp.S.One and not _is_divisor(factor)]
    below = [bottom] * (bottom != 1) + [_reciprocal(factor) for factor in factors if _is_divisor(factor)]
    if below and len(above) > 1 and _is_nest(above[-1]):
        *head, nest = above
        is_short = 2 * sum(map(operations, [*head, *below])) <= operations(nest)
        # A number beside nothing but a sum is multiplied into it when the text is read back.
        if is_short and not all(factor.is_Add for factor in head):
            return Layout(bool(number < 0), head, below, nest)
    return Layout(bool(number < 0), above, below, None)


def in_print_order(expression: sp.Basic) -> Iterator[sp.Basic]:
    """The expression and all its parts, from left to right."""
    yield expression
    parts: list[sp.Basic] = list(expression.args)
    if expression.is_Add:
        parts = ordered_terms(expression)
    elif expression.is_Mul:
        _, above, below, nest = layout(expression)
        parts = [*above, *below, *([] if nest is None else [nest])]
    for part in parts:
        yield from in_print_order(part)


def _growth(term: sp.Expr) -> tuple[int, int, int]:
    """Its factors, their operations but for whole powers, and its degree."""
    powers = [x.as_base_exp() if x.is_Pow and x.exp.is_Integer else (x, 1) for x in term.as_coeff_mul()[1]]
    return len(powers), sum(operations(base) for base, _ in powers), sum(abs(int(power)) for _, power in powers)


def _lateness(factor: sp.Expr, has_number: bool) -> int:
    """(b − a)·e^x, but e^x·(1 − e^y); and 2·e^x·(b − a), since the 2 would be read back into a sum next to it."""
    return depth(factor) if has_number or factor.has(sp.Function) else 0


def _is_nest(factor: sp.Expr) -> bool:
    return bool(factor.is_Add) and (depth(factor) > 1 or any(_is_divisor(x) for term in factor.args for x in term.args))


def _is_divisor(factor: sp.Basic) -> bool:
    return bool(factor.is_Pow and factor.exp.as_coeff_Mul()[0].is_negative)


def _reciprocal(power: sp.Pow) -> sp.Expr:
    return power.base if power.exp is sp.S.NegativeOne else sp.Pow(power.base, -power.exp, evaluate=False)


def _with_powers_joined(factors: list[sp.Expr]) -> list[sp.Expr]:
    groups: dict[sp.Expr, list[sp.Pow]] = {}
    for factor in factors:
        if factor.is_Pow and factor.base.is_Symbol and factor.exp.is_Integer and abs(factor.exp) > 1:
            groups.setdefault(abs(factor.exp), []).append(factor)
    for exponent, powers in groups.items():
        if len(powers) > 1:
            signed = exponent if any(power.exp > 0 for power in powers) else -exponent
            base = sp.Mul(*(power.base ** (power.exp / signed) for power in powers))
            joined = sp.Pow(base, signed, evaluate=False)
            factors = [joined if factor == powers[0] else factor for factor in factors if factor not in powers[1:]]
    return factors

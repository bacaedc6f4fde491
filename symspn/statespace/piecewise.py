"""An expression in the marking as a piecewise polynomial in one unknown: the tier of an unbounded place.

The expression is evaluated on polynomials. Each comparison, `min`, `max` or `abs` takes the branch that holds at one
tier, and the real roots of the difference say how far on either side that branch holds. So a piece is proved, and not
sampled. `mod`, `floor` and `ceil` are polynomials if a tier has enough levels. The construction is our own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import sympy as sp

from symspn.errors import LimitError, UnsolvableError, shorten
from symspn.model.columns import MOST_TOKENS
from symspn.model.expression import COMPARISONS, Expression
from symspn.model.scope import Scope

TIER = sp.Dummy("k", nonnegative=True, integer=True)
_MOST_PIECES = 1000  # a limit on work

Places = Mapping[str, sp.Expr]


class NotPolynomialError(UnsolvableError):
    """An expression is no piecewise polynomial in the level."""

    def __init__(self, node: Expression) -> None:
        super().__init__(f"{shorten(node)} is not made of polynomials and thresholds in the unbounded place")


class NarrowTierError(Exception):
    """An expression is periodic in the level, and needs tiers of `factor` times as many levels."""

    def __init__(self, factor: int) -> None:
        self.factor = factor


class Span(NamedTuple):
    """The tiers from `start` to just before `end`, on which an expression is this polynomial in TIER."""

    start: int
    end: float
    polynomial: sp.Expr

    @property
    def degree(self) -> int:
        return int(sp.degree(self.polynomial, TIER)) if self.polynomial.has(TIER) else 0


class Branches:
    """Evaluates expressions around one tier, which may be infinite. All results hold for `since` ≤ tier < `until`."""

    def __init__(self, scope: Scope, tier: float = math.inf) -> None:
        self._scope = scope
        self._tier = tier
        self.since = 0
        self.until = math.inf

    def value(self, node: Expression, places: Places) -> sp.Expr:
        if node.names.isdisjoint(places):
            return self._scope.value(node)
        if node.operator in ("name", "tokens"):
            return places[node.value]
        operation = node.value if node.operator == "call" else node.operator
        if operation == "if":
            return self.value(node.operands[1 if self.holds(node.operands[0], places) else 2], places)
        if operation in ("and", "or"):
            truths = (self.holds(operand, places) for operand in node.operands)
            return sp.Integer(int(all(truths) if operation == "and" else any(truths)))
        if operation == "not":
            return sp.Integer(int(not self.holds(node.operands[0], places)))
        operands = [self.value(operand, places) for operand in node.operands]
        if not any(operand.has(TIER) for operand in operands):
            return self._scope.apply(operation, operands)
        return self._applied(node, operation, operands)

    def holds(self, node: Expression, places: Places) -> bool:
        value = self.value(node, places)
        return bool(self._sign(node, value) if value.has(TIER) else self._scope.truth(value))

    def _applied(self, node: Expression, operation: str, operands: list[sp.Expr]) -> sp.Expr:
        first = operands[0]
        if operation in COMPARISONS:
            return self._scope.apply(operation, [sp.Integer(self._sign(node, first - operands[1])), sp.S.Zero])
        if operation in ("min", "max"):
            for other in operands[1:]:
                if self._sign(node, other - first) == (1 if operation == "max" else -1):
                    first = other
            return first
        if operation == "abs":
            return self._sign(node, first) * first
        if operation == "mod":
            return sp.expand(first - operands[1] * self._floor(node, first / operands[1]))
        if operation in ("floor", "ceil"):
            sign = 1 if operation == "floor" else -1
            return sign * self._floor(node, sign * first)
        if operation in ("+", "-", "*", "/") or (operation == "^" and operands[1].is_Integer):
            result = self._scope.apply(operation, operands)
            return sp.expand(result) if result.is_polynomial(TIER) else sp.cancel(result)
        raise NotPolynomialError(node)

    def _floor(self, node: Expression, value: sp.Expr) -> sp.Expr:
        if not value.is_polynomial(TIER):
            raise NotPolynomialError(node)
        *slopes, constant = map(self._scope.number, sp.Poly(value, TIER).all_coeffs())
        if not all(slope.is_Rational for slope in slopes):
            raise NotPolynomialError(node)
        if (factor := math.lcm(*(slope.q for slope in slopes))) > 1:
            raise NarrowTierError(factor)
        return sp.expand(value - constant + sp.floor(constant))

    def _sign(self, node: Expression, value: sp.Expr) -> int:
        if value.has(sp.oo, -sp.oo):
            value = value.subs(TIER, 1)
        if not value.has(TIER):
            return int(self._scope.apply(">", [value, sp.S.Zero]) - self._scope.apply("<", [value, sp.S.Zero]))
        # A quotient has the sign of the product.
        polynomial = sp.Poly(sp.Mul(*value.as_numer_denom()), TIER)
        leading = polynomial.LC()
        monic = [self._scope.number(sp.cancel(x / leading)) for x in polynomial.all_coeffs()]
        if len(monic) > 2 and not all(x.is_Rational for x in monic):
            raise NotPolynomialError(node)
        sign = self._sign(node, leading)
        for root in [-monic[1]] if len(monic) == 2 else sp.Poly(monic, TIER).real_roots():
            below = int(sp.floor(root))
            above = int(sp.ceiling(root))
            if self._tier > below:
                self.since = max(self.since, below + 1)
            elif self._tier < above:
                self.until = min(self.until, above)
                sign = -sign
            else:
                self.since = max(self.since, below)
                self.until = min(self.until, below + 1)
                sign = 0
        return sign


def spans(node: Expression, places: Places, scope: Scope, start: int) -> Iterator[Span]:
    """The pieces of an expression, from one tier to infinity."""
    for _ in range(_MOST_PIECES):
        branches = Branches(scope, start)
        polynomial = branches.value(node, places)
        if not polynomial.is_polynomial(TIER) or polynomial.has(sp.oo, -sp.oo):
            break
        yield Span(start, branches.until, polynomial)
        if branches.until == math.inf:
            return
        start = int(branches.until)
        if start >= MOST_TOKENS:
            raise LimitError(f"{shorten(node)} has a threshold past the limit of {MOST_TOKENS:.1e} tokens")
    raise NotPolynomialError(node)

"""The limit that a series is taken in, and the scope that decides orderings as they are in that limit."""

from __future__ import annotations

import copy
import numbers
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.balls import ball_of
from symspn.calculus.expansion import Expansion, Limit
from symspn.calculus.field import Field
from symspn.calculus.series import NoSeriesError, TooFewTermsError
from symspn.errors import ModelError, shorten, unknown
from symspn.methods.problem import Problem
from symspn.model.expression import INFINITIES, Expression
from symspn.model.scope import Scope, ShapeParametersError
from symspn.spelling import unquoted

Variables: TypeAlias = "str | sp.Symbol | Sequence[str | sp.Symbol] | None"
_MOST_TERMS = 100  # a limit on work
_MOST_OFFSETS = 40  # a limit on work: the numbers that an unbounded parameter is compared with
_NEAR = sp.Rational(1, 10**6)  # arbitrary: it decides only what messages show, and the order of a search
_WIDTHS = (2, 6, 18)  # a limit on work: the terms that may cancel in a comparison


def points_of(series: Variables) -> dict[str, sp.Expr]:
    """Where each named parameter goes: "lam" and "lam=0" to 0, and "T=inf" to infinity."""
    items = list(series) if isinstance(series, list | tuple) else [series]
    complaint = (
        f"cannot read --series '{shorten(','.join(map(str, items)))}'; write a parameter, as in lam, lam1,lam2 or T=inf"
    )
    if not (items and all(isinstance(item, str | sp.Symbol) for item in items)):
        raise ModelError(complaint)
    points: dict[str, sp.Expr] = {}
    for text in (part for item in items for part in re.split("[,;]", str(item))):
        name, has_point, point = (unquoted(part.strip()) for part in text.partition("="))
        name = name.strip("`")
        if not name or name in points:
            raise ModelError(complaint)
        if has_point and point not in ("0", "oo", *INFINITIES):
            raise ModelError(
                f"a series is taken at 0 or at inf, not at '{shorten(point)}'. For another point, "
                f"put {name} = point - h with --set, and expand in h"
            )
        points[name] = sp.oo if has_point and point != "0" else sp.S.Zero
    return points


def count_of(terms: object) -> int:
    if terms is None:
        return 1
    if isinstance(terms, bool) or not isinstance(terms, numbers.Integral) or not 1 <= int(terms) <= _MOST_TERMS:
        raise ModelError(f"--terms must be a whole number from 1 to {_MOST_TERMS}, not {shorten(terms)}")
    return int(terms)


class LimitScope(Scope):
    """A sign is that of the leading term in the limit. The defaults decide only what that leaves open."""

    def __init__(
        self,
        definitions: Mapping[str, Expression | None],
        symbolic: Collection[str],
        signed: Collection[str],
        points: Mapping[str, sp.Expr],
    ) -> None:
        super().__init__(definitions, symbolic, signed)
        for name in points:
            default = self.defaults.pop(self.symbols[name], sp.oo)
            self.symbols[name] = self.used[name] = sp.Symbol(name, positive=True)
            if default.is_finite:
                self.defaults[self.symbols[name]] = default
        self._leading: dict[sp.Expr, sp.Expr | None] = {}
        self._offsets = Counter[sp.Expr]()
        self.limit = Limit({self.symbols[name]: point for name, point in points.items()})

    def branch(self) -> LimitScope:
        """A copy whose further conditions are its own."""
        other = copy.copy(self)
        other._conditions = dict(self._conditions)
        other._is_strict = dict(self._is_strict)
        return other

    def forget_conditions(self) -> None:
        self._conditions = {}
        self._is_strict = {}

    def default_sign(self, value: sp.Expr) -> int | None:
        if value.free_symbols.isdisjoint(self.limit.points) or value.is_infinite:
            return super().default_sign(value)
        if value.is_positive or value.is_negative:
            return 1 if value.is_positive else -1
        if value not in self._leading:
            self._leading[value] = self.leading(value)
            self._refuse_capacity(value)
        leading = self._leading[value]
        sign = None if leading is None else super().default_sign(leading)
        others = {symbol: default for symbol, default in self.defaults.items() if symbol not in self.limit.points}
        if sign == 0 and not value.free_symbols.isdisjoint(others):  # T + a − b is T where a = b, and no tie
            return self.default_sign(value.xreplace(others))
        return sign

    def _refuse_capacity(self, value: sp.Expr) -> None:
        """K − 1, K − 2, … are all positive as K → ∞, so a net whose capacity is K would be explored for ever."""
        moving = value.as_coeff_Add()[1]
        self._offsets[moving] += 1
        if self._offsets[moving] > _MOST_OFFSETS and sp.oo in map(self.limit.points.get, moving.free_symbols):
            raise ShapeParametersError(sp.Add(*moving.free_symbols & self.limit.points.keys()))

    def require(self, value: sp.Expr, rule: str, *, strict: bool = True, note: bool = True) -> None:
        if not value.free_symbols.isdisjoint(self.limit.points) and self.default_sign(value) == -1:
            raise ModelError(f"{rule}, which fails in the limit of the series; expand in another parameter")
        super().require(value, rule, strict=strict, note=note)

    def typical(self, value: sp.Expr) -> float:
        """Near the limit."""
        near = {
            x: (self.defaults.get(x) or 1) * (_NEAR if at == 0 else 1 / _NEAR) for x, at in self.limit.points.items()
        }
        return super().typical(value.xreplace(near))

    def leading(self, value: sp.Expr) -> sp.Expr | None:
        """The first coefficient of its series; None if that is not known."""
        for width in _WIDTHS:
            try:
                series = Expansion(Field(), width, self.limit, self.branch())(value).cleaned()
                return series.leading[1].expanded() if series else sp.S.Zero
            except TooFewTermsError:
                continue
            except NoSeriesError:
                break
        return None

    def sign(self, value: sp.Expr) -> int:
        """Of a coefficient or an exponent. Where the defaults tie or are missing, a point beside them decides."""
        if value.is_Rational or value.is_positive or value.is_negative:
            return int(sp.sign(value))
        if sp.expand(value) == 0 or self.vanishes(value):
            return 0
        sign = next((sign for sign in (1, -1) if self.is_known_positive(sign * value)), None)
        sign = sign or super().default_sign(value) or self._sign_nearby(value)
        self.assume_positive(sign * value)
        return sign

    def vanishes(self, value: sp.Expr) -> bool:
        """By its ball at an arbitrary point. Unspecified laws and integrals are taken to have no hidden relation."""
        if value.has(AppliedUndef, sp.Integral):
            return False
        try:
            ball = ball_of(value, self._nearby(value, sp.Rational(1, 7)))
        except ModelError:
            return False
        return bool(ball.is_finite() and ball.contains(0) and not value.has(sp.I))

    def _sign_nearby(self, value: sp.Expr) -> int:
        if not value.has(AppliedUndef, sp.I):
            ball = ball_of(value, self._nearby(value, sp.Rational(1, 10**9)))
            if ball > 0 or ball < 0:
                return 1 if ball > 0 else -1
        raise NoSeriesError(f"the series depends on the sign of {shorten(value)}, which is not known; use --set")

    def _nearby(self, value: sp.Expr, spread: sp.Expr) -> dict[sp.Basic, sp.Expr]:
        """Each symbol a little below its default, by a share that is its own."""
        point: dict[sp.Basic, sp.Expr] = {}
        for symbol in value.free_symbols:
            share = sp.Rational(int.from_bytes(symbol.name.encode()) * 7919 % 10007 + 1, 10009)
            point[symbol] = (self.defaults.get(symbol) or 1) * (1 - spread * share)
        return point


def in_limit(problem: Problem, points: Mapping[str, sp.Expr], measures: Mapping[str, Expression]) -> Problem:
    """The problem with a `LimitScope`. A parameter of the series is a symbol even if others define it."""
    for name in points:
        if name not in problem.names.parameters:
            raise unknown("parameter", name, problem.names.parameters)
        if name in problem.values:
            raise ModelError(f"'{name}' has been given a value, so there is no series in it; give it none")
    symbolic = list(dict.fromkeys([*problem.scope.symbols, *points]))
    return Problem(problem.net, problem.values, measures, symbolic, scope=partial(LimitScope, points=points))

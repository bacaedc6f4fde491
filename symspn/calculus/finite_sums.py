"""The value of a formula with finite sums and products, in a time that is linear in their lengths."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any

import mpmath as mp
import sympy as sp

from symspn.errors import LimitError, UnsolvableError

_DIGITS = (40, 80, 160, 320, 640, 1280, 2560)
_NUDGE_DIGITS = 30  # a limit is taken from this far, which no float can tell
_DIGITS_OF_A_ZERO = 640  # a value that cancels to this many is below every float
_MOST_TERMS = 1_000_000  # a limit on work: some minutes
_FUNCTIONS = {sp.factorial: mp.factorial, sp.binomial: mp.binomial, sp.exp: mp.exp, sp.log: mp.log, sp.Pow: mp.power}


def value_of(formula: sp.Expr, point: Mapping[sp.Symbol, sp.Expr], is_singular: bool) -> float:
    """At a removable singularity it is taken beside the point. So it is at one that is met unforeseen."""
    for is_nudged in (True,) if is_singular else (False, True):
        if (value := _settled(formula, point, is_nudged)) is not None:
            return value
    raise UnsolvableError("the formula has no value at these parameters; use steady_state")


def is_value(formula: sp.Expr, point: Mapping[sp.Symbol, sp.Expr], exact: sp.Expr) -> bool:
    """Whether it has that value at the point itself, to far more digits than chance could give."""
    if any(_is_reversed(x, point) for x in formula.atoms(sp.Sum, sp.Product)):
        return False
    with mp.workdps(_DIGITS[3]):
        value = _value(formula, {symbol: mp.mpf(x.p) / x.q for symbol, x in point.items()})
        expected = _value(exact, {})
        return bool(value == expected or abs(value - expected) < mp.mpf(10) ** -_DIGITS[2])


def _is_reversed(node: sp.Sum | sp.Product, point: Mapping[sp.Symbol, sp.Expr]) -> bool:
    """SymPy gives a range that ends before it starts a meaning that a reader would not."""
    return any((high + 1 - low).xreplace(point).is_negative for _, low, high in node.limits)


def _value(formula: sp.Expr, numbers: Mapping[sp.Symbol, Any]) -> Any:
    try:
        return mp.re(_Evaluation()(formula, numbers))
    except (ZeroDivisionError, ValueError):
        return mp.nan


def _settled(formula: sp.Expr, point: Mapping[sp.Symbol, sp.Expr], is_nudged: bool) -> float | None:
    """The precision rises until two values agree."""
    previous = mp.nan
    for digits in _DIGITS:
        with mp.workdps(digits):
            nudge = mp.mpf(10) ** -_NUDGE_DIGITS * is_nudged
            numbers = {
                symbol: mp.mpf(sp.N(value, digits)) * (1 + nudge * mp.sqrt(k + 2))
                for k, (symbol, value) in enumerate(point.items())
            }
            value = _value(formula, numbers)
            is_settled = value == previous or abs(value - previous) <= abs(value) / 1e17
            is_zero = digits >= _DIGITS_OF_A_ZERO and float(value) == float(previous) == 0
            if (is_settled and value) or is_zero:
                return float(value)
            previous = value
    return None


class _Evaluation:
    """Keeps the partial results of each sum and product, which an outer sum asks for one after another."""

    def __init__(self) -> None:
        self._partial: dict[Any, list[Any]] = {}
        self._symbols: dict[sp.Expr, list[sp.Symbol]] = {}

    def __call__(self, node: sp.Expr, point: Mapping[sp.Symbol, Any]) -> Any:
        if node.is_Symbol:
            return point[node]
        if node.is_Rational:
            return mp.mpf(node.p) / node.q
        if node is sp.oo:
            return mp.mpf(math.inf)
        if isinstance(node, sp.Sum | sp.Product):
            return self._accumulated(node, point)
        if node.is_Add or node.is_Mul:
            return reduce(operator.add if node.is_Add else operator.mul, (self(x, point) for x in node.args))
        if type(node) in _FUNCTIONS:
            return _FUNCTIONS[type(node)](*(self(x, point) for x in node.args))
        parts = [x for x in node.atoms(sp.Sum, sp.Product, sp.Symbol) if x.free_symbols <= point.keys()]
        return mp.mpf(sp.N(node.xreplace({x: sp.Float(self(x, point), mp.mp.dps) for x in parts}), mp.mp.dps))

    def _accumulated(self, node: sp.Sum | sp.Product, point: Mapping[sp.Symbol, Any]) -> Any:
        *inner, (index, low, high) = node.limits
        term = node.func(node.function, *inner) if inner else node.function
        first = int(mp.nint(self(low, point)))
        count = max(int(mp.nint(self(high, point))) + 1 - first, 0)
        if count > _MOST_TERMS:
            raise LimitError(f"the formula has a sum of more than {_MOST_TERMS:,} terms at these sizes")
        if term not in self._symbols:
            self._symbols[term] = list(term.free_symbols - {index})
        is_sum = isinstance(node, sp.Sum)
        key = (is_sum, term, first, *(point[symbol] for symbol in self._symbols[term]))
        partial = self._partial.setdefault(key, [mp.mpf(0 if is_sum else 1)])
        while len(partial) <= count:
            value = self(term, {**point, index: mp.mpf(first + len(partial) - 1)})
            partial.append(partial[-1] + value if is_sum else partial[-1] * value)
        return partial[count]

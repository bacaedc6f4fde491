"""The root in (0, 1) of an equation that has no closed solution, as a SymPy function with numbers of its own."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import sympy as sp
from flint import arb, ctx

_MOST_STEPS = 200  # a limit on work; the steps converge superlinearly
_GUARD_BITS = 8  # empirical: that evaluating an equation loses to rounding


class UnitRoot(sp.Function):
    """UnitRoot(Lambda(x, f)) is the x between 0 and 1 at which f changes its sign, such as the σ of a GI/M/1 queue."""

    is_positive = is_finite = True

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        """By the implicit function theorem."""
        [x], f = self.args[0].args
        return (-f.diff(symbol) / f.diff(x)).subs(x, self)

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        [x], f = self.args[0].args
        if self.free_symbols or f.atoms(sp.core.function.AppliedUndef):
            return None
        digits = precision // 3 + 20

        def at(point: arb) -> arb:
            value = f.evalf(digits, subs={x: sp.Float(point.mid().str(digits, radius=False), digits)})
            return arb(str(sp.re(value)))

        with ctx.workprec(precision + 60):
            root = unit_root(at)
            return sp.Float(root.mid().str(digits, radius=False), precision=precision) if root.is_finite() else None


def unit_root(function: Callable[[arb], arb]) -> arb:
    """A ball at whose ends the function has opposite signs; nan if none is found at the current precision.

    It is bracketed among points that crowd towards 0 and 1, and closed in on by the Illinois form of false position.
    """
    if (bracket := _bracket(function)) is None:
        return arb("nan")
    (old, at_old), (new, at_new) = bracket
    for _ in range(_MOST_STEPS):
        x = ((old * at_new.mid() - new * at_old.mid()) / (at_new.mid() - at_old.mid())).mid()
        value = function(x)
        if not (value > 0 or value < 0) or abs(x - new) < x * arb(2) ** (_GUARD_BITS - ctx.prec):
            break
        old, at_old = (new, at_new) if value * at_new < 0 else (old, at_old / 2)
        new, at_new = x, value
    radius = x * arb(2) ** (_GUARD_BITS - ctx.prec)
    while radius < x and radius < 1 - x:
        if function((x - radius).mid()) * function((x + radius).mid()) < 0:
            return arb(x, 2 * radius)
        radius *= 2**_GUARD_BITS
    return arb("nan")


def _bracket(function: Callable[[arb], arb]) -> tuple[tuple[arb, arb], tuple[arb, arb]] | None:
    """Two points with their values. None is a round number, at which two rates might meet."""
    known: list[tuple[arb, arb]] = []
    for bits in itertools.takewhile(lambda bits: bits < ctx.prec / 2, (2**k for k in itertools.count())):
        gap = arb(2) ** -bits / arb.pi()
        for x in (gap.mid(), (1 - gap).mid()):
            value = function(x)
            for other in reversed(known):
                if other[1] * value < 0:
                    return other, (x, value)
            known.append((x, value))
    return None

"""Values of formulas in ball arithmetic, with Erlang laws in the places of the unspecified ones."""

import zlib

import sympy as sp
from flint import ctx
from sympy.core.function import AppliedUndef

from symspn.calculus.balls import Evaluator


def _rate(law):
    """Of each of two stages. It is above every rate in the tests, so that G_star(-lam) exists."""
    return 9 + zlib.crc32(law.encode()) % 5


def _erlang(call):
    [x] = call.args
    rate = _rate(call.name.removesuffix("_star"))
    return (rate / (rate + x)) ** 2 if call.name.endswith("_star") else 1 - (1 + rate * x) * sp.exp(-rate * x)


def with_erlang_laws(formula):
    formula = formula.replace(lambda part: isinstance(part, AppliedUndef), _erlang)
    return formula.replace(lambda part: isinstance(part, sp.Derivative), lambda part: part.doit(integrals=False))


def ball(formula, values=None, seed=0):
    """A symbol without a value gets one between 0.2 and 1.2 that depends on its name and the seed."""
    formula = with_erlang_laws(formula)
    point = {}
    for symbol in formula.free_symbols:
        drawn = sp.Rational(200 + zlib.crc32(f"{symbol.name} {seed}".encode()) % 1000, 1009)
        point[symbol] = sp.Rational(str((values or {}).get(symbol.name, drawn)))
    with ctx.workprec(80 if formula.has(sp.Integral) else 300):
        return Evaluator(point).real(formula)


def are_equal(left, right, values=None, seed=0):
    """The balls meet, and are narrow enough for that to mean something."""
    a, b = ball(left, values, seed), ball(right, values, seed)
    return a.overlaps(b) and min(a.rel_accuracy_bits(), b.rel_accuracy_bits()) > 35

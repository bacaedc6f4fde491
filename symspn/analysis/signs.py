"""A guess at the sign of a sum in a formula. It only decides how the formula is written."""

from __future__ import annotations

from zlib import crc32

import sympy as sp
from flint import acb, ctx
from sympy.core.function import AppliedUndef

from symspn.calculus.balls import Evaluator
from symspn.calculus.field import Field, Polynomial
from symspn.calculus.renewal import Renewal
from symspn.calculus.unit_root import UnitRoot
from symspn.errors import ModelError
from symspn.model.scope import Scope

_PRECISION = 256  # bits: a formula for a rare failure cancels about 17 of them for each order of a rate like 1e-5
_MEAN = sp.Rational(419, 1013)  # any number that makes no sum 0 by accident
_MOST_PROVED = 4  # terms; a limit on work


class SignGuess:
    """The sign of a polynomial of the field, or of a SymPy sum: what the conditions say, or that at the defaults."""

    def __init__(self, field: Field, scope: Scope) -> None:
        self._field = field
        self._scope = scope
        self._evaluate = _AtDefaults(scope)

    def __call__(self, total: Polynomial | sp.Expr) -> int:
        scope = self._scope
        if not isinstance(total, sp.Expr) and len(total) <= _MOST_PROVED:
            total = self._field.expanded(total)
        is_provable = isinstance(total, sp.Expr) and _is_short_polynomial(total)
        if is_provable and (known := scope.is_known_positive(total) - scope.is_known_positive(-total)):
            return known
        with ctx.workprec(_PRECISION):
            if isinstance(total, sp.Expr):
                ball = self._evaluate.real(total)
            else:
                ball = self._evaluate.polynomial(total, self._field.generators).real
        return int(ball > 0) - int(ball < 0)


def _is_short_polynomial(total: sp.Expr) -> bool:
    terms = sp.Add.make_args(total)
    bases = (factor.base if factor.is_Pow else factor for term in terms for factor in sp.Mul.make_args(term))
    return len(terms) <= _MOST_PROVED and all(base.is_Atom for base in bases)


class _AtDefaults(Evaluator):
    """Evaluates with stand-ins for the symbols without a default, and an exponential law for each unspecified one."""

    def __init__(self, scope: Scope) -> None:
        super().__init__({})
        self._defaults = scope.defaults

    def _compute(self, expression: sp.Basic) -> acb:
        if expression.is_Symbol:
            if expression in self._defaults:
                return self(self._defaults[expression])
            return (
                self(_MEAN)
                if expression.name.endswith("_mean")
                else acb(0.25 + crc32(expression.name.encode()) / 2**34)
            )
        if isinstance(expression, AppliedUndef):
            return self(_exponential(expression))
        if isinstance(expression, sp.Derivative) and isinstance(expression.expr, AppliedUndef):
            return self(_exponential(expression.expr).diff(*expression.variable_count))
        if isinstance(expression, sp.Integral | sp.RootSum | Renewal | UnitRoot):  # too slow for a matter of taste
            return self(_MEAN)
        try:
            return super()._compute(expression)
        except ModelError:
            return acb("nan")


def _exponential(call: AppliedUndef) -> sp.Expr:
    return 1 / (1 + _MEAN * call.args[0]) if call.name.endswith("_star") else 1 - sp.exp(-call.args[0] / _MEAN)

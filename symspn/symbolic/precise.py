"""A transform's inverse at one time, in high precision. The algorithm is chosen for each term of its series:

- a rational term by residues, in ball arithmetic, which is rigorous and takes any oscillation;
- any other by mpmath's de Hoog and Cohen methods. Both stay in the right half plane, since under prs a
  transform has essential singularities in the left. Their difference is the error.
"""

from __future__ import annotations

import math
from fractions import Fraction

import mpmath
import sympy as sp
from flint import acb, arb, ctx

from symspn.calculus.balls import Evaluator, refined, to_float
from symspn.calculus.field import Ratio
from symspn.calculus.shifts import Shifts
from symspn.errors import LimitError
from symspn.model.scope import Scope
from symspn.symbolic.inverse import Inverse

_MOST_DELAYS, _DIGITS = 60, 25


class PreciseInverse:
    def __init__(self, transform: Ratio, s: sp.Symbol, scope: Scope) -> None:
        self._transform, self._s, self._scope = transform, s, scope
        self._shifts = Shifts(transform.field, s, scope.typical)
        self._inverse = Inverse(transform, s, scope, Ratio.expanded)
        self._after = sp.Dummy("u", positive=True)
        self._closed: dict[sp.Expr, Ratio] = {}

    def __call__(self, t: Fraction) -> tuple[float, float]:
        time, count = sp.Rational(t.numerator, t.denominator), 0

        def is_past(tau: sp.Expr) -> bool:
            nonlocal count
            if (count := count + 1) > _MOST_DELAYS:
                raise LimitError("too many delays")
            return self._scope.order(tau, time) <= 0

        series = self._shifts.series(self._transform, is_past)
        series = {tau: term for tau, term in series.items() if self._scope.order(tau, time) <= 0}
        rest = []
        for tau, term in series.items():
            if not self._shifts.is_rational(term):
                rest.append(self._by_mpmath(term, time - tau))
            elif tau not in self._closed:
                self._closed[tau] = self._inverse.of_rational(term, self._after)

        def total(_: Evaluator) -> dict[int, arb]:
            parts = [
                Evaluator({self._after: time - tau}).ratio(self._closed[tau]) for tau in series if tau in self._closed
            ]
            return {0: sum([*parts, *rest], arb(0))}

        return to_float(refined(total, last_precision=2**11)[0])

    def _by_mpmath(self, term: Ratio, u: sp.Expr) -> arb:
        generators, proper = term.field.generators, 10.0**-_DIGITS

        def transform(s: mpmath.mpc) -> mpmath.mpc:
            with ctx.workprec(2 * mpmath.mp.prec):
                evaluate = Evaluator({self._s: acb(s)})
                top, bottom = (evaluate.polynomial(part, generators) for part in term.parts)
                return mpmath.mpc((top / bottom).mid())

        with mpmath.workdps(_DIGITS), ctx.workprec(256):
            # The value just after a jump is the limit from the right.
            time = mpmath.mpf(sp.N(u, 40)) or proper**2
            first, second = (mpmath.invertlaplace(transform, time, method=name) for name in ("dehoog", "cohen"))
            error = float(abs(first - second)) + proper
            return arb(second, 2 * error) if math.isfinite(error) else arb("nan")

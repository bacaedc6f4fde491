"""The renewal function of a law that has no closed one, as a SymPy function with numbers of its own.

M(t) = F(t) + ∫ M(t − x) dF(x)

is the mean number of lives that end by t, if each starts when the last one ends (Feller, "An Introduction to
Probability Theory and Its Applications", volume II). One solution of that equation serves every t.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
import sympy as sp

from symspn.calculus.panels import DEGREE, JITTER, Floats, Panels, rule_of
from symspn.calculus.volterra import Measure, Renewals

_MARGIN = 3  # empirical: the residual may be so much larger between the points at which it is checked
_SMALL = 1e-6  # above it, the square of a probability is no small error
_SHAPE = 100  # empirical: a cdf may magnify the rounding of its age so many times
_DIGITS = 25  # of a cdf: a float's, and some to lose


class Renewal(sp.Function):
    """Renewal(Lambda(x, cdf), t) is M(t), and Renewal(Lambda(x, cdf), t, n) its n-th derivative. The cdf is continuous.

    It may stay below 1, if a life may be the last.
    """

    is_extended_real = is_finite = is_extended_nonnegative = True

    @property
    def order(self) -> int:
        return int(self.args[2]) if len(self.args) > 2 else 0

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr | None:
        law, time, *_ = self.args
        return None if symbol in law.free_symbols else Renewal(law, time, self.order + 1) * time.diff(symbol)

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        law, time, *_ = self.args
        if self.free_symbols or self.order > 1:
            return None
        solution = RenewalFunction(lambda x: float(law(sp.Float(x, _DIGITS)).evalf(_DIGITS)), map(float, edges_of(law)))
        value, _ = solution(float(time), self.order)
        return sp.Float(value, 12)


def edges_of(law: sp.Lambda) -> list[sp.Expr]:
    """The ages at which a cdf changes its formula."""
    [age] = law.variables
    tests = (test for test in law.expr.atoms(sp.core.relational.Relational) if age in test.args)
    return [side for test in tests for side in test.args if not side.has(age)]


class RenewalFunction:
    """M and its density for one cdf, which is asked only about ages above 0."""

    def __init__(self, cdf: Callable[[float], float], edges: Iterable[float]) -> None:
        self._cdf = cdf
        self._rule = rule_of(DEGREE)
        edges = list(edges)
        only = np.zeros(1, dtype=np.intp)
        kernel = Measure(Panels(self._rule, 1, self._fit, edges), only, only, only, 1, {})
        self._renewals = Renewals(kernel, np.ones(1), edges)

    def __call__(self, time: float, order: int = 0) -> tuple[float, float]:
        """M(t) for the order 0, and its derivative for 1, with an estimate of the error."""
        if time <= 0:
            return 0.0, np.inf if order else 0.0
        panels = self._renewals.continuous
        [value], [slope] = panels.at(time)
        residual = _MARGIN * self._renewals.residual(time)
        jitter = JITTER * time * abs(slope)
        if not order:
            error = residual * (1 + abs(value)) + jitter
            # F ≤ M ≤ F/(1 − F), which keeps the digits of a tiny value.
            first = self._cdf(time) if value < _SMALL else 1.0
            bound = first * (2 * first + _SHAPE * JITTER)
            return (first, bound) if bound < error and first < _SMALL else (value, error)
        # Markov's inequality bounds the slope of the residual, and the sum of its effects grows with the density.
        k = panels.reach(time)
        width = panels.edges[k + 1] - panels.edges[k]
        return slope, (residual + jitter) * (2 * DEGREE**2 / width + abs(slope))

    def _fit(self, low: float, high: float) -> tuple[Floats, float]:
        return self._rule.fitted(np.array([[self._cdf(x) if x else 0.0] for x in self._rule.on(low, high).tolist()]))

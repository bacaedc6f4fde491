"""Two SymPy classes that mend what the stock ones get wrong for us."""

from __future__ import annotations

from typing import Any

import sympy as sp

_BOUND_ROOT = sp.Dummy("r")
# Empirical, both denominators: the largest that SymPy is trusted with, and that still reads well as a fraction.
_LARGEST_FREE = 12
_LARGEST_SHOWN = 100


class Held(sp.Function):
    """A rational exponent that SymPy must leave alone.

    SymPy simplifies 12**(p/q) through integers of about p digits, which never ends for a shape like 1.2345678.
    """

    is_extended_real = is_finite = True

    def _eval_is_extended_positive(self) -> bool:
        return bool(self.args[0].is_positive)

    def _eval_is_extended_negative(self) -> bool:
        return bool(self.args[0].is_negative)

    def _eval_evalf(self, precision: int) -> sp.Expr:
        return sp.Float(self.args[0], precision=precision)

    def _sympystr(self, printer: Any) -> str:
        return f"{float(self.args[0]):.15g}"


def held(exponent: sp.Expr) -> sp.Expr:
    return Held(exponent) if exponent.is_Rational and exponent.q > _LARGEST_FREE else exponent


def parts_of(expression: sp.Basic, kind: type | tuple[type, ...]) -> set[Any]:
    """What `expression.atoms(kind)` gives, at a fraction of its cost for a long formula."""
    seen = {id(expression): expression}
    waiting = [expression]
    while waiting:
        for part in waiting.pop().args:
            if id(part) not in seen:
                seen[id(part)] = part
                waiting.append(part)
    return {part for part in seen.values() if isinstance(part, kind)}


def released(expression: sp.Basic) -> sp.Basic:
    """The expression with plain numbers for its held ones, as users should see it."""
    plain = {
        number: number.args[0] if number.args[0].q <= _LARGEST_SHOWN else sp.Float(number.args[0], 30)
        for number in parts_of(expression, Held)
    }
    return expression.xreplace(plain) if plain else expression


class RootSum(sp.RootSum):
    """A sum over the roots of a polynomial whose coefficients hold parameters.

    SymPy's own class forgets, when it differentiates, that the roots move with the parameters.
    """

    def __new__(cls, polynomial: sp.Expr, summand: sp.Lambda, root: sp.Symbol) -> sp.Expr:
        expanded = _pure(polynomial, root)
        if not summand.expr.has(*summand.variables):  # `new` would count a constant once, not once for each root
            return expanded.degree() * summand.expr
        return cls.new(expanded, summand, auto=False)

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return (self.expr.free_symbols - {self.poly.gen}) | self.fun.free_symbols

    def _eval_derivative(self, parameter: sp.Symbol) -> sp.Expr:
        root = self.poly.gen
        summand = self.fun(root)
        motion = -self.expr.diff(parameter) / self.expr.diff(root)
        return RootSum(self.expr, sp.Lambda(root, summand.diff(parameter) + summand.diff(root) * motion), root)

    def _eval_evalf(self, precision: int) -> sp.Expr:
        if self.free_symbols:
            return self
        digits = precision // 2 + 10
        roots = sp.Poly(self.expr, self.poly.gen).nroots(n=digits, maxsteps=500)
        total = sp.Add(*(self.fun(root).evalf(digits) for root in roots))
        real, imaginary = total.as_real_imag()
        return real if abs(imaginary) <= abs(real) * 2.0**-precision else total

    def doit(self, **hints: Any) -> sp.Expr:
        return self


@sp.cacheit
def _pure(polynomial: sp.Expr, root: sp.Symbol) -> sp.PurePoly:
    """Remembered, since a polynomial of degree d has d sums over its roots."""
    return sp.PurePoly(polynomial, root, expand=True)


@sp.cacheit
def _with_slope(coefficients: tuple[sp.Expr, ...]) -> tuple[sp.Expr, sp.Expr]:
    """The polynomial in the bound root, and its derivative."""
    powers = list(enumerate(reversed(coefficients)))
    polynomial = sp.Add(*(c * _BOUND_ROOT**k for k, c in powers))
    return polynomial, sp.Add(*(sp.Mul(k, _BOUND_ROOT ** (k - 1), c) for k, c in powers[1:]))


def residue_sum(polynomial: sp.Expr, numerator: sp.Expr, root: sp.Symbol) -> sp.Expr:
    """Σ numerator/polynomial′ over the roots of the polynomial: in radicals for a quadratic, else a RootSum."""
    coefficients = _pure(polynomial, root).all_coeffs()
    if len(coefficients) > 3:
        polynomial, slope = _with_slope(tuple(coefficients))
        summand = numerator.xreplace({root: _BOUND_ROOT}) / slope
        return RootSum(polynomial, sp.Lambda(_BOUND_ROOT, summand), _BOUND_ROOT)
    a, b, c = coefficients
    spread = sp.sqrt(sp.factor(b**2 - 4 * a * c))
    upper, lower = (numerator.xreplace({root: (-b + sign * spread) / (2 * a)}) for sign in (1, -1))
    return (upper - lower) / spread

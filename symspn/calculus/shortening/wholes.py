"""Integrals that are shorter than their closed forms.

The mean of a log-normal life up to the age T takes two error functions and an exponential, where a paper writes the
integral of the survival function. If the closed form is a + b·x for an indeterminate x, then x = (integral − a)/b puts
the integral in its place.
"""

from __future__ import annotations

import sympy as sp

from symspn.calculus.field import Ratio, coefficients
from symspn.calculus.integrate import X
from symspn.calculus.shortening.quantities import TIME

_SPECIAL = (sp.erf, sp.erfc, sp.lowergamma, sp.uppergamma)


def with_integrals(ratio: Ratio) -> Ratio:
    """The ratio with each integral of `field.closed_forms` that can take the place of special functions."""
    for (low, high, integrand), value in list(ratio.field.closed_forms.items()):
        if not _specials(value):
            continue
        constant, rest = integrand.as_independent(X, as_Add=False)
        integral = constant * sp.Integral(rest.xreplace({X: TIME}), (TIME, low, high))
        ratio = min([ratio, *_substitutions(ratio, integral, value)], key=lambda other: len(_specials(other)))
    return ratio


def _substitutions(ratio: Ratio, integral: sp.Expr, value: Ratio) -> list[Ratio]:
    field = ratio.field
    found = []
    for position in sorted({*_specials(value)} & {*_specials(ratio)}):
        top, bottom = value.parts
        if top.degrees()[position] == 1 and bottom.degrees()[position] == 0:
            a, b = coefficients(field, top, position)
            found.append(ratio.at(position, (field(integral) * field.polynomial(bottom) - a) / b))
    return sorted(found, key=lambda other: sum(len(field.quantities(part)) + len(part) for part in other.parts))


def _specials(ratio: Ratio) -> list[int]:
    field = ratio.field
    return [position for position in ratio.positions() if isinstance(field.generators[position], _SPECIAL)]

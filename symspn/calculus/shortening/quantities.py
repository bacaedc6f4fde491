"""The transcendental quantities of a formula as a paper would write them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.length import shortest
from symspn.calculus.special import parts_of

Writer = Callable[[sp.Expr], sp.Expr]
Fragile = frozenset[sp.Expr]
TIME = sp.Dummy("t", positive=True)


def with_arguments_written(quantity: sp.Expr, write: Writer) -> sp.Expr:
    """The quantity with each of its arguments in its shortest form."""
    if isinstance(quantity, sp.Integral):
        return sp.Integral(write(quantity.function), *quantity.limits)
    is_plain = isinstance(quantity, sp.Function) and all(isinstance(part, sp.Expr) for part in quantity.args)
    if quantity.is_Pow or is_plain:
        return quantity.func(*map(write, quantity.args))
    return quantity


def joined(factors: Sequence[sp.Expr], write: Writer) -> list[sp.Expr]:
    """The factors of a product, with e^a · e^b as e^(a + b), and with a^c · b^(−c) as (a/b)^c."""
    families: dict[sp.Expr, list[sp.Expr]] = {}
    others = []
    for factor in factors:
        if (key := family(factor)) is None:
            others.append(factor)
        else:
            families.setdefault(key, []).append(factor)
    for key, members in families.items():
        if key is not sp.E:
            others += _under_one_exponent(members, write)
        elif len(members) > 1:
            others.append(sp.exp(write(sp.Add(*(member.exp for member in members)))))
        else:
            others += members
    return others


def family(quantity: sp.Expr) -> sp.Expr | None:
    """What quantities have in common if they can be joined: the base e, or an exponent up to a rational factor."""
    if isinstance(quantity, sp.exp):
        return sp.E
    if quantity.is_Pow and not quantity.exp.is_Rational:
        return quantity.exp.as_coeff_Mul()[1]
    return None


def _under_one_exponent(powers: list[sp.Pow], write: Writer) -> list[sp.Expr]:
    """(pz)^c = p^c · z^c holds for every z if p is positive, so one base may be of unknown sign."""
    doubtful = [power for power in powers if not power.base.is_positive]
    if len(doubtful) > 1 or (len(powers) == 1 and not powers[0].base.is_Mul):
        return powers
    forms = []
    exponents = [power.exp for power in doubtful] or [sign * power.exp for power in powers for sign in (1, -1)]
    for exponent in dict.fromkeys(exponents):
        if all((power.exp / exponent).is_Integer for power in powers):
            forms.append(write(sp.Mul(*(power.base ** (power.exp / exponent) for power in powers))) ** exponent)
    return [shortest(forms)] if forms else powers


def fragile_parts(quantity: sp.Expr) -> Fragile:
    """What may well be 0 in the quantity: a time, a symbol that is not declared positive, or a value of a cdf.

    No rewriting may divide by anything that holds one, for 1/(1/G(T) + …) is 0/0 where the formula is sound.
    """
    symbols = {symbol for symbol in quantity.free_symbols if symbol.is_Dummy or not symbol.is_nonzero}
    is_cdf = isinstance(quantity, AppliedUndef) and not quantity.name.endswith("_star")
    is_step = isinstance(quantity, sp.floor | sp.ceiling | sp.Mod | sp.Heaviside | sp.Piecewise | sp.Max | sp.log)
    return frozenset({quantity} if is_cdf or is_step else ()) | symbols


def holds_any(expression: sp.Expr, fragile: Fragile) -> bool:
    return bool(fragile) and expression.has(*fragile)


def divides_by_any(expression: sp.Expr, fragile: Fragile) -> bool:
    return bool(fragile) and any(holds_any(divisor, fragile) for divisor in divisors(expression))


def divisors(expression: sp.Expr) -> Iterator[sp.Expr]:
    """What it divides by, outside the arguments of its functions."""
    if expression.is_Pow and expression.exp.is_Integer and expression.exp.p < 0:
        yield expression.base
    if expression.is_Add or expression.is_Mul or expression.is_Pow:
        for argument in expression.args:
            if not argument.is_Atom:
                yield from divisors(argument)


def without_subs(formula: sp.Basic) -> sp.Basic:
    """The formula with each derivative at a point, Subs(Derivative(G(x), x), x, a), written without Subs."""
    table = {at: _derivative_at(at) for at in parts_of(formula, sp.Subs)}
    return formula.xreplace(table) if table else formula


def _derivative_at(at: sp.Subs) -> sp.Expr:
    """G⁽ᵏ⁾(a) = (∂/∂θ)ᵏ G(a) / (∂a/∂θ)ᵏ for a symbol θ, if k = 1 or a is linear in it. For any other a, by parts,

    G*⁽ᵏ⁾(a) = (−1)ᵏ E[Wᵏ e^(−aW)] = (−1)ᵏ ∫ (k − at) tᵏ⁻¹ e^(−at) (1 − G(t)) dt
    """
    derivative = at.expr
    if not (isinstance(derivative, sp.Derivative) and isinstance(derivative.expr, AppliedUndef)):
        return at
    if derivative.expr.args != at.variables or len(at.point) != 1:
        return at
    function = derivative.expr.func
    order = derivative.derivative_count
    [point] = at.point
    # A derivative by G_mean would read as if G changed with it.
    moment = function.name.removesuffix("_star") + "_m"
    slopes = {x: point.diff(x) for x in sp.ordered(point.free_symbols) if not x.name.startswith(moment)}
    slopes = slopes or {x: point.diff(x) for x in sp.ordered(point.free_symbols)}
    usable = [
        x
        for x, slope in slopes.items()
        if (order == 1 or not slope.has(x)) and (slope.is_nonzero or point == slope * x)
    ]
    if usable:
        symbol = min(usable, key=lambda x: (slopes[x].has(x), point != slopes[x] * x, sp.count_ops(slopes[x])))
        return sp.Derivative(function(point), (symbol, order)) / slopes[symbol] ** order
    if not function.name.endswith("_star"):
        return at
    t = TIME
    survival = 1 - sp.Function(function.name.removesuffix("_star"))(t)
    return (-1) ** order * sp.Integral(
        (order - point * t) * t ** (order - 1) * sp.exp(-point * t) * survival, (t, 0, sp.oo)
    )

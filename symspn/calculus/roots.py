"""Candidates for the real roots of equations, in radicals, logarithms and Lambert's W.

A fixed set of shapes is recognised, so the work is bounded. Every sign and branch is offered, and the caller keeps
those that are real and do solve the equation. The shape e^(ax) = c(x + s)^k gives

    x = −s − (k/a) W(∓(a/k)(e^(−as)/c)^(1/k))

Source: Corless, Gonnet, Hare, Jeffrey and Knuth, "On the Lambert W Function", 1996.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import sympy as sp

from symspn.calculus.field import Field, Polynomial, Ratio, coefficients, factorised, grouped
from symspn.calculus.sides import joined_powers, without_minus
from symspn.calculus.special import held
from symspn.calculus.tidy import Tidy

# Limits on work.
_MOST_TERMS = 120
_MOST_SUBSTITUTIONS = 2
_MOST_SOLUTIONS = 24
_LONGEST_CUBIC = 12  # operations in the coefficients; beyond that Cardano's formula tells a reader nothing

Solution = dict[sp.Symbol, sp.Expr]


def in_field(field: Field, expression: sp.Expr) -> Ratio:
    """With (T/η)^b as T^b/η^b, so that related powers share their indeterminates."""
    return field(sp.expand_power_base(expression))


class Roots:
    """Solves equations of the form expression = 0."""

    def __init__(self, field: Field, tidy: Tidy) -> None:
        self._field = field
        self._tidy = tidy

    def of_system(self, equations: Sequence[sp.Expr], variables: Sequence[sp.Symbol]) -> list[Solution]:
        """Also with each parameter as a square, in which a/x² = b/(C − x)² falls into linear factors."""
        found = list(itertools.islice(self._eliminated(equations, variables), _MOST_SOLUTIONS))
        whole = sp.Tuple(*equations)
        if all(equation.is_polynomial(*variables) for equation in equations):
            bare = whole.free_symbols - {x for call in whole.atoms(sp.Function, sp.Integral) for x in call.free_symbols}
            parameters = sorted((x for x in bare - set(variables) if x.is_positive), key=str)
            roots = {x: sp.Dummy(x.name, positive=True) for x in parameters}
            squared = whole.xreplace({x: root**2 for x, root in roots.items()})
            back = {root: sp.sqrt(x) for x, root in roots.items()}
            for solution in itertools.islice(self._eliminated(squared, variables), _MOST_SOLUTIONS):
                found.append({x: value.xreplace(back) for x, value in solution.items()})
        return found

    def _eliminated(self, equations: Sequence[sp.Expr], variables: Sequence[sp.Symbol]) -> Iterator[Solution]:
        """One equation is solved for one variable, the simplest first, and the result is put into the others."""
        if not variables:
            yield {}
            return
        options = [(k, x, self.of(equation, x)) for k, equation in enumerate(equations) for x in variables]
        solvable = [option for option in options if option[2]]
        for k, x, roots in sorted(solvable, key=lambda option: max(map(sp.count_ops, option[2]))):
            is_solved = False
            for root in roots:
                rest = [equation.xreplace({x: root}) for j, equation in enumerate(equations) if j != k]
                for others in self._eliminated(rest, [y for y in variables if y != x]):
                    is_solved = True
                    yield {x: self._shortest(root.xreplace(others))} | others
            if is_solved:
                return

    def _shortest(self, root: sp.Expr) -> sp.Expr:
        if root.has(sp.zoo, sp.nan):
            return root
        forms = [sp.factor_terms(root), root, self._tidy.factored(self._field(root)), sp.expand_mul(root, deep=False)]
        forms.append(sp.expand_power_base(root))
        return min((without_minus(joined_powers(form)) for form in forms), key=sp.count_ops)

    def of(self, expression: sp.Expr, x: sp.Symbol, substitutions: int = _MOST_SUBSTITUTIONS) -> list[sp.Expr]:
        field = self._field
        if expression.has(sp.zoo, sp.nan):
            return []
        top = in_field(field, expression).parts[0]
        if top.is_zero() or len(top) > _MOST_TERMS:
            return []
        found = []
        for factor, _ in factorised(top)[1]:
            moving = [k for k in field.quantities(factor) if x in field.generators[k].free_symbols]
            if len(moving) == 1:
                values = self._of_polynomial(coefficients(field, factor, moving[0]))
                found += [root for value in values for root in self._inverted(field.generators[moving[0]], value, x)]
            elif moving:
                found += self._of_exponential(factor, moving, x) or self._substituted(factor, moving, x, substitutions)
        return [root for root in dict.fromkeys(found) if root != 0 and not root.has(sp.I, sp.zoo, sp.nan)]

    def _inverted(self, quantity: sp.Expr, value: sp.Expr, x: sp.Symbol) -> list[sp.Expr]:
        """The x at which a quantity has this value."""
        if quantity == x:
            return [value]
        if value == 0 and not isinstance(quantity, sp.log):
            return []
        if isinstance(quantity, sp.exp):
            inner, target = quantity.args[0], sp.log(value)
        elif isinstance(quantity, sp.log):
            inner, target = quantity.args[0], sp.exp(value)
        elif quantity.is_Pow and not quantity.exp.has(x):
            inner, target = quantity.base, value ** held(1 / quantity.exp)
        elif quantity.is_Pow and not quantity.base.has(x):
            inner, target = quantity.exp, sp.log(value) / sp.log(quantity.base)
        else:
            return []
        v = sp.Dummy("v", real=True)
        roots = [root.xreplace({v: target}) for root in self.of(inner - v, x)]
        # −log(v) reads better as log(1/v).
        return roots + [root.xreplace({target: -sp.log(1 / value)}) for root in roots if isinstance(target, sp.log)]

    def _of_polynomial(self, terms: list[Ratio]) -> list[sp.Expr]:
        """The roots of Σ terms[k] yᵏ: in a power of y, or in y less the mean of the roots."""
        degree = len(terms) - 1
        if degree == 1:
            return [self._tidy.factored(-terms[0] / terms[1])]
        if roots := self._of_power(terms):
            return roots
        mean = -terms[-2] / (self._field(degree) * terms[-1])
        centred = _shifted(terms, mean)
        spreads = self._of_power(centred) or (self._of_cubic(centred) if degree == 3 else [])
        roots = [self._tidy.factored(mean) + spread for spread in spreads]
        if degree == 2:  # each is also the product of the two over the other, which is no 0/0 where terms[2] is 0
            roots += [
                self._shortest(self._tidy.factored(terms[0]) / sp.expand_mul(self._tidy.factored(terms[2]) * y))
                for y in roots
            ]
        return roots

    def _of_power(self, terms: list[Ratio]) -> list[sp.Expr]:
        """Of a polynomial in y^n, if it is one."""
        n = math.gcd(*(k for k, term in enumerate(terms) if term))
        if n < 2:
            return []
        if len(terms) == n + 1:
            powers = [-terms[0] / terms[n]]
        else:
            powers = [self._field(value) for value in self._of_polynomial(terms[::n])]
        return [root for power in powers for root in self._radicals(power, n)]

    def _radicals(self, ratio: Ratio, n: int) -> list[sp.Expr]:
        """The real n-th roots that a ratio may have, with whole powers taken out."""
        field = self._field
        outside = field.one
        for part, side in zip(ratio.parts, (1, -1), strict=True):
            for factor, power in self._tidy.factors(part)[1]:
                outside *= field.polynomial(factor) ** (side * (power // n))
        inside = ratio / outside**n
        factor = self._tidy.factored(outside)
        root = sp.root(self._tidy.factored(inside), n)
        return [factor * root, -factor * (root if n % 2 == 0 else sp.root(self._tidy.factored(-inside), n))]

    def _of_cubic(self, terms: list[Ratio]) -> list[sp.Expr]:
        """Cardano's root of y³ + 3py + 2q, which is the only real one if q² + p³ > 0."""
        p = terms[1] / (self._field(3) * terms[3])
        q = terms[0] / (self._field(2) * terms[3])
        if sp.count_ops(self._tidy.factored(p)) + sp.count_ops(self._tidy.factored(q)) > _LONGEST_CUBIC:
            return []
        spread = sp.sqrt(self._tidy.factored(q**2 + p**3))
        halves = [sign * sp.cbrt(spread - sign * self._tidy.factored(q)) for sign in (1, -1)]
        return [half - self._tidy.factored(p) / half for half in halves]

    def _of_exponential(self, factor: Polynomial, moving: list[int], x: sp.Symbol) -> list[sp.Expr]:
        """Where the equation is e^(ax) = c(x + s)^k."""
        field = self._field
        groups = grouped(field.lift(factor), [k for k in moving if field.generators[k] != x])
        if len(groups) != 2:
            return []
        (first, left), (second, right) = groups.items()
        logarithm = sp.expand_log(sp.log(field.term(first)) - sp.log(field.term(second)), force=True)
        power = sp.Dummy()
        logarithm = logarithm.xreplace({sp.log(x): power})
        a = logarithm.diff(x)
        k = -logarithm.diff(power)
        ratio = field.ratio(-right, left)
        shifts = {sp.S.Zero} if k != 0 else set()
        for part, side in zip(ratio.parts, (1, -1), strict=True):
            for linear, times in factorised(part)[1]:
                *low, slope = coefficients(field, linear, field.position(x))
                if len(low) > 1:
                    return []
                if low:
                    shifts.add(self._tidy.factored(low[0] / slope))
                    ratio /= (field(x) + low[0] / slope) ** (side * times)
                    k += side * times
        if len(shifts) > 1 or sp.Tuple(a, k).has(x, power):
            return []
        c = self._tidy.factored(ratio) * sp.exp(-logarithm.xreplace({x: sp.S.Zero, power: sp.S.Zero}))
        return self._lambert(sp.factor_terms(a), c, min(shifts, default=sp.S.Zero), k)

    def _lambert(self, a: sp.Expr, c: sp.Expr, s: sp.Expr, k: sp.Expr) -> list[sp.Expr]:
        if k == 0:
            return [] if a == 0 else [sp.log(c) / a, -sp.log(1 / c) / a]
        scales = [c ** held(-1 / k)]
        if k.is_Integer and abs(k) > 1:
            scales.append(-scales[0] if k.is_even else -((-c) ** (-1 / k)))
        if a == 0:
            return [scale - s for scale in scales]
        arguments = (self._merged(-a / k * scale * sp.exp(-a * s / k)) for scale in scales)
        return [-s - k / a * sp.LambertW(y, *branch, evaluate=False) for y in arguments for branch in [(), (-1,)]]

    def _merged(self, product: sp.Expr) -> sp.Expr:
        """With one exponential, and the rest in lowest terms."""
        factors = sp.Mul.make_args(product)
        exponent = sp.Add(*(factor.as_base_exp()[1] for factor in factors if factor.as_base_exp()[0] is sp.E))
        rest = sp.Mul(*(factor for factor in factors if factor.as_base_exp()[0] is not sp.E))
        return self._shortest(rest) * sp.exp(self._shortest(sp.expand(exponent)))

    def _substituted(self, factor: Polynomial, moving: list[int], x: sp.Symbol, substitutions: int) -> list[sp.Expr]:
        """In a new variable for a root or a logarithm, or for the power of x in an exponent."""
        quantities = [self._field.generators[k] for k in moving]
        inners = (z.args[0].as_independent(x, as_Add=False)[1] if isinstance(z, sp.exp) else z for z in quantities)
        for inner in dict.fromkeys(inners if substitutions else ()):
            if isinstance(inner, sp.log) or inner.is_Pow:
                y = sp.Dummy("y", real=True) if isinstance(inner, sp.log) else sp.Dummy("y", positive=True)
                for value in self._inverted(inner, y, x)[:1]:
                    equation = self._field.expanded(factor).xreplace({inner: y}).xreplace({x: value})
                    if roots := self.of(sp.expand_log(equation), y, substitutions - 1):
                        return [value.xreplace({y: root}) for root in roots]
        return []


def _shifted(terms: list[Ratio], offset: Ratio) -> list[Ratio]:
    """The coefficients of the polynomial at offset + y, by Horner's rule."""
    result = list(terms)
    for low in range(len(terms) - 1):
        for k in reversed(range(low, len(terms) - 1)):
            result[k] = result[k] + offset * result[k + 1]
    return result

"""The series of an expression, by a table of the functions that delays produce.

SymPy's `series` can take for ever on these, and misses terms beyond all orders. What the table lacks is refused.

Source of the expansions: Olver and others, "NIST Digital Library of Mathematical Functions", chapters 7 and 8.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.field import Field, Polynomial, Ratio, grouped
from symspn.calculus.integrate import X, integrate
from symspn.calculus.series import EPSILON, EXACT, NoSeriesError, Order, Ring, Scale, Series, TooFewTermsError, parts_of
from symspn.calculus.special import Held
from symspn.errors import shorten

_ZERO = sp.S.Zero
_ONE = sp.S.One
_MOST_PARTS = 5  # a limit on work: the integrations by parts, each of which doubles the expression
_ENTIRE = (sp.erf, sp.erfc, sp.erfi, sp.sin, sp.cos)
_SMOOTH_IF_POSITIVE = (sp.gamma, sp.lowergamma, sp.uppergamma, sp.expint)


@dataclass(frozen=True)
class Limit:
    """Where each symbol goes, to 0 or to infinity.

    A lone symbol is ε or 1/ε. Several are each multiplied by that, and ε is 1 in the end, so their ratios stay fixed.
    """

    points: Mapping[sp.Symbol, sp.Expr]

    def size(self, order: Order) -> sp.Expr:
        """What a coefficient of this order is multiplied by."""
        return self._written(order, self._small if len(self.points) == 1 else _ONE)

    def rest(self, order: Order) -> sp.Expr:
        """O(ε^order) in the symbols, and 0 for no rest."""
        if order == EXACT:
            return _ZERO
        size = self._written(order, self._small)
        size = -size if size.could_extract_minus_sign() else size
        # SymPy's constructor would look for the leading term, by `series`.
        return sp.Expr.__new__(sp.Order, size, *(sp.Tuple(*pair) for pair in self.points.items()))

    @property
    def _small(self) -> sp.Expr:
        return sp.Add(*(symbol if point == 0 else 1 / symbol for symbol, point in self.points.items()))

    def _written(self, order: Order, small: sp.Expr) -> sp.Expr:
        decay, power, logs = parts_of(order)
        if logs and len(self.points) > 1:
            raise NoSeriesError("the series has logarithms, which are given only for one parameter; name just one")
        decay = sp.factor_terms(decay.xreplace({EPSILON: small if len(self.points) == 1 else _ONE}))
        return sp.exp(-decay) * small**power * sp.expand_log(-sp.log(small)) ** logs


class Judge(Protocol):
    """Decides what the algebra leaves open about a value without ε."""

    def sign(self, value: sp.Expr) -> int:
        """It notes the answer as a condition."""

    def vanishes(self, value: sp.Expr) -> bool:
        """Whether it is 0 for all values of its symbols."""


class Expansion(Ring):
    """Calling it converts a SymPy expression to a series, as a `Field` converts one to a ratio.

    `known` has the series of some quantities. Unless it `keeps_decays`, a term like e^(−1/ε) counts as a rest of a
    high order, which spares the conditions that would rank such terms.
    """

    def __init__(self, field: Field, width: int, limit: Limit, judge: Judge, keeps_decays: bool = True) -> None:
        super().__init__(field, width)
        self.limit = limit
        self.sign = judge.sign
        self.judge = judge
        self.keeps_decays = keeps_decays
        self.has_dropped_decays = False
        self.known: dict[sp.Expr, Series] = {}
        for symbol, point in limit.points.items():
            self.known[symbol] = self.term(field(symbol if len(limit.points) > 1 else 1), 1 if point == 0 else -1)
        self._converted: dict[sp.Expr | int, Series] = {1: self.one}
        self._moving: list[bool] = []

    def __call__(self, expression: sp.Expr | int) -> Series:
        if expression not in self._converted:
            self._converted[expression] = self.of(self.field(expression))
        return self._converted[expression]

    def of(self, ratio: Ratio) -> Series:
        top, bottom = ratio.parts
        if top.is_one() and bottom.is_one():
            return self.one  # which costs nothing to multiply by
        if not (self._positions(top) or self._positions(bottom)):
            return self.term(ratio)
        return self._polynomial(top) / self._polynomial(bottom)

    def with_known(self, known: Mapping[sp.Symbol, Series]) -> Expansion:
        """The same ring, in which these symbols stand for series."""
        other = Expansion(self.field, self.width, self.limit, self.judge, self.keeps_decays)
        other.known |= known
        return other

    def vanishes(self, coefficient: Ratio) -> bool:
        top = coefficient.parts[0]
        if len(top) < 2 or all(self.field.generators[k].is_Symbol for k in self.field.quantities(top)):
            return False
        return self.judge.vanishes(self.field.expanded(top))

    def moves(self, expression: sp.Basic) -> bool:
        """Whether it depends on ε."""
        return not self.known.keys().isdisjoint(expression.free_symbols)

    def scale(self, power: sp.Expr, logs: sp.Expr = _ZERO, decay: sp.Expr = _ZERO) -> Order:
        return Scale(decay, sp.expand_mul(power.replace(Held, lambda number: number)), logs, self.sign).plain()

    def sign_of(self, series: Series) -> int:
        """In the limit."""
        return self.sign(series.leading[1].expanded()) if (series := series.cleaned()) else 0

    def _positions(self, polynomial: Polynomial) -> list[int]:
        """Of its indeterminates that depend on ε."""
        self._moving += map(self.moves, self.field.generators[len(self._moving) :])
        return [position for position in self.field.quantities(polynomial) if self._moving[position]]

    def _polynomial(self, polynomial: Polynomial) -> Series:
        terms = []
        for powers, coefficient in grouped(polynomial, self._positions(polynomial)).items():
            factors = (self._quantity(self.field.generators[k]) ** power for k, power in enumerate(powers) if power)
            terms.append(math.prod(factors, start=self.term(self.field.polynomial(coefficient))))
        return self.sum(terms)

    def _quantity(self, quantity: sp.Expr) -> Series:
        if quantity not in self.known:
            self.known[quantity] = self._by_table(quantity)
        return self.known[quantity]

    def _by_table(self, quantity: sp.Expr) -> Series:
        if isinstance(quantity, sp.exp):
            return self._exp(self(quantity.args[0]))
        if isinstance(quantity, sp.log):
            return self._log(self(quantity.args[0]))
        if quantity.is_Pow and self.moves(quantity.exp):
            return self._exp(self(quantity.exp) * self._log(self(quantity.base)))
        if quantity.is_Pow:
            return self._power(self(quantity.base), quantity.exp)
        if isinstance(quantity, sp.Abs | sp.Min | sp.Max | sp.Piecewise):
            return self(self._branch(quantity))
        if isinstance(quantity, sp.Integral) and len(quantity.limits) == 1:
            return self._integral(quantity)
        if isinstance(quantity, sp.RootSum) and self._dies_out(quantity):
            return self._beyond_all_orders()
        if isinstance(quantity, sp.Function) and not any(map(self.moves, quantity.args[:-1])):
            return self._function(quantity, self(quantity.args[-1]))
        raise _unknown(quantity)

    def _taylor(self, coefficient: Callable[[int], sp.Expr], small: Series) -> Series:
        """Σ coefficient(k) · smallᵏ."""
        if small.order <= 0:
            raise TooFewTermsError
        power = self.one
        terms = []
        for k in range(self.width + 1):
            terms.append(self.term(self.field(coefficient(k))) * power)
            power *= small
        return self.sum([*terms, self.rest(power.order)])

    def _split(self, series: Series) -> tuple[list[tuple[Order, Ratio]], sp.Expr, Series]:
        """The terms that grow, the constant, and what vanishes."""
        series = series.cleaned()
        constant = dict(series.terms).get(0, self.field.zero)
        small = Series(self, [term for term in series.terms if term[0] > 0], series.rest)
        return [term for term in series.terms if term[0] < 0], constant.expanded(), small

    def _relative(self, series: Series) -> tuple[Order, sp.Expr, Series]:
        """(p, c, u) such that the series is c ε^p (1 + u)."""
        series = series.cleaned()
        order, coefficient = series.leading
        others = Series(self, series.terms[1:], series.rest)
        return order, sp.factor(coefficient.expanded()), others / self.term(coefficient, order)

    def _beyond_all_orders(self) -> Series:
        self.has_dropped_decays = True
        return self.rest(4 * self.width)  # any order would be true; this one rises with the width

    def _exp(self, exponent: Series) -> Series:
        growing, constant, small = self._split(exponent)
        order: Order = 0
        for own, coefficient in growing:
            decay, power, logs = parts_of(own)
            rate = -coefficient.expanded()
            # The variable of an integral comes near 0, where nothing decays.
            if decay or rate.has(X, sp.I) or (logs and (power, logs) != (0, 1)):
                raise NoSeriesError("it holds an exponential whose series is not known; use the closed form")
            order += self.scale(rate) if logs else self.scale(_ZERO, decay=sp.expand_mul(rate * EPSILON**power))
        if not self.keeps_decays and parts_of(order)[0] != 0 and order > 0 and exponent.rest > exponent.order:
            return self._beyond_all_orders()
        return self._taylor(lambda k: sp.exp(constant) / sp.factorial(k), small).shifted(order)

    def _log(self, argument: Series) -> Series:
        order, coefficient, small = self._relative(argument)
        decay, power, logs = parts_of(order)
        if decay or logs:
            raise NoSeriesError("it holds a logarithm whose series is not known; use the closed form")
        growing = self.term(self.field(-power), self.scale(_ZERO, logs=_ONE))
        return growing + self._taylor(lambda k: -((-_ONE) ** k) / k if k else sp.log(coefficient), small)

    def _power(self, base: Series, exponent: sp.Expr) -> Series:
        order, coefficient, small = self._relative(base)
        decay, power, logs = (sp.expand_mul(exponent * part) for part in parts_of(order))
        binomial = self._taylor(lambda k: coefficient**exponent * _falling(exponent, k) / sp.factorial(k), small)
        return binomial.shifted(self.scale(power, logs, decay))

    def _branch(self, choice: sp.Expr) -> sp.Expr:
        """The one that holds in the limit."""
        if isinstance(choice, sp.Abs):
            return self.sign_of(self(choice.args[0])) * choice.args[0]
        if isinstance(choice, sp.Piecewise):
            for value, test in choice.args:
                truths = {x: x.func(self.sign_of(self(x.lhs - x.rhs)), 0) for x in test.atoms(sp.Rel)}
                if test.xreplace(truths):
                    return value
        best = choice.args[0]
        for other in choice.args[1:]:
            best = other if (self.sign_of(self(other - best)) > 0) == isinstance(choice, sp.Max) else best
        return best

    def _function(self, call: sp.Function, argument: Series) -> Series:
        """A function of its last argument."""
        growing, point, small = self._split(argument)
        if not growing and small.order <= 0:
            raise TooFewTermsError
        is_transform = isinstance(call, AppliedUndef) and call.name.endswith("_star")
        is_inside = point.is_positive and (is_transform or isinstance(call, _SMOOTH_IF_POSITIVE))
        if not growing and (is_inside or isinstance(call, _ENTIRE)):
            z = sp.Dummy("z", positive=True)
            function = call.func(*call.args[:-1], z)
            return self._taylor(lambda k: function.diff(z, k).subs(z, point) / sp.factorial(k), small)
        if point != 0 and not growing:
            raise _unknown(call)
        first, last = call.args[0], call.args[-1]
        if isinstance(call, sp.uppergamma | sp.lowergamma):
            upper = self._upper_gamma(first, argument)
            return upper if isinstance(call, sp.uppergamma) else self(sp.gamma(first)) - upper
        if isinstance(call, sp.expint):
            return self._power(argument, first - 1) * self._upper_gamma(1 - first, argument)
        if isinstance(call, sp.Ei) and self.sign_of(argument) < 0:
            return -self._upper_gamma(_ZERO, -argument)
        if isinstance(call, sp.erf | sp.erfc):
            sign = self.sign_of(argument)
            erf = self(sign) - self(sign / sp.sqrt(sp.pi)) * self._upper_gamma(sp.S.Half, self(last**2))
            return erf if isinstance(call, sp.erf) else self.one - erf
        raise _unknown(call)

    def _upper_gamma(self, a: sp.Expr, x: Series) -> Series:
        """Γ(a, x), for an x that grows or vanishes: 8.11.2, 8.7.3, and 8.4.15 where Γ(a) has a pole."""
        if self.sign_of(x) < 0:
            raise _unknown(sp.uppergamma(a, -X, evaluate=False))
        if x.order < 0:
            return self._power(x, a - 1) * self._exp(-x) * self._taylor(lambda k: _falling(a - 1, k), self.one / x)
        regular = self._taylor(lambda k: _ZERO if a + k == 0 else (-1) ** k / (sp.factorial(k) * (a + k)), x)
        if a.is_Integer and a <= 0:
            front = self((-1) ** a / sp.factorial(-a)) * (self(sp.harmonic(-a) - sp.EulerGamma) - self._log(x))
        else:
            front = self(sp.gamma(a))
        return front - self._power(x, a) * regular

    def _integral(self, integral: sp.Integral) -> Series:
        """Term by term, on a range that is mapped to (0, 1) if it moves. The rest must be integrable too."""
        [(variable, low, high)] = integral.limits
        integrand = integral.function.xreplace({variable: X})
        if high is sp.oo or integral.has(AppliedUndef) or self(low).order < 0:
            raise _unknown(integral)
        if self(high).order < 0:
            tails = [self._tail(term, high) for term in sp.Add.make_args(sp.expand_mul(integrand))]
            if self.moves(sp.Tuple(integrand, low)) or None in tails:
                raise _unknown(integral)
            return self(integrate(integrand, low, sp.oo, lambda _: None)) - self.sum(filter(None, tails))
        if self.moves(sp.Tuple(low, high)):
            integrand = (high - low) * integrand.xreplace({X: low + (high - low) * X})
            low, high = _ZERO, _ONE
        weight, moving = integrand.as_independent(*self.limit.points, as_Add=False)

        def converges(margin: sp.Expr) -> None:
            if self.sign(margin) <= 0:
                raise _unknown(integral)

        series = self(moving)
        if series.rest != EXACT:
            series = series.below(series.terms[-1][0] if series.terms else series.leading[0])
        areas = {}
        for order, coefficient in self(moving).terms:
            area = integrate(weight * coefficient.expanded(), low, high, converges)
            if area.has(sp.Integral) and self.field.expanded(coefficient.parts[1]).has(X):
                raise _unknown(integral)
            areas[order] = self.field(area)
        return self.series(areas, series.rest)

    def _tail(self, integrand: sp.Expr, start: sp.Expr) -> Series | None:
        """∫ g e^(−φ) from a start that grows, if g and φ grow like powers; else None. By parts,

        ∫ g e^(−φ) = (g/φ′) e^(−φ) + ∫ (g/φ′)′ e^(−φ)
        """
        powers = [factor for factor in sp.Mul.make_args(integrand) if isinstance(factor, sp.exp) and factor.has(X)]
        factor = integrand / sp.Mul(*powers)
        decay = -sp.Add(*(power.args[0] for power in powers))
        if self.moves(integrand) or any(call.has(X) for call in sp.Tuple(factor, decay).atoms(sp.Function)):
            return None
        exponent = self(decay.xreplace({X: start}))
        if exponent.order >= 0 or self.sign_of(exponent) < 0:
            return None
        terms = []
        for _ in range(min(self.width, _MOST_PARTS) + 1):
            factor /= decay.diff(X)
            terms.append(self(factor.xreplace({X: start})))
            factor = factor.diff(X)
        return self.sum(terms[:-1]).below(terms[-1].order) * self._exp(-exponent)

    def _dies_out(self, total: sp.RootSum) -> bool:
        """Whether it is Σ r(z) e^(zt) over fixed eigenvalues z of a generator, with a rational r and t → ∞."""
        [root] = total.fun.variables
        powers = total.fun.expr.atoms(sp.exp)
        if self.keeps_decays or self.moves(total.expr) or len(powers) != 1:
            return False
        [power] = powers
        time = power.args[0] / root
        is_rational = (total.fun.expr / power).is_rational_function(root, *self.limit.points)
        return bool(is_rational and time.is_positive and not time.has(root) and self(time).order < 0)


def _falling(top: sp.Expr, count: int) -> sp.Expr:
    return sp.Mul(*(top - k for k in range(count)))


def _unknown(quantity: sp.Expr) -> NoSeriesError:
    if isinstance(quantity, sp.RootSum):
        return NoSeriesError(
            "it needs the roots of a polynomial of degree 3 or more, at a rate or a delay that grows without bound; "
            "expand in a rate or a delay that goes to 0"
        )
    if quantity.has(AppliedUndef):
        return NoSeriesError(
            f"the series of {shorten(quantity)} depends on more of the law than its moments; give the law with --set"
        )
    return NoSeriesError(f"the series of {shorten(quantity)} is not known there; use the closed form")

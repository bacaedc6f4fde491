"""The transform of a nested process as a polynomial in transforms of its delays, with rational coefficients.

A delay that is not expolynomial enters by integrals A(θ) = ∫ e^(−kθx) a(x) dx. Where it renews itself, the transform
is divided by 1 − C(θ), with C that of one cycle. If C is the transform of a law itself, then

    1/(1 − C(θ)) = 1 + ∫ e^(−θx) dM(x)

with M its renewal function (Feller, "An Introduction to Probability Theory and Its Applications", volume II). An
exponential event that may end the renewals only shifts θ. So M is one more factor, and no divisor is left.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.field import Field, Polynomial, Ratio, coefficients, factorised, grouped
from symspn.calculus.integrate import X, expolynomial
from symspn.calculus.renewal import Renewal
from symspn.calculus.shifts import no_closed_form
from symspn.calculus.special import Held
from symspn.model.law import Law, Piece
from symspn.model.moments import renewal_name

_AGE = sp.Dummy("x", positive=True)  # the variable of the cdf in a `Renewal`
_REST = sp.Dummy("rest")  # stands for 1 − C


_MIXED_CYCLE = (
    "a delay that is not expolynomial repeats in its period, in a cycle with other delays or with a choice, "
    "so the renewal function of that delay does not describe it"
)


class Factor(NamedTuple):
    """∫ e^(−lag·θ·X) weight(X) dH(X) from `low` to `high`. H is `cumulative`, or else X itself."""

    weight: sp.Expr
    cumulative: sp.Expr | None
    lag: sp.Expr
    low: sp.Expr
    high: sp.Expr

    @property
    def density(self) -> sp.Expr:
        return self.weight if self.cumulative is None else self.weight * self.cumulative.diff(X)

    @property
    def is_whole(self) -> bool:
        return self.low == 0 and self.high is sp.oo


class Factors:
    """Splits transforms in `age` that hold no constant delay. `laws` are those of the nested clocks."""

    def __init__(self, field: Field, age: sp.Dummy, laws: Collection[Law]) -> None:
        self._field = field
        self._age = age
        self._pieces = [piece for law in laws for piece in law.pieces if piece.density is not None]
        self._renewals: dict[Factor, sp.Dummy] = {}

    def monomials(self, term: Ratio) -> Iterator[tuple[Ratio, list[Factor]]]:
        """The term as a sum of rational coefficients, each times some factors."""
        field = self._field
        for divisor, power in factorised(term.parts[1])[1]:
            if self._positions(divisor):
                term = self._without_divisor(term, divisor, power)
        top, bottom = term.parts
        for powers, coefficient in grouped(top, self._positions(top)).items():
            quantities = (x for x, power in zip(field.generators, powers, strict=False) for _ in range(power))
            yield field.ratio(coefficient, bottom), list(map(self._factor, quantities))

    def _positions(self, polynomial: Polynomial) -> list[int]:
        """Of the indeterminates that are factors."""
        quantities = ((k, self._field.generators[k]) for k in self._field.quantities(polynomial))
        return [k for k, x in quantities if x in self._renewals.values() or (x != self._age and x.has(self._age))]

    def _factor(self, quantity: sp.Expr) -> Factor:
        for factor, name in self._renewals.items():
            if name == quantity:
                return factor
        if isinstance(quantity, sp.Integral) and len(quantity.limits) == 1:
            [(variable, low, high)] = quantity.limits
            density, discount = quantity.function.xreplace({variable: X}).as_independent(self._age, as_Add=False)
            lag = sp.cancel(-discount.diff(self._age) / discount / X)
            if not sp.Tuple(lag, low, high).has(X, self._age):
                return _stieltjes(Factor(density * discount.subs(self._age, 0), None, lag, low, high))
        raise no_closed_form(
            "a nested delay that is not expolynomial is interrupted in a way that has no inverse transform"
        )

    def _without_divisor(self, term: Ratio, divisor: Polynomial, power: int) -> Ratio:
        """With powers of 1 + M or of 1 − C in place of the divisor, which is a multiple of 1 − C."""
        field = self._field
        shares = self._cycle(divisor)
        renewal = self._renewal({self._factor(field.generators[k]): share.expanded() for k, share in shares.items()})
        renewed = field.one + field(self._renewals.setdefault(renewal, sp.Dummy("M")))
        rest = field.one - field.sum(share * field.generator(field.generators[k]) for k, share in shares.items())
        pivot = min(shares)
        solved = field.generator(field.generators[pivot]) + (rest - field(_REST)) / shares[pivot]
        top, bottom = (term * rest**power).parts
        if pivot in field.quantities(bottom):
            raise no_closed_form(_MIXED_CYCLE)
        above, below = field.polynomial(top).at(pivot, solved).parts
        parts = enumerate(coefficients(field, above, field.position(_REST)), start=-power)
        total = field.sum(part * (rest**k if k >= 0 else renewed**-k) for k, part in parts)
        return total / field.polynomial(below) / field.polynomial(bottom)

    def _cycle(self, divisor: Polynomial) -> dict[int, Ratio]:
        """The constants p in C = Σ p·A, by the position of each A."""
        field = self._field
        groups = grouped(field.lift(divisor), self._positions(divisor))
        plain = [part for powers, part in groups.items() if not any(powers)]
        if not plain or any(sum(powers) > 1 for powers in groups):
            raise no_closed_form(_MIXED_CYCLE)
        shares = {powers.index(1): -field.ratio(part, plain[0]) for powers, part in groups.items() if any(powers)}
        if any(share.expanded().has(self._age) for share in shares.values()):
            raise no_closed_form(_MIXED_CYCLE)
        return shares

    def _renewal(self, shares: dict[Factor, sp.Expr]) -> Factor:
        """The factor dM of the cycle Σ share·factor."""
        cdf = sp.S.Zero
        discounts = set()
        for factor, share in shares.items():
            piece, multiple, rate = self._piece_of(factor)
            cdf += sp.cancel(share * multiple) * _cumulative(piece)
            discounts.add((rate, factor.lag))
        if len(discounts) > 1 or (cdf.has(AppliedUndef) and not (isinstance(cdf, AppliedUndef) and cdf.args == (X,))):
            raise no_closed_form(_MIXED_CYCLE)
        [(rate, lag)] = discounts
        if isinstance(cdf, AppliedUndef):
            function = sp.Function(renewal_name(cdf.name))(X)
        else:
            function = Renewal(sp.Lambda(_AGE, cdf.xreplace({X: _AGE})), X)
        return Factor(sp.exp(rate * X), function, lag, sp.S.Zero, sp.oo)

    def _piece_of(self, factor: Factor) -> tuple[Piece, sp.Expr, sp.Expr]:
        """The piece of a law, with c and z, such that the factor has c·e^(zX) times its density."""
        for piece in self._pieces:
            if (piece.low, piece.high) == (factor.low, factor.high):
                terms = expolynomial(sp.powsimp(factor.density / piece.density))
                if terms and len(terms) == 1 and terms[0][1] == 0:
                    return piece, terms[0][0], terms[0][2]
        raise no_closed_form(_MIXED_CYCLE)


def _stieltjes(factor: Factor) -> Factor:
    """With dG for the density of an unspecified law, which then need not have one."""
    weight, slope = factor.weight.as_independent(AppliedUndef, as_Add=False)
    density, age = (slope.expr, slope.point[0]) if isinstance(slope, sp.Subs) else (slope, X)
    if isinstance(density, sp.Derivative) and isinstance(density.expr, AppliedUndef):
        cdf = density.expr.func(age) if isinstance(slope, sp.Subs) else density.expr
        return factor._replace(weight=weight / age.diff(X), cumulative=cdf)
    return factor


def _cumulative(piece: Piece) -> sp.Expr:
    """The mass of the piece up to X."""
    tail = piece.spread()[1]
    # SymPy would write out an incomplete gamma function of a half-integer, term by term.
    held = {x: sp.uppergamma(Held(x.args[0]), x.args[1]) for x in tail.atoms(sp.uppergamma) if x.args[0].is_Rational}
    inside = piece.mass - tail.xreplace(held)
    before = [] if piece.low == 0 else [(0, sp.Le(X, piece.low))]
    after = [] if piece.high is sp.oo else [(piece.mass, sp.Ge(X, piece.high))]
    return sp.Piecewise(*before, *after, (inside, True))

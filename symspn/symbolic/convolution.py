"""A dominant clock that runs while nested ones of any law come and go, as in a proof test or in block replacement.

Each term of the transform in its age is a rational r(θ) times some `Factor`s. So its inverse at the age u is a
convolution of an expolynomial r(u) with their measures, one after the other:

    q(u) = ∫ r(u − x) dH(x) = r(0) H(u) + ∫ r′(u − x) H(x) dx

The second form is used for an unspecified cdf and for a renewal function, since it needs no density. The method is
our own.
"""

from __future__ import annotations

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.field import Field, Ratio
from symspn.calculus.integrate import Convergence, X, expolynomial, integrate
from symspn.calculus.renewal import Renewal
from symspn.calculus.shifts import Series, no_closed_form
from symspn.calculus.special import parts_of
from symspn.statespace.subordinated import Subordinated
from symspn.symbolic.concurrent import AtFiring, from_on
from symspn.symbolic.factors import Factor, Factors

_LEFT = sp.Dummy("v", positive=True)  # the age that is left after some delays
_MOST_FACTORS = 3  # a limit on the length of a formula: each is one more integral inside the others


class ByConvolution(AtFiring):
    """The age must be a `KeptVariable`, so that the transforms of the delays stay integrals."""

    _WHOLE = (sp.Integral,)

    def __init__(self, process: Subordinated, field: Field, age: sp.Dummy, converges: Convergence) -> None:
        super().__init__(process, field, age, converges)
        self._factors = Factors(field, age, process.nested_laws())

    def mean(self, transform: Ratio, share: sp.Expr) -> Ratio:
        total = self._field.zero
        for tau, term in self._terms(transform, self._ends).items():
            for rational, factors in self._factors.monomials(term):
                if factors:
                    total += self._mean_of(rational, factors, tau)
                else:
                    total += self._residues.total(rational, self._beyond(self._law, tau, share))
        return self._unless_zero(total)

    def _series(self, transform: Ratio, ends: list[sp.Expr]) -> Series:
        """Only the rational part of each term, since no other can jump."""
        terms = self._terms(transform, ends).items()
        return {tau: part for tau, term in terms for part, factors in self._factors.monomials(term) if not factors}

    def _mean_of(self, rational: Ratio, factors: list[Factor], tau: sp.Expr) -> Ratio:
        """E[q(W − τ); W > τ]."""
        compare = self._scope.compare
        law = self._law
        later = [(at, mass) for at, mass in law.impulses if compare(at, tau) > 0]
        parts = [mass * self._inverse(rational, factors, at - tau) for at, mass in later]
        if self._shifts.at_infinity(rational) and any(compare(at, tau) == 0 for at, _ in law.impulses):
            raise _at_a_jump()
        for piece in (piece for piece in law.pieces if compare(piece.high, tau) > 0):
            piece = piece if compare(piece.low, tau) >= 0 else from_on(piece, tau)
            function = self._inverse(rational, factors, _LEFT).xreplace({_LEFT: X - tau})
            parts.append(_integral(function, piece.spread()[0], piece.low, piece.high, self._converges))
        mean = sp.Add(*parts)
        # Numbers come far sooner from the renewal equation than from those.
        specified = (integral for integral in parts_of(mean, sp.Integral) if not integral.has(AppliedUndef))
        if any(len(integral.limits) > 1 or integral.function.has(sp.Integral) for integral in specified):
            raise no_closed_form("the delays that are nested in its period lead to integrals of integrals")
        return self._field(mean)

    def _inverse(self, rational: Ratio, factors: list[Factor], age: sp.Expr) -> sp.Expr:
        """q at one age. Only the last factor may have edges, since they are compared with that age."""
        field = self._field
        *inner, last = sorted(factors, key=lambda factor: (not factor.is_whole, factor.cumulative is None))
        top, bottom = (part.degrees()[field.position(self._age)] for part in rational.parts)
        has_edges = not all(factor.is_whole for factor in (factors if age == _LEFT else inner))
        if len(factors) > _MOST_FACTORS or top > bottom or has_edges:
            raise no_closed_form("too many delays that are not expolynomial follow one another in its period")
        function = self._residues.total(rational, lambda k, z: field(_LEFT**k * sp.exp(z * _LEFT))).expanded()
        impulse = self._shifts.at_infinity(rational).expanded()
        for factor in inner:
            function = self._convolved(function, impulse, factor, _LEFT)
            impulse = sp.S.Zero
        return self._convolved(function, impulse, last, age)

    def _convolved(self, function: sp.Expr, impulse: sp.Expr, factor: Factor, age: sp.Expr) -> sp.Expr:
        """At one age, for a function of _LEFT with an impulse at 0."""
        reach = age / factor.lag
        begun = 1 if factor.low == 0 else self._scope.compare(reach, factor.low)
        over = -1 if factor.high is sp.oo else self._scope.compare(reach, factor.high)
        if impulse != 0 and 0 in (begun, over):
            raise _at_a_jump()
        if begun <= 0:
            return sp.S.Zero
        end = reach if over < 0 else factor.high
        direct = impulse * factor.density.subs(X, reach) / factor.lag if impulse != 0 and over < 0 else sp.S.Zero
        response = function.xreplace({_LEFT: age - factor.lag * X})
        if factor.cumulative is None or _holds_a_law(response):
            return direct + _integral(response, factor.density, factor.low, end)
        weight = response * factor.weight
        upper = _at(weight * factor.cumulative, end)
        # From its own start, a law has all its mass ahead, even an impulse at 0.
        is_start = factor.cumulative.args[-1].subs(X, factor.low) == 0
        lower = sp.S.Zero if is_start else _at(weight * factor.cumulative, factor.low)
        return direct + upper - lower - _integral(weight.diff(X), factor.cumulative, factor.low, end)


def _at_a_jump() -> Exception:
    return no_closed_form(
        "its delay is equal to the edge of a nested one, which races a delay that is not expolynomial"
    )


def _holds_a_law(function: sp.Expr) -> bool:
    """Whether its derivative would need a density."""
    outside = function.xreplace({integral: sp.Dummy() for integral in parts_of(function, sp.Integral)})
    return any(call.has(X) for call in outside.atoms(AppliedUndef, Renewal))


def _at(function: sp.Expr, age: sp.Expr) -> sp.Expr:
    value = function.xreplace({X: age})
    empty = (x for x in parts_of(value, sp.Integral) if sp.expand(x.limits[0][1] - x.limits[0][2]) == 0)
    return value.xreplace(dict.fromkeys(empty, sp.S.Zero))


def _integral(
    weight: sp.Expr, function: sp.Expr, low: sp.Expr, high: sp.Expr, converges: Convergence = lambda _: None
) -> sp.Expr:
    """∫ weight · function, term by term, so that the integrals of different entries are the same and can cancel."""
    terms = expolynomial(weight)
    if terms is None:
        parts = [term.as_independent(X, as_Add=False) for term in sp.Add.make_args(sp.expand_mul(weight, deep=False))]
    else:
        parts = [(c, X**k * sp.exp(z * X)) for c, k, z in terms]
    return sp.Add(*(c * integrate(part * function, low, high, converges) for c, part in parts if c != 0))

"""A dominant clock that runs while nested ones come and go.

The nested periods are solved with a transform variable θ for the age of the dominant clock. Each quantity
q(θ) is then split by its delays, q = Σ e^(−θτ) qτ(θ), and its mean at the firing age W comes from residues:

    E[q(W)] = Σ over τ and the poles of qτ of  Res qτ(z) · E[e^(z(W − τ)); W ≥ τ]

An expolynomial law on the whole axis needs no inverse: E[q(W)] is then a sum of derivatives of q(θ).
The method is our own.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import sympy as sp
from flint import ctx
from sympy.core.function import AppliedUndef

from symspn.calculus.balls import Evaluator
from symspn.calculus.field import Field, Ratio
from symspn.calculus.integrate import Convergence, X, expolynomial
from symspn.calculus.linear import Vector
from symspn.calculus.renewal import Renewal
from symspn.calculus.shifts import EndlessSeriesError, NoClosedFormError, Series, Shifts, no_closed_form
from symspn.calculus.spectral import Analytic, Residues
from symspn.model.law import Law, Piece
from symspn.statespace.subordinated import Subordinated
from symspn.symbolic.unspecified import note_ages

_ZERO_TEST_PRECISION = 4096  # bits; empirical, and far more than any probability that matters needs


class AtFiring:
    """Takes functions of the age, given by their transforms, to their means at the age of firing."""

    # The kinds of quantities that are not split by their delays.
    _WHOLE: tuple[type, ...] = ()

    def __init__(self, process: Subordinated, field: Field, age: sp.Dummy, converges: Convergence) -> None:
        [self._law] = process.race.outcomes.values()
        self._process = process
        self._field = field
        self._age = age
        self._converges = converges
        self._scope = process.graph.semantics.scope
        self._shifts = Shifts(field, age, self._scope.typical, self._WHOLE)
        self._ends = _ends(self._law)
        self._residues = Residues(field, age)
        self._beyond = cache(self._moments_beyond)

    def share_of_nested(self, fired: Vector) -> sp.Expr:
        """The probability that nested firings come first where they tie. `fired` has their transforms, by edge."""
        instants = [instant for instant, _ in self._law.impulses]
        if not instants:
            return sp.S.One
        tied = [
            edge
            for edge, count in fired.items()
            for tau, term in self._series(count, instants).items()
            if self._shifts.at_infinity(term) and any(self._scope.compare(tau, instant) == 0 for instant in instants)
        ]
        return self._process.share_of_nested(tied)

    def mean(self, transform: Ratio, share: sp.Expr) -> Ratio:
        """E[q(W)] from the transform of q. `share` of a jump of q counts where W falls exactly on it."""
        law = self._law
        total = self._field.zero
        try:
            series = self._series(transform, self._ends)
        except NoClosedFormError:
            endless = [piece for piece in law.pieces if piece.high is sp.oo]
            if not endless or any(expolynomial(piece.spread()[0]) is None for piece in endless):
                raise
            total = self._field.sum(self._on_whole_axis(transform, piece) for piece in endless)
            rest = [
                piece if piece.high is not sp.oo else Piece(sp.S.Zero, piece.low, -piece.spread()[0], None, None)
                for piece in law.pieces
            ]
            law = Law(law.impulses, tuple(piece for piece in rest if piece.high != 0))
            series = self._series(transform, _ends(law)) if _ends(law) else {}
        terms = (self._residues.total(term, self._beyond(law, tau, share)) for tau, term in series.items())
        return self._unless_zero(total + self._field.sum(terms))

    def _unless_zero(self, mean: Ratio) -> Ratio:
        return self._field.zero if _vanishes(mean) else mean

    def _series(self, transform: Ratio, ends: list[sp.Expr]) -> Series:
        """The terms, which must be rational."""
        series = self._terms(transform, ends)
        if not all(map(self._shifts.is_rational, series.values())):
            raise _not_expolynomial()
        return series

    def _terms(self, transform: Ratio, ends: list[sp.Expr]) -> Series:
        """The terms qτ whose delay τ is at most the last of the ends."""

        def is_wanted(tau: sp.Expr) -> bool:
            return any(self._scope.compare(tau, end) <= 0 for end in ends)

        try:
            return self._shifts.series(transform, None if sp.oo in ends else is_wanted)
        except EndlessSeriesError:
            raise no_closed_form("nested delays can repeat without end before it fires") from None
        except NoClosedFormError:
            raise _not_expolynomial() from None

    def _on_whole_axis(self, transform: Ratio, piece: Piece) -> Ratio:
        """∫ q(x) Σ c xᵏ e^(zx) dx = Σ c (−1)ᵏ q⁽ᵏ⁾(θ = −z), for the piece's density continued down to 0."""
        formula = transform.expanded()
        terms = expolynomial(piece.spread()[0]) or []
        slopes = ((c * (-1) ** k, formula.diff(self._age, k), -z) for c, k, z in terms)
        return self._field.sum(self._field(c * _at(slope, self._age, rate)) for c, slope, rate in slopes)

    def _moments_beyond(self, law: Law, tau: sp.Expr, share: sp.Expr) -> Analytic:
        """(k, z) ↦ E[(W − τ)ᵏ e^(z(W − τ)); W ≥ τ]."""
        compare = self._scope.compare
        note_ages(law, [tau] if tau != 0 else [], self._scope)
        impulses = [
            (instant, mass * share if compare(instant, tau) == 0 and tau != 0 else mass)
            for instant, mass in law.impulses
            if compare(instant, tau) >= 0
        ]
        pieces = [
            piece if compare(piece.low, tau) >= 0 else from_on(piece, tau)
            for piece in law.pieces
            if compare(piece.high, tau) > 0
        ]
        beyond = Law(tuple(impulses), tuple(pieces))

        @cache
        def moment(k: int, z: sp.Expr) -> Ratio:
            weights = ((j, sp.binomial(k, j) * (-tau) ** (k - j) * sp.exp(-z * tau)) for j in range(k + 1))
            return self._field.sum(self._field(c * beyond.moment(j, z, self._converges)) for j, c in weights if c != 0)

        return moment


def _at(formula: sp.Expr, variable: sp.Dummy, value: sp.Expr) -> sp.Expr:
    """The derivative of an unspecified transform needs the slower substitution."""
    return formula.subs(variable, value) if formula.has(sp.Derivative) else formula.xreplace({variable: value})


def _not_expolynomial() -> NoClosedFormError:
    return no_closed_form("the process nested in its period is not piecewise expolynomial")


def _vanishes(value: Ratio) -> bool:
    """Whether a ratio is 0 by relations between exponentials, judged at one irrational point.

    A state that the timing rules out can get a probability like e^(−3) − e^(−1)e^(−2), and open a false path.
    """
    field = value.field
    top = value.parts[0]
    used = sp.Tuple(*(field.generators[position] for position in field.quantities(top)))
    if used.has(sp.Integral, AppliedUndef, Renewal) or not used.has(sp.exp, sp.erfc, sp.uppergamma):
        return not value
    point = {
        symbol: sp.sqrt(sp.Rational(17 + 6 * k, 19)) for k, symbol in enumerate(sorted(used.free_symbols, key=str))
    }
    with ctx.workprec(_ZERO_TEST_PRECISION):
        ball = Evaluator(point).polynomial(top, field.generators)
        return bool(ball.is_finite() and ball.contains(0))


def _ends(law: Law) -> list[sp.Expr]:
    return [*(instant for instant, _ in law.impulses), *(piece.high for piece in law.pieces)]


def from_on(piece: Piece, start: sp.Expr) -> Piece:
    """The part of the piece from `start` on."""
    tail = piece.spread()[1]
    return replace(piece, low=start, mass=None if tail is None else tail.subs(X, start), transform=None)

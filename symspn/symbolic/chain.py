"""The subordinated CTMC in exact arithmetic, and the transforms of its dominant clock."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache, partial

import sympy as sp

from symspn.calculus.field import Field, Ratio
from symspn.calculus.integrate import Convergence, X, integrate
from symspn.calculus.linear import Matrix, Vector, restricted
from symspn.calculus.spectral import Analytic
from symspn.model.race import Outcome, Race


@dataclass(frozen=True)
class Chain:
    """A CTMC with the generator A = rates − diag(outflow), whose states are the keys of `outflow`.

    The outflow includes the concluding rates, and s. `speed` has the clock's speed in each enabling state.
    """

    field: Field
    rates: Matrix
    outflow: Vector
    speed: Vector

    def without(self, states: Collection[int]) -> Chain:
        """The chain that ends on entering one of these states."""
        outflow = {state: rate for state, rate in self.outflow.items() if state not in states}
        return Chain(self.field, restricted(self.rates, outflow, outflow), outflow, self.speed)


@dataclass(frozen=True)
class PeriodMeans:
    """One period: the mean time in each state, and the probability that each outcome is due in each state.

    With s in the outflow, both are Laplace transforms.
    """

    stay: Vector
    due: dict[Outcome, Vector]


# What a memory policy comes to: the means of a period, from the vector that it is entered by.
PeriodSolver = Callable[[Vector], PeriodMeans]


class FiringTime:
    """The functions of the generator that a race calls for, with W its length:

        due[o](z) = E[e^(zW); outcome o]        elapsed(z) = ∫ e^(zx) P(W > x) dx

    They are tied by Σ due(z) = 1 + z · elapsed(z). One of them is always taken from this identity, so that it
    holds among the named quantities too, and no integral is named that the others determine.

    Each is called with (k, z), and gives its k-th derivative at z.
    """

    def __init__(self, field: Field, race: Race, converges: Convergence) -> None:
        self._field = field
        self._race = race
        self._converges = converges
        self._due = cache(self._all_due)
        self.elapsed: Analytic = cache(self._elapsed)
        self.due: dict[Outcome, Analytic] = {outcome: partial(self._one_due, outcome) for outcome in race.outcomes}

    def _one_due(self, outcome: Outcome, k: int, z: sp.Expr) -> Ratio:
        return self._due(k, z)[0][outcome]

    def _all_due(self, k: int, z: sp.Expr) -> tuple[dict[Outcome, Ratio], Ratio | None]:
        """The k-th derivative of each due[o] at z; and that of elapsed, if it had to be integrated."""
        field = self._field
        moments = self._moments(k, z)
        hardest = max(moments, key=lambda outcome: (moments[outcome].has(sp.Integral), sp.count_ops(moments[outcome])))
        certain = k == 0 and z == 0
        if not (certain or (self._race.survival and moments[hardest].has(sp.Integral))):
            return {outcome: field(moment) for outcome, moment in moments.items()}, None
        elapsed = None if z == 0 else field(self._integrated(k, z))
        total = self._identity_rest(k, z) + (field.zero if elapsed is None else field(z) * elapsed)
        due = {outcome: field(moment) for outcome, moment in moments.items() if outcome != hardest}
        return due | {hardest: total - field.sum(due.values())}, elapsed

    def _elapsed(self, k: int, z: sp.Expr) -> Ratio:
        """From the identity; or at z = 0, where that says nothing, as ∫ xᵏ P(W > x) dx = E[Wᵏ⁺¹]/(k + 1)."""
        field = self._field
        if z != 0:
            due, elapsed = self._due(k, z)
            return elapsed or (field.sum(due.values()) - self._identity_rest(k, z)) / field(z)
        direct = self._integrated(k, z) if self._race.survival else None
        if direct is None or direct.has(sp.Integral):
            by_parts = sp.Add(*self._moments(k + 1, z).values()) / (k + 1)
            if direct is None or not by_parts.has(sp.Integral):
                direct = by_parts
        if k == 0 and len(self._race.survival) == 1:
            field.closed_forms[self._race.survival[0]] = field(direct)
        return field(direct)

    def _identity_rest(self, k: int, z: sp.Expr) -> Ratio:
        """The derivative of 1 + z · elapsed(z), less its term z · elapsed⁽ᵏ⁾(z)."""
        for lower in range(k):  # from 0 up, so that the recursion stays shallow
            self.elapsed(lower, z)
        return self._field(k) * self.elapsed(k - 1, z) if k else self._field.one

    def _moments(self, k: int, z: sp.Expr) -> dict[Outcome, sp.Expr]:
        return {outcome: law.moment(k, z, self._converges) for outcome, law in self._race.outcomes.items()}

    def _integrated(self, k: int, z: sp.Expr) -> sp.Expr:
        weight = X**k * sp.exp(z * X)
        return sp.Add(*(integrate(weight * alive, a, b, self._converges) for a, b, alive in self._race.survival))

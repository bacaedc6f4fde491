"""The moments of the delays that may be infinite.

A higher moment of the level needs a higher one of the delays, and the rows hold more of them than a result needs. So
each that may be infinite is an indeterminate until the end, and only those that remain count.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import sympy as sp

from symspn.calculus.field import Field, Ratio
from symspn.calculus.integrate import Convergence
from symspn.calculus.shifts import NoClosedFormError
from symspn.model.law import Law
from symspn.model.race import Outcome, Race
from symspn.model.scope import Scope
from symspn.symbolic.chain import FiringTime
from symspn.symbolic.rows import demand_finite_delay


class _Moment(NamedTuple):
    """It is `value` if all the margins are positive; None is infinite."""

    order: int
    value: sp.Expr | None
    margins: list[sp.Expr]


class _DivergenceError(Exception):
    """A moment is infinite."""


class DoubtfulMoments:
    """Names those of one derivation, and puts them in at its end."""

    def __init__(self, field: Field, scope: Scope) -> None:
        self._field = field
        self._scope = scope
        self._moments: dict[sp.Dummy, _Moment] = {}
        self._known: dict[tuple[Law, int], sp.Expr] = {}

    def firing_time(self, race: Race) -> FiringTime:
        return _FiringTime(self._field, race, self)

    def demand(self, margin: sp.Expr) -> None:
        """For a mean, which must be finite."""
        if not any(symbol.is_Dummy for symbol in margin.free_symbols):  # an eigenvalue only helps
            demand_finite_delay(self._scope, margin)

    def moment(self, law: Law, order: int) -> sp.Expr:
        """The moment itself if it is surely finite, and else its indeterminate."""
        if (law, order) not in self._known:
            margins: list[sp.Expr] = []
            converges: Convergence = partial(self._noted, margins)
            try:
                value = law.moment(order, sp.S.Zero, converges)
            except _DivergenceError:
                value = None
            if margins:
                name = sp.Dummy("moment", positive=True)
                self._moments[name] = _Moment(order, value, margins)
                value = name
            self._known[law, order] = value
        return self._known[law, order]

    def put_in(self, mean: Ratio, guess: Callable[[Ratio], int]) -> Ratio | None:
        """The mean with its moments, whose margins become conditions. None is infinity."""
        field = self._field
        for name, moment in sorted(self._moments.items(), key=lambda pair: pair[1].order, reverse=True):
            if not mean.depends_on(name):
                continue
            if moment.value is None:
                self._scope.assume_positive(-moment.margins[-1], strict=False)
                slope = mean.derivative(field.position(name))
                if any(map(slope.depends_on, self._moments)) or guess(slope) <= 0:
                    raise NoClosedFormError("a moment of a delay is infinite, and a measure is not plainly +inf")
                return None
            for margin in moment.margins:
                self._scope.assume_positive(margin)
            mean = mean.at(field.position(name), field(moment.value))
        return mean

    def _noted(self, margins: list[sp.Expr], margin: sp.Expr) -> None:
        if self._scope.is_known_positive(margin):
            return
        sign = self._scope.default_sign(margin)
        margins += [margin] if sign != 1 or margin.free_symbols else []
        if sign in (0, -1):
            raise _DivergenceError


class _FiringTime(FiringTime):
    """With its moments past the first guarded."""

    def __init__(self, field: Field, race: Race, doubtful: DoubtfulMoments) -> None:
        self._doubtful = doubtful
        super().__init__(field, race, doubtful.demand)

    def _moments(self, k: int, z: sp.Expr) -> dict[Outcome, sp.Expr]:
        if z != 0 or k < 2:
            return super()._moments(k, z)
        return {outcome: self._doubtful.moment(law, k) for outcome, law in self._race.outcomes.items()}

    def _integrated(self, k: int, z: sp.Expr) -> sp.Expr:
        return sp.Add(*self._moments(k + 1, z).values()) / (k + 1) if z == 0 and k else super()._integrated(k, z)

"""What a series may take of a delay's moments: how they scale with ε, and how many are finite.

If the tail falls like x^(−a), then E[e^(−εW)] has its Taylor terms below εᵃ, and a rest of that order; or of
εᵃ ln(1/ε) for a whole a.

Source: Bingham and Doney, "Asymptotic Properties of Supercritical Branching Processes I", 1974.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import sympy as sp
from sympy.core.function import AppliedUndef

from symspn.calculus.expansion import Expansion, Limit
from symspn.calculus.integrate import X
from symspn.calculus.series import EXACT, NoSeriesError, Order, Scale, TooFewTermsError, parts_of
from symspn.calculus.special import Held
from symspn.errors import NoAnswerError
from symspn.model.law import Law
from symspn.model.scope import Scope
from symspn.symbolic.restarts import tail_rates

_INFINITE_MEAN = "the mean of its delay is infinite; use a lighter tail, or Truncated"


class NoSplitError(Exception):
    """The period is no small perturbation of a simpler one."""


class _DivergenceError(Exception):
    """A moment is infinite, since its `margin` is not positive."""

    def __init__(self, margin: sp.Expr) -> None:
        self.margin = margin


class Moments:
    """Those of a law, which may be that of a race between `clocks`. The `scope` takes the conditions.

    The k-th is of the order k · `unit` or higher.
    """

    def __init__(self, law: Law, ring: Expansion, scope: Scope, clocks: Sequence[Law] = ()) -> None:
        self._law = law
        self._ring = ring
        self._scope = scope
        self._clocks = clocks
        self._finite = 0
        self._tail: sp.Expr | None = None
        parts = [
            x for piece in law.pieces for x in (piece.low, piece.high, piece.density, piece.decay) if x is not None
        ]
        whole = sp.Tuple(*parts, *(x for impulse in law.impulses for x in impulse))
        self.is_unspecified = whole.has(AppliedUndef)
        self.is_moving = ring.moves(whole) or (law.has_lattice and ring.moves(self._moment(1)))
        self.unit: Order = 0
        if self.is_moving:
            self.unit = self._order(1)
            # A rare long delay makes the higher moments larger than the mean suggests.
            if self.finite(3) < 3 or any(self._order(k) != k * self.unit for k in (2, 3)):
                raise NoSplitError

    def converges(self, margin: sp.Expr) -> None:
        if any(symbol.is_Dummy for symbol in margin.free_symbols):
            return  # an eigenvalue only helps
        if self._scope.default_sign(margin) in (0, -1):
            raise _DivergenceError(margin)
        self._scope.assume_positive(margin)

    def finite(self, count: int) -> float:
        """How many moments are finite; EXACT if the first `count` are finite."""
        while self._tail is None and self._finite < count:
            k = self._finite + 1
            try:
                self._check(k)
                self._finite = k
            except _DivergenceError as divergence:
                if k == 1:
                    raise NoAnswerError(_INFINITE_MEAN) from None
                self._tail = (divergence.margin + k).replace(Held, lambda number: number)
        return EXACT if self._finite >= count else self._finite

    def heavy_rest(self, integrations: int, step: Order) -> Order:
        """The order of what the finite moments leave out, for rates of the order `step`."""
        tail = self._tail
        if not (tail is not None and tail.is_Rational and self._finite < tail <= self._finite + 1):
            return (self._finite - integrations) * step
        return self._ring.scale((tail - integrations) * parts_of(step)[1], logs=sp.S(int(tail.is_Integer is True)))

    def has_light_tail(self) -> bool:
        """Whether it falls at least exponentially. An unspecified one is left to a condition."""
        return all(rate != 0 for piece in self._law.pieces for rate in tail_rates(piece, self._scope))

    def note_exponential_tail(self) -> None:
        """Under pri, an unspecified law needs E[e^(θW)] < ∞ for some θ > 0, which its moments do not show."""
        for piece in self._law.pieces if self.is_unspecified else ():
            for name in sorted({call.name for call in piece.spread()[1].atoms(AppliedUndef)}):
                self._scope.assume(sp.Symbol(f"the tail of {name} falls at least exponentially"))

    def _moment(self, k: int) -> sp.Expr:
        return self._law.moment(k, sp.S.Zero, self.converges)

    def _order(self, k: int) -> Order:
        try:
            series = self._ring(self._moment(k))
        except (_DivergenceError, NoSeriesError):
            raise NoSplitError from None
        order = series.leading[0] if series else 0
        if not isinstance(order, int | Fraction):
            raise NoSplitError
        return order

    def _check(self, k: int) -> None:
        """Raises if the moment is infinite. An integral without a closed form is judged by its tail."""
        if all(piece.high is not sp.oo for piece in self._law.pieces) and not self.is_moving:
            return
        moment = self._moment(k)
        if self.is_moving and k > 3 and self._order(k) < k * self.unit:
            raise NoSeriesError("the moments of its delay grow too fast for a series; use the closed form")
        if moment.is_Symbol:
            self._ring.field.position(moment)  # the conditions on an unspecified law go by the moments in the field
        if self.is_unspecified or not _is_open(moment):
            return
        for clock in self._clocks:
            margins: list[sp.Expr] = []
            if not _is_open(clock.moment(k, sp.S.Zero, margins.append)) and all(x.is_positive for x in margins):
                return  # the race is no longer than this clock
        far = Expansion(self._ring.field, self._ring.width, Limit({X: sp.oo}), self._ring.judge)
        for piece in (piece for piece in self._law.pieces if piece.high is sp.oo):
            try:
                order = far(piece.spread()[0]).leading[0]
            except (NoSeriesError, TooFewTermsError):
                raise NoSeriesError("its delay has a tail whose moments cannot be checked; use Truncated") from None
            if isinstance(order, Scale) and order.logs and not order.decay:
                raise NoSeriesError("its delay has a logarithm in its tail; use Truncated")
            if parts_of(order)[0] == 0:
                self.converges(parts_of(order)[1] - 1 - k)


def _is_open(moment: sp.Expr) -> bool:
    """Whether it holds an integral up to infinity, which may diverge."""
    return any(sp.oo in limits for integral in moment.atoms(sp.Integral) for limits in integral.limits)

"""The long-run means of a net with one unbounded place, as ratios.

Both routes assume a form for all tiers from some `base` on, and then solve finitely many equations, of which some are
to spare. If those hold too, the form is a solution; so a result never rests on having found every root.

**M/G/1 type**, where a period lowers the level by a bounded amount. With g the gain of a period and τ its length, the
mean θ and the relative values h solve Poisson's equation

    h = Φh + g − θτ        h(k, ·) = Σ cₑ C(k, e) + Σ wᵣ zᵣᵏ

where the zᵣ are the eigenvalues of G other than 0 and 1. There are none if every step down enters one phase.

**GI/M/1 type**, where a period raises it by a bounded amount. With σᵣ the eigenvalues of R other than 0,

    x = xΦ        x(k, ·) = Σ uᵣ σᵣᵏ

The types are those of Neuts, "Matrix-Geometric Solutions in Stochastic Models", 1981.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import sympy as sp

from symspn.calculus.balls import ball_of
from symspn.calculus.field import Field, Ratio
from symspn.calculus.graphs import closed_blocks
from symspn.calculus.linear import Sojourns, add_to
from symspn.calculus.shifts import NoClosedFormError
from symspn.model.expression import Expression
from symspn.model.scope import Scope
from symspn.statespace.repeating import Repetition, unstable
from symspn.statespace.tiers import Tiers, refuse_unless_reached
from symspn.symbolic.elimination import TIME
from symspn.symbolic.queues.algebra import Equation, Relations, deciding_part, eliminated, quotient
from symspn.symbolic.queues.doubtful import DoubtfulMoments
from symspn.symbolic.queues.layers import Descents, Gains, Occupancy, far_states, span_of
from symspn.symbolic.queues.lifted import REAL, LayeredRows, State
from symspn.symbolic.queues.roots import Roots, Z

_MOST_STATES = 400  # a limit on work
_MOST_RAISES = 3  # of the base. An eigenvalue 0 of G or R needs one for each step in a chain of phases.

Means = dict[Hashable, Ratio]


def long_run_means(
    repetition: Repetition, primitives: Sequence[Expression], field: Field, guess: Callable[[Ratio], int] | None = None
) -> dict[Hashable, Ratio | None]:
    """Of each P, E and X; None is infinity. The scope takes the condition for stability.

    `guess` gives the sign of a ratio at typical values, which picks among roots.
    """
    _ = Tiers(repetition, 3).periods  # for its checks
    queue = _Queue(repetition, primitives, field, guess or _sign)
    for raised in range(_MOST_RAISES + 1):
        for means in queue.attempts(queue.base + raised):
            if means is not None:
                return {key: queue.doubtful.put_in(mean, guess or _sign) for key, mean in means.items()}
    if len(Tiers(repetition, queue.base + 3).classes()) > 1:
        raise NoClosedFormError("it has several closed classes")
    raise NoClosedFormError("it needs roots that have no closed form")


def _sign(value: Ratio) -> int:
    ball = ball_of(value.expanded())
    return int(ball > 0) - int(ball < 0)


class _Queue:
    """A net that has been shown to be stable. The rewards are polynomials from the tier `base` on."""

    def __init__(
        self, repetition: Repetition, primitives: Sequence[Expression], field: Field, guess: Callable[[Ratio], int]
    ) -> None:
        self._repetition = repetition
        self._scope: Scope = repetition.semantics.scope
        self._field = field
        self._guess = guess
        self._primitives = primitives
        self.doubtful = DoubtfulMoments(field, self._scope)
        self._relations = Relations(field)
        step = int(abs(Tiers(repetition, 1).rise).max(initial=1))
        self._tiers = self._graph(step + 1)
        self._demand_stability(self._tiers)
        self._earnings = {primitive: self._tiers.earnings(primitive) for primitive in primitives}
        pieces = [spans[-1] for earnings in self._earnings.values() for _, spans in earnings.values()]
        self.base = max((span.start for span in pieces), default=0)
        self._degree = max((span.degree for span in pieces), default=0)

    def attempts(self, base: int) -> Iterator[Means | None]:
        """The plainest forms first."""
        drop, rise = (span_of(self._tiers, sign) for sign in (-1, 1))
        if drop == rise == math.inf:
            raise NoClosedFormError("the level may both rise and fall without bound while general delays run")
        if drop < math.inf:
            yield self._by_poisson(base, [])
            if self._descent_roots:
                yield self._by_poisson(base, self._descent_roots)
        if rise < math.inf:
            yield self._by_balance(base)

    def _graph(self, real_tiers: int) -> Tiers:
        repetition = self._repetition
        if len(repetition.boundary) + real_tiers * len(repetition.phases) > _MOST_STATES:
            raise NoClosedFormError(
                f"its phases, and the levels below the thresholds in the net and the measures, make more than "
                f"{_MOST_STATES} markings"
            )
        tiers = Tiers(repetition, real_tiers + 1, is_far=True)
        if not tiers.do_periods_end:
            raise NoClosedFormError("a general clock waits for the level to fall")
        return tiers

    def _rows(self, tiers: Tiers, follow: Any, starts: list[State]) -> dict[State, Any]:
        return LayeredRows(tiers, self._field, follow, self.doubtful)(starts)

    def _demand_stability(self, tiers: Tiers) -> None:
        """The mean rise of a period must be negative in each closed class of phases."""
        field = self._field
        repetition = self._repetition
        rows = self._rows(tiers, Descents(tiers, field, 0, 1, []), far_states(tiers, [0]))
        moves: Any = {x: {y: w for y, w in row.moves.items() if y[1] == 0} for x, row in rows.items() if x[1] == 0}
        for first, *others in closed_blocks(moves):
            visits: Any = Sojourns(field, moves, {state: rows[state].scale for state in others})(moves[first])
            visits[first] = field.one
            rise = field.sum(n * w for x, n in visits.items() for y, w in rows[x].moves.items() if y[1] == 1)
            stays = ((n, *entry) for x, n in visits.items() for entry in rows[x].stay.items())
            time = field.sum(n * w for n, y, w in stays if y[1] == 0 and not tiers.graph.vanishing[y[0]])
            drift = (field(repetition.width) * rise / time).expanded() if time else sp.oo
            shown = f"{float(ball_of(drift)):.6g}" if drift.is_number and time else str(sp.factor(drift))
            refuse_unless_reached(repetition, [int(tiers.phase[marking]) for marking, _ in visits])
            margin = deciding_part(-rise, self._scope) if rise else sp.S.Zero
            self._scope.demand(margin, unstable(repetition.name, shown))

    def _roots(self, follow: Callable[[Tiers], Any], layer: int) -> Roots:
        rows = self._rows(self._tiers, follow(self._tiers), far_states(self._tiers, [layer]))
        return Roots(rows, self._relations, self._scope, self._guess, self._field)

    @cached_property
    def _descent_roots(self) -> list[Ratio]:
        return self._roots(lambda tiers: Descents(tiers, self._field, 0, 0, [self._field(Z)]), 1).explicit

    @cached_property
    def _occupancy_roots(self) -> tuple[list[Ratio], sp.Expr | None]:
        roots = self._roots(lambda tiers: Occupancy(tiers, self._field, None, [self._field(Z)]), 0)
        implicit = roots.implicit()
        return roots.explicit + ([] if implicit is None else [self._field(Z)]), implicit

    def _spanning(self, base: int, sign: int, spare: int = 0) -> tuple[Tiers, int]:
        """A graph with as many real tiers above the base as one period can fall or rise, and where those end."""
        reach = span_of(self._tiers, sign)
        while reach < math.inf:
            tiers = self._graph(base + int(reach) + spare)
            if (found := span_of(tiers, sign)) <= reach:
                self._demand_stability(tiers)
                return tiers, base + int(reach)
            reach = found
        raise NoClosedFormError("the level may both rise and fall without bound while general delays run")

    def _links(self, tiers: Tiers, base: int, end: int, weights: Callable[[int], dict[int, Ratio]]) -> list[Equation]:
        """Between the base and the far tiers, a state has both an unknown of its own and the assumed form."""
        return [
            {(tiers.number(tier, int(tiers.phase[far])), REAL): -self._field.one}
            | {(far, layer): weight for layer, weight in weights(tier).items()}
            for tier in range(base, end)
            for far, _ in far_states(tiers, [0])
        ]

    def _by_poisson(self, base: int, roots: list[Ratio]) -> Means | None:
        field = self._field
        tiers, end = self._spanning(base, -1)
        layers = Descents(tiers, field, base, self._degree + 1, roots)
        gains = Gains(tiers, field, self._earnings, layers.worth)
        real = [(k, REAL) for k in tiers.periods.states.tolist() if tiers.tier[k] < end]
        equations = self._links(tiers, base, end, layers.at)
        for state, row in self._rows(tiers, layers, real + far_states(tiers, layers.numbers)).items():
            equations.append(row.moves | gains(row))
            add_to(equations[-1], {state: row.scale}, -field.one)
        left = eliminated(equations, {TIME, *self._primitives}, self._relations)
        means = {key: quotient(left, key, TIME, self._relations) for key in self._primitives}
        return None if None in means.values() else {key: -mean for key, mean in means.items() if mean is not None}

    def _by_balance(self, base: int) -> Means | None:
        field = self._field
        plain = Tiers(self._repetition, base + 3)
        if len(plain.classes()) > 1:
            return None  # the assumed form might find one class, and miss another
        roots, implicit = self._occupancy_roots
        # No firing from the boundary may pass the base.
        base = max(base, int(plain.rise[plain.tier[plain.graph.source] < 0].max(initial=0)))
        tiers, end = self._spanning(base, 1, spare=min(plain.count, 3) + int(-plain.rise.min(initial=0)))
        layers = Occupancy(tiers, field, end, roots)
        gains = Gains(tiers, field, self._earnings, layers.worth)
        real = [(k, REAL) for k in tiers.periods.states.tolist() if tiers.tier[k] < end]
        balance: dict[Hashable, Equation] = {key: {key: -field.one} for key in (TIME, *self._primitives)}
        for state, row in self._rows(tiers, layers, real + far_states(tiers, range(len(roots)))).items():
            for key, weight in [*row.moves.items(), *gains(row).items(), (state, -row.scale)]:
                add_to(balance.setdefault(key, {}), {state: weight}, field.one)
        equations = [*balance.values(), *self._links(tiers, base, end, layers.at)]
        left = eliminated(equations, {TIME, *self._primitives}, self._relations)
        means: Means = {}
        for key in self._primitives:
            mean = quotient(eliminated(left, {TIME, key}, self._relations), TIME, key, self._relations)
            if mean is None:
                return None
            means[key] = field(mean.expanded().xreplace({Z: implicit})) if mean.depends_on(Z) else mean
        return means

"""The rows of the embedded chain, with the level of the far tiers carried as a weight.

A state is a marking and a *layer*. A marking below the far tiers is a state as it stands. One in the far tier has a
layer for each function of the tier k that is followed: the binomials C(k, e), and the powers zᵏ of some roots. A rise
by s acts linearly on these,

    C(k + s, e) = Σ C(s, e − j) C(k, j)        z^(k + s) = zˢ zᵏ

so the layered chain is finite, and the formulas of prd, prs and pri apply to it unchanged. The binomial layers repeat
the eigenvalue 0, which brings the moments of the delays. The arrangement is our own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from symspn.calculus.field import Field, Ratio
from symspn.calculus.linear import add_to
from symspn.calculus.shifts import NoClosedFormError
from symspn.statespace.periods import Period, Periods
from symspn.statespace.subordinated import Subordinated
from symspn.statespace.tiers import Tiers
from symspn.symbolic.chain import Chain, FiringTime, PeriodMeans
from symspn.symbolic.pri import pri
from symspn.symbolic.prs import prs
from symspn.symbolic.queues.doubtful import DoubtfulMoments
from symspn.symbolic.rows import Row
from symspn.symbolic.unspecified import note_race

REAL = -1  # the layer of a marking that stands only for itself

State = tuple[int, int]
# Where a state goes along an edge, with the weight of each.
Follow = Callable[[State, int], Mapping[State, Ratio]]


class LayeredRows:
    """The `Row` of each state, with states for markings. `fired` is keyed by a state and an edge."""

    def __init__(self, tiers: Tiers, field: Field, follow: Follow, doubtful: DoubtfulMoments) -> None:
        self._graph = tiers.graph
        self._periods = tiers.periods
        self._field = field
        self._follow = follow
        self._doubtful = doubtful
        self._rows: dict[tuple[tuple, State], Any] = {}
        self._clocks: dict[Period, tuple[Subordinated, FiringTime]] = {}

    def __call__(self, starts: Iterable[State]) -> dict[State, Any]:
        """The rows of these regeneration states, and of all that they lead to."""
        return self._closure(self._periods, starts)

    def _closure(self, periods: Periods, starts: Iterable[State]) -> dict[State, Any]:
        rows = {}
        waiting = list(starts)
        while waiting:
            if (state := waiting.pop()) not in rows:
                if (periods.outer, state) not in self._rows:
                    self._rows[periods.outer, state] = self._row(periods, state)
                rows[state] = self._rows[periods.outer, state]
                waiting += rows[state].moves
        return dict(sorted(rows.items()))

    def _row(self, periods: Periods, state: State) -> Row:
        for period in periods.dominated:
            if state[0] in period.starts:
                return self._period_row(periods, period, state)
        if state[0] not in periods.memoryless:
            raise NoClosedFormError("some of its periods pass through too many levels")
        field = self._field
        row: Any = Row({}, {}, {}, {}, field.zero)
        row.stay[state] = field.one
        for edge in periods.edges_from(np.array([state[0]])).tolist():
            pace = field(self._graph.pace[edge])
            row.scale += pace
            self._move(periods, row, state, edge, pace)
        return row

    def _move(self, periods: Periods, row: Any, state: State, edge: int, count: Ratio) -> None:
        [ended] = periods.ended(np.array([edge])).tolist()
        for after, weight in self._follow(state, edge).items():
            row.add_move(after, ended, weight, count)

    def _period_row(self, periods: Periods, period: Period, start: State) -> Row:
        field = self._field
        if period not in self._clocks:
            process = Subordinated(self._graph, period)
            self._clocks[period] = process, self._doubtful.firing_time(process.race)
            note_race(process)
        process, firing = self._clocks[period]
        inner = self._closure(periods.inside(period), [start])
        with process.blame():
            means: Any = self._means(process, firing, inner, start)
        row: Any = Row({}, {}, {}, {}, field.one)
        for state, count in means.stay.items():
            add_to(row.stay, inner[state].stay, count)
            add_to(row.fired, inner[state].fired, count)
            for (after, ended), weight in inner[state].exits.items():
                row.add_move(after, ended - 1, weight, count)
        for outcome, probabilities in means.due.items():
            for state, probability in probabilities.items():
                for edge, share in process.firings(outcome, state[0]).items():
                    self._move(periods, row, state, edge, field(share) * probability)
                    add_to(row.fired, {(state, edge): field(share)}, probability)
        return row

    def _means(self, process: Subordinated, firing: FiringTime, inner: dict[Any, Any], start: Any) -> PeriodMeans:
        field = self._field
        edges = dict(zip(process.enabling.tolist(), process.speed_edges.tolist(), strict=True))
        speed = {state: field(self._graph.pace[edges[state[0]]]) for state in inner if state[0] in edges}
        rates = {state: row.moves for state, row in inner.items()}
        chain = Chain(field, rates, {state: row.scale for state, row in inner.items()}, speed)
        disabling = {state for state in inner if state[0] in process.restarting}
        if not disabling:
            return prs(chain, firing)({start: field.one})
        if any(piece.high is sp.oo for law in process.race.outcomes.values() for piece in law.pieces):
            raise NoClosedFormError("under pri its delay must be bounded")
        return pri(chain, disabling, [start], process.race)({start: field.one})

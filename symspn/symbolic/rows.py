"""The row of the kernels for each regeneration state, in exact arithmetic."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp

from symspn.calculus.field import Field, Ratio
from symspn.calculus.graphs import Indices
from symspn.calculus.linear import Matrix, Sojourns, Vector, add_to, product
from symspn.errors import NoAnswerError
from symspn.model.race import Outcome
from symspn.model.scope import Scope
from symspn.statespace.periods import Period, Periods
from symspn.statespace.subordinated import Subordinated
from symspn.symbolic.chain import Chain, Clock, Policy
from symspn.symbolic.concurrent import AtFiring
from symspn.symbolic.pri import pri
from symspn.symbolic.prs import prs
from symspn.symbolic.restarts import demand_finite_mean, endless_classes


@dataclass(frozen=True)
class Row:
    """Divided by `scale`: the row of Φ, that of α, and the firings along each edge of a general transition.

    With the transform variable they are K(s) and E(s)/s. Vanishing markings are among the keys. A move that
    ends k outer periods has k times the number of markings added to its key.
    """

    moves: Vector
    stay: Vector
    fired: Vector
    scale: Ratio


def kernel_rows(periods: Periods, field: Field, s: sp.Expr = sp.S.Zero, aging: Vector | None = None) -> dict[int, Row]:
    """The rows of the states that can be reached: a clock that never wins a race leads nowhere.

    `aging` is added to s in some markings, to transform the ages of outer clocks as well.
    """
    periods.refuse_overlap()
    graph, aging = periods.graph, aging or {}
    dominated = {start: period for period in periods.dominated for start in period.starts.tolist()}
    solvers: dict[Period, _PeriodRows] = {}
    rows: dict[int, Row] = {}
    waiting = deque(periods.starts.tolist())
    while waiting:
        state = waiting.popleft()
        if state in rows or state >= len(graph):
            continue
        if state in dominated:
            period = dominated[state]
            if period not in solvers:
                kind = _ConcurrentRows if (process := Subordinated(graph, period)).is_concurrent else _ChainRows
                with process.blame():
                    solvers[period] = kind(periods, process, field, s, aging)
            spent = field.budget.spent
            rows[state] = solvers[period].row(state)
            # The first row also pays for the transforms; the later ones are a fair sample of the rest.
            done = sum(start in rows for start in period.starts.tolist())
            field.budget.foresee((field.budget.spent - spent) * (len(period.starts) - done) / 2 * (done > 1))
        else:
            moves = _rates(periods, field, periods.edges_from(np.array([state]))).get(state, {})
            discount = aging.get(state, field.zero) + field(0 if graph.vanishing[state] else s)
            rows[state] = Row(moves, {state: field.one}, {}, field.sum(moves.values()) + discount)
        waiting += rows[state].moves
    return dict(sorted(rows.items()))


def chain_of(rows: Mapping[int, Row], field: Field, speed: Vector) -> Chain:
    """The regeneration states as a chain in which a whole period counts as one sojourn."""
    rates = {
        state: {after: value for after, value in row.moves.items() if after in rows} for state, row in rows.items()
    }
    outflow = {state: row.scale for state, row in rows.items()}
    return Chain(field, rates, outflow, {state: value for state, value in speed.items() if state in rows})


def _rates(periods: Periods, field: Field, edges: Indices) -> Matrix:
    graph, rates = periods.graph, Matrix()
    for edge, key in zip(edges.tolist(), _keys(periods, edges), strict=True):
        add_to(rates.setdefault(int(graph.source[edge]), {}), {key: field(graph.pace[edge])}, field.one)
    return rates


def _keys(periods: Periods, edges: Indices) -> list[int]:
    return (periods.graph.target[edges] + len(periods.graph) * periods.ended(edges)).tolist()


def _speeds(process: Subordinated, field: Field) -> Vector:
    graph = process.graph
    return {int(graph.source[edge]): field(graph.pace[edge]) for edge in process.speed_edges}


def demand_finite_mean_period(process: Subordinated) -> None:
    """For a method that would not notice by itself that an integral diverges."""
    with process.blame():
        _demand_finite_restarts(process, Field())
        for inner in [] if process.period.nested is None or process.is_concurrent else process.period.nested.dominated:
            demand_finite_mean_period(Subordinated(process.graph, inner))
        if not len(process.period.concluding):
            for law in process.race.outcomes.values():
                law.moment(1, sp.S.Zero, partial(_demand_finite_delay, process.graph.semantics.scope))


def _demand_finite_restarts(process: Subordinated, field: Field) -> bool:
    """Refuse a pri period of infinite mean, or note the condition. Returns whether there was anything to ask."""
    if not len(process.restarting):
        return False
    [law] = process.race.outcomes.values()
    if all(piece.high is not sp.oo for piece in law.pieces):
        return False
    # Nested clocks run only after a restart, where nothing but the chain's structure matters.
    graph, period = process.graph, process.period
    rates: Matrix = {marking: {} for marking in period.markings.tolist()}
    outflow = dict.fromkeys(rates, field.zero)
    for edges, stays in [(period.inner, True), (period.concluding, False)]:
        for edge in edges.tolist():
            outflow[graph.source[edge]] += field(graph.pace[edge])
            if stays:
                add_to(rates[graph.source[edge]], {int(graph.target[edge]): field(graph.pace[edge])}, field.one)
    chain, disabling = Chain(field, rates, outflow, _speeds(process, field)), set(process.restarting.tolist())
    classes = endless_classes(chain, disabling, set(graph.source[period.concluding].tolist()))
    for members in classes:
        demand_finite_mean(chain, disabling, members, law, process.graph.semantics.scope)
    return bool(classes)


def _demand_finite_delay(scope: Scope, margin: sp.Expr) -> None:
    scope.demand(margin, NoAnswerError("the mean of its delay is infinite; use a lighter tail, or Truncated"))


class _PeriodRows:
    """The rows of the periods that one set of clocks dominates."""

    def __init__(self, periods: Periods, process: Subordinated, field: Field, s: sp.Expr, aging: Vector) -> None:
        self._periods, self._process, self._field, self._s = periods, process, field, s
        self._scope = process.graph.semantics.scope
        self._prepare(aging)

    def row(self, start: int) -> Row:
        with self._process.blame():
            row, due = self._passage(start)
        for outcome, chances in due.items():
            for marking, chance in chances.items():
                for edge, share in self._process.firings(outcome, marking).items():
                    [key] = _keys(self._periods, np.array([edge]))
                    add_to(row.moves, {key: self._field(share)}, chance)
                    add_to(row.fired, {edge: self._field(share)}, chance)
        return row

    def _prepare(self, aging: Vector) -> None:
        raise NotImplementedError

    def _passage(self, start: int) -> tuple[Row, dict[Outcome, Vector]]:
        """The row without the firings of the dominant clocks, and where these are due."""
        raise NotImplementedError

    def _inner_rows(self, aging: Vector) -> dict[int, Row]:
        return kernel_rows(self._periods.inside(self._process.period), self._field, self._s, aging)

    def _summed(self, rows: Mapping[int, Row], sojourns: Vector) -> Row:
        size = len(self._process.graph)
        moves = product(sojourns, {state: row.moves for state, row in rows.items()})
        return Row(
            {key - size: value for key, value in moves.items() if key >= size},
            product(sojourns, {state: row.stay for state, row in rows.items()}),
            product(sojourns, {state: row.fired for state, row in rows.items()}),
            self._field.one,
        )

    def _converges(self, margin: sp.Expr) -> None:
        # An eigenvalue of a generator, or −s, only helps an integral to converge.
        if not any(symbol.is_Dummy or symbol == self._s for symbol in margin.free_symbols):
            _demand_finite_delay(self._scope, margin)


class _ConcurrentRows(_PeriodRows):
    def _prepare(self, aging: Vector) -> None:
        field, age = self._field, sp.Dummy("theta", positive=True)
        self._age, self._speed, aging = field(age), _speeds(self._process, field), dict(aging)
        add_to(aging, self._speed, self._age)
        self._rows = self._inner_rows(aging)
        chain = chain_of(self._rows, field, {})
        self._sojourns = Sojourns(field, chain.rates, chain.outflow)
        self._at_firing = AtFiring(self._process, field, age, self._converges)

    def _passage(self, start: int) -> tuple[Row, dict[Outcome, Vector]]:
        by_age = self._summed(self._rows, self._sojourns({start: self._field.one}))
        share = self._at_firing.share_of_nested(by_age.fired)

        def means(transforms: Vector) -> Vector:
            return {key: mean for key, value in transforms.items() if (mean := self._at_firing.mean(value, share))}

        moves, stay, fired = (
            means({key: value / self._age for key, value in vector.items()})
            for vector in (by_age.moves, by_age.stay, by_age.fired)
        )
        due = means({state: by_age.stay[state] * speed for state, speed in self._speed.items() if state in by_age.stay})
        return Row(moves, stay, fired, self._field.one), {self._process.period.dominant: due}


class _ChainRows(_PeriodRows):
    """The dominant clocks run in states without other memory, so the policies' formulas apply as they stand."""

    def _prepare(self, aging: Vector) -> None:
        process, field = self._process, self._field
        self._may_diverge = self._s == 0 and not aging and _demand_finite_restarts(process, field)
        self._rows = self._inner_rows(aging)
        chain = chain_of(self._rows, field, _speeds(process, field))
        self._policy: Policy
        if disabling := self._rows.keys() & set(process.restarting.tolist()):
            self._policy = pri(chain, disabling, process.period.starts.tolist(), process.race)
        else:
            self._policy = prs(chain, Clock(field, process.race, self._converges))

    def _passage(self, start: int) -> tuple[Row, dict[Outcome, Vector]]:
        passage = self._policy({start: self._field.one})
        if self._may_diverge:
            self._assume_unspecified_finite(passage.stay)
        return self._summed(self._rows, passage.stay), passage.due

    def _assume_unspecified_finite(self, stay: Vector) -> None:
        """Nothing is known of the tail of General(G), so the condition is that its transform exists."""
        field = self._field
        for position in sorted({k for time in stay.values() for part in time.parts for k in field.quantities(part)}):
            quantity = field.generators[position]
            if quantity.atoms(sp.core.function.AppliedUndef):
                self._scope.assume(sp.Lt(quantity, sp.oo, evaluate=False))

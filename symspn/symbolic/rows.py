"""The row of the kernels for each regeneration state, in exact arithmetic."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp

from symspn.calculus.field import Field, Ratio
from symspn.calculus.linear import Matrix, Vector, add_to, product
from symspn.errors import UnsolvableError
from symspn.model.scope import Scope
from symspn.statespace.periods import Period, Periods
from symspn.statespace.subordinated import Subordinated
from symspn.symbolic.chain import Chain, Clock, Policy
from symspn.symbolic.pri import pri
from symspn.symbolic.prs import prs
from symspn.symbolic.restarts import demand_finite_mean, endless_classes


@dataclass(frozen=True)
class Row:
    """Divided by `scale`: the row of Φ, that of α, and each general transition's chance to fire.

    With the transform variable they are K(s) and E(s)/s. Vanishing markings are among the keys.
    """

    moves: Vector
    stay: Vector
    fired: Vector
    scale: Ratio


def kernel_rows(periods: Periods, field: Field, s: sp.Expr = sp.S.Zero) -> dict[int, Row]:
    """The rows of the states that can be reached: a clock that never wins a race leads nowhere."""
    periods.refuse_overlap()
    graph = periods.graph
    dominated = {start: period for period in periods.dominated for start in period.starts.tolist()}
    solvers: dict[Period, _PeriodRows] = {}
    rows: dict[int, Row] = {}
    waiting = deque([0])
    while waiting:
        state = waiting.popleft()
        if state in rows:
            continue
        if state in dominated:
            period = dominated[state]
            if period not in solvers:
                solvers[period] = _PeriodRows(Subordinated(graph, period), field, s)
            spent = field.budget.spent
            rows[state] = solvers[period].row(state)
            # The first row also pays for the transforms; the later ones are a fair sample of the rest.
            done = sum(start in rows for start in period.starts.tolist())
            field.budget.foresee((field.budget.spent - spent) * (len(period.starts) - done) / 2 * (done > 1))
        else:
            moves: Vector = {}
            for edge in graph.edges_of(state):
                add_to(moves, {int(graph.target[edge]): field(graph.pace[edge])}, field.one)
            discount = field.zero if graph.vanishing[state] else field(s)
            rows[state] = Row(moves, {state: field.one}, {}, field.sum(moves.values()) + discount)
        waiting += rows[state].moves
    return dict(sorted(rows.items()))


def exact_chain(process: Subordinated, field: Field, s: sp.Expr = sp.S.Zero) -> tuple[Chain, Matrix]:
    """The subordinated chain, and the rates at which each of its states concludes the period."""
    graph, period = process.graph, process.period

    def matrix(edges: np.ndarray) -> Matrix:
        rates: Matrix = {marking: {} for marking in period.markings.tolist()}
        for edge in edges.tolist():
            add_to(rates[graph.source[edge]], {int(graph.target[edge]): field(graph.pace[edge])}, field.one)
        return rates

    rates = matrix(period.inner[graph.source[period.inner] != graph.target[period.inner]])
    concluding = matrix(period.concluding)
    outflow = {
        state: field.sum([*row.values(), *concluding[state].values(), field(0 if graph.vanishing[state] else s)])
        for state, row in rates.items()
    }
    speed = {int(graph.source[edge]): field(graph.pace[edge]) for edge in process.speed_edges}
    return Chain(field, rates, outflow, speed), concluding


def demand_finite_mean_period(process: Subordinated) -> None:
    """For a method that would not notice by itself that an integral diverges."""
    with process.blame():
        _demand_finite_restarts(process, Field())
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
    chain, concluding = exact_chain(process, field)
    disabling = set(process.restarting.tolist())
    classes = endless_classes(chain, disabling, [state for state, row in concluding.items() if row])
    for members in classes:
        demand_finite_mean(chain, disabling, members, law, process.graph.semantics.scope)
    return bool(classes)


def _demand_finite_delay(scope: Scope, margin: sp.Expr) -> None:
    scope.demand(margin, UnsolvableError("the mean of its delay is infinite; use a lighter tail, or Truncated"))


class _PeriodRows:
    def __init__(self, process: Subordinated, field: Field, s: sp.Expr) -> None:
        self._process, self._field, self._s = process, field, s
        self._scope = process.graph.semantics.scope
        with process.blame():
            self._may_diverge = s == 0 and _demand_finite_restarts(process, field)
            chain, self._concluding = exact_chain(process, field, s)
            self._policy: Policy
            if len(process.restarting):
                self._policy = pri(
                    chain, set(process.restarting.tolist()), process.period.starts.tolist(), process.race
                )
            else:
                self._policy = prs(chain, Clock(field, process.race, self._converges))

    def row(self, start: int) -> Row:
        field, graph = self._field, self._process.graph
        with self._process.blame():
            passage = self._policy({start: field.one})
        moves, fired = product(passage.stay, self._concluding), Vector()
        for outcome, due in passage.due.items():
            for marking, chance in due.items():
                for edge, share in self._process.firings(outcome, marking).items():
                    add_to(moves, {int(graph.target[edge]): field(share)}, chance)
                    add_to(fired, {int(graph.via[edge]): field(share)}, chance)
        if self._may_diverge:
            self._assume_unspecified_finite(passage.stay)
        return Row(moves, passage.stay, fired, field.one)

    def _converges(self, margin: sp.Expr) -> None:
        # An eigenvalue of a generator, or −s, only helps an integral to converge.
        if not any(symbol.is_Dummy or symbol == self._s for symbol in margin.free_symbols):
            _demand_finite_delay(self._scope, margin)

    def _assume_unspecified_finite(self, stay: Vector) -> None:
        """Nothing is known of the tail of General(G), so the condition is that its transform exists."""
        field = self._field
        for position in sorted({k for time in stay.values() for part in time.parts for k in field.quantities(part)}):
            quantity = field.generators[position]
            if quantity.atoms(sp.core.function.AppliedUndef):
                self._scope.assume(sp.Lt(quantity, sp.oo, evaluate=False))

"""The row of the kernels for each regeneration state, in exact arithmetic.

K(s) is the transform of the next regeneration, by its state, and E(s) that of the marking until then. At s = 0 they
give the embedded chain Φ and the mean times α. Nested periods are solved first, and then count as single sojourns.

Source: Bobbio and Telek, "Non-Exponential Stochastic Petri Nets: an Overview of Methods and Techniques", 1997.
The nesting is our own.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp

from symspn.calculus.field import Field, Ratio
from symspn.calculus.integrate import KeptVariable, expolynomial
from symspn.calculus.linear import Matrix, Sojourns, Vector, add_to, product
from symspn.calculus.shifts import NoClosedFormError
from symspn.errors import NoAnswerError
from symspn.model.race import Outcome
from symspn.model.scope import Scope
from symspn.statespace.periods import Period, Periods
from symspn.statespace.subordinated import Subordinated
from symspn.symbolic.chain import Chain, FiringTime, PeriodSolver
from symspn.symbolic.concurrent import AtFiring
from symspn.symbolic.convolution import ByConvolution
from symspn.symbolic.pri import pri
from symspn.symbolic.prs import prs
from symspn.symbolic.restarts import demand_finite_mean, endless_classes
from symspn.symbolic.unspecified import note_race

Kind = Callable[[Periods, Subordinated, Field, sp.Expr, Vector], "PeriodRows"]


@dataclass
class Row:
    """What follows a regeneration state, up to the next. Every entry is to be divided by `scale`.

    - `moves`: the row of Φ, by the next regeneration state. With the transform variable it is K(s).
    - `exits`: the moves that end outer periods too, by the pair (marking, how many of them end).
    - `stay`: the row of α, by marking. With the transform variable it is E(s)/s.
    - `fired`: the mean number of firings, by the edge of a general transition.

    Vanishing markings are among the keys.
    """

    moves: Vector
    exits: dict[tuple[int, int], Ratio]
    stay: Vector
    fired: Vector
    scale: Ratio

    def add_move(self, marking: int, ended: int, weight: Ratio, factor: Ratio) -> None:
        """Add weight · factor to the move to a marking that ends so many outer periods."""
        if ended:
            add_to(self.exits, {(marking, ended): weight}, factor)
        else:
            add_to(self.moves, {marking: weight}, factor)


def kernel_rows(
    periods: Periods, field: Field, s: sp.Expr = sp.S.Zero, aging: Vector | None = None, kind: Kind | None = None
) -> dict[int, Row]:
    """The rows of the states that can be reached: a clock that never wins a race leads nowhere.

    `aging` is added to s in some markings, to transform the ages of outer clocks as well. `kind` solves the periods
    in place of `exact_rows`.
    """
    periods.refuse_overlap()
    graph = periods.graph
    aging = aging or {}
    dominated = {start: period for period in periods.dominated for start in period.starts.tolist()}
    solvers: dict[Period, PeriodRows] = {}
    counts = Counter[Period]()
    rows: dict[int, Row] = {}
    waiting = deque(periods.starts.tolist())
    while waiting:
        state = waiting.popleft()
        if state in rows:
            continue
        if state in dominated:
            period = dominated[state]
            if period not in solvers:
                process = Subordinated(graph, period)
                with process.blame():
                    solvers[period] = (kind or exact_rows)(periods, process, field, s, aging)
            # The first row also pays for the transforms; the later ones are a fair sample of the rest.
            # Those of another kind need not be: a series computes less and less of each.
            done = counts[period]
            counts[period] += 1
            with field.budget.repeated((len(period.starts) - done - 1) / 2 if done and kind is None else 0):
                rows[state] = solvers[period].row(state)
        else:
            rows[state] = _memoryless_row(periods, state, field, s, aging)
        waiting += rows[state].moves
    return dict(sorted(rows.items()))


def exact_rows(periods: Periods, process: Subordinated, field: Field, s: sp.Expr, aging: Vector) -> PeriodRows:
    return (_ConcurrentRows if process.is_concurrent else ChainRows)(periods, process, field, s, aging)


def chain_of(rows: Mapping[int, Row], field: Field, speed: Vector) -> Chain:
    """The regeneration states as a chain in which a whole period counts as one sojourn."""
    rates = {state: row.moves for state, row in rows.items()}
    outflow = {state: row.scale for state, row in rows.items()}
    return Chain(field, rates, outflow, {state: value for state, value in speed.items() if state in rows})


def _memoryless_row(periods: Periods, state: int, field: Field, s: sp.Expr, aging: Vector) -> Row:
    """One sojourn in a marking: the rates or weights, over their sum and the discount."""
    graph = periods.graph
    row = Row({}, {}, {state: field.one}, {}, field.one)
    edges = periods.edges_from(np.array([state]))
    for edge, ended in zip(edges.tolist(), periods.ended(edges).tolist(), strict=True):
        row.add_move(int(graph.target[edge]), ended, field(graph.pace[edge]), field.one)
    discount = aging.get(state, field.zero) + field(0 if graph.vanishing[state] else s)
    row.scale = field.sum([*row.moves.values(), *row.exits.values()]) + discount
    return row


def speeds(process: Subordinated, field: Field) -> Vector:
    graph = process.graph
    return {int(graph.source[edge]): field(graph.pace[edge]) for edge in process.speed_edges}


def demand_finite_mean_period(process: Subordinated) -> None:
    """Refuse a period of infinite mean, for a method that would not notice by itself that an integral diverges."""
    with process.blame():
        demand_finite_restarts(process, Field())
        if process.period.nested is not None and not process.is_concurrent:
            for inner in process.period.nested.dominated:
                demand_finite_mean_period(Subordinated(process.graph, inner))
        if np.isin(process.period.concluding, process.graph.ruled_out).all():
            for law in process.race.outcomes.values():
                law.moment(1, sp.S.Zero, partial(demand_finite_delay, process.graph.semantics.scope))


def demand_finite_restarts(process: Subordinated, field: Field) -> bool:
    """Refuse a pri period of infinite mean, or note the condition. Returns whether there was anything to ask."""
    if not len(process.restarting):
        return False
    [law] = process.race.outcomes.values()
    if all(piece.high is not sp.oo for piece in law.pieces):
        return False
    # Nested clocks run only after a restart, where nothing but the chain's structure matters.
    graph = process.graph
    period = process.period
    rates: Matrix = {marking: {} for marking in period.markings.tolist()}
    outflow = dict.fromkeys(rates, field.zero)
    for edges, stays in [(period.inner, True), (period.concluding, False)]:
        for edge in edges.tolist():
            outflow[graph.source[edge]] += field(graph.pace[edge])
            if stays:
                add_to(rates[graph.source[edge]], {int(graph.target[edge]): field(graph.pace[edge])}, field.one)
    chain = Chain(field, rates, outflow, speeds(process, field))
    disabling = set(process.restarting.tolist())
    classes = endless_classes(chain, disabling, set(graph.source[period.concluding].tolist()))
    for members in classes:
        demand_finite_mean(chain, disabling, members, law, process.graph.semantics.scope)
    return bool(classes)


def demand_finite_delay(scope: Scope, margin: sp.Expr) -> None:
    scope.demand(margin, NoAnswerError("the mean of its delay is infinite; use a lighter tail, or Truncated"))


class PeriodRows:
    """The rows of the periods that one set of clocks dominates."""

    def __init__(self, periods: Periods, process: Subordinated, field: Field, s: sp.Expr, aging: Vector) -> None:
        self._periods = periods
        self._process = process
        self._field = field
        self._s = s
        self._scope = process.graph.semantics.scope
        self._prepare(aging)
        note_race(process)

    def row(self, start: int) -> Row:
        with self._process.blame():
            row, due = self._means(start)
        for outcome, probabilities in due.items():
            for marking, probability in probabilities.items():
                for edge, share in self._process.firings(outcome, marking).items():
                    [ended] = self._periods.ended(np.array([edge])).tolist()
                    row.add_move(int(self._periods.graph.target[edge]), ended, self._field(share), probability)
                    add_to(row.fired, {edge: self._field(share)}, probability)
        return row

    def _prepare(self, aging: Vector) -> None:
        """Do the work that all starts share."""
        raise NotImplementedError

    def _means(self, start: int) -> tuple[Row, dict[Outcome, Vector]]:
        """The row without the firings of the dominant clocks, and where these are due."""
        raise NotImplementedError

    def _inner_rows(self, aging: Vector) -> dict[int, Row]:
        return kernel_rows(self._periods.inside(self._process.period), self._field, self._s, aging)

    def _summed(self, rows: Mapping[int, Row], sojourns: Vector) -> Row:
        """The whole period, from the rows inside it and the sojourns in them. Their exits end this period first."""
        stay = product(sojourns, {state: rows[state].stay for state in sojourns})
        fired = product(sojourns, {state: rows[state].fired for state in sojourns})
        total = Row({}, {}, stay, fired, self._field.one)
        for state, count in sojourns.items():
            for (marking, ended), weight in rows[state].exits.items():
                total.add_move(marking, ended - 1, weight, count)
        return total

    def _converges(self, margin: sp.Expr) -> None:
        # An eigenvalue of a generator, or −s, only helps an integral to converge.
        if not any(symbol.is_Dummy or symbol == self._s for symbol in margin.free_symbols):
            demand_finite_delay(self._scope, margin)


class _ConcurrentRows(PeriodRows):
    """The dominant clock runs beside nested ones. These are solved with θ for its age, which `AtFiring` inverts.

    Where it cannot, for a nested law that is not expolynomial, they are solved again for `ByConvolution`.
    """

    def _prepare(self, aging: Vector) -> None:
        self._aging = aging
        self._solve(sp.Dummy("theta", positive=True), AtFiring)

    def _solve(self, age: sp.Dummy, kind: type[AtFiring]) -> None:
        field = self._field
        self._age = field(age)
        self._speed = speeds(self._process, field)
        aging = dict(self._aging)
        add_to(aging, self._speed, self._age)
        self._rows = self._inner_rows(aging)
        chain = chain_of(self._rows, field, {})
        self._sojourns = Sojourns(field, chain.rates, chain.outflow)
        self._at_firing = kind(self._process, field, age, self._converges)

    def _means(self, start: int) -> tuple[Row, dict[Outcome, Vector]]:
        try:
            return self._inverted(start)
        except NoClosedFormError:
            densities = (piece.density for law in self._process.nested_laws() for piece in law.pieces)
            if isinstance(self._at_firing, ByConvolution) or all(x is None or expolynomial(x) for x in densities):
                raise
        self._solve(KeptVariable("theta", positive=True), ByConvolution)
        return self._inverted(start)

    def _inverted(self, start: int) -> tuple[Row, dict[Outcome, Vector]]:
        by_age = self._summed(self._rows, self._sojourns({start: self._field.one}))
        share = self._at_firing.share_of_nested(by_age.fired)

        def at_firing(transforms: dict) -> dict:
            means = {key: self._at_firing.mean(value, share) for key, value in transforms.items()}
            return {key: mean for key, mean in means.items() if mean}

        # Dividing a transform by θ sums up over the ages so far.
        moves, exits, stay, fired = (
            at_firing({key: value / self._age for key, value in vector.items()})
            for vector in (by_age.moves, by_age.exits, by_age.stay, by_age.fired)
        )
        due = at_firing({m: by_age.stay[m] * speed for m, speed in self._speed.items() if m in by_age.stay})
        return Row(moves, exits, stay, fired, self._field.one), {self._process.period.dominant: due}


class ChainRows(PeriodRows):
    """The dominant clocks run in states without other memory, so the policies' formulas apply as they stand."""

    def _prepare(self, aging: Vector) -> None:
        process = self._process
        field = self._field
        self._may_diverge = self._s == 0 and not aging and demand_finite_restarts(process, field)
        self._rows = self._inner_rows(aging)
        chain = chain_of(self._rows, field, speeds(process, field))
        self._solver: PeriodSolver
        if disabling := self._rows.keys() & set(process.restarting.tolist()):
            self._solver = pri(chain, disabling, process.period.starts.tolist(), process.race)
        else:
            self._solver = prs(chain, FiringTime(field, process.race, self._converges))

    def _means(self, start: int) -> tuple[Row, dict[Outcome, Vector]]:
        means = self._solver({start: self._field.one})
        if self._may_diverge:
            self._assume_unspecified_finite(means.stay)
        return self._summed(self._rows, means.stay), means.due

    def _assume_unspecified_finite(self, stay: Vector) -> None:
        """Nothing is known of the tail of General(G), so the condition is that its transform exists."""
        field = self._field
        for position in sorted({k for time in stay.values() for part in time.parts for k in field.quantities(part)}):
            quantity = field.generators[position]
            if quantity.atoms(sp.core.function.AppliedUndef):
                self._scope.assume(sp.Lt(quantity, sp.oo, evaluate=False))

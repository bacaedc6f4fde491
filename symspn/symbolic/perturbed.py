"""The rows of the kernels as series, without their closed forms.

The generator of the enabling states is A₀ + B, where B vanishes with ε. Then

    (zI − A)⁻¹ = Σⱼ R (BR)ʲ        with R = (zI − A₀)⁻¹

so a function of A needs only the eigenvalues of A₀. Where A₀ = 0, as when all that interrupts a repair is rare or the
delay itself is short, that is Taylor's series, E[e^(WA)] = Σⱼ E[Wʲ] Aʲ/j!. A period that has no such split is solved
exactly, and its row is then expanded.

Source: Kato, "Perturbation Theory for Linear Operators", 1966, chapter II.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any, cast

import sympy as sp

from symspn.calculus.expansion import Expansion
from symspn.calculus.field import Field, Ratio
from symspn.calculus.graphs import closed_blocks
from symspn.calculus.integrate import X, expolynomial
from symspn.calculus.linear import Sojourns, add_to, product
from symspn.calculus.series import EXACT, Order, Scale, Series, TooFewTermsError
from symspn.calculus.spectral import Analytic, Residues
from symspn.model.law import Law, combined
from symspn.model.race import Race
from symspn.model.scope import Scope
from symspn.statespace.periods import Period, Periods
from symspn.statespace.subordinated import Subordinated
from symspn.symbolic.chain import Chain, FiringTime, PeriodMeans, PeriodSolver
from symspn.symbolic.moments import Moments, NoSplitError
from symspn.symbolic.pri import repeated
from symspn.symbolic.prs import with_excursions
from symspn.symbolic.rows import (
    ChainRows,
    PeriodRows,
    Row,
    chain_of,
    demand_finite_restarts,
    exact_rows,
    kernel_rows,
    speeds,
)

_Z = sp.Dummy("z")
# A vector or a matrix of series. The exact solvers take them as they are, since a series has a ratio's arithmetic.
Vector = dict[int, Any]
Matrix = dict[int, Vector]


class SeriesKernels:
    """The rows for one ring. The `scope` takes the conditions on moments.

    `needed` gives, for a regeneration state, the order from which its row may leave terms and entries out unsaid.
    `exact` keeps the exact solutions, which serve rings of any width.
    """

    def __init__(
        self,
        ring: Expansion,
        scope: Scope,
        exact: dict[Period, PeriodRows],
        needed: Callable[[int], Order] = lambda _: EXACT,
    ) -> None:
        self.ring = ring
        self.scope = scope
        self.needed = needed
        self._exact = exact

    def rows(self, periods: Periods) -> dict[int, Row]:
        return kernel_rows(periods, cast(Field, self.ring), kind=self._solver)

    def _solver(self, periods: Periods, process: Subordinated, field: Field, s: sp.Expr, aging: Vector) -> Any:
        if process.period not in self._exact:
            try:
                return _SplitRows(self, periods, process)
            except NoSplitError:
                self._exact[process.period] = exact_rows(periods, process, self.ring.field, s, aging)
        return _ExpandedRows(self._exact[process.period], self.ring)


class _ExpandedRows:
    """Exact rows, entry by entry as series."""

    def __init__(self, exact: PeriodRows, ring: Expansion) -> None:
        self._exact = exact
        self._ring = ring

    def row(self, start: int) -> Row:
        row = self._exact.row(start)
        parts: list[dict] = [row.moves, row.exits, row.stay, row.fired]
        moves, exits, stay, fired = ({key: self._ring.of(x) for key, x in part.items()} for part in parts)
        return cast(Any, Row)(moves, exits, stay, fired, self._ring.one)


class _SplitRows(ChainRows):
    """The policies' formulas, with series for the functions of the generator."""

    def __init__(self, kernels: SeriesKernels, periods: Periods, process: Subordinated) -> None:
        self._kernels = kernels
        self._needed: Order = EXACT
        super().__init__(periods, process, cast(Field, kernels.ring), sp.S.Zero, {})

    def row(self, start: int) -> Row:
        if not (self._periods.outer or self._process.period.nested):
            self._needed = self._kernels.needed(start)
        return super().row(start)

    def _prepare(self, aging: Vector) -> None:
        process = self._process
        kernels = self._kernels
        if process.is_concurrent:
            raise NoSplitError
        self._may_diverge = False
        self._rows = kernels.rows(self._periods.inside(process.period))
        chain = chain_of(self._rows, self._field, speeds(process, self._field))
        if disabling := self._rows.keys() & set(process.restarting.tolist()):
            self._solver = self._pri(chain, disabling)
        else:
            clocks = [process.graph.semantics.laws[t] for t in process.period.dominant]
            moments = Moments(combined(process.race.outcomes.values()), kernels.ring, kernels.scope, clocks)
            running = partial(_Running, race=process.race, moments=moments, needed=lambda: self._needed)
            self._solver = with_excursions(chain, running)

    def _pri(self, chain: Chain, disabling: set[int]) -> PeriodSolver:
        """The series for the sample X, and then the mean of each coefficient. A heavy tail needs the exact row."""
        process = self._process
        ring = self._kernels.ring
        [(outcome, law)] = process.race.outcomes.items()
        moments = Moments(law, ring, self._kernels.scope)
        if moments.is_moving or not moments.has_light_tail():
            raise NoSplitError
        if demand_finite_restarts(process, ring.field):
            moments.note_exponential_tail()
        sample = Law(impulses=((X, sp.S.One),))
        running = partial(_Running, race=Race({outcome: sample}), moments=Moments(sample, ring, self._kernels.scope))
        attempt = with_excursions(chain.without(disabling), running)
        given = repeated(attempt, chain, disabling, process.period.starts.tolist(), outcome)

        @cache
        def mean(coefficient: sp.Expr) -> Ratio:
            if moments.is_unspecified and (parts := expolynomial(coefficient)):
                for transform in (law.moment(0, z, lambda _: None) for _, _, z in parts if z.is_positive):
                    self._kernels.scope.assume(sp.Lt(transform, sp.oo, evaluate=False))
            return ring.field(law.expect(coefficient))

        def averaged(vector: Vector) -> Vector:
            return {
                state: ring.series({order: mean(c.expanded()) for order, c in series.terms}, series.rest)
                for state, series in vector.items()
            }

        def means(entry: Vector) -> PeriodMeans:
            found = given(entry)
            return PeriodMeans(averaged(found.stay), {outcome: averaged(found.due[outcome])})

        return means


class _Running:
    """A period in which the clock never pauses, as `prd` solves it exactly. Time is in the unit ε^q of the delay.

    An entry that is reached with the order p is computed up to p + width, for what is dropped on the way to it then
    stays below its rest.
    """

    def __init__(self, chain: Chain, race: Race, moments: Moments, needed: Callable[[], Order] = lambda: EXACT) -> None:
        self._ring = ring = cast(Expansion, chain.field)
        self._speed: Vector = chain.speed
        self._race = race
        self._moments = moments
        self._needed = needed
        self._firing = FiringTime(ring.field, race, moments.converges)
        self._generator: Matrix = {}
        for state, speed in self._speed.items():
            row: Vector = {after: rate for after, rate in chain.rates[state].items() if after != state}
            diagonal = chain.rates[state].get(state, chain.field.zero) - chain.outflow[state]
            add_to(row, {state: diagonal}, chain.field.one)
            self._generator[state] = {after: (rate / speed).shifted(moments.unit) for after, rate in row.items()}
        self._split()
        self._derivative = cache(self._derivative_at_zero)

    def _split(self) -> None:
        ring = self._ring
        fast: Matrix = {state: {} for state in self._generator}
        self._slow: Matrix = {state: {} for state in self._generator}
        for state, row in self._generator.items():
            for after, rate in row.items():
                if rate.rest <= 0:
                    raise TooFewTermsError
                if rate.order < 0 or any(isinstance(order, Scale) for order in (rate.rest, *dict(rate.terms))):
                    raise NoSplitError
                if rate.order == 0:
                    fast[state][after] = ring.term(rate.terms[0][1])
                    rate = Series(ring, rate.terms[1:], rate.rest)
                if rate:
                    self._slow[state][after] = rate
        self._step = min((rate.order for row in self._slow.values() for rate in row.values()), default=EXACT)
        self._resolvent: Callable[[Vector], Vector] | None = None
        self._has_zero_eigenvalue = True
        if any(fast.values()):
            if self._moments.unit != 0:
                raise NoSplitError
            leaks = {state: [*row, *([-1] if ring.sum(row.values()) else [])] for state, row in fast.items()}
            self._has_zero_eigenvalue = bool(closed_blocks(leaks))
            outflow: Vector = {state: ring(_Z) - row.pop(state, ring.zero) for state, row in fast.items()}
            self._resolvent = Sojourns(cast(Field, ring), fast, outflow)
            self._residues = Residues(ring.field, _Z)

    def __call__(self, entry: Vector) -> PeriodMeans:
        laws = self._race.outcomes
        due = {outcome: _scaled(entry, self._mass(law)) for outcome, law in laws.items() if law.is_instant or not entry}
        if len(due) == len(laws):
            return PeriodMeans({}, due)
        ends = self._ends(entry)
        terms = list(self._terms(entry, ends))
        least = min(series.order for series in entry.values())
        # A term has as many moments of the delay as slow rates, and the rest has one more.
        count = 0 if self._step == EXACT else math.ceil((max(ends.values(), default=least) - least) / self._step)
        finite = self._moments.finite(count + 1) if self._has_zero_eigenvalue else EXACT
        summed = cache(lambda count: _summed(terms[:count], self._ring))

        def applied(function: Analytic, integrations: int) -> Vector:
            count = int(min(len(terms), finite + 1 - integrations))
            if self._resolvent is None:
                found = _summed([_scaled(terms[j], self._derivative(function, j)) for j in range(count)], self._ring)
            else:
                found = {state: self._by_residues(function, series) for state, series in summed(count).items()}
            if self._step == EXACT:
                return found
            heavy = EXACT if finite == EXACT else least + self._moments.heavy_rest(integrations, self._step)
            unit = integrations * self._moments.unit
            return {
                state: found.get(state, self._ring.zero).below(min(end, heavy) + unit) for state, end in ends.items()
            }

        due |= {outcome: applied(self._firing.due[outcome], 0) for outcome in laws if outcome not in due}
        return PeriodMeans({i: age / self._speed[i] for i, age in applied(self._firing.elapsed, 1).items()}, due)

    def _mass(self, law: Law) -> Series:
        return self._ring(law.moment(0, sp.S.Zero, lambda _: None))

    def _ends(self, entry: Vector) -> dict[int, Order]:
        """For each state that matters, the order up to which it is computed. The search is Dijkstra's."""
        needed = self._needed()
        if any(isinstance(series.order, Scale) for series in entry.values()):
            raise TooFewTermsError
        waiting = sorted((series.order, state) for state, series in entry.items() if series.order < needed)
        ends: dict[int, Order] = {}
        while waiting:
            order, state = heapq.heappop(waiting)
            if state not in ends:
                ends[state] = EXACT if self._step == EXACT else min(order + self._ring.width, needed)
                for after, rate in self._generator[state].items():
                    if after not in ends and order + rate.order < needed:
                        heapq.heappush(waiting, (order + rate.order, after))
        return ends

    def _terms(self, entry: Vector, ends: Mapping[int, Order]) -> Iterator[Vector]:
        """entry · R (BR)ʲ for j = 0, 1, …; or entry · Bʲ where A₀ = 0."""
        term = entry
        while term := _within(term, ends):
            if self._resolvent is not None:
                term = _within(self._resolvent(term), ends)
            yield term
            onward = {
                state: {j: rate for j, rate in self._slow[state].items() if x.order + rate.order < ends.get(j, -EXACT)}
                for state, x in term.items()
            }
            term = product(term, onward)

    def _by_residues(self, function: Analytic, series: Series) -> Series:
        ring = self._ring
        terms = (ring.of(self._residues.total(entry, function)).shifted(order) for order, entry in series.terms)
        return ring.sum([*terms, ring.rest(series.rest)])

    def _derivative_at_zero(self, function: Analytic, j: int) -> Series:
        ratio = function(j, sp.S.Zero) / self._ring.field(math.factorial(j))
        return self._ring.of(ratio).shifted(-j * self._moments.unit)


def _within(vector: Vector, ends: Mapping[int, Order]) -> Vector:
    return {state: x.below(ends[state]) for state, x in vector.items() if x.order < ends.get(state, -EXACT)}


def _summed(vectors: list[Vector], ring: Expansion) -> Vector:
    parts: dict[int, list[Series]] = {}
    for vector in vectors:
        for state, series in vector.items():
            parts.setdefault(state, []).append(series)
    return {state: total for state, own in parts.items() if (total := ring.sum(own))}


def _scaled(vector: Vector, factor: Series) -> Vector:
    return {state: value * factor for state, value in vector.items()}

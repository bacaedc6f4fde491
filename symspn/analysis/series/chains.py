"""The primitives of the measures as series: from the whole marking graph, or from its likely part alone."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from fractions import Fraction
from functools import cache, cached_property
from typing import Any, cast

import numpy as np
import sympy as sp

from symspn.analysis.series.limits import LimitScope
from symspn.calculus.expansion import Expansion
from symspn.calculus.field import Field
from symspn.calculus.graphs import closed_blocks, reachable
from symspn.calculus.series import EXACT, NoSeriesError, Order, Series, TooFewTermsError
from symspn.errors import UnsolvableError, located
from symspn.methods.problem import Problem
from symspn.model.expression import Expression
from symspn.model.primitives import Throughput, kind_of
from symspn.statespace.boxes import Box, Range, Ranges
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.likely import Costs, Likely, explore_likely
from symspn.statespace.periods import Period, Periods, find_periods, without_constant_samples
from symspn.statespace.rewards import Reward, reward_of
from symspn.statespace.way_back import WayBack
from symspn.symbolic import elimination, solve
from symspn.symbolic.censoring import Censored, Truncated
from symspn.symbolic.elimination import TIME, Visit
from symspn.symbolic.moments import Moments, NoSplitError
from symspn.symbolic.perturbed import SeriesKernels
from symspn.symbolic.rows import PeriodRows

# For each primitive its series, or None for an infinite mean time.
Found = dict[Hashable, Series | None]
ASSUMED = sp.Symbol("every marking has a way back to the likely ones on which nothing is rare")
# Empirical: beyond so many such clocks and markings, the search for nested periods takes minutes.
_MOST_PREEMPTED = 8
_MOST_NESTED = 300
_WIDTH_FOR_ORDERS = 6  # enough for the cancellations in a rate such as 1 - exp(-lam*d)


class NoWayBackError(NoSeriesError):
    """A marking that the graph lacks may matter."""


class UnprovedError(NoSeriesError):
    """Nothing shows that the markings which the graph lacks do not matter, or that they do."""


class WholeChain:
    """The elimination on the whole graph, of the net or up to a passage. Each entry has the ring's width."""

    def __init__(self, problem: Problem, passage: Expression | None, limit: int) -> None:
        _refuse_overlap(problem.periods(passage, limit))
        self._periods = problem.simplest_periods(passage)
        self._passage = passage
        self._rewards = problem.rewards() if passage is None else {}
        self._exact: dict[Period, PeriodRows] = {}

    def solve(self, ring: Expansion, scope: LimitScope) -> Found:
        rows = SeriesKernels(ring, scope, self._exact).rows(self._periods)
        visits = solve.visits_of(rows, self._periods, cast(Field, ring), self._rewards, by_marking=False)
        if self._passage is not None:
            return {self._passage: elimination.mean_time(visits, solve.targets(self._periods), Truncated(ring))}
        return dict.fromkeys(self._rewards, ring.zero) | elimination.long_run(visits, Truncated(ring))


class LikelyChain:
    """The same from the markings whose depth is below the ring's width, with a rest for all the others.

    The `base` is the order of the fastest rates, so a fast step takes a time of the order −base.
    """

    def __init__(self, problem: Problem, passage: Expression | None, field: Field) -> None:
        self._problem = problem
        self._passage = passage
        self._stop = None if passage is None else passage.operands[0]
        self._scope = cast(LimitScope, problem.scope)
        self._ring = Expansion(field, _WIDTH_FOR_ORDERS, self._scope.limit, self._scope)
        self._order = cache(self._whole_order)
        self._ranges = Ranges(problem.semantics)
        self.markings = 0
        semantics = problem.semantics
        own = {t: -self._unit(t) if t in semantics.laws else 0 for t in np.flatnonzero(~semantics.immediate).tolist()}
        paces = {t: self._range(semantics.pace_expression(t)).plus(Range(x, x)) for t, x in own.items()}
        self._base = min((pace.low for pace in paces.values()), default=0)
        if any(paces[t].high != self._base for t in semantics.general):
            raise NoSeriesError("a general delay is long beside the fastest ones, so that every marking may matter")
        self._costs = Costs(semantics, lambda pace: self._order(pace) or 0, {t: x - self._base for t, x in own.items()})

    def solve(self, ring: Expansion, scope: LimitScope, limit: int, may_assume: bool) -> Found:
        """With at most `limit` markings. If it `may_assume` a way back, that becomes a condition."""
        depth = ring.width - 1
        likely = explore_likely(self._costs, self._stop, depth, limit)
        self.markings = len(likely.graph)
        if not (likely.is_whole or self._has_way_back(likely)):
            if not may_assume:
                raise UnprovedError("its structure does not show that every marking has a fast way back")
            scope.assume(ASSUMED)
        periods = _periods_of(likely.graph)
        rewards = self._rewards(likely)
        rows = SeriesKernels(ring, scope, {}, lambda state: ring.width - int(likely.depths[state])).rows(periods)
        visits = self._scaled(solve.visits_of(rows, periods, cast(Field, ring), rewards, by_marking=False), periods)
        end = len(likely.graph)
        if self._passage is not None:
            visits = _with_one_target(visits, solve.targets(periods), end)
        homes = self._homes(visits, likely)
        censored = Censored(visits, homes, ring, depth, self._rest(likely, ring, scope))
        units = {TIME: -self._base} | {primitive: self._least_gain(primitive) for primitive in rewards}
        chain = {home: Visit({}, {}) if home == end else censored.visit(home, units) for home in homes}
        with suppress(TooFewTermsError):
            found = self._eliminated(chain, end, ring)
            if all(value is None or value.terms for value in found.values()):
                return found
        for home in set(homes) - {end}:
            chain[home] = self._possible(chain[home], home, likely)
        return dict.fromkeys(rewards, ring.zero) | self._eliminated(chain, end, ring)

    def _eliminated(self, chain: dict[int, Visit], end: int, ring: Expansion) -> Found:
        if self._passage is not None:
            return {self._passage: elimination.mean_time(chain, {end}, Truncated(ring))}
        return cast(Found, elimination.long_run(chain, Truncated(ring)))

    def _possible(self, visit: Visit, home: int, likely: Likely) -> Visit:
        """Without the moves and gains that cannot follow a home. A rest alone would join two closed classes."""
        graph = likely.graph
        box = self._ranges.reach(graph.tokens[:, home].tolist())
        if likely.is_whole:
            ahead = reachable(len(graph), graph.source, graph.target, np.array([home]))
            may_end = bool((ahead & graph.stopped).any())
        else:
            low, high = np.array(box).T[:, :, None]
            ahead = ((low <= graph.tokens) & (graph.tokens <= high)).all(axis=0)
            may_end = self._stop is not None and self._ranges.value(self._stop, box).truth.high
        moves = {after: x for after, x in visit.moves.items() if (may_end if after == len(graph) else ahead[after])}
        return Visit(moves, {key: x for key, x in visit.gains.items() if key == TIME or self._may_earn(key, box)})

    def _may_earn(self, primitive: Any, box: Box) -> bool:
        if Throughput.matches(primitive):
            return bool(self._ranges.enabled(self._problem.semantics.numbers[primitive.operands[0].value], box).high)
        return bool(self._ranges.value(kind_of(primitive).reward(primitive), box).truth.high)

    @cached_property
    def _way_back(self) -> WayBack:
        return WayBack(self._costs, self._stop, self._order)

    def _has_way_back(self, likely: Likely) -> bool:
        """Whether that is proved."""
        semantics = self._problem.semantics
        verdict = self._way_back.verdict(likely)
        if verdict.stuck is not None:
            raise NoWayBackError(f"marking {verdict.stuck} has no fast way back, and nothing rules it out")
        # Far from the start, a long sample under pri may be preempted too often.
        repeated = (law for t, law in semantics.laws.items() if semantics.transitions[t].policy.restarts)
        return verdict.is_proved and all(piece.high is not sp.oo for law in repeated for piece in law.pieces)

    def _rest(self, likely: Likely, ring: Expansion, scope: LimitScope) -> Order:
        """The order of the time in the markings that the graph lacks.

        A heavy tail raises it: they are entered during a long delay, and what is left of that is long too.
        """
        semantics = self._problem.semantics
        rest = ring.width
        for t, law in semantics.laws.items():
            depth = int(likely.depths[likely.graph.enabled[t]].min(initial=ring.width))
            with semantics.blame(t):
                moments = Moments(law, ring, scope)
                if moments.finite(ring.width - depth + 1) != EXACT:
                    rest = min(rest, depth + moments.heavy_rest(1, 1))
        return rest

    def _rewards(self, likely: Likely) -> dict[Hashable, Reward]:
        rewards: dict[Hashable, Reward] = {}
        for primitive in self._problem.averages if self._passage is None else ():
            with located("measures", self._problem.measures.user_of(primitive)):
                rewards[primitive] = reward_of(primitive, likely.graph)
        return rewards

    def _scaled(self, visits: dict[int, Visit], periods: Periods) -> dict[int, Visit]:
        """With fast weights of order 0. Those of a period are probabilities already."""
        for state in visits.keys() & set(periods.memoryless.tolist()):
            visit = visits[state]
            order = min(x.order for x in visit.moves.values()) if periods.graph.vanishing[state] else self._base
            if order:
                visits[state] = visit.mapped(lambda series, order=order: series.shifted(-order))  # type: ignore[misc]
        return visits

    def _homes(self, visits: Mapping[int, Visit], likely: Likely) -> list[int]:
        """One state of each class that the moves of order 0 do not leave; the start; and the end of a passage."""
        if any(weight.rest <= 0 for visit in visits.values() for weight in visit.moves.values()):
            raise TooFewTermsError
        fast = {state: [j for j, weight in visit.moves.items() if weight.order <= 0] for state, visit in visits.items()}
        homes = [min(members) for members in closed_blocks(fast)]
        if any(home < len(likely.graph) and likely.depths[home] for home in homes):
            raise NoSeriesError("its delays close a way back that its marking graph has")
        return sorted({0, *homes, *([] if self._passage is None else [len(likely.graph)])})

    def _least_gain(self, primitive: Any) -> Order:
        """The order of what a fast step can earn in any marking."""
        worth = self._range(kind_of(primitive).reward(primitive)).low
        return worth if Throughput.matches(primitive) else worth - self._base

    def _range(self, node: Expression) -> Range:
        found = self._ranges.order(node, [Range(0, math.inf)] * len(self._problem.semantics.places), self._order)
        if not math.isfinite(found.low):
            raise NoSeriesError(f"the order of {node} is not known in every marking")
        return found

    def _unit(self, t: int) -> int:
        try:
            return _whole(Moments(self._problem.semantics.laws[t], self._ring, self._scope.branch()).unit)
        except (NoSplitError, TooFewTermsError):
            raise NoSeriesError("a delay has parts of several orders, so that every marking may matter") from None

    def _whole_order(self, value: sp.Expr) -> int | None:
        """None for a value without ε."""
        if not self._ring.moves(value):
            return None
        series = self._ring(value)
        return _whole(series.order) if series else 0


def _periods_of(graph: MarkingGraph) -> Periods:
    semantics = graph.semantics
    keeping = [t for t in semantics.general if semantics.transitions[t].policy.keeps_sample]
    preempted = [
        t
        for t in keeping
        if (graph.enabled[t][graph.source] & ~graph.enabled[t][graph.target] & (graph.via != t)).any()
    ]
    if len(preempted) > _MOST_PREEMPTED and len(graph) > _MOST_NESTED:
        raise NoSeriesError(
            f"{len(preempted)} general clocks keep their memory when preempted, which is too many to nest"
        )
    periods = find_periods(graph)
    simpler = without_constant_samples(periods)
    periods = simpler if simpler.overlap is None else periods
    _refuse_overlap(periods)
    return periods


def _refuse_overlap(periods: Periods) -> None:
    if periods.overlap is not None:
        raise UnsolvableError(f"--series needs a dominant clock in each period, but {periods.overlap}")


def _whole(order: Order) -> int:
    if not (isinstance(order, int | Fraction) and order == int(order)):
        raise NoSeriesError("a rate or a reward is of an order that is no whole number")
    return int(order)


def _with_one_target(visits: dict[int, Visit], targets: set[int], end: int) -> dict[int, Visit]:
    """With the state `end` in place of all the targets."""
    merged = {end: Visit({}, {})}
    for state in visits.keys() - targets:
        moves = {after: weight for after, weight in visits[state].moves.items() if after not in targets}
        if last := [weight for after, weight in visits[state].moves.items() if after in targets]:
            moves[end] = last[0].ring.sum(last)
        merged[state] = Visit(moves, visits[state].gains)
    return merged

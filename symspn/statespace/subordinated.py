"""The process subordinated to a period's dominant clocks, as both the exact and the numeric method see it."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
import sympy as sp

from symspn.calculus.graphs import Indices
from symspn.errors import UnsolvableError, quoted
from symspn.model.law import Law
from symspn.model.race import Outcome, Race, latest_end, race
from symspn.statespace.cascade import Cascades, GraphMarkings, Node
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.periods import Period


class Subordinated:
    """Splits the markings of a period by what the clock does in them.

    - enabling: it runs.
    - paused: it keeps its age. So it is under prs when disabled, at speed 0, and in vanishing markings.
    - restarting: it loses its age and keeps its sample. So it is under pri when disabled.

    `edges` has each dominant clock's firings, one for each enabling marking. `laws` may stand in for those of the net.
    The split refines the enabling and disabling states of Bobbio and Telek, "Non-Exponential Stochastic Petri Nets:
    an Overview of Methods and Techniques", 1997.
    """

    def __init__(self, graph: MarkingGraph, period: Period, laws: Mapping[int, Law] | None = None) -> None:
        self.graph = graph
        self.period = period
        self._leader = period.dominant[0]
        self._laws = laws or graph.semantics.laws
        self.edges = {t: period.firings[graph.via[period.firings] == t] for t in period.dominant}
        self.enabling: Indices = graph.source[self.edges[self._leader]]
        rest = np.setdiff1d(period.markings, self.enabling)
        repeats = graph.semantics.transitions[self._leader].policy.restarts
        resets = ~graph.enabled[self._leader][rest] & repeats
        self.paused, self.restarting = rest[~resets], rest[resets]

    @property
    def speed_edges(self) -> Indices:
        """For each enabling marking, the edge whose pace is the speed of the clock."""
        return self.edges[self._leader]

    @property
    def is_concurrent(self) -> bool:
        """Whether the dominant clock runs while a nested one has a memory, and not only between such times."""
        inner = [] if self.period.nested is None else self.period.nested.dominated
        return any(np.isin(period.markings, self.enabling).any() for period in inner)

    def nested_laws(self) -> list[Law]:
        """Of the clocks that come and go in the period."""
        inner = [] if self.period.nested is None else self.period.nested.every_period()
        return [self._laws[t] for t in sorted({t for period in inner for t in period.dominant})]

    @cached_property
    def race(self) -> Race:
        """The race of the dominant clocks, in the time of the first of them."""
        semantics = self.graph.semantics
        with self.blame():
            laws = self._in_leaders_time()
            semantics.scope.landmarks.update(dict.fromkeys(mark for law in laws.values() for mark in law.landmarks))
            return race(laws, semantics.scope)

    def oldest(self, t: int) -> float:
        """The age that a dominant clock cannot pass, since it or a rival is due by then; infinite if there is none."""
        scope = self.graph.semantics.scope
        with self.blame():
            end = latest_end(self._in_leaders_time().values(), scope)
            return math.inf if end is sp.oo else scope.typical(end / self._slowness(t))

    def firings(self, outcome: Outcome, marking: int) -> dict[int, sp.Expr]:
        """The probability of each edge, when these clocks are due in an enabling marking."""
        position = np.searchsorted(self.enabling, marking)
        return {int(self.edges[t][position]): share for t, share in self._shares(outcome, marking).items()}

    def possible_edges(self) -> tuple[Indices, Indices]:
        """The inner edges and those that end the period, less the ones that the delays of the race rule out."""
        graph = self.graph
        period = self.period
        outcomes = self.race.outcomes
        winners = {t for outcome in outcomes for rivals in graph.semantics.contenders(outcome) for t in rivals}
        fired = period.firings[np.isin(graph.via[period.firings], list(winners))]
        if all(law.is_instant for law in outcomes.values()):
            return period.inner[:0], fired
        return period.inner, np.concatenate([period.concluding, fired])

    def share_of_nested(self, edges: Iterable[int]) -> sp.Expr:
        """The probability that a nested clock goes first, when these firings are due together with the dominant one."""
        firings = ((int(self.graph.via[edge]), self.graph.source[edge]) for edge in edges)
        shares = {self._shares([t, self._leader], m).get(t, sp.S.Zero) for t, m in firings if m in self.enabling}
        if len(shares) > 1:
            raise UnsolvableError(
                "nested clocks that tie with it go first with different probabilities, which the exact methods do not "
                "take; give it a higher or a lower priority than all of them"
            )
        return shares.pop() if shares else sp.S.One

    def blame(self) -> AbstractContextManager[None]:
        return self.graph.semantics.blame(self._leader)

    def _shares(self, due: Collection[int], marking: int) -> dict[int, sp.Expr]:
        """Each clock's probability to go first. Any weight class may, once the order is known not to matter."""
        semantics = self.graph.semantics
        classes = semantics.contenders(due)
        if len(classes) > 1:
            self._refuse_open_tie(due, marking)
        return semantics.shares(classes[0], self.graph.tokens[:, marking])

    def _refuse_open_tie(self, due: Collection[int], marking: int) -> None:
        """Put a tie between weight classes to the test that the methods for overlapping clocks apply."""
        graph = self.graph
        semantics = graph.semantics
        running = [t for t in semantics.general if graph.enabled[t][marking]]
        node = Node(marking, tuple((False,) * (t in running) for t in semantics.general))
        is_alone = all(t in due or not semantics.transitions[t].policy.keeps_sample for t in semantics.general)
        # Symbols cannot be put to it, nor clocks whose memory is not followed here.
        is_testable = is_alone and set(running) == set(due) and not semantics.scope.symbols
        cascade = self._cascades.when_due(node, [running.index(t) for t in due])
        if cascade.ambiguity is not None:
            raise cascade.ambiguity
        if not is_testable:
            raise UnsolvableError(
                f"{quoted(semantics.names(sorted(due)))} can be due at the same instant, and the exact methods cannot "
                "tell whether their order matters; give one a higher `priority`"
            )

    @cached_property
    def _cascades(self) -> Cascades:
        graph = self.graph
        typical = graph.semantics.scope.typical
        at_once = {
            t: sum(typical(mass) for instant, mass in law.impulses if instant == 0)
            for t, law in graph.semantics.laws.items()
        }
        return Cascades(GraphMarkings(graph, graph.pace.map(typical, float)), at_once)

    def _in_leaders_time(self) -> dict[int, Law]:
        return {t: self._laws[t].moved(stretch=self._slowness(t)) for t in self.period.dominant}

    def _slowness(self, t: int) -> sp.Expr:
        """The speed of the first dominant clock over that of t."""
        pace = self.graph.pace
        pairs = np.unique(pace.index[np.stack([self.speed_edges, self.edges[t]])], axis=1)
        ratios = {sp.cancel(pace.values[a] / pace.values[b]) for a, b in pairs.T} if t != self._leader else {sp.S.One}
        if len(ratios) > 1:
            raise UnsolvableError(
                f"{quoted(self.graph.semantics.names([self._leader, t]))} race at speeds whose ratio changes with "
                "the marking, and no method takes that yet; give them proportional speeds"
            )
        return ratios.pop()

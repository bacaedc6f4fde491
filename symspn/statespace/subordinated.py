"""The process subordinated to a period's dominant clocks, as both the exact and the numeric method see it."""

from __future__ import annotations

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
import sympy as sp

from symspn.calculus.graphs import Indices
from symspn.errors import UnsolvableError, quoted
from symspn.model.race import Outcome, Race, race
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.periods import Period


class Subordinated:
    """Splits the markings of a period by what the clock does in them.

    - enabling: it runs.
    - paused: it keeps its age. So it is under prs when disabled, at speed 0, and in vanishing markings.
    - restarting: it loses its age and keeps its sample. So it is under pri when disabled.
    """

    def __init__(self, graph: MarkingGraph, period: Period) -> None:
        self.graph, self.period, self._leader = graph, period, period.dominant[0]
        self._edges = {t: period.firings[graph.via[period.firings] == t] for t in period.dominant}
        self.enabling: Indices = graph.source[self._edges[self._leader]]
        rest = np.setdiff1d(period.markings, self.enabling)
        repeats = graph.semantics.transitions[self._leader].policy == "pri"
        resets = ~graph.enabled[self._leader][rest] & repeats
        self.paused, self.restarting = rest[~resets], rest[resets]

    @property
    def speed_edges(self) -> Indices:
        """For each enabling marking, the edge whose pace is the speed of the clock."""
        return self._edges[self._leader]

    @cached_property
    def race(self) -> Race:
        """In the time of the first dominant clock."""
        semantics = self.graph.semantics
        with self.blame():
            laws = {t: semantics.laws[t].moved(stretch=self._slowness(t)) for t in self.period.dominant}
            semantics.scope.landmarks.update(dict.fromkeys(mark for law in laws.values() for mark in law.landmarks))
            return race(laws, semantics.scope)

    def firings(self, outcome: Outcome, marking: int) -> dict[int, sp.Expr]:
        """The chance of each edge, when these clocks are due in an enabling marking."""
        semantics, tokens = self.graph.semantics, self.graph.tokens[:, marking]
        classes = semantics.contenders(outcome)
        if len(classes) > 1:
            raise semantics.ill_defined([t for rivals in classes for t in rivals], tokens)
        position = np.searchsorted(self.enabling, marking)
        return {int(self._edges[t][position]): share for t, share in semantics.shares(classes[0], tokens).items()}

    def blame(self) -> AbstractContextManager[None]:
        return self.graph.semantics.blame(self._leader)

    def _slowness(self, t: int) -> sp.Expr:
        pace = self.graph.pace
        pairs = np.unique(pace.index[np.stack([self.speed_edges, self._edges[t]])], axis=1)
        ratios = {sp.cancel(pace.values[a] / pace.values[b]) for a, b in pairs.T} if t != self._leader else {sp.S.One}
        if len(ratios) > 1:
            raise UnsolvableError(
                f"{quoted(self.graph.semantics.names([self._leader, t]))} race at speeds whose ratio changes with "
                "the marking, and no method takes that yet; give them proportional speeds"
            )
        return ratios.pop()

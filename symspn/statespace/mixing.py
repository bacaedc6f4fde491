"""Whether a net surely forgets the phase of its cycles, so that its marking has a law in the limit.

The long-run share of a joint marking of independent nets is the product of their own shares only if all but one of them
mix. Two cycles of fixed length keep their offset for ever.

A delay with impulses is *rigid*. The phase is forgotten in a marking where no rigid clock runs, since the stay there
has a density; and at a firing that is not rigid and clears all rigid clocks that run. A net mixes if one of those
can follow every marking. That is the spread-out case of the renewal theorem (Asmussen, "Applied Probability and
Queues"); the test is our own. It errs only towards not mixing.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import sympy as sp

from symspn.calculus.graphs import Mask, reachable
from symspn.model.distributions import unspecified_in
from symspn.statespace.periods import Periods
from symspn.statespace.semantics import Semantics
from symspn.statespace.subordinated import Subordinated


def rigid_clocks(semantics: Semantics, smooth: Collection[str] = ()) -> list[int]:
    """An unspecified law may be a constant, unless it is among the `smooth` ones."""
    unknown = {t: unspecified_in([semantics.transitions[t].delay]).difference(smooth) for t in semantics.laws}
    return [t for t, law in semantics.laws.items() if law.has_atoms or unknown[t]]


def mixes(periods: Periods, rigid: list[int]) -> bool:
    graph = periods.graph
    size = len(graph)
    running = np.sum([periods.clocks.running[t] for t in rigid], axis=0)
    kept = np.any([periods.clocks.running[t][graph.source] & periods.clocks.survives[t] for t in rigid], axis=0)
    is_random = ~graph.vanishing[graph.source] & ~np.isin(graph.via, rigid) & ~kept
    possible, sure = _firings(periods, rigid)
    forgets = ~graph.vanishing & (running == 0)
    forgets[graph.source[sure & is_random]] = True
    is_reached = reachable(size, graph.source[possible], graph.target[possible], np.array([0]))
    clocked = possible & np.isin(graph.via, graph.semantics.general)
    has_clock = np.bincount(graph.source[clocked], minlength=size) > 0
    while True:
        forgets = reachable(size, graph.target[sure], graph.source[sure], np.flatnonzero(forgets))
        # If nothing else fires, one of the clocks does, though which is unknown.
        may_miss = np.bincount(graph.source[clocked & ~is_random & ~forgets[graph.target]], minlength=size) > 0
        more = has_clock & ~may_miss & ~forgets
        if not more.any():
            return bool(forgets[is_reached].all())
        forgets |= more


def _firings(periods: Periods, rigid: list[int]) -> tuple[Mask, Mask]:
    """The edges that may fire, and those that surely have a positive probability whenever their marking is entered."""
    graph = periods.graph
    semantics = graph.semantics
    possible = np.ones(len(graph.via), dtype=bool)
    sampled = [t for t in semantics.general if semantics.transitions[t].policy.restarts]
    if periods.overlap is None and not periods.is_nested:
        for period in periods.dominated:
            possible[np.concatenate([period.inner, period.concluding, period.firings])] = False
        for period in periods.dominated:
            possible[np.concatenate(Subordinated(graph, period).possible_edges())] = True
        # A marking of several periods may be left in ways that only one of them allows.
        sharing = np.zeros(len(graph), dtype=int)
        for period in periods.dominated:
            sharing[period.markings] += 1
        sure = possible & (sharing[graph.source] <= 1) & ~np.isin(graph.via, sampled)
    else:
        sure = np.zeros_like(possible)
    sure |= graph.vanishing[graph.source]
    if not _may_tie(periods, rigid):
        endless = [t for t, law in semantics.laws.items() if any(x.low == 0 and x.high is sp.oo for x in law.pieces)]
        sure |= graph.is_exponential() | np.isin(graph.via, sorted(set(endless) - {*rigid, *sampled}))
    return possible, sure & possible


def _may_tie(periods: Periods, rigid: list[int]) -> bool:
    """Whether a tangible marking may be left at the instant when it is entered, so that nothing random can fire."""
    graph = periods.graph
    semantics = graph.semantics
    is_instant = any(at == 0 for t in rigid for at, _ in semantics.laws[t].impulses)
    has_servers = any(semantics.transitions[t].servers is not None for t in rigid)
    return is_instant or has_servers or bool((np.sum([periods.clocks.live[t] for t in rigid], axis=0) > 1).any())

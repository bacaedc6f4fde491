"""What can happen in a net, as far as it is worth finding out before a simulation."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from symspn.calculus.graphs import closed_classes, reachable
from symspn.errors import SymspnError
from symspn.methods.problem import Problem
from symspn.methods.simulation.cache import MarkingCache, column_keys
from symspn.methods.simulation.engine import Tally
from symspn.methods.simulation.jobs import Job
from symspn.methods.simulation.twin import Twin
from symspn.model.columns import Tokens
from symspn.model.expression import Expression
from symspn.statespace.clocks import Clocks
from symspn.statespace.timed import Timing, timing_of

# Limits on work, which keep the structure cheaper than the simulation.
_MOST_MARKINGS = 2000
_MOST_LAYERS = 40  # of a net that is charted only near its start
_FEW_EDGES = 500  # with more, the search for state classes gets only a few steps
_FEW_STEPS = 4000
_HEAVY = 1e-3  # a tenth of the tolerance: the share of a mean beyond the runs that makes a tail heavy


@dataclass(frozen=True)
class Outlook:
    """A job, with the `timing` of its net if the marking graph is small.

    The `twin` has that graph, or else the markings near the start. A fluid net has neither.
    """

    job: Job
    timing: Timing | None
    twin: Twin | None
    has_overlap: bool = True

    @classmethod
    def of(
        cls, problem: Problem, passage: Expression | None, primitives: Sequence[Expression], timing: Timing | None
    ) -> Outlook:
        job = Job(problem.net, problem.values, problem.selection, passage, tuple(primitives), problem.options.seed)
        has_overlap = timing is None or problem.periods(passage).overlap is not None
        if problem.levels is None:
            with suppress(SymspnError):  # of a marking that may never come; a run that meets it will say so
                tokens = _near_start(job.engine.cache) if timing is None else timing.graph.tokens.astype(np.int64)
                charted = replace(job, charted=tokens)
                return cls(charted, timing, Twin.of(charted, tokens.shape[1], timing), has_overlap)
        return cls(replace(job), None, None)

    def unseen_tails(self, tally: Tally, count: int, length: float) -> dict[int, float]:
        """For each clock that may run to its end, however far: the share of its mean that runs of this length miss.

        Such a clock was cut short fewer than `count` times, or has markings in which no brief delay can stop it.
        """
        engine = self.job.engine
        clocks = zip(engine.semantics.general, engine.samplings, engine.speeds, strict=True)
        shares = {
            t: own.beyond(length * speed, self._restart_rate(tally, t) / speed)
            for t, own, speed in clocks
            if tally.fired[t] or tally.ready[t]
        }
        heavy = [t for t, share in shares.items() if share > _HEAVY]
        return {
            t: share
            for t, share in shares.items()
            if tally.drawn[t] - tally.fired[t] < count or (t in heavy and self._outlasts_all_but(heavy, t))
        }

    def _restart_rate(self, tally: Tally, t: int) -> float:
        """How often a clock under pri was seen to start over, for each unit of the time that it ran."""
        semantics = self.job.engine.semantics
        if self.twin is None or not semantics.transitions[t].policy.restarts:
            return 0
        if self.job.passage is None and self.timing and not self._recurs(self.timing, t):
            return 0  # however long it takes, it is over before the long run
        twin = self.twin
        servers = self.job.engine.cache.servers.array[: len(twin.occupied), semantics.general.index(t)]
        after = np.append(servers, servers.max())[twin.target]
        restarts = twin.counts(tally) @ (np.maximum(servers[twin.source] - after, 0) * (twin.via != t))
        # Only a sample that is kept can take ever longer.
        abandoned = tally.drawn[t] - tally.fired[t]
        return float(max(0, restarts - abandoned) / (tally.time @ servers or 1))

    @staticmethod
    def _recurs(timing: Timing, t: int) -> bool:
        return any((timing.graph.via[part.edges] == t).any() for part in timing.closed)

    def _outlasts_all_but(self, heavy: list[int], t: int) -> bool:
        if self.timing is None:
            return False
        graph = self.timing.graph
        runs = graph.enabled[t] & ~graph.stopped
        is_brief = self.timing.possible & ~np.isin(graph.via, heavy) & runs[graph.source]
        resets = graph.source[is_brief & ~(runs[graph.target] & Clocks(graph).survives[t])]
        is_stopped = reachable(len(graph), graph.target[is_brief], graph.source[is_brief], resets)
        return bool((runs & self.timing.occupied & ~is_stopped).any())


def modest_timing(problem: Problem, passage: Expression | None) -> Timing | None:
    """None for a fluid net, a large one, or one with a fault that a run may never meet."""
    if problem.levels is not None:
        return None
    try:
        graph = problem.graph(passage, min(_MOST_MARKINGS, problem.options.max_markings))
        if len(graph) > _MOST_MARKINGS:
            return None
        problem.periods(passage)
        if passage is None:
            problem.rewards()
    except SymspnError:
        return None
    return problem.timing(passage) if len(graph.via) <= _FEW_EDGES else timing_of(graph, most_steps=_FEW_STEPS)


def share_on_the_way(problem: Problem, tokens: Tokens) -> float:
    """Of the replications of a fluid net, those whose places hold what they do in no closed class of its graph."""
    if problem.levels is None or not problem.net.places:
        return 0
    try:
        graph = problem.graph(None, min(_MOST_MARKINGS, problem.options.max_markings))
    except SymspnError:
        return 0
    places = len(problem.net.places)
    closed = np.concatenate(closed_classes(len(graph), graph.source, graph.target))
    return float(np.mean(~np.isin(column_keys(tokens[:places]), column_keys(graph.tokens[:places, closed]))))


def _near_start(cache: MarkingCache) -> Tokens:
    """The markings that a few firings can reach, whatever the timing. The cache must be new."""
    cache.numbers(cache.semantics.initial)
    done = 0
    for _ in range(_MOST_LAYERS):
        if not done < (count := cache.tokens.count) < _MOST_MARKINGS:
            break
        source, via = np.nonzero(cache.pace.array[done:count])
        cache.after(source + done, via)
        done = count
    return cache.tokens.array[: min(cache.tokens.count, _MOST_MARKINGS)].T.copy()

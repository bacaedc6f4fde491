"""What can happen in a net, as far as it is worth finding out before a simulation."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from symspn.calculus.graphs import closed_classes
from symspn.errors import SymspnError
from symspn.methods.problem import Problem
from symspn.methods.simulation.cache import MarkingCache, column_keys
from symspn.methods.simulation.jobs import Job
from symspn.methods.simulation.twin import Twin
from symspn.model.columns import Tokens
from symspn.model.expression import Expression
from symspn.statespace.timed import Timing, timing_of

# Limits on work, which keep the structure cheaper than the simulation.
_MOST_MARKINGS = 2000
_MOST_LAYERS = 40  # of a net that is charted only near its start
_FEW_EDGES = 500  # with more, the search for state classes gets only a few steps
_FEW_STEPS = 4000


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

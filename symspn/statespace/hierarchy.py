"""The class of a net, after Ciardo, German and Lindemann, "A characterization of the stochastic process
underlying a stochastic Petri net"."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symspn.model.distributions import Det
from symspn.statespace.periods import Periods

CTMC = "CTMC"
DTMC = "DTMC"
SEMI_MARKOV = "semi-Markov"
SUBORDINATED_CTMC = "semi-regenerative with a subordinated CTMC"
SUBORDINATED_SEMI_MARKOV = "semi-regenerative with a subordinated semi-Markov process"
GENERALISED = "generalised semi-Markov"

_MOST_STATES = 200_000


@dataclass(frozen=True)
class Classification:
    """`dominant` maps each tangible regeneration state to the clocks that last through its period."""

    name: str
    dominant: dict[int, tuple[int, ...]]


def classify(periods: Periods) -> Classification:
    graph = periods.graph
    if periods.overlap is not None:
        found = _classify_nested(periods)
    else:
        dominant: dict[int, tuple[int, ...]] = dict.fromkeys(
            periods.memoryless[~graph.vanishing[periods.memoryless]].tolist(), ()
        )
        for period in periods.dominated:
            dominant |= dict.fromkeys(period.starts.tolist(), period.dominant)
        moves = any((graph.source[p.inner] != graph.target[p.inner]).any() for p in periods.dominated)
        found = Classification(SUBORDINATED_CTMC if moves else SEMI_MARKOV if periods.dominated else CTMC, dominant)
    timed = [graph.semantics.transitions[t] for t in np.unique(graph.via[~graph.vanishing[graph.source]])]
    delays = [transition.delay for transition in timed]
    # A net of constants alone is filed by its regeneration structure, if it has one.
    stepped = found.name == GENERALISED or any(not isinstance(delay, Det) for delay in delays)
    if stepped and all(delay.is_discrete for delay in delays):
        return Classification(DTMC, found.dominant)
    return found


def _classify_nested(periods: Periods) -> Classification:
    """Follows each period with the clocks that have lasted from its start, and those that began inside it."""
    graph, clocks = periods.graph, periods.clocks
    generalised = Classification(GENERALISED, {})
    for t, running in clocks.running.items():
        if graph.semantics.has_several_clocks(t, graph.tokens[:, running]).any():
            return generalised
    none: frozenset[int] = frozenset()
    starts, met, dominant, work = [0], {0}, {}, 0
    for start in starts:
        lasting = clocks.running_in(start)
        states = [(start, lasting, none)]
        seen = set(states)
        for marking, original, inner in states:
            if not graph.vanishing[marking]:
                newcomers = clocks.running_in(marking) - original - inner
                lasting &= original
                if (newcomers and inner) or (inner and not original) or (newcomers and not lasting):
                    return generalised
                inner |= newcomers
            for edge in graph.edges_of(marking):
                state = (int(graph.target[edge]), clocks.surviving(original, edge), clocks.surviving(inner, edge))
                if not (state[1] or state[2]):
                    if state[0] not in met:
                        met.add(state[0])
                        starts.append(state[0])
                elif state not in seen:
                    seen.add(state)
                    states.append(state)
        work += len(states)
        if work > _MOST_STATES:
            return generalised
        if not graph.vanishing[start]:
            dominant[start] = tuple(sorted(lasting))
    return Classification(SUBORDINATED_SEMI_MARKOV, dominant)

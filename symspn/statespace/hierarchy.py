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


@dataclass(frozen=True)
class Classification:
    """`dominant` maps each tangible regeneration state to the clocks that last through its period."""

    name: str
    dominant: dict[int, tuple[int, ...]]


def classify(periods: Periods) -> Classification:
    graph = periods.graph
    if periods.overlap is not None:
        found = Classification(GENERALISED, {})
    else:
        dominant: dict[int, tuple[int, ...]] = dict.fromkeys(
            periods.memoryless[~graph.vanishing[periods.memoryless]].tolist(), ()
        )
        for period in periods.dominated:
            dominant |= dict.fromkeys(period.starts.tolist(), period.dominant)
        moves = any((graph.source[p.inner] != graph.target[p.inner]).any() for p in periods.dominated)
        name = SUBORDINATED_CTMC if moves else SEMI_MARKOV if periods.dominated else CTMC
        found = Classification(SUBORDINATED_SEMI_MARKOV if periods.is_nested else name, dominant)
    timed = [graph.semantics.transitions[t] for t in np.unique(graph.via[~graph.vanishing[graph.source]])]
    delays = [transition.delay for transition in timed]
    # A net of constants alone is filed by its regeneration structure, if it has one.
    stepped = found.name == GENERALISED or any(not isinstance(delay, Det) for delay in delays)
    if stepped and all(delay.is_discrete for delay in delays):
        return Classification(DTMC, found.dominant)
    return found

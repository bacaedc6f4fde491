"""Whether the steady state depends on the general delays only through their means.

Let no clock be lost before it runs out, and no two start together. Let π be the steady state with exponential delays of
the same means. If in every marking m, and for every general transition t,

    the flux out of m by firings of t = the flux into m that starts a clock of t,

then π(m)·Π (1 − F(x))/mean is a stationary density of the marking and the times x that its clocks have left, whatever
their laws F. A clock may run at any speed, and may pause under prs. If this local balance holds for some means it holds
for all, with π(m) scaled by a mean for each clock that m holds; so it is tested with means of 1.

These are known as Matthes's conditions. They follow when that density is put into the equations of balance, and the
terms in each law's own density are compared.

That density need not be the only one: cycles of constants keep their offsets. The test of uniqueness is our own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import sympy as sp
from flint import fmpq

from symspn.calculus.budget import Budget
from symspn.calculus.field import Field
from symspn.calculus.graphs import Indices, attracted, closed_labels, reachable
from symspn.calculus.singular import is_singular
from symspn.model.columns import Column, as_column
from symspn.model.distributions import unspecified_in
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.memory import Fate, Memory
from symspn.statespace.mixing import rigid_clocks

# For each general transition, a number of clocks.
Counts = tuple[int, ...]
# In the place of the general transition whose clock a link starts, or uses up.
_NONE = -1
_SEVERAL = -2
_NO_FIRING = -1  # what leads to the initial marking
_MOST_PRODUCTS = 1e9  # a limit on work in symbols, in products of terms: some seconds


@dataclass(frozen=True, eq=False)
class ClockFlow:
    """A marking graph on which no clock is ever lost, with the clocks that each marking holds.

    A node is a tangible marking, or a vanishing one with the clocks that pass through it. Node 0 is the start, and
    `held` is nodes × general transitions. Link k leads from `source[k]` to `target[k]` along `edge[k]` of the graph,
    and `started[k]` is the position of the general transition whose clock it starts.
    """

    graph: MarkingGraph
    marking: Indices
    held: Indices
    source: Indices
    target: Indices
    edge: Indices
    started: Indices

    def is_balanced(self) -> bool:
        """Whether local balance holds in every closed class; with symbols, whether it does for all their values.

        Its equations sum to those of global balance, so any solution but 0 is π.
        """
        is_closed = self._classes >= 0
        links = np.flatnonzero(is_closed[self.source])
        # Which class is entered could depend on the whole law of a clock that runs before.
        is_choice_general = len(set(self._classes[is_closed])) > 1 and self.held[~is_closed].any()
        if is_choice_general or (self.started[links] == _SEVERAL).any():
            return False
        classes = self._classes[self.source[links]]
        return all(is_singular(self._equations(links[classes == label])) for label in np.unique(classes))

    def is_ergodic(self, smooth: Collection[str]) -> bool:
        """Whether the net surely tends to that density, if these unspecified laws have densities themselves.

        A delay with impulses is rigid, and a marking with at most one rigid clock is free. No invariant set can depend
        on the time that a clock with a density has left, since another sample would have led to the same past; nor
        then, as time passes, on that of a single rigid one. So a free marking lies wholly in one ergodic class. It is
        enough that one of them can follow every marking of its class, and that the start leads to a free one, although
        its rigid clocks may tie. The test errs only towards no.
        """
        semantics = self.graph.semantics
        rigid = rigid_clocks(semantics, smooth)
        count = self.held[:, np.isin(semantics.general, rigid)].sum(axis=1)
        is_free = (count <= 1) & (self._classes >= 0) & ~self.graph.vanishing[self.marking]
        free = np.flatnonzero(is_free)
        free = free[np.argsort(count[free], kind="stable")]
        homes = free[np.unique(self._classes[free], return_index=True)[1]]
        via = self.graph.via[self.edge]
        is_rigid = np.isin(via, rigid)
        leading = partial(attracted, len(self.marking), self.source, self.target)
        if not leading(homes, ~is_rigid | is_free[self.source], is_rigid)[self._classes >= 0].all():
            return False
        # Before the first free marking, only a delay of any length can be counted on to wait, or to come in time.
        is_urgent = is_rigid | np.isin(via, list(self._bounded()))
        may_tie = np.bincount(self.source[is_rigid], minlength=len(count)) > 0
        is_early = ~is_free[self.source]
        early = reachable(len(count), self.source[is_early], self.target[is_early], np.array([0]))
        return bool(leading(free, ~is_urgent & ~may_tie[self.source], is_urgent)[early].all())

    def _bounded(self) -> Iterator[int]:
        """The general transitions whose delays may have no density at some length."""
        semantics = self.graph.semantics
        for t, law in semantics.laws.items():
            is_endless = any(piece.low == 0 and piece.high is sp.oo for piece in law.pieces)
            if not is_endless or unspecified_in([semantics.transitions[t].delay]):
                yield t

    @cached_property
    def _classes(self) -> Indices:
        """A label for the closed class of each node, or −1."""
        return closed_labels(len(self.marking), self.source, self.target)

    def _equations(self, links: Indices) -> list[dict[int, Any]]:
        """For each node and general transition its balance, and that of all other fluxes, as node → coefficient."""
        general = self.graph.semantics.general
        position = np.full(len(self.graph.semantics.transitions), _NONE)
        position[general] = np.arange(len(general))
        source = self.source[links]
        spent = position[self.graph.via[self.edge[links]]]
        clocks = np.where(spent == _NONE, 1, self.held[source, spent])
        rates = _exact(self.graph.pace.at(self.edge[links]).times(as_column(clocks)))
        rows: dict[tuple[int, int], dict[int, Any]] = defaultdict(dict)
        columns = (part.tolist() for part in (source, spent, self.target[links], self.started[links]))
        for node, ended, after, started, rate in zip(*columns, rates, strict=True):
            for row, flux in ((rows[node, ended], -rate), (rows[after, started], rate)):
                row[node] = row[node] + flux if node in row else flux
        return list(rows.values())


def _exact(column: Column) -> list[Any]:
    """In a field in which 0 can be told."""
    if all(value.is_Rational for value in column.values):
        values: list[Any] = [fmpq(value.p, value.q) for value in column.values]
    else:
        values = list(map(Field(Budget(_MOST_PRODUCTS)), column.values))
    return [values[k] for k in column.index.tolist()]


def clock_flow(graph: MarkingGraph) -> ClockFlow | None:
    """None if a clock may be lost or restarted, or if a tangible marking does not tell how many clocks there are."""
    semantics = graph.semantics
    carried = cache(partial(_carried, Memory(semantics)))
    busy = list(map(tuple, semantics.busy_clocks(graph.tokens).T.tolist()))
    vanishing = graph.vanishing.tolist()
    firings = list(zip(graph.via.tolist(), graph.target.tolist(), strict=True))
    first, _ = carried((0,) * len(busy[0]), _NO_FIRING, busy[0], vanishing[0])
    nodes = [(0, first)]
    numbers = {(0, first if vanishing[0] else None): 0}
    links = []
    for source, (marking, held) in enumerate(nodes):
        for edge in graph.edges_of(marking):
            fired, after = firings[edge]
            clocks, started = carried(held, fired, busy[after], vanishing[after])
            target = numbers.setdefault((after, clocks if vanishing[after] else None), len(nodes))
            if target == len(nodes):
                nodes.append((after, clocks))
            if clocks is None or clocks != nodes[target][1]:
                return None
            links.append((source, target, edge, started))
    markings, counts = map(np.array, zip(*nodes, strict=True))
    return ClockFlow(graph, markings, counts, *np.array(links, dtype=int).reshape(-1, 4).T)


def _carried(memory: Memory, held: Counts, fired: int, busy: Counts, is_vanishing: bool) -> tuple[Any, int]:
    """The clocks after a firing, and which it starts. There are None if one is lost, or waits while its like run."""
    clocks = []
    started = []
    for k, t in enumerate(memory.policy):
        kept = held[k] - (t == fired)
        is_lost = kept and memory.fate(t, fired, False, kept <= busy[k]) is not Fate.KEPT
        if is_lost or (0 < busy[k] < kept and not is_vanishing):
            return None, _NONE
        clocks.append(kept if is_vanishing else max(kept, busy[k]))
        started += [k] * min(clocks[k] - kept, 2)
    return tuple(clocks), _SEVERAL if len(started) > 1 else next(iter(started), _NONE)

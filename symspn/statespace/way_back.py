"""Whether every marking has a fast way back to the likely ones, from the structure of the net.

A linear programme gives the places weights whose sum the fast firings lower. In a bounded net that sum cannot fall for
ever, so fast firings lead to a marking in which none lowers it. A search splits the box of all markings until each part
surely has such a firing, breaks an invariant, or is a single marking; and those few are followed one by one.
The argument is our own; the sum is a ranking function as in Floyd, "Assigning Meanings to Programs", 1967.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import sympy as sp

from symspn.calculus.graphs import Indices, reachable
from symspn.model.columns import Tokens
from symspn.model.expression import Expression
from symspn.statespace.boxes import Box, Range, Ranges, Structure, whole_weights
from symspn.statespace.graph import MarkingGraph, TooManyMarkingsError, explore
from symspn.statespace.likely import Costs, Likely, explore_from
from symspn.statespace.marking import Marking

# Limits on work.
_FEW_MARKINGS = 5000
_MOST_MARKINGS = 300_000
_MOST_BOXES = 1500
_MOST_FOLLOWED = 100  # markings
_LONGEST_WAY = 5000  # markings


@dataclass(frozen=True)
class Verdict:
    """`stuck` is a marking that the structure allows and that has no fast way back. Without one it may be undecided."""

    is_proved: bool
    stuck: Marking | None = None


@dataclass(frozen=True)
class _Firing:
    """A transition that may be enabled in a box. Of two that are, the one of lower `rank` may never come to fire."""

    t: int
    is_sure: bool
    descent: Range
    rank: tuple[Range, Range]


class WayBack:
    """The proof for one net, and for one condition at which it stops. `order` is as in `Ranges.order`."""

    def __init__(self, costs: Costs, stop: Expression | None, order: Callable[[sp.Expr], Any]) -> None:
        self._costs = costs
        self._semantics = costs.semantics
        self._stop = stop
        self._order = order
        self._ranges = Ranges(costs.semantics)
        self._graphs: dict[int, MarkingGraph | None] = {}
        self._weights: list[int] = []

    def verdict(self, likely: Likely) -> Verdict:
        """A graph that is small enough to search decides, even if it is too large to solve."""
        if (graph := self._whole(_FEW_MARKINGS)) is not None:
            return self._by_graph(graph, likely)
        verdict = self._by_structure(likely)
        if verdict.is_proved or (graph := self._whole(_MOST_MARKINGS)) is None:
            return verdict
        return self._by_graph(graph, likely)

    def _whole(self, limit: int) -> MarkingGraph | None:
        if limit not in self._graphs:
            self._graphs[limit] = None
            with suppress(TooManyMarkingsError):
                self._graphs[limit] = explore(self._semantics, self._stop, limit)
        return self._graphs[limit]

    def _by_graph(self, graph: MarkingGraph, likely: Likely) -> Verdict:
        fires, vanishing, _ = self._semantics.firing(graph.tokens, self._stop)
        fast = self._costs.of(graph.tokens, fires, vanishing)[graph.via, graph.source] == 0
        known = np.flatnonzero(likely.holds(graph.tokens) | graph.stopped)
        has_way = reachable(len(graph), graph.target[fast], graph.source[fast], known)
        if not has_way.all():
            return Verdict(False, graph.marking(int(has_way.argmin())))
        return Verdict(not _has_races(graph))

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self._ranges)

    def _by_structure(self, likely: Likely) -> Verdict:
        self._weights = self._ranking(likely)
        is_proved = all(tokens.high < math.inf for tokens in self._structure.box) and not _has_races(likely.graph)
        for count, tokens in enumerate(self._lowest()):
            if tokens is None or count == _MOST_FOLLOWED:
                return Verdict(False)
            if not likely.holds(tokens).any():
                try:
                    way = explore_from(tokens, self._costs, self._stop, 0, _LONGEST_WAY).graph
                except TooManyMarkingsError:
                    return Verdict(False)
                if not (likely.holds(way.tokens).any() or way.stopped.any()):
                    return Verdict(False, self._semantics.marking(tokens[:, 0]))
                is_proved &= not _has_races(way)
        return Verdict(is_proved)

    def _ranking(self, likely: Likely) -> list[int]:
        """Weights that as many fast firings lower as can; first those that are seen to lead home."""
        graph = likely.graph
        distance = _distances_home(likely)
        edges = np.flatnonzero(likely.fast)
        edges = edges[np.argsort(distance[graph.target[edges]] >= distance[graph.source[edges]], kind="stable")]
        edges = edges[np.sort(np.unique(graph.via[edges], return_index=True)[1])]
        steps = list((graph.tokens[:, graph.target[edges]] - graph.tokens[:, graph.source[edges]]).T)
        for t in set(range(len(self._semantics.transitions))) - set(graph.via[edges].tolist()):
            change = self._semantics.fixed_change(t)
            if change is not None and self._cost(t, self._structure.box).low <= 0:
                steps.append(change)
        return _lowered_by([step for step in steps if step.any()], len(graph.tokens))

    def _lowest(self) -> Iterator[Tokens | None]:
        """The markings in which no fast firing is sure to lower the sum; None if the search gives up."""
        waiting = [self._structure.box]
        for _ in range(_MOST_BOXES):
            if not waiting:
                return
            box = self._structure.narrowed(waiting.pop())
            if box is None or (places := self._open_places(box)) is None:
                continue
            places = places or [place for place, tokens in enumerate(box) if tokens.low < tokens.high]
            if not places:
                yield np.array([[tokens.low] for tokens in box], dtype=np.int64)
                continue
            place = min(places)
            low, high = box[place]
            for part in (Range(low + 1, high), Range(low, low)):
                waiting.append([*box[:place], part, *box[place + 1 :]])
        yield None

    def _open_places(self, box: Box) -> list[int] | None:
        """None if the box is settled; else the undecided places of the firing that comes nearest to settling it."""
        firings = list(filter(None, (self._firing(t, box) for t in range(len(self._semantics.transitions)))))
        rising = [firing for firing in firings if firing.descent.low <= 0]
        options = []
        for firing in firings:
            cost = Range(0, 0) if self._semantics.immediate[firing.t] else self._cost(firing.t, box)
            if firing.descent.high > 0 and cost.low <= 0:
                blocking = [other.t for other in rising if other is not firing and self._blocks(other, firing)]
                if firing.is_sure and firing.descent.low > 0 and cost.high <= 0 and not blocking:
                    return None
                options.append(self._undecided([firing.t, *blocking], box))
        if self._stop is not None and (stops := self._ranges.value(self._stop, box).truth).high:
            blocking = [other.t for other in rising if self._semantics.immediate[other.t]]
            if stops.low and not blocking:
                return None
            options.append(self._undecided(blocking, box, *([] if stops.low else [self._stop])))
        return min(filter(None, options), key=len, default=[])

    def _firing(self, t: int, box: Box) -> _Firing | None:
        enabled = self._ranges.enabled(t, box)
        if not enabled.high:
            return None
        parts = (x.times(Range(-self._weights[p], -self._weights[p])) for p, x in self._ranges.changes(t, box).items())
        priority = self._semantics.priority(t)
        rank = Range(priority, priority), self._cost(t, box).negated()
        return _Firing(t, bool(enabled.low), reduce(Range.plus, parts, Range(0, 0)), rank)

    def _blocks(self, other: _Firing, firing: _Firing) -> bool:
        """Whether the other may keep it from firing with a probability of order 0."""
        semantics = self._semantics
        if semantics.immediate[firing.t]:
            return bool(semantics.immediate[other.t]) and [x.high for x in other.rank] > [x.low for x in firing.rank]
        if other.t in semantics.laws:
            return firing.t in semantics.laws or semantics.laws[other.t].is_instant
        return bool(semantics.immediate[other.t])

    def _cost(self, t: int, box: Box) -> Range:
        offset = self._costs.offsets.get(t, 0)
        return self._ranges.order(self._semantics.pace_expression(t), box, self._order).plus(Range(offset, offset))

    def _undecided(self, transitions: list[int], box: Box, *nodes: Expression) -> list[int]:
        """The places that these depend on, and that have more than one value."""
        semantics = self._semantics
        names = {name for node in nodes for name in node.names}
        for t in transitions:
            transition = semantics.transitions[t]
            arcs = (*transition.input.values(), *transition.inhibit.values(), *transition.output.values())
            used = (*arcs, *transition.update.values(), transition.guard, semantics.pace_expression(t))
            names.update(transition.input, transition.inhibit, transition.update, *(x.names for x in used if x))
            for other in transition.yields_to:
                names.update(semantics.net.transitions[other].input)
        places = (semantics.places[name] for name in names if name in semantics.places)
        return [place for place in places if box[place].low < box[place].high]


def _has_races(graph: MarkingGraph) -> bool:
    """Whether a delay may keep a firing from ever coming, so that a path in the graph need not be a way."""
    laws = graph.semantics.laws
    edges = ~graph.vanishing[graph.source] & np.isin(graph.via, list(laws))
    is_instant = np.isin(graph.via, [t for t, law in laws.items() if law.is_instant])
    return bool(is_instant.any() or (np.bincount(graph.source[edges]) > 1).any())


def _distances_home(likely: Likely) -> Indices:
    """The fewest fast firings to a marking of depth 0, or to one where the net stops."""
    graph = likely.graph
    source = graph.source[likely.fast]
    target = graph.target[likely.fast]
    is_home = ((likely.depths == 0) & ~graph.vanishing) | graph.stopped
    distance = np.where(is_home, 0, len(graph))
    while (distance[target] + 1 < distance[source]).any():
        np.minimum.at(distance, source, distance[target] + 1)
    return distance


def _lowered_by(steps: list[Tokens], size: int) -> list[int]:
    """Weights whose sum falls with each step that the earlier steps allow it to."""
    from scipy.optimize import linprog

    kept: list[Tokens] = []
    weights = np.zeros(size)
    waiting = [steps] if steps else []
    while waiting:
        more = waiting.pop()
        matrix = np.array(kept + more)
        # A weight is the difference of two that are not negative, so that the sum of their sizes can be least.
        best = linprog(np.ones(2 * size), A_ub=np.hstack([matrix, -matrix]), b_ub=-np.ones(len(matrix)))
        if best.success:
            kept += more
            weights = best.x[:size] - best.x[size:]
        elif len(more) > 1:
            waiting += [more[len(more) // 2 :], more[: len(more) // 2]]
    return whole_weights(weights)

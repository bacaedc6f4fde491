"""A finite region of an unbounded net's markings, and the net that is cut off at its faces."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from symspn.analysis.answers import Answer
from symspn.analysis.choice import method_named
from symspn.analysis.reductions.choice import parts_of
from symspn.calculus.graphs import Indices, Mask, closed_classes, reachable
from symspn.errors import UnsolvableError
from symspn.methods.base import Times
from symspn.methods.problem import Problem
from symspn.model.columns import Tokens
from symspn.model.distributions import Immediate
from symspn.model.expression import Expression, joined, number
from symspn.model.net import Net
from symspn.numeric.markov import Floats
from symspn.statespace.enabling import tokens_in
from symspn.statespace.gated import exit_name, with_exits
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.marking import Marking
from symspn.statespace.unbounded import PumpError

# The places whose sum is limited, and for each such face the most that the sum may be.
Face: TypeAlias = tuple[str, ...]
Region: TypeAlias = Mapping[Face, int]
Solve: TypeAlias = Callable[[Problem, Times | None], Answer]

ADVICE = "Set a capacity, with an inhibitor arc or a place of free slots, or use --method simulation"
_MOST_PHASES = 200  # a limit on work


class UnfitError(UnsolvableError):
    """No method suits the truncated net. In the long run, the errors of a grid would hide the mass at its edge."""


class Cut:
    """The net within a region. What crosses a face goes to a sink; or, if it `restarts`, on from `home`.

    Exit k is face k. The target of a passage, `stop`, is one more exit, which comes before them.
    """

    def __init__(
        self,
        problem: Problem,
        region: Region,
        stop: Expression | None,
        restarts: bool,
        home: Mapping[str, Expression] | None = None,
        net: Net | None = None,
    ) -> None:
        self.region = dict(region)
        self.restarts = restarts
        self.exits = {face: k for k, face in enumerate(region, stop is not None)}
        self._problem = problem
        beyond = [Expression(">", (joined("+", map(tokens_in, face)), number(most))) for face, most in region.items()]
        conditions = beyond if stop is None else [stop, *beyond]
        again = Immediate() if restarts else None
        gated = partial(with_exits, net or problem.net, problem.semantics, conditions, again, home)
        self._cut = problem.on(gated(), {})
        try:
            self._cut.graph()
        except PumpError:  # a loop of immediate transitions adds tokens, so it must be cut short too
            self._cut = problem.on(gated(urgent=self.exits.values()), {})

    @property
    def graph(self) -> MarkingGraph:
        return self._cut.graph()

    @cached_property
    def crossings(self) -> dict[Face, Indices]:
        """For each face that can be crossed, the markings just beyond it."""
        graph = self.graph
        beyond = {
            face: graph.source[graph.via == graph.semantics.numbers[exit_name(k)]] for face, k in self.exits.items()
        }
        return {face: markings for face, markings in beyond.items() if len(markings)}

    @property
    def open_places(self) -> Face:
        return tuple(place for place in self._problem.net.places if any(place in face for face in self.crossings))

    def tokens(self, markings: Indices) -> Tokens:
        """In the places of the net itself."""
        return self.graph.tokens[:-1, markings].astype(np.int64)

    def height(self, face: Face, markings: Indices) -> Tokens:
        return self.tokens(markings)[[self._problem.semantics.places[place] for place in face]].sum(axis=0)

    def phases(self, face: Face) -> list[Expression]:
        """Conditions on the bounded places, which tell the markings beyond the face apart."""
        tokens = self.tokens(self.crossings[face])
        counts = {x: np.unique(row).tolist() for x, row in zip(self._problem.net.places, tokens, strict=True)}
        varying = [place for place in counts if place not in self.open_places and len(counts[place]) > 1]
        pairs = [(tokens_in(place), number(count)) for place in varying for count in counts[place]]
        return [Expression("==", pair) for pair in pairs[:_MOST_PHASES]]

    def table(self, shares: Floats) -> Callable[[], dict[Marking, float]]:
        """The probabilities of the markings within the region, which are listed only when asked."""
        inside = np.flatnonzero(~self.graph.vanishing & (self.graph.tokens[-1] == 0))
        return partial(_table, self._problem.semantics.places, self.tokens(inside), shares[inside])

    @cached_property
    def _inner_edges(self) -> Mask:
        return self.graph.via < len(self._problem.net.transitions)

    def has_finite_class(self) -> bool:
        """Whether the net may end up in a closed class that lies within the region."""
        graph = self.graph
        inner = self._inner_edges
        leaves = reachable(len(graph), graph.target[inner], graph.source[inner], graph.source[~inner])
        return not (leaves | (graph.tokens[-1] > 0)).all()

    def endless_classes(self) -> list[Indices]:
        """The closed classes, but for the markings that never lead back into the lower half of the region."""
        graph = self.graph
        source = graph.source[self._inner_edges]
        target = graph.target[self._inner_edges]
        every = np.flatnonzero(graph.tokens[-1] == 0)
        heights = {face: self.height(face, every) for face in self.crossings}
        is_low = [2 * height <= self.region[face] + height.min() for face, height in heights.items()]
        returns = reachable(len(graph), target, source, every[np.all(is_low, axis=0)])
        kept = returns[target]
        return [members for members in closed_classes(len(graph), source[kept], target[kept]) if returns[members[0]]]

    def solved(self, measures: Mapping[str, Expression], times: Times | None, solve: Solve) -> Answer:
        """By the method that is named, or else by the one that suits a large, sparse chain."""
        problem = self._problem.on(self._cut.net, measures)
        problem.share_graph(self._cut)
        parts = parts_of(problem, times is not None, limit=None)
        is_auto = problem.options.method == "auto"
        overlaps = any(periods.overlap for part in parts for periods in part.every_periods())
        if is_auto and overlaps and times is None:
            raise UnfitError("its general clocks overlap")
        name = "embedded" if times is None else "supplementary"
        if is_auto and not any(method_named(name).objection(part, times is not None) for part in parts):
            for each in (problem, *parts):
                each.options = replace(each.options, method=name)
        answer = solve(problem, times)
        if answer.method.name == "simulation":  # the net itself can be simulated
            raise UnfitError("no analytic method takes its first markings")
        return answer


def _table(places: dict[str, int], tokens: Tokens, shares: Floats) -> dict[Marking, float]:
    return {Marking(own, places): share for own, share in zip(tokens.T.tolist(), shares.tolist(), strict=True)}

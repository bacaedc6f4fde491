"""Where the level of a net with one fluid place can rest, and where it enters a band.

A spot is a marking at a threshold, or a marking of an open band at its lower or upper edge. From a spot the
level either rests, or enters its band, or crosses at once to another spot.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp

from symspn.calculus.graphs import Indices
from symspn.errors import UnsolvableError, located, shorten
from symspn.model.columns import Column
from symspn.model.levels import Level
from symspn.statespace.graph import MarkingGraph


@dataclass(frozen=True)
class Band:
    """Its markings by the sign of their flow. Vanishing and stopped ones are `still`."""

    low: sp.Expr
    high: sp.Expr
    rising: Indices
    falling: Indices
    still: Indices

    @property
    def markings(self) -> Indices:
        return np.concatenate([self.rising, self.falling, self.still])


class Spots:
    """A spot is numbered by its marking, plus the number of markings if it is at an upper edge."""

    def __init__(self, graph: MarkingGraph, level: Level) -> None:
        semantics, size = graph.semantics, len(graph)
        self.graph, self.level, self.band = graph, level, graph.tokens[semantics.places[level.band]]
        with located("fluid", level.name, "flow"):
            self.flow = semantics.columns.column(level.flow, graph.tokens)
        self.direction = self.flow.map(lambda value: semantics.scope.order(value, sp.S.Zero), int) * ~(
            graph.vanishing | graph.stopped
        )
        crossing = np.isin(graph.via, [semantics.numbers[name] for name in level.crossings])
        self.edges, is_open = np.flatnonzero(~crossing), self.band % 2 == 1
        # The spot that each one becomes at once, or itself.
        self.settled = np.arange(2 * size)
        source, target = graph.source[crossing], graph.target[crossing]
        rises = self.direction[source] > 0
        self.settled[source + size * (is_open[source] & rises)] = target + size * (is_open[target] & ~rises)
        for _ in range(2):
            self.settled = self.settled[self.settled]
        edges = [*level.thresholds, sp.oo]
        self.bands = [
            Band(
                edges[k // 2],
                edges[k // 2 + 1],
                *(np.flatnonzero((self.band == k) & (self.direction == sign)) for sign in (1, -1, 0)),
            )
            for k in np.unique(self.band[is_open]).tolist()
        ]
        still = np.flatnonzero(~is_open | (self.direction == 0))
        bounded = is_open & (self.band < 2 * len(level.thresholds) - 1)
        self.resting = np.concatenate([still[self.settled[still] == still], size + still[bounded[still]]])

    def level_at(self, spot: int) -> sp.Expr:
        return [*self.level.thresholds, sp.oo][self.band[spot % len(self.graph)] // 2 + spot // len(self.graph)]

    def within(self, coarser: Spots, marking: int) -> list[int]:
        """The markings that one of a net with fewer thresholds stands for, from the lowest up."""
        edges = [*self.level.thresholds, sp.oo]
        is_open = coarser.band[marking] % 2
        low, high = (
            2 * edges.index(coarser.level_at(marking + side * is_open * len(coarser.graph))) for side in (0, 1)
        )
        alike = (self.graph.tokens[:-1] == coarser.graph.tokens[:-1, [marking]]).all(axis=0)
        found = np.flatnonzero(alike & (self.band >= low + is_open) & (self.band <= high - is_open))
        return found[np.argsort(self.band[found])].tolist()

    def entries(self, band: Band) -> Indices:
        """The spots from which the level enters the band: from below, then from above."""
        return np.concatenate([band.rising, len(self.graph) + band.falling[: 0 if band.high is sp.oo else None]])

    def exits(self, band: Band) -> Indices:
        """Where a rising marking comes out at the top, and then a falling one at the bottom."""
        return self.settled[np.concatenate([len(self.graph) + band.rising, band.falling])]

    def steps(self, spots: Indices) -> tuple[Indices, Indices, Indices]:
        """For each firing from these resting spots: which of them, the edge, and the spot after it."""
        graph, (side, marking) = self.graph, np.divmod(spots, len(self.graph))
        owner = np.repeat(np.arange(len(spots)), np.diff(graph.first_edge)[marking])
        edges = graph.edges_from(marking)
        ordinary = np.isin(edges, self.edges)
        return owner[ordinary], edges[ordinary], self.settled[graph.target[edges] + len(graph) * side[owner]][ordinary]

    def powers(self, reward: Column) -> list[Column]:
        """The reward as the coefficients of 1, the level, its square and so on."""
        series = []
        for value in reward.values:
            polynomial = value.as_poly(self.level.symbol) if value.has(self.level.symbol) else value
            if polynomial is None:
                raise UnsolvableError(f"{shorten(value)} is not a polynomial in the level; use --method simulation")
            series.append([value] if polynomial is value else polynomial.all_coeffs()[::-1])
        degree = max(map(len, series))
        return [Column([(*terms, *[sp.S.Zero] * degree)[k] for terms in series], reward.index) for k in range(degree)]

"""Markings that are worked out as a search meets them, in exact arithmetic, and the graph of those that it kept."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cache

import numpy as np
import sympy as sp

from symspn.errors import LimitError
from symspn.model.columns import MOST_TOKENS, Tokens
from symspn.model.expression import Expression
from symspn.statespace.cascade import Move
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.semantics import Semantics


class OnDemand:
    """The `Markings` of a cascade, in a net that may have endlessly many. Markings and edges are numbered as met.

    Each edge has its `source`, its `move` and its exact `pace`. A move's own pace is only a typical one.
    """

    def __init__(self, semantics: Semantics, stop: Expression | None) -> None:
        self.semantics = semantics
        self.stop = stop
        self.stops = stop is not None
        self.source: list[int] = []
        self.move: list[Move] = []
        self.pace: list[sp.Expr] = []
        self.tokens: list[tuple[int, ...]] = []
        self._numbers: dict[tuple[int, ...], int] = {}
        self._fixed_pace = cache(semantics.fixed_pace)
        self._firing = cache(lambda marking: semantics.firing(self._column(marking), stop))
        self.moves = cache(self._moves)
        self.busy = cache(self._busy)
        self._number(semantics.initial)

    def tokens_of(self, marking: int) -> Tokens:
        return np.array(self.tokens[marking], dtype=np.int64)

    def edges_of(self, marking: int) -> list[int]:
        return [move.edge for move in self.moves(marking)]

    def graph(self, fired: Collection[int]) -> MarkingGraph:
        """Of the markings that these edges reach. The other edges of their clocks are kept, as ruled out."""
        kept = [0]
        numbers = {0: 0}
        edges = []
        for marking in kept:
            for move in self.moves(marking):
                if move.edge in fired:
                    if numbers.setdefault(move.target, len(kept)) == len(kept):
                        kept.append(move.target)
                    edges.append((numbers[marking], numbers[move.target], move.transition, False))
                elif move.transition in self.semantics.general:
                    edges.append((numbers[marking], 0, move.transition, True))
        tokens = np.stack([self.tokens_of(marking) for marking in kept], axis=1)
        _, vanishing, stopped = self.semantics.firing(tokens, self.stop)
        source, target, via, ruled_out = np.array(edges, dtype=np.int32).reshape(-1, 4).T.copy()
        target.flags.writeable = False  # matrices share it, and must not sort it
        return MarkingGraph(self.semantics, tokens, vanishing, stopped, source, target, via, np.flatnonzero(ruled_out))

    def by_transition(self, edges: Collection[int]) -> dict[int, Tokens]:
        """The markings in which each transition fires along these edges, as columns."""
        sources = defaultdict(list)
        for edge in sorted(edges):
            sources[self.move[edge].transition].append(self.tokens_of(self.source[edge]))
        return {t: np.stack(columns, axis=1) for t, columns in sources.items()}

    def largest_change(self, edge: int) -> int:
        """In the tokens of one place."""
        return int(np.abs(self.tokens_of(self.move[edge].target) - self.tokens_of(self.source[edge])).max())

    def _column(self, marking: int) -> Tokens:
        return self.tokens_of(marking)[:, None]

    def _number(self, column: Tokens) -> int:
        if column.max(initial=0) >= MOST_TOKENS:
            raise LimitError(f"a place grows past {MOST_TOKENS:.1e} tokens; bound it")
        tokens = tuple(column[:, 0].tolist())
        if self._numbers.setdefault(tokens, len(self.tokens)) == len(self.tokens):
            self.tokens.append(tokens)
        return self._numbers[tokens]

    def _moves(self, marking: int) -> Sequence[Move]:
        semantics = self.semantics
        column = self._column(marking)
        fires, _, _ = self._firing(marking)
        first = len(self.move)
        for t in np.flatnonzero(fires).tolist():
            pace = self._fixed_pace(t) or semantics.pace(t, column)[0]
            # A symbol that is 0 by default, or has no default, is taken to be positive all the same.
            typical = abs(semantics.scope.typical(pace)) or 1.0
            self.move.append(Move(t, self._number(semantics.fire(t, column)), typical, len(self.move)))
            self.source.append(marking)
            self.pace.append(pace)
        return self.move[first:]

    def _busy(self, marking: int) -> Sequence[int] | None:
        _, _, stopped = self._firing(marking)
        return None if stopped[0] else self.semantics.busy_clocks(self._column(marking))[:, 0].tolist()

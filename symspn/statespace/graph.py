"""The marking graph, explored breadth first, a whole frontier at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from symspn.calculus.graphs import Indices, Mask, components
from symspn.errors import LimitError
from symspn.model.columns import MOST_TOKENS, Column, Tokens
from symspn.model.expression import Expression
from symspn.progress import progress
from symspn.statespace.marking import Marking
from symspn.statespace.packing import Packing, Seen, Words, distinct_keys, keys
from symspn.statespace.semantics import Semantics
from symspn.statespace.unbounded import Races, overflow, refuse_if_pumped

if TYPE_CHECKING:
    from scipy import sparse

MOST_MARKINGS = 5_000_000  # a limit on memory
_SMALL_LAYER = 200  # about the most markings that anyone reads through
# Empirical: the depth and the count at which to look for unboundedness first, and the growth between looks.
_FIRST_DEPTH = 64
_FIRST_COUNT = 2000
_GROWTH = 4
_MOST_TIMED = 20_000  # markings: more than a search by state classes gets through


class TooManyMarkingsError(LimitError):
    """The search passed its limit. `may_be_timed` says that the delays may rule out some of those markings."""

    may_be_timed = False


@dataclass(frozen=True, eq=False)
class MarkingGraph:
    """The reachable markings and the firings between them. Marking 0 is the initial one.

    `tokens` is places × markings, and `vanishing` and `stopped` are masks of markings. Edge e leads from `source[e]`
    to `target[e]` by the transition `via[e]`. The edges are sorted by their sources.

    Vanishing markings stay in the graph as states that take no time, with weights for rates. Each method
    eliminates them along with its other states, which takes care of loops and of symbolic weights.

    A net that only its timing bounds has just the markings that the delays allow. A clock still has an edge wherever
    it runs, and those along which it never fires are `ruled_out`. They lead to marking 0 and clear all clocks, so
    they add no state and keep no period from ending. Since they never fire, the process is that of the net.
    """

    semantics: Semantics
    tokens: Tokens
    vanishing: Mask
    stopped: Mask
    source: Indices
    target: Indices
    via: Indices
    ruled_out: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    def __len__(self) -> int:
        return self.tokens.shape[1]

    @property
    def tangible_count(self) -> int:
        return len(self) - int(self.vanishing.sum())

    def allowed(self) -> Mask:
        """The edges that are not ruled out."""
        allowed = np.ones(len(self.via), dtype=bool)
        allowed[self.ruled_out] = False
        return allowed

    @property
    def is_acyclic(self) -> bool:
        allowed = self.allowed()
        source, target = self.source[allowed], self.target[allowed]
        label = components(len(self), source, target)
        return bool((label[source] != label[target]).all())

    def marking(self, number: int) -> Marking:
        return self.semantics.marking(self.tokens[:, number])

    def tangible_markings(self) -> list[Marking]:
        return [Marking(tokens, self.semantics.places) for tokens in self.tokens[:, ~self.vanishing].T.tolist()]

    @cached_property
    def first_edge(self) -> Indices:
        """Where the edges of each marking begin, and last the number of edges."""
        first = np.searchsorted(self.source, np.arange(len(self) + 1, dtype=self.source.dtype))
        return first.astype(np.int32) if len(self.via) < 2**31 else first

    def links(self) -> sparse.csr_array:
        """The adjacency matrix. Parallel edges are repeated entries."""
        from scipy import sparse

        ones = np.ones(len(self.via), dtype=bool)
        return sparse.csr_array((ones, self.target, self.first_edge), shape=(len(self), len(self)))

    def edges_from(self, markings: Indices) -> Indices:
        first, count = self.first_edge[markings], self.first_edge[markings + 1] - self.first_edge[markings]
        return np.arange(count.sum()) + np.repeat(first - (np.cumsum(count) - count), count)

    def edges_of(self, marking: int) -> range:
        return range(self.first_edge[marking], self.first_edge[marking + 1])

    def is_exponential(self) -> Mask:
        """For each edge, whether its pace is a rate."""
        return ~self.vanishing[self.source] & ~np.isin(self.via, self.semantics.general)

    @cached_property
    def enabled(self) -> dict[int, Mask]:
        """Where each general transition is enabled."""
        if not self.semantics.general:
            return {}
        enabled = self.semantics.enabled(self.tokens)
        return {t: enabled[t] & ~self.stopped for t in self.semantics.general}

    @cached_property
    def pace(self) -> Column:
        """The weight, rate or clock speed on each edge."""
        semantics = self.semantics
        fixed = [semantics.fixed_pace(t) for t in range(len(semantics.transitions))]
        values = [sp.S.One if value is None else value for value in fixed]
        index = self.via
        varying = [t for t, value in enumerate(fixed) if value is None]
        if varying:
            index = index.astype(np.int32)
        for t in varying:
            edges = np.flatnonzero(self.via == t)
            column = semantics.pace(t, self.tokens[:, self.source[edges]])
            index[edges] = column.index + len(values)
            values += column.values
        return Column(values, index)


def explore(semantics: Semantics, stop: Expression | None = None, limit: int = MOST_MARKINGS) -> MarkingGraph:
    """The marking graph. Nothing fires in a tangible marking that satisfies `stop`."""
    with progress("exploring markings") as report:
        return _Search(semantics, stop).run(limit, report)


class _Search:
    """A breadth-first search on packed markings. Layer k has the markings k firings away, and the last is the frontier.

    A transition with a fixed change fires by one addition of packed words; the irregular ones go through `Semantics`.
    """

    def __init__(self, semantics: Semantics, stop: Expression | None) -> None:
        self._semantics = semantics
        self._stop = stop
        changes = [semantics.fixed_change(t) for t in range(len(semantics.transitions))]
        self._irregular = [t for t, change in enumerate(changes) if change is None]
        self._changes = np.zeros((len(semantics.places), len(changes)), dtype=np.int64)
        for t, change in enumerate(changes):
            if change is not None:
                self._changes[:, t] = change
        self._gain = self._changes.max(axis=1, initial=0)
        self._packing = Packing(np.maximum(semantics.initial[:, 0], self._gain))
        self._layers = [self._packing.pack(semantics.initial)]
        self._count = 1
        self._via_type = np.min_scalar_type(-len(changes) - 1)
        self._edges: list[tuple[Indices, Indices, Indices]] = []
        self._flags: list[tuple[Mask, Mask]] = []
        self._repack(self._packing)

    def run(self, limit: int, report: Callable[[float], None]) -> MarkingGraph:
        next_depth = _FIRST_DEPTH
        next_count = _FIRST_COUNT
        while self._advance():
            report(self._count)
            if len(self._layers) >= next_depth or self._count >= min(next_count, limit + 1):
                next_depth = _GROWTH * len(self._layers)
                next_count = _GROWTH * self._count
                path, fired = self._longest_path()
                refuse_if_pumped(self._semantics, self._stop, path, fired)
                if self._count > limit:
                    place = list(self._semantics.places)[int((path[:, -1] - path[:, 0]).argmax())]
                    error = TooManyMarkingsError(
                        f"the net has more than {limit:,} markings, and place '{place}' is still growing; "
                        "bound it with an inhibitor arc, raise the limit with --max-markings, "
                        "or use --method simulation"
                    )
                    error.may_be_timed = self._may_be_timed()
                    raise error
        source, target, via = (np.concatenate(part) for part in zip(*self._edges, strict=True))
        vanishing, stopped = (np.concatenate(part) for part in zip(*self._flags, strict=True))
        kind = np.min_scalar_type(-int(self._packing.capacity.max()) - 1)
        tokens = np.concatenate([self._packing.unpack(layer).astype(kind) for layer in self._layers], axis=1)
        target.flags.writeable = False  # matrices share it, and must not sort it
        return MarkingGraph(self._semantics, tokens, vanishing, stopped, source, target, via)

    def _advance(self) -> bool:
        """Fire all that may fire in the frontier. Returns whether that found new markings."""
        tokens = self._packing.unpack(self._layers[-1])
        fires, vanishing, stopped = self._semantics.firing(tokens, self._stop)
        position, via = np.divmod(np.flatnonzero(fires.T.copy()), max(len(fires), 1))
        successors = self._successors(tokens, position, via)
        distinct, first, which = distinct_keys(keys(successors))
        numbers = self._seen.find(distinct)
        new = np.flatnonzero(numbers < 0)
        # A small layer is numbered as a reader would meet it; a large one by key, which keeps neighbours close.
        as_met = new[np.argsort(first[new])] if len(new) < _SMALL_LAYER else new
        numbers[as_met] = np.arange(self._count, self._count + len(new))
        source = position + (self._count - tokens.shape[1])
        self._edges.append((source.astype(np.int32), numbers[which].astype(np.int32), via.astype(self._via_type)))
        self._flags.append((vanishing, stopped))
        if len(new):
            self._seen.add(distinct[new], numbers[new])
            self._layers.append(successors[:, first[as_met]])
            self._count += len(new)
        return len(new) > 0

    def _successors(self, tokens: Tokens, position: Indices, via: Indices) -> Words:
        """The marking after each firing, given by its position in the frontier. Widens the packing if it has to."""
        computed = {t: self._semantics.fire(t, tokens[:, position[via == t]]) for t in self._irregular if t in via}
        most = tokens.max(axis=1) + self._gain
        for after in computed.values():
            most = np.maximum(most, after.max(axis=1))
        if (most > self._packing.capacity).any():
            if most.max() >= MOST_TOKENS:
                raise overflow(self._semantics, int(most.argmax()), self._may_be_timed())
            self._repack(Packing(np.maximum(most, self._packing.capacity)))
        successors = self._layers[-1].take(position, axis=1) + self._steps.take(via, axis=1)
        for t, after in computed.items():
            successors[:, via == t] = self._packing.pack(after)
        return successors

    def _may_be_timed(self) -> bool:
        """Whether the delays may decide a race in one of the first markings."""
        first = np.concatenate([layer[:, :_MOST_TIMED] for layer in self._layers[:_MOST_TIMED]], axis=1)
        return not Races(self._semantics, self._stop).are_open(self._packing.unpack(first[:, :_MOST_TIMED]))

    def _repack(self, packing: Packing) -> None:
        self._layers = [packing.pack(self._packing.unpack(layer)) for layer in self._layers]
        self._packing = packing
        self._steps = packing.pack(self._changes)
        self._seen = Seen()
        self._seen.add(keys(np.concatenate(self._layers, axis=1)), np.arange(self._count))

    def _longest_path(self) -> tuple[Tokens, list[int]]:
        """The markings and firings that lead to the fullest marking of the frontier."""
        first = self._count - self._layers[-1].shape[1]
        number = first + int(self._packing.unpack(self._layers[-1]).sum(axis=0).argmax())
        words = [self._layers[-1][:, number - first]]
        fired = []
        for layer, (source, target, via) in zip(self._layers[-2::-1], self._edges[::-1], strict=True):
            edge = int((target == number).argmax())
            number = int(source[edge])
            first = first - layer.shape[1]
            words.append(layer[:, number - first])
            fired.append(int(via[edge]))
        return self._packing.unpack(np.stack(words[::-1], axis=1)), fired[::-1]

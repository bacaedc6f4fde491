"""What the layers of the far tier stand for, on each of the two routes of `means`."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from symspn.calculus.field import Field, Ratio
from symspn.calculus.linear import add_to
from symspn.model.expression import Expression
from symspn.statespace.piecewise import TIER, Span
from symspn.statespace.rewards import reward_of
from symspn.statespace.tiers import Tiers
from symspn.symbolic.elimination import TIME
from symspn.symbolic.queues.lifted import REAL, State


def far_states(tiers: Tiers, layers: Iterable[int]) -> list[State]:
    """The regeneration states of the far tier, in these layers."""
    states = tiers.periods.states
    return [(k, layer) for layer in layers for k in states[tiers.tier[states] == tiers.top].tolist()]


def span_of(tiers: Tiers, sign: int) -> float:
    """The most tiers that the far level can rise within one period, or fall if the sign is −1; by Bellman and Ford."""
    graph = tiers.graph
    rise = sign * tiers.rise
    is_far = tiers.tier[graph.source] == tiers.top
    most = int(rise[is_far].max(initial=0))
    for period in tiers.periods.dominated:
        inner = period.inner[is_far[period.inner]]
        gained = np.zeros(len(graph), dtype=np.int64)
        for _ in range(tiers.count + 1):
            before = gained.copy()
            np.maximum.at(gained, graph.target[inner], before[graph.source[inner]] + rise[inner])
        if (gained != before).any():
            return math.inf
        edges = graph.edges_from(period.markings[tiers.tier[period.markings] == tiers.top])
        most = max(most, int((gained[graph.source[edges]] + rise[edges]).max(initial=0)))
    return most


def _differences(polynomial: sp.Expr, origin: int) -> list[sp.Expr]:
    """The cₑ of Newton's form Σ cₑ C(k − origin, e)."""
    values = [polynomial.subs(TIER, origin + k) for k in range(Span(0, 0, polynomial).degree + 1)]
    return [sp.Add(*((-1) ** (e - k) * math.comb(e, k) * values[k] for k in range(e + 1))) for e in range(len(values))]


class Descents:
    """The layers up to `degree` follow C(k − base, e), and the later ones zᵏ⁻ᵇᵃˢᵉ for each root."""

    def __init__(self, tiers: Tiers, field: Field, base: int, degree: int, roots: list[Ratio]) -> None:
        self._tiers = tiers
        self._field = field
        self._base = base
        self._degree = degree
        self._roots = dict(enumerate(roots, start=degree + 1))
        self.numbers = range(degree + 1 + len(roots))

    def at(self, tier: int) -> dict[int, Ratio]:
        """The value of each layer's function."""
        distance = tier - self._base
        return self._binomials(distance, 0) | {layer: root**distance for layer, root in self._roots.items()}

    def __call__(self, state: State, edge: int) -> dict[State, Ratio]:
        tiers = self._tiers
        marking, layer = state
        target = int(tiers.graph.target[edge])
        rise = int(tiers.rise[edge])
        if tiers.tier[target] < tiers.top:
            weights = {REAL: self._field.one}
        elif layer == REAL:
            weights = self.at(int(tiers.tier[marking]) + rise)
        else:
            weights = {layer: self._roots[layer] ** rise} if layer in self._roots else self._binomials(rise, layer)
        return {(target, after): weight for after, weight in weights.items()}

    def worth(self, polynomial: sp.Expr, layer: int) -> Ratio:
        """The coefficient of the layer's function in a reward."""
        differences = _differences(polynomial, self._base)
        return self._field(differences[layer] if layer < len(differences) else 0)

    def _binomials(self, top: int, layer: int) -> dict[int, Ratio]:
        values = {e: sp.binomial(top, e - layer) for e in range(layer, self._degree + 1)}
        return {e: self._field(value) for e, value in values.items() if value}


class Occupancy:
    """The layer of a root σ stands for all tiers k from `end` on, with the weights σᵏ⁻ᵉⁿᵈ.

    So it holds whatever rises to those tiers already, and it feeds the real ones below. With no end there are none.
    """

    def __init__(self, tiers: Tiers, field: Field, end: int | None, roots: list[Ratio]) -> None:
        self._tiers = tiers
        self._field = field
        self._end = end or 0
        self._feeds = end is not None
        self._roots = roots

    def at(self, tier: int) -> dict[int, Ratio]:
        return {layer: root ** (tier - self._end) for layer, root in enumerate(self._roots)}

    def __call__(self, state: State, edge: int) -> dict[State, Ratio]:
        tiers = self._tiers
        graph = tiers.graph
        marking, layer = state
        target = int(graph.target[edge])
        if layer == REAL:
            return {(target, REAL): self._field.one} if tiers.tier[target] < self._end else {}
        rise = int(tiers.rise[edge])
        root = self._roots[layer]
        weights = {(target, layer): root**-rise}
        for above in range(-rise if self._feeds else 0):
            source = tiers.number(self._end + above, int(tiers.phase[marking]))
            twin = graph.first_edge[source] + edge - graph.first_edge[marking]
            weights[int(graph.target[twin]), REAL] = root**above
        return weights

    def worth(self, polynomial: sp.Expr, layer: int) -> Ratio:
        """A reward summed over the layer's tiers: Σ C(j, e) σʲ = σᵉ/(1 − σ)ᵉ⁺¹."""
        field = self._field
        root = self._roots[layer]
        terms = enumerate(_differences(polynomial, self._end))
        return field.sum(field(c) * root**e / (field.one - root) ** (e + 1) for e, c in terms)


class Gains:
    """The TIME and the primitives that a row earns. `worth` gives that of a polynomial reward in a layer."""

    def __init__(
        self,
        tiers: Tiers,
        field: Field,
        earnings: Mapping[Expression, Mapping[int, tuple[sp.Expr, list[Span]]]],
        worth: Callable[[sp.Expr, int], Ratio],
    ) -> None:
        self._tiers = tiers
        self._field = field
        self._earnings = earnings
        self._worth = cache(worth)
        self._rewards = {primitive: reward_of(primitive, tiers.graph) for primitive in earnings}

    def __call__(self, row: Any) -> dict[Hashable, Ratio]:
        field = self._field
        gains: dict[Hashable, Ratio] = {}
        for (marking, layer), time in row.stay.items():
            if not self._tiers.graph.vanishing[marking]:
                add_to(gains, {TIME: time}, field.one if layer == REAL else self._worth(sp.S.One, layer))
            for key, reward in self._rewards.items():
                if not len(reward.edges):
                    add_to(gains, {key: time}, self._earned(key, marking, layer, reward.rate[marking]))
        for ((marking, layer), edge), count in row.fired.items():
            for key, reward in self._rewards.items():
                for k in np.flatnonzero(reward.edges == edge).tolist():
                    add_to(gains, {key: count}, self._earned(key, marking, layer, reward.impulse[k]))
        return gains

    def _earned(self, primitive: Expression, marking: int, layer: int, own: sp.Expr) -> Ratio:
        if layer == REAL:
            return self._field(own)
        factor, spans = self._earnings[primitive].get(int(self._tiers.phase[marking]), (0, None))
        return self._field.zero if spans is None else self._field(factor) * self._worth(spans[-1].polynomial, layer)

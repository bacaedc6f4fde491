"""The exponential firings between two events of the general clocks.

A firing is quiet if it leaves every clock as it is. Quiet firings that form cycles may come any number of times, so
they are summed as a Markov chain: with Q its generator, the wait x leads from i to j with the probability exp(Qx)ᵢⱼ.
The same goes for firings that start or clear a young clock: one that cannot fire before an older one must.

Where exp(Qx) has no closed form, each firing is a step of the tree like any other. The scheme is our own.
"""

from __future__ import annotations

import itertools
import math
from functools import cache
from typing import NamedTuple

import sympy as sp

from symspn.calculus.budget import Budget, OverBudgetError
from symspn.calculus.field import Field, Ratio
from symspn.calculus.graphs import blocks
from symspn.calculus.integrate import X
from symspn.calculus.linear import Matrix, add_to
from symspn.calculus.piecewise.constants import Ring
from symspn.calculus.piecewise.terms import Part
from symspn.calculus.spectral import MatrixFunctions
from symspn.statespace.cascade import FRESH, Node, Outcome
from symspn.statespace.tree.cascades import ExactCascades
from symspn.statespace.tree.clocks import Clocks, Expolynomial, part_of, real_expolynomial

# Limits on work, for one chain.
_MOST_STATES = 12
_SPECTRUM_BUDGET = 5e6


class Jump(NamedTuple):
    """An exponential firing with one end of its cascade. `touched` are the transitions whose clocks it changes.

    `is_renewal` says that those keep none of their old clocks.
    """

    rate: sp.Expr
    outcome: Outcome
    touched: frozenset[int]
    is_renewal: bool

    def spares_all_but(self, young: int | None) -> bool:
        return not self.touched or (self.is_renewal and self.touched == {young})


class Waiting:
    """The chains of exponential firings, discounted at the rate s. `young` is a transition, or None for quiet ones."""

    def __init__(self, cascades: ExactCascades, clocks: Clocks, ring: Ring, s: sp.Expr) -> None:
        self._cascades = cascades
        self._clocks = clocks
        self._ring = ring
        self._s = s
        self._after = cache(cascades.after)
        self._cycles: dict[tuple[Node, int | None], tuple[Node, ...]] = {}
        self._spectrum = cache(self._spectrum_of)
        self.jumps = cache(self._jumps)
        self.earned = cache(self._earned)
        self.chain = cache(self._chain)
        self.renewed = cache(self._renewed)

    def _jumps(self, node: Node) -> list[Jump]:
        general = self._cascades.general
        jumps = []
        for move in self._cascades.exponential(node.marking):
            for outcome in self._after(node, move).outcomes:
                self._clocks.check(node, outcome)
                pairs = zip(general, _by_transition(node), _by_transition(outcome.node, outcome), strict=True)
                touched = {t: new for t, old, new in pairs if old != new}
                is_renewal = all(origin == FRESH for new in touched.values() for origin in new)
                jumps.append(Jump(move.pace * outcome.probability, outcome, frozenset(touched), is_renewal))
        return jumps

    def _earned(self, node: Node) -> dict[int, sp.Expr]:
        """What the cascades of the exponential firings earn in a unit of time, as in `Cascade.earned`."""
        rates: dict[int, sp.Expr] = {}
        for move in self._cascades.exponential(node.marking):
            for key, count in self._after(node, move).earned.items():
                rates[key] = rates.get(key, 0) + move.pace * count
        return rates

    def _renewed(self, node: Node) -> list[int]:
        """The transitions whose clocks are started again and again on a cycle through the node, beside other clocks."""
        held = {clock.transition for clock in self._clocks.of(node)}
        nearby = (jump for member in self.cycle(node, None) for jump in self.jumps(member))
        touched = {t for jump in nearby for t in jump.touched if jump.spares_all_but(t) and held - {t}}
        return [
            t
            for t in sorted(touched)
            if any(jump.touched for member in self.cycle(node, t) for jump in self.inner(member, t))
        ]

    def cycle(self, node: Node, young: int | None) -> tuple[Node, ...]:
        """The communicating class of the node. Without a clock it stands alone, since each firing regenerates."""
        if not any(node.slots):
            return (node,)
        if (node, young) not in self._cycles:
            successors: dict[Node, list[Node]] = {}
            pending = [node]
            while pending:
                if (member := pending.pop()) not in successors and (member, young) not in self._cycles:
                    successors[member] = [x.outcome.node for x in self.jumps(member) if x.spares_all_but(young)]
                    pending += successors[member]
            for block in blocks(successors):
                self._cycles |= {(member, young): tuple(block) for member in block}
        return self._cycles[node, young]

    def inner(self, node: Node, young: int | None) -> list[Jump]:
        """The jumps from the node that stay in its cycle."""
        members = self.cycle(node, young)
        return [jump for jump in self.jumps(node) if jump.spares_all_but(young) and jump.outcome.node in members]

    def alone(self, node: Node, young: int | None = None) -> dict[Node, Part]:
        """The row of exp(Qx) for a chain of one state, whose loops change nothing."""
        jumps = self.jumps(node)
        leaving = (x.rate for x in jumps if not (x.spares_all_but(young) and x.outcome.node == node))
        return {node: self._part([(sp.S.One, 0, -sp.Add(*leaving))])}

    def _chain(self, node: Node, young: int | None) -> dict[Node, Part] | None:
        """The node's row of exp(Qx) on its cycle; None if that has no closed form."""
        members = self.cycle(node, young)
        if len(members) == 1:
            return self.alone(node, young)
        rows = self._spectrum(members, young) if len(members) <= _MOST_STATES else None
        if rows is None:
            return None
        return {members[j]: self._part(terms) for j, terms in rows[members.index(node)].items()}

    def _spectrum_of(self, members: tuple[Node, ...], young: int | None) -> list[dict[int, Expolynomial]] | None:
        field = Field(Budget(_SPECTRUM_BUDGET))

        def exponential(order: int, z: sp.Expr) -> Ratio:
            return field(X**order * sp.exp(z * X))

        rates: Matrix = {i: {} for i in range(len(members))}
        outflow = {i: field.sum(field(x.rate) for x in self.jumps(member)) for i, member in enumerate(members)}
        for i, member in enumerate(members):
            for jump in self.inner(member, young):
                add_to(rates[i], {members.index(jump.outcome.node): field(jump.rate)}, field.one)
        rows: list[dict[int, Expolynomial]] = []
        try:
            spectrum = MatrixFunctions(field, rates, outflow)
            for i in rates:
                rows.append({})
                for j, entry in spectrum.row(i, exponential).items():
                    if (terms := real_expolynomial(entry.expanded())) is None:
                        return None
                    rows[i][j] = terms
        except OverBudgetError:
            return None
        return rows

    def _part(self, terms: Expolynomial) -> Part:
        return part_of(self._ring, 0, math.inf, [(c, k, z - self._s) for c, k, z in terms])


def _by_transition(node: Node, outcome: Outcome | None = None) -> list[tuple[int, ...]]:
    """The origins of each transition's clocks; without an outcome, the numbers of its slots."""
    origins = itertools.count() if outcome is None else iter(outcome.origins)
    return [tuple(itertools.islice(origins, len(held))) for held in node.slots]

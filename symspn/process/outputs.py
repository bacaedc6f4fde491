"""Rewards and firings in floats: where the exact values of the marking graph are rounded."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from symspn.calculus.balls import ball_of
from symspn.calculus.graphs import Indices, Mask
from symspn.model.columns import Column
from symspn.model.race import Outcome
from symspn.numeric.markov import Floats, csr_from_triplets, out_of_range
from symspn.statespace.graph import MarkingGraph
from symspn.statespace.rewards import Reward
from symspn.statespace.subordinated import Subordinated


def floats(column: Column) -> Floats:
    """The value of each entry. It is an error if one overflows, or is rounded to 0."""
    values = np.array([float(value if value.is_Rational else ball_of(value)) for value in column.values])
    underflows = any(value != 0 and x == 0 for value, x in zip(column.values, values, strict=True))
    if underflows or not np.isfinite(values).all():
        raise out_of_range()
    return values[column.index]


def _column_sizes(matrix: sparse.csr_array) -> Floats:
    if not matrix.shape[0]:
        return np.zeros(matrix.shape[1])
    return abs(matrix).max(axis=0).toarray().ravel()  # older SciPy gives a row


@dataclass(frozen=True)
class Outputs:
    """The rewards that a method follows, one column each.

    `rate` is markings × outputs: what is earned in a unit of time. `impulse` is edges × outputs: what is earned by a
    firing. `integrations` has how often each is integrated over time, which is 0 outside a Total.
    """

    rate: sparse.csr_array
    impulse: sparse.csr_array
    integrations: Indices

    @property
    def count(self) -> int:
        return len(self.integrations)

    def largest(self) -> Floats:
        """The greatest size of each output's rate."""
        return _column_sizes(self.rate)

    def largest_over(self, graph: MarkingGraph, time: float) -> Floats:
        """The same, but that one firing in so much time counts as a rate."""
        firing = _column_sizes(self.impulse) + _column_sizes(self.rate[graph.vanishing])
        return _column_sizes(self.rate[~graph.vanishing]) + firing / time

    def beside(self, other: Outputs) -> Outputs:
        rate = sparse.hstack([self.rate, other.rate], format="csr")
        impulse = sparse.hstack([self.impulse, other.impulse], format="csr")
        return Outputs(rate, impulse, np.concatenate([self.integrations, other.integrations]))

    def impulsive(self, graph: MarkingGraph) -> Mask:
        """The outputs that count firings at an instant, and so may be infinite."""
        counts = abs(self.impulse).sum(axis=0) + abs(self.rate[graph.vanishing]).sum(axis=0)
        return (counts > 0) & (self.integrations == 0)

    @classmethod
    def of(cls, graph: MarkingGraph, rewards: Sequence[Reward], integrations: Sequence[int] | None = None) -> Outputs:
        rate = sparse.hstack([sparse.csc_array(floats(reward.rate)[:, None]) for reward in rewards], format="csr")
        impulse = csr_from_triplets(
            np.concatenate([floats(reward.impulse) for reward in rewards]),
            np.concatenate([reward.edges for reward in rewards]),
            np.repeat(np.arange(len(rewards)), [len(reward.edges) for reward in rewards]),
            (len(graph.via), len(rewards)),
        )
        return cls(rate, impulse, np.array(integrations or [0] * len(rewards)))

    @classmethod
    def of_rates(cls, graph: MarkingGraph, rate: sparse.csr_array) -> Outputs:
        return cls(rate, sparse.csr_array((len(graph.via), rate.shape[1])), np.zeros(rate.shape[1], dtype=int))

    @classmethod
    def of_markings(cls, graph: MarkingGraph) -> Outputs:
        """The probability of each tangible marking."""
        return cls.of_rates(graph, sparse.eye_array(len(graph), format="csc")[:, ~graph.vanishing].tocsr())


def firing_shares(process: Subordinated, outcome: Outcome) -> tuple[Indices, sparse.csr_array]:
    """The edges that may fire when the outcome is due, and their probabilities as enabling markings × edges."""
    count = len(process.enabling)
    if len(outcome) == 1:
        return process.edges[outcome[0]], sparse.eye_array(count, format="csr")
    shares = [
        (k, *pair) for k, marking in enumerate(process.enabling) for pair in process.firings(outcome, marking).items()
    ]
    rows, edges, probabilities = zip(*shares, strict=True)
    columns = np.arange(len(edges))
    values = floats(Column(probabilities, columns))
    return np.array(edges), csr_from_triplets(values, np.array(rows), columns, (count, len(edges)))

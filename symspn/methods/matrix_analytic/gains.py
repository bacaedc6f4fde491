"""What each state of the censored chain earns, with all that is earned above it before the chain is back.

A reward is a polynomial on each of a few ranges of tiers. With wⱼ what one period from block j earns, a visit to block
0 is worth Σ Rʲ wⱼ. On each range wⱼ is a polynomial in j, so the sum takes a few solutions and squarings.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import sympy as sp
from scipy import sparse

from symspn.methods.matrix_analytic.blocks import Blocks
from symspn.model.columns import Column
from symspn.model.expression import Expression
from symspn.numeric.markov import Floats, csr_from_triplets
from symspn.numeric.qbd import Levels
from symspn.process.outputs import floats
from symspn.statespace.piecewise import TIER, Span
from symspn.statespace.rewards import reward_of


def gains(primitive: Expression, blocks: Blocks, levels: Levels, conditioning: float) -> Floats:
    """A row for each state. The columns are the gain, and its change for a relative change of 1 in the rows.

    A sum of jᵉ Rʲ from j = a on changes by (e + 1) · `conditioning` + a times as much as the rows do.
    """
    graph = blocks.tiers.graph
    reward = reward_of(primitive, graph)
    counted = blocks.rows.stay
    worth = floats(reward.rate)
    if len(reward.edges):  # firings are counted by the marking before them
        sources = graph.source[reward.edges]
        placing = csr_from_triplets(np.ones(len(sources)), reward.edges, sources, (len(graph.via), len(graph)))
        counted = blocks.rows.fired @ placing
        worth[sources] = floats(reward.impulse)
    real = sparse.csr_array(counted[blocks.real]) @ np.column_stack([worth, np.abs(worth)])
    above = np.zeros((len(levels.rate_matrix), 2))
    for (start, end, power), vectors in _terms(primitive, blocks, counted).items():
        total = levels.power_sum(vectors, power, start, end)
        last = start + (power + 1) * min(conditioning, end - start)
        above += total * [1, 1 + last]
    return np.vstack([real, above])


def _terms(primitive: Expression, blocks: Blocks, counted: sparse.csr_array) -> dict[tuple[int, float, int], Floats]:
    """wⱼ as a sum of terms (j − start)^power · vector for start ≤ j < end, with the sizes of its parts beside it."""
    reach = blocks.reach
    earnings = blocks.tiers.earnings(primitive)
    phases = np.array(list(earnings), dtype=np.intp)
    by_rise = blocks.by_rise(counted, phases) * _floats([factor for factor, _ in earnings.values()])
    alike = defaultdict(list)
    for column, (_, spans) in enumerate(earnings.values()):
        alike[tuple(spans)].append(column)
    terms: dict[tuple[int, float, int], Floats] = defaultdict(lambda: np.zeros((reach * len(blocks.phases), 2)))
    for pieces, columns in alike.items():
        # The rows are the states of block j, and the columns the tiers of the blocks j − 1, j and j + 1.
        counts = np.zeros((reach, len(blocks.phases), 3 * reach))
        summed = by_rise[:, :, columns].sum(axis=2)
        for position in range(reach):
            counts[position, :, position : position + 2 * reach + 1] = summed
        for span in (span for span in pieces if span.polynomial != 0):
            for key, chosen, values in _on_blocks(span, blocks.middle - reach + np.arange(3 * reach), reach):
                terms[key] += counts.reshape(-1, 3 * reach)[:, chosen] @ values
    return terms


def _on_blocks(
    span: Span, tiers: np.ndarray, reach: int
) -> Iterator[tuple[tuple[int, float, int], np.ndarray, Floats]]:
    """The span's polynomial at tiers + j · reach, as one in j, for each group of tiers with the same range of j."""
    shifted = sp.Poly(span.polynomial.subs(TIER, TIER + span.start), TIER)
    coefficients = _floats(shifted.all_coeffs()[::-1])
    both = np.column_stack([coefficients, np.abs(coefficients)])
    starts = np.maximum(0, -((tiers - span.start) // reach))
    ends = np.full(len(tiers), math.inf) if span.end == math.inf else -((tiers - int(span.end)) // reach)
    for start, end in set(zip(starts.tolist(), ends.tolist(), strict=True)):
        chosen = (starts == start) & (ends == end)
        offsets = (tiers[chosen] + start * reach - span.start).astype(float)
        for power in range(len(both) if start < end else 0):
            parts = (math.comb(e, power) * np.outer(offsets ** (e - power), both[e]) for e in range(power, len(both)))
            yield (start, end, power), chosen, float(reach) ** power * np.sum(list(parts), axis=0)


def _floats(values: list[sp.Expr]) -> Floats:
    return floats(Column(values, np.arange(len(values))))

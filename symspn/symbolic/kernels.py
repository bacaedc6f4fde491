"""The kernels with the vanishing markings eliminated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import sympy as sp

from symspn.calculus.field import Field
from symspn.calculus.graphs import closed_blocks
from symspn.calculus.linear import Matrix, Sojourns, Vector, add_to, product
from symspn.errors import UnsolvableError
from symspn.statespace.periods import Periods
from symspn.symbolic.overlap import overlap_rows
from symspn.symbolic.rows import kernel_rows
from symspn.symbolic.solve import or_by_classes


@dataclass(frozen=True)
class TangibleKernels:
    """`moves` is K(s) and `stay` is E(s)/s. For s = 0 they are Φ and α, without the markings that are never left.

    `rows` has the multiples of the `kernel_rows` that make up each period, with the vanishing states after it.
    """

    moves: Matrix
    stay: Matrix
    initial: Vector
    rows: Callable[[int], Vector]


def tangible_kernels(periods: Periods, field: Field, s: sp.Expr) -> TangibleKernels:
    """With T the tangible and V the vanishing states, K = K_TT + K_TV (I − K_VV)⁻¹ K_VT."""
    graph = periods.graph
    rows = or_by_classes(periods, field, lambda: kernel_rows(periods, field, s), lambda: overlap_rows(graph, field, s))
    # A regeneration at which some clocks have an age is no marking, so its period joins the one before.
    instant = {state: row.moves for state, row in rows.items() if state >= len(graph) or graph.vanishing[state]}
    if closed_blocks(instant):
        raise UnsolvableError(
            "it comes to regenerate only while some general clock has an age, so the rows of its kernels are not "
            "markings. Use `formula` or `steady`"
        )
    passing = Sojourns(field, instant, {state: rows[state].scale for state in instant})

    def onward(entry: Vector) -> Vector:
        reached = dict(entry)
        add_to(reached, product(passing(entry), instant), field.one)
        return {state: value for state, value in reached.items() if state not in instant}

    timed = {state: row for state, row in rows.items() if row.scale and state not in instant}
    moves = {state: {j: value / row.scale for j, value in onward(row.moves).items()} for state, row in timed.items()}
    times = {state: {j: x for j, x in row.stay.items() if not graph.vanishing[j]} for state, row in rows.items()}

    def multiples(state: int) -> Vector:
        counts = {state: field.one} | passing(rows[state].moves)
        return {k: count / rows[state].scale for k, count in counts.items()}

    if any(times[state] for state in instant):
        stay = {state: product(multiples(state), times) for state in timed}
    else:
        stay = {state: {j: time / row.scale for j, time in times[state].items()} for state, row in timed.items()}
    return TangibleKernels(moves, stay, onward({0: field.one}), multiples)

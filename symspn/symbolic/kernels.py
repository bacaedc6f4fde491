"""The kernels with the vanishing markings eliminated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import sympy as sp

from symspn.calculus.field import Field
from symspn.calculus.linear import Matrix, Sojourns, Vector, add_to, product
from symspn.statespace.periods import Periods
from symspn.symbolic.rows import kernel_rows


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
    vanishing = periods.graph.vanishing
    rows = kernel_rows(periods, field, s)
    instant = {state: row.moves for state, row in rows.items() if vanishing[state]}
    passing = Sojourns(field, instant, {state: rows[state].scale for state in instant})

    def onward(entry: Vector) -> Vector:
        reached = dict(entry)
        add_to(reached, product(passing(entry), instant), field.one)
        return {state: value for state, value in reached.items() if not vanishing[state]}

    timed = {state: row for state, row in rows.items() if row.scale and not vanishing[state]}
    moves = {state: {j: value / row.scale for j, value in onward(row.moves).items()} for state, row in timed.items()}
    stay = {
        state: {j: time / row.scale for j, time in row.stay.items() if not vanishing[j]} for state, row in timed.items()
    }

    def multiples(state: int) -> Vector:
        counts = {state: field.one} | passing(rows[state].moves)
        return {k: count / rows[state].scale for k, count in counts.items()}

    return TangibleKernels(moves, stay, onward({0: field.one}), multiples)

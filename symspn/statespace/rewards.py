"""What P, E and X count on a marking graph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp

from symspn.calculus.graphs import Indices
from symspn.errors import ModelError, shorten
from symspn.model.columns import Column
from symspn.model.expression import Expression
from symspn.statespace.graph import MarkingGraph


@dataclass(frozen=True)
class Reward:
    """`rate` is earned for each unit of time in a marking, and 1 at each firing of the `general` transition.

    Time in a vanishing marking is counted in the unit that makes weights act as rates.
    """

    rate: Column
    general: int | None = None


def _scattered(graph: MarkingGraph, markings: Indices, column: Column) -> Column:
    index = np.zeros(len(graph), dtype=np.intp)
    used, index[markings] = np.unique(column.index, return_inverse=True)
    index[markings] += 1
    return Column([sp.S.Zero, *(column.values[k] for k in used)], index)


def reward_of(primitive: Expression, graph: MarkingGraph) -> Reward:
    semantics, [argument] = graph.semantics, primitive.operands
    if primitive.value != "X":
        tangible = np.flatnonzero(~graph.vanishing)
        column = semantics.columns.column(argument, graph.tokens[:, tangible])
        if any(value.is_infinite for value in column.values):
            raise ModelError(f"{shorten(argument)} is infinite in some marking; give it a finite value")
        return Reward(_scattered(graph, tangible, column))
    t = semantics.numbers[argument.value]
    general = t if t in semantics.general else None
    edges = np.flatnonzero((graph.via == t) & (general is None))
    return Reward(_scattered(graph, graph.source[edges], Column(graph.pace.values, graph.pace.index[edges])), general)

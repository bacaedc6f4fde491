"""The rows of α and Φ for a period with concurrent clocks: its kernel at s = 0."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction

import numpy as np
import sympy as sp
from scipy import sparse

from symspn.calculus.graphs import Indices
from symspn.model.columns import Column
from symspn.model.law import Law
from symspn.numeric.inversion.series import NOW, Domain
from symspn.numeric.markov import Floats
from symspn.process.outputs import Outputs
from symspn.process.transforms.assembly import kernel_of
from symspn.process.transforms.concurrent import Concurrent, selection
from symspn.process.transforms.kernel import Kernel, Setting
from symspn.statespace.periods import Periods
from symspn.statespace.subordinated import Subordinated


def counted_edges(periods: Periods, process: Subordinated) -> Indices:
    """Those of the period that end it, and those of general transitions."""
    graph = periods.graph
    edges = periods.edges_from(process.period.markings)
    return edges[(periods.inside(process.period).ended(edges) > 0) | np.isin(graph.via[edges], graph.semantics.general)]


def inverted_means(
    periods: Periods, process: Subordinated, laws: Mapping[int, Law], edges: Indices, variant: int
) -> Floats:
    """For each start, the time in each marking of the period and then the firings along each of the edges."""
    graph = periods.graph
    markings = process.period.markings
    count = len(markings) + len(edges)
    outputs = Outputs(
        selection(markings, np.arange(len(markings)), (len(graph), count)),
        selection(edges, np.arange(len(markings), count), (len(graph.via), count)),
        np.zeros(count, dtype=int),
    )
    timeless = Setting(outputs, Column([sp.S.Zero], np.zeros(len(graph), dtype=np.intp)), laws, Fraction(1))
    # A kernel without states of its own: every end of the period counts as lost, and is seen in the outputs.
    kernel = Kernel(replace(periods, memoryless=periods.memoryless[:0], dominated=[]), timeless)
    origin = Domain(np.zeros(1, dtype=complex), Fraction(1), 1, variant=variant)
    return np.maximum(Concurrent(kernel, process, kernel_of).rows(origin).terms[NOW][0, :, kernel.outputs].real, 0)


def concurrent_rows(periods: Periods, process: Subordinated, edges: Indices, means: Floats) -> list[sparse.csr_array]:
    """From those means: the moves, the time in each marking and the general firings along each edge.

    The moves have a block of columns for each number of outer periods that end too, and in it one for each marking.
    """
    graph = periods.graph
    markings = process.period.markings
    stay, firings = map(sparse.csr_array, np.split(means, [len(markings)], axis=1))
    ends = np.flatnonzero(periods.inside(process.period).ended(edges))
    targets = graph.target[edges[ends]] + len(graph) * periods.ended(edges[ends])
    general = np.flatnonzero(np.isin(graph.via[edges], graph.semantics.general))
    return [
        firings @ selection(ends, targets, (len(edges), len(graph) * (1 + len(periods.outer)))),
        stay @ selection(np.arange(len(markings)), markings, (len(markings), len(graph))),
        firings @ selection(general, edges[general], (len(edges), len(graph.via))),
    ]

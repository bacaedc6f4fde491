"""The rows of Φ and α for the regeneration states of a net, or of the process nested in a period.

Φ is the probability of each next regeneration state, and α the mean time in each marking until then. A row may be
scaled at will, so a memoryless marking has its rates for Φ, and 1 for α. The rows of a period are its
`SubordinatedChain.matrix` times what follows from a unit of time in each state, and from each outcome in each running
one. See Ciardo, German and Lindemann, "A Characterization of the Stochastic Process Underlying a Stochastic Petri
Net", 1994.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from symspn.calculus.graphs import Indices, Mask, reachable
from symspn.model.law import Law
from symspn.numeric.algebra import Dense, FillError, Matrix, MatrixFree, Sparse
from symspn.numeric.chains import frontal
from symspn.numeric.markov import csr_from_triplets, out_of_range
from symspn.process.embedded.period import SubordinatedChain, Surrogate
from symspn.process.embedded.periodic import periodic_means
from symspn.process.embedded.quadrature import misfit
from symspn.process.outputs import firing_shares, floats
from symspn.process.transforms.at_rest import concurrent_rows, counted_edges, inverted_means
from symspn.statespace.periods import Periods
from symspn.statespace.subordinated import Subordinated

_ALWAYS_DENSE = 250  # empirical: the states of a period up to which dense matrices are the quickest
_LARGEST_DENSE = 2500  # a limit on work, which grows as the cube of the states
_MOST_FILL = 3e7  # a limit on memory: the entries of a sparse matrix
_LITTLE_FILL = 1e6  # empirical: so few entries are quicker to build than to iterate on
_FEW_REACHED = 30  # empirical: so are rows this short
_NARROW_FRONT = 12  # empirical: a graph whose mean front is below this is quicker to eliminate
_CONCURRENT_ERROR = 1e-12  # empirical: the absolute error of a probability in a period with concurrent clocks


class Rows(NamedTuple):
    """Rows of Φ and α: one for each marking, of which only regeneration states have entries, each in a unit of its own.

    `moves` has the markings as its columns once for each outer period that a move may end, and once for none.
    `stay` is the time in each marking, and `fired` the firings along each edge of a general transition.
    """

    moves: sparse.csr_array
    stay: sparse.csr_array
    fired: sparse.csr_array

    def after(self, matrix: sparse.csr_array) -> Rows:
        return Rows(matrix @ self.moves, matrix @ self.stay, matrix @ self.fired)


class FreePeriod(NamedTuple):
    """A matrix-free period. The rows of its starts are `operator` times `rows`, and are never formed."""

    starts: Indices
    operator: LinearOperator
    rows: Rows
    surrogate: Surrogate


@dataclass
class Kernel:
    """What builds the rows at one resolution, with a record of how they came about. `form` is the option `chain`."""

    laws: Mapping[int, Law] = field(default_factory=dict)
    resolution: int = 0
    form: str = "explicit"
    possible: Mask | None = None  # the edges that the timing allows, where clocks are nested
    free_periods: list[FreePeriod] = field(default_factory=list)
    dropped: float = 0  # the probability that a row may lack
    misfit: float = 0  # the largest relative error of a delay's mass or mean under its quadrature rule
    coarseness: float = 0  # the largest error of a probability under a Gauss rule
    is_estimate: bool = False  # there are errors that only another resolution shows
    is_timed: bool = False  # clocks run side by side, and their delays may rule out some paths
    is_projected: bool = False  # an operator is a Krylov projection, whose error is absolute

    def rows(self, periods: Periods) -> Rows:
        """All but those that it adds to `free_periods`."""
        graph = periods.graph
        size = len(graph)
        if len(periods.memoryless) == size and not periods.outer:
            moves = sparse.csr_array((floats(graph.pace), graph.target, graph.first_edge), shape=(size, size))
        else:
            edges = periods.edges_from(periods.memoryless)
            paces = floats(graph.pace.at(edges))
            width = size * (1 + len(periods.outer))
            moves = csr_from_triplets(paces, graph.source[edges], _columns(periods, edges), (size, width))
        stay = _placing(periods.memoryless, size) @ _placing(periods.memoryless, size).T
        rows = Rows(moves, stay, sparse.csr_array((size, len(graph.via))))
        for period in periods.dominated:
            process = Subordinated(graph, period, self.laws)
            with process.blame(), np.errstate(all="ignore"):
                found = self._period(periods, process)
            if found is not None:
                if not all(np.isfinite(part.data).all() for part in (found.moves, found.stay)):
                    raise out_of_range()
                rows = Rows(*map(add, rows, found.after(_placing(period.starts, size))))
        return rows

    def _period(self, periods: Periods, process: Subordinated) -> Rows | None:
        """A row for each start, or None if the period is matrix-free.

        The subordinated chain is the embedded chain of what is nested in the period, so this is a recursion.
        """
        if process.is_concurrent:
            return self._concurrent(periods, process)
        size = len(process.graph)
        nested = periods.inside(process.period)
        inner = self.rows(nested)
        running, paused, restarting = (
            part[np.isin(part, nested.states)] for part in (process.enabling, process.paused, process.restarting)
        )
        states = np.concatenate([running, paused, restarting])
        moves = inner.moves[states]
        exits = moves[:, size:]
        weights = moves[:, states]
        weights = weights - sparse.diags_array(weights.diagonal())
        speed = floats(process.graph.pace.at(process.speed_edges))
        starts = np.searchsorted(running, process.period.starts)
        chain = SubordinatedChain(weights, exits.sum(axis=1), speed, len(running) + len(paused), starts)
        parts = [Rows(exits, inner.stay[states], inner.fired[states])]
        for outcome in process.race.outcomes:
            edges, shares = firing_shares(process, outcome)
            ends = shares @ _placing(_columns(periods, edges), exits.shape[1]).T
            fired = shares @ _placing(edges, len(process.graph.via)).T
            parts.append(Rows(ends, sparse.csr_array((len(running), size)), fired))
        following = Rows(*(sparse.vstack(blocks, format="csr") for blocks in zip(*parts, strict=True)))
        matrix = self._matrix(chain, process, "explicit" if periods.outer or periods.is_nested else self.form)
        if isinstance(matrix, LinearOperator):
            surrogate = chain.surrogate(process.race, states)
            self.free_periods.append(FreePeriod(process.period.starts, matrix, following, surrogate))
            return None
        return following.after(sparse.csr_array(matrix))

    def _concurrent(self, periods: Periods, process: Subordinated) -> Rows:
        """By the renewal equation where the period is constant, and else by inversion."""
        self.is_estimate = self.is_timed = True
        self.dropped = max(self.dropped, _CONCURRENT_ERROR)
        edges = counted_edges(periods, process)
        if (means := periodic_means(periods, process, self.laws, edges, self.resolution)) is None:
            means = inverted_means(periods, process, self.laws, edges, self.resolution)
        if self.possible is not None:  # rounding must not open a way that the delays rule out
            means[:, len(process.period.markings) :] *= self.possible[edges]
        return Rows(*concurrent_rows(periods, process, edges, means))

    def _matrix(self, chain: SubordinatedChain, process: Subordinated, form: str) -> Matrix:
        """The matrix of the period, in the first algebra in which it fits."""
        size = len(chain.ending)
        algebras: list[Dense | MatrixFree] = []
        if form != "matrix-free" and size <= _ALWAYS_DENSE:
            algebras = [Dense(self.resolution)]
        elif form == "explicit" or (form == "auto" and _stays_sparse(process, chain.weights)):
            algebras = [Sparse(self.resolution, _MOST_FILL)]
            if size <= _LARGEST_DENSE:
                algebras = [Sparse(self.resolution, size**2 / 10), Dense(self.resolution)]
        if form != "explicit":
            algebras.append(MatrixFree(self.resolution))
        for algebra in algebras:
            try:
                matrix = chain.matrix(algebra, process.race, self.resolution)
            except FillError:
                continue
            has_density = any(law.pieces for law in process.race.outcomes.values())
            if has_density:
                self.misfit = max(self.misfit, misfit(process.race, self.resolution))
            self.coarseness = max(self.coarseness, chain.coarseness(algebra, process.race, self.resolution))
            self.is_projected |= isinstance(algebra, MatrixFree) and algebra.is_projected
            self.is_estimate |= (
                has_density or not isinstance(algebra, MatrixFree) or self.is_projected or self.coarseness > 0
            )
            self.dropped = max(self.dropped, algebra.dropped)
            return matrix
        raise FillError


def _stays_sparse(process: Subordinated, weights: sparse.csr_array) -> bool:
    """Whether few states can be reached in one period, or the net is long and narrow, where iteration is slow."""
    links = process.graph.links()
    if not frontal.is_wide(links) and frontal.ordering(links).front.mean() < _NARROW_FRONT:
        return True
    size = weights.shape[0]
    source, target = weights.nonzero()
    reach = np.mean([reachable(size, source, target, np.array([k])).sum() for k in (0, len(process.enabling) // 2)])
    return bool(reach < _FEW_REACHED or reach * size < _LITTLE_FILL)


def _columns(periods: Periods, edges: Indices) -> Indices:
    """The column of `Rows.moves` that each edge leads to."""
    return periods.graph.target[edges] + len(periods.graph) * periods.ended(edges)


def _placing(rows: Indices, size: int) -> sparse.csr_array:
    """The matrix that puts the k-th row of another at rows[k], out of `size`."""
    return csr_from_triplets(np.ones(len(rows)), rows, np.arange(len(rows)), (size, len(rows)))

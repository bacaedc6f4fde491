"""The steady state and mean passage times from α and Φ in floats.

The error has two parts: that of the linear solution, and the change between two levels of the quadrature
and series that α and Φ come from. The caller takes the second from repeating at a higher `level`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from symspn.calculus.balls import ball_of
from symspn.calculus.graphs import Indices, closed_classes, reachable
from symspn.errors import UnsolvableError
from symspn.model.columns import Column
from symspn.numeric.markov import ROUNDOFF, Floats, out_of_range, stationary
from symspn.numeric.subordinated import FloatChain
from symspn.statespace.periods import Periods
from symspn.statespace.rewards import Reward
from symspn.statespace.subordinated import Subordinated


@dataclass(frozen=True)
class LongRun:
    """The share of time in each marking and the firings of each general transition, with their errors."""

    time: Floats
    time_error: Floats
    firings: Floats
    firings_error: Floats

    def earned(self, reward: Reward) -> tuple[float, float]:
        if reward.general is not None:
            return float(self.firings[reward.general]), float(self.firings_error[reward.general])
        rate = floats(reward.rate)
        return float((self.time * rate).sum()), float(self.time_error @ np.abs(rate))


def floats(column: Column) -> Floats:
    values = column.map(lambda value: float(ball_of(value)), float)
    if not np.isfinite(values).all() or (column.map(bool, bool) & (values == 0)).any():
        raise out_of_range()
    return values


class EmbeddedChain:
    """Φ, α and the chances of firing, with one row for each marking; only regeneration states have entries."""

    def __init__(self, periods: Periods, processes: Sequence[Subordinated], level: int) -> None:
        self._graph = graph = periods.graph
        self._processes = processes
        size, pace = len(graph), floats(graph.pace)
        edges = graph.edges_from(periods.memoryless)
        self._moves = sparse.csr_array((pace[edges], (graph.source[edges], graph.target[edges])), shape=(size, size))
        self._stay = _placed(np.ones(len(periods.memoryless)), periods.memoryless, periods.memoryless, (size, size))
        self._fired = sparse.csr_array((size, len(graph.semantics.transitions)))
        for process in processes:
            with process.blame(), np.errstate(all="ignore"):
                self._add_period(process, pace, level)
        self._time = self._stay @ ~graph.vanishing
        self._moves.eliminate_zeros()
        source, target = self._moves.nonzero()
        self._reached = reachable(size, source, target, np.array([0]))
        self._classes = [members for members in closed_classes(size, source, target) if self._reached[members[0]]]

    def long_run(self) -> LongRun:
        visits, error = np.zeros(len(self._graph)), np.zeros(len(self._graph))
        for members, (chance, doubt) in zip(self._classes, self._absorption(), strict=True):
            with np.errstate(all="ignore"):
                vector, slack = stationary(self._moves[members][:, members])
            time = self._time[members]
            if not time.any():
                raise UnsolvableError("time stops: delays of length 0 follow one another for ever; make one positive")
            cycle = vector @ time
            if not cycle > 1e-290:
                raise out_of_range()
            visits[members] = chance * vector / cycle
            error[members] = (chance * slack + vector * (doubt + chance * (slack @ time) / cycle)) / cycle
        error += 32 * ROUNDOFF * visits
        return LongRun(visits @ self._stay, error @ self._stay, visits @ self._fired, error @ self._fired)

    def mean_time(self) -> tuple[float, float]:
        """Until a marking where the graph stops."""
        stopped = self._graph.stopped
        if stopped[0]:
            return 0, 0
        missed = [members for members in self._classes if not stopped[members[0]]]
        if missed:
            self._check_closed(missed)
            return math.inf, 0
        transient, vector, slack, exits = self._renewed()
        flow, time = exits.sum(axis=1), self._time[transient]
        if not vector @ flow > 1e-290:
            raise out_of_range()
        mean = (vector @ time) / (vector @ flow)
        return mean, (slack @ time + mean * (slack @ flow)) / (vector @ flow) + 32 * ROUNDOFF * mean

    def _absorption(self) -> list[tuple[float, float]]:
        """The chance of ending in each closed class, and its error."""
        self._check_closed(self._classes)
        if len(self._classes) == 1:
            return [(1, 0)]
        _, vector, slack, exits = self._renewed()
        flows, doubts = vector @ exits, slack @ exits
        total = flows.sum()
        if not total > 1e-290:
            raise out_of_range()
        return [
            (flow / total, (doubt + flow / total * doubts.sum()) / total)
            for flow, doubt in zip(flows, doubts, strict=True)
        ]

    def _renewed(self) -> tuple[Indices, Floats, Floats, sparse.csr_array]:
        """The transient states as an irreducible chain that starts again when it is absorbed."""
        members = np.concatenate(self._classes)
        label = np.repeat(np.arange(len(self._classes)), [len(states) for states in self._classes])
        transient = np.setdiff1d(np.flatnonzero(self._reached), members)
        rows, size = self._moves[transient], len(transient)
        exits = rows @ _placed(np.ones(len(members)), members, label, (len(self._graph), len(self._classes)))
        again = _placed(exits.sum(axis=1), np.arange(size), np.zeros(size, dtype=int), (size, size))
        with np.errstate(all="ignore"):
            return transient, *stationary(rows[:, transient] + again), exits

    def _check_closed(self, classes: list[Indices]) -> None:
        """A class must be closed by the net's structure, not because a chance was rounded to 0."""
        graph = self._graph
        for process in self._processes:
            period = process.period
            winners = {t for outcome in process.race.outcomes for t in graph.semantics.contenders(outcome)[0]}
            leaving = np.concatenate(
                [period.concluding, period.firings[np.isin(graph.via[period.firings], list(winners))]]
            )
            for members in classes:
                if len(starts := np.intersect1d(members, period.starts)):
                    inside = reachable(len(graph), graph.source[period.inner], graph.target[period.inner], starts)
                    lost = np.setdiff1d(graph.target[leaving[inside[graph.source[leaving]]]], members)
                    if len(lost) and not self._lead_only_to(lost, members):
                        raise out_of_range()

    def _lead_only_to(self, starts: Indices, members: Indices) -> bool:
        source, target = self._moves.nonzero()
        onward = reachable(len(self._graph), source, target, starts)
        return bool(reachable(len(self._graph), target, source, members)[onward].all())

    def _add_period(self, process: Subordinated, pace: Floats, level: int) -> None:
        graph, period, size = self._graph, process.period, len(self._graph)
        chain = FloatChain(process, pace)
        stay, due = chain.passage(period.starts, level)
        if not all(np.isfinite(matrix).all() for matrix in (stay, *due.values())):
            raise out_of_range()

        def spread(matrix: Floats, columns: Indices) -> sparse.csr_array:
            i, j = np.nonzero(matrix)
            return _placed(matrix[i, j], period.starts[i], columns[j], (size, size))

        times, edges = spread(stay, chain.markings), period.concluding
        self._stay += times
        self._moves += times @ _placed(pace[edges], graph.source[edges], graph.target[edges], (size, size))
        for outcome, chances in due.items():
            markings = process.enabling[chances.any(axis=0)].tolist()
            shares = {edge: share for marking in markings for edge, share in process.firings(outcome, marking).items()}
            edges, weights = (
                np.array(list(shares), dtype=int),
                floats(Column(list(shares.values()), np.arange(len(shares)))),
            )
            at = spread(chances, process.enabling)
            self._moves += at @ _placed(weights, graph.source[edges], graph.target[edges], (size, size))
            self._fired += at @ _placed(weights, graph.source[edges], graph.via[edges], self._fired.shape)


def _placed(values: Floats, rows: Indices, columns: Indices, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((values, (rows, columns)), shape=shape)

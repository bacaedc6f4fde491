"""A constant period with a Markov renewal process inside, such as lives and repairs between two replacements.

A nested period that starts in j has the clock's law F, with the survival function S, and the subordinated generator
A. By the age x it has spent H(x) in the markings, and its clock has run out in them with the probabilities D(x):

    H(x) = ∫₀ˣ S(u) eⱼ e^(uA) du        D(x) = ∫₀ˣ eⱼ e^(uA) dF(u)

The semi-Markov kernel is linear in these, and so is all that the outer period earns. `Renewals` does the rest. Nothing
depends on the outer delay until the last step, so one solution serves a whole sweep over it.

See Çinlar, "Introduction to Stochastic Processes", for the equations. Their arrangement is our own.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from fractions import Fraction

import numpy as np

from symspn.allowance import OutOfTimeError
from symspn.calculus.graphs import Indices
from symspn.calculus.panels import DEGREE, Panels, rule_of
from symspn.calculus.rounding import exact
from symspn.calculus.volterra import Measure, Renewals
from symspn.errors import LimitError
from symspn.model.law import Law
from symspn.numeric.estimate import Estimate
from symspn.numeric.legendre import RoughFunctionError
from symspn.numeric.markov import Floats
from symspn.process.embedded.quadrature import COARSEST
from symspn.process.embedded.sojourn import Layout, Sojourn
from symspn.process.outputs import floats
from symspn.statespace.periods import Periods
from symspn.statespace.subordinated import Subordinated

# Limits on work and on memory.
_MOST_MARKINGS = 60
_MOST_STATES = 24
_MOST_IMPULSES = 40
_MOST_REMEMBERED = 8
_WORST = 1e-8  # empirical: beyond this error the inversion of the transform does better
_SOLVED: OrderedDict[Hashable, _Process] = OrderedDict()


def periodic_means(
    periods: Periods, process: Subordinated, laws: Mapping[int, Law], edges: Indices, resolution: int
) -> Floats | None:
    """For each start, the time in each marking of the period and then the firings along each of the edges.

    None unless the period is of this kind, and the solution is good. Resolutions differ in their degree, and so in
    all their panels.
    """
    nested = periods.inside(process.period)
    inner = [Subordinated(process.graph, period, laws) for period in nested.dominated]
    if not _is_periodic(process, nested, inner):
        return None
    [law] = process.race.outcomes.values()
    speed = exact(process.graph.pace[process.speed_edges[0]])
    layout = Layout(nested, process.period.markings)
    rows = np.zeros((len(process.period.starts), layout.width - len(layout.states)))
    try:
        solved = _solved(layout, inner, DEGREE + 2 * (resolution - COARSEST))
        for row, start in zip(rows, layout.states.searchsorted(process.period.starts).tolist(), strict=True):
            for age, mass in law.impulses:
                if (found := solved.means(start, exact(age) / speed)) is None:
                    return None
                row += float(mass) * _moved(found, resolution)
    except OutOfTimeError:
        raise
    except (LimitError, RoughFunctionError):
        return None
    return _by_edge(process, layout, np.maximum(rows, 0), edges)


def _solved(layout: Layout, inner: list[Subordinated], degree: int) -> _Process:
    """An earlier one if its numbers are the same. It grows as it is used, so each thread has its own."""
    sojourns = [Sojourn.of_period(layout, process, start) for process in inner for start in process.period.starts]
    sojourns += [Sojourn.of_marking(layout, marking) for marking in layout.nested.memoryless]
    key = threading.get_ident(), degree, len(layout.markings), *(sojourn.key for sojourn in sojourns)
    solved = _SOLVED[key] = _SOLVED.pop(key) if key in _SOLVED else _Process(layout, sojourns, degree)
    if len(_SOLVED) > _MOST_REMEMBERED:
        _SOLVED.popitem(last=False)
    return solved


def _moved(means: Estimate, resolution: int) -> Floats:
    """Every other resolution is moved by the error that its residual allows, so that a comparison shows it.

    Each column moves by its own multiple, since to scale a whole row changes nothing. A finer resolution is asked for
    to give a tiny value its digits, so there such a value moves only in proportion.
    """
    if (resolution - COARSEST) % 2:
        return means.value
    count = len(means.value)
    multiples = np.random.default_rng(0).uniform(1, 2, count) * (-1) ** np.arange(count)
    error = means.error if resolution == COARSEST else np.minimum(means.error, _WORST * np.abs(means.value))
    return means.value + multiples * error


def _is_periodic(process: Subordinated, nested: Periods, inner: list[Subordinated]) -> bool:
    """All clocks run at one speed while they have a memory, and only the nested ones have densities.

    Constants alone are left to the transform, whose kinks they split off exactly.
    """
    graph = process.graph
    [law] = process.race.outcomes.values()
    laws = [x for period in inner for x in period.race.outcomes.values()]
    if law.pieces or any(age == 0 for age, _ in law.impulses) or not any(x.pieces for x in laws) or nested.is_nested:
        return False
    if len(process.period.markings) > _MOST_MARKINGS or len(nested.states) > _MOST_STATES:
        return False
    return sum(len(x.impulses) for x in [law, *laws]) <= _MOST_IMPULSES and all(
        not len(period.restarting)
        and graph.vanishing[period.paused].all()
        and len(set(graph.pace.at(period.speed_edges).values)) == 1
        for period in [process, *inner]
    )


def _by_edge(process: Subordinated, layout: Layout, rows: Floats, edges: Indices) -> Floats:
    graph = process.graph
    stay, present, fired = np.split(rows, [len(layout.markings), 2 * len(layout.markings)], axis=1)
    source = layout.markings.searchsorted(graph.source[edges])
    firings = stay[:, source] * floats(graph.pace.at(edges))
    is_own = np.isin(edges, process.period.firings)
    firings[:, is_own] = present[:, source[is_own]]
    firings[:, edges.searchsorted(layout.firings)] = fired
    return np.hstack([stay, firings])


class _Process:
    """The nested process. Its tables have a column for each pair of a state and a column of the layout."""

    def __init__(self, layout: Layout, sojourns: list[Sojourn], degree: int) -> None:
        self._sojourns = sojourns = sorted(sojourns, key=lambda sojourn: sojourn.start)
        states = len(layout.states)
        self._rule = rule_of(degree)
        impulses: dict[Fraction, Floats] = {Fraction(0): np.zeros((states, layout.width))}
        for row, sojourn in enumerate(sojourns):
            for age, gains in sojourn.impulses().items():
                impulses.setdefault(age, np.zeros((states, layout.width)))[row] = gains
        # An entry leads at once through the states that take no time.
        self._at_once = np.linalg.inv(np.eye(states) - impulses[Fraction(0)][:, :states])
        self._onward = np.eye(layout.width)
        self._onward[:states, :states] = self._at_once
        impulses[Fraction(0)][:, :states] = 0
        # Time is tabulated in a unit of its own size, since the tolerance is absolute.
        self._is_time = np.arange(layout.width - states) < len(layout.markings)
        self._unit = np.where(self._is_time, min(sojourn.scale for sojourn in sojourns), 1)
        self._onward[:, states:] /= self._unit
        impulses = {age: gains @ self._onward for age, gains in impulses.items()}
        pattern = np.array([sojourn.pattern for sojourn in sojourns]) @ np.abs(self._onward)
        self._entries = np.nonzero(pattern + sum(map(np.abs, impulses.values())))
        self._edges = {edge for sojourn in sojourns for edge in sojourn.edges}
        self._table = Panels(self._rule, len(self._entries[0]), self._fit, self._edges)
        self._kernel = self._measure(impulses, range(states))
        self._gains = self._measure(impulses, range(states, layout.width))
        self._renewals: dict[int, Renewals] = {}

    def means(self, start: int, time: Fraction) -> Estimate | None:
        """By the columns of the layout after the states. None if that is rough, or a constant may be due just then."""
        if start not in self._renewals:
            self._renewals[start] = Renewals(self._kernel, self._at_once[start], self._edges)
        renewals = self._renewals[start]
        if time >= renewals.horizon or any(time - age in renewals.jumps for age in self._gains.impulses):
            return None
        means = renewals.earned(self._gains, time) * self._unit
        residual = renewals.residual(float(time))
        sizes = np.where(self._is_time, float(time), 1 + means) * (means != 0)
        return Estimate(means, residual * sizes) if residual < _WORST else None

    def _measure(self, impulses: dict[Fraction, Floats], targets: range) -> Measure:
        columns = np.flatnonzero(np.isin(self._entries[1], targets))
        source, target = (part[columns] for part in self._entries)
        masses = {age: gains[source, target] for age, gains in impulses.items() if gains[source, target].any()}
        return Measure(self._table, columns, source, target - targets.start, len(targets), masses)

    def _fit(self, low: float, high: float) -> tuple[Floats, float]:
        rises, misfits = zip(*(sojourn.rise(self._rule, low, high) for sojourn in self._sojourns), strict=True)
        values = (np.stack(rises, axis=1) @ self._onward)[:, *self._entries]
        series, misfit = self._rule.fitted(values)
        series[0] += self._table.last()
        return series, max(misfit, *misfits)

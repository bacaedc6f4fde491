"""The delay of a race in numbers: its impulses, and stretches on which its densities and its survival are smooth.

Instants are exact fractions, so that delays which add up to the same instant are seen to coincide.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property, lru_cache

import numpy as np
import sympy as sp

from symspn.calculus.balls import ball_of
from symspn.calculus.rounding import exact as exact
from symspn.errors import LimitError, UnsolvableError
from symspn.model.law import LATTICE_DIGITS, Law
from symspn.model.race import Race, swept
from symspn.model.scope import Scope
from symspn.numeric.legendre import RoughFunctionError, Sampler, Table, Tabulator, sampler_of
from symspn.numeric.markov import Floats
from symspn.statespace.graph import MarkingGraph

_MOST_IMPULSES = 20_000  # a limit on work
_MOST_MISSED = 1e-11  # of the mass in a table: a tenth of the default tolerance
_JUST_INSIDE = Fraction(1, 2**48)  # of the finest panel: the mass in so little of it is not felt
FAR = 1e100  # a time beyond all that matter, at which even a heavy tail may be cut


def common_step(lengths: Sequence[Fraction]) -> Fraction:
    """The longest step of which all the lengths are multiples; 0 if there are none."""
    denominator = math.lcm(*(length.denominator for length in lengths))
    return Fraction(math.gcd(*(int(length * denominator) for length in lengths)), denominator)


def speeds_of(graph: MarkingGraph, t: int) -> list[Fraction]:
    """The speeds at which the clock of a transition runs; 1 if it never does."""
    return [exact(value) for value in graph.pace.at(np.flatnonzero(graph.via == t)).values] or [Fraction(1)]


def next_power_of_two(at_least: float) -> Fraction:
    return Fraction(2) ** math.ceil(math.log2(at_least))


def listed(law: Law, until: float = math.inf, negligible: float = 1e-20, most: int = _MOST_IMPULSES) -> Law:
    """The law with its endless lattices as impulses. The last one, past `until`, takes the mass that is left."""

    def is_last(instant: sp.Expr, left: sp.Expr) -> bool:
        return (until < math.inf and bool(instant > until)) or float(left) < negligible

    return law.listed(is_last, most, LATTICE_DIGITS)


def listed_laws(graph: MarkingGraph, horizon: float = math.inf) -> dict[int, Law]:
    """The laws of the general transitions, listed as far as their clocks can get by the horizon."""
    laws = dict(graph.semantics.laws)
    for t, law in laws.items():
        if law.has_lattice:
            with graph.semantics.blame(t):
                laws[t] = listed(law, horizon * float(max(speeds_of(graph, t))))
    return laws


@dataclass(frozen=True, eq=False)
class Stretch:
    """An interval (low, high) on which a delay has one formula. `high` None is infinity.

    The `functions` are the density of each outcome, and last the survival function. No mass hides far from the
    `landmarks`.
    """

    edges: tuple[sp.Expr, sp.Expr]
    functions: tuple[sp.Expr, ...]
    landmarks: tuple[sp.Expr, ...]

    @cached_property
    def low(self) -> Fraction:
        return exact(self.edges[0])

    @cached_property
    def high(self) -> Fraction | None:
        return None if self.edges[1] is sp.oo else exact(self.edges[1])

    @property
    def has_density(self) -> bool:
        return any(function != 0 for function in self.functions[:-1])

    def values(self, points: Sequence[Fraction]) -> Floats:
        """Of shape (points, functions); by the stretch's formulas, even outside it."""
        return self._sampler(points)[0]

    @cached_property
    def _sampler(self) -> Sampler:
        return sampler_of(self.functions, sp.S.Zero, self.landmarks)

    @cached_property
    def marks(self) -> list[float]:
        return [float(ball_of(mark)) for mark in self.landmarks]

    @cached_property
    def tabulators(self) -> list[Tabulator]:
        """For the functions from each finite edge onwards."""
        return [
            Tabulator(
                sampler_of(self.functions, edge, self.landmarks),
                [mark - float(edge) for mark in self.marks],
                check,
            )
            for edge, check in zip(self.edges, (self._check_mass, None), strict=True)
            if edge is not sp.oo
        ]

    def _check_mass(self, table: Table) -> None:
        """Refuse a table whose densities do not add up to the fall of the survival function: it has missed a peak."""
        if not self.has_density or (self.high is not None and self.low + table.length > self.high):
            return
        # A formula may have no value on the edge itself.
        inside = _JUST_INSIDE * table.length / 2 ** max(table.leaves)
        first, last = self.tabulators[0].sampler([inside, table.length - inside])[0][:, -1]
        mass = sum(width * series[0, :-1].sum() for _, width, series in table.panels())
        if abs(mass - (first - last)) > _MOST_MISSED * first:
            raise RoughFunctionError

    def extent(self, needed: float) -> Fraction:
        """How far to integrate from the low edge, when nothing matters beyond `needed`."""
        width = self._light_tail if self.high is None else self.high - self.low
        if width is None and needed == math.inf:
            raise UnsolvableError("the tail of its delay is too heavy to integrate; bound it with Truncated")
        return width if width is not None and width <= 2 * needed else next_power_of_two(needed)

    @cached_property
    def _light_tail(self) -> Fraction | None:
        """A width past which neither the mass nor the mean is felt in a float; None if the tail is too heavy."""
        marks = [mark for mark in self.marks if 0 < mark < math.inf] or [1]
        width = next_power_of_two(min(marks))
        largest = 0.0
        while width < 1e200:
            alive = self.values([self.low + width])[0, -1]
            largest = max(largest, float(width) * alive)
            # What is left may all lie at the farthest landmark.
            if alive * max(float(width), max(marks) - float(self.low)) <= 1e-22 * largest:
                return width
            width *= 2
        return None


# Tables are costly. The methods that `auto` tries in turn, and the points of a sweep, need the same ones.
_shared_stretch = lru_cache(maxsize=32)(Stretch)


class Delay:
    """The law of the time until the first clock of a race is due, by the outcome: which clocks those are.

    `impulses` are (instant, the probability of each outcome), by rising instant. The `stretches` follow one another
    from 0 to the end of the support.
    """

    def __init__(self, race: Race, scope: Scope) -> None:
        self.outcomes = list(race.outcomes)
        laws = list(race.outcomes.values())
        masses: dict[Fraction, Floats] = {}
        for k, law in enumerate(laws):
            for instant, mass in law.impulses:
                probability = float(mass if mass.is_Number else ball_of(mass, landmarks=law.landmarks))
                masses.setdefault(exact(instant), np.zeros(len(laws)))[k] += probability
        self.impulses = sorted(masses.items(), key=lambda pair: pair[0])
        if not any(law.pieces for law in laws):
            self.stretches = self._steps()
            return
        if not race.survival:
            race = swept({0: laws[0]}, scope)
            laws = list(race.outcomes.values())
        self.stretches = [
            _shared_stretch(
                (low, high),
                (*(sp.Add(*(p.spread()[0] for p in law.pieces if p.low == low)) for law in laws), alive),
                laws[0].landmarks,
            )
            for low, high, alive in race.survival
        ]

    def end(self, needed: float) -> Fraction:
        """The age up to which to integrate, when nothing matters beyond `needed`."""
        return self.stretches[-1].low + self.stretches[-1].extent(needed) if self.stretches else Fraction(0)

    @cached_property
    def median(self) -> float:
        """Of the delays that are not 0, within a factor of 2."""
        half = (1 - self.at_once) / 2
        survival = cache(lambda stretch, x: stretch.values([x])[0, -1])
        for stretch in self.stretches:
            x = stretch.low + stretch.extent(FAR)
            if stretch is self.stretches[-1] or survival(stretch, x) <= half:
                while stretch.has_density and x / 2 > stretch.low and survival(stretch, x / 2) <= half:
                    x /= 2
                return float(x)
        return 0.0

    @property
    def at_once(self) -> float:
        """The probability of a delay of 0."""
        return float(sum(probabilities.sum() for instant, probabilities in self.impulses if instant == 0))

    def on_grid(self, step: Fraction, most: int, horizon: float = math.inf) -> Floats:
        """The probability of each number of steps, up to `most` of them.

        Mass between two points of the grid is shared so as to keep the mean, but none goes to 0. With S the
        survival function and h the step, that makes P(more than k steps) = ∫ S(x) dx / h over (kh, kh + h), for k ≥ 1.
        """
        if not self.stretches:
            return np.ones(1)
        count = math.ceil(self._grid_end(horizon + 9 * float(step)) / step)
        if count > most:
            raise LimitError(
                f"its delay would take {count:.2g} steps of {float(step):.3g}, past the limit of {most:,}; "
                "bound it with Truncated, round the delays, or use --method simulation"
            )
        has_density = any(stretch.has_density for stretch in self.stretches)
        if not has_density and all(instant % step == 0 for instant, _ in self.impulses):
            steps = [min(count, int(instant / step)) for instant, _ in self.impulses]
            return np.bincount(steps, [probabilities.sum() for _, probabilities in self.impulses])
        points = float(step) * np.arange(count + 1)
        lived = np.zeros(count + 1)
        for stretch in (stretch for stretch in self.stretches if stretch.low < points[-1]):
            lived += stretch.tabulators[0](stretch.extent(points[-1])).integrals(points - float(stretch.low))[:, -1]
        probabilities = -np.diff([1 - self.at_once, *np.diff(lived) / float(step), 0])
        probabilities[:2] = self.at_once, probabilities[:2].sum()
        # The differences leave rounding errors that grow with the count.
        return np.where(probabilities > 1e-15 * count, probabilities, 0)

    def rounded_up(self, unit: Fraction) -> float:
        """What the mean gains as the samples below one unit are rounded up to it: ∫ P(0 < W ≤ x) dx over that unit."""
        gain = (1 - self.at_once) * float(unit)
        for part in (part for part in self.stretches if part.low < unit):
            gain -= part.tabulators[0](part.extent(float(unit))).integrals(np.array([float(unit - part.low)]))[0, -1]
        return gain if self.stretches else 0

    @property
    def edges(self) -> list[Fraction]:
        """The ages after 0 at which the law is not smooth."""
        return [stretch.high for stretch in self.stretches if stretch.high is not None]

    @property
    def widths(self) -> list[Fraction]:
        """The widths of the bounded stretches with a density."""
        return [part.high - part.low for part in self.stretches if part.high is not None and part.has_density]

    def _grid_end(self, needed: float) -> Fraction:
        """Where a grid may end: at `needed`, or where an endless tail holds about 1e-8 of the mean."""
        last = self.stretches[-1]
        end = self.end(min(needed, FAR))
        while last.high is None and end * 7 / 8 > last.low:
            if not last.values([end * 7 / 8])[0, -1] * end < 1e-8 * self.median:
                break
            end = Fraction(float(end * 7 / 8))
        return end if end <= needed else Fraction(needed)

    def _steps(self) -> list[Stretch]:
        """The stretches of a law of impulses alone, on each of which the survival function is constant."""
        left = np.cumsum([probabilities.sum() for _, probabilities in reversed(self.impulses)])[::-1]
        instants = [sp.S.Zero, *(sp.Rational(*instant.as_integer_ratio()) for instant, _ in self.impulses)]
        zeros = (sp.S.Zero,) * len(self.outcomes)
        return [
            Stretch(edges, (*zeros, sp.Float(alive)), ())
            for edges, alive in zip(itertools.pairwise(instants), left, strict=True)
            if edges[0] != edges[1]
        ]

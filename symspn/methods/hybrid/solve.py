"""The choice of grids, and the long run on one of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg

from symspn.allowance import afford
from symspn.calculus.graphs import components
from symspn.errors import LimitError, UnsolvableError, quoted
from symspn.methods.hybrid.axis import Axis
from symspn.methods.hybrid.blocks import Blocks
from symspn.methods.hybrid.grid import Grid
from symspn.methods.hybrid.reached import LARGEST, MANY_LINKS, ReachedGrid
from symspn.model.race import Race
from symspn.numeric.extrapolation import MOST_GRIDS, extrapolated, surely_lasting
from symspn.numeric.legendre import NODES, WEIGHTS, values_at
from symspn.numeric.markov import Floats
from symspn.process import stepping
from symspn.process.delay import FAR, Delay, common_step, listed_laws, speeds_of
from symspn.process.outputs import Outputs, floats
from symspn.process.transforms.peaks import is_blurred
from symspn.process.wins import Races
from symspn.statespace.cascade import are_synchronised
from symspn.statespace.timed import Timing

_MOST_STATES = 2e7  # a limit on memory
_LONGEST_AXIS = 200_000  # a limit on the units of one delay
_MOST_SPEED_RATIO = 12  # a limit on the units that a clock loses at one tick
_MOST_EVENTS = 1e5  # a limit on the mean number of exponential events in a step
_MOST_REBUILT = 5000  # a limit on work: the cascades of a net whose blocks are built for each side
_FEWEST_ROUNDS = 10  # empirical: of the longest delay, until the long run is found
_SECONDS_A_STATE = 2e-8  # empirical: to lay out a grid
_LEAST_MASS = 1e-9  # a smaller one may be rounding
_EVEN = 0.9  # empirical: what a density keeps of its height near 0 from one grid to the next, if it does not vanish
_SLOWEST_MODE = 10  # empirical: how much longer the process may remember than its slowest transition takes


class LongRun(NamedTuple):
    """The outputs for each unit of time, the rate of reaching a stopped marking, and the vector with its error."""

    earned: Floats
    ended: float
    error: float
    vector: Floats


class Plan:
    """The family of grids for one marking graph, up to the time `horizon`.

    `step` is that of the coarsest grid. It divides the `lattice`, which holds every instant at which a curve may
    jump, and the `aligned` times where that is cheap. Curves are taken to be smooth between the multiples of
    `smooth`. `longest` is the longest median delay, and `rate` the highest of exponential events. If `is_exact`, all
    clocks keep to the coarsest grid.
    """

    def __init__(
        self,
        timing: Timing,
        horizon: float = math.inf,
        aligned: Sequence[Fraction] = (),
    ) -> None:
        graph = timing.graph
        semantics = graph.semantics
        laws = listed_laws(graph, horizon)
        self._horizon = horizon
        self._delays = []
        self._pace = []
        self._fastest = []
        for t in semantics.general:
            speeds = speeds_of(graph, t)
            with semantics.blame(t):
                if max(speeds) > _MOST_SPEED_RATIO * common_step(speeds):
                    raise UnsolvableError(
                        "its speeds are not small multiples of one speed; use --method phase or simulation"
                    )
                self._delays.append(Delay(Race({(t,): laws[t]}), semantics.scope))
            self._pace.append(common_step(speeds))
            self._fastest.append(max(speeds))
        pointed = [t for t in semantics.general if laws[t].impulses]
        at_once = {t: delay.at_once for t, delay in zip(semantics.general, self._delays, strict=True)}
        self._accidental = set(semantics.general) - set(pointed if timing.has_ties or any(at_once.values()) else ())
        self._blocks_with = partial(Blocks, graph, at_once)
        self._possible = timing.possible
        self.blocks = self._blocks_with(self._accidental, timing.possible)
        if not (self.blocks.is_clocked or timing.possible.all() or any(law.pieces for law in laws.values())):
            # A clock that is held back only leaves the grid in states that exact ticks never reach.
            plain = self._blocks_with(self._accidental, None)
            self.blocks = plain if plain.is_clocked else self.blocks
        may_tie = are_synchronised(graph, pointed) is not None or any(at_once.values())
        is_open = may_tie and not timing.is_exact and (timing.ambiguity is not None or not timing.is_checked)
        self._ties, self.tie_errors = self.blocks.undecided(is_open)
        is_rigid = may_tie or timing.is_locked or timing.shares_markings()
        # A clock that loses several units at a tick may pass 0, always to the same side.
        self.overshoots = self._pace != self._fastest
        timed = list(zip(self._delays, self._pace, self._fastest, strict=True))
        lengths = [delay.median / float(fastest) for delay, _, fastest in timed if delay.median]
        scale = min(lengths, default=1)
        self.longest = max(lengths, default=1)
        instants = [at / speed for delay, *speeds in timed for at, _ in delay.impulses for speed in speeds]
        edges = [edge / pace for delay, pace, _ in timed for edge in delay.edges]
        lattice = common_step(instants)
        if 0 < lattice < scale / 100 and horizon == math.inf and not is_rigid:
            lattice = Fraction(0)  # rounding such delays at random is as good, in the long run
        for more in (edges, aligned):
            finer = common_step([lattice, *more])
            if finer > min(scale / 12, lattice or math.inf) / 2:
                lattice = finer
        self.lattice = lattice or Fraction(scale)
        # An aligned time is no jump, so the ticks on both sides of it may be interpolated.
        smooth = common_step([*instants, *edges])
        self.smooth = smooth if smooth and smooth % self.lattice == 0 else self.lattice
        self.is_exact = self.blocks.is_clocked and bool(lattice) and not any(law.pieces for law in laws.values())
        self.is_exact = self.is_exact and all(
            pace == fastest and all((at / pace) % lattice == 0 for at, _ in delay.impulses)
            for delay, pace, fastest in timed
        )
        self.rate = max((events.uses.sum(axis=1).max() for events in self.blocks.exponential.values()), default=0)
        widest = self.lattice if self.is_exact else min(scale / 2, max(1 / (self.rate or 1e-300), scale / 8))
        self.step = self.lattice / math.ceil(self.lattice / Fraction(widest))
        self._briefest = min(scale, 1 / (self.rate or 1e-300))

        rates = (events.uses.data.min() * self.longest for events in self.blocks.exponential.values())
        branches = (outcome.probability for cascade in self.blocks.cascades for outcome in cascade.outcomes)
        # The least probability, within the longest delay, of a change that the long run may hang on.
        self.slowest = min([1, *rates, *(_SLOWEST_MODE * probability for probability in branches if probability)])
        self._rounds = _FEWEST_ROUNDS
        self._races = Races(graph, dict(zip(semantics.general, self._delays, strict=True)))
        self._sharpest: dict[int, Floats] = {}

    @cached_property
    def _sides(self) -> list[Blocks]:
        """The blocks of the lower and of the upper approximation.

        Clocks that run out at one tick by accident go in opposite orders in the two. Such ties should vanish with the
        step. If they do not, because the grid cannot tell two delays apart, the gap between the two shows it.
        """
        blocks = self.blocks
        if self.is_exact or self.tie_count or not blocks.has_accidental_ties or len(blocks.cascades) > _MOST_REBUILT:
            return [blocks] if blocks.is_clocked else [blocks, blocks]
        return [self._blocks_with(self._accidental, self._possible, favoured) for favoured in (0, -1)]

    @property
    def tie_count(self) -> int:
        return self._ties.shape[1]

    def grids(self, fineness: int, outputs: Outputs) -> list[Grid]:
        """The lower and the upper approximation, which are one if the net is clocked and has no accidental ties."""
        step = self.step / fineness
        counts = []
        sharpest = []
        semantics = self.blocks.graph.semantics
        for t, delay, pace, fastest in zip(semantics.general, self._delays, self._pace, self._fastest, strict=True):
            with semantics.blame(t):
                probabilities = delay.on_grid(step * pace, _LONGEST_AXIS, self._horizon * float(fastest))[1:]
            reach = math.ceil(min(self._horizon * fastest / (step * pace), _LONGEST_AXIS))  # the rest is lumped
            sharpest.append(_sharpest(delay, probabilities[:reach], step * pace))
            counts.append(probabilities / probabilities.sum() if probabilities.any() else np.ones(1))
        self._sharpest[fineness] = np.array(sharpest)
        sides = list(map(Axis.size_for, counts, self.blocks.keeps_sample))
        most = LARGEST if any(self.blocks.keeps_sample) else _MOST_STATES
        sizes = {
            shape: len(nodes) * math.prod(sides[k] for k, _ in shape) for shape, nodes in self.blocks.members.items()
        }
        if sum(sizes.values()) > most or self.rate * step > _MOST_EVENTS:
            largest = max(sizes, key=sizes.__getitem__)
            clocks = quoted(semantics.names([semantics.general[k] for k, _ in largest]) or ["none"])
            raise LimitError(
                f"a grid with the step {float(step):.3g} would have {sum(sizes.values()):.2g} states, most of them for "
                f"{clocks}, and {self.rate * float(step):.2g} exponential events in a step. The limit is "
                f"{most:.0e} states; use --method phase or simulation, or a looser --tolerance"
            )
        paces = [float(pace) for pace in self._pace]
        links = sum(len(events.links) for events in self.blocks.events.values())
        is_built = any(self.blocks.keeps_sample) or (links > MANY_LINKS and sum(sizes.values()) < LARGEST)
        kind = ReachedGrid if is_built else Grid
        afford(sum(sizes.values()) * _SECONDS_A_STATE * (10 if is_built else 1))
        return [
            kind(
                blocks,
                counts,
                paces,
                step,
                k > 0,
                outputs,
                self._ties if self.tie_count else blocks.undecided(False)[0],
                self._horizon,
            )
            for k, blocks in enumerate(self._sides)
        ]

    def narrow_share(self, fineness: int) -> float:
        """The most that a density has within less than a step: on a short stretch, or in a peak of the grids so far."""
        shares = [*surely_lasting(self._sharpest)]
        for delay, pace in zip(self._delays, self._pace, strict=True):
            for part in delay.stretches:
                if part.has_density and part.high is not None and part.high - part.low < self.step / fineness * pace:
                    shares.append(np.ptp(part.values([part.low, part.high])[:, -1]))
        return float(max(shares, default=0))

    def blurred_round(self, fineness: int) -> float:
        """The shortest median of the delays that are narrower than a step and lie on a sharp cycle; else infinity.

        A cycle of such delays, of constants and of events faster than a step keeps its phase for many rounds. Rounding
        to the ticks spreads it anew in each round, so every grid shows the same smooth curve where the true one rings.
        """
        graph = self.blocks.graph
        step = self.step / fineness
        clocks = list(zip(graph.semantics.general, self._delays, self._pace, strict=True))
        narrow = {
            t: delay.median / float(pace)
            for t, delay, pace in clocks
            if is_blurred(delay, step * pace, self._horizon * float(pace))
        }
        if not narrow:
            return math.inf
        is_sharp = np.isin(graph.via, [t for t, delay, _ in clocks if t in narrow or delay.impulses])
        is_sharp |= graph.vanishing[graph.source] | (graph.is_exponential() & (floats(graph.pace) * float(step) > 1))
        source, target, via = graph.source[is_sharp], graph.target[is_sharp], graph.via[is_sharp]
        part = components(len(graph), source, target)
        on_cycles = set(via[part[source] == part[target]].tolist())
        return min((max(narrow[t], float(step)) for t in narrow.keys() & on_cycles), default=math.inf)

    def lost_time(self, finenesses: list[int]) -> float:
        """The mean time that fast exponential events take after a tick, as far as a fit to these grids misses it.

        An event of the rate r comes 1/r − h/(e^(rh) − 1) into its step h, and the mean of the two approximations puts
        it at h/2. While rh is large the fit takes that to 0, and not to 1/r. Such events add up along a path.
        """
        graph = self.blocks.graph
        steps = float(self.step) / np.array(finenesses[-MOST_GRIDS:])[:, None]
        rates = floats(graph.pace) * graph.is_exponential()
        rates = np.bincount(graph.source, rates, len(graph))[graph.source] * (rates > 0)
        is_fast = rates * steps[0] > 1
        if not is_fast.any():
            return 0
        events = np.minimum(rates[is_fast] * steps, 700)  # more would overflow
        lost = np.zeros(len(rates))
        lost[is_fast] = np.abs(extrapolated(finenesses, steps / 2 + steps / np.expm1(events) - 1 / rates[is_fast], 1))
        is_brief = is_fast | graph.vanishing[graph.source]
        source, target, lost = graph.source[is_brief], graph.target[is_brief], lost[is_brief]
        part = components(len(graph), source, target)
        # The longest path between the components, with one event for each that is a cycle.
        is_inner = part[source] == part[target]
        within = np.zeros(len(graph))
        np.maximum.at(within, part[source[is_inner]], lost[is_inner])
        source, target, lost = part[source[~is_inner]], part[target[~is_inner]], lost[~is_inner]
        total, before = within.copy(), np.full(len(graph), -1.0)
        while (total > before).any():
            before = total.copy()
            np.maximum.at(total, source, within[source] + lost + before[target])
        after_ticks = [0, *graph.target[np.isin(graph.via, graph.semantics.general)]]
        return float(total[part[after_ticks]].max())

    def lost_share(self, finenesses: list[int]) -> float:
        """What a fit misses of the samples far below a step, over what they change between the last two grids.

        They are rounded up to one step, so the fit takes them to 0 and not to their mean.
        """
        shares = [0.0]
        for delay, pace in zip(self._delays, self._pace, strict=True):
            units = [self.step / n * pace for n in finenesses]
            added = np.array([delay.rounded_up(unit) for unit in units])
            masses = added / np.array(units, dtype=float)
            # Where the density vanishes at 0, these masses fall faster than the step and are not what changes.
            if len(units) > 2 and masses[-1] > max(_LEAST_MASS, _EVEN * masses[-2] * units[-1] / units[-2]):
                shares.append(abs(extrapolated(finenesses, added, 1) / (added[-2] - added[-1])))
        return float(max(shares))

    def lost_spread(self, finenesses: list[int], spans: Floats | float = 0) -> Floats | float:
        """What a fit of the first order misses of a value, as a share of its size, in the long run or at some times.

        A sample at the distance d from a point of all the grids gets the variance d·h − d² by rounding, and the fit
        takes that to −d². Half of it counts, times the value's curvature in the delay, which is at most about one over
        the square of the briefest scale of time.
        """
        common = self.step / math.gcd(*finenesses[-MOST_GRIDS:])
        lost: Floats | float = 0
        for delay, pace in zip(self._delays, self._pace, strict=True):
            unit = self.step / finenesses[-1] * pace
            if variance := _near_points(delay, common * pace, unit, self._horizon * float(pace)):
                rounds = np.maximum(1, spans * float(pace) / delay.median)
                lost += rounds * variance / 2 / (float(pace) * self._briefest) ** 2
        return lost

    def lost_wins(self, fineness: int) -> float:
        """How often, within the longest delay, the clocks may win a race that no tick comes in time to show."""
        step = float(self.step / fineness)
        return sum(self._races.lost_wins(t, step, self.longest) for t in self.blocks.graph.semantics.general)

    def seconds_for(self, grid: Grid) -> float:
        """A forecast for the long run, from the rounds that the grid before took."""
        return grid.work * math.ceil(self.longest / grid.step) * self._rounds * stepping.SECONDS_A_WORK

    def long_run(self, grid: Grid, renews: bool, tolerance: float, first: Floats | None = None) -> LongRun:
        """The long run on one grid, found from the initial vector or from `first`.

        With M the matrix of the ticks that the longest delay takes, GCROT solves x(I − M) = 0.
        That fixed point is the limit in the mean, for a periodic net and for several closed classes too. With `renews`
        the net starts again where it stops.
        """
        ticks = max(1, math.ceil(self.longest / grid.step))
        start = grid.initial()[0]
        stopped = np.flatnonzero(self.blocks.graph.stopped[grid.markings]) if renews else np.zeros(0, dtype=int)
        rounds = int(3 * stepping.MOST_WORK / (grid.work * ticks))
        if rounds < 40:
            raise LimitError(
                f"a grid of {grid.size:,} states and {ticks:,} ticks to a delay is past the limit on work; "
                "use --method phase or simulation"
            )

        self._rounds = 0

        def advanced(vector: Floats) -> tuple[Floats, Floats, float]:
            self._rounds += 1
            vector = vector.reshape(-1, 1)
            earned = np.zeros(1)
            ended = 0.0
            for _ in range(ticks):
                vector, during, at_tick = grid.advanced(vector)
                afford()
                earned = earned + during + at_tick
                if renews:
                    again = vector[stopped].sum()
                    ended += again
                    vector[stopped] = 0
                    vector += again * start
            return vector[:, 0], earned, ended

        operator = linalg.LinearOperator((grid.size, grid.size), lambda x: x - advanced(x)[0], dtype=float)
        goal = max(1e-14, (1e-6 if renews else 1e-4) * tolerance * self.slowest)
        vector = advanced(start if first is None else first)[0]
        # A long vector gets a short memory, so that the whole stays a small multiple of it.
        kept = int(np.clip(4e6 / grid.size, 5, 40))
        right = -(operator @ vector)
        turns = max(2, min(rounds, 3000) // kept)
        # The system is singular, so a solver that is set on rounding noise adds any multiple of the solution.
        imbalance = np.abs(right).sum()
        if imbalance > goal + 1e-15 * ticks:
            reduction = min(0.1, goal / imbalance)
            vector += linalg.gcrotmk(operator, right, rtol=reduction, atol=1e-17, maxiter=turns, m=kept, k=kept // 2)[0]
        after, earned, ended = advanced(vector)
        residual = float(np.abs(after - vector).sum()) + 1e-15 * ticks
        time = ticks * float(grid.step)
        lost = abs(float(vector.sum() - start.sum()))
        if residual > 30 * goal + 1e-14 * ticks or lost > 1e-6:
            raise LimitError(
                f"the long run on a grid of {grid.size:,} states did not converge "
                f"(residual {max(residual, lost):.0e}); use --method phase or simulation"
            )
        if not renews and np.abs(after[~grid.spread(grid.blocks.closed())]).sum() > tolerance / 10:
            raise UnsolvableError("the long run hangs on a firing that is too rare for a grid; use --method phase")
        return LongRun(earned / time, ended / time, residual / self.slowest * _SLOWEST_MODE + lost, after)


def _near_points(delay: Delay, spacing: Fraction, unit: Fraction, horizon: float) -> float:
    """E[d²] over the atoms and narrow peaks whose distance d from a multiple of the spacing is less than a unit."""
    parts = [(float(abs(at - round(at / spacing) * spacing)), masses.sum()) for at, masses in delay.impulses]
    if is_blurred(delay, unit, horizon):
        for stretch in (stretch for stretch in delay.stretches if stretch.has_density and stretch.low < horizon):
            for start, width, series in stretch.tabulators[0](stretch.extent(min(horizon, FAR))).panels():
                if width < 4 * unit:
                    ages = float(stretch.low) + start + width * NODES
                    distances = np.abs(ages - np.round(ages / float(spacing)) * float(spacing))
                    parts += zip(
                        distances, width * WEIGHTS * (values_at(NODES, len(series)) @ series[:, 0]), strict=True
                    )
    return float(sum(mass * distance**2 for distance, mass in parts if distance < unit))


def _sharpest(delay: Delay, probabilities: Floats, unit: Fraction) -> float:
    """The most that the density puts on one point of the grid, given the probabilities of 1, 2, ... units."""
    spread = probabilities.copy()
    for instant, masses in delay.impulses:
        spread[max(0, math.floor(instant / unit) - 1) : math.ceil(instant / unit)] -= masses.sum()
    return float(spread.max(initial=0))

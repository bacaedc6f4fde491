"""Transients of a process that moves in steps of time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np

from symspn.allowance import afford
from symspn.calculus.graphs import Indices
from symspn.errors import LimitError
from symspn.numeric.estimate import Estimate
from symspn.numeric.markov import Floats
from symspn.numeric.squaring import Span, seconds_to_square
from symspn.process.delay import common_step
from symspn.progress import progress

MOST_WORK = 2e10  # a limit, in nanoseconds or so
SECONDS_A_WORK = 5e-10  # empirical, and low, so that no forecast refuses what would fit
_MOST_ENTRIES = 5e7  # a limit on memory
_MANY_CELLS = 500  # of a lattice; with more, only those of the wanted times are looked at
_MOST_SQUARED = 2000  # a limit on work: the states of a process that leaps to late times
_MOST_LEAPT = 1e12  # steps, whose rounding still leaves three digits
_NEAREST_TICKS = 5  # empirical: those that an interpolating polynomial goes through


class Stepper(Protocol):
    """A process that is observed at the multiples of its `step`, which are its ticks.

    A vector has one row a state, and a column for each case that is followed.
    """

    step: Fraction
    work: float  # of one step, in nanoseconds or so

    @property
    def markings(self) -> Indices:
        """The marking of each state."""

    def initial(self) -> tuple[Floats, Floats]:
        """The vector, and the outputs earned at time 0."""

    def rates(self, vector: Floats) -> Floats:
        """The outputs' rates, leaving out what is earned at instants."""

    def advanced(self, vector: Floats) -> tuple[Floats, Floats, Floats]:
        """The vector after a step, and the outputs earned during it and at its end."""


def steps_until(t: Fraction, step: Fraction) -> int:
    """The number of whole steps until t. A time that is the nearest float to a tick is on it."""
    count = math.ceil(t / step)
    return count if float(count * step) == float(t) else count - 1


def _demand_affordable(work: float, count: int) -> None:
    if work * count > MOST_WORK:
        raise LimitError(
            f"{count:,} steps of time would take about {work * count:.0e} operations, past the limit of "
            f"{MOST_WORK:.0e}; use an earlier time, `steady`, or --method simulation"
        )
    afford(work * count * SECONDS_A_WORK)


def history(stepper: Stepper, count: int, integrations: int, start: Span | None = None) -> tuple[Floats, Floats]:
    """The outputs just after each of the ticks 0 to `count`, and what was earned at each tick itself.

    The first is indexed by the tick, the number of integrations and the output; the second by the tick and the output.
    A `start` of one row stands for all that came up to the tick 0.
    """
    _demand_affordable(stepper.work, count)
    vector, at_once = stepper.initial()
    if count * len(at_once) * (integrations + 2) > _MOST_ENTRIES:
        raise LimitError(f"{count:,} steps of {len(at_once):,} outputs are too many to keep; use an earlier time")
    series = np.zeros((count + 1, integrations + 1, len(at_once)))
    impulses = np.zeros((count + 1, len(at_once)))
    if start is not None:
        vector = start.reached.T.copy()
        at_once = np.zeros(len(at_once))
        series[0, 1:] = start.integrals[:, 0]
    width = float(stepper.step)
    with progress("stepping through time", count) as report:
        for k in range(count + 1):
            if k:
                vector, during, at_once = stepper.advanced(vector)
                series[k] = continued(np.vstack([during / width, series[k - 1, 1:]]), width)
            series[k, 0] = stepper.rates(vector)
            impulses[k] = at_once
            series[k, 1:2] += at_once
            report(k)
            afford()
    return series, impulses


def leapt(stepper: Stepper, counts: Sequence[int], integrations: int) -> list[Span]:
    """The state after each count of steps, by repeated squaring of the matrix of one step."""
    vector, at_once = stepper.initial()
    size = len(vector)
    width = float(stepper.step)
    afford(_seconds_to_leap(stepper, size, max(counts)))
    power = Span(np.eye(size), np.zeros((integrations, size, len(at_once))))
    for k in range(size):
        after, during, at_tick = stepper.advanced(np.eye(size, 1, -k))
        if after.any():  # a layout may have spare states
            power.reached[k] = after[:, 0]
        power.integrals[:, k] = continued(np.vstack([during / width, power.integrals[:, k]]), width)[1:]
        power.integrals[:1, k] += at_tick
    reached = np.tile(vector.T, (len(counts), 1))
    integrals = np.zeros((integrations, len(counts), len(at_once)))
    integrals[:1] = at_once
    for digit in range(max(counts).bit_length()):
        afford()
        if digit:
            power = power.then(power, width * 2 ** (digit - 1))
        named = np.array([count >> digit & 1 for count in counts], dtype=bool)
        reached[named], integrals[:, named] = Span(reached[named], integrals[:, named]).then(power, width * 2**digit)
    return [Span(reached[[k]], integrals[:, [k]]) for k in range(len(counts))]


def _seconds_to_leap(stepper: Stepper, size: int, count: int) -> float:
    if size > _MOST_SQUARED or count > _MOST_LEAPT:
        return math.inf
    return size * stepper.work * SECONDS_A_WORK + seconds_to_square(size, count) / 2


def continued(integrals: Floats, time: float) -> Floats:
    """A constant rate I₀ and its repeated integrals, some time t later: Iₙ(t) = Σ Iₙ₋ₖ(0) tᵏ/k!"""
    terms = [time**k / math.factorial(k) for k in range(len(integrals))]
    return np.array([np.dot(terms[: n + 1], integrals[n::-1]) for n in range(len(integrals))])


class Interpolation(NamedTuple):
    """The `values` of the outputs, one row a time, with what shows whether the ticks resolve them.

    `roughness` is the highest difference of the ticks used. It does not fall with the step if a rise hides inside one.
    `jump` is the change at a point of the lattice that is less than a step from the time. `bend` is how far
    the slope may be off within the first step after one, where rounding the delays spoils it on every grid. A rate of
    firing is extrapolated there, and its `bend` is the roughness as the weights magnify it.
    For some `cells` of the lattice, `at_start` has the firings at the first tick, and `near_start` at the first three.
    """

    values: Floats
    roughness: Floats
    jump: Floats
    bend: Floats
    at_start: Floats
    near_start: Floats
    cells: Indices


def interpolated(
    stepper: Stepper,
    lattice: Fraction,
    integrations: Indices,
    counted: np.ndarray,
    times: Sequence[Fraction],
) -> Interpolation:
    """The outputs at the times. A small process leaps to the cell before each, if that is less work than the steps."""
    cells = np.array([steps_until(t, lattice) for t in times])
    if cells[-1] < _MANY_CELLS:
        return _stepped(stepper, lattice, integrations, counted, times)
    per_cell = int(lattice / stepper.step)
    skipped = [max(0, int(cell) - 1) * per_cell for cell in cells]
    saved = (skipped[-1] - 2 * per_cell * len(times)) * stepper.work * SECONDS_A_WORK
    if _seconds_to_leap(stepper, len(stepper.markings), skipped[-1]) >= saved:
        found = _stepped(stepper, lattice, integrations, counted, times)
        return found._replace(at_start=found.at_start[cells], near_start=found.near_start[cells], cells=cells)
    parts = []
    for t, count, start in zip(times, skipped, leapt(stepper, skipped, integrations.max()), strict=True):
        left = max(t, steps_until(t, stepper.step) * stepper.step) - count * stepper.step
        part = _stepped(stepper, lattice, integrations, counted, [left], start if count else None)
        parts.append([field[-1] for field in part])
    return Interpolation(*map(np.array, zip(*parts, strict=True)))._replace(cells=cells)


def _stepped(
    stepper: Stepper,
    lattice: Fraction,
    integrations: Indices,
    counted: np.ndarray,
    times: Sequence[Fraction],
    start: Span | None = None,
) -> Interpolation:
    """The outputs at the times, by Lagrange's polynomial through the nearest ticks.

    A curve may jump at each multiple of the `lattice`, so the ticks come from the time's own cell of it.

    The outputs that are `counted` include the firings at the ticks, which belong to no side at a jump. The
    tick after a jump is no better, since it takes the samples that would round to 0.
    """
    per_cell = int(lattice / stepper.step)
    columns = np.arange(len(integrations))
    count = steps_until(times[-1], stepper.step) + min(per_cell, 8)
    series, impulses = history(stepper, count, integrations.max(), start)
    at_ticks = series[:, integrations, columns] + impulses * counted / float(stepper.step)
    values = np.zeros((len(times), len(integrations)))
    roughness = np.zeros_like(values)
    jump = np.zeros_like(values)
    bend = np.zeros_like(values)
    for k, t in enumerate(times):
        first = steps_until(t, lattice) * per_cell
        for chosen, skipped in [(~counted, 0), (counted, 2 if per_cell > 2 else 1)]:
            position = max(float(t / stepper.step), first)
            near = np.arange(max(first + skipped, int(position) - 6), min(first + per_cell, len(series)))[:13]
            near = near[np.argsort(np.abs(near - position), kind="stable")[:_NEAREST_TICKS]]
            weights = [np.prod((position - near[near != j]) / (j - near[near != j])) for j in near]
            values[k, chosen] = weights @ at_ticks[near][:, chosen]
            if len(near) > 1 and t > 0:
                roughness[k, chosen] = np.abs(np.diff(at_ticks[np.sort(near)], len(near) - 1, axis=0)[0, chosen])
                if position < near.min():
                    # A density may start as a fractional power, which no polynomial follows on any grid.
                    bend[k, chosen] = roughness[k, chosen] * np.abs(weights).sum() / 2 ** (len(near) - 1)
        if (since := float(t / stepper.step) - first) < 1 and per_cell > 2:
            bend[k] += np.abs(np.diff(at_ticks[first : first + 3], 2, axis=0)[0]) * since * ~counted
        for edge in (first, first + per_cell):
            if edge and abs(t / stepper.step - edge) < 1:
                jump[k] = np.abs(at_ticks[edge] - at_ticks[edge - 1])
    starts = per_cell * np.arange(steps_until(times[-1], lattice) + 1)
    early = sum(impulses[starts + k] for k in range(min(per_cell, 3)))
    return Interpolation(values, roughness, jump, bend, impulses[starts] * counted, early * counted, starts // per_cell)


def total_cdf(
    stepper: Stepper,
    reward: np.ndarray,
    bound: Fraction,
    times: Sequence[Fraction],
    is_exact: bool = False,
    narrow: float = 0,
) -> Estimate:
    """The probability that the accumulated reward is at most the bound, at each time.

    The reward of a marking is earned for a whole step at a time. Above the least reward, it is a whole `gain` of a
    common unit, so the vector gets one column for each amount so far; what passes the bound is dropped. The error is
    only how far a kink between two amounts may put a value off, which finer steps may share. The share
    `narrow` of an atom beside the bound may be none, but spread over less than a step.
    """
    present = sorted({reward[marking] for marking in np.unique(stepper.markings)})
    unit = common_step([value - present[0] for value in present]) or Fraction(1)
    gain = np.array([int((value - present[0]) / unit) for value in reward])[stepper.markings]
    counts = [steps_until(t, stepper.step) for t in times]
    room = [(bound - present[0] * t) / unit / stepper.step for t in times]
    amounts = max(0, min(math.floor(max(room)) + 2, int(gain.max()) * counts[-1])) + 1
    _demand_affordable(stepper.work * (1 + amounts / 8) + 10 * amounts * len(gain), counts[-1])
    if amounts * len(gain) > _MOST_ENTRIES:
        raise LimitError(
            f"a TotalCdf over {amounts:,} amounts in {len(gain):,} states would not fit; use --method simulation"
        )
    vector = np.pad(stepper.initial()[0], [(0, 0), (0, amounts - 1)])
    done = 0
    values, blur = np.zeros((2, len(times)))
    for k, (t, count) in enumerate(zip(times, counts, strict=True)):
        for _ in range(count - done):
            for value in np.unique(gain[gain > 0]):
                vector[gain == value] = np.pad(vector[gain == value], [(0, 0), (min(value, amounts), 0)])[:, :amounts]
            vector = stepper.advanced(vector)[0]
            afford()
        done = count
        part = max(Fraction(0), t / stepper.step - count)
        for value in np.unique(gain):
            masses = vector[gain == value].sum(axis=0)
            whole, rest = divmod(room[k] - int(value) * part, 1)
            values[k] += masses[: max(0, whole + 1)].sum()
            if not is_exact:
                # Every grid may round the bound to the same point. An atom is kept out of the density beside it.
                near = [masses[j] if 0 <= j < amounts else 0 for j in range(whole - 2, whole + 3)]
                if whole >= 0:
                    values[k] += float(rest) * np.median(near[2:])
                blur[k] += 2 * float(max(min(x, 1 - x) for x in (rest, part))) * np.ptp(sorted(near)[:-1])
                blur[k] += narrow * (max(near[1:4]) - np.median(near))
    return Estimate(values, blur)

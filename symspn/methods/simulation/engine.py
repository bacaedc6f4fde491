"""The event loop: one event in every replication at each turn.

The exponential transitions of a marking race as one, with a delay that is drawn anew at each turn. The general ones
have clocks. The sequence in which random numbers are drawn is part of the results for a seed.

Delays with atoms can add up to one instant, as 0.1 + 0.2 and 0.3 do. So each such clock carries a running bound on
its rounding (Higham, "Accuracy and Stability of Numerical Algorithms", 3.3), and times within it count as equal.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from symspn.allowance import seconds_left
from symspn.calculus.graphs import Indices
from symspn.methods.simulation.cache import MarkingCache, distinct_columns
from symspn.methods.simulation.meters import Meters
from symspn.methods.simulation.replications import Replications, Timers
from symspn.methods.simulation.sampling import Sampler, sampling
from symspn.model.columns import Tokens
from symspn.model.expression import Expression
from symspn.numeric.markov import Floats
from symspn.statespace.semantics import Semantics

# The four roundings of a turn: of a delay, its quotient by a speed, the product with another, and the difference.
_ROUNDINGS = 4 * 2.0**-53
_TURN_IN_EVENTS = 1500  # empirical: what a turn costs in Python, however few replications it moves
_LONGEST_INSTANT = 200  # turns, after which a replication that stands still is looked into
_LEAST_MOVING = 0.6  # empirical: when no greater share still moves, the others are put aside


@dataclass
class Tally:
    """What a run saw. Of each transition: how often it fired and drew a delay, and whether it was seen ready to fire.

    Of each charted marking: the `firings` of each transition there, and the `time` spent there.
    `unfinished` counts the replications that a limit on work or time stopped.
    """

    fired: Indices
    drawn: Indices
    ready: np.ndarray
    firings: Indices
    time: Floats
    turns: int = 0
    unfinished: int = 0

    def __add__(self, other: Tally) -> Tally:
        return Tally(*(getattr(self, part.name) + getattr(other, part.name) for part in fields(self)))

    @property
    def events(self) -> int:
        return int(self.fired.sum())

    @property
    def work(self) -> int:
        """In events."""
        return self.events + _TURN_IN_EVENTS * self.turns


def turns_within(work: float, replications: int) -> float:
    """The turns that so much work, in events, pays for."""
    return work / (replications + _TURN_IN_EVENTS)


class Engine:
    """What moves replications of one net on, until `stop` holds in them. `typical` has each general delay's length.

    The `charted` markings keep their numbers in the cache, and a tally tells them apart.
    """

    def __init__(
        self, semantics: Semantics, meters: Meters, stop: Expression | None, charted: Tokens | None = None
    ) -> None:
        self.semantics = semantics
        self.meters = meters
        self._nothing = len(semantics.transitions)  # what fires in a replication that has reached its time
        self.cache = MarkingCache(semantics, stop, meters.describe, meters.crossings)
        self._charted = semantics.initial[:, :0] if charted is None else charted
        self.cache.numbers(self._charted)
        self._general = np.array(semantics.general, dtype=np.intp)
        self.samplings = [sampling(semantics, t) for t in semantics.general]
        self.speeds = [float(semantics.fixed_pace(t) or 1) for t in semantics.general]
        self.typical = [own.typical / speed for own, speed in zip(self.samplings, self.speeds, strict=True)]
        self._policies = [semantics.transitions[t].policy for t in semantics.general]
        self.with_atoms = [k for k, law in enumerate(semantics.laws.values()) if law.has_atoms]
        # One more entry, for the turns at which nothing fires.
        self._resets = [np.append(semantics.resampled_by(t), False) for t in semantics.general]

    def started(self, count: int) -> Replications:
        tokens = np.repeat(self.semantics.initial, count, axis=1)
        totals = np.zeros((self.meters.count, count))
        levels = np.repeat(self.meters.initial_levels[:, None], count, axis=1)
        timers = [
            Timers(np.zeros((1, count)), np.zeros((1, count)), np.zeros(count, np.int32), np.zeros((1, count)))
            for _ in self._general
        ]
        return Replications(tokens, np.zeros(count), totals, levels, timers, np.arange(count), np.zeros((2, count)))

    def run(
        self,
        replications: Replications,
        until: Floats | float,
        rng: np.random.Generator,
        most_turns: float = np.inf,
        shaken: Collection[int] = (),
    ) -> Tally:
        """Move each to its own time, with the firings at that very instant; or as far as the limits let it.

        The delays of the `shaken` clocks are drawn with a random factor.
        """
        cache = self.cache
        count = len(self.semantics.transitions)
        size = self._charted.shape[1]
        draws = [partial(_shaken, own.draw) if k in shaken else own.draw for k, own in enumerate(self.samplings)]
        replications.marking = cache.numbers(replications.marking)
        # One more row, for all the markings that are not charted.
        firings = np.zeros((size + 1, count + 1), dtype=int)
        time = np.zeros(size + 1)
        drawn = np.zeros(count, dtype=int)
        ready = self._ready(replications)
        self._settle(replications, draws, drawn, rng)
        active = np.arange(len(replications.now))
        turns = 0
        while len(active) and turns < most_turns and seconds_left() > 0:
            part = replications.part(active)
            ends = np.broadcast_to(until, len(replications.now))[active]
            for turn in range(1, _LONGEST_INSTANT + 1):
                row = np.minimum(part.marking, size)
                with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                    fired, wait = self._turn(part, ends, rng)
                    self._settle(part, draws, drawn, rng)
                np.add.at(firings.ravel(), row * (count + 1) + fired, 1)
                np.add.at(time, row, wait)
                moving = fired != self._nothing
                if turn % 8 == 1:  # a sample, since looking at all would be slow
                    ready |= cache.pace.array[part.marking[:64]].any(axis=0)
                is_thin = np.count_nonzero(moving) <= _LEAST_MOVING * len(active)
                if is_thin or cache.is_full or turns + turn >= most_turns or (turn % 8 == 0 and seconds_left() <= 0):
                    break
            else:
                self._refuse_traps(part, moving & (part.now == replications.now[active]))
            replications.take_back(active, part)
            active = active[moving]
            turns += turn
            if cache.is_full:
                tokens = cache.tokens.array[replications.marking].T
                cache.clear()
                cache.numbers(self._charted)
                replications.marking = cache.numbers(tokens)
        ready |= self._ready(replications)
        replications.marking = cache.tokens.array[replications.marking].T
        return Tally(firings.sum(axis=0)[:-1], drawn, ready, firings[:-1, :-1], time[:-1], turns, len(active))

    def _ready(self, replications: Replications) -> np.ndarray:
        return self.cache.pace.array[np.flatnonzero(np.bincount(replications.marking))].sum(axis=0) > 0

    def _refuse_traps(self, replications: Replications, stuck: np.ndarray) -> None:
        """Raise if time can never go on in the first replication that is stuck."""
        if stuck.any():
            k = stuck.argmax()
            due = [int((timers.remaining[: timers.held[k], k] <= 0).sum()) for timers in replications.timers]
            self.cache.check_instant(int(replications.marking[k]), due)

    def _turn(self, replications: Replications, until: Floats, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """Let each wait for its next event, and fire it. Returns the transitions that fired, and the waits."""
        cache = self.cache
        marking = replications.marking
        cache.check_classes(marking)
        wait = rng.standard_exponential(len(marking)) * cache.wait.array[marking]
        lot = rng.random(len(marking))
        fired = np.zeros(len(marking), dtype=np.intp)
        for t in range(self._nothing - 1):
            fired += cache.race.array[:, t][marking] <= lot
        paces = []
        for k, timers in enumerate(replications.timers):
            pace = cache.speed.array[:, k][marking]
            if len(timers.remaining) > 1:
                pace = pace * (timers.slots() < cache.servers.array[:, k][marking])
            paces.append(pace)
            soonest = np.where(pace > 0, np.maximum(timers.remaining, 0) / pace, np.inf).min(axis=0)
            fired[soonest < wait] = self._general[k]
            wait = np.minimum(wait, soonest)
        wait = self.meters.crossing(cache, replications, wait, fired)
        self._add_roundings(replications, paces, fired, wait)
        left = until - replications.now
        slack = _ROUNDINGS * (replications.rounded[0] + replications.rounded[1] + until)
        late = ~(wait <= left + slack) | (wait == np.inf)
        if is_any_late := late.any():
            fired[late] = self._nothing
            wait = np.where(late, np.where(left < np.inf, left, 0), wait)
            replications.rounded[1, late] = 0
        self.meters.advance(cache, replications, np.minimum(wait, left))
        replications.now = np.minimum(replications.now + wait, until)
        replications.rounded[0] += replications.now
        for timers, pace in zip(replications.timers, paces, strict=True):
            timers.remaining -= wait * pace
        if sum(len(replications.timers[k].remaining) for k in self.with_atoms) > 1:
            self._break_ties(replications, paces, fired, rng)
        self.meters.count_firings(cache, replications, fired)
        if is_any_late:
            firing = np.flatnonzero(~late)
            marking[firing] = cache.after(marking[firing], fired[firing])
        else:
            replications.marking = cache.after(marking, fired)
        for k, (timers, pace) in enumerate(zip(replications.timers, paces, strict=True)):
            firing = np.flatnonzero(fired == self._general[k])
            timers.remove(firing, timers.first_due(firing, pace))
            if self._resets[k].any():
                timers.held[self._resets[k][fired]] = 0
        return fired, wait

    def _add_roundings(self, replications: Replications, paces: list[Floats], fired: Indices, wait: Floats) -> None:
        """Charge each clock for this turn. The coming instant is as uncertain as the clock that sets it."""
        instant = replications.rounded[1]
        instant *= wait == 0
        for k in self.with_atoms:
            timers = replications.timers[k]
            timers.rounded += timers.remaining
            firing = np.flatnonzero(fired == self._general[k])
            if len(timers.rounded) == 1:
                rounded = timers.rounded[0][firing] / paces[k][firing]
            else:
                rounded = timers.rounded[timers.first_due(firing, paces[k]), firing] / paces[k][0][firing]
            instant[firing] = np.maximum(instant[firing], rounded)

    def _settle(
        self, replications: Replications, draws: list[Sampler], drawn: Indices, rng: np.random.Generator
    ) -> None:
        for k, timers in enumerate(replications.timers):
            busy = self.cache.servers.array[:, k][replications.marking]
            inherited = replications.rounded[1] * self.speeds[k] if k in self.with_atoms else None
            drawn[self._general[k]] += timers.settle(self._policies[k], busy, draws[k], rng, inherited)

    def _break_ties(
        self, replications: Replications, paces: list[Floats], fired: Indices, rng: np.random.Generator
    ) -> None:
        """Where clocks of several transitions are due, draw the one that goes first, and enter it in `fired`."""
        is_set = np.zeros(len(fired), dtype=bool)
        for k in self.with_atoms:
            is_set |= fired == self._general[k]
        due = np.zeros((len(paces), len(fired)), dtype=np.intp)
        for k in self.with_atoms:
            timers = replications.timers[k]
            slack = _ROUNDINGS * (timers.rounded + replications.rounded[1] * paces[k])
            is_due = (timers.remaining <= slack) & is_set
            timers.remaining[is_due] = 0
            due[k] = (is_due & (paces[k] > 0)).sum(axis=0)
        tied = np.flatnonzero((due > 0).sum(axis=0) > 1)
        if not len(tied):
            return
        cases = np.vstack([replications.marking[tied], due[:, tied]])
        first, which = distinct_columns(cases)
        ties = [self.cache.tie(marking, counts) for marking, *counts in cases.T[first].tolist()]
        sums = np.reshape(ties, (-1, len(due)))[which]
        fired[tied] = self._general[(sums[:, :-1] <= rng.random((len(tied), 1)) * sums[:, -1:]).sum(axis=1)]


def _shaken(draw: Sampler, rng: np.random.Generator, count: int) -> Floats:
    return draw(rng, count) * rng.uniform(0, 2, count)

"""What the spread of the replications leaves out of a long run: all that can happen, and has not yet been seen."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symspn.calculus.graphs import Indices, Mask
from symspn.methods.simulation.engine import Tally
from symspn.methods.simulation.intervals import RULE_OF_THREE, Sample
from symspn.methods.simulation.jobs import FEWEST_FIRINGS
from symspn.methods.simulation.outlook import Outlook
from symspn.numeric.markov import Floats


@dataclass(frozen=True)
class Doubts:
    """The doubts about the long run of one job. Each is an array over the primitives, to be added to their errors."""

    outlook: Outlook

    @cached_property
    def closed(self) -> Mask | None:
        """The markings in which the net surely ends up, if they are known."""
        timing = self.outlook.timing
        if timing is None or timing.doubtful:
            return None
        return np.isin(np.arange(len(timing.graph)), np.concatenate([part.markings for part in timing.closed]))

    @cached_property
    def extremes(self) -> tuple[Floats, Floats]:
        """The range of each primitive's long-run value."""
        twin = self.outlook.twin
        if twin is None or self.outlook.timing is None:
            endless = np.full(len(self.outlook.job.primitives), np.inf)
            return -endless, endless
        return twin.extremes(twin.occupied if self.closed is None else self.closed)

    def farthest(self, mean: Floats) -> Floats:
        """How far the long-run value can be from the mean at all."""
        low, high = self.extremes
        return np.maximum(np.abs(high - mean), np.abs(mean - low))

    def of_outsiders(self, means: Floats, is_outside: Mask) -> tuple[Floats, Floats]:
        """Replications outside the closed classes may end anywhere in the range. Returns their means within it too."""
        if not is_outside.any():
            return means, np.zeros(len(means))
        low, high = (edge[:, None] for edge in self.extremes)
        means = np.where(is_outside, np.clip(means, low, high), means)
        return means, (np.maximum(high - means, means - low) * is_outside).mean(axis=1)

    def of_classes(self, mean: Floats, markings: Indices) -> Floats:
        """A closed class in which few of the replications are may have a larger share."""
        timing, twin = self.outlook.timing, self.outlook.twin
        if timing is None or twin is None or len(timing.closed) < 2:
            return 0 * mean
        counts = np.bincount(markings, minlength=len(timing.graph))
        scarce = np.zeros(len(counts), dtype=bool)
        for part in timing.closed:
            scarce[part.markings] |= counts[part.markings].sum() < FEWEST_FIRINGS or timing.shares_markings()
        if not scarce.any():
            return 0 * mean
        return RULE_OF_THREE / len(markings) * np.abs(np.array(twin.extremes(scarce)) - mean).max(axis=0)

    def of_exits(self, mean: Floats, markings: Indices) -> Floats:
        """Replications that only a doubtful race keeps from the closed classes may end there after all.

        Under pri that is no doubt once many have won: those that are left keep a sample that is too long to win.
        """
        timing, twin = self.outlook.timing, self.outlook.twin
        if timing is None or twin is None or not timing.doubtful:
            return np.zeros(len(mean))
        ends = np.isin(np.arange(len(timing.graph)), np.concatenate([part.markings for part in timing.closed]))
        waiting = np.isin(markings, np.flatnonzero(ends), invert=True).mean()
        keep_samples = all(timing.graph.semantics.transitions[t].policy.restarts for t in timing.doubtful)
        if keep_samples and (1 - waiting) * len(markings) >= FEWEST_FIRINGS:
            return np.zeros(len(mean))
        return waiting * np.abs(np.array(twin.extremes(ends)) - mean).max(axis=0)

    def of_firings(
        self, sample: Sample, noise: Floats, seen: Tally, last: Tally, time: float, tails: dict[int, float]
    ) -> Floats:
        """For each transition, what its count may still do to the means, beyond their `noise`.

        An edge that recurs and has fired c times in all the replications' `time` may be off by 2√c or by 3 firings.
        One that is passed only on the way to the long run may lead 3 more replications elsewhere.
        A clock that is young in all replications at once has yet to fire at its usual pace.
        """
        doubts = np.zeros((len(seen.fired), len(noise)))
        if (twin := self.outlook.twin) is None:
            return doubts
        values = twin.relative_values(twin.fitted(seen), seen, 1 / time, sample.mean)
        effects = twin.effects(values) / time
        counts = twin.counts(seen)[:, None]
        recurs = twin.is_tried(last) & self._may_recur
        recurring = np.hypot(np.maximum(noise, 2 * np.sqrt(counts) * effects), RULE_OF_THREE * effects) - noise
        passing = RULE_OF_THREE / sample.count * effects * (counts < FEWEST_FIRINGS)
        by_edge = np.where(recurs[:, None], recurring * (counts < sample.count), passing)
        np.maximum.at(doubts, twin.via, by_edge * twin.is_tried(seen)[:, None])
        due = twin.exposure(seen)
        for t, share in tails.items():
            edges = recurs & (twin.via == t)
            doubts[t] += share * np.maximum(due - counts[:, 0], 0)[edges] @ effects[edges]
        return np.minimum(doubts, self.farthest(sample.mean))

    def of_tails(self, mean: Floats, last: Tally, time: float, tails: dict[int, float]) -> Floats:
        """For each transition, what the time in delays longer than a stage could do. `time` is that of the stage."""
        engine = self.outlook.job.engine
        doubts = np.zeros((len(last.fired), len(mean)))
        farthest = self.farthest(mean)
        size = np.where(farthest < np.inf, farthest, np.abs(mean))
        for t, own, speed in zip(engine.semantics.general, engine.samplings, engine.speeds, strict=True):
            share = tails.get(t, 0)
            if engine.semantics.transitions[t].policy.restarts:  # its attempts may fill all the time
                doubts[t] = min(1, 2 * share) * size
            else:
                doubts[t] = min(1, share * own.mean / speed * last.fired[t] / time) * size
        return doubts

    @cached_property
    def _may_recur(self) -> Mask | bool:
        """The edges of the twin from markings that the long run passes, or all if those are unknown."""
        timing, twin = self.outlook.timing, self.outlook.twin
        if timing is None or twin is None or self.closed is None:
            return True
        edges = np.concatenate([part.edges for part in timing.closed])
        return np.isin(np.flatnonzero(timing.possible), edges)

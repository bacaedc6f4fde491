"""Long-run measures by simulation.

A long-run measure is the mean, over independent replications, of each one's average since the warm-up. The rule that
ends the warm-up is our own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from symspn.allowance import processor_time, seconds_left
from symspn.errors import LimitError
from symspn.methods.simulation.doubts import Doubts
from symspn.methods.simulation.engine import Tally, turns_within
from symspn.methods.simulation.intervals import Sample, has_drifted, lasting_spread
from symspn.methods.simulation.jobs import (
    AIM,
    FEWEST_FIRINGS,
    Effort,
    Job,
    marking_shares,
    note_rare,
    note_tails,
    note_unseen,
)
from symspn.methods.simulation.offsets import doubt_of_offsets, rigid_clocks
from symspn.methods.simulation.outlook import Outlook, share_on_the_way
from symspn.methods.simulation.replications import Replications
from symspn.methods.simulation.stages import Stage, stage_of
from symspn.methods.workers import mapped
from symspn.model.columns import Tokens
from symspn.model.primitives import Throughput
from symspn.numeric.estimate import Estimate
from symspn.numeric.markov import Floats
from symspn.progress import progress
from symspn.statespace.marking import Marking

_GROUP = 2048  # empirical: replications enough to hide the cost of a turn in Python
_SMALL_GROUP = 512  # empirical: for a run that must get far with little work; fewer would hardly get further
_LONG_ROUND = 200  # empirical: the instants in a round of locked cycles that calls for small groups
_MOST_GROUPS = 512  # a limit on memory
_MOST_STAGES = 200  # a limit on work, for a net in which time passes with few events
_PILOT = 64  # replications, whose first few events give the length of the first stage
_MEASURE_BAR = 3  # empirical: the standard errors by which a measure must change to have drifted
_TOKEN_BAR = 3.5  # the same for the places, of which there are more
_STALLED = 0.93  # empirical: a stage that leaves more of an error has not helped; twice the time should leave 0.71
_LOCKED_ROUNDS = 2  # a stage this long ends at times that are spread over a whole round of locked cycles
# A stage begins at a sum of three uniform times, each 1/7.5 of its length wide, and each damps a period as sin(x)/x.
_EVEN_ROUNDS = 7.5 / math.pi
_NEXT_STAGE = 2.6  # empirical: the cost of a stage and its checks, over that of the stage before


@dataclass
class _Verdict:
    """The result after a stage. Its error is the `noise` of the replications and the `doubt` of what they leave out."""

    sample: Sample
    noise: Floats
    doubt: Floats
    tokens: Tokens
    notes: list[str] = field(default_factory=list)

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.sample.mean, self.noise + self.doubt)


def long_run(outlook: Outlook, effort: Effort, executor: Any) -> tuple[Estimate, dict[Marking, float]]:
    """The primitives in the long run, and the share of each marking."""
    is_small = effort.is_brief or (outlook.timing is not None and outlook.timing.locked_classes > _LONG_ROUND)
    count = _SMALL_GROUP if is_small else _GROUP * int(np.clip(2 * math.sqrt(effort.scale), 2, 32))
    verdicts = []
    while True:
        run = _Run(outlook, effort, executor, count)
        verdicts.append(run.verdict())
        if not run.wants_more:
            break
        count = min(_MOST_GROUPS * _GROUP, 4 * count)
    best = min(reversed(verdicts), key=lambda verdict: verdict.estimate.worst)
    sample = best.sample
    if share := share_on_the_way(outlook.job.problem, best.tokens):
        best.doubt = best.doubt + share * np.maximum(1, np.abs(sample.mean))
        if share > effort.tolerance / 10:
            best.notes.append(
                "replications ended in markings that the net may leave for good, at a level that they had not "
                "reached; the errors are wider by their share, and the long run may be quite different"
            )
    effort.replications += sample.count
    effort.notes += best.notes
    is_unseen = (sample.least == 0) & (sample.most == 0) & (best.doubt <= best.noise)
    note_unseen(effort, outlook.job.primitives, is_unseen, best.estimate.error)
    return best.estimate, marking_shares(outlook.job.problem, best.tokens)


class _Run:
    """Groups of replications, in stages that double in length.

    The warm-up is over once a stage looks like the one before it, in the measures and in the tokens at its end.
    The run goes on while that helps, until the error is small enough with all that is still in doubt.
    """

    def __init__(self, outlook: Outlook, effort: Effort, executor: Any, count: int) -> None:
        self._outlook = outlook
        self._job = job = outlook.job
        self._effort = effort
        self._executor = executor
        self._doubts = Doubts(outlook)
        self._groups = [job.engine.started(min(count, _GROUP)) for _ in range(math.ceil(count / _GROUP))]
        self._count = count
        self._round = 0 if outlook.timing is None else outlook.timing.locked_classes
        pilot = job.engine.started(_PILOT)
        self._last = job.engine.run(pilot, np.inf, job.stream(4), 16)
        self._end = (float(np.median(pilot.now)) or 1.0) / 2
        self._seen: Tally | None = None
        self._means = self._before = self._tokens = self._totals = np.zeros((0, 0))
        self._is_outside = np.zeros(self._count, dtype=bool)
        self._warm_stages = 0
        self._drifts = True
        self._time = self._stage_time = 0.0
        self._offsets: Floats | None = None
        self.wants_more = False

    def verdict(self) -> _Verdict:
        effort = self._effort
        found = earlier = None
        with progress("simulating events") as report:
            for stage in range(_MOST_STAGES):
                began = processor_time()
                if not self._advance(stage):
                    break
                report(effort.events)
                is_last = self._is_last(processor_time() - began) or stage == _MOST_STAGES - 1
                is_ripe = self._warm_stages > 1 and not effort.is_brief
                if is_last or is_ripe or (self._warm_stages and effort.is_hurried and not effort.is_brief):
                    earlier, found = found, self._judged()
                    if is_last or (is_ripe and self._is_done(found, earlier)):
                        return found
                elif found is not None and effort.has_waited and self._offsets is not None and self._offsets.any():
                    return found  # the cycles drift, and would take long to sweep their offsets
        return found if found is not None and not self._drifts else self._judged()

    def _advance(self, stage: int) -> bool:
        """Run one more stage. Returns whether it was finished."""
        effort = self._effort
        turns = 100 * Effort.MOST / _GROUP
        if effort.is_brief:
            turns = turns_within(self._job.brief_work - (self._seen.work if self._seen else 0), self._count)
        is_outside = self._outsiders()
        step = partial(_stage, self._job, 2 * self._end, stage, turns)
        groups, tallies, parts = zip(*mapped(step, list(enumerate(self._groups)), self._executor), strict=True)
        tally = reduce(add, tallies)
        # Neither an idle stage nor the turns of a small group are free.
        effort.events += tally.work if self._count < _GROUP else max(tally.events, self._count * 50)
        if tally.unfinished:
            if not effort.is_hurried:
                raise LimitError(
                    f"a replication took more than {turns:.0e} events before t = {2 * self._end:.3g}; "
                    "its rates may grow without bound"
                )
            return False
        self._end *= 2
        self._groups = list(groups)
        self._last = tally
        self._seen = tally if self._seen is None else self._seen + tally
        sums = np.hstack(parts)
        self._stage_time = float(sums[-1].sum())
        self._time += self._stage_time
        self._before, self._means = self._means, sums[:-1] / sums[-1]
        tokens = np.hstack([np.vstack([group.marking, group.levels]) for group in groups])
        # What is left of a round of locked cycles shows for long, since there is no noise to hide it.
        ripple = effort.tolerance / 10 if self._round else 0
        self._drifts = bool(
            stage == 0
            or has_drifted(self._before, self._means, _MEASURE_BAR, ripple).any()
            or has_drifted(self._tokens, tokens, _TOKEN_BAR).any()
            or 0 < tally.events < _LOCKED_ROUNDS * self._round * self._count
        )
        self._tokens = tokens
        is_warm = not self._drifts and (effort.is_long or not len(self._rare()))
        self._warm_stages = self._warm_stages + 1 if is_warm else 0
        # The first warm stage still counts as warm-up, and so does one that began with replications on their way.
        if self._warm_stages > 2 and (is_outside == self._is_outside).all():
            self._totals = self._totals + sums
        else:
            self._totals, self._is_outside = sums, is_outside
        return True

    def _outsiders(self) -> np.ndarray:
        """The replications that are known not to be in a closed class."""
        closed = self._doubts.closed
        if closed is None:
            return np.zeros(self._count, dtype=bool)
        return ~closed[self._job.engine.cache.numbers(np.hstack([group.marking for group in self._groups]))]

    def _rare(self) -> np.ndarray:
        """The transitions that have hardly fired, where there is no graph to tell what they would do."""
        if self._seen is None or self._outlook.timing is not None:
            return np.zeros(0, dtype=int)
        return np.flatnonzero(self._last.ready & (self._seen.fired < FEWEST_FIRINGS))

    def _unreached(self, seen: Tally) -> list[int]:
        """The timed transitions that were never ready, where a level that no replication came to may enable them."""
        levels, semantics = self._job.problem.levels, self._job.problem.semantics
        if levels is None or levels.without_levels() is not None:
            return []
        crossings = {semantics.numbers[name] for level in levels.levels.values() for name in level.crossings}
        idle = np.flatnonzero(~seen.ready & (seen.fired == 0) & ~semantics.immediate)
        return [t for t in idle.tolist() if t not in crossings]

    def _is_last(self, seconds: float) -> bool:
        if self._effort.is_brief:
            return self._last.work * (1 + _NEXT_STAGE) > self._job.brief_work
        return self._effort.is_spent or _NEXT_STAGE * seconds > seconds_left()

    def _is_done(self, found: _Verdict, earlier: _Verdict | None) -> bool:
        effort = self._effort
        if effort.is_enough(found.estimate):
            return True
        if earlier is None:
            return False
        mean, error = found.estimate
        # The share outside the closed classes falls exponentially with the time, and other doubts as a power of it.
        stages = effort.room if self._is_outside.any() else math.log2(effort.room)
        is_falling = found.doubt < earlier.doubt
        ratio = np.divide(found.doubt, earlier.doubt, out=np.ones(len(mean)), where=is_falling)
        final = Estimate(mean, np.nan_to_num(found.doubt) * ratio**stages).scaled_error
        is_hopeless = (found.doubt > found.noise) & (~is_falling | (final > effort.tolerance))
        # Replications that end in different closed classes, or at different offsets, never come to agree.
        is_stuck = (found.noise > _STALLED * earlier.noise) & (found.doubt <= found.noise)
        is_hopeless |= is_stuck & (found.estimate.scaled_error <= AIM * effort.tolerance)
        if effort.has_waited and effort.is_enough(Estimate(mean, np.where(is_hopeless, 0, error))):
            return True
        is_stuck &= Estimate(mean, found.noise).scaled_error > AIM * effort.tolerance
        is_stuck &= self._warm_stages > 3 or lasting_spread(self._before, self._means) > 0
        self.wants_more = bool(is_stuck.any()) and len(self._groups) < _MOST_GROUPS
        return self.wants_more

    def _judged(self) -> _Verdict:
        if self._drifts or self._seen is None:
            return self._unsettled()
        job, doubts, effort = self._job, self._doubts, self._effort
        tokens = self._tokens[: len(job.problem.semantics.places)].astype(np.int64)
        means, outside = doubts.of_outsiders(self._totals[:-1] / self._totals[-1], self._is_outside)
        sample = Sample.of(means)
        units = np.array([1 / self._totals[-1].mean() if Throughput.matches(p) else 1 for p in job.primitives])
        noise = sample.half_width(units)
        if effort.is_brief:  # a check must not hang on having seen a rare event
            noise += sample.unseen(units)
        if effort.is_brief or self._warm_stages < 2 or self._round:  # the last change may be more than noise
            noise += np.abs(self._means.mean(axis=1) - self._before.mean(axis=1))
        if self._round and self._last.events:  # the stages' ends favour one part of the round, in all replications
            rounds = self._last.events / (self._round * self._count)
            noise += means.std(axis=1) * min(1, _EVEN_ROUNDS / rounds) ** 3
        tails = self._outlook.unseen_tails(self._last, self._count, self._end / 2)
        firings = doubts.of_firings(sample, noise, self._seen, self._last, self._time, tails)
        long = doubts.of_tails(sample.mean, self._last, self._stage_time, tails)
        markings = job.engine.cache.numbers(tokens)
        classes = doubts.of_classes(sample.mean, markings) + doubts.of_exits(sample.mean, markings)
        found = _Verdict(sample, noise, outside + firings.max(axis=0) + long.max(axis=0) + classes, tokens)
        offsets = self._of_offsets(sample)
        found.doubt = np.minimum(found.doubt + offsets, doubts.farthest(sample.mean))

        is_felt = partial(np.less, np.maximum(noise, effort.tolerance / 3 * np.abs(sample.mean)))
        notes = Effort(effort.tolerance, notes=found.notes)
        names = job.problem.semantics.names
        rare = is_felt(firings).any(axis=1)
        if is_felt(outside).any() or self._is_outside.mean() > effort.tolerance:  # the markings' shares feel it too
            rare |= self._last.ready & (self._seen.fired < FEWEST_FIRINGS)
            found.notes.append(
                f"{self._is_outside.mean():.1%} of the replications had not yet entered a closed class, where the long "
                "run is spent; the errors are wider by all that they could come to there"
            )
        if is_felt(classes).any():
            found.notes.append("a closed class was seldom or never entered; the errors are wider by what it could add")
        if is_felt(offsets).any():
            found.notes.append(
                "cycles of nearly constant delays may drift or mix too slowly for the simulation to see all their "
                "offsets; the errors are wider by what other offsets give"
            )
        note_rare(notes, names(np.flatnonzero(rare)))
        uncounted = [*self._rare(), *self._unreached(self._seen)]
        note_rare(notes, names(t for t in uncounted if not rare[t]), is_counted=False)
        note_tails(notes, names(np.flatnonzero(is_felt(long).any(axis=1))))
        return found

    def _of_offsets(self, sample: Sample) -> Floats:
        effort = self._effort
        if not (shaken := rigid_clocks(self._outlook, self._groups[0])):
            return np.zeros(len(sample.mean))
        work = self._job.brief_work if effort.is_brief else Effort.MOST * effort.scale
        end = self._end / 2 if effort.is_brief else self._end
        if (doubt := doubt_of_offsets(self._outlook, shaken, sample, end, work)) is not None:
            self._offsets = doubt
        return self._doubts.farthest(sample.mean) if self._offsets is None else self._offsets

    def _unsettled(self) -> _Verdict:
        """All that is known then is the range."""
        effort = self._effort
        low, high = self._doubts.extremes
        why = f"the simulation had not settled after {effort.events:.1e} events, at t = {self._end:.3g}"
        if self._outlook.timing is None:
            why += ": the net may have no steady state, as when a queue grows for ever, or reach it too slowly"
            if not effort.is_hurried:
                raise LimitError(f"{why}. Use `transient`")
        means = self._means if self._seen else np.zeros((len(low), self._count))
        sample = Sample.of(np.clip(means, low[:, None], high[:, None]))
        tokens = np.hstack([group.marking for group in self._groups])
        note = f"{why}; the errors span all the values that the measures can take"
        return _Verdict(sample, np.zeros(len(low)), self._doubts.farthest(sample.mean), tokens, [note])


def _stage(job: Job, end: float, stage: int, turns: float, group: tuple[int, Replications]) -> Stage:
    number, replications = group
    return stage_of(job, replications, end, job.stream(0, number, stage), turns)

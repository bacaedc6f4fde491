"""Mean times by simulation: the mean of independent first passages."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from symspn.errors import LimitError
from symspn.methods.simulation.engine import Tally, turns_within
from symspn.methods.simulation.intervals import RULE_OF_THREE, Sample
from symspn.methods.simulation.jobs import (
    FEWEST_FIRINGS,
    Batch,
    Effort,
    Job,
    note_rare,
    note_tails,
    repeated,
)
from symspn.methods.simulation.outlook import Outlook
from symspn.numeric.estimate import SAFETY, Estimate
from symspn.numeric.markov import Floats

_GROUP = 2048  # empirical: replications enough to hide the cost of a turn in Python
_SELDOM = 100  # a clock that is cut short in fewer than one of so many replications runs to its end


def mean_time(outlook: Outlook, effort: Effort, executor: Any) -> Estimate:
    """It is infinite if one replication dies on the way."""
    job = outlook.job
    turns = int(turns_within(job.brief_work, _GROUP // 4) if effort.is_brief else Effort.MOST / _GROUP)
    found, ([times], tally) = repeated(partial(_passages, job, turns), partial(_mean, outlook), effort, executor)
    if times.most[0] == np.inf:
        return Estimate(np.inf, 0)
    if found is None:
        above = f"{job.passage} is above {times.mean[0]:.3g}"
        why = f"{tally.unfinished:,} of {_GROUP:,} replications had not got there after {tally.turns:,} events each"
        if not effort.is_hurried:
            raise LimitError(f"{above}, or infinite: {why}. Use an analytic method, or Reached(...)")
        effort.notes.append(f"{above}, but by how much is unknown: {why}")
        return Estimate(times.mean[0], np.inf)
    [value], [error] = found
    names = job.problem.semantics.names
    is_felt = _doubts(outlook, times, tally) > max(times.half_width(0)[0], effort.tolerance / 3 * value)
    note_rare(effort, names(np.flatnonzero(is_felt)))
    if outlook.timing is None:
        note_rare(effort, names(np.flatnonzero(tally.ready & (tally.fired < FEWEST_FIRINGS) & ~is_felt)), False)
    tails = outlook.unseen_tails(tally, times.count // _SELDOM, float(times.most[0]))
    tails = {t: share for t, share in tails.items() if tally.fired[t] and share > effort.tolerance / 3}
    note_tails(effort, names(tails))
    return Estimate(value, error + SAFETY * value * sum(x / (1 - x) if x < 1 else np.inf for x in tails.values()))


def _passages(job: Job, turns: int, number: int) -> Batch:
    """A group's times to the target, as far as it got."""
    cache = job.engine.cache
    replications = job.engine.started(_GROUP)
    tally = job.engine.run(replications, np.inf, job.stream(1, number), turns)
    times = Sample.of(replications.now[None])
    markings = cache.numbers(replications.marking)
    if not (cache.stopped.array[markings] | cache.pace.array[markings].any(axis=1)).all():  # one is dead
        return [replace(times, most=np.array([np.inf]))], replace(tally, unfinished=0)
    return [times], tally


def _mean(outlook: Outlook, samples: list[Sample], tally: Tally) -> tuple[Estimate, np.ndarray | bool]:
    [times] = samples
    if np.isinf(times.most):
        return Estimate(times.most, np.zeros(1)), False
    noise = times.half_width(0)
    doubt = _doubts(outlook, times, tally).max(initial=0)
    return Estimate(times.mean, noise + doubt), doubt > noise


def _doubts(outlook: Outlook, times: Sample, tally: Tally) -> Floats:
    """For each transition, what its firings that were seldom or never seen could add to the mean."""
    doubts = np.zeros(len(tally.fired))
    if (twin := outlook.twin) is not None:
        values = twin.relative_values(twin.fitted(tally), tally, 0)
        counts = twin.counts(tally)
        # Where the pace is exact, it says how many firings are missing.
        missing = np.where(twin.is_general, np.inf, SAFETY * twin.exposure(tally) + counts)
        missing = np.minimum(missing, RULE_OF_THREE) * twin.is_tried(tally) * (counts < FEWEST_FIRINGS)
        np.maximum.at(doubts, twin.via, missing * twin.effects(values)[:, 0] / times.count)
    return doubts

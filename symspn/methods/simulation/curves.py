"""Transient measures by simulation: means over independent replications, each read at all the times."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from symspn.allowance import processor_time, seconds_left
from symspn.errors import LimitError
from symspn.methods.base import Times
from symspn.methods.simulation.engine import Engine, Tally, turns_within
from symspn.methods.simulation.intervals import RULE_OF_THREE, Sample
from symspn.methods.simulation.jobs import DEFAULT_TOLERANCE, Batch, Effort, Job, note_rare, note_unseen, repeated
from symspn.methods.simulation.outlook import Outlook
from symspn.methods.simulation.rates import GROUPS, Windows, lattice_of
from symspn.methods.simulation.replications import Replications
from symspn.model.expression import Expression
from symspn.model.primitives import Throughput, TotalCdf, kind_of
from symspn.numeric.estimate import Estimate
from symspn.numeric.markov import Floats

_BATCH = 8192  # empirical: replications enough to hide the cost of a turn in Python
_FEW_SAMPLES = 100  # empirical: with fewer in a peak, no window shows its height
_FAINT = 1e-3  # empirical: nor does one with less probability, against the noise of the density below it
_PILOT = 2 * GROUPS  # replications, which show what a batch would cost
_NO_TIME = 1e-30  # stands for a last time of 0, which has no inverse
_MOST_OBSERVED = 2e7  # a limit on memory: the values that one batch observes
_ON_BOUND = 1e-11  # a total this near to the bound of a TotalCdf, relatively, is taken to be on it


def curves(outlook: Outlook, times: Times, effort: Effort, executor: Any) -> Estimate:
    """The primitives of the job, as primitives × times."""
    job = outlook.job
    count = min(_BATCH, int(_MOST_OBSERVED / (len(times) * len(job.primitives))))
    count = GROUPS * max(8, count // GROUPS)
    simulated = found = None
    if effort.is_hurried:
        simulated = SimulatedCurves(outlook, times, _PILOT, effort.is_brief)
        began = processor_time()
        if (pilot := simulated.pilot()) is None:
            effort.notes.append(f"the simulation did not get to t = {float(times[-1]):g}, so the errors are ranges")
            return simulated.ranges()
        samples, tally = pilot
        work = (
            job.brief_work if effort.is_brief else tally.work * seconds_left() / 2 / (processor_time() - began + 1e-6)
        )
        each = tally.events / _PILOT + 4 * len(times) * len(job.primitives)  # as `repeated` counts
        count = min(count, GROUPS * int((work - 2 * tally.work) / each / GROUPS))
    if count > _PILOT:
        larger = SimulatedCurves(outlook, times, count, effort.is_brief)
        found, batches = repeated(larger.batch, larger.estimate, effort, executor)
        if found is not None:
            simulated, (samples, tally) = larger, batches
    assert simulated is not None
    if found is None:
        found = simulated.estimate(samples, tally)[0]
        effort.events += tally.events
        effort.replications += _PILOT
    is_wider = simulated.is_mostly_unseen(samples[0], tally, found) & (found.scaled_error > effort.tolerance)
    note_unseen(effort, job.primitives, (found.value == 0) & ~is_wider, found.error)
    for primitive in (p for p, where in zip(job.primitives, is_wider, strict=True) if where.any()):
        effort.notes.append(
            f"{primitive} can take values far from those that were seen; its errors are wider by what they could add"
        )
    if outlook.timing is None and times[-1] and not is_wider.any():
        semantics = job.problem.semantics
        never = sorted({*np.flatnonzero(tally.ready & (tally.fired == 0)).tolist()} - {*semantics.general})
        note_rare(effort, semantics.names(t for t in never if t not in job.engine.meters.crossings), is_counted=False)
    return found


class SimulatedCurves:
    """The batches and the estimator of a transient.

    A batch's first sample is primitives × times. An X whose transition is not exponential has no rate to read off, so
    it is `_windowed`: it has two more samples, those of `Windows.observed`.
    """

    def __init__(self, outlook: Outlook, times: Times, count: int, is_brief: bool) -> None:
        self._job = job = outlook.job
        self._twin = outlook.twin
        self._is_whole = outlook.timing is not None
        self._times = [float(t) for t in times]
        self._count = count
        self._is_brief = is_brief
        engine, semantics = job.engine, job.problem.semantics
        exponential = [t for t, own in enumerate(semantics.transitions) if not (own.is_general or own.is_immediate)]
        rates = {name: float(semantics.fixed_pace(t) or 0) for name, t in semantics.numbers.items() if t in exponential}
        self._windowed = [p for p in job.primitives if Throughput.matches(p) and p.operands[0].value not in rates]
        self._units = np.array([_unit(p, rates, np.array(self._times)) for p in job.primitives])
        if self._windowed:
            lengths = [*engine.typical, *(1 / rate for rate in rates.values() if rate)]
            if outlook.timing is not None:  # a rate that depends on the marking counts at its highest
                graph = outlook.timing.graph
                paces = graph.pace.at(np.flatnonzero(graph.is_exponential())).map(float, float)
                lengths += [1 / paces.max()] if len(paces) else []
            peaks = [own.narrowest / speed for own, speed in zip(engine.samplings, engine.speeds, strict=True)]
            lattice = None if job.problem.levels else lattice_of(semantics)
            is_singular = any(own.is_singular for own in engine.samplings)
            self._windows = Windows(times, lengths, lattice, min(peaks, default=np.inf), is_brief, is_singular)
            self._is_on_lattice = np.array([not lattice or t % lattice == 0 for t in times])

    def batch(self, number: int) -> Batch:
        engine = self._job.engine
        rng = self._job.stream(2, number)
        most_turns = Effort.MOST / (self._count if self._count > _PILOT else _BATCH)
        shortest = min([length for length in engine.typical if length] or [self._times[-1] or 1])
        may_be_far = self._times[-1] > shortest * most_turns
        if self._count > _PILOT:
            if number == 0 and may_be_far:  # a few find out cheaply
                advance(engine, engine.started(4), self._times[-1], self._job.stream(5), most_turns)
        elif self._is_brief:
            most_turns = turns_within(self._job.brief_work, self._count) + 2 * len(self._times)
        elif not may_be_far:
            most_turns = np.inf  # the allowance ends it
        counters = {primitive: self._windows.counter() for primitive in self._windowed}
        engine.meters.listeners = {primitive: partial(self._windows.count, x) for primitive, x in counters.items()}
        replications = engine.started(self._count)
        observed = np.zeros((*self._units.shape, self._count))
        tally = engine.run(engine.started(0), 0, rng)
        for k, t in enumerate(self._times):
            tally += advance(engine, replications, t, rng, most_turns - tally.events / self._count)
            if tally.unfinished:
                break
            for row, primitive in zip(observed, self._job.primitives, strict=True):
                if primitive not in counters:
                    row[k] = _reading(self._job, replications, primitive)
        if counters:
            tally += advance(engine, replications, self._windows.edges[-1], rng, most_turns)
        engine.meters.listeners = {}
        windowed = [sample for counter in counters.values() for sample in self._windows.observed(counter, self._count)]
        return [Sample.of(observed), *windowed], tally

    def estimate(self, samples: list[Sample], tally: Tally) -> tuple[Estimate, np.ndarray]:
        plain, *windowed = samples
        beyond = self._beyond(plain, tally)
        estimate = Estimate(plain.mean.copy(), plain.half_width(self._units, beyond))
        if self._is_brief:  # a check must not hang on having seen a rare event
            estimate.error[:] += np.maximum(plain.unseen(self._units), beyond)
        # All the work that is allowed would not bring these down to the default tolerance.
        hopeless = DEFAULT_TOLERANCE * Effort.MOST / Effort.SOME
        is_stuck = self.is_mostly_unseen(plain, tally, estimate) & (estimate.scaled_error > hopeless)
        for primitive, rates, instants in zip(self._windowed, windowed[::2], windowed[1::2], strict=True):
            k = self._job.primitives.index(primitive)
            worth = 1 if self._twin is None else float(np.abs(self._twin.worth[:, k]).max(initial=0)) or 1
            (values, errors), is_stuck[k] = self._windows.best(rates, instants, plain.count, worth)
            if (spike := worth * self._spike(plain.count)) > np.min(errors):
                is_stuck[k] |= spike > errors
                errors = np.where(spike > errors, errors + spike, errors)
            if self._is_brief:
                errors = np.where(self._may_have_impulses & np.isfinite(values), np.inf, 2 * errors)
            estimate.value[k], estimate.error[k] = values, errors
        return estimate, is_stuck

    def _spike(self, count: int) -> float:
        """The height of a peak in a density that so many replications hardly sample. It may lie at any time."""
        engine = self._job.engine
        spikes = zip((own.spike for own in engine.samplings), engine.speeds, strict=True)
        return max((spike(max(_FAINT, _FEW_SAMPLES / count)) * speed for spike, speed in spikes if spike), default=0)

    def is_mostly_unseen(self, plain: Sample, tally: Tally, estimate: Estimate) -> np.ndarray:
        """Where rewards that were not seen make most of the error."""
        beyond = self._beyond(plain, tally)
        return (beyond > estimate.error / 3) & (beyond > 2 * plain.unseen(self._units))

    def pilot(self) -> Batch | None:
        """The first batch; None if the time or the limit on events ends it early. A check then has nothing to say."""
        try:
            samples, tally = self.batch(0)
        except LimitError:
            if self._is_brief:
                raise
            return None
        return None if tally.unfinished else (samples, tally)

    def ranges(self) -> Estimate:
        """What is known without a simulation."""
        estimate = Estimate(np.zeros(self._units.shape), np.full(self._units.shape, np.inf))
        for k, primitive in enumerate(self._job.primitives):
            base, integrations = Job.meter(primitive)
            if kind_of(primitive).is_probability:
                estimate.value[k] = estimate.error[k] = 0.5
            elif self._twin is not None and self._is_whole and not Throughput.matches(base):
                low, high = (edge[k] for edge in self._twin.extremes(self._twin.occupied))
                scale = np.array(self._times) ** integrations / math.factorial(integrations)
                estimate.value[k], estimate.error[k] = (high + low) / 2 * scale, (high - low) / 2 * scale
        return estimate

    def _beyond(self, plain: Sample, tally: Tally) -> Floats:
        """What a marking could add, if it has a probability that so many replications may miss.

        A marking that the twin hardly reaches either, such as the far end of a queue, counts for less.
        """
        beyond = np.zeros(plain.mean.shape)
        if (twin := self._twin) is None:
            return beyond
        discount, pace, reach = self._prospects
        has_totals = any(Job.meter(primitive)[1] for primitive in self._job.primitives)
        values = twin.relative_values(pace, tally, discount) if has_totals else np.zeros(0)
        probability = np.minimum(reach, RULE_OF_THREE / plain.count)
        at = np.array(self._times)
        for k, primitive in enumerate(self._job.primitives):
            integrations = Job.meter(primitive)[1]
            if primitive in self._windowed or TotalCdf.matches(primitive):
                continue
            if integrations:
                # Up to the last time, the discount takes at most a factor e.
                gain = math.e * (np.abs(values[:, :-1, k] - values[:, :1, k]) * probability).max()
                if not twin.worth[:, k].any():
                    gain = np.minimum(gain, at * np.ptp(twin.rate[twin.occupied, k]) * probability.max())
                gain += (np.abs(twin.worth[:, k]) * probability[twin.source]).max(initial=0)
                beyond[k] = gain * at ** (integrations - 1) / math.factorial(integrations - 1)
            else:
                distances = np.abs(twin.earnings[twin.occupied, k] - plain.mean[k, :, None])
                beyond[k] = (distances * probability[twin.occupied]).max(axis=1, initial=0)
        return beyond

    @cached_property
    def _prospects(self) -> tuple[float, Floats, Floats]:
        """The twin's discount and paces, and how likely each marking is to be entered in time.

        Any general clock may run out in time. The twin may be wrong by orders of magnitude, so it gets half of them.
        """
        twin = self._twin
        assert twin is not None
        discount = 1 / (self._times[-1] or _NO_TIME)
        eager = np.where(twin.is_general, np.maximum(twin.pace, discount), twin.pace)
        return discount, eager, np.sqrt(twin.visits(eager, discount))

    @cached_property
    def _may_have_impulses(self) -> np.ndarray:
        """At each time. Only a clock with atoms that starts at 0 leads to firings at fixed instants."""
        engine = self._job.engine
        replications = engine.started(_BATCH // 8)
        drawn = advance(engine, replications, 0, self._job.stream(7), Effort.MOST / _BATCH).drawn
        return self._is_on_lattice & any(drawn[engine.semantics.general[k]] for k in engine.with_atoms)

    def __getstate__(self) -> dict[str, Any]:
        """A worker only runs batches."""
        return vars(self) | {"_twin": None, "_prospects": None}


def _reading(job: Job, replications: Replications, primitive: Expression) -> Floats:
    """The primitive's value in each replication, at this moment."""
    base, integrations = job.meter(primitive)
    if not integrations:
        return job.engine.meters.present(job.engine.cache, replications, base)
    total = job.engine.meters.total(replications, base, integrations)
    if TotalCdf.matches(primitive):
        bound = float(job.problem.scope.value(primitive.operands[1]))
        return total <= bound + _ON_BOUND * abs(bound)
    return total


def _unit(primitive: Expression, rates: Mapping[str, float], times: Floats) -> Floats:
    """What one replication would add at each time, had it met what none of them did."""
    base, integrations = Job.meter(primitive)
    if Throughput.matches(primitive):
        return np.full(len(times), rates.get(primitive.operands[0].value) or 1)
    if Throughput.matches(base) or TotalCdf.matches(primitive):
        integrations -= 1  # the first gives a count or a probability, which time does not scale
    return times**integrations / math.factorial(integrations)


def advance(engine: Engine, replications: Replications, t: float, rng: np.random.Generator, turns: float) -> Tally:
    """Move the replications to the time. They are left unfinished only if the allowance is used up."""
    tally = engine.run(replications, t, rng, turns)
    if tally.unfinished and seconds_left() > 0:
        raise LimitError(f"the replications would take too many events to t = {t:g}; use an earlier time")
    return tally

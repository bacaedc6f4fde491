"""The method `simulation`.

Replications come in groups, each with a random stream of its own. So a result depends on the seed alone,
and not on how the groups are shared among processes.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy as np

from symspn.analysis.methods.base import Found, Means, Method, Solution, Times, steady_measures, transient_measures
from symspn.analysis.run import Run
from symspn.analysis.workers import mapped
from symspn.errors import LimitError, quoted
from symspn.model.expression import Expression
from symspn.model.measures import without_totals
from symspn.model.net import Net
from symspn.numeric.markov import Floats
from symspn.numeric.simulation.engine import Engine, Tally
from symspn.numeric.simulation.fluid import FluidMeters
from symspn.numeric.simulation.intervals import Sample, has_drifted
from symspn.numeric.simulation.meters import Meters
from symspn.numeric.simulation.walkers import Walkers
from symspn.progress import progress
from symspn.statespace.marking import Marking

_GROUP, _BATCH = 2048, 8192
# At the default tolerance: the events after which an absolute error will do, and those after which any must.
_SOME_EVENTS, _MOST_EVENTS = 1.5e7, 3e8
_FEWEST_FIRINGS = 100


@dataclass(frozen=True)
class _Job:
    """All that another process needs to simulate a group."""

    net: Net
    values: Mapping[str, Expression]
    measures: Mapping[str, Expression]
    passage: Expression | None
    primitives: tuple[Expression, ...]
    seed: int

    @cached_property
    def run(self) -> Run:
        return Run(self.net, self.values, self.measures)

    @cached_property
    def engine(self) -> Engine:
        depths: dict[Expression, int] = {}
        for base, order in map(self.meter, self.primitives):
            depths[base] = max(order, depths.get(base, 0))
        semantics, levels = self.run.semantics, self.run.levels
        meters = Meters(semantics, depths) if levels is None else FluidMeters(semantics, depths, levels)
        return Engine(semantics, meters, self.passage and self.run.lowered(self.passage).operands[0])

    @staticmethod
    def meter(primitive: Expression) -> tuple[Expression, int]:
        base, order = without_totals(primitive)
        return (Expression("call", base.operands[:1], "E"), 1) if base.value == "TotalCdf" else (base, order)

    def stream(self, *key: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64([self.seed, *key]))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("run", "engine")}


@dataclass
class _Effort:
    """Decides when to stop. Precision is relative while that is cheap, and absolute below 1 after."""

    tolerance: float
    events: int = 0
    replications: int = 0
    notes: list[str] = field(default_factory=list)

    @property
    def scale(self) -> float:
        return min(max(1, (1e-2 / self.tolerance) ** 2), 100)

    def is_enough(self, values: Floats, errors: Floats) -> bool:
        floor = 1 if self.events > _SOME_EVENTS * self.scale else 0
        return self.is_spent or bool((errors <= 0.9 * self.tolerance * np.maximum(floor, np.abs(values))).all())

    @property
    def is_spent(self) -> bool:
        return self.events > _MOST_EVENTS * self.scale


class Simulation(Method):
    name = "simulation"
    takes_fluid = True

    def refusal(self, run: Run, transient: bool) -> str | None:
        return None

    def tolerance_for(self, run: Run, transient: bool) -> float:
        return 1e-2

    def steady(self, run: Run, tolerance: float) -> Solution:
        found, effort, markings = Means(), _Effort(tolerance), None
        if run.averages:
            values, errors, markings = _long_run(_job(run, None, run.averages), effort, run.options.executor)
            found |= dict(zip(run.averages, zip(values, errors, strict=True), strict=True))
        for passage in run.passages:
            values, errors = _repeated(
                partial(_passage, _job(run, passage, [])), [passage], effort, run.options.executor
            )
            found[passage] = values[0], errors[0]
        return replace(
            _solution(run, effort),
            measures=steady_measures(run, found),
            by_marking=None if markings is None else markings.copy,
        )

    def transient(self, run: Run, times: Times, tolerance: float) -> Solution:
        found: Found = {}
        effort, groups = _Effort(tolerance), run.curves()
        if run.distributions:
            groups[None] = [*groups.get(None, []), *run.distributions]
        for passage, primitives in groups.items():
            batch = partial(_curves, _job(run, passage, primitives), [float(t) for t in times])
            values, errors = _repeated(batch, primitives, effort, run.options.executor)
            found |= dict(zip(primitives, zip(values, errors, strict=True), strict=True))
        return replace(_solution(run, effort), measures=transient_measures(run, found))

    def probabilities(self, run: Run, times: Times, tolerance: float) -> tuple[list[Marking], Floats]:
        job, count, seen = _job(run, None, []), int(min(4 / tolerance**2, 1e6)), []
        walkers, rng = job.engine.started(count), job.stream(3)
        for t in times:
            job.engine.run(walkers, np.full(count, float(t)), rng)
            seen.append(_shares(run, walkers.marking))
        markings = sorted({marking for shares in seen for marking in shares})
        return markings, np.array([[shares.get(marking, 0) for marking in markings] for shares in seen])


def _job(run: Run, passage: Expression | None, primitives: Iterable[Expression]) -> _Job:
    return _Job(run.net, run.values, run.selection, passage, tuple(primitives), run.options.seed)


def _solution(run: Run, effort: _Effort) -> Solution:
    facts = {"seed": run.options.seed, "events": effort.events, "replications": effort.replications, "confidence": 0.95}
    detail = f"; errors are 95% half-widths from {effort.replications:,} replications, seed {run.options.seed}"
    return Solution({}, detail=detail, notes=tuple(effort.notes), facts=facts, is_approximate=True)


def _shares(run: Run, tokens: np.ndarray) -> dict[Marking, float]:
    counts = Counter(map(tuple, tokens[: len(run.net.places)].T.tolist()))
    return {run.marking(key): count / tokens.shape[1] for key, count in sorted(counts.items())}


def _note_unseen(effort: _Effort, primitives: Iterable[Expression], unseen: np.ndarray, errors: Floats) -> None:
    for primitive, never, error in zip(primitives, unseen, errors, strict=True):
        if np.all(never):
            effort.notes.append(
                f"{primitive} was never seen to be other than 0; with 95% confidence it is below {np.max(error):.1e}"
            )


def _repeated(
    batch: Callable[[int], tuple[Sample, int]], primitives: list[Expression], effort: _Effort, executor: Any
) -> tuple[Floats, Floats]:
    """Independent batches, a growing number at a time."""
    sample, done, own = None, 0, _Effort(effort.tolerance)
    with progress("simulating events") as report:
        while sample is None or not own.is_enough(sample.mean, sample.half_width()):
            numbers = range(done, done + max(1, done // 2))
            for part, events in mapped(batch, numbers, executor):
                sample, own.events = (
                    part if sample is None else sample + part,
                    own.events + events + 4 * part.count * part.mean.size,
                )
                effort.events += events
                report(effort.events)
            done = numbers.stop
            if np.isinf(sample.most).any():  # type: ignore[union-attr]
                return np.full(1, np.inf), np.zeros(1)
    effort.replications += sample.count
    _note_unseen(effort, primitives, sample.is_unseen, sample.half_width())
    return sample.mean, sample.half_width()


def _passage(job: _Job, number: int) -> tuple[Sample, int]:
    engine, turns = job.engine, int(_MOST_EVENTS / _GROUP)
    walkers = engine.started(_GROUP)
    tally = engine.run(walkers, np.full(_GROUP, np.inf), job.stream(1, number), turns)
    marking = engine.atlas.numbers(walkers.marking)
    if not (arrived := engine.atlas.stopped.array[marking]).all():
        if not engine.is_dead(marking[~arrived]).any():
            raise LimitError(
                f"{job.passage} is above {walkers.now.mean():.3g}, or infinite: {(~arrived).sum():,} of {_GROUP:,} "
                f"replications had not got there after {turns:,} events each. Use an analytic method, or Reached(...)"
            )
        return Sample(_GROUP, *np.array([[0], [0], [0], [np.inf]])), int(tally.fired.sum())
    return Sample.of(walkers.now[None]), int(tally.fired.sum())


def _advance(engine: Engine, walkers: Walkers, t: float, rng: np.random.Generator, turns: float) -> int:
    """The number of events on the way to the time."""
    events = int(engine.run(walkers, np.full(len(walkers.now), t), rng, turns).fired.sum())
    if (walkers.now < t * (1 - 1e-9)).any():
        raise LimitError(
            f"the replications would take over {_MOST_EVENTS:.0e} events to t = {t:g}; use an earlier time"
        )
    return events


def _curves(job: _Job, times: list[float], number: int) -> tuple[Sample, int]:
    """The rate of a transition that is not exponential is the slope of its count just after the time."""
    engine, meters, rng = job.engine, job.engine.meters, job.stream(2, number)
    count = max(256, min(_BATCH, int(2e7 / (len(times) * len(job.primitives)))))
    timed = {p for p in job.primitives if p.value == "X" and not engine.is_exponential(p.operands[0].value)}
    window = min([length for length in engine.typical if length] or [times[-1] or 1]) / 25
    needs: dict[float, list[tuple[int, int]]] = {}
    for (k, t), step in itertools.product(enumerate(times), range(3 if timed else 1)):
        needs.setdefault(t + step * window, []).append((k, step))
    if number == 0 and times[-1] > 25 * window * _MOST_EVENTS / count:  # a few find out cheaply if it is too far
        _advance(engine, engine.started(4), times[-1], job.stream(5), _MOST_EVENTS / count)
    walkers, events, observed = engine.started(count), 0, np.zeros((len(job.primitives), len(times), count))
    for t in sorted(needs):
        events += _advance(engine, walkers, t, rng, (_MOST_EVENTS - events) / count)
        for (row, primitive), (k, step) in itertools.product(zip(observed, job.primitives, strict=True), needs[t]):
            base, order = job.meter(primitive)
            if primitive in timed:
                row[k] += (-1.5, 2, -0.5)[step] / window * meters.total(walkers, base, 1)
            elif not step:
                row[k] = meters.total(walkers, base, order) if order else meters.present(engine.atlas, walkers, base)
                if primitive.value == "TotalCdf":
                    bound = float(job.run.scope.value(primitive.operands[1]))
                    row[k] = row[k] <= bound + 1e-11 * abs(bound)
    return Sample.of(observed), events


def _stage(job: _Job, end: float, stage: int, group: tuple[int, Walkers | None]) -> tuple[Walkers, Tally, Floats]:
    """Each replication ends its stages at times of its own, so that a periodic net is seen in every phase."""
    engine, (number, walkers) = job.engine, group
    walkers = walkers or engine.started(_GROUP)
    rng, start = job.stream(0, number, stage), walkers.now.copy()
    walkers.totals[:] = 0
    until, turns = end * (1 + rng.random(_GROUP) / 3), 100 * _MOST_EVENTS / _GROUP
    tally = engine.run(walkers, until, rng, turns)
    if (walkers.now < until * (1 - 1e-9)).any():
        raise LimitError(
            f"a replication took more than {turns:.0e} events before t = {end:.3g}; its rates may grow without bound"
        )
    return (
        walkers,
        tally,
        np.array([*(engine.meters.total(walkers, p, 1) for p in job.primitives), walkers.now - start]),
    )


def _long_run(job: _Job, effort: _Effort, executor: Any) -> tuple[Floats, Floats, dict[Marking, float]]:
    """Stages double in length. The warm-up is over once a stage looks like the one before it, in the measures
    and in the tokens at its end, and each transition that can fire has done so often enough to have shown its
    effect."""
    semantics, engine = job.run.semantics, job.engine
    groups: list[Any] = [None] * int(np.clip(2 * math.sqrt(effort.scale), 2, 32))
    pilot = engine.started(64)
    engine.run(pilot, np.full(64, np.inf), job.stream(4), 16)
    end, previous, kept, seen = float(np.median(pilot.now)) or 1.0, None, 0, None
    effort.replications, totals = effort.replications + _GROUP * len(groups), np.zeros(0)
    with progress("simulating events") as report:
        for stage in range(200):
            results = list(mapped(partial(_stage, job, end * 2**stage, stage), list(enumerate(groups)), executor))
            groups, tally = [walkers for walkers, _, _ in results], reduce(add, (tally for _, tally, _ in results))
            sums, tokens = (
                np.hstack([sums for *_, sums in results]),
                np.hstack([np.vstack([g.marking, g.levels]) for g in groups]),
            )
            seen = tally if seen is None else seen + tally
            effort.events += max(int(tally.fired.sum()), tokens.shape[1] * 50)
            report(effort.events)
            means = sums[:-1] / sums[-1]
            rare = np.flatnonzero(seen.ready & tally.ready & (seen.fired < _FEWEST_FIRINGS))
            drifts = (
                previous is None
                or has_drifted(previous[0], means, 3).any()
                or has_drifted(previous[1], tokens, 3.5).any()
            )
            is_warm, previous = (
                not drifts and not (len(rare) and effort.events < _SOME_EVENTS * effort.scale),
                (means, tokens),
            )
            totals = sums if kept < 2 or not is_warm else totals + sums
            kept = kept + 1 if is_warm else 0
            sample = Sample.of(totals[:-1] / totals[-1])
            units = np.array([1 / totals[-1].mean() if p.value == "X" else 1 for p in job.primitives])
            if (kept > 1 and effort.is_enough(sample.mean, sample.half_width(units))) or effort.is_spent:
                break
    if drifts:
        raise LimitError(
            f"the simulation had not settled after {effort.events:.1e} events, at t = {end * 2**stage:.3g}: the net "
            "may have no steady state, as when a queue grows for ever, or reach it too slowly. Use `transient`"
        )
    if len(rare):
        effort.notes.append(
            f"{quoted(semantics.names(rare))} could fire but did so fewer than {_FEWEST_FIRINGS} times, so the errors "
            "leave out what such firings do in the long run"
        )
    errors = sample.half_width(units)
    _note_unseen(effort, job.primitives, sample.is_unseen, errors)
    return sample.mean, errors, _shares(job.run, np.hstack([group.marking for group in groups]))

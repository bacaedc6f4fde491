"""The method `simulation`.

Replications come in groups, each with a random stream of its own. So a result depends on the seed alone,
and not on how the groups are shared among processes.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from symspn.analysis.methods.base import (
    Found,
    Means,
    Method,
    Solution,
    Times,
    impulse_note,
    steady_measures,
    transient_measures,
)
from symspn.analysis.methods.simulation.curves import SimulatedCurves
from symspn.analysis.methods.simulation.replications import Effort, Job, marking_shares, note_unseen, repeated
from symspn.analysis.methods.simulation.steady import long_run, mean_time
from symspn.analysis.run import Run
from symspn.model.expression import Expression
from symspn.numeric.markov import Floats
from symspn.statespace.marking import Marking


class Simulation(Method):
    name = "simulation"
    takes_fluid = True

    def refusal(self, run: Run, transient: bool) -> str | None:
        return None

    def tolerance_for(self, run: Run, transient: bool) -> float:
        return 1e-2

    def steady(self, run: Run, tolerance: float) -> Solution:
        found, effort, markings = Means(), Effort(tolerance), None
        if run.averages:
            values, errors, markings = long_run(_job(run, None, run.averages), effort, run.options.executor)
            found |= dict(zip(run.averages, zip(values, errors, strict=True), strict=True))
        for passage in run.passages:
            found[passage] = mean_time(_job(run, passage, []), effort, run.options.executor)
        return replace(
            _solution(run, effort),
            measures=steady_measures(run, found),
            by_marking=None if markings is None else markings.copy,
        )

    def transient(self, run: Run, times: Times, tolerance: float) -> Solution:
        found: Found = {}
        effort, groups = Effort(tolerance), run.curves()
        if run.distributions:
            groups[None] = [*groups.get(None, []), *run.distributions]
        for passage, primitives in groups.items():
            curves = SimulatedCurves(_job(run, passage, primitives), times)
            values, errors, _ = curves.estimate(repeated(curves.batch, curves.estimate, effort, run.options.executor))
            found |= dict(zip(primitives, zip(values, errors, strict=True), strict=True))
            note_unseen(effort, primitives, values == 0, errors)
            effort.notes += [
                impulse_note(primitive, float(times[int(np.isinf(row).argmax())]))
                for primitive, row in zip(primitives, values, strict=True)
                if np.isinf(row).any()
            ]
        return replace(_solution(run, effort), measures=transient_measures(run, found))

    def probabilities(self, run: Run, times: Times, tolerance: float) -> tuple[list[Marking], Floats]:
        job, count, seen = _job(run, None, []), int(min(4 / tolerance**2, 1e6)), []
        walkers, rng = job.engine.started(count), job.stream(3)
        for t in times:
            job.engine.run(walkers, np.full(count, float(t)), rng)
            seen.append(marking_shares(run, walkers.marking))
        markings = sorted({marking for shares in seen for marking in shares})
        return markings, np.array([[shares.get(marking, 0) for marking in markings] for shares in seen])


def _job(run: Run, passage: Expression | None, primitives: Iterable[Expression]) -> Job:
    return Job(run.net, run.values, run.selection, passage, tuple(primitives), run.options.seed)


def _solution(run: Run, effort: Effort) -> Solution:
    facts = {"seed": run.options.seed, "events": effort.events, "replications": effort.replications, "confidence": 0.95}
    detail = f"; errors are 95% half-widths from {effort.replications:,} replications, seed {run.options.seed}"
    return Solution({}, detail=detail, notes=tuple(effort.notes), facts=facts, is_approximate=True)

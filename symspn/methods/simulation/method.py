"""The method `simulation`.

Replications come in groups, each with a random stream of its own. So a result depends on the seed alone,
and not on how the groups are shared among processes.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from symspn.allowance import allowance, seconds_left
from symspn.methods.base import Found, Method, Solution, Times
from symspn.methods.foregone import foregone_curves, foregone_in_long_run
from symspn.methods.measures import impulse_note, rough_steady_measures, transient_measures
from symspn.methods.problem import Problem
from symspn.methods.simulation.curves import advance, curves
from symspn.methods.simulation.jobs import DEFAULT_TOLERANCE, Effort, Job, marking_shares
from symspn.methods.simulation.outlook import Outlook, modest_timing
from symspn.methods.simulation.passages import mean_time
from symspn.methods.simulation.steady import long_run
from symspn.numeric.estimate import Estimate
from symspn.numeric.markov import Floats
from symspn.statespace.marking import Marking
from symspn.statespace.timed import Timing


class Simulation(Method):
    """For any net. The errors are half-widths of 95% confidence intervals, widened by what has not been seen.

    A brief one serves to check another method. It does a little work, whatever the tolerance, and in this process.
    """

    name = "simulation"
    takes_fluid = True

    def __init__(self, is_brief: bool = False) -> None:
        self._is_brief = is_brief

    def refusal(self, problem: Problem, transient: bool) -> str | None:
        return None

    def tolerance_for(self, problem: Problem, transient: bool) -> float:
        return DEFAULT_TOLERANCE

    def steady(self, problem: Problem, tolerance: float) -> Solution:
        found: Found = {}
        effort = self._effort(tolerance)
        executor = None if self._is_brief else problem.options.executor
        timings = {passage: modest_timing(problem, passage) for passage in problem.stops}
        shares = None
        for k, (passage, timing) in enumerate(timings.items()):
            known, certain, wanted = foregone_in_long_run(problem, timing, passage)
            with _one_of(len(timings) - k):
                if passage is not None and wanted:
                    found[passage] = mean_time(Outlook.of(problem, passage, [], timing), effort, executor)
                elif wanted:
                    averages, shares = long_run(Outlook.of(problem, None, wanted, timing), effort, executor)
                    found |= dict(zip(wanted, map(Estimate, *averages), strict=True))
            found |= known
            if timing is not None and certain is not None:
                shares = marking_shares(problem, timing.graph.tokens[:, certain > 0])
        return _solution(
            problem, effort, rough_steady_measures(problem, found, "the simulation"), list(timings.values()), shares
        )

    def transient(self, problem: Problem, times: Times, tolerance: float) -> Solution:
        found: Found = {}
        effort = self._effort(tolerance)
        executor = None if self._is_brief else problem.options.executor
        groups = problem.curves()
        if problem.distributions:
            groups[None] = [*groups.get(None, []), *problem.distributions]
        timings = [modest_timing(problem, passage) for passage in groups]
        for k, ((passage, primitives), timing) in enumerate(zip(groups.items(), timings, strict=True)):
            found |= foregone_curves(problem, timing, primitives, times)
            if not (wanted := [primitive for primitive in primitives if primitive not in found]):
                continue
            with _one_of(len(groups) - k):
                values, errors = curves(Outlook.of(problem, passage, wanted, timing), times, effort, executor)
            found |= dict(zip(wanted, map(Estimate, values, errors), strict=True))
            for primitive, is_impulse in zip(wanted, np.isinf(values), strict=True):
                if is_impulse.any():
                    effort.notes.append(impulse_note(primitive, float(times[is_impulse.argmax()])))
        return _solution(problem, effort, transient_measures(problem, found), timings)

    def probabilities(self, problem: Problem, times: Times, tolerance: float) -> tuple[list[Marking], Floats]:
        job = Job(problem.net, problem.values, problem.selection, None, (), problem.options.seed)
        # A share of n replications has a half-width of at most 1/√n, which is to be half of the tolerance.
        count = int(min(4 / tolerance**2, 1e6))
        replications = job.engine.started(count)
        rng = job.stream(3)
        turns = Effort.MOST * Effort(tolerance).scale / max(count, 1000)
        seen = []
        for t in times:
            turns -= advance(job.engine, replications, float(t), rng, turns).events / count
            seen.append(marking_shares(problem, replications.marking))
        markings = sorted({marking for shares in seen for marking in shares})
        return markings, np.array([[shares.get(marking, 0) for marking in markings] for shares in seen])

    def _effort(self, tolerance: float) -> Effort:
        return Effort(DEFAULT_TOLERANCE if self._is_brief else tolerance, self._is_brief)


@contextmanager
def _one_of(count: int) -> Iterator[None]:
    """The jobs that are left share the allowance."""
    with allowance(seconds_left() / count):
        yield


def _solution(
    problem: Problem,
    effort: Effort,
    measures: dict[str, Estimate],
    timings: list[Timing | None],
    shares: dict[Marking, float] | None = None,
) -> Solution:
    seed = problem.options.seed
    detail = f"; {effort.replications:,} replications, seed {seed}"
    facts: dict[str, object] = {"seed": seed, "events": effort.events, "replications": effort.replications}
    facts["confidence"] = 0.95
    if not all(timing is not None and timing.is_checked for timing in timings):
        detail += "; the timing is unchecked"
        facts["timing"] = "unchecked"
    return Solution(
        measures,
        detail=detail,
        notes=tuple(effort.notes),
        facts=facts,
        is_approximate=True,
        error_kind="interval",
        by_marking=None if shares is None else shares.copy,
    )

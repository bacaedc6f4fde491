"""What the methods share that solve a family of approximations, each finer than the last."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import ClassVar

import numpy as np
from scipy import sparse

from symspn.analysis.methods.base import (
    Found,
    Means,
    Method,
    Solution,
    Times,
    steady_measures,
    transient_measures,
    with_impulses,
)
from symspn.analysis.run import Run
from symspn.errors import ModelError, located, quoted
from symspn.model.columns import Column
from symspn.model.expression import Expression
from symspn.numeric.delay import exact
from symspn.numeric.extrapolation import Limit, Solver, Widener, as_they_are, at_fineness, limit
from symspn.numeric.markov import Floats
from symspn.numeric.outputs import Curves, Outputs
from symspn.statespace.marking import Marking
from symspn.statespace.rewards import Reward
from symspn.statespace.subordinated import Subordinated
from symspn.symbolic.rows import demand_finite_mean_period

APPROXIMATE_TOLERANCE = 1e-4


class Way:
    """A method at work on one graph. `order` is the lowest power of the step in its error.

    `fixed` is a fineness that the user has chosen. The other attributes are left behind by the last solution;
    `blur` is an error of it that finer ones may share, so that comparing them does not show it.
    """

    order: int
    finenesses: Sequence[int]
    is_exact = False
    fixed: int | None = None

    def __init__(self, run: Run, passage: Expression | None, times: Times = ()) -> None:
        self.graph = run.periods(passage).graph
        self.nothing = Outputs.of_rates(self.graph, sparse.csr_array((len(self.graph), 1)))
        self.states, self.facts = 0, dict[str, object]()
        self.shares: Floats | None = None
        self.bounds: tuple[Floats, Floats] | None = None
        self.impulses: dict[Fraction, Floats] = {}
        self.jumps: list[float] = []
        self.blur: Floats | float = 0

    def long_run(self, fineness: int, rewards: list[Reward], tolerance: float) -> tuple[Floats, Floats]:
        """With no rewards, the mean time until the graph stops."""
        raise NotImplementedError

    def curves(self, fineness: int, outputs: Outputs, times: Times, tolerance: float) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def total_cdf(self, fineness: int, reward: Column, bound: Fraction, times: Times) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def described(self, fineness: int) -> str:
        raise NotImplementedError

    def probes(self, times: Times) -> tuple[Times, Widener]:
        """The times to solve for, and how the errors at them widen those at the wanted ones."""
        return times, as_they_are

    def limit(self, solve: Solver, tolerance: float, widened: Widener = as_they_are) -> Limit:
        if self.is_exact:
            return Limit(*solve(1), 1)
        blurs: list[Floats | float] = [0]

        def whole(errors: Floats, fineness: int) -> Floats:
            blurs.append(self.blur)  # the limit draws on the grid before too
            return widened(errors, fineness) + np.maximum(blurs[-1], blurs[-2])

        if self.fixed is not None:
            return at_fineness(solve, self.fixed, self.order, whole)
        return limit(solve, self.finenesses, self.order, tolerance, whole)

    def in_time(self, solve: Callable[..., tuple[Floats, Floats]], times: Times, tolerance: float) -> Limit:
        every, widened = self.probes(times)
        found, place = self.limit(partial(solve, times=every), tolerance, widened), {t: k for k, t in enumerate(every)}
        wanted = [place[t] for t in times]
        return Limit(found.values[wanted], np.broadcast_to(found.errors, found.values.shape)[wanted], found.fineness)


class Refining(Method):
    way: ClassVar[type[Way]]

    def is_exact_for(self, run: Run) -> bool:
        return False

    def tolerance_for(self, run: Run, transient: bool) -> float:
        return super().tolerance_for(run, transient) if self.is_exact_for(run) else APPROXIMATE_TOLERANCE

    def steady(self, run: Run, tolerance: float) -> Solution:
        found: Means = {}
        done = []
        for passage in run.stops:
            if (periods := run.periods(passage)).overlap is None:
                for period in periods.dominated:
                    demand_finite_mean_period(Subordinated(periods.graph, period))
            way, rewards = self.way(run, passage), run.rewards() if passage is None else {}
            result = way.limit(
                partial(way.long_run, rewards=list(rewards.values()), tolerance=tolerance), tolerance / 2
            )
            keys = list(rewards) or [passage]
            found |= dict(zip(keys, zip(result.values, result.errors, strict=True), strict=True))
            done.append((way, result.fineness, keys))
        return replace(_solution(done), measures=steady_measures(run, found), shares=done[0][0].shares)

    def transient(self, run: Run, times: Times, tolerance: float) -> Solution:
        found: Found = {}
        notes, done = [], []
        for passage, primitives in run.curves().items():
            way = self.way(run, passage, times)
            solve = partial(way.curves, outputs=run.outputs(passage, primitives), tolerance=tolerance)
            result = way.in_time(solve, times, tolerance / 2)
            notes += with_impulses(primitives, Curves(result.values, result.errors, way.impulses), times, found)
            done.append((way, result.fineness, primitives))
        for primitive in run.distributions:
            way, (reward, bound) = self.way(run, None, times), run.accumulated(primitive)
            with located("measures", run.measures.user_of(primitive)):
                result = way.in_time(partial(way.total_cdf, reward=reward, bound=exact(bound)), times, tolerance / 2)
            found[primitive] = result.values, result.errors
            done.append((way, result.fineness, [primitive]))
        jumps = tuple(sorted({t for way, *_ in done for t in way.jumps}))
        return replace(_solution(done), measures=transient_measures(run, found), notes=tuple(notes), jumps=jumps)

    def probabilities(self, run: Run, times: Times, tolerance: float) -> tuple[list[Marking], Floats]:
        way = self.way(run, None, times)
        solve = partial(way.curves, outputs=Outputs.of_markings(way.graph), tolerance=tolerance)
        return way.graph.tangible_markings(), way.in_time(solve, times, tolerance).values


def _solution(done: list[tuple[Way, int, list]]) -> Solution:
    """All but the measures."""
    way, fineness, keys = done[0]
    detail = way.described(fineness) + ("" if way.is_exact or way.fixed else ", extrapolated")
    facts = dict(way.facts)
    for name, bound in zip(("lower", "upper"), way.bounds or (), strict=False):
        facts[name] = dict(zip(map(str, keys), bound.T.tolist(), strict=True))
    return Solution(
        {},
        states=way.states,
        detail=f"; {detail}",
        facts=facts,
        is_approximate=not all(way.is_exact for way, *_ in done),
    )


def sampled_clock(run: Run) -> str | None:
    semantics = run.semantics
    for t in set(semantics.general) - set(semantics.constant_samples()):
        if semantics.transitions[t].policy == "pri":
            return f"{quoted(semantics.names([t]))} keeps a random sample under pri; use the method `simulation`"
    return None


def dividing_step(run: Run, lattice: Fraction) -> Fraction:
    parts = lattice / Fraction(run.options.step or lattice)
    if abs(parts - round(parts)) > 1e-9 * parts:
        raise ModelError(f"the step must divide {float(lattice):.10g}, of which the delays are multiples")
    return lattice / round(parts)

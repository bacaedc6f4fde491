"""What the methods share that solve a family of approximations, each finer than the last.

Such a method is a `Refining` that names its `Discretization`. The latter solves at one fineness, and
`symspn.numeric.extrapolation` takes the limit.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from symspn.errors import LimitError, ModelError, UnsolvableError, located, quoted
from symspn.methods.base import Found, Method, Solution, Times
from symspn.methods.foregone import foregone_curves, foregone_in_long_run, unambiguous
from symspn.methods.measures import rough_steady_measures, steady_measures, transient_measures, with_impulses
from symspn.methods.problem import Problem
from symspn.model.columns import Column
from symspn.model.expression import Expression
from symspn.numeric.curves import Curves
from symspn.numeric.estimate import Estimate
from symspn.numeric.extrapolation import NOISE_FLOOR, Limit, Solver, Widener, as_they_are, at_fineness, limit
from symspn.numeric.markov import Floats
from symspn.process.delay import exact
from symspn.process.outputs import Outputs
from symspn.statespace.marking import Marking
from symspn.statespace.rewards import Reward
from symspn.statespace.subordinated import Subordinated
from symspn.statespace.timed import Timing
from symspn.symbolic.rows import demand_finite_mean_period

APPROXIMATE_TOLERANCE = 1e-4  # empirical: what extrapolation reaches on grids of a bearable size


class Discretization:
    """A family of approximations to the process on one graph: the whole net's, or that up to a passage's target.

    `long_run`, `curves` and `total_cdf` give the values at one fineness, and the errors of solving there.
    """

    order: int  # the lowest power of the step in the error
    finenesses: Sequence[int]
    is_exact = False  # fineness 1 has no error of approximation
    fixed: int | None = None  # a fineness that the user has chosen

    # Left behind by the last solution:
    states = 0
    most_states = 0  # at a fixed fineness, of the finer ones that give its error
    shares: Floats | None = None  # of the time, in each marking
    bounds: tuple[Floats, Floats] | None = None  # a lower and an upper approximation
    blur: Floats | float = 0  # an error that finer solutions may share, so that comparing them does not show it

    def __init__(self, problem: Problem, passage: Expression | None, times: Times = ()) -> None:
        self.graph = problem.periods(passage).graph
        self._timing = partial(problem.timing, passage)
        self.no_outputs = Outputs.of_rates(self.graph, sparse.csr_array((len(self.graph), 1)))
        self.facts: dict[str, object] = {}
        self.impulses: dict[Fraction, Floats] = {}
        self.jumps: list[float] = []
        self._solved: dict[int, tuple[Estimate, Floats | float]] = {}  # by fineness, with the blur

    @cached_property
    def timing(self) -> Timing:
        """What the true delays allow."""
        return unambiguous(self._timing())

    def keeps_offsets(self) -> bool:
        """Whether clocks that run side by side in the long run keep their true offsets."""
        return False

    def long_run(self, fineness: int, rewards: list[Reward], tolerance: float) -> tuple[Floats, Floats]:
        """The long-run mean of each reward. With no rewards, the mean time until the graph stops."""
        raise NotImplementedError

    def curves(self, fineness: int, outputs: Outputs, times: Times, tolerance: float) -> tuple[Floats, Floats]:
        """As times × outputs."""
        raise NotImplementedError

    def total_cdf(self, fineness: int, reward: Column, bound: Fraction, times: Times) -> tuple[Floats, Floats]:
        """The probability that the reward earned by each time is at most the bound."""
        raise NotImplementedError

    def described(self, fineness: int) -> str:
        """The approximation in words, for the result's reason. It also enters its `facts`."""
        raise NotImplementedError

    def probes(self, times: Times) -> tuple[Times, Widener]:
        """The times to solve for, and how the errors at them widen those at the wanted ones."""
        return times, as_they_are

    def can_go_on_to(self, tolerance: float) -> bool:
        """Whether the solutions so far have little enough noise to serve a stricter tolerance."""
        noise = max((solved.worst for solved, _ in self._solved.values()), default=0)
        return self.fixed is None and NOISE_FLOOR * noise <= tolerance / 2

    def limit(self, solve: Solver, tolerance: float, widened: Widener = as_they_are) -> Limit:
        """The extrapolated values, or those at the fixed fineness. Their errors include the blur.

        A later call must be for the same values. It goes on from the solutions of this one.
        """
        if self.is_exact:
            return Limit(*solve(1), 1)
        blurs: list[Floats | float] = [0]

        def with_blur(errors: Floats, fineness: int) -> Floats:
            blurs.append(self._solved[fineness][1])  # the limit draws on the grid before too
            return widened(errors, fineness) + np.maximum(blurs[-1], blurs[-2])

        def once(fineness: int) -> Estimate:
            if fineness not in self._solved:
                self._solved[fineness] = Estimate(*solve(fineness)), self.blur
            return self._solved[fineness][0]

        def fixed_blur(errors: Floats, fineness: int) -> Floats:
            return widened(errors, fineness) + self.blur

        def counting(fineness: int) -> tuple[Floats, Floats]:
            solved = solve(fineness)
            self.most_states = max(self.most_states, self.states)
            return solved

        if self.fixed is not None:
            return at_fineness(counting, self.fixed, self.order, fixed_blur)
        return limit(once, self.finenesses, self.order, tolerance, with_blur)

    def in_time(self, solve: Callable[..., tuple[Floats, Floats]], times: Times, tolerance: float) -> Limit:
        """The limit of a transient, which is solved at the probes too."""
        probes, widened = self.probes(times)
        found = self.limit(partial(solve, times=probes), tolerance, widened)
        position = {t: k for k, t in enumerate(probes)}
        wanted = [position[t] for t in times]
        return Limit(found.values[wanted], np.broadcast_to(found.errors, found.values.shape)[wanted], found.fineness)


_Kept = dict[Hashable, Discretization]


class Refining(Method):
    """A method that takes the limit of a discretization. Each primitive is refined to half of the tolerance."""

    discretization: ClassVar[type[Discretization]]

    def is_exact_for(self, problem: Problem) -> bool:
        return False

    def tolerance_for(self, problem: Problem, transient: bool) -> float:
        return super().tolerance_for(problem, transient) if self.is_exact_for(problem) else APPROXIMATE_TOLERANCE

    def steady(self, problem: Problem, tolerance: float) -> Solution:
        return _tightened(partial(self._steady, problem, {}), tolerance)

    def transient(self, problem: Problem, times: Times, tolerance: float) -> Solution:
        return _tightened(partial(self._transient, problem, times, {}), tolerance)

    def _resumed(self, kept: _Kept, key: Hashable, tolerance: float, *arguments: Any) -> Discretization:
        """The discretization of a round before, if it can go on; or else a new one."""
        if key not in kept or not kept[key].can_go_on_to(tolerance):
            kept[key] = self.discretization(*arguments)
        return kept[key]

    def _steady(self, problem: Problem, kept: _Kept, tolerance: float) -> tuple[Solution, Found]:
        found: Found = {}
        done = []
        shares = None
        for passage in problem.stops:
            periods = problem.periods(passage)
            if periods.overlap is None:
                for period in periods.dominated:
                    demand_finite_mean_period(Subordinated(periods.graph, period))
            discretization = self._resumed(kept, passage, tolerance, problem, passage)
            rewards = problem.rewards() if passage is None else {}
            known: Found = {}
            if not discretization.is_exact:
                known, certain_shares, wanted = foregone_in_long_run(problem, discretization.timing, passage, tolerance)
                if not wanted and (known or certain_shares is not None):
                    found |= known
                    shares = shares if passage else certain_shares
                    continue
                _refuse_leaks(discretization)
            solve = partial(discretization.long_run, rewards=list(rewards.values()), tolerance=tolerance)
            result = discretization.limit(solve, tolerance / 2)
            if passage is not None:
                result = _unless_digitless(result, True)
            keys = list(rewards) or [passage]
            found |= dict(zip(keys, map(Estimate, result.values, result.errors), strict=True)) | known
            shares = shares if passage else discretization.shares
            done.append((discretization, result.fineness, keys))
        solution = replace(_solution(done), shares=shares)
        if solution.is_approximate:
            return replace(solution, measures=rough_steady_measures(problem, found, "the approximation")), found
        return replace(solution, measures=steady_measures(problem, found)), found

    def _transient(self, problem: Problem, times: Times, kept: _Kept, tolerance: float) -> tuple[Solution, Found]:
        found: Found = {}
        notes = []
        done = []
        for passage, primitives in problem.curves().items():
            discretization = self._resumed(kept, passage, tolerance, problem, passage, times)
            outputs = problem.outputs(passage, primitives)
            solve = partial(discretization.curves, outputs=outputs, tolerance=tolerance)
            result = discretization.in_time(solve, times, tolerance / 2)
            is_felt = np.abs(result.values) > np.maximum(tolerance, result.errors / 10)
            result = _unless_digitless(result, outputs.impulsive(discretization.graph) & is_felt)
            curves = Curves(result.values, result.errors, discretization.impulses)
            notes += with_impulses(primitives, curves, times, found)
            if not discretization.is_exact:
                found |= foregone_curves(problem, discretization.timing, primitives, times)
            done.append((discretization, result.fineness, primitives))
        for primitive in problem.distributions:
            discretization = self._resumed(kept, primitive, tolerance, problem, None, times)
            reward, bound = problem.accumulated(primitive)
            with located("measures", problem.measures.user_of(primitive)):
                solve = partial(discretization.total_cdf, reward=reward, bound=exact(bound))
                result = discretization.in_time(solve, times, tolerance / 2)
            found[primitive] = Estimate(result.values, result.errors)
            done.append((discretization, result.fineness, [primitive]))
        jumps = tuple(sorted({t for discretization, *_ in done for t in discretization.jumps}))
        measures = transient_measures(problem, found)
        return replace(_solution(done), measures=measures, notes=tuple(notes), jumps=jumps), found

    def probabilities(self, problem: Problem, times: Times, tolerance: float) -> tuple[list[Marking], Floats]:
        discretization = self.discretization(problem, None, times)
        solve = partial(discretization.curves, outputs=Outputs.of_markings(discretization.graph), tolerance=tolerance)
        return discretization.graph.tangible_markings(), discretization.in_time(solve, times, tolerance).values


def _tightened(solve: Callable[[float], tuple[Solution, Found]], tolerance: float) -> Solution:
    """Go on to finer solutions, if the primitives met the tolerance and a measure magnified their errors past it."""
    solution, found = solve(tolerance)
    reached = max((estimate.worst for estimate in found.values()), default=0)
    if solution.is_approximate and 0 < reached <= tolerance / 2 and tolerance < solution.worst < np.inf:
        with suppress(LimitError):
            return min(solution, solve(reached * tolerance / solution.worst)[0], key=lambda found: found.worst)
    return solution


def _unless_digitless(result: Limit, is_unbounded: np.ndarray | bool) -> Limit:
    """A mean time or a rate of firing has no upper limit. While no digit of it has settled, it may be any size."""
    is_digitless = is_unbounded & (result.errors > np.abs(result.values) * 2 / 3)
    return replace(result, errors=np.where(is_digitless, np.inf, result.errors))


def _refuse_leaks(discretization: Discretization) -> None:
    """Refuse a long run that an approximation would change for good, however fine it is."""
    timing = discretization.timing
    names = timing.graph.semantics.names
    if not discretization.keeps_offsets():
        if timing.is_locked or timing.shares_markings():
            raise UnsolvableError(
                "cycles of fixed delays keep their offset for ever, and this approximation would blur it; "
                "use --method simulation"
            )
        if leaks := timing.leaks():
            raise UnsolvableError(
                f"{quoted(names(leaks))} can fire only at first, and this approximation would let that happen for "
                "ever; use --method simulation"
            )
    if timing.doubtful:
        raise UnsolvableError(
            f"the long run hangs on whether {quoted(names(timing.doubtful[:3]))} can ever win its race, which the "
            "timing is too intricate to show; use --method simulation"
        )


def _solution(done: list[tuple[Discretization, int, list]]) -> Solution:
    """All but the measures. `done` has each discretization, its fineness and its primitives; the first is described."""
    if not done:
        return Solution({}, detail="; the timing decides the values", error_kind="bound")
    first, fineness, keys = done[0]
    detail = f"; {first.described(fineness)}{'' if first.is_exact or first.fixed else ', extrapolated'}"
    facts = dict(first.facts)
    if first.bounds is not None:
        for name, bound in zip(("lower", "upper"), first.bounds, strict=True):
            facts[name] = dict(zip(map(str, keys), bound.T.tolist(), strict=True))
    is_exact = all(discretization.is_exact for discretization, *_ in done)
    if not all(discretization.is_exact or discretization.timing.is_checked for discretization, *_ in done):
        detail += "; the timing is unchecked"
        facts["timing"] = "unchecked"
    return Solution(
        {}, states=max(first.states, first.most_states), detail=detail, facts=facts, is_approximate=not is_exact
    )


def dividing_step(problem: Problem, lattice: Fraction) -> Fraction:
    """The user's step, made an exact divisor of the lattice."""
    parts = lattice / Fraction(problem.options.step or lattice)
    if abs(parts - round(parts)) > 1e-9 * parts:
        raise ModelError(f"the step must divide {float(lattice):.10g}, of which the delays are multiples")
    return lattice / round(parts)

"""The steady-state methods. Each says whether it can take a net and, if not, why; then it solves."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import sympy as sp
from flint import acb, arb, ctx

from symspn.analysis.run import Run
from symspn.calculus.balls import Evaluator, refined, to_float
from symspn.calculus.budget import DEFAULT_BUDGET, Budget
from symspn.calculus.field import Field
from symspn.calculus.graphs import components
from symspn.errors import UnsolvableError, located
from symspn.model.expression import Expression
from symspn.numeric.embedded import EmbeddedChain
from symspn.numeric.markov import LARGEST_DENSE, Floats
from symspn.statespace.periods import Periods
from symspn.statespace.subordinated import Subordinated
from symspn.symbolic import elimination, solve
from symspn.symbolic.rows import demand_finite_mean_period

MOST_SYMBOLIC_MARKINGS = 2000
_LEVELS = (3, 4, 5, 6)


@dataclass(frozen=True)
class Solution:
    """Each measure as (value, error); and the time in each marking, if the long run was needed."""

    measures: dict[str, tuple[float, float]]
    time: Floats | None

    def meets(self, tolerance: float) -> bool:
        return not self.misses(tolerance)

    def misses(self, tolerance: float) -> list[str]:
        return [name for name, (value, error) in self.measures.items() if not error <= tolerance * max(1, abs(value))]


class Method(Protocol):
    name: str

    def refusal(self, periods: Periods) -> str | None:
        """Why it cannot take the net, if it cannot."""

    def solve(self, run: Run, tolerance: float) -> Solution: ...


class Symbolic:
    """α and Φ in closed form for the given values, then ball arithmetic.

    The values go in first, so rates that meet are one repeated eigenvalue, and never a 0/0.
    """

    name = "symbolic"

    def __init__(self, budget: float = DEFAULT_BUDGET) -> None:
        self._budget = budget

    def refusal(self, periods: Periods) -> str | None:
        if len(periods.graph) > MOST_SYMBOLIC_MARKINGS:
            return f"the net has more than {MOST_SYMBOLIC_MARKINGS:,} markings; use the method `embedded`"
        return periods.overlap

    @staticmethod
    def is_cheap(periods: Periods) -> bool:
        graph = periods.graph
        for period in periods.dominated:
            label = components(len(graph), graph.source[period.inner], graph.target[period.inner])
            if np.bincount(label[graph.source[period.firings]]).max() > 5 * len(period.dominant):
                return False
        return len(graph) <= (60 if periods.dominated else 200)

    def solve(self, run: Run, tolerance: float) -> Solution:
        field = Field(Budget(self._budget))
        whole = solve.visits(run.periods(), field, run.rewards(), by_marking=True) if run.averages else None
        passages = {passage: solve.visits(run.periods(passage), field, {}) for passage in run.passages}
        time = np.zeros(len(run.periods().graph)) if whole else None

        def measures(evaluate: Evaluator) -> dict[Hashable, arb]:
            balls = elimination.Balls(evaluate)
            found: dict[Hashable, arb | None] = dict.fromkeys(run.averages, arb(0))
            if whole is not None and time is not None:
                found |= elimination.long_run(whole, balls)
                time[:] = [to_float(found.get(marking, arb(0)))[0] for marking in range(len(time))]
            for passage, visits in passages.items():
                found[passage] = elimination.mean_time(visits, solve.targets(run.periods(passage)), balls)
            # The probabilities are part of the result, so they too must be sharp.
            shares = {key: ball for key, ball in found.items() if isinstance(key, int)}
            return dict([*combined(run, found).items(), *shares.items()])

        balls = refined(measures, landmarks=run.scope.landmarks)
        return Solution(_as_floats({name: balls[name] for name in run.measures.formulas}), time)


class Embedded:
    """α and Φ in floats."""

    name = "embedded"

    def refusal(self, periods: Periods) -> str | None:
        for period in periods.dominated:
            if len(period.markings) > LARGEST_DENSE:
                name = periods.graph.semantics.names(period.dominant)[0]
                return f"the period of '{name}' passes through more than {LARGEST_DENSE:,} markings"
        return periods.overlap

    def solve(self, run: Run, tolerance: float) -> Solution:
        processes = {
            periods: [Subordinated(periods.graph, p) for p in periods.dominated] for periods in run.every_periods()
        }
        for process in (process for group in processes.values() for process in group):
            demand_finite_mean_period(process)
        rewards = run.rewards()
        previous: dict[Expression, tuple[float, float]] = {}
        for level in _LEVELS:
            found, time = {}, None
            if rewards:
                long_run = EmbeddedChain(run.periods(), processes[run.periods()], level).long_run()
                found, time = {key: long_run.earned(reward) for key, reward in rewards.items()}, long_run.time
            for passage in run.passages:
                periods = run.periods(passage)
                found[passage] = EmbeddedChain(periods, processes[periods], level).mean_time()
            balls: dict[Hashable, arb | None] = {
                key: None if value == np.inf else arb(value, error + 2 * abs(value - previous.get(key, found[key])[0]))
                for key, (value, error) in found.items()
            }
            with ctx.workprec(128):
                solution = Solution(_as_floats(combined(run, balls)), time)
            if not any(processes.values()) or (previous and solution.meets(tolerance)):
                break
            previous = found
        return solution


def combined(run: Run, primitives: Mapping[Hashable, arb | None]) -> dict[str, arb]:
    """The measures, with the errors of their primitives carried through. None stands for infinity."""
    unknowns = run.measures.unknowns
    exact = {
        unknown: sp.oo if ball is None else sp.S.Zero
        for key, unknown in unknowns.items()
        if (ball := primitives[key]) is None or ball.is_zero()
    }
    evaluate = Evaluator({unknown: acb(primitives[key]) for key, unknown in unknowns.items() if unknown not in exact})
    return {
        name: evaluate.real(defined(name, formula.xreplace(exact))) for name, formula in run.measures.formulas.items()
    }


def defined(name: str, formula: sp.Expr) -> sp.Expr:
    if formula.has(sp.nan, sp.zoo):
        with located("measures", name):
            raise UnsolvableError(
                "it is undefined: it divides by 0, or takes infinity from infinity; guard it with if(...)"
            )
    return formula


def _as_floats(balls: Mapping[str, arb]) -> dict[str, tuple[float, float]]:
    result = {}
    for name, ball in balls.items():
        infinite = ball.is_exact() and not ball.is_finite() and not ball.is_nan()
        result[name] = (float(ball), 0.0) if infinite else to_float(ball)
        if np.isnan(result[name][0]):
            with located("measures", name):
                raise UnsolvableError(
                    "it has no real value that can be computed; check its divisors, roots and logarithms"
                )
    return result


METHODS: dict[str, Method] = {method.name: method for method in (Symbolic(), Embedded())}

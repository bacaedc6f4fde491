"""The method `symbolic`: α and Φ in closed form for the given values, then ball arithmetic.

The values go in first, so rates that meet are one repeated eigenvalue, and never a 0/0. The precision rises
until the balls are sharp, and their radii are the errors. These are bounds, unless an integral has no closed form:
the error of its quadrature is an estimate.
"""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
from flint import arb

from symspn.calculus.balls import Evaluator, to_float, with_rising_precision
from symspn.calculus.budget import DEFAULT_BUDGET, Budget, OverBudgetError
from symspn.calculus.field import Field
from symspn.errors import UnsolvableError
from symspn.methods.base import Method, Solution
from symspn.methods.measures import as_float, as_floats, combined
from symspn.methods.problem import Problem
from symspn.symbolic import elimination, solve
from symspn.symbolic.solve import MOST_SYMBOLIC_MARKINGS


class Symbolic(Method):
    """The steady state of a small regenerative net. `budget` limits the work on closed forms."""

    name = "symbolic"
    has_transient = False

    def __init__(self, budget: float = DEFAULT_BUDGET) -> None:
        self._budget = budget

    def refusal(self, problem: Problem, transient: bool) -> str | None:
        if any(len(periods.graph) > MOST_SYMBOLIC_MARKINGS for periods in problem.every_periods()):
            return f"the net has more than {MOST_SYMBOLIC_MARKINGS:,} markings; use the method `embedded`"
        return super().refusal(problem, transient)

    def steady(self, problem: Problem, tolerance: float) -> Solution:
        field = Field(Budget(self._budget))
        try:
            whole = solve.visits(problem.periods(), field, problem.rewards(), True) if problem.averages else None
            passages = {passage: solve.visits(problem.periods(passage), field, {}) for passage in problem.passages}
        except OverBudgetError as error:
            error.cause += "; use the method `embedded`"
            raise
        shares = np.zeros(len(problem.periods().graph)) if whole else None
        evaluators: list[Evaluator] = []

        def measures(evaluate: Evaluator) -> dict[Hashable, arb]:
            evaluators.append(evaluate)
            balls = elimination.Balls(evaluate)
            found: dict[Hashable, arb | None] = dict.fromkeys(problem.averages, arb(0))
            if whole is not None and shares is not None:
                found |= elimination.long_run(whole, balls)
                shares[:] = [to_float(found.get(marking, arb(0)))[0] for marking in range(len(shares))]
            for passage, visits in passages.items():
                found[passage] = elimination.mean_time(visits, solve.targets(problem.periods(passage)), balls)
            # The probabilities are part of the result, so they too must be sharp.
            by_marking = {key: ball for key, ball in found.items() if isinstance(key, int)}
            return dict([*combined(problem, found).items(), *by_marking.items()])

        balls = with_rising_precision(measures, landmarks=problem.scope.landmarks)
        wanted = {name: balls[name] for name in problem.measures.formulas}
        if not evaluators[-1].used_quadrature:
            return Solution(as_floats(wanted), shares, error_kind="bound")
        if any(math.isnan(as_float(ball).value) for ball in wanted.values()):
            raise UnsolvableError(
                "quadrature gives a measure no value; check that the mean of each delay is finite, and the divisors"
            )
        return Solution(as_floats(wanted), shares)

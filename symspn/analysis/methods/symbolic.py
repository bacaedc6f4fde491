"""α and Φ in closed form for the given values, then ball arithmetic.

The values go in first, so rates that meet are one repeated eigenvalue, and never a 0/0.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from flint import arb

from symspn.analysis.methods.base import Method, Solution, as_floats, combined
from symspn.analysis.run import Run
from symspn.calculus.balls import Evaluator, refined, to_float
from symspn.calculus.budget import DEFAULT_BUDGET, Budget
from symspn.calculus.field import Field
from symspn.calculus.graphs import components
from symspn.statespace.periods import Periods
from symspn.symbolic import elimination, solve

MOST_SYMBOLIC_MARKINGS = 2000


def is_cheap(periods: Periods) -> bool:
    graph = periods.graph
    if len(graph) > (60 if periods.dominated else 200):
        return False
    for period in periods.every_period():
        label = components(len(graph), graph.source[period.inner], graph.target[period.inner])
        if np.bincount(label[graph.source[period.firings]]).max() > 5 * len(period.dominant):
            return False
    return True


class Symbolic(Method):
    name = "symbolic"
    has_transient = False

    def __init__(self, budget: float = DEFAULT_BUDGET) -> None:
        self._budget = budget

    def refusal(self, run: Run, transient: bool) -> str | None:
        if any(len(periods.graph) > MOST_SYMBOLIC_MARKINGS for periods in run.every_periods()):
            return f"the net has more than {MOST_SYMBOLIC_MARKINGS:,} markings; use the method `embedded`"
        return super().refusal(run, transient)

    def steady(self, run: Run, tolerance: float) -> Solution:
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
        return Solution(as_floats({name: balls[name] for name in run.measures.formulas}), time)
